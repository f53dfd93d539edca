"""Parametric accelerated failure time models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data._covariates import Covariates, read_covariates
from jaxsurv.data._formula import RightSide
from jaxsurv.data._rank import standardised
from jaxsurv.data._sample import Sample, read_sample
from jaxsurv.errors import ConvergenceError, keeps_warnings
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._distributions import DISTRIBUTIONS, Distribution
from jaxsurv.kernels._newton import Status
from jaxsurv.models._aft_design import NAMES, AftDesign
from jaxsurv.models._batches import DataSets
from jaxsurv.models._failures import accept_limit, at_limit, infinite_terms
from jaxsurv.results._coefficients import Coefficients, pooled_coefficients
from jaxsurv.results._inference import Estimates, require_several, wald_columns
from jaxsurv.runtime._chunks import Chunk, join
from jaxsurv.runtime._scope import member, to_host


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AftFit(Coefficients):
    """A fitted model of log time. Its estimates are log time ratios: above 0 means a longer survival."""

    dist: Distribution
    log_likelihood: float
    n: int
    events: int
    _log_scale: Estimates

    @property
    def scale(self) -> float:
        """σ, the spread of log time. A Weibull's shape is 1/σ, and its log hazard ratios are −β/σ."""
        return float(np.exp(self._log_scale.value[0]))

    def log_scale(self, level: float = 0.95) -> pd.DataFrame:
        """The row for log σ, as R's `survreg` gives it."""
        return pd.DataFrame(wald_columns(self._log_scale, level), index=pd.Index(["Log(scale)"], name="term"))


def _design(right: RightSide, sample: Sample, dist: Distribution) -> tuple[AftDesign, Covariates]:
    one_of("dist", dist, DISTRIBUTIONS)
    sample.require_one_row_each("An accelerated failure time model")
    right.require_plain("An accelerated failure time model")
    covariates = read_covariates(right, sample.table)
    return AftDesign.of(standardised(covariates), covariates.names, covariates.levels, sample.time, dist), covariates


@keeps_warnings
def aft(formula: str, data: pd.DataFrame, *, dist: Distribution = "weibull") -> AftFit:
    """Fit log T = β₀ + xβ + σW by maximum likelihood, as R's `survreg` does.

    Args:
        formula: Such as `"Surv(time, event) ~ arm + age"`, or `"~ 1"`.
        data: A row for each subject.
        dist: That of T: "weibull", "exponential" (σ = 1), "lognormal" or "loglogistic".

    Example:
        >>> import jaxsurv as js
        >>> fit = js.aft("Surv(time, status == 2) ~ log(bili)", js.datasets.pbc(), dist="lognormal")
        >>> fit.terms, bool(fit.estimates["log(bili)"] < 0)
        (('Intercept', 'log(bili)'), True)
    """
    sample = read_sample(formula, data).with_logs()
    sample.require_events()
    design, covariates = _design(sample.right, sample, dist)
    fit = design.fit_one(sample.time, sample.event)
    if fit.status != Status.CONVERGED:
        accept_limit(design.by_term(fit), "accelerated failure time model", design.explain(fit, sample.event))
    values, covariance = design.in_units(fit.estimate, fit.covariance)
    estimates, finite_covariance = at_limit(values[:-1], covariance[:-1, :-1], infinite_terms(design.by_term(fit)))
    events = int(sample.event.sum())
    jacobian = events * np.log(design.log_unit) + np.log(sample.time[sample.event]).sum()
    return AftFit(
        title=f"{NAMES[dist]} accelerated failure time model: log time ratios",
        notes=(f"{DataSets(sample).describe(events)} Scale {np.exp(values[-1]):.4g}.",),
        terms=design.terms,
        _estimates=estimates,
        _covariance=finite_covariance,
        _references=covariates.references,
        _ratio="Time ratio",
        dist=dist,
        log_likelihood=float(fit.log_likelihood - jacobian),
        n=len(sample),
        events=events,
        _log_scale=Estimates(values[-1:], covariance[-1, -1:]),
    )


def pooled_aft(sets: DataSets, right: RightSide, dist: Distribution) -> Coefficients:
    """Fit each completed data set, and combine the fits by Rubin's rules."""
    require_several(sets.m)
    design, covariates = _design(right, sets.observed, dist)

    def analyse(chunk: Chunk, time: NDArray[np.float64], event: NDArray[np.bool_]) -> Any:
        sets.observed.require_logs(np.asarray((event & (time == 0)).any(axis=0)))
        fits = to_host(design.fit(time, event, np.ones(len(design.matrix))), chunk.size)
        for place in np.flatnonzero(fits.status != Status.CONVERGED).tolist():
            raise ConvergenceError(
                f"The accelerated failure time model cannot be fitted to imputed data set {chunk.members[place]}: "
                f"{design.explain(member(fits, place), event[place])}. Remove the term, or merge its rare levels."
            )
        return *design.in_units(fits.estimate, fits.covariance), event[: chunk.size].sum(axis=1)

    values, covariances, events = join(sets.map(analyse, width=len(design.terms)))
    return pooled_coefficients(
        values[:, :-1],
        covariances[:, :-1, :-1],
        title=f"{NAMES[dist]} accelerated failure time model: log time ratios, pooled by Rubin's rules",
        notes=(f"{sets.describe(events.mean())} Scale {np.exp(values[:, -1].mean()):.4g}.",),
        terms=design.terms,
        _references=covariates.references,
        _ratio="Time ratio",
    )
