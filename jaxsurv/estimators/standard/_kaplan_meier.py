"""Kaplan-Meier curves."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.data import Frame, read_groups, read_sample, show
from jaxsurv.errors import keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.standard._batches import DataSets
from jaxsurv.numerics import ProductLimit
from jaxsurv.numerics import kaplan_meier as kaplan_meier_kernel
from jaxsurv.results import INTERVALS, Curves, Interval, KaplanMeierCurve
from jaxsurv.runtime import Chunk, compiled, join, pad, padded_rows, require_memory, to_host

product_limits = compiled(effort="least")(jax.vmap(kaplan_meier_kernel))


@keeps_warnings
def kaplan_meier(formula: str, data: Frame, *, interval: Interval = "log-log") -> Curves:
    """The Kaplan-Meier curve S(t) = Π (1 − events / at risk) of each group, with Greenwood's variance.

    Args:
        formula: Such as `"Surv(time, event) ~ arm"`, or `"~ 1"` for one curve. Every combination of the variables on
            the right is a group. `Surv(start, stop, event)` allows late entry.
        data: A row for each subject, or for each interval.
        interval: The scale on which intervals are symmetric: "log-log", "log" (R's default) or "plain".

    Returns:
        The curves, with their medians and restricted means.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.kaplan_meier("Surv(time, status == 2) ~ trt", js.datasets.pbc())
        >>> curves.median()["estimate"].tolist()
        [3282.0, 3428.0]
    """
    sample = read_sample(formula, data)
    return estimate_curves(DataSets(sample), (*sample.right.groupings(), *sample.right.strata), interval)


def estimate_curves(sets: DataSets, by: Sequence[str], interval: Interval) -> Curves:
    """The curves of the observed data, or pooled over completed data sets."""
    one_of("interval", interval, INTERVALS)
    sample = sets.observed
    groups = read_groups(by, sample.table)
    members = groups.members()
    steps = min(len(sample), len(groups) * (sets.event_times or len(sample)))
    require_memory(120 * sets.m * steps, f"Pooling {sets.m:,} curves", f"Lower {spelt('m')}, or round the times.")

    def analyse(chunk: Chunk, time: Floats, event: Flags) -> tuple[ProductLimit, Floats, Codes, Floats]:
        slots = sets.slots(time, event, groups.codes)
        counts = np.ones(time.shape) if sets.counts is None else sets.counts[chunk.members]
        last = np.stack([time[:, rows].max(axis=1, where=counts[:, rows] > 0, initial=0.0) for rows in members], axis=1)
        limits = product_limits(slots.risk, pad(counts, padded_rows(len(sample))))
        return to_host((limits, slots.time, slots.stratum, last), chunk.size)

    limits, slot_time, slot_group, last = join(sets.map(analyse, width=1))
    curves = []
    for group, rows in enumerate(members):
        steps = (slot_group == group) & (limits.events > 0)
        time, survival = _pack(slot_time, steps, np.inf), _pack(limits.survival, steps, 0.0)
        finished = (steps & (limits.survival == 0)).any(axis=1)
        horizon = float(np.where(finished, np.inf, last[:, group]).min())
        entries = None if sample.start is None else np.sort(sample.start[rows])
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
                exits=np.sort(sample.time[rows]),
                entries=entries,
                log_variance_jumps=_pack(limits.log_variance_jumps, steps, 0.0),
            )
        )
    return Curves(
        title="Kaplan-Meier estimate" + (", pooled by Rubin's rules" if sets.pooled else ""),
        notes=(sets.describe(limits.events.sum() / sets.m),),
        interval=interval,
        _labels=groups.labels,
        _curves=tuple(curves),
        _pooled=sets.pooled,
        _time_name=sample.outcome.time,
    )


def _pack(values: Floats, chosen: Flags, fill: float) -> Floats:
    """Move each row's chosen values to its front."""
    counts = chosen.sum(axis=1)
    packed = np.full((len(values), max(counts.max(), 1)), fill)
    packed[np.arange(packed.shape[1]) < counts[:, None]] = values[chosen]
    return packed
