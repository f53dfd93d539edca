"""Parametric accelerated failure time models."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv.arrays import AnyArray
from jaxsurv.data import (
    Covariates,
    Frame,
    RightSide,
    Sample,
    Special,
    plural,
    read_covariates,
    read_groups,
    read_sample,
    standardised,
)
from jaxsurv.errors import DataError, keeps_warnings, one_of
from jaxsurv.estimators.standard._aft_design import NAMES, AftDesign
from jaxsurv.estimators.standard._batches import DataSets
from jaxsurv.estimators.standard._failures import accept_limit, at_limit, infinite_terms
from jaxsurv.estimators.standard._sandwich import clustered
from jaxsurv.numerics import DISTRIBUTIONS, Distribution, Status
from jaxsurv.results import Coefficients, Estimates, after_intercept, wald_columns


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AftFit(Coefficients):
    """A fitted model of log time. Its estimates are log time ratios: above 0 means a longer survival."""

    dist: Distribution
    log_likelihood: float
    n: int
    events: int
    _log_scale: Estimates
    _design: AftDesign
    _sample: Sample

    def _log_likelihood_with(self, columns: int) -> float:
        if self._sample.right.clusters:
            raise DataError("Likelihood ratios do not allow for clusters. Use anova('wald').")
        design, outcome = self._design, (self._sample.time, self._sample.event)
        reduced = replace(design, matrix=np.asarray(design.matrix) * (np.arange(len(design.names)) < columns))
        return design.log_likelihood(reduced.fit_one(*outcome), *outcome)

    @property
    def scale(self) -> float:
        """σ, the spread of log time. A Weibull's shape is 1/σ, and its log hazard ratios are −β/σ."""
        return float(np.exp(self._log_scale.value[0]))

    def log_scale(self, level: float = 0.95) -> pd.DataFrame:
        """The row for log σ, as R's `survreg` gives it.

        Args:
            level: That of the interval.

        Returns:
            One row, with the columns of `summary`.

        Example:
            >>> import jaxsurv as js
            >>> js.aft("Surv(time, status == 2) ~ log(bili)", js.datasets.pbc()).log_scale().index.tolist()
            ['Log(scale)']
        """
        return pd.DataFrame(wald_columns(self._log_scale, level), index=pd.Index(["Log(scale)"], name="term"))


def _design(
    right: RightSide, sample: Sample, dist: Distribution, honours: Collection[Special]
) -> tuple[AftDesign, Covariates]:
    one_of("dist", dist, DISTRIBUTIONS)
    sample.require_one_row_each("An accelerated failure time model")
    right.require_plain("An accelerated failure time model")
    covariates = read_covariates(right, sample.table, honours)
    columns = standardised(covariates)
    return AftDesign.of(columns, covariates.names, covariates.levels, sample.time, dist, covariates.offset), covariates


@keeps_warnings
def aft(formula: str, data: Frame, *, dist: Distribution = "weibull") -> AftFit:
    """Fit log T = β₀ + xβ + σW by maximum likelihood, as R's `survreg` does.

    Args:
        formula: Such as `"Surv(time, event) ~ arm + age"`, or `"~ 1"`. `offset(x)` adds x to xβ, and
            `cluster(site)` gives sandwich errors.
        data: A row for each subject.
        dist: That of T: "weibull", "exponential" (σ = 1), "lognormal" or "loglogistic".

    Returns:
        The intercept and the log time ratios, with the scale and tests of each term.

    Example:
        >>> import jaxsurv as js
        >>> fit = js.aft("Surv(time, status == 2) ~ log(bili)", js.datasets.pbc(), dist="lognormal")
        >>> fit.terms, bool(fit.estimates["log(bili)"] < 0)
        (('Intercept', 'log(bili)'), True)
    """
    sample = read_sample(formula, data, honours=("offset", "cluster")).with_logs()
    sample.require_events()
    design, covariates = _design(sample.right, sample, dist, ("offset", "cluster"))
    fit = design.fit_one(sample.time, sample.event)
    if fit.status != Status.CONVERGED:
        accept_limit(design.by_term(fit), "accelerated failure time model", design.explain(fit, sample.event))
    covariance: AnyArray
    covariance, note = fit.covariance, sample.right.describe_offset()
    if sample.right.clusters:
        clusters = read_groups(sample.right.clusters, sample.table)
        covariance = clustered(design.changes(fit, sample.time, sample.event), clusters)
        note += f" Sandwich errors on {plural(len(clusters), 'cluster')}."
    values, covariance = design.scale.in_units(fit.estimate, covariance)
    estimates, finite_covariance = at_limit(values[:-1], covariance[:-1, :-1], infinite_terms(design.by_term(fit)))
    events = int(sample.event.sum())
    return AftFit(
        title=f"{NAMES[dist]} accelerated failure time model: log time ratios",
        notes=(f"{DataSets(sample).describe(events)} Scale {np.exp(values[-1]):.4g}.{note}",),
        terms=design.terms,
        _estimates=estimates,
        _covariance=finite_covariance,
        _references=covariates.references,
        _blocks=after_intercept(covariates.terms),
        _ratio="Time ratio",
        dist=dist,
        log_likelihood=design.log_likelihood(fit, sample.time, sample.event),
        n=len(sample),
        events=events,
        _log_scale=Estimates(values[-1:], covariance[-1, -1:]),
        _design=design,
        _sample=sample,
    )
