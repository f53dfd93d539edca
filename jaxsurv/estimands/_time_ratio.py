"""The coefficient of an accelerated failure time model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags
from jaxsurv.core import Answer, Cohort, Estimator, Quantity, Regression, Subjects
from jaxsurv.data import Columns, listing
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimands._base import RowEstimator
from jaxsurv.estimands._coefficient import Coefficient, chosen_coefficients, sides_of_column
from jaxsurv.estimators.standard import NAMES, LogScale, remedy_for
from jaxsurv.numerics import DISTRIBUTIONS, Distribution, fit_aft, following, neutral_start, row_scores
from jaxsurv.runtime import concrete


@dataclass(frozen=True)
class TimeRatio(Coefficient):
    """A coefficient of an accelerated failure time model. Its estimate is the log time ratio: above 0 is longer.

    With competing risks it is of the time to an event of any cause.

    Args:
        term: As in `HazardRatio`.
        terms: The right-hand side of the model, which takes no `strata()`; by default the formula's.
        dist: "weibull", "exponential", "lognormal" or "loglogistic".

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> bool(analysis.estimate(js.estimands.TimeRatio("arm")).estimates["arm"] > 0)
        True
    """

    term: Columns | None
    terms: str | None = None
    dist: Distribution = "weibull"
    _benefit = 1

    def __post_init__(self) -> None:
        one_of("dist", self.dist, DISTRIBUTIONS)

    def lay_out(self, subjects: Subjects) -> Estimator:
        return AftEstimator(self, subjects)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AftSettings:
    scale: LogScale
    places: AnyArray
    """Those of the wanted coefficients, among the intercept, the slopes and log σ."""
    late_entry: bool = field(metadata={"static": True})


def _estimate(cohort: Cohort) -> Answer:
    """Maximise the likelihood of log T = β₀ + xβ + σW. Nobody may fail at time 0, whose log is undefined."""
    design: _AftSettings = cohort.design
    scale, weight, covariates = design.scale, cohort.weight * (cohort.time > 0), cohort.covariates
    assert covariates is not None
    logs, start = (
        scale.standardised(cohort.time, cohort.columns["offset"]),
        neutral_start(1 + covariates.shape[1], scale.dist),
    )
    fit = fit_aft(
        *jax.lax.stop_gradient((covariates, logs, cohort.event, weight)),
        start,
        scale.dist,
        late_entry=design.late_entry,
    )

    def score(estimate: Array) -> Array:
        scores = row_scores(estimate, covariates, logs, cohort.event, scale.dist)
        return weight @ jnp.where(cohort.time[:, None] > 0, scores, 0.0)

    fit = following(fit, score)
    answer = chosen_coefficients(fit, *scale.in_units(fit.estimate, fit.covariance), design.places)
    at_zero = (cohort.event & (cohort.time == 0) & (cohort.weight > 0)).any()
    return Answer(jnp.where(at_zero, jnp.nan, answer.estimate), answer.covariance, detail=(fit, at_zero))


class AftEstimator(RowEstimator):
    """The coefficients of a model of log time. With `whole`, they begin with the intercept and end with log σ."""

    def __init__(self, estimand: TimeRatio, subjects: Subjects, whole: bool = False) -> None:
        subjects = subjects.complete_in(estimand.terms, ())
        self._terms = terms = subjects.terms(estimand.terms)
        if terms.strata.by:
            raise DataError("An accelerated failure time model has no strata. Give `terms` without them.")
        if subjects.sample is not None:
            subjects.sample.require_logs()
        self._aft, cohort = subjects.aft(terms, estimand.dist), subjects.cohort
        names = ("Intercept", *terms.names, "Log(scale)")
        self._places = np.arange(len(names)) if whole else estimand._places(terms) + 1
        design = _AftSettings(self._aft.scale, self._places, cohort.entry is not None)
        offset = {"offset": self._aft.offset + 0 * cohort.time}
        rows = dataclasses.replace(cohort, covariates=self._aft.matrix, columns=offset, design=design)
        super().__init__(subjects, rows, _estimate)
        self.quantity = Quantity(
            label="time ratio",
            terms=tuple(names[place] for place in self._places),
            ratio=True,
            references=terms.references,
            notes=(f"{NAMES[estimand.dist]} accelerated failure time model of {listing(terms.places, 12)}.",),
        )

    def sides(self, place: int) -> AnyArray:
        return sides_of_column(self._terms, self._places[place] - 1)

    def as_regression(self) -> Regression:
        """The scale, like the intercept, rests on everyone."""
        xp, matrix = self.subjects.xp, concrete(self._terms.matrix)
        places = self._places * (self._places <= matrix.shape[1])
        return Regression(xp.column_stack([xp.ones(len(matrix)), matrix]), places, None)

    def explain(self, answer: Answer, event: Flags) -> str:
        fit, at_zero = answer.detail
        if at_zero:
            return "a subject who left at time 0 fails then, and has no log time. Use a finite γ, or HazardRatio."
        return f"{self._aft.explain(fit, event)}. {remedy_for(self._terms.levels, event)}"
