"""Kaplan-Meier curves."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.data import (
    Frame,
    Groups,
    PerSubject,
    Slots,
    read_columns,
    read_groups,
    read_sample,
    read_seed,
    refuse_overlaps,
    show,
)
from jaxsurv.errors import keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.standard._bootstrap import read_resamples
from jaxsurv.estimators.standard._data_sets import DataSets, Outcomes, WeightType, weighted_rows
from jaxsurv.estimators.standard._intervals import RESAMPLES, turnbull
from jaxsurv.numerics import ProductLimit, RiskSets, aalen_johansen
from jaxsurv.numerics import kaplan_meier as kaplan_meier_kernel
from jaxsurv.results import INTERVALS, Curves, Interval, KaplanMeierCurve, WeightedRows
from jaxsurv.runtime import Chunk, compiled, join, pad, padded_rows, require_memory, to_host

product_limits = compiled(effort="least")(jax.vmap(kaplan_meier_kernel))


@compiled(effort="least")
def _jackknife_variances(risk: RiskSets, weights: Array, begins: Array | None) -> Array:
    """One minus a curve is the cumulative incidence of the only cause, and has its variance."""
    return jax.vmap(lambda one: aalen_johansen(one, one.event, weights, weights, begins, 1, True).variance[0])(risk)


def _sandwich(sets: DataSets, groups: Groups, slots: Slots) -> Floats:
    """Return the variance in each slot under sampling weights. A subject has a history in each of their groups."""
    assert sets.weights is not None
    sample, size = sets.observed, padded_rows(len(sets.observed))
    if sets.subjects is None:
        return _jackknife_variances(slots.risk, pad(sets.weights, size), None)
    order = np.lexsort((sample.time, sets.subjects, groups.codes))
    begins = np.diff((sets.subjects.astype(int) * len(groups) + groups.codes)[order], prepend=-1) != 0
    rows, risk = np.append(order, np.arange(len(sample), size)), slots.risk
    risk = RiskSets(
        risk.exit[:, rows], risk.event[:, rows], risk.opens, None if risk.entry is None else risk.entry[:, rows]
    )
    return _jackknife_variances(risk, pad(sets.weights[order], size), pad(begins, size, True))


@keeps_warnings
def kaplan_meier(
    formula: str,
    data: Frame,
    *,
    weights: PerSubject | None = None,
    weight_type: WeightType = "sampling",
    id: str | None = None,
    interval: Interval = "log-log",
    resamples: int = RESAMPLES,
    seed: int = 0,
) -> Curves:
    """The Kaplan-Meier curve S(t) = Π (1 − events / at risk) of each group, with Greenwood's variance.

    Args:
        formula: Such as `"Surv(time, event) ~ arm"`, or `"~ 1"` for one curve. Every combination of the variables on
            the right is a group. `Surv(start, stop, event)` allows late entry, and `Interval(left, right)` gives
            Turnbull's curve.
        data: A row for each subject, or for each interval.
        weights: A weight for each row. Rows of weight 0 are left out.
        weight_type: "sampling" weights have the infinitesimal jackknife's errors, as in R's `survfit` with
            `robust=TRUE`. "frequency" weights equal repeated rows.
        id: The column that names the subject of each row, whose rows then count together in those errors.
        interval: The scale on which intervals are symmetric: "log-log", "log" (R's default) or "plain".
        resamples, seed: Of the bootstrap that gives the errors of Turnbull's curve.

    Returns:
        The curves, with their medians and restricted means.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.kaplan_meier("Surv(time, status == 2) ~ trt", js.datasets.pbc())
        >>> curves.median()["estimate"].tolist()
        [3282.0, 3428.0]
    """
    subject = read_columns("id", id)
    sample, given = weighted_rows(read_sample(formula, data, by=subject, intervals=True), weights, weight_type)
    subjects = read_groups(subject, sample.table) if subject else None
    if subjects is not None:
        refuse_overlaps(subjects, sample.start, sample.time, "Give each row its own (start, stop].")
    if given is None or weight_type == "frequency":
        sets = DataSets(sample, counts=None if given is None else given[None])
    else:
        sets = DataSets(sample, weights=given / given.mean(), subjects=None if subjects is None else subjects.codes)
    by = (*sample.right.groupings(), *sample.right.strata)
    return estimate_curves(sets, by, interval, read_resamples(resamples), read_seed(seed))


def estimate_curves(
    sets: DataSets, by: Sequence[str], interval: Interval, resamples: int = RESAMPLES, seed: int = 0
) -> Curves:
    """The curves of the observed data, or pooled over completed data sets."""
    one_of("interval", interval, INTERVALS)
    sample = sets.observed
    if sample.seen_free is not None and not sets.pooled:
        return turnbull(sets, by, interval, resamples, seed)
    groups = read_groups(by, sample.table)
    members = groups.members()
    steps = min(len(sample), len(groups) * (sets.event_times or len(sample)))
    require_memory(120 * sets.m * steps, f"Pooling {sets.m:,} curves", f"Lower {spelt('m')}, or round the times.")

    def analyse(
        chunk: Chunk, time: Floats, event: Flags
    ) -> tuple[ProductLimit, Floats, Codes, Floats, Outcomes | None]:
        slots = sets.slots(time, event, groups.codes)
        counts = np.ones(time.shape) if sets.counts is None else sets.counts[chunk.members]
        last = np.stack([time[:, rows].max(axis=1, where=counts[:, rows] > 0, initial=0.0) for rows in members], axis=1)
        weights = counts if sets.weights is None else counts * sets.weights
        limits = product_limits(slots.risk, pad(weights, padded_rows(len(sample))))
        if sets.weights is None:
            return to_host((limits, slots.time, slots.stratum, last, None), chunk.size)
        limits = limits._replace(variance=_sandwich(sets, groups, slots))
        return to_host((limits, slots.time, slots.stratum, last, (time, event)), chunk.size)

    limits, slot_time, slot_group, last, outcomes = join(sets.map(analyse, width=1))
    curves = []
    for group, rows in enumerate(members):
        steps = (slot_group == group) & (limits.events > 0)
        time, survival = _pack(slot_time, steps, np.inf), _pack(limits.survival, steps, 0.0)
        finished = (steps & (limits.survival == 0)).any(axis=1)
        horizon = float(np.where(finished, np.inf, last[:, group]).min())
        copies = rows if sets.pooled or sets.counts is None else np.repeat(rows, sets.counts[0, rows].astype(int))
        entries, weighted = None if sample.start is None else np.sort(sample.start[copies]), None
        if sets.weights is not None:
            subjects = np.arange(rows.size) if sets.subjects is None else sets.subjects[rows]
            entry = np.full(rows.size, -1.0) if sample.start is None else sample.start[rows]
            weighted = WeightedRows(entry, outcomes[0][:, rows], outcomes[1][:, rows], sets.weights[rows], subjects)
        if entries is not None and finished[0] and entries[-1] >= (zero := time[survival == 0][0]):
            warn(
                f"The curve of {groups.name(group)} falls to 0 at {show(zero)}, before later entries, which it then "
                "ignores. Start the analysis later, when more are at risk."
            )
        curves.append(
            KaplanMeierCurve(
                time=time,
                survival=survival,
                variance=_pack(limits.variance, steps, 0.0),
                last_time=min(horizon, float(last[:, group].max())),
                horizon=horizon,
                exits=np.sort(sample.time[copies]),
                entries=entries,
                log_variance_jumps=_pack(limits.log_variance_jumps, steps, 0.0),
                weighted=weighted,
            )
        )
    return Curves(
        title="Kaplan-Meier estimate" + (", pooled by Rubin's rules" if sets.pooled else ""),
        notes=(sets.describe(limits.events.sum() / sets.m if outcomes is None else outcomes[1].sum() / sets.m),),
        interval=interval,
        _labels=groups.labels,
        _curves=tuple(curves),
        _pooling="rubin" if sets.pooled else None,
        _time_name=sample.time_name,
    )


def _pack(values: Floats, chosen: Flags, fill: float) -> Floats:
    """Move each row's chosen values to its front."""
    counts = chosen.sum(axis=1)
    packed = np.full((len(values), max(counts.max(), 1)), fill)
    packed[np.arange(packed.shape[1]) < counts[:, None]] = values[chosen]
    return packed
