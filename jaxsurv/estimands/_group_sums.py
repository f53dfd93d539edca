"""Estimands that need only each group's numbers at risk and events. One rule then serves every engine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.core import Answer, Estimator, Grouping, Lift, Quantity, Subjects, SumPayoffs
from jaxsurv.data import listing
from jaxsurv.errors import DataError
from jaxsurv.estimands._base import sides_of
from jaxsurv.numerics import NOTHING, TIE_TOLERANCE, Fractional, Sums

_MOST_GROUPS = 200


class GroupSums(NamedTuple):
    """Of one data set, whose subjects may be whole or fractional."""

    at_risk: Float[Array, "slots groups"]
    events: Float[Array, "slots groups"]
    opens: Bool[Array, " slots"]
    time: Float[Array, " slots"]
    last: Float[Array, " groups"]
    """How long each group was followed; −1 if it has nobody."""
    rivals: Float[Array, "slots groups"] | None = None
    """The events of other causes."""


Rule = Callable[[GroupSums, Array], Answer]
"""From those sums and one number of the estimand's own, such as a horizon. It must be hashable."""


def compared_groups(subjects: Subjects, by: tuple[str, ...], least: int) -> Grouping:
    """Refuse too few, and too many."""
    groups = subjects.groups(by)
    if groups.count < least:
        raise DataError(
            f"A comparison needs two groups, and `by` ({listing(by) or 'none'}) makes one. Name a column such as the "
            "arm; or, for a curve's own value, pass contrast=None."
        )
    if groups.count > min(_MOST_GROUPS, max(subjects.cohort.time.size / 2, 12)):
        raise DataError(
            f"`by` ({listing(by)}) makes {groups.count:,} groups. Use HazardRatio for a continuous variable."
        )
    return groups


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SumsFunctional:
    """See `Functional`."""

    group: AnyArray
    setting: AnyArray
    start: AnyArray
    """Events up to this time are left out, so that every curve is of those who were still free of them then."""
    groups: int = field(metadata={"static": True})
    rule: Rule = field(metadata={"static": True})

    def _members(self) -> Array:
        return 1.0 * (self.group[:, None] == jnp.arange(self.groups))

    def _read(self, sums: GroupSums) -> Answer:
        later = sums.time[:, None] > self.start * (1 + TIE_TOLERANCE)
        events, rivals = jax.tree.map(lambda each: each * later, (sums.events, sums.rivals))
        return self.rule(sums._replace(events=events, rivals=rivals), self.setting)

    def _of_sums(self, data: Fractional, sums: Sums) -> Answer:
        at_risk, dying, rivals = jax.tree.map(lambda totals: jnp.where(sums.at_risk > NOTHING, totals, 0.0), sums)
        last = jnp.max(jnp.where(self._members() * data.weight[:, None] > 0, data.followed[:, None], -1.0), axis=0)
        return self._read(GroupSums(at_risk, dying, data.risk.opens, data.slot_time, last, rivals))

    def solve(self, data: Fractional, start: Array) -> Answer:
        return self._of_sums(data, data.sums(self._members()))

    def payoffs(self, answer: Answer, term: Array, data: Fractional) -> SumPayoffs:
        return SumPayoffs.of(lambda sums, _: self._of_sums(data, sums).estimate[term], self._members(), data, True)


class SumsEstimator(Estimator):
    """By default the groups share one stratum."""

    start: AnyArray = np.float64(-1)
    """See `SumsFunctional.start`."""

    def __init__(
        self,
        subjects: Subjects,
        groups: Grouping,
        quantity: Quantity,
        rule: Rule,
        setting: float | Floats = 0.0,
        strata: tuple[str, ...] = (),
    ) -> None:
        self.subjects, self.groups, self.quantity, self.strata = subjects, groups, quantity, subjects.groups(strata)
        self._rule, self._setting = rule, np.asarray(setting, float)

    def sides(self, place: int) -> AnyArray | None:
        return sides_of(self.groups, place) if len(self.quantity.terms) == self.groups.count - 1 else None

    def functional(self, lift: Lift) -> SumsFunctional:
        return SumsFunctional(lift(self.groups.codes), self._setting, self.start, self.groups.count, self._rule)
