"""The doubly robust curve, on the grid that `_weighting` describes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsurv.numerics._risk_sets import RiskSets
from jaxsurv.numerics._weighting import Weights, weights_at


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

    def advance(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        height, area = state
        area += height * gaps[slot]
        hazard = -jnp.expm1(-rate * jumps[slot])
        surprise = jnp.where(slot <= risk.exit, (risk.event & (slot == risk.exit)) - hazard, 0.0)
        height = height * (1 - hazard) - surprise * weights_at(model, slot, log_cap, None)
        mean, mean_area = counts @ height / size, counts @ area / size
        first, second = counts * (height - mean), counts * (area - mean_area)
        moments = jnp.stack([first @ first, second @ second, first @ second]) / size**2
        return (height, area), jnp.append(mean, moments)

    found = lax.scan(advance, (jnp.ones_like(counts), jnp.zeros_like(counts)), jnp.arange(jumps.size))[1]
    survival = lax.cummin(jnp.minimum(found[:, 0], 1.0))
    return Augmented(jnp.where(survival < 1e-13, 0.0, survival), *found[:, 1:].T)
