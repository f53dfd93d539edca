"""Drawing a time after censoring from a step hazard that is multiplied by exp γ (Jackson 2014, Sections 3.5 and 6)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.kernels._cox import CoxData, hazard_jumps
from jaxsurv.kernels._risk_sets import running_sums, take
from jaxsurv.kernels._ties import Ties

_TINY = 1e-300


class Lifetimes(NamedTuple):
    """All that is random in one imputation. It serves every γ."""

    jumps: Float[Array, " slots"]
    cumulative: Float[Array, " slots"]
    log_reserve: Float[Array, " rows"]
    """The log of the baseline hazard that each row can absorb after its censoring at γ = 0: log(−log U) − xβ."""


def lifetimes(
    beta: Float[Array, " terms"],
    data: CoxData,
    uniform: Float[Array, " rows"],
    ties: Ties,
    after: Float[Array, "rows terms"] | None = None,
) -> Lifetimes:
    """From a Cox fit to a bootstrap sample, whose counts are in `data`. Covariates may change `after` censoring."""
    predictor = data.covariates @ beta
    jumps = hazard_jumps(predictor, data, ties)
    later = predictor if after is None else after @ beta
    return Lifetimes(jumps, running_sums(jumps, data.risk.opens), jnp.log(-jnp.log(uniform)) - later)


def draw_slots(
    drawn: Lifetimes, gamma: Float[Array, " rows"], own: Int[Array, " rows"], last: Int[Array, " rows"]
) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """The first slot after `own` in which each row's reserve runs out, and whether that happens by `last`.

    A row that survives gets `last`, so a row with `last` = `own` stays as it is. The search halves its stride.
    """
    reserve = jnp.maximum(jnp.exp(drawn.log_reserve - gamma), _TINY)
    so_far = take(drawn.cumulative, own)
    strides = 32 - lax.clz(jnp.max(last - own).astype(jnp.int32))

    def advance(done: Array, survived: Array) -> Array:
        trial = jnp.minimum(survived + (jnp.int32(1) << (strides - 1 - done)), last)
        return jnp.where(take(drawn.cumulative, trial) - so_far < reserve, trial, survived)

    survived = lax.fori_loop(jnp.int32(0), strides, advance, own)
    return jnp.minimum(survived + 1, last), survived < last


def draw_slots_with_profile(
    jumps: Float[Array, " slots"],
    log_reserve: Float[Array, " rows"],
    multiplier: Float[Array, "slots rows"],
    last: Int[Array, " rows"],
) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """As `draw_slots`, with each jump times its own exp γ(t). `multiplier` is 0 outside a row's imputed follow-up."""
    reserve = jnp.maximum(jnp.exp(log_reserve), _TINY)

    def accrue(state: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        total = state[0] + slot[0] * slot[1]
        return (total, state[1] + (total < reserve)), None

    (_, failure), _ = lax.scan(accrue, (jnp.zeros_like(reserve), jnp.zeros_like(last)), (jumps, multiplier))
    return jnp.minimum(failure, last), failure <= last
