"""The coefficient of a Cox model."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags
from jaxsurv.core import Answer, Completed, Estimator, Lift, Quantity, Subjects
from jaxsurv.data import Columns, listing
from jaxsurv.estimands._coefficient import Coefficient, chosen_coefficients
from jaxsurv.models import explain_failure, fit_batch, remedy_for
from jaxsurv.numerics import BATCH_TOLERANCE, Fractional, Ties, fit_fractional_cox, fractional_score
from jaxsurv.runtime import concrete


@dataclass(frozen=True)
class HazardRatio(Coefficient):
    """A coefficient of the Cox model. Its estimate is the log hazard ratio.

    Args:
        term: A term such as "arm", with a row for each later level against the reference; one coefficient, such as
            "arm[T.High]"; a list of those; or None for every coefficient.
        terms: The right-hand side of the model, with any `strata()`; by default the formula's.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.HazardRatio("arm")).summary(exponentiate=True)["estimate"].round(1).item()
        0.8
    """

    term: Columns | None
    terms: str | None = None

    def _prepare(self, subjects: Subjects) -> Estimator:
        return _CoxEstimator(self, subjects.complete_in(self.terms, ()))


class _CoxEstimator(Estimator):
    def __init__(self, estimand: HazardRatio, subjects: Subjects) -> None:
        self._terms = self.cox_terms = terms = subjects.terms(estimand.terms)
        self.subjects, self.strata, self._places = subjects, terms.strata, estimand._places(terms)
        strata = f" Stratified by {listing(terms.strata.by)}." if terms.strata.by else ""
        self.quantity = Quantity(
            label="hazard ratio",
            terms=tuple(terms.names[place] for place in self._places),
            ratio=True,
            references=terms.references,
            notes=(f"A Cox model of {listing(terms.places, 12)}. Ties by {subjects.ties.title()}'s rule.{strata}",),
        )

    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        terms, tolerance = self._terms, np.float64(BATCH_TOLERANCE)
        start = np.zeros((len(data.time), len(terms.names))) if start is None else start
        fit = concrete(
            fit_batch(
                terms.matrix,
                data.risk,
                data.weight,
                None,
                start,
                tolerance,
                ties=self.subjects.ties,
                offset=terms.offset,
            )
        )
        covariance = fit.covariance / (terms.scale[:, None] * terms.scale)
        return chosen_coefficients(fit, fit.estimate / terms.scale, covariance, self._places)

    def functional(self, lift: Lift) -> "CoxFunctional":
        terms = self._terms
        offset = 0.0 if terms.offset is None else lift(terms.offset)
        return CoxFunctional(lift(terms.matrix), offset, terms.scale, self._places, self.subjects.ties)

    def explain(self, answer: Answer, event: Flags) -> str:
        terms = self._terms
        return f"{explain_failure(answer.detail, terms.levels, event, terms.names)}. {remedy_for(terms.levels, event)}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxFunctional:
    """See `Functional`. To first order a coefficient is the score of one column: the terms, times its covariances."""

    matrix: AnyArray
    offset: AnyArray
    scale: AnyArray
    places: AnyArray
    ties: Ties = field(metadata={"static": True})
    exclusive: ClassVar[bool] = False

    def solve(self, data: Fractional, start: Array) -> Answer:
        fit = fit_fractional_cox(data, self.matrix, self.offset, start, self.ties)
        return chosen_coefficients(
            fit, fit.estimate / self.scale, fit.covariance / jnp.outer(self.scale, self.scale), self.places
        )

    def columns(self, answer: Answer, term: Array) -> Array:
        fit, place = answer.detail, self.places[term]
        column, risks = (
            self.matrix @ fit.covariance[place] / self.scale[place],
            jnp.exp(self.matrix @ fit.estimate + self.offset),
        )
        return jnp.column_stack([jnp.ones_like(risks), column, risks, risks * column])

    def local(
        self, answer: Answer, term: Array, data: Fractional, at_risk: Array, dying: Array, events: Array
    ) -> Array:
        return fractional_score(at_risk, dying, events, self.ties)
