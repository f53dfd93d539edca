"""Adjusting curves for confounders: reading the terms, checking the overlap, and noticing when it matters."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.core import Answer, Estimator, Grouping, Lift, Regression, Subjects, Terms, grouping_columns, last_rows
from jaxsurv.data import (
    Factor,
    Sample,
    as_factor_term,
    as_written,
    factor_columns,
    factor_source,
    listing,
    parse_right_side,
    quote,
)
from jaxsurv.errors import DataError, one_of, spelt, warn
from jaxsurv.estimands._base import Estimand, terms_besides
from jaxsurv.estimands._curves import CurveRule, SumsEstimator
from jaxsurv.estimands._standardised import AdjustedFunctional, fit_propensities, with_intercept
from jaxsurv.numerics import Status, cause_chances
from jaxsurv.runtime import compiled, concrete, to_host

Method = Literal["standardised", "doubly_robust"]
_CELLS = 128
_SMALL_PROPENSITY, _MOST_EXTRAPOLATED = 0.01, 0.05
"""There is a warning if more than the second share of the subjects have less than the first chance of some group."""
_SMALL_EFFECTIVE_SHARE = 0.25
"""There is one too if weighting by the propensities leaves a group less than this share of its size."""
_WORTH_A_LOOK = 0.6
"""Standardising is tried if a linear model says that it would move an estimate by so many standard errors."""


class Adjustment(NamedTuple):
    """The terms for which curves are adjusted, as a formula writes them, and those of them that interact with `by`."""

    terms: tuple[str, ...]
    varying: tuple[str, ...]
    method: Method

    @classmethod
    def read(cls, subjects: Subjects, by: tuple[str, ...], adjust: object, method: Method) -> Adjustment | None:
        """Return None if there is to be no adjustment. Strata and offsets become terms."""
        one_of("method", method, get_args(Method))
        if adjust is None or adjust is False:
            if method != "standardised":
                raise DataError(f"{spelt('method', method)} needs {spelt('adjust')}, for the terms to adjust for.")
            return None
        if adjust is not True and not isinstance(adjust, str):
            raise DataError(f"{spelt('adjust')} is True, for the formula's other terms, or text such as 'age + sex'.")
        right, table = subjects.right(None if adjust is True else adjust), subjects.sample and subjects.sample.table
        grouping = set(by) if not table else set[str]().union(*grouping_columns(by, table).values())

        def is_the_group(factor: Factor) -> bool:
            read = set(factor_columns(factor, table) if table else [factor_source(factor.expr)])
            if read & grouping and read - grouping:
                raise DataError(f"The term {factor.expr} mixes the group with other columns. Write it with a colon.")
            return bool(read & grouping)

        right.refuse_specials(["offset"])
        others = [as_factor_term(text, table) if table else f"C({text})" for text in right.strata]
        others += [f"{{{text}}}" for text in right.offsets]
        terms, varying = dict[str, None](), []
        for term in (*right.terms, *parse_right_side(" + ".join(others) or "1").terms):
            rest = ":".join(as_written(factor) for factor in term.factors if not is_the_group(factor))
            if rest:
                terms[rest] = None
                varying += [rest] if any(map(is_the_group, term.factors)) else []
            elif adjust is not True:
                raise DataError(
                    f"{spelt('adjust')} has {term}, which is the group itself. Leave it out: each group has a "
                    "baseline hazard of its own."
                )
        if not terms or not by:
            lacking = "has no term besides the group" if by else "needs groups to compare, and `by` names none"
            raise DataError(f"{spelt('adjust')} {lacking}. Name the confounders in the formula, or leave it out.")
        return cls(tuple(terms), tuple(varying), method)

    @property
    def text(self) -> str:
        """The terms as the right-hand side of a formula."""
        return " + ".join(self.terms)

    @property
    def words(self) -> str:
        """The method, as an adjective."""
        return self.method.replace("_", " ")


@compiled(effort="least")
def _propensities(matrix: Array, members: Array) -> Array:
    return cause_chances(fit_propensities(matrix, members).estimate, with_intercept(matrix))


class AdjustedEstimator(Estimator):
    """An estimator of the groups' own curves, given adjusted ones in their place."""

    has_variance = False

    def __init__(self, plain: SumsEstimator, adjustment: Adjustment, at_one_time: bool = False) -> None:
        subjects, cohort = plain.subjects, plain.subjects.cohort
        self.subjects, self.strata, self.plain, self._adjustment = subjects, plain.groups, plain, adjustment
        self.cause, self.landmark, self.smooth = plain.cause, plain.landmark, plain.smooth
        self._terms: Terms = subjects.terms(adjustment.text)
        self._cells = 1 if at_one_time and plain.cause is None else _CELLS
        if adjustment.method == "doubly_robust" and cohort.entry is not None:
            raise DataError(
                "With late entry the weighted curve and the predictions are of different people, so there is no doubly "
                f"robust form. Use {spelt('method', 'standardised')}."
            )
        if cohort.subject is not None:
            columns = subjects.xp.column_stack([self._terms.matrix, plain.groups.codes])
            subjects.refuse(
                (columns != columns[cohort.subject]).any(axis=1) & (cohort.weight > 0),
                f"The group or a term of {spelt('adjust')} changes within a subject",
                "An adjusted curve needs values at entry.",
            )
        differing = f", in which {listing(adjustment.varying)} may differ by group" if adjustment.varying else ""
        note = (
            f"The curves are {adjustment.words} over all the subjects, by a Cox model of "
            f"{listing(self._terms.places, 12)} with a baseline for each group{differing}."
        )
        self.quantity = dataclasses.replace(
            plain.quantity, notes=(note, *plain.quantity.notes), adjusted=adjustment.words
        )

    def sides(self, place: int) -> AnyArray | None:
        return self.plain.sides(place)

    def as_regression(self) -> Regression | None:
        model, matrix = self.plain.as_regression(), concrete(self._terms.matrix)
        return model and model._replace(columns=self.subjects.xp.hstack([model.columns, matrix]))

    def functional(self, lift: Lift) -> AdjustedFunctional:
        plain, terms = self.plain.functional(lift), self._terms
        varying = [
            place for term in parse_right_side(" + ".join(self._adjustment.varying) or "1").terms
            for place in terms.places[str(term)]
        ]  # fmt: skip
        return AdjustedFunctional(
            group=plain.group,
            matrix=lift(terms.matrix),
            varying=np.array(varying, int),
            counted=lift(last_rows(self.subjects.cohort)),
            setting=plain.setting,
            start=plain.start,
            until=np.float64(np.inf if self.landmark is None else self.landmark),
            groups=plain.groups,
            rule=cast(CurveRule, plain.rule),
            cells=self._cells,
            ties=self.subjects.ties,
            competing=self.cause is not None,
            doubly_robust=self._adjustment.method == "doubly_robust",
        )

    def explain(self, answer: Answer, event: Flags) -> str:
        if any(fit.status == Status.NOT_CONVERGED for fit in answer.models.hazards):
            return f"the Cox model of {self._adjustment.text} did not converge. Adjust for fewer terms."
        return self.plain.explain(answer, event)

    def doubts(self, answer: Answer) -> list[str]:
        return self.plain.doubts(answer)

    def overlap(self) -> str:
        """Describe the propensities. Refuse a group that the terms tell from the rest, and warn of extrapolation."""
        cohort, groups, terms = self.subjects.cohort, self.plain.groups, listing(self._terms.places, 12)
        weight, members = cohort.weighting.weighed(last_rows(cohort)), groups.codes[:, None] == np.arange(groups.count)
        chances = to_host(_propensities(self._terms.matrix, weight[:, None] * members))[weight > 0]
        members, weight, said, thin = members[weight > 0], weight[weight > 0], [], []
        for group, (chance, inside) in enumerate(zip(chances.T, members.T, strict=True)):
            if chance[~inside].max() < chance[inside].min():
                raise DataError(
                    f"{groups.name(group)} has no overlap with the other groups: {terms} tell exactly who is in it, so "
                    "the data cannot say how like subjects fare in each. Leave out the term that decides the group."
                )
            balancing = weight[inside] / chance[inside]
            size = balancing.sum() ** 2 / (balancing @ balancing)
            if size < _SMALL_EFFECTIVE_SHARE * weight[inside].sum() ** 2 / (weight[inside] @ weight[inside]):
                thin.append(f"{groups.name(group)} is worth only {size:,.0f} of its {inside.sum():,} subjects")
            said.append(
                f"{groups.name(group)}, {chance.min():.3f} to {chance.max():.3f}, with an effective size of "
                f"{size:,.0f} out of {inside.sum():,}"
            )
        if (share := np.average(chances.min(axis=1) < _SMALL_PROPENSITY, weights=weight)) > _MOST_EXTRAPOLATED:
            thin.append(f"{share:.0%} of the subjects have a propensity under {_SMALL_PROPENSITY} for some group")
        if thin:
            warn(
                f"The groups overlap poorly: given {terms}, {listing(thin)}. So the result is partly extrapolated, and "
                "its interval may be too narrow. Keep the subjects who could have been in any group."
            )
        return f"The propensities of each group are: {'; '.join(said)}."


