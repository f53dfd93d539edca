"""Buckley and James's regression of log time, which assumes no distribution for the errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import (
    Frame,
    Level,
    Standardised,
    distinct_times,
    listing,
    read_covariates,
    read_sample,
    read_seed,
    standardised,
)
from jaxsurv.errors import ConvergenceError, keeps_warnings, warn
from jaxsurv.estimators.standard._bootstrap import Bootstrap, Redraws, read_resamples
from jaxsurv.estimators.standard._data_sets import DataSets, member_bytes
from jaxsurv.numerics import EXACT, RESAMPLE, BuckleyJamesLine, Effort, fit_buckley_james
from jaxsurv.results import Coefficients, Diagnostics, Estimates, after_intercept
from jaxsurv.runtime import choose_chunk_size, compiled, member, on_device, pad, padded_rows


@compiled("effort")
def fit_batch(covariates: Array, response: Array, event: Array, counts: Array, effort: Effort) -> BuckleyJamesLine:
    """Fit each row of `counts`."""
    return jax.vmap(lambda each: fit_buckley_james(covariates, response, event, each, effort))(counts)


class BuckleyJamesModel:
    """One outcome on standardised columns. Rows with a time of 0 have no weight."""

    def __init__(self, columns: Standardised, time: Floats, event: Flags) -> None:
        rows, (values, place) = padded_rows(time.size), distinct_times(time)
        self._event, self._used, self._columns = event, pad(time > 0, rows), columns
        logs = np.log(np.where(time > 0, values[place], time.max()))
        self._data = on_device((pad(columns.matrix, rows, axis=0), pad(logs, rows, logs[0]), pad(event, rows)))
        self.fit = member(fit_batch(*self._data, self._used[None] * 1.0, effort=EXACT), 0)

    def resample(
        self, levels: Sequence[Level], resamples: int, seed: int, label: str | None
    ) -> tuple[Floats, list[Redraws]]:
        """The coefficients of bootstrap samples, in the user's units."""

        def refit(counts: Array) -> tuple[BuckleyJamesLine, dict[int, str]]:
            counts = np.asarray(counts) * self._used
            fits = fit_batch(*self._data, counts, effort=RESAMPLE)
            blind = np.flatnonzero((self.fit.informed & ~np.asarray(fits.informed)).any(axis=1)).tolist()
            empty = np.flatnonzero(counts[:, : self._event.size] @ self._event == 0).tolist()
            return fits, dict.fromkeys(blind, "the terms are collinear") | dict.fromkeys(empty, "there are no events")

        size = choose_chunk_size(member_bytes(self._event.size, 2), resamples)
        bootstrap = Bootstrap.of_all(self._event, levels, seed)
        estimates, redraws = bootstrap.map(refit, lambda drawn: drawn.fits.estimate, resamples, size, label)
        return self._columns.in_units(estimates), redraws


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BuckleyJamesFit(Coefficients):
    """Log time ratios, with bootstrap standard errors."""

    n: int
    events: int
    period: int
    """1 if the iteration reached a fixed point, the length of its cycle if it fell into one, and otherwise 0."""
    diagnostics: Diagnostics


@keeps_warnings
def buckley_james(
    formula: str, data: Frame, *, resamples: int = 500, seed: int = 0, progress: bool = True
) -> BuckleyJamesFit:
    """Least squares on log time, with each censored value replaced by its conditional mean, until nothing changes.

    The largest residual counts as an event, so under heavy censoring the intercept is too low; the slopes are not.
    If the iteration cycles, the mean of the cycle is returned with a warning (Buckley and James 1979).

    Args:
        formula: Such as `"Surv(time, event) ~ arm + age"`.
        data: A row for each subject.
        resamples: The number of bootstrap samples behind the standard errors.
        seed: Of the bootstrap. It changes no estimate.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        The intercept and the log time ratios, with bootstrap errors.

    Example:
        >>> import jaxsurv as js
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # It often ends in a small cycle, and says so.
        ...     fit = js.buckley_james("Surv(time, status == 2) ~ log(bili)", js.datasets.pbc(), resamples=50)
        >>> bool(fit.estimates["log(bili)"] < 0)
        True
    """
    resamples, seed = read_resamples(resamples), read_seed(seed)
    sample = read_sample(formula, data).with_logs()
    sample.require_one_row_each("Buckley-James regression")
    sample.right.require_plain("Buckley-James regression")
    sample.require_events()
    covariates = read_covariates(sample.right, sample.table)
    columns, levels, events = standardised(covariates), covariates.levels, int(sample.event.sum())
    if empty := [level.description for level in levels if not sample.event[level.rows].any()]:
        raise ConvergenceError(
            f"There are no events where {listing(empty)}, so the data put no upper bound on those times. "
            "Remove the term, or merge its rare levels."
        )
    if events <= len(covariates.names) + 1:
        raise ConvergenceError(f"{events} events cannot fix {len(covariates.names) + 1} coefficients and their errors.")
    model = BuckleyJamesModel(columns, sample.time, sample.event)
    replicates, redraws = model.resample(levels, resamples, seed, "Resampling" if progress else None)
    covariance, period = np.atleast_2d(np.cov(replicates, rowvar=False)), int(model.fit.period)
    if period != 1:
        motion = f"fell into a cycle of period {period}" if period else f"wandered in its last {EXACT.memory} steps"
        errors = np.sqrt(np.diag(covariance))[1:] * columns.scale
        reach = np.max(model.fit.spread[1:] / np.maximum(errors, 1e-300), initial=0.0)
        warn(
            f"Buckley-James did not converge to a point: it {motion}, over which the mean is returned. "
            f"No slope moves by more than {reach:.2g} standard errors there."
        )
    return BuckleyJamesFit(
        title="Buckley-James regression: log time ratios",
        notes=(f"{DataSets(sample).describe(events)} Standard errors from {resamples:,} bootstrap samples.",),
        terms=("Intercept", *covariates.names),
        _estimates=Estimates(columns.in_units(model.fit.estimate), np.diag(covariance)),
        _covariance=covariance,
        _references=covariates.references,
        _blocks=after_intercept(covariates.terms),
        _ratio="Time ratio",
        n=len(sample),
        events=events,
        period=period,
        diagnostics=Diagnostics(Redraws.total(redraws, resamples).entries()),
    )
