"""The estimands of each group's numbers at risk and events, among them those that are read off its curve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.core import Answer, Estimator, Grouping, Lift, Quantity, Subjects, SumPayoffs
from jaxsurv.data import is_later, listing, show
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.estimands._base import sides_of
from jaxsurv.numerics import NOTHING, TIE_TOLERANCE, Fractional, Sums, product_limit

_MOST_GROUPS = 200


class GroupSums(NamedTuple):
    """Each group's numbers at risk and events in one data set, whose subjects may be whole or fractional."""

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


def last_followed(data: Fractional, members: Array) -> Float[Array, " groups"]:
    """Return how long each group was followed, or −1 if it has nobody."""
    return jnp.max(jnp.where(members * data.weight[:, None] > 0, data.followed[:, None], -1.0), axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SumsFunctional:
    """A rule of the groups' numbers at risk and events, as a `Functional`."""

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
        last = last_followed(data, self._members())
        return self._read(GroupSums(at_risk, dying, data.risk.opens, data.slot_time, last, rivals))

    def solve(self, data: Fractional, start: Array) -> Answer:
        return self._of_sums(data, data.sums(self._members()))

    def moved(self, answer: Answer, data: Fractional) -> Answer:
        return self.solve(data, answer.estimate)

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

    def sides(self, place: int) -> Rows | None:
        return sides_of(self.groups, place) if len(self.quantity.terms) == self.groups.count - 1 else None

    def functional(self, lift: Lift) -> SumsFunctional:
        return SumsFunctional(lift(self.groups.codes), self._setting, self.start, self.groups.count, self._rule)


Contrast = Literal["difference", "ratio"] | None


class Curve(NamedTuple):
    """One group's Kaplan-Meier curve. It starts at 1 at time 0, and spare steps have an infinite time."""

    time: Float[Array, " steps"]
    survival: Float[Array, " steps"]
    log_variance_jumps: Float[Array, " steps"]
    """Greenwood's."""
    last: Float[Array, ""]
    """How long the group was followed."""

    def step_at(self, time: Array) -> Array:
        """The step in force."""
        return jnp.sum(self.time <= time * (1 + TIE_TOLERANCE)) - 1

    def known_at(self, time: Array) -> Array:
        """Whether the curve reaches so far."""
        return (time <= self.last * (1 + TIE_TOLERANCE)) | (self.survival[-1] == 0)


Reading = Callable[[Curve, Array], tuple[Array, Array]]
"""From a curve and a setting to a number, which is NaN if the curve does not give it, and that number's variance."""


def group_curves(sums: GroupSums) -> Curve:
    """Return the Kaplan-Meier curves, with the groups on the first axis. They share their times."""
    opens = jnp.arange(sums.opens.size) == 0  # the spare slots at the end must not start a curve again
    limits = jax.vmap(product_limit, in_axes=(1, 1, None))(sums.at_risk, sums.events, opens)
    return Curve(
        jnp.tile(jnp.append(0.0, sums.time), (sums.last.size, 1)),
        jnp.pad(limits.survival, ((0, 0), (1, 0)), constant_values=1.0),
        jnp.pad(limits.log_variance_jumps, ((0, 0), (1, 0))),
        sums.last,
    )


def group_curves_of_cause(sums: GroupSums) -> Curve:
    """Return one minus Aalen and Johansen's cumulative incidence, which has no variance of its own."""
    assert sums.rivals is not None
    free = group_curves(sums._replace(events=sums.events + sums.rivals))
    steps = free.survival[:, :-1] * (sums.events / jnp.where(sums.at_risk > 0, sums.at_risk, 1.0)).T
    spared = 1 - jnp.pad(jnp.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    return Curve(free.time, spared, 0 * spared, jnp.where(free.survival[:, -1] < NOTHING, jnp.inf, sums.last))


def warn_of_changing_groups(subjects: Subjects, groups: Grouping) -> None:
    """Such curves are easily read as those of fixed groups."""
    cohort = subjects.cohort
    if subjects.sample is None or cohort.subject is None:
        return
    if (cohort.weight * (groups.codes != groups.codes[cohort.subject])).any():
        warn(
            f"Subjects move between the groups of {listing(groups.by)}, so each curve only sums the hazards in one, "
            "and is the survival of no group of people. Use HazardRatio, or group by a value at entry."
        )


def further_on() -> str:
    """Say how a curve can be had after the last time at which its group was seen."""
    return (
        f"A curve goes on past all follow-up only if {spelt('end')} does, and the hazard is extrapolated, as by "
        f"{spelt('tail', 'constant')}."
    )


def common_start(subjects: Subjects, groups: Grouping) -> AnyArray:
    """Return the time by which someone has entered in every group, or −1 if nobody enters late."""
    xp, cohort = subjects.xp, subjects.cohort
    if cohort.entry is None:
        return np.float64(-1)
    members = (groups.codes[:, None] == xp.arange(groups.count)) & (cohort.weight > 0)[:, None]
    firsts = xp.where(members, cohort.entry[:, None], np.inf).min(axis=0)
    return xp.where(firsts < np.inf, firsts, -1.0).max()


def check_entry(subjects: Subjects, groups: Grouping, until: float | None, together: bool) -> tuple[str, ...]:
    """Refuse a time before a group's first entry, and return a note on where the curves begin, `together` or not."""
    sample, firsts = subjects.sample, []
    if sample is None or sample.start is None:
        return ()
    warn_of_changing_groups(subjects, groups)
    for group in range(groups.count):
        members = groups.codes[: len(sample)] == group
        order = np.argsort(sample.start[members])
        entries, reached = sample.start[members][order], np.maximum.accumulate(sample.time[members][order])
        firsts.append(entries[0])
        if until is not None and entries[0] > 0 and not is_later(np.array(until), entries[0]):
            raise DataError(
                f"Nobody in {groups.name(group)} enters before {show(entries[0])}, so nothing is known at "
                f"{show(until)}. Ask at a later time, on the same clock as the entries."
            )
        earlier, exits = np.append(0.0, reached[:-1]), np.sort(sample.time[members & ~sample.event])
        goes_on = np.searchsorted(exits, earlier, "right") > np.searchsorted(exits, earlier)
        empty = (is_later(entries, earlier) | (entries >= earlier) & ~goes_on) & (earlier > 0)
        if (empty := empty & (earlier < (until or np.inf))).any():
            warn(
                f"In {groups.name(group)} nobody is left at risk after {show(earlier[empty][0])}, before later "
                "entries, so its curve is unreliable from then on. Start the analysis later, when more are at risk."
            )
    note = f"Each curve is of those who are still free of events at its first entry: {listing(firsts, 12)}."
    if together:
        note = f"The curves are of those who are still free of events at {show(max(firsts))}, when every group is seen."
    return (note,) if any(firsts) else ()


class CurveRule(ABC):
    """A `Rule` that reads the groups' curves, and so can be given adjusted ones."""

    curves: Callable[[GroupSums], Curve]

    @abstractmethod
    def of_curves(self, curves: Curve, setting: Array) -> Answer:
        """Read the curves, which have the groups on their first axis."""

    def __call__(self, sums: GroupSums, setting: Array) -> Answer:
        return self.of_curves(self.curves(sums), setting)


@dataclass(frozen=True)
class Contrasted(CurveRule):
    """A `Rule` that reads each curve. Its detail is each group's own value, and how long it was followed."""

    read: Reading
    contrast: Contrast
    curves: Callable[[GroupSums], Curve] = group_curves

    def of_curves(self, curves: Curve, setting: Array) -> Answer:
        values, variances = jax.vmap(self.read, in_axes=(0, None))(curves, setting)
        detail = values, curves.last
        if self.contrast is None:
            return Answer(values, jnp.diag(variances), detail=detail)
        if self.contrast == "ratio":
            values, variances = jnp.log(values), variances / values**2
        return Answer(values[1:] - values[0], jnp.diag(variances[1:]) + variances[0], detail=detail)
