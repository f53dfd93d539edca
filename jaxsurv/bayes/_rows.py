"""The rows that the Bayesian model reads, on its own clock."""

from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Cohort, Terms
from jaxsurv.data import Sample, distinct_times, whole_number
from jaxsurv.numerics import Exposure


class Clock(NamedTuple):
    """Both are in the user's unit of time."""

    unit: float
    """The mean time at risk for each event."""
    starts: AnyArray
    """Of the intervals."""

    @classmethod
    def of(cls, sample: Sample, intervals: int | None) -> "Clock":
        """About equally many events in each. A boundary lies midway between two event times, so no time is on one."""
        events = int(sample.event.sum())
        count = 20 if events >= 1000 else min(10, max(events // 5, 1))
        count = count if intervals is None else whole_number("intervals", intervals, 1, 200)
        times, place = distinct_times(sample.time[sample.event])
        after = np.unique(np.sort(place)[np.arange(1, count) * events // count])
        at_risk = sample.time if sample.start is None else sample.time - sample.start
        return cls(float(at_risk.sum() / events), np.append(0.0, ((times[after - 1] + times[after]) / 2)[after > 0]))


def exposure(rows: Cohort, terms: Terms, clock: Clock, size: int) -> Exposure:
    """The rows once for each cause, in its own columns and strata. A cohort of `size` may have two rounds."""
    causes, count = rows.causes, rows.time.size
    cause = np.repeat(np.arange(causes, dtype=np.int32), count)

    def each(values: AnyArray) -> AnyArray:
        return np.tile(np.asarray(values)[:count], causes)

    blocks: AnyArray = np.kron(np.eye(causes), np.asarray(terms.matrix)[:count])
    return Exposure(
        covariates=blocks,
        time=each(rows.time) / clock.unit,
        event=each(rows.status) == cause + 1,
        counts=each(rows.weight),
        stratum=(cause * terms.strata.count + each(terms.strata.codes)).astype(np.int32),
        interval=each(np.searchsorted(clock.starts, rows.time, side="right") - 1).astype(np.int32),
        starts=clock.starts / clock.unit,
        place=cause * size + each(np.arange(count, dtype=np.int32) % size),
        entry=None if rows.entry is None else each(rows.entry) / clock.unit,
        offset=None if terms.offset is None else each(terms.offset),
    )
