"""Sums over the tied events of one slot, by Breslow's or Efron's rule.

With d tied events whose risks total D, in a risk set whose risks total S, Efron's rule gives the events the
denominators S − D + (i / d) D for i = 1, ..., d, and Breslow's gives each of them S. The sums over i are taken in
closed form: the cost does not depend on d, so a bootstrap sample is fitted from its counts without repeating any row.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Ties = Literal["efron", "breslow"]
TIES = ("efron", "breslow")

# The first terms are added one by one and the rest by the midpoint Euler-Maclaurin formula, to 1e-14.
_EXACT_TERMS = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_AT_HALF = {2 * k: (2.0 ** (1 - 2 * k) - 1) * number for k, number in enumerate(_BERNOULLI, start=1)}
_LOG_SERIES = [number / (order * (order - 1)) for order, number in _AT_HALF.items()]
_INVERSE_SERIES = [-number / order for order, number in _AT_HALF.items()]
_SQUARE_SERIES = [-number for number in _AT_HALF.values()]


class TieSums(NamedTuple):
    """Sums over a slot's denominators. All are 0 in a slot with no event."""

    log: Float[Array, " slots"]
    inverse: Float[Array, " slots"]
    inverse_square: Float[Array, " slots"]
    own_inverse: Float[Array, " slots"]
    """As `inverse`, with each term times the share i / d for which one of the tied events is still at risk."""
    own_inverse_square: Float[Array, " slots"]


@partial(jax.jit, static_argnames="ties")
def tie_sums(
    at_risk: Float[Array, " slots"], dying: Float[Array, " slots"], count: Float[Array, " slots"], ties: Ties
) -> TieSums:
    """The sums for `count` events with total risk `dying`, out of a total risk `at_risk`."""
    occupied = count > 0
    at_risk = jnp.where(occupied, at_risk, 1.0)
    reciprocal = 1 / at_risk
    if ties == "breslow":
        inverse = count * reciprocal
        return TieSums(count * jnp.log(at_risk), inverse, inverse * reciprocal, inverse, inverse * reciprocal)
    dying = jnp.where(occupied, dying, 1.0)
    share = jnp.minimum(dying * reciprocal, 1.0)
    log, inverse, square = _progression_sums(1 - share, share / jnp.maximum(count, 1.0), count)
    return TieSums(
        log + count * jnp.log(at_risk),
        inverse * reciprocal,
        square * reciprocal**2,
        (count - (1 - share) * inverse) / dying,
        (inverse - (1 - share) * square) * reciprocal / dying,
    )


def efron_log(share: Float[Array, " slots"], count: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """Efron's `log` for a risk set of total 1 and a `count` of at least 1, in either precision.

    It is for automatic differentiation: XLA takes minutes to compile a third derivative of the unrolled sums below.
    """
    base, step, eps = 1 - share, share / count, jnp.finfo(share.dtype).eps
    first = jnp.arange(1, _EXACT_TERMS + 1)[:, None]
    exact = jnp.log(jnp.where(first <= count, base + first * step, 1.0)).sum(axis=0)
    rest = jnp.maximum(count - _EXACT_TERMS, 0.0)
    ends = base + step * (_EXACT_TERMS + 0.5 + jnp.stack([0 * rest, rest]))
    growth = jnp.maximum(rest * step / ends[0], eps)
    powers = jnp.exp(jnp.log(jnp.maximum(step / ends, eps))[..., None] * jnp.arange(1, 2 * len(_LOG_SERIES), 2))
    series = jnp.sum(powers * jnp.asarray(_LOG_SERIES), axis=-1)
    return exact + jnp.where(
        rest > 0, rest * (jnp.log(ends[1]) - 1 + jnp.log1p(growth) / growth) + series[1] - series[0], 0.0
    )


def _progression_sums(base: Array, step: Array, count: Array) -> tuple[Array, Array, Array]:
    """Σ log t, Σ 1/t and Σ 1/t² over t = base + i · step, for i = 1, ..., count."""
    # The product of the first terms, with its two derivatives in `base`, gives all three sums for one division.
    product, first, second = jnp.ones_like(base), jnp.zeros_like(base), jnp.zeros_like(base)
    # Unless it depends on `step`, XLA lifts each comparison out of Newton's loop, and compiles it apart.
    reach = count + 0 * step
    for i in range(1, _EXACT_TERMS + 1):
        present = i <= reach
        term, slope = lax.select(present, base + i * step, jnp.ones_like(base)), present.astype(base.dtype)
        product, first, second = product * term, first * term + product * slope, second * term + 2 * first * slope
    over_product = 1 / product
    inverse = first * over_product
    square = inverse * inverse - second * over_product

    rest = jnp.maximum(count - _EXACT_TERMS, 0.0)
    low = base + (_EXACT_TERMS + 0.5) * step
    high = low + rest * step
    over_low, over_high = 1 / low, 1 / high
    growth = jnp.maximum(rest * step * over_low, 1e-100)
    log_ratio = jnp.log1p(growth) / growth

    def correction(series: Sequence[float], power: int) -> Array:
        at_high, at_low = (_odd_series(series, step * over) * over**power for over in (over_high, over_low))
        return jnp.where(rest > 0, at_high - at_low, 0.0)

    return (
        jnp.log(product) + rest * (jnp.log(high) - 1 + log_ratio) + correction(_LOG_SERIES, 0),
        inverse + rest * over_low * log_ratio + correction(_INVERSE_SERIES, 1),
        square + rest * over_low * over_high + correction(_SQUARE_SERIES, 2),
    )


def _odd_series(coefficients: Sequence[float], x: Array) -> Array:
    """c₀ x + c₁ x³ + c₂ x⁵ + ..."""
    total: Array | float = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * (x * x) + coefficient
    return total * x
