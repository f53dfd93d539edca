"""The variance of a weighted curve, allowing for the Cox model from which its weights were estimated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics._risk_sets import event_sums
from jaxsurv.numerics._weighting import Blocks, CoxCensoring, cox_hazard, cox_weights, weighted_hazard


def influence_variances(
    censoring: CoxCensoring,
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    slopes: Float[Array, "quantities slots"],
    blocks: Blocks | None = None,
) -> Float[Array, " quantities"]:
    """The variances of quantities that have these derivatives in the weighted hazard.

    A subject's influence is the derivative in their own sampling weight, taken through the censoring model's
    coefficients and baseline as well. With no covariate the result is Greenwood's.
    """

    def hazard(emphasis: Array) -> Array:
        emphasis, risk = censoring.by_row(emphasis), censoring.risk._replace(event=event)
        return weighted_hazard(censoring.weights(counts, emphasis), risk, counts * emphasis, log_cap, None, blocks)

    pull_back = jax.vjp(hazard, jnp.ones_like(counts))[1]
    return jax.vmap(lambda slope: jnp.sum(pull_back(slope)[0] ** 2))(slopes)


def projection_variances(
    censoring: CoxCensoring,
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    slopes: Float[Array, "quantities slots"],
) -> Float[Array, " quantities"]:
    """The same as the variance under known weights, less the part that the censoring model's estimates explain.

    This form gives the errors that Hsu 2006 and 2015 print. The two agree in large samples. In small ones this is the
    lower, and where the difference would be negative it is 0.
    """

    def hazard(emphasis: Array, beta: Array, change: Array) -> Array:
        rate, jumps = cox_hazard(beta, censoring.covariates, censoring.risk, counts)
        model = cox_weights(rate, jumps * (1 + change), censoring.risk, censoring.opens)
        risk = censoring.risk._replace(event=event)
        return weighted_hazard(model, risk, counts * censoring.by_row(emphasis), log_cap, None)

    dropouts = jnp.maximum(event_sums(counts, censoring.risk), 1.0)
    pull_back = jax.vjp(hazard, jnp.ones_like(counts), censoring.beta, jnp.zeros_like(dropouts))[1]

    def variance(slope: Array) -> Array:
        by_subject, by_beta, by_jump = pull_back(slope)
        explained = by_beta @ censoring.covariance @ by_beta + jnp.sum(by_jump**2 / dropouts)
        return jnp.maximum(jnp.sum(by_subject**2) - explained, 0.0)

    return jax.vmap(variance)(slopes)
