"""The score of the log-rank test."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core import Answer, Estimator, Quantity, Subjects
from jaxsurv.data import Columns, RightSide, listing, parse_right_side, read_columns, real_number
from jaxsurv.estimands._base import Estimand, chosen_cause, contrast_names, only_variances
from jaxsurv.estimands._curves import GroupSums, SumsEstimator, compared_groups
from jaxsurv.numerics import log_rank_of_sums


@dataclass(frozen=True)
class LogRank(Estimand):
    """Observed minus expected events in each later group, against the reference group alone. Below 0 is fewer.

    Args:
        by: The groups and any strata, such as "arm" or "arm + strata(site)". The formula's strata are not added.
        rho: Each time weighs S(t−)^rho. 0 is the log-rank test, and 1 is Peto and Peto's Wilcoxon test.
        strata: More strata, as a list of columns.
        cause: With competing risks, whose hazard to test; by default that of any event.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.LogRank("arm + strata(site)")).terms
        ('arm = 1 against arm = 0',)
    """

    by: Columns
    rho: float = 0
    strata: Columns | None = field(default=None, kw_only=True)
    cause: object = field(default=None, kw_only=True)
    _reads_curves = False

    def __post_init__(self) -> None:
        real_number("rho", self.rho, 0, closed=True)

    def _groups_and_strata(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        groups: tuple[str, ...] = ()
        strata = read_columns("strata", self.strata)
        for text in self._by:
            right = parse_right_side(text, "`by`") if "strata(" in text or " + " in text else None
            groups += (text,) if right is None else right.groupings()
            strata += () if right is None else right.strata
        return groups, strata

    @property
    def _groups(self) -> tuple[str, ...]:
        return self._groups_and_strata()[0]

    @property
    def _columns(self) -> tuple[str, ...]:
        return self._groups_and_strata()[1]

    def lay_out(self, subjects: Subjects) -> Estimator:
        groups, strata = self._groups_and_strata()
        subjects, rho = subjects.complete_in(None, groups + strata), float(self.rho)
        compared = compared_groups(subjects, groups, least=2)
        name = {0.0: "log-rank test", 1.0: "Peto-Peto Wilcoxon test"}.get(
            rho, f"Harrington-Fleming test (rho = {rho:g})"
        )
        notes = (f"Stratified by {listing(strata)}.",) if strata else ()
        cause, of = (None, "") if self.cause is None else chosen_cause(subjects, self.cause)
        quantity = Quantity(label=name + of, terms=contrast_names(compared, "against"), score=True, notes=notes)
        estimator = SumsEstimator(subjects, compared, quantity, _scores, rho, strata)
        estimator.cause = cause
        return estimator


def _scores(sums: GroupSums, rho: Array) -> Answer:
    def against_reference(later: Array) -> tuple[Array, Array]:
        at_risk, events = (jnp.stack([totals[:, 0], totals[:, later]], axis=1) for totals in sums[:2])
        totals = log_rank_of_sums(at_risk, events, sums.opens, rho)
        return totals.observed[1] - totals.expected[1], totals.covariance[1, 1]

    scores, variances = jax.vmap(against_reference)(jnp.arange(1, sums.last.size))
    return Answer(scores, only_variances(jnp.where(variances > 1e-11, variances, 0.0)))


def _joint_scores(sums: GroupSums, rho: Array) -> Answer:
    totals = log_rank_of_sums(sums.at_risk, sums.events, sums.opens, rho)
    covariance = jnp.where(jnp.abs(totals.covariance) > 1e-11, totals.covariance, 0.0)
    return Answer(totals.observed - totals.expected, covariance, detail=totals[:2])


def joint_log_rank(subjects: Subjects, right: RightSide, rho: float, cause: object) -> Estimator:
    """Return the estimator of every group's score against all the others. Its detail is the observed and expected."""
    subjects = subjects.complete_in(right.text, ())
    groups = subjects.groups(right.groupings())
    quantity = Quantity(label="log-rank test", terms=tuple(map(groups.name, range(groups.count))), score=True)
    estimator = SumsEstimator(subjects, groups, quantity, _joint_scores, rho, right.strata)
    estimator.cause = None if cause is None else chosen_cause(subjects, cause)[0]
    return estimator
