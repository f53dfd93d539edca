"""Parametric accelerated failure time models."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.data import (
    Covariates,
    Frame,
    Level,
    RightSide,
    Sample,
    Special,
    Standardised,
    plural,
    read_covariates,
    read_groups,
    read_sample,
    standardised,
)
from jaxsurv.errors import ConvergenceError, DataError, keeps_warnings, one_of
from jaxsurv.estimators.standard._bootstrap import Fitter
from jaxsurv.estimators.standard._cox_fit import clustered
from jaxsurv.estimators.standard._data_sets import DataSets
from jaxsurv.estimators.standard._failures import accept_limit, at_limit, explain_failure, infinite_terms, maximum_of
from jaxsurv.estimators.standard._intervals import describe_intervals
from jaxsurv.numerics import (
    BATCH_TOLERANCE,
    DISTRIBUTIONS,
    EXACT_TOLERANCE,
    Distribution,
    Fit,
    SeenFree,
    Status,
    fit_aft,
    neutral_start,
    row_scores,
)
from jaxsurv.results import Coefficients, Estimates, after_intercept, wald_columns
from jaxsurv.runtime import compiled, concrete, member, on_device, pad, padded_rows

NAMES = {"weibull": "Weibull", "exponential": "Exponential", "lognormal": "Log-normal", "loglogistic": "Log-logistic"}


@compiled("dist")
def fit_batch(
    covariates: Array,
    log_time: Array,
    event: Array,
    counts: Array,
    start: Array,
    tolerance: Array,
    dist: Distribution,
    seen_free: SeenFree | None = None,
) -> Fit:
    """Fit each member of a batch. Outcomes or counts with no leading axis are shared by all the members."""
    axes = tuple(0 if values.ndim == 2 else None for values in (log_time, event, counts))
    fit = partial(fit_aft, covariates, start=start, dist=dist, tolerance=tolerance, seen_free=seen_free)
    return jax.vmap(fit, axes)(log_time, event, counts)


_row_scores = compiled("dist", effort="least")(row_scores)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogScale:
    """How the columns and log time are standardised for a fit, and the way back to the user's units."""

    centre: AnyArray
    spread: AnyArray
    log_centre: AnyArray
    log_unit: AnyArray
    dist: Distribution = field(metadata={"static": True})

    def standardised(self, time: AnyArray, offset: AnyArray = 0.0) -> AnyArray:
        """Return the standardised log time. A time of 0 gives a finite stand-in, for a row that has no weight."""
        xp = time.__array_namespace__()
        logs = xp.log(xp.where(time > 0, time, 1.0)) - offset
        return xp.where(time > 0, (logs - self.log_centre) / self.log_unit, 0.0)

    def seen_free(self, earlier: AnyArray, time: AnyArray, offset: AnyArray = 0.0) -> SeenFree:
        """Return where the intervals begin, from each subject's last time free of the event, and their own `time`."""
        return SeenFree(earlier < time, self.standardised(earlier, offset), earlier > 0)

    def transform(self, estimate: AnyArray) -> tuple[Floats, Floats]:
        """The intercept, the slopes and log σ, and their derivatives in the fitted parameters."""
        xp, size = estimate.__array_namespace__(), self.centre.size + 1
        first = xp.concatenate([np.ones(1), -self.centre / self.spread])
        linear = xp.concatenate([first[None], np.eye(size)[1:] / self.spread[:, None]])
        shape = np.ones((*estimate.shape[:-1], 1)) if self.dist == "exponential" else estimate[..., size:]
        beta = -self.log_unit / shape * (estimate[..., :size] @ linear.T)
        in_line = -self.log_unit / shape[..., None] * xp.concatenate([linear, np.zeros((1, size))])
        in_shape = -xp.concatenate([beta, xp.ones_like(shape)], axis=-1) / shape
        jacobian = xp.concatenate([in_line, in_shape[..., None]], axis=-1)
        values = xp.concatenate([beta + self.log_centre * np.eye(size)[0], xp.log(self.log_unit / shape)], axis=-1)
        return values, jacobian[..., : estimate.shape[-1]]

    def in_units(self, estimate: AnyArray, covariance: AnyArray) -> tuple[Floats, Floats]:
        """The coefficients for the user's own columns, then log σ, and their covariance."""
        values, jacobian = self.transform(estimate)
        return values, jacobian @ covariance @ jacobian.mT


