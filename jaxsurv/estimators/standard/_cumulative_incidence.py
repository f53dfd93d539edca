"""Cumulative incidence curves."""

import numpy as np

from jaxsurv.data import (
    Frame,
    PerSubject,
    assign_slots,
    is_later,
    read_columns,
    read_groups,
    read_sample,
    read_switch,
    show,
)
from jaxsurv.errors import DataError, keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.standard._competing import Histories, warn_of_empty_risk_sets
from jaxsurv.estimators.standard._weights import WeightType, weighted_rows
from jaxsurv.numerics import aalen_johansen
from jaxsurv.results import INTERVALS, IncidenceCurves, IncidenceSteps, Interval
from jaxsurv.runtime import compiled, member, pad, padded_rows, to_host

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
    columns = [pad(each, padded_rows(size)) for each in (sample.status, histories.weights, histories.scale)]
    begins = None
    if not histories.begins.all():
        # A subject who moves between groups has a history in each.
        order = pad(np.argsort(groups.codes, kind="stable"), padded_rows(size), -1)
        order[size:] = np.arange(size, order.size)
        unit = (np.cumsum(histories.begins) * len(groups) + groups.codes)[order[:size]]
        begins, columns = pad(np.diff(unit, prepend=-1) != 0, order.size, True), [each[order] for each in columns]
        by_row = {name: getattr(slots.risk, name)[order] for name in ("exit", "event", "entry")}
        slots = slots._replace(risk=slots.risk._replace(**by_row))
    found = to_host(_aalen_johansen(slots.risk, *columns, begins, causes=len(causes), robust=robust))

    eventful = np.flatnonzero(found.events > 0)
    by_group = np.split(eventful, np.searchsorted(slots.stratum[eventful], np.arange(1, len(groups))))
    curves = []
    for group, (rows, steps) in enumerate(zip(groups.members(), by_group, strict=True)):
        entries = None if sample.start is None else sample.start[rows]
        emptied = slots.time[steps][found.survival[steps] == 0]
        if emptied.size and is_later(sample.time[rows].max(), emptied[0]):
            warn(
                f"Everyone at risk in {groups.name(group)} has an event at {show(emptied[0])}, before later entries, "
                "which the curves then ignore. Start the analysis later, when more are at risk."
            )
        curves.append(
            IncidenceSteps(
                time=slots.time[steps],
                incidence=found.incidence[:, steps],
                variance=found.variance[:, steps],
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
