"""The Cox model of events that are known only to lie in intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Floats, Tree
from jaxsurv.data import Groups, Sample, plural, read_times
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._cox_fit import CoxFit, clustered
from jaxsurv.estimators.standard._failures import maximum_of
from jaxsurv.estimators.standard._intervals import Innermost, describe_intervals, scores_of
from jaxsurv.numerics import Semiparametric, Status
from jaxsurv.results import Estimates, TurnbullCurve, labelled_table, unobserved
from jaxsurv.runtime import pad, to_host


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IntervalCoxFit(CoxFit):
    """A Cox model of interval-censored data, with a free baseline. Its estimates are log hazard ratios."""

    _design: CoxDesign
    _sample: Sample
    _support: Innermost
    _maximum: Semiparametric
    _weights: Floats

    def _finite_state(self) -> NoReturn:
        raise DataError(
            "Residuals, their tests and the errors of a prediction need exact times. Complete the data with "
            "js.analyse(...).imputations(), which has .check_ph() and .dataset(j)."
        )

    def _log_likelihood_with(self, columns: int) -> float:
        if self.robust:
            raise DataError("Likelihood ratios allow for neither clusters nor sampling weights. Use anova('wald').")
        unit, design = self._weights.mean(), self._design
        design = replace(design, matrix=design.matrix[:, :columns])
        return unit * maximum_of(self._support.maximise(self._weights / unit, design).fit)

    def baseline_hazard(self, times: ArrayLike | None = None, *, centered: bool = False) -> pd.DataFrame:
        """Each stratum's cumulative hazard. Within an innermost interval, the mean subject's survival is straight.

        Args:
            times: Where it is wanted; by default at the ends of the intervals in which it rises.
            centered: As in `CoxFit.baseline_hazard`.

        Returns:
            The strata's labels, `time` and `cumulative_hazard`.
        """
        design, survival, parts = self._design, np.exp(-self._support.hazards(self._maximum))[None], []
        shift = 0.0 if centered else self._maximum.fit.estimate @ (design.centre / design.scale) + design.offset_centre
        for stratum, rows in enumerate(design.strata.members()):
            exits = self._sample.time[rows]
            curve = TurnbullCurve.through(*self._support.knots(survival, stratum, exits.max()), exits)
            grid = curve.falls_by() if times is None else read_times(times)
            with np.errstate(divide="ignore"):
                hazard = -np.log(curve.heights(grid)[0]) * np.exp(-shift)
            hazard[unobserved(grid, 0.0, curve.horizon, design.strata.name(stratum))] = np.nan
            parts.append({"time": grid, "cumulative_hazard": hazard})
        return labelled_table(design.strata.labels, parts)


def interval_cox(
    sample: Sample,
    design: CoxDesign,
    counts: Floats | None,
    sampling: Floats | None,
    robust: bool,
    clusters: Groups | None,
) -> CoxFit:
    """Fit checked data by maximum likelihood. The arguments are those of `fit_sample`."""
    support, copies = Innermost.of(sample, design.strata.codes), np.ones(len(sample)) if counts is None else counts
    weights = copies if sampling is None else sampling
    unit = float(weights.mean())
    maximum: Tree = support.maximise(weights / unit, design)
    if (fit := maximum.fit).status != Status.CONVERGED:
        raise ConvergenceError(
            f"The Cox model cannot be fitted: {design.explain(fit, sample.event)}. Remove or recode that term, or use "
            "the log-rank test."
        )
    covariance, errors = fit.covariance / unit, "The errors are from the curvature of the profile likelihood."
    if robust:
        matrix, padded = np.asarray(design.matrix), pad(weights / unit, support.rows.low.size)
        predictor = matrix @ fit.estimate + (0.0 if design.offset is None else np.asarray(design.offset))
        changes = to_host(scores_of(support.rows, padded, maximum, predictor, matrix, matrix)).scores[: len(sample)]
        changes = changes @ fit.covariance
        covariance = (changes.T / copies) @ changes if clusters is None else clustered(changes, clusters)
        errors = f"Sandwich errors on {plural(len(clusters), 'cluster')}." if clusters else "Sandwich errors."
    estimate, covariance = design.in_units(fit.estimate, covariance)
    return IntervalCoxFit(
        title="Cox proportional hazards, from intervals: log hazard ratios",
        notes=(describe_intervals(sample), f"The baseline hazard is free. {errors}{design.describe_terms()}"),
        terms=design.terms,
        _estimates=Estimates(estimate, np.diag(covariance)),
        _covariance=covariance,
        _references=design.covariates.references,
        _blocks=design.covariates.terms,
        _ratio="Hazard ratio",
        _strata=design.right.strata,
        log_likelihood=unit * float(fit.log_likelihood),
        n=int(copies.sum()),
        events=int(copies @ sample.event),
        ties=design.ties,
        robust=bool(robust),
        _state=None,  # type: ignore[arg-type]
        _design=design,
        _sample=sample,
        _support=support,
        _maximum=maximum,
        _weights=weights,
    )
