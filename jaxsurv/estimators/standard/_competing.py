"""Cumulative incidence curves, and Gray's test of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import (
    Frame,
    Groups,
    PerSubject,
    Sample,
    assign_slots,
    is_later,
    listing,
    plural,
    read_columns,
    read_groups,
    read_sample,
    read_switch,
    real_number,
    refuse_overlaps,
    row_counts,
    show,
)
from jaxsurv.errors import DataError, in_python, keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.standard._data_sets import WeightType, weighted_rows
from jaxsurv.estimators.standard._logrank import comparable, groups_to_compare
from jaxsurv.numerics import aalen_johansen, gray_scores
from jaxsurv.results import INTERVALS, HypothesisTest, IncidenceCurves, IncidenceSteps, Interval, labelled_table
from jaxsurv.runtime import compiled, member, pad, padded_rows, require_memory, to_host


def describe_cause(sample: Sample, number: int, others: str) -> tuple[str, ...]:
    """The note that names the cause under study, and says what becomes of any others. `Surv()` has none."""
    if not sample.causes:
        return ()
    note = f"The event is {sample.outcome.event} = {sample.causes[number - 1]!r}."
    return (f"{note} {others}" if len(sample.causes) > 1 else note,)


@dataclass(frozen=True)
class Histories:
    """Rows in order of subject and then of time, or as given if each is a subject."""

    sample: Sample
    weights: Floats
    """Sampling weights are scaled to a mean of 1."""
    counted: bool
    """Whether a weight is a number of copies."""
    begins: Flags
    """Each subject's first row."""

    @classmethod
    def of(
        cls, sample: Sample, subject: tuple[str, ...], weights: Floats | None, weight_type: WeightType
    ) -> "Histories":
        """`subject` is the column that names the subject of each row, if any."""
        counted = weights is None or weight_type == "frequency"
        weights = np.ones(len(sample)) if weights is None else weights if counted else weights / weights.mean()
        if not subject:
            return cls(sample, weights, counted, np.ones(len(sample), bool))
        subjects = read_groups(subject, sample.table)
        refuse_overlaps(subjects, sample.start, sample.time, "Give each row its own (entry, exit].")
        order = np.lexsort((sample.time, subjects.codes))
        histories = cls(sample.keep(order), weights[order], counted, np.diff(subjects.codes[order], prepend=-1) != 0)
        refuse = histories.sample.table.refuse
        refuse(
            ~histories.begins & np.roll(histories.sample.event, 1),
            "Follow-up goes on after the subject's event",
            "With competing risks the first event ends it. Drop the later rows.",
        )
        if counted:
            refuse(
                histories.changes(histories.weights), "A frequency weight changes", "Give a subject's rows one count."
            )
        return histories

    def changes(self, values: np.ndarray) -> Flags:
        """The rows whose value differs from that in the subject's row before."""
        return ~self.begins & (values != np.roll(values, 1))

    @property
    def scale(self) -> Floats:
        """What multiplies a row's influence before it is squared. Copies are independent of each other."""
        return np.sqrt(self.weights) if self.counted else self.weights

    def count(self, rows: Flags) -> int:
        """How many these rows stand for."""
        return int(self.weights @ rows if self.counted else rows.sum())

    def describe(self, events: Flags) -> str:
        """The size of the data, for a result's notes."""
        weighted = "" if self.counted else " With sampling weights."
        return f"{plural(self.count(self.begins), 'subject')}, {plural(self.count(events), 'event')}.{weighted}"


def warn_of_empty_risk_sets(sample: Sample, groups: Groups) -> None:
    """With late entry there may be a stretch in which nobody is at risk, and so no event can be seen."""
    if sample.start is None:
        return
    for group, rows in enumerate(groups.members()):
        entries, exits = np.sort(sample.start[rows])[1:], np.sort(sample.time[rows])[:-1]
        if (gaps := np.flatnonzero(is_later(entries, exits))).size:
            spans = listing([f"from {show(exits[gap])} to {show(entries[gap])}" for gap in gaps], 3)
            warn(
                f"Nobody in {groups.name(group)} is at risk {spans}, so the hazards there are taken as 0. Start the "
                "analysis later, when more are at risk."
            )


