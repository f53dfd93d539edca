"""The public fits: checked, pure functions of arrays in any row order, differentiated through their roots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsurv.arrays import Tree
from jaxsurv.errors import one_of
from jaxsurv.kernels import _arguments as check
from jaxsurv.kernels._likelihoods import aft_terms
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    EXACT_TOLERANCE,
    TIES,
    Distribution,
    Fit,
    RiskSets,
    Status,
    Ties,
    cox_data,
    neutral_start,
    partial_likelihood,
    standardise,
)
from jaxsurv.numerics import fit_aft as solve_aft
from jaxsurv.numerics import fit_cox as solve_cox


class Maximum(NamedTuple):
    """An estimate, the inverse of the information there, and a `Status` code."""

    estimate: Array
    covariance: Array
    status: Array


class Likelihood(NamedTuple):
    """Both take the data, which are differentiated, and then what is fixed."""

    log_likelihood: Callable[[Array, Tree, Tree], Array]
    """Takes the parameters first."""
    solve: Callable[[Tree, Tree], Maximum]
    """Is never differentiated."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(problem: Likelihood, data: Tree, fixed: Tree) -> Maximum:
    """What `problem.solve` finds, with derivatives of any order in `data`."""
    return problem.solve(data, fixed)


@maximum.defjvp
def _differentiate(
    problem: Likelihood, given: tuple[Tree, Tree], changes: tuple[Tree, Tree]
) -> tuple[Maximum, Maximum]:
    """The score stays 0, so dθ = V ∂score. V is minus the inverse of the Hessian H, so dV = V dH V."""
    (data, fixed), change = given, changes[0]
    maximised = maximum(problem, data, fixed)
    score = jax.grad(lambda estimate, data: problem.log_likelihood(estimate, data, fixed))
    step = maximised.covariance @ jax.jvp(partial(score, maximised.estimate), (data,), (change,))[1]
    # With a checkpoint, a gradient that does not use the covariance does not pay for the Hessian.
    bend = jax.jvp(jax.checkpoint(jax.jacfwd(score)), (maximised.estimate, data), (step, change))[1]
    return maximised, Maximum(
        step, maximised.covariance @ bend @ maximised.covariance, jnp.zeros((), jax.dtypes.float0)
    )


_WILDEST = 1e6
"""In standard deviations. Further out, a row of weight 0 could overflow a derivative, and 0 × ∞ is NaN."""


class CoxSolution(NamedTuple):
    """A Cox fit. Unless `status` is 0, the rest and their derivatives are NaN."""

    coefficients: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    status: Int[Array, ""]


class AftSolution(NamedTuple):
    """An accelerated failure time fit. Unless `status` is 0, the rest and their derivatives are NaN."""

    coefficients: Float[Array, " 1+terms"]
    covariance: Float[Array, "1+terms 1+terms"]
    status: Int[Array, ""]
    log_scale: Float[Array, ""]


def _standard(columns: Array, used: Array) -> tuple[Array, Array, Array]:
    """Standardised columns, their centres and their scales. Unused rows have no say, and nor has a derivative."""
    standing = lax.stop_gradient(jnp.where(used[:, None], columns, columns[jnp.argmax(used)]))
    standard, centre, scale = standardise(standing)
    moving = (columns - centre) / scale * standard.any(axis=0)
    return jnp.where(used[:, None], moving, jnp.clip(moving, -_WILDEST, _WILDEST)), centre, scale


def _status(fit: Fit) -> Array:
    """Newton's method refuses its very start if a column follows from the others."""
    return jnp.where(fit.log_likelihood == -jnp.inf, Status.SINGULAR.value, fit.status)


def _ending(found: Maximum, valid: Array, any_event: Array) -> tuple[Array, Array]:
    """The status, and a factor that is NaN unless it is 0."""
    status = jnp.where(valid, jnp.where(any_event, found.status, Status.SINGULAR.value), Status.INVALID.value)
    return status.astype(jnp.int32), check.nan_unless(status == 0)


def fit_cox(
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    ties: Ties = "efron",
    *,
    entry: ArrayLike | None = None,
    weight_type: check.WeightType | None = None,
) -> CoxSolution:
    """The maximum of `cox_log_likelihood`, differentiable in the covariates and the weights.

    The coefficients' derivative in a row's weight, times that weight, is R's `dfbeta`. So at weights of 1, with J the
    Jacobian in the weights, J Jᵀ is the robust variance.

    Args:
        covariates: Shape (n, p), with no intercept.
        time: Shape (n,).
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,). Whole numbers count as repeated rows, so bootstrap counts can be passed as they are.
            If any weight is fractional, all are sampling weights, as in R's `coxph`. A weight of 0 drops the row.
        strata: Shape (n,): a label for each row. Each stratum has its own baseline hazard.
        ties: "efron" or "breslow".
        entry: Shape (n,). A row is at risk after its entry, up to and including its time.
        weight_type: "frequency" or "sampling" overrides that reading of `weights`. The two differ only for tied
            events under Efron's rule. "sampling" is smooth in positive weights, and is R's fit for whole ones too.

    Returns:
        The log hazard ratios as `coefficients`; their `covariance`, the inverse of the information; and a `Status`
        code as `status`. Unless that is 0, as when a coefficient is infinite, the rest and their derivatives are NaN.

    Example:
        >>> import jax, jax.numpy as jnp, jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
        >>> with jax.enable_x64(True):
        ...     fit = fit_cox(*data)
        ...     print(fit.coefficients.round(2), fit.status)
        [ 0.03 -1.67] 0
    """
    check.require_float64()
    time, event, valid = check.outcome(time, event)
    one_of("ties", ties, TIES)
    covariates, finite = check.matrix(covariates, time.size)
    rows, sound = check.cox_rows(time, event, weights, weight_type, strata, entry)
    return _fit_cox(covariates, rows, valid & finite & sound, ties)


