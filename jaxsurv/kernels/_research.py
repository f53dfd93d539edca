"""The public kernels: checked, pure functions of arrays in any row order."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsurv.kernels import _arguments as check
from jaxsurv.kernels._cox import cox_data, fit_cox, log_likelihood
from jaxsurv.kernels._gamma import draw_slots, lifetimes
from jaxsurv.kernels._linear import standardise
from jaxsurv.kernels._newton import Status
from jaxsurv.kernels._resampling import one_pool, resample
from jaxsurv.kernels._risk_sets import TIE_TOLERANCE, rank_times, take
from jaxsurv.kernels._ties import TIES, Ties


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
    check.one_of("ties", ties, TIES)
    covariates, finite = check.matrix(covariates, time.size)
    weights, positive = check.row_weights(weights, time.size)
    frequency = jnp.all(weights == jnp.round(weights))
    if weight_type is not None:
        check.one_of("weight_type", weight_type, ("frequency", "sampling"))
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


def impute_gamma(
    key: PRNGKeyArray,
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    gamma: ArrayLike,
    end: ArrayLike,
    *,
    ties: Ties = "efron",
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Int[Array, ""]]:
    """One γ imputation (Jackson 2014): fit Cox to a bootstrap sample, then draw each censored subject's time.

    After censoring the hazard is h₀(t) exp(xβ + γ). A draw at or before `end` is an event; otherwise the subject is
    censored at `end`. To leave a subject as they are, give their own time as their `end`.

    Args:
        key: A JAX random key. The same key gives the same bootstrap fit and uniforms for every γ.
        covariates: Shape (n, p), with no intercept.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        gamma: A number or shape (n,); it may be infinite.
        end: The end of follow-up, a number or shape (n,).
        ties: "efron" or "breslow", for the fit and its baseline hazard.

    Returns:
        The completed times, the completed events, and a `Status` code. Unless the code is 0 the censored subjects'
        times are NaN: draw again with another key.

    Example:
        >>> import jax, jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
        >>> with jax.enable_x64(True):
        ...     keys = jax.random.split(jax.random.key(0), 5)
        ...     time, event, status = jax.vmap(lambda key: impute_gamma(key, *data, 1.0, 4600.0))(keys)
        >>> time.shape, status.tolist()
        ((5, 312), [0, 0, 0, 0, 0])
    """
    time, event, valid = check.outcome(time, event)
    check.one_of("ties", ties, TIES)
    covariates, finite = check.matrix(covariates, time.size)
    gamma, end = check.per_row("gamma", gamma, time.size), check.per_row("end", end, time.size)
    valid &= finite & check.holds(
        (event | ~jnp.isnan(gamma), "`gamma` is missing for a censored subject."),
        (event | (end >= time * (1 - TIE_TOLERANCE)), "`end` is missing, or before a censored subject's time."),
        (event | jnp.isfinite(end), "`end` must be finite."),
    )
    return _impute_gamma(key, covariates, time, event, gamma, end, valid, ties)


@partial(jax.jit, static_argnames="ties")
def _impute_gamma(
    key: PRNGKeyArray, covariates: Array, time: Array, event: Array, gamma: Array, end: Array, valid: Array, ties: Ties
) -> tuple[Array, Array, Array]:
    risk, slot_time = rank_times(time, event)
    counts, uniform = resample(key, one_pool(time.size))
    data = cox_data(standardise(covariates)[0], risk, counts)
    fit = fit_cox(data, jnp.zeros(covariates.shape[1]), ties)
    imputed = ~event & (end > time * (1 + TIE_TOLERANCE))
    reach = jnp.searchsorted(slot_time, end * (1 + TIE_TOLERANCE), side="right").astype(jnp.int32) - 1
    last = jnp.where(imputed, reach, risk.exit)
    slot, failed = draw_slots(lifetimes(fit.estimate, data, uniform[:, 0], ties), gamma, risk.exit, last)
    instant = imputed & (gamma == jnp.inf)
    drawn = jnp.where(failed, jnp.minimum(take(slot_time, slot), end), end)
    status = jnp.where(valid, fit.status, Status.INVALID.value)
    completed = jnp.where(event | (status == 0), jnp.where(imputed & ~instant, drawn, time), jnp.nan)
    return completed, event | ((failed | instant) & (status == 0)), status