_aalen_johansen = compiled("causes", "robust", effort="least")(aalen_johansen)


@keeps_warnings
def cumulative_incidence(
    formula: str,
    data: Frame,
    *,
    weights: PerSubject | None = None,
    weight_type: WeightType = "sampling",
    id: str | None = None,
    robust: bool = True,
    interval: Interval = "log-log",
) -> IncidenceCurves:
    """Aalen and Johansen's probability of each cause by time t, F(t) = Σ S(s−) × its events / at risk, in each group.

    Args:
        formula: Such as `"Competing(time, cause, censored=0) ~ arm"`, or `"~ 1"` for one group. Every combination of
            the variables on the right is a group. `Competing(entry, time, cause)` allows late entry.
        data: A row for each subject, or with `id` for each interval.
        weights: A weight for each row. Rows of weight 0 are left out.
        weight_type: "sampling" weights follow R's `survfit`; "frequency" weights equal repeated rows.
        id: The column that names the subject of each row. A subject's intervals may not overlap, or follow its event.
        robust: Whether errors are by the infinitesimal jackknife, as in R's `survfit`, or of Greenwood's type, as in
            `etm`. They differ only with late entry, and sampling weights need the first.
        interval: The scale on which intervals are symmetric: "log-log", "log" (R's default) or "plain".

    Returns:
        A curve for each group and cause.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.cumulative_incidence("Competing(time, cause, censored=0) ~ 1", js.datasets.mgus2())
        >>> curves.summary(times=[120])["estimate"].round(4).tolist()
        [0.0637, 0.5318]
    """
    one_of("interval", interval, INTERVALS)
    robust, subject = read_switch("robust", robust), read_columns("id", id)
    sample, given = weighted_rows(read_sample(formula, data, by=subject, competing=True), weights, weight_type)
    histories = Histories.of(sample, subject, given, weight_type)
    if not (robust or histories.counted):
        raise DataError(f"Greenwood's errors do not allow for sampling weights. Leave out {spelt('robust')}.")
    sample = histories.sample
    if sample.outcome.competing and not sample.causes:
        sample.require_events()
    causes = sample.causes or (1,)
    groups = read_groups((*sample.right.groupings(), *sample.right.strata), sample.table)
    warn_of_empty_risk_sets(sample, groups)
    slots, size = member(assign_slots(sample.time, sample.event, groups.codes, start=sample.start), 0), len(sample)
    columns = [pad(values, padded_rows(size)) for values in (sample.status, histories.weights, histories.scale)]
    begins = None
    if not histories.begins.all():
        # A subject who moves between groups has a history in each.
        order = pad(np.argsort(groups.codes, kind="stable"), padded_rows(size), -1)
        order[size:] = np.arange(size, order.size)
        unit = (np.cumsum(histories.begins) * len(groups) + groups.codes)[order[:size]]
        begins, columns = pad(np.diff(unit, prepend=-1) != 0, order.size, True), [values[order] for values in columns]
        by_row = {name: getattr(slots.risk, name)[order] for name in ("exit", "event", "entry")}
        slots = slots._replace(risk=slots.risk._replace(**by_row))
    incidence = to_host(_aalen_johansen(slots.risk, *columns, begins, causes=len(causes), robust=robust))

    eventful = np.flatnonzero(incidence.events > 0)
    by_group = np.split(eventful, np.searchsorted(slots.stratum[eventful], np.arange(1, len(groups))))
    curves = []
    for group, (rows, steps) in enumerate(zip(groups.members(), by_group, strict=True)):
        entries = None if sample.start is None else sample.start[rows]
        emptied = slots.time[steps][incidence.survival[steps] == 0]
        if emptied.size and is_later(sample.time[rows].max(), emptied[0]):
            warn(
                f"Everyone at risk in {groups.name(group)} has an event at {show(emptied[0])}, before later entries, "
                "which the curves then ignore. Start the analysis later, when more are at risk."
            )
        curves.append(
            IncidenceSteps(
                time=slots.time[steps],
                incidence=incidence.incidence[:, steps],
                variance=incidence.variance[:, steps],
                horizon=np.inf if emptied.size else float(sample.time[rows].max()),
                exits=sample.time[rows],
                entries=entries,
                counts=histories.weights[rows] if histories.counted else np.ones(rows.size),
                status=sample.status[rows],
            )
        )
    errors = "by the infinitesimal jackknife" if robust else "of Greenwood's type"
    return IncidenceCurves(
        title="Cumulative incidence: the Aalen-Johansen estimate",
        notes=(histories.describe(sample.event), f"Errors are {errors}."),
        interval=interval,
        causes=causes,
        _labels=groups.labels,
        _curves=tuple(curves),
        _time_name=sample.outcome.time,
    )


