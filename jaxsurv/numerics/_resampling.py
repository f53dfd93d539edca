"""Bootstrap samples as counts, and the random numbers of one imputation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurv.numerics._risk_sets import segment_sums, take


class Pools(NamedTuple):
    """The groups within which the bootstrap stays."""

    members: Int[Array, " rows"]
    """The rows, group by group."""
    first: Int[Array, " rows"]
    """Where each row's group begins in `members`."""
    size: Int[Array, " rows"]
    """The size of each row's group; 0 for a padding row."""


def one_pool(rows: int) -> Pools:
    """Everyone in the same group."""
    return Pools(jnp.arange(rows, dtype=jnp.int32), jnp.zeros(rows, jnp.int32), jnp.full(rows, rows, jnp.int32))


def pools_of(codes: Int[Array, " rows"], groups: int) -> Pools:
    """The groups that these codes make."""
    sizes = jnp.bincount(codes, length=groups).astype(jnp.int32)
    return Pools(jnp.argsort(codes).astype(jnp.int32), (jnp.cumsum(sizes) - sizes)[codes], sizes[codes])


MAX_ATTEMPTS = 64
"""How many samples one imputation may draw. Keys are numbered by it, so changing it changes every seeded result."""


def replicate_key(seed: Int[Array, ""], index: Int[Array, ""], attempt: Int[Array, ""]) -> PRNGKeyArray:
    """The key of one imputation, which depends on neither its chunk nor how many others there are."""
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(key, index.astype(jnp.uint32) * MAX_ATTEMPTS + attempt.astype(jnp.uint32))


def resample(
    key: PRNGKeyArray, pools: Pools, draws: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows draws"]]:
    """How often each row is in a bootstrap sample, and independent uniforms on (0, 1) for each row.

    Rows are on the first axis of the draw, so that padding changes no real row's numbers.
    """
    rows = pools.size.size
    uniform = jax.random.uniform(key, (rows, 1 + draws), jnp.float64, minval=2.0**-60)
    chosen = take(pools.members, pools.first + (uniform[:, 0] * pools.size).astype(jnp.int32))
    return segment_sums((pools.size > 0).astype(jnp.float64), chosen, rows), uniform[:, 1:]
