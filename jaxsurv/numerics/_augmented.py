"""The doubly robust curve, on the grid that `_weighting` describes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsurv.numerics._platform import by_platform, previous, recurrence
from jaxsurv.numerics._risk_sets import RiskSets
from jaxsurv.numerics._weighting import Weights, weights_at

_MOST_AT_ONCE = 2**24
"""Slots × subjects that an accelerator holds together."""


class Augmented(NamedTuple):
    """The doubly robust curve, and the moments that give the variance of it and of any area under it."""

    survival: Float[Array, " slots"]
    variance: Float[Array, " slots"]
    area_variance: Float[Array, " slots"]
    area_covariance: Float[Array, " slots"]


def augmented_curve(
    failure: tuple[Float[Array, " rows"], Float[Array, " slots"]],
    model: Weights,
    risk: RiskSets,
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    gaps: Float[Array, " slots"],
) -> Augmented:
    """The mean of φᵢ(t) = Sᵢ(t) [1 − Σ dMᵢ(u) / (Sᵢ(u) Gᵢ(u−))], where Mᵢ is the event's martingale.

    `failure` is the event model's `cox_hazard`, and `gaps` the time since the slot before. The curve is held within
    [0, 1] and kept from rising; the variances are those of φ.
    """
    (rate, jumps), size = failure, counts.sum()

    slots = jnp.arange(jumps.size)

    def step(slot: Array) -> tuple[Array, Array]:
        """Each subject's φ is multiplied by the first, and the second is added."""
        hazard = -jnp.expm1(-rate * jumps[slot])
        surprise = jnp.where(slot <= risk.exit, (risk.event & (slot == risk.exit)) - hazard, 0.0)
        return 1 - hazard, -surprise * weights_at(model, slot, log_cap, None)

    def moments(height: Array, area: Array) -> Array:
        mean, mean_area = counts @ height / size, counts @ area / size
        first, second = counts * (height - mean), counts * (area - mean_area)
        return jnp.append(mean, jnp.stack([first @ first, second @ second, first @ second]) / size**2)

    def advance(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        (height, area), (factor, term) = state, step(slot)
        state = height * factor + term, area + height * gaps[slot]
        return state, moments(*state)

    def looped() -> Array:
        return lax.scan(advance, (jnp.ones_like(counts), jnp.zeros_like(counts)), slots)[1]

    def parallel() -> Array:
        factor, term = jax.vmap(step)(slots)
        heights = recurrence(factor, term.at[0].add(factor[0]))
        return jax.vmap(moments)(heights, jnp.cumsum(previous(heights, 1) * gaps[:, None], axis=0))

    found = by_platform(looped, parallel) if slots.size * counts.size <= _MOST_AT_ONCE else looped()
    survival = lax.cummin(jnp.minimum(found[:, 0], 1.0))
    return Augmented(jnp.where(survival < 1e-13, 0.0, survival), *found[:, 1:].T)
