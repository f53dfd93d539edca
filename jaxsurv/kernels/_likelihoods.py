"""The public likelihoods and weights: checked, pure functions of arrays in any row order."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.errors import one_of
from jaxsurv.kernels import _arguments as check
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    TIES,
    Distribution,
    Ties,
    contributions,
    cox_data,
    jumps,
    log_likelihood,
    rank_times,
)


def cox_log_likelihood(
    beta: ArrayLike,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    ties: Ties = "efron",
    *,
    weight_type: Literal["frequency", "sampling"] | None = None,
) -> Float[Array, ""]:
    """The Cox log partial likelihood, Σ over events of xᵢβ − log Σ over the risk set of exp(xⱼβ).

    Args:
        beta: Log hazard ratios, shape (p,).
        covariates: Shape (n, p), with no intercept.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,). Whole numbers count as repeated rows, so bootstrap counts can be passed as they are.
            If any weight is fractional, all are sampling weights, as in R's `coxph`.
        ties: "efron" or "breslow".
        weight_type: Overrides that reading of `weights`. The two differ only under Efron's rule.

    Returns:
        A scalar. Invalid values raise `DataError`; under `jit` or `vmap`, where they cannot, the result is NaN.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> with jax.enable_x64(True):
        ...     x, time = jnp.array([[1.0], [0.0], [1.0]]), jnp.array([1.0, 2.0, 3.0])
        ...     score = jax.grad(cox_log_likelihood)(jnp.zeros(1), x, time, jnp.ones(3))
        ...     print(f"{score[0]:.4f}")
        -0.1667
    """
    time, event, valid = check.outcome(time, event)
    one_of("ties", ties, TIES)
    covariates, finite = check.matrix(covariates, time.size)
    weights, positive = check.row_weights(weights, time.size)
    frequency = jnp.all(weights == jnp.round(weights))
    if weight_type is not None:
        one_of("weight_type", weight_type, ("frequency", "sampling"))
        if weight_type == "frequency":
            valid &= check.holds((frequency, "Frequency `weights` must be whole numbers."))
        frequency &= weight_type == "frequency"
    beta = check.coefficients(beta, covariates.shape[1])
    value = _cox_log_likelihood(beta, covariates, time, event, weights, frequency, ties)
    return value * jnp.where(valid & finite & positive, 1.0, jnp.nan)


@partial(jax.jit, static_argnames="ties")
def _cox_log_likelihood(
    beta: Array, covariates: Array, time: Array, event: Array, weights: Array, frequency: Array, ties: Ties
) -> Array:
    used = weights > 0
    counts = lax.stop_gradient(jnp.where(frequency, weights, used))
    # The likelihood does not change when the predictor is shifted; centring its range keeps exp() in bounds.
    predictor = covariates @ beta
    middle = (jnp.max(predictor, where=used, initial=-1e300) + jnp.min(predictor, where=used, initial=1e300)) / 2
    column = (predictor - lax.stop_gradient(middle))[:, None]
    data = cox_data(column, rank_times(time, event)[0], counts, weights / jnp.where(used, counts, 1.0))
    return log_likelihood(jnp.ones(1), data, ties)


def aft_log_likelihood(
    beta: ArrayLike,
    log_scale: ArrayLike,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: Distribution = "weibull",
) -> Float[Array, ""]:
    """The log likelihood of log T = xβ + σW, as a density of time, which is what R's `survreg` reports.

    Args:
        beta: Shape (p,), when any intercept is a column of `covariates`; or (1 + p,), with the intercept first.
        log_scale: log σ. The exponential ignores it, since its σ is 1.
        covariates: Shape (n, p).
        time: Shape (n,). An event needs a time above 0; a censored time of 0 adds nothing.
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,), multiplying each row's term.
        dist: "weibull", "exponential", "lognormal" or "loglogistic".

    Returns:
        A scalar, finite far into the tails: a Weibull cumulative hazard above e³⁰⁰ continues along its tangent.
        Invalid values raise `DataError`; under `jit` or `vmap`, where they cannot, the result is NaN.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(aft_log_likelihood([0.0], 0.0, [[1.0], [1.0]], [1.0, 2.0], [1, 0], dist="exponential"))
        -3.0
    """
    time, event, valid = check.outcome(time, event)
    one_of("dist", dist, DISTRIBUTIONS)
    covariates, finite = check.matrix(covariates, time.size)
    weights, positive = check.row_weights(weights, time.size)
    valid &= check.holds((~event | (time > 0) | (weights == 0), "An event is at time 0, whose log is undefined."))
    if jnp.asarray(beta).shape == (1 + covariates.shape[1],):
        covariates = jnp.column_stack([jnp.ones_like(time), covariates])
    location = covariates @ check.coefficients(beta, covariates.shape[1])
    log_scale = check.per_row("log_scale", 0.0 if dist == "exponential" else log_scale, time.size)
    value = _aft_log_likelihood(location, log_scale, time, event, weights, dist)
    return value * jnp.where(valid & finite & positive, 1.0, jnp.nan)


@partial(jax.jit, static_argnames="dist")
def _aft_log_likelihood(
    location: Array, log_scale: Array, time: Array, event: Array, weights: Array, dist: Distribution
) -> Array:
    log_time = jnp.log(jnp.where(time > 0, time, 1.0))
    errors = contributions((log_time - location) * jnp.exp(-log_scale), event, dist).value
    return weights @ jnp.where(time > 0, errors - event * (log_scale + log_time), 0.0)


def presmoothed_weights(time: ArrayLike, event_probability: ArrayLike) -> Float[Array, " rows"]:
    """Each row's weight S(t−) mᵢ / n(t), where n(t) are at risk and the hazard at t is Σ mᵢ / n(t) over its rows.

    With probabilities of 0 and 1 these are the Kaplan-Meier jumps, shared among tied events (Mendonça and
    de Uña-Álvarez 2011).

    Args:
        time: Shape (n,).
        event_probability: Shape (n,), from 0 to 1.

    Returns:
        Shape (n,), in the order given. Invalid values raise `DataError`; under a trace the result is NaN.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(presmoothed_weights([1.0, 2.0], [0.5, 1.0]))
        [0.25 0.75]
    """
    time, everyone, valid = check.outcome(time, 1)
    probability = check.per_row("event_probability", event_probability, time.size)
    valid &= check.holds(((probability >= 0) & (probability <= 1), "`event_probability` must be from 0 to 1."))
    return _presmoothed_weights(time, everyone, probability) * jnp.where(valid, 1.0, jnp.nan)


@jax.jit
def _presmoothed_weights(time: Array, everyone: Array, probability: Array) -> Array:
    return jumps(rank_times(time, everyone)[0], jnp.ones_like(time), probability)[0]
