"""The public likelihoods and weights: checked, pure functions of arrays in any row order."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.errors import one_of
from jaxsurv.kernels import _arguments as check
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    TIES,
    Distribution,
    Ties,
    contributions,
    jumps,
    partial_likelihood,
    rank_times,
)

_FARTHEST_UNUSED = 40.0


def cox_log_likelihood(
    beta: ArrayLike,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    ties: Ties = "efron",
    *,
    weight_type: check.WeightType | None = None,
    strata: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The Cox log partial likelihood, Σ over events of xᵢβ − log Σ over the risk set of exp(xⱼβ).

    It runs in float32 unless float64 is enabled, and is stable however far apart the scores xβ are. For a network's
    scores, call `cox_log_likelihood(1.0, scores, time, event)`.

    Args:
        beta: Log hazard ratios, shape (p,).
        covariates: Shape (n, p), with no intercept; or (n,) for one column.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,). Whole numbers count as repeated rows, so bootstrap counts can be passed as they are.
            If any weight is fractional, all are sampling weights, as in R's `coxph`.
        ties: "efron" or "breslow".
        weight_type: Overrides that reading of `weights`. The two differ only under Efron's rule.
        strata: Shape (n,): a label for each row. Each stratum has its own risk sets.
        entry: Shape (n,). A row is at risk after its entry, up to and including its time.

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
    rows, sound = check.cox_rows(time, event, weights, weight_type, strata, entry)
    score = covariates @ check.coefficients(beta, covariates.shape[1])
    return _cox_log_likelihood(score, rows, ties) * check.nan_unless(valid & finite & sound)


@partial(jax.jit, static_argnames="ties")
def _cox_log_likelihood(score: Array, rows: check.CheckedRows, ties: Ties) -> Array:
    # A score that is not finite would otherwise pass for a row that is absent.
    sound = jnp.all(jnp.isfinite(score))
    return partial_likelihood(score, rows.weights, rows.copies, rows.risk(), ties) * check.nan_unless(sound)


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

    It runs in float32 unless float64 is enabled. For a network that gives each row's xβ, call
    `aft_log_likelihood(1.0, log_scale, locations, time, event)`.

    Args:
        beta: Shape (p,), when any intercept is a column of `covariates`; or (1 + p,), with the intercept first.
        log_scale: log σ. The exponential ignores it, since its σ is 1.
        covariates: Shape (n, p), or (n,) for one column.
        time: Shape (n,). An event needs a time above 0; a censored time of 0 adds nothing.
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,), multiplying each row's term.
        dist: "weibull", "exponential", "lognormal" or "loglogistic".

    Returns:
        A scalar, finite far into the tails: a Weibull cumulative hazard above e³⁰⁰, or e⁶⁰ in float32,
        continues along its tangent. Invalid values raise `DataError`; under a trace the result is NaN.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     print(aft_log_likelihood([0.0], 0.0, [[1.0], [1.0]], [1.0, 2.0], [1, 0], dist="exponential"))
        -3.0
    """
    time, event, valid = check.outcome(time, event)
    one_of("dist", dist, DISTRIBUTIONS)
    covariates, finite = check.matrix(covariates, time.size)
    weights, sound = check.aft_weights(time, event, weights)
    if jnp.atleast_1d(check.numbers("beta", beta)).shape == (1 + covariates.shape[1],):
        covariates = jnp.column_stack([jnp.ones_like(time), covariates])
    location = covariates @ check.coefficients(beta, covariates.shape[1])
    log_scale = check.per_row("log_scale", 0.0 if dist == "exponential" else log_scale, time.size)
    value = _aft_log_likelihood(location, log_scale, time, event, weights, dist)
    return value * check.nan_unless(valid & finite & sound)


@partial(jax.jit, static_argnames="dist")
def _aft_log_likelihood(
    location: Array, log_scale: Array, time: Array, event: Array, weights: Array, dist: Distribution
) -> Array:
    log_time = jnp.log(jnp.where(time > 0, time, 1.0))
    terms = aft_terms(location, log_scale, log_time, event, (weights > 0) & (time > 0), dist)
    return weights @ jnp.where(time > 0, terms, 0.0)


def aft_terms(
    location: Array, log_scale: Array, log_time: Array, event: Array, used: Array, dist: Distribution
) -> Array:
    """Return each row's log likelihood. That of a row which is not used stays finite, however wild its location."""
    error = (log_time - location) * jnp.exp(-log_scale)
    error = jnp.where(used, error, jnp.clip(error, -_FARTHEST_UNUSED, _FARTHEST_UNUSED))
    return contributions(error, event, dist).value - event * (log_scale + log_time)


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
    check.require_float64()
    time, everyone, valid = check.outcome(time, 1)
    probability = check.per_row("event_probability", event_probability, time.size)
    valid &= check.holds(((probability >= 0) & (probability <= 1), "`event_probability` must be from 0 to 1."))
    return _presmoothed_weights(time, everyone, probability) * check.nan_unless(valid)


@jax.jit
def _presmoothed_weights(time: Array, everyone: Array, probability: Array) -> Array:
    return jumps(rank_times(time, everyone)[0], jnp.ones_like(time), probability)[0]