@partial(jax.jit, static_argnames="ties")
def _fit_cox(covariates: Array, rows: check.CheckedRows, valid: Array, ties: Ties) -> CoxSolution:
    def log_likelihood(beta: Array, data: tuple[Array, Array], fixed: tuple[Array, RiskSets]) -> Array:
        return partial_likelihood(data[0] @ beta, data[1], *fixed, ties)

    def solve(data: tuple[Array, Array], fixed: tuple[Array, RiskSets]) -> Maximum:
        (columns, weights), (copies, risk) = data, fixed
        used, unit = copies > 0, weights.sum() / copies.sum()
        sampling = weights / unit / jnp.where(used, copies, 1.0)
        prepared = cox_data(columns * used[:, None], risk, copies, sampling)
        fit = solve_cox(prepared, jnp.zeros(columns.shape[1]), ties, EXACT_TOLERANCE)
        return Maximum(fit.estimate, fit.covariance / unit, _status(fit))

    columns, _, scale = _standard(covariates, rows.copies > 0)
    maximised = maximum(Likelihood(log_likelihood, solve), (columns, rows.weights), (rows.copies, rows.risk()))
    status, kept = _ending(maximised, valid, jnp.any(rows.event & (rows.copies > 0)))
    return CoxSolution(maximised.estimate / scale * kept, maximised.covariance / jnp.outer(scale, scale) * kept, status)


def fit_aft(
    covariates: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    dist: Distribution = "weibull",
) -> AftSolution:
    """The maximum of `aft_log_likelihood`, for log T = β₀ + xβ + σW, differentiable in covariates, times and weights.

    Args:
        covariates: Shape (n, p), with no intercept: one is added. For none but that, pass shape (n, 0).
        time: Shape (n,). An event needs a time above 0; a censored time of 0 adds nothing.
        event: Shape (n,), 0/1 or boolean.
        weights: Shape (n,), multiplying each row's term, as in R's `survreg`.
        dist: "weibull", "exponential", "lognormal" or "loglogistic".

    Returns:
        The intercept and the log time ratios as `coefficients`, shape (1 + p,); their `covariance`, which allows for
        the fitting of σ; `log_scale`, which is 0 for the exponential; and a `Status` code as `status`. Unless that is
        0, the rest and their derivatives are NaN.

    Example:
        >>> import jax, jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> data = pbc[["age", "albumin"]].to_numpy(), pbc["time"].to_numpy(), pbc["status"].to_numpy() == 2
        >>> with jax.enable_x64(True):
        ...     fit = fit_aft(*data)
        ...     print(fit.coefficients.shape, fit.status)
        (3,) 0
    """
    check.require_float64()
    time, event, valid = check.outcome(time, event)
    one_of("dist", dist, DISTRIBUTIONS)
    covariates, finite = check.matrix(covariates, time.size)
    weights, sound = check.aft_weights(time, event, weights)
    check.holds(
        (~jnp.all(covariates == 1, axis=0), "`covariates` has a column of ones. Remove it: an intercept is added.")
    )
    return _fit_aft(covariates, time, event, weights, valid & finite & sound, dist)


@partial(jax.jit, static_argnames="dist")
def _fit_aft(
    covariates: Array, time: Array, event: Array, weights: Array, valid: Array, dist: Distribution
) -> AftSolution:
    size, has_scale = 1 + covariates.shape[1], dist != "exponential"

    def log_likelihood(parameters: Array, data: tuple[Array, Array, Array], event: Array) -> Array:
        columns, log_time, weights = data
        location, log_scale = parameters[0] + columns @ parameters[1:size], parameters[size:].sum()
        return weights @ aft_terms(location, log_scale, log_time, event, weights > 0, dist)

    def solve(data: tuple[Array, Array, Array], event: Array) -> Maximum:
        columns, log_time, weights = data
        used = weights > 0
        unit = weights.sum() / used.sum()
        standard, centre, spread = _standard(log_time[:, None], used)
        response, spread = (standard[:, 0], spread[0]) if has_scale else (log_time - centre, jnp.ones(()))
        start = jnp.asarray(neutral_start(size, dist))
        fit = solve_aft(columns * used[:, None], response * used, event, weights / unit, start, dist, EXACT_TOLERANCE)

        def as_reported(theta: Array) -> Array:
            sigma = spread / theta[size:].prod()
            beta = (-sigma * theta[:size]).at[0].add(centre[0])
            return jnp.append(beta, jnp.log(sigma))[: theta.size]

        slopes = jax.jacfwd(as_reported)(fit.estimate)
        return Maximum(as_reported(fit.estimate), slopes @ fit.covariance @ slopes.T / unit, _status(fit))

    weights = weights * (time > 0)
    columns, centre, scale = _standard(covariates, weights > 0)
    maximised = maximum(
        Likelihood(log_likelihood, solve), (columns, jnp.log(jnp.where(time > 0, time, 1.0)), weights), event
    )
    status, kept = _ending(maximised, valid, jnp.any(event & (weights > 0)))
    in_units = jnp.diag(jnp.append(1.0, 1 / scale)).at[0, 1:].set(-centre / scale)
    covariance = in_units @ maximised.covariance[:size, :size] @ in_units.T
    return AftSolution(
        in_units @ maximised.estimate[:size] * kept, covariance * kept, status, maximised.estimate[size:].sum() * kept
    )
