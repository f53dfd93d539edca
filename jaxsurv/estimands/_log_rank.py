"""The score of the log-rank test."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core._congeniality import grouping_columns
from jaxsurv.core._estimator import Answer, Completed, Estimator, Quantity
from jaxsurv.core._subjects import Subjects
from jaxsurv.data._formula import parse_right_side
from jaxsurv.data._options import Columns, read_columns, real_number
from jaxsurv.data._sample import Sample
from jaxsurv.data._wording import listing
from jaxsurv.estimands._base import Estimand, contrast_names, only_variances
from jaxsurv.estimands._curves import compared_groups
from jaxsurv.numerics._curves import log_rank
from jaxsurv.numerics._risk_sets import RiskSets
from jaxsurv.runtime._scope import compiled, concrete


@dataclass(frozen=True)
class LogRank(Estimand):
    """Observed minus expected events in each later group, against the reference group alone. Below 0 is fewer.

    Args:
        by: The groups and any strata, such as "arm" or "arm + strata(site)". The formula's strata are not added.
        rho: Each time weighs S(t−)^rho. 0 is the log-rank test, and 1 is Peto and Peto's Wilcoxon test.
        strata: More strata, as a list of columns.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.LogRank("arm + strata(site)")).terms
        ('arm = 1 against arm = 0',)
    """

    by: Columns
    rho: float = 0
    strata: Columns | None = field(default=None, kw_only=True)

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

    def _asks(self, sample: Sample) -> dict[str, frozenset[str]]:
        return grouping_columns(self._groups_and_strata()[0], sample.table)

    def _prepare(self, subjects: Subjects) -> Estimator:
        groups, strata = self._groups_and_strata()
        return _LogRankEstimator(subjects.complete_in(None, groups + strata), groups, strata, float(self.rho))


@compiled("groups")
def score_batch(risk: RiskSets, weight: Array, group: Array, rho: Array, groups: int) -> tuple[Array, Array]:
    """Each later group's score and its variance, in each data set."""

    def one(risk: RiskSets, weight: Array) -> tuple[Array, Array]:
        def against_reference(later: Array) -> tuple[Array, Array]:
            totals = log_rank(risk, weight * ((group == 0) | (group == later)), jnp.minimum(group, 1), rho, 2)
            return totals.observed[1] - totals.expected[1], totals.covariance[1, 1]

        scores, variances = jax.vmap(against_reference)(jnp.arange(1, groups))
        return scores, only_variances(jnp.where(variances > 1e-11, variances, 0.0))

    return jax.vmap(one)(risk, weight)


class _LogRankEstimator(Estimator):
    def __init__(self, subjects: Subjects, by: tuple[str, ...], strata: tuple[str, ...], rho: float) -> None:
        self.subjects, self.strata, self._rho = subjects, subjects.groups(strata), rho
        self._groups = compared_groups(subjects, by, least=2)
        name = {0.0: "log-rank test", 1.0: "Peto-Peto Wilcoxon test"}.get(
            rho, f"Harrington-Fleming test (rho = {rho:g})"
        )
        notes = (f"Stratified by {listing(strata)}.",) if strata else ()
        self.quantity = Quantity(label=name, terms=contrast_names(self._groups, "against"), score=True, notes=notes)

    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        groups = self._groups
        return Answer(*concrete(score_batch(data.risk, data.weight, groups.codes, self._rho, groups=groups.count)))