@dataclass(frozen=True, kw_only=True)
class OfCurves(Estimand):
    """An estimand of the groups' curves, which may be adjusted."""

    adjust: bool | str | None = None
    method: Method = "standardised"

    def _adjustment(self, subjects: Subjects) -> Adjustment | None:
        return Adjustment.read(subjects, self._by, self.adjust, self.method)

    def _complete(self, subjects: Subjects) -> Subjects:
        adjustment = self._adjustment(subjects)
        return subjects.complete_in(adjustment and adjustment.text, self._by)

    def _adjusted(self, estimator: SumsEstimator, at_one_time: bool = False) -> Estimator:
        adjustment = self._adjustment(estimator.subjects)
        return estimator if adjustment is None else AdjustedEstimator(estimator, adjustment, at_one_time)

    def _lacking(self, sample: Sample) -> list[str]:
        return lacking_terms(self.adjust, sample)

    def _ignores(self, subjects: Subjects) -> list[str]:
        if subjects.sample is None or (adjustment := self._adjustment(subjects)) is None:
            return super()._ignores(subjects)
        read = subjects.right(adjustment.text).columns(subjects.sample.table)
        return terms_besides(subjects, (*self._by, *map(quote, read)))

    def _for(self, subjects: Subjects) -> Estimator:
        estimator = super()._for(subjects)
        if subjects.sample is not None and isinstance(estimator, AdjustedEstimator):
            notes = (*estimator.quantity.notes, estimator.overlap())
            estimator.quantity = dataclasses.replace(estimator.quantity, notes=notes)
        return estimator

    def _less_confounded(self, subjects: Subjects) -> Estimand | None:
        if self.adjust or not self._by or not terms_besides(subjects, self._by):
            return None
        try:
            adjustment = Adjustment.read(subjects, self._by, True, "standardised")
        except DataError:
            return None
        assert adjustment is not None
        shifts = _linear_shifts(subjects, subjects.groups(self._by), subjects.terms(adjustment.text))
        return dataclasses.replace(self, adjust=True) if (np.abs(shifts) > _WORTH_A_LOOK).any() else None


