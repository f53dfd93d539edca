"""An accelerated failure time model's columns, ready to be fitted to many outcomes or resamples at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.data import Level, Standardised
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.standard._bootstrap import Fitter
from jaxsurv.estimators.standard._failures import explain_failure, maximum_of
from jaxsurv.numerics import (
    BATCH_TOLERANCE,
    EXACT_TOLERANCE,
    Distribution,
    Fit,
    Status,
    fit_aft,
    neutral_start,
    row_scores,
)
from jaxsurv.runtime import compiled, concrete, member, on_device, pad, padded_rows

NAMES = {"weibull": "Weibull", "exponential": "Exponential", "lognormal": "Log-normal", "loglogistic": "Log-logistic"}


@compiled("dist")
def fit_batch(
    covariates: Array, log_time: Array, event: Array, counts: Array, start: Array, tolerance: Array, dist: Distribution
) -> Fit:
    """Fit each member of a batch. Outcomes or counts with no leading axis are shared by all the members."""
    axes = tuple(0 if values.ndim == 2 else None for values in (log_time, event, counts))
    fit = partial(fit_aft, covariates, start=start, dist=dist, tolerance=tolerance)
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
            self.matrix, self.log_time(time), pad(event, rows), counts, start, np.float64(tolerance), dist=self.dist
        )

    def fit_one(self, time: Floats, event: Flags) -> Fit:
        """Fit the observed data."""
        return member(self.fit(time, event, np.ones((1, len(self.matrix))), tolerance=EXACT_TOLERANCE), 0)

    def changes(self, fit: Fit, time: Floats, event: Flags) -> Floats:
        """The change in the fitted parameters that is due to each row."""
        scores = _row_scores(
            fit.estimate, self.matrix, self.log_time(time), pad(event, len(self.matrix)), dist=self.dist
        )
        return concrete(scores)[: time.size] @ fit.covariance

    def log_likelihood(self, fit: Fit, time: Floats, event: Flags) -> float:
        """That of the times in the user's unit, which has a limit even where a coefficient is infinite."""
        return maximum_of(fit) - float(event.sum() * np.log(self.scale.log_unit) + np.log(time[event]).sum())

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