_gray_scores = compiled("groups", effort="least")(gray_scores)


@keeps_warnings
def gray_test(formula: str, data: Frame, *, cause: object = None, rho: float = 0) -> HypothesisTest:
    """Gray's (1988) test that groups share one cumulative incidence of a cause, as in R's `cmprsk::cuminc`.

    Args:
        formula: Such as `"Competing(time, cause, censored=0) ~ arm + strata(site)"`. Every combination of the terms is
            a group. Late entry is refused: `fine_gray` takes it.
        data: A row for each subject.
        cause: The one to compare. It may be left out where there is only one.
        rho: Each time weighs (1 − F(t−))^rho, where F is the groups' common incidence.

    Returns:
        The chi-squared test, with each group's observed and expected events of that cause.

    Example:
        >>> import jaxsurv as js
        >>> round(js.gray_test("Competing(time, cause, censored=0) ~ sex", js.datasets.mgus2(), cause=1).p_value, 4)
        0.2744
    """
    rho = real_number("rho", rho, 0, closed=True)
    sample = read_sample(formula, data, competing=True)
    if sample.start is not None and sample.start.any():
        sample.table.refuse(
            sample.start > 0,
            f"Gray's test takes no late entry, and {sample.outcome.start} is above 0",
            in_python("Use fine_gray(), with the group as its term.", "Use Fine and Gray's model."),
        )
    number, right = sample.cause_number(cause), sample.right
    groups, strata = groups_to_compare(sample, right)
    sample.require_events()
    require_memory(150 * len(sample) * len(groups), f"Comparing {len(groups):,} groups", "Merge some of them.")
    risk, counts = member(assign_slots(sample.time, sample.event, strata.codes).risk, 0), row_counts(len(sample))
    of_cause = sample.status == number
    arrays = pad(of_cause, counts.size), counts, pad(groups.codes, counts.size)
    totals, defined = to_host(_gray_scores(risk, *arrays, rho, groups=len(groups)))
    if not defined or np.linalg.eigvalsh(totals.covariance)[0] < -1e-9 * max(np.abs(totals.covariance).max(), 1):
        raise DataError(
            "Gray's test has no variance here: so few are left at risk that the common incidence reaches 1, or tied "
            "events outnumber a group. Censor everyone at an earlier time, or use Fine and Gray's model."
        )
    free = comparable(totals.covariance, groups)
    score = (totals.observed - totals.expected)[free]
    statistic = float(score @ np.linalg.solve(totals.covariance[np.ix_(free, free)], score))
    by_group = zip(np.bincount(groups.codes), totals.observed, totals.expected, strict=True)
    table = [{"subjects": size, "observed": observed, "expected": expected} for size, observed, expected in by_group]
    return HypothesisTest(
        title="Gray's test of equal cumulative incidence" + (f", rho = {rho:g}" if rho else ""),
        notes=(
            *describe_cause(sample, number, "Other causes compete with it."),
            f"{plural(len(sample), 'subject')}, {plural(int(of_cause.sum()), 'event')}.",
            *([f"Stratified by {listing(right.strata)}."] if right.strata else []),
        ),
        statistic=statistic,
        df=free.size,
        p_value=float(special.chdtrc(free.size, statistic)),
        _counts=labelled_table(groups.labels, table),
    )
