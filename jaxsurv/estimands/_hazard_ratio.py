"""The coefficient of a Cox model."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.core import SHAPES, Answer, Completed, Estimator, Lift, Quantity, Subjects, Terms
from jaxsurv.data import Columns, listing
from jaxsurv.estimands._base import chosen_cause
from jaxsurv.estimands._coefficient import Coefficient, chosen_coefficients, sides_of_column
from jaxsurv.estimators.standard import explain_failure, fit_batch, remedy_for
from jaxsurv.numerics import BATCH_TOLERANCE, Fractional, Staying, Sums, Ties, fit_fractional_cox, fractional_score
from jaxsurv.runtime import concrete


@dataclass(frozen=True)
class HazardRatio(Coefficient):
    """A coefficient of the Cox model. Its estimate is the log hazard ratio.

    Args:
        term: A term such as "arm", with a row for each later level against the reference; one coefficient, such as
            "arm[T.High]"; a list of those; or None for every coefficient.
        terms: The right-hand side of the model, with any `strata()`; by default the formula's.
        cause: With competing risks, the one whose cause-specific hazard is modelled.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.HazardRatio("arm")).summary(exponentiate=True)["estimate"].round(1).item()
        0.8
    """

    term: Columns | None
    terms: str | None = None
    cause: object = field(default=None, kw_only=True)
    _takes = SHAPES
    _benefit = -1

    def _prepare(self, subjects: Subjects) -> Estimator:
        return _CoxEstimator(self, subjects.complete_in(self.terms, ()))


@dataclass(frozen=True)
class SubdistributionHazardRatio(HazardRatio):
    """A coefficient of Fine and Gray's model, which is for the cumulative incidence of one cause, as a log.

    Args:
        term, terms: As in `HazardRatio`.
        cause: Its label in `Competing()`. It may be left out where there is only one.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Competing(time, cause, censored=0) ~ sex + age", js.datasets.mgus2())
        >>> bool(analysis.estimate(js.estimands.SubdistributionHazardRatio("age", cause=1)).estimates["age"] < 0)
        True
    """


class _CoxEstimator(Estimator):
    def __init__(self, estimand: HazardRatio, subjects: Subjects) -> None:
        self._terms = self.cox_terms = terms = subjects.terms(estimand.terms)
        self.subjects, self.strata, self._places = subjects, terms.strata, estimand._places(terms)
        strata = f" Stratified by {listing(terms.strata.by)}." if terms.strata.by else ""
        self.cause, of = chosen_cause(subjects, estimand.cause)
        label, model = f"{'cause-specific ' * bool(of)}hazard ratio{of}", "A Cox model"
        if isinstance(estimand, SubdistributionHazardRatio):
            label, model, self.has_variance = f"subdistribution hazard ratio{of}", "Fine and Gray's model", not of
        self.quantity = Quantity(
            label=label,
            terms=tuple(terms.names[place] for place in self._places),
            ratio=True,
            references=terms.references,
            model=(*terms.names, *terms.strata.by),
            notes=(f"{model} of {listing(terms.places, 12)}. Ties by {subjects.ties.title()}'s rule.{strata}",),
        )

    def in_model(self, terms: Terms, betas: Floats) -> Floats | None:
        own, rows = self._terms, len(self.subjects.sample or ())
        alike = set(own.places) == set(terms.places) and set(own.strata.by) == set(terms.strata.by)
        if not (alike and self.has_variance and self.subjects.rows is None):
            return None
        # The two may code a factor against different levels.
        recoding = np.linalg.lstsq(np.asarray(own.matrix)[:rows], np.asarray(terms.matrix)[:rows])[0]
        return (betas[:, (self.cause or 1) - 1] @ recoding.T / own.scale)[:, self._places]

    def sides(self, place: int) -> AnyArray:
        return sides_of_column(self._terms, self._places[place])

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
        return CoxFunctional(
            lift(terms.matrix), offset, terms.scale, self._places, self.subjects.ties, not self.has_variance
        )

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
    subdistribution: bool = field(metadata={"static": True})
    exclusive: ClassVar[bool] = False

    def solve(self, data: Fractional, start: Array) -> Answer:
        fit = fit_fractional_cox(data, self.matrix, self.offset, start, self.ties, self.subdistribution)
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

    def local(self, answer: Answer, term: Array, data: Fractional, sums: Sums, events: Array) -> Array:
        sums = Staying.of(sums, data.risk.opens).widen(sums) if self.subdistribution else sums
        return fractional_score(sums, events, self.ties)
