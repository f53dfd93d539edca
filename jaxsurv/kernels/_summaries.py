"""The public Kaplan-Meier curve and Rubin's rules: checked, pure functions of arrays, in either precision."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsurv.errors import DataError
from jaxsurv.kernels import _arguments as check
from jaxsurv.numerics import TIE_TOLERANCE, Pooled, rank_times, risk_set_sums, rubin


def kaplan_meier(
    time: ArrayLike, event: ArrayLike, times: ArrayLike, weights: ArrayLike | None = None
) -> Float[Array, "..."]:
    """The Kaplan-Meier estimate of survival past each of `times`, differentiable in the weights.

    Args:
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        times: Of any shape and in any order. After the last of `time` the curve keeps its last value.
        weights: Shape (n,). A weight of 0 drops the row.

    Returns:
        The shape of `times`. Invalid values raise `DataError`; under a trace the result is NaN.

    Example:
        >>> print(kaplan_meier([1.0, 2.0, 3.0, 4.0], [1, 0, 1, 0], [0.5, 1.0, 3.5]))
        [1.    0.75  0.375]
    """
    time, event, valid = check.outcome(time, event)
    weights, positive = check.row_weights(weights, time.size)
    times = check.numbers("times", times)
    valid &= check.holds((~jnp.isnan(times), "`times` has a missing value."), (weights.any(), "Every weight is 0."))
    return _kaplan_meier(time, event, times, weights) * check.nan_unless(valid & positive)


@jax.jit
def _kaplan_meier(time: Array, event: Array, times: Array, weights: Array) -> Array:
    risk, slot_time = rank_times(lax.optimization_barrier(lax.stop_gradient(time)), event)
    at_risk, events = risk_set_sums(weights, risk)
    # A plain product, whose derivative is right at a weight of 0 and where the curve reaches 0.
    staying = 1 - (at_risk > 0) * events / jnp.where(at_risk > 0, at_risk, 1.0)
    passed = jnp.searchsorted(slot_time, times * (1 + TIE_TOLERANCE), side="right")
    return jnp.append(1.0, jnp.cumprod(staying))[passed]


def pool(estimates: ArrayLike, variances: ArrayLike) -> Pooled:
    """Rubin's rules over the first axis: the mean estimate, with variance U + (1 + 1/m) B.

    Args:
        estimates: Shape (m, ...), from m completed data sets.
        variances: The same shape. For estimates of shape (m, p) they may be covariances, of shape (m, p, p), whose
            diagonals are used.

    Returns:
        The `estimate`, its total `variance`, the `within` and `between` variances, `df`, `mc_error` and
        `missing_information`, each in the shape of one estimate. Invalid values, such as those of a failed fit, raise
        `DataError`; under a trace the result is NaN.

    Example:
        >>> pooled = pool([1.0, 2.0, 3.0], [0.5, 0.5, 0.5])
        >>> print(f"{pooled.estimate:.3f} {pooled.variance:.3f}")
        2.000 1.833
    """
    estimates = check.numbers("estimates", estimates)
    spreads = check.numbers("variances", variances)
    if estimates.ndim == 0 or len(estimates) < 2:
        raise DataError(f"`estimates` has shape {estimates.shape}; it needs at least 2 imputations on its first axis.")
    if estimates.ndim == 2 and spreads.shape == (*estimates.shape, estimates.shape[1]):
        spreads = jnp.diagonal(spreads, axis1=1, axis2=2)
    if spreads.shape != estimates.shape:
        raise DataError(f"`variances` has shape {spreads.shape}, and `estimates` has shape {estimates.shape}.")
    valid = check.holds(
        (jnp.isfinite(estimates), "`estimates` must be finite. A fit whose `status` is not 0 gives NaN."),
        (jnp.isfinite(spreads) & (spreads >= 0), "`variances` must be finite and not negative."),
    )
    return _pool(estimates, spreads, valid)


@jax.jit
def _pool(estimates: Array, variances: Array, valid: Array) -> Pooled:
    return Pooled(*(part * check.nan_unless(valid) for part in rubin(estimates, variances)))
