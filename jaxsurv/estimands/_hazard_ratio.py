"""The coefficient of a Cox model."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.core import Answer, Estimator, Lift, Quantity, Regression, Subjects, SumPayoffs, Terms
from jaxsurv.data import Columns, listing
from jaxsurv.estimands._base import chosen_cause
from jaxsurv.estimands._coefficient import Coefficient, chosen_coefficients, sides_of_column
from jaxsurv.estimators.standard import explain_failure, remedy_for
from jaxsurv.numerics import (
    Fit,
    Fractional,
    Staying,
    Sums,
    Ties,
    cox_data,
    fit_cox,
    fit_fractional_cox,
    following,
    fractional_likelihood,
    fractional_score,
)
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
    _benefit = -1

    def lay_out(self, subjects: Subjects) -> Estimator:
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
        label, model = f"cause-specific hazard ratio{of}" if of else "hazard ratio", "A Cox model"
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
        estimated, rows = self._terms, len(self.subjects.sample or ())
        alike = set(estimated.places) == set(terms.places) and set(estimated.strata.by) == set(terms.strata.by)
        if not (alike and self.has_variance and self.subjects.rows is None):
            return None
        # The two may code a factor against different levels.
        recoding = np.linalg.lstsq(np.asarray(estimated.matrix)[:rows], np.asarray(terms.matrix)[:rows])[0]
        return (betas[:, (self.cause or 1) - 1] @ recoding.T / estimated.scale)[:, self._places]

    def sides(self, place: int) -> AnyArray:
        return sides_of_column(self._terms, self._places[place])

    def as_regression(self) -> Regression:
        return Regression(concrete(self._terms.matrix), self._places, self._terms.strata)

    def sides_decide(self, place: int) -> bool:
        """They do if all have a side, and the column's part that the others do not explain keeps the two apart."""
        if not self.sides(place)[real := self.subjects.cohort.weight > 0].all():
            return False
        place = self._places[place]
        matrix = np.asarray(self._terms.matrix)[real]
        own, sides = matrix @ np.linalg.pinv(matrix.T @ matrix)[place], matrix[:, place] > 0
        return np.unique(matrix[:, place]).size == 2 and own[sides].min() > own[~sides].max()

    def functional(self, lift: Lift) -> "CoxFunctional":
        terms = self._terms
        offset = None if terms.offset is None else lift(terms.offset)
        return CoxFunctional(
            lift(terms.matrix), offset, terms.scale, self._places, self.subjects.ties, not self.has_variance
        )

    def explain(self, answer: Answer, event: Flags) -> str:
        terms = self._terms
        return f"{explain_failure(answer.detail, terms.levels, event, terms.names)}. {remedy_for(terms.levels, event)}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxFunctional:
    """Some coefficients of a Cox model, or of Fine and Gray's, as a `Functional`."""

    matrix: AnyArray
    offset: AnyArray
    scale: AnyArray
    places: AnyArray
    ties: Ties = field(metadata={"static": True})
    subdistribution: bool = field(metadata={"static": True})

    def solve(self, data: Fractional, start: Array) -> Answer:
        """Whole data take the ordinary partial likelihood, which is the same one and quicker."""
        if data.spreads or self.subdistribution:
            offset = 0.0 if self.offset is None else self.offset
            fit = fit_fractional_cox(data, self.matrix, offset, start, self.ties, self.subdistribution)
        else:
            risk = data.risk if data.share is None else data.risk._replace(event=data.risk.event & (data.share > 0))
            counts = data.weight if data.counts is None else data.counts
            scale = None if data.counts is None else data.weight / jnp.maximum(counts, 1.0)
            fit = fit_cox(cox_data(self.matrix, risk, counts, scale, self.offset), start, self.ties)
        return self._answer(fit)

    def _answer(self, fit: Fit) -> Answer:
        covariance = fit.covariance / jnp.outer(self.scale, self.scale)
        return chosen_coefficients(fit, fit.estimate / self.scale, covariance, self.places)

    def moved_fit(self, fit: Fit, data: Fractional) -> Fit:
        """Give a fit to these data its slopes in them."""
        offset = 0.0 if self.offset is None else self.offset
        likelihood = fractional_likelihood(data, self.matrix, offset, self.ties, self.subdistribution)
        return following(fit, lambda beta: likelihood(beta).score, lambda beta: likelihood(beta).information)

    def moved(self, answer: Answer, data: Fractional) -> Answer:
        return self._answer(self.moved_fit(answer.detail, data))

    def payoffs(self, answer: Answer, term: Array, data: Fractional) -> SumPayoffs:
        """To first order a coefficient is the score of one column: the terms, times their covariances with it."""
        fit, place = answer.detail, self.places[term]
        column = self.matrix @ fit.covariance[place] / self.scale[place]
        risks = jnp.exp(self.matrix @ fit.estimate + (0.0 if self.offset is None else self.offset))

        def score(sums: Sums, tied: Array) -> Array:
            sums = Staying.of(sums, data.risk.opens).widen(sums) if self.subdistribution else sums
            return fractional_score(sums, tied, self.ties)

        return SumPayoffs.of(
            score, jnp.column_stack([jnp.ones_like(risks), column, risks, risks * column]), data, False
        )
