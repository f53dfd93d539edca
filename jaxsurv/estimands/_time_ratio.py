"""The coefficient of an accelerated failure time model."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.arrays import AnyArray, Flags
from jaxsurv.core import Answer, Completed, Estimator, Quantity, Subjects
from jaxsurv.data import Columns, listing
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimands._coefficient import Coefficient, chosen_coefficients, sides_of_column
from jaxsurv.estimators.standard import NAMES, remedy_for
from jaxsurv.numerics import DISTRIBUTIONS, Distribution
from jaxsurv.runtime import concrete


@dataclass(frozen=True)
class TimeRatio(Coefficient):
    """A coefficient of an accelerated failure time model. Its estimate is the log time ratio: above 0 is longer.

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

    def _prepare(self, subjects: Subjects) -> Estimator:
        return _AftEstimator(self, subjects.complete_in(self.terms, ()))


class _AftEstimator(Estimator):
    def __init__(self, estimand: TimeRatio, subjects: Subjects) -> None:
        self._terms = terms = subjects.terms(estimand.terms)
        if terms.strata.by:
            raise DataError("An accelerated failure time model has no strata. Give TimeRatio `terms` without them.")
        if subjects.sample is not None:
            subjects.sample.require_logs()
        self.subjects, self._places = subjects, estimand._places(terms)
        self._design = subjects.aft(terms, estimand.dist)
        self.quantity = Quantity(
            label="time ratio",
            terms=tuple(terms.names[place] for place in self._places),
            ratio=True,
            references=terms.references,
            notes=(f"{NAMES[estimand.dist]} accelerated failure time model of {listing(terms.places, 12)}.",),
        )

    def sides(self, place: int) -> AnyArray:
        return sides_of_column(self._terms, self._places[place])

    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        time, event, weight = concrete(data[:3])
        fit = concrete(self._design.fit(time, event, weight))
        answer = chosen_coefficients(fit, *self._design.in_units(fit.estimate, fit.covariance), self._places + 1)
        at_zero = (event & (time == 0) & (weight > 0)).any(axis=1)
        estimate = self.subjects.xp.where(at_zero[:, None], np.nan, answer.estimate)
        return Answer(estimate, answer.covariance, detail=(fit, at_zero))

    def explain(self, answer: Answer, event: Flags) -> str:
        fit, at_zero = answer.detail
        if at_zero:
            return "a subject who left at time 0 fails then, and has no log time. Use a finite γ, or HazardRatio."
        return f"{self._design.explain(fit, event)}. {remedy_for(self._terms.levels, event)}"
