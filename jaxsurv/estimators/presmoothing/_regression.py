"""Regression when censoring indicators are missing (Mendonça and de Uña-Álvarez 2011)."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Floats
from jaxsurv.data import Sample, read_covariates, read_seed
from jaxsurv.errors import DataError, in_python, keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.presmoothing._checks import censoring_p_value, observed_weight
from jaxsurv.estimators.presmoothing._line import Line
from jaxsurv.estimators.presmoothing._own import Own
from jaxsurv.estimators.presmoothing._presmoother import Choices, Method, Presmoother, describe_indicators
from jaxsurv.estimators.presmoothing._result import PresmoothedFit
from jaxsurv.estimators.standard import read_resamples
from jaxsurv.numerics import Regression
from jaxsurv.results import Diagnostics, Estimates
from jaxsurv.runtime import float64

_TRANSFORMS: dict[str, Callable[[Floats], ArrayLike]] = {"log": np.log, "identity": np.positive, "sqrt": np.sqrt}
_ENOUGH_WEIGHT, _DEPENDENT = 0.9, 0.01


def _response(transform: Any, sample: Sample) -> Floats:
    if not callable(transform):
        one_of("transform", transform, tuple(_TRANSFORMS))
    if transform == "log":
        remedy = "Its log time is undefined. Correct it, or " + in_python(
            "choose another `transform` and `presmoother`.", f"leave it out with {spelt('rows')}."
        )
        sample.table.refuse(sample.time == 0, f"The column {sample.outcome.time} has a time of 0", remedy)
    with float64(), np.errstate(all="ignore"):
        values = np.asarray(_TRANSFORMS.get(transform, transform)(sample.time.copy()), float)
    if values.shape != sample.time.shape:
        raise DataError("`transform` must take an array of times and return a number for each.")
    sample.table.refuse(~np.isfinite(values), "The transformed time is infinite or undefined", "Correct `transform`.")
    return values


@keeps_warnings
def presmoothed_regression(
    formula: str,
    data: pd.DataFrame,
    *,
    method: Method = "presmoothed",
    presmoother: str | Own | None = None,
    seed: int = 0,
    draws: int = 25,
    impute: Literal["missing", "all"] = "missing",
    transform: Literal["log", "identity", "sqrt"] | Callable[[Floats], ArrayLike] = "log",
    function: Regression | None = None,
    start: ArrayLike | Mapping[str, float] | None = None,
    shift: float = 0,
    resamples: int = 500,
    progress: bool = True,
) -> PresmoothedFit:
    """Least squares with Kaplan-Meier weights, in which each indicator is replaced by its fitted probability.

    It assumes that indicators are missing at random given the time and the covariates, that censoring does not depend
    on the covariates, and that follow-up covers nearly all of the distribution of times.

    Args:
        formula: Such as `"Surv(years, event) ~ log(bili)"`. The event may be missing.
        data: A row for each subject.
        method: "presmoothed" replaces every indicator by its probability; "imputed" by the mean of random draws;
            "kaplan_meier" is Stute's estimator, which needs every indicator.
        presmoother: The right-hand side of the logistic model, by default the covariates and log time; or "kernel"
            for a nonparametric one on those, with cross-validated bandwidths. Or your own: a function from a frame to
            each row's probability of an event, which is called again on each bootstrap sample; or those probabilities,
            whose own uncertainty the intervals then leave out.
        seed: Of the bootstrap, and of the imputed draws.
        draws: For "imputed", how many draws each mean is over: the paper's K.
        impute: For "imputed", whether to draw the "missing" indicators or "all".
        transform: The response, as a function of time.
        function: For nonlinear regression, a JAX function `f(x, theta)` of the matrix of the formula's columns
            (with no intercept) and a vector of parameters.
        start: Its starting values. A dict also names the parameters.
        shift: Added to the log odds of the unknown indicators. See `.sensitivity()` on the result.
        resamples: The number of bootstrap samples behind the standard errors.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        The coefficients with bootstrap errors, the weights, and checks on the presmoother.

    Example:
        >>> import warnings, jaxsurv as js
        >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
        ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", js.datasets.pbc())
        >>> fit.estimates.round(3).tolist()
        [2.048, -0.569]
    """
    choices = Choices.read(method, presmoother, draws, impute, shift)
    bootstrap = read_resamples(resamples), read_seed(seed), "Resampling" if progress else None
    sample = choices.sample(formula, data)
    response = _response(transform, sample)
    if not sample.unknown.all():
        sample.require_events()
    covariates = read_covariates(sample.right, sample.table)
    part = Presmoother(sample, np.arange(len(sample)), choices, choices.columns(sample), "the whole sample", seed)
    line = Line(part, covariates, response, function, start, resamples)
    fit, weights, replicates, redraws = line.fit(choices.shift, *bootstrap)
    if np.count_nonzero(weights) <= len(line.terms):
        raise DataError(
            f"{np.count_nonzero(weights)} events cannot fix {len(line.terms)} coefficients and their errors."
        )
    total, dependence = float(weights.sum()), censoring_p_value(part, line.columns.matrix[part.rows])
    reached = total if total < _ENOUGH_WEIGHT else observed_weight(part)
    if reached < _ENOUGH_WEIGHT:
        which = "The" if reached == total else "With the known indicators as they are, the"
        warn(
            f"{which} weights sum to {reached:.2f}, not 1: follow-up ends while {1 - reached:.0%} are still "
            "event-free. The fit describes only the earlier times, and its slopes may be badly biased, usually "
            "towards 0."
        )
    if dependence < _DEPENDENT:
        warn(
            f"Censoring depends on the covariates (score test, p = {dependence:.2g}), and these weights assume that it "
            "does not. The coefficients may be biased."
        )
    covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    entries = {"missing_share": float(sample.unknown.mean()), "weight_sum": total, "censoring_p_value": dependence}
    if function is not None:
        entries |= {"converged": True, "iterations": int(fit.iterations)}
    scale = transform if isinstance(transform, str) else "transformed"
    return PresmoothedFit(
        title=f"{'Linear' if function is None else 'Nonlinear'} regression of {scale} time, with {choices.describe()}",
        notes=(
            f"{describe_indicators(sample)} The weights sum to {total:.3f}.",
            f"Standard errors from {bootstrap[0]:,} bootstrap samples.",
            *choices.caveats(),
        ),
        terms=line.terms,
        _estimates=Estimates(fit.estimate, np.diag(covariance)),
        _covariance=covariance,
        _references=covariates.references,
        _ratio="Time ratio" if transform == "log" and function is None else None,
        diagnostics=Diagnostics(entries | {"bandwidths": part.bandwidths} | redraws.entries()),
        _weights=pd.Series(weights[np.argsort(part.rows)], index=sample.table.frame.index, name="weight"),
        _line=line,
        _bootstrap=bootstrap,
    )
