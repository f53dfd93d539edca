"""The score of the log-rank test."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.core import Answer, Estimator, Quantity, Subjects
from jaxsurv.data import Columns, RightSide, listing, parse_right_side, read_columns
from jaxsurv.estimands._base import Estimand, chosen_cause, contrast_names, only_variances
from jaxsurv.estimands._curves import GroupSums, SumsEstimator, compared_groups
from jaxsurv.estimators.standard import Weighting
from jaxsurv.numerics import log_rank_of_sums


@dataclass(frozen=True)
class LogRank(Estimand):
    """Observed minus expected events in each later group, against the reference group alone. Below 0 is fewer.

    Args:
        by: The groups and any strata, such as "arm" or "arm + strata(site)". The formula's strata are not added.
        rho, late: As in `js.logrank`. `late=1` suits a delayed effect.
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
    late: float = 0
    strata: Columns | None = field(default=None, kw_only=True)
    cause: object = field(default=None, kw_only=True)
    _reads_curves = False

    def __post_init__(self) -> None:
        Weighting.read(self.rho, self.late)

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
        subjects, weighting = subjects.complete_in(None, groups + strata), Weighting.read(self.rho, self.late)
        compared = compared_groups(subjects, groups, least=2)
        notes = (f"Stratified by {listing(strata)}.",) if strata else ()
        cause, of = (None, "") if self.cause is None else chosen_cause(subjects, self.cause)
        quantity = Quantity(
            label=weighting.name + of, terms=contrast_names(compared, "against"), score=True, notes=notes
        )
        estimator = SumsEstimator(subjects, compared, quantity, _scores, np.array(weighting), strata)
        estimator.cause = cause
        return estimator


def _scores(sums: GroupSums, powers: Array) -> Answer:
    def against_reference(later: Array) -> tuple[Array, Array]:
        at_risk, events = (jnp.stack([totals[:, 0], totals[:, later]], axis=1) for totals in sums[:2])
        totals = log_rank_of_sums(at_risk, events, sums.opens, powers)
        return totals.observed[1] - totals.expected[1], totals.covariance[1, 1]

    scores, variances = jax.vmap(against_reference)(jnp.arange(1, sums.last.size))
    return Answer(scores, only_variances(jnp.where(variances > 1e-11, variances, 0.0)))


def _joint_scores(sums: GroupSums, powers: Array) -> Answer:
    totals = log_rank_of_sums(sums.at_risk, sums.events, sums.opens, powers)
    covariance = jnp.where(jnp.abs(totals.covariance) > 1e-11, totals.covariance, 0.0)
    return Answer(totals.observed - totals.expected, covariance, detail=totals[:2])


def joint_log_rank(subjects: Subjects, right: RightSide, weighting: Weighting, cause: object) -> Estimator:
    """Return the estimator of every group's score against all the others. Its detail is the observed and expected."""
    subjects = subjects.complete_in(right.text, ())
    groups = subjects.groups(right.groupings())
    quantity = Quantity(label="log-rank test", terms=tuple(map(groups.name, range(groups.count))), score=True)
    estimator = SumsEstimator(subjects, groups, quantity, _joint_scores, np.array(weighting), right.strata)
    estimator.cause = None if cause is None else chosen_cause(subjects, cause)[0]
    return estimator