def lacking_terms(adjust: object, sample: Sample) -> list[str]:
    """Return the adjusting terms that read a column which the formula does not."""
    if not isinstance(adjust, str):
        return []
    right, read = parse_right_side(adjust, spelt("adjust")), set(sample.right.columns(sample.table))
    columns = right.term_columns(sample.table)
    return [":".join(map(as_written, term.factors)) for term in right.terms if not columns[str(term)] <= read]


def _linear_shifts(subjects: Subjects, groups: Grouping, terms: Terms) -> Floats:
    """Return how far a linear model's adjustment moves each group's mean residual of each cause, in standard errors."""
    cohort, real = subjects.cohort, subjects.cohort.weight > 0
    exposure = (cohort.time - (0 if cohort.entry is None else cohort.entry))[real]
    events, members = cohort.events[:, real].T, 1.0 * (groups.codes[real, None] == np.arange(groups.count))
    residuals = events - exposure[:, None] * events.sum(axis=0) / exposure.sum()
    columns, sizes = np.hstack([members, np.asarray(terms.matrix)[real]]), members.sum(axis=0)[:, None]
    effects = np.linalg.lstsq(columns.T @ columns, columns.T @ residuals)[0][: groups.count]
    moves = effects - members.T @ residuals / sizes
    errors = residuals.std(axis=0) * np.sqrt(1 / sizes[1:] + 1 / sizes[0])
    return (moves[1:] - moves[0]) / np.maximum(errors, 1e-100)