@dataclass(frozen=True)
class AftDesign:
    """The standardised columns of a model of log time."""

    names: tuple[str, ...]
    levels: Sequence[Level]
    matrix: Array
    """Padded, on the device."""
    scale: LogScale
    offset: Floats | float = 0.0
    """A known part of each row's log time, padded."""
    seen_free: SeenFree | None = None
    """If the events that it is fitted to lie in intervals."""

    @classmethod
    def of(
        cls,
        columns: Standardised,
        names: Sequence[str],
        levels: Sequence[Level],
        time: Floats,
        dist: Distribution,
        offset: Floats | None = None,
    ) -> "AftDesign":
        shift = 0.0 if offset is None else offset
        logs = (np.log(np.where(time > 0, time, 1.0)) - shift)[time > 0] if time.any() else np.zeros(1)
        centre, unit = float(logs.mean()), max(float(logs.std()), 1e-6)
        if dist == "exponential":
            centre, unit = float(logs.max() + np.log(np.exp(logs - logs.max()).mean())), 1.0
        matrix = on_device(pad(columns.matrix, padded_rows(time.size), axis=0))
        padded = 0.0 if offset is None else pad(offset, len(matrix))
        return cls(tuple(names), levels, matrix, LogScale(columns.centre, columns.scale, centre, unit, dist), padded)

    @property
    def dist(self) -> Distribution:
        return self.scale.dist

    @property
    def terms(self) -> tuple[str, ...]:
        return ("Intercept", *self.names)

    def log_time(self, time: Floats) -> Floats:
        """Return the standardised log times, padded."""
        return self.scale.standardised(pad(time, len(self.matrix)), self.offset)

    def fit(
        self,
        time: Floats,
        event: Flags,
        counts: AnyArray,
        start: AnyArray | None = None,
        tolerance: float = BATCH_TOLERANCE,
    ) -> Fit:
        """Fit a batch of outcomes, or of padded counts. The result stays on the device."""
        if start is None:
            start = neutral_start(len(self.terms), self.dist)
        rows = len(self.matrix)
        counts = concrete(counts) * pad(time > 0, rows)
        return fit_batch(
            self.matrix,
            self.log_time(time),
            pad(event, rows),
            counts,
            start,
            np.float64(tolerance),
            dist=self.dist,
            seen_free=self.seen_free,
        )

    def fit_one(self, time: Floats, event: Flags) -> Fit:
        """Fit the observed data."""
        return member(self.fit(time, event, np.ones((1, len(self.matrix))), tolerance=EXACT_TOLERANCE), 0)

    def changes(self, fit: Fit, time: Floats, event: Flags) -> Floats:
        """The change in the fitted parameters that is due to each row."""
        scores = _row_scores(
            fit.estimate,
            self.matrix,
            self.log_time(time),
            pad(event, len(self.matrix)),
            dist=self.dist,
            seen_free=self.seen_free,
        )
        return concrete(scores)[: time.size] @ fit.covariance

    def log_likelihood(self, fit: Fit, time: Floats, event: Flags) -> float:
        """That of the times in the user's unit, which has a limit even where a coefficient is infinite."""
        exact = event if self.seen_free is None else event & ~self.seen_free.in_interval[: event.size]
        return maximum_of(fit) - float(exact.sum() * np.log(self.scale.log_unit) + np.log(time[exact]).sum())

    def fitter(self, time: Floats, event: Flags, model: str) -> tuple[Fit, Fitter]:
        """The fit to the observed data, which must succeed, and a way to refit it to a chunk of bootstrap counts."""
        observed = self.fit_one(time, event)
        if observed.status != Status.CONVERGED:
            raise ConvergenceError(f"{model} cannot be fitted: {self.explain(observed, event)}. Use fewer terms.")

        def refit(counts: AnyArray) -> tuple[Fit, dict[int, str]]:
            fits = self.fit(time, event, counts, observed.estimate)
            failed = np.flatnonzero(np.asarray(fits.status) != Status.CONVERGED).tolist()
            return fits, {
                k: self.explain(member(fits, k), event & (member(counts, k)[: event.size] > 0)) for k in failed
            }

        return observed, refit

    def by_term(self, fit: Fit) -> Fit:
        """A failed fit, with its drift and its pivots restated for the terms that the user sees."""
        size = len(self.terms)
        drift = (self.scale.transform(fit.estimate)[1] @ fit.drift)[:size] * np.append(1.0, self.scale.spread)
        return fit._replace(estimate=fit.estimate[:size], drift=drift, informed=fit.informed[:size])

    def explain(self, fit: Fit, event: Flags) -> str:
        """Why one fit failed. `event` marks the events that it saw."""
        if event.any() and self.scale_vanishes(fit):
            return "the terms fit the events' times exactly, so the scale is 0"
        return explain_failure(self.by_term(fit), self.levels, event, self.terms)

    def scale_vanishes(self, fit: Fit) -> bool:
        """Whether a fit that failed was on its way to σ = 0."""
        return self.dist != "exponential" and bool(fit.estimate[-1] > 30 and fit.status == Status.NOT_CONVERGED)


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
    design = AftDesign.of(columns, covariates.names, covariates.levels, sample.time, dist, covariates.offset)
    if sample.seen_free is not None:
        earlier, time = (pad(times, len(design.matrix)) for times in (sample.seen_free, sample.time))
        design = replace(design, seen_free=design.scale.seen_free(earlier, time, design.offset))
    return design, covariates


@keeps_warnings
def aft(formula: str, data: Frame, *, dist: Distribution = "weibull") -> AftFit:
    """Fit log T = β₀ + xβ + σW by maximum likelihood, as R's `survreg` does.

    Args:
        formula: Such as `"Surv(time, event) ~ arm + age"`, or `"~ 1"`. `offset(x)` adds x to xβ, and
            `cluster(site)` gives sandwich errors. The outcome may be `Interval(left, right)`.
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
    sample = read_sample(formula, data, honours=("offset", "cluster"), intervals=True).with_logs()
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
    size = DataSets(sample).describe(events) if sample.seen_free is None else describe_intervals(sample)
    return AftFit(
        title=f"{NAMES[dist]} accelerated failure time model: log time ratios",
        notes=(f"{size} Scale {np.exp(values[-1]):.4g}.{note}",),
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
