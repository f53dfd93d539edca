"""The rows that the Bayesian model reads, on its own clock."""

from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Cohort, Terms
from jaxsurv.data import Sample, distinct_times, whole_number
from jaxsurv.numerics import TIE_TOLERANCE, Exposure, piece_starts

_HEAVY_SHARE, _HEAVY_COUNT = 0.05, 5
"""Ties are heavy if one time has this share of the events, and at least so many."""
_PLATEAU = 5
"""The time after the last event is an interval of its own if it would have held so many events at the mean rate."""


class Clock(NamedTuple):
    """All its times are in the user's unit."""

    unit: float
    """The mean time at risk for each event."""
    starts: AnyArray
    """Of the intervals."""
    visits: AnyArray | None = None
    """With heavy ties, the times of the events. Each event is then taken to have happened since the one before."""
    means: AnyArray | None = None
    """The mean time at which the events of each visit happened, if the hazard was constant since the one before."""

    @classmethod
    def of(cls, sample: Sample, intervals: int | None) -> "Clock":
        """Put about equally many events in each interval, with no event on a boundary."""
        events = int(sample.event.sum())
        count = 20 if events >= 1000 else min(10, max(events // 5, 1))
        count = count if intervals is None else whole_number("intervals", intervals, 1, 200)
        if sample.seen_free is not None:
            starts = piece_starts(sample.seen_free, sample.time, 1.0 * sample.event, count)
            return cls(float(sample.time.sum() / events), starts)
        times, place = distinct_times(sample.time[sample.event])
        after, deaths = np.unique(np.sort(place)[np.arange(1, count) * events // count]), np.bincount(place)
        after, entry = after[after > 0], np.zeros(len(sample)) if sample.start is None else sample.start
        unit, tied = (
            float((sample.time - entry).sum() / events),
            deaths.max() >= max(_HEAVY_SHARE * events, _HEAVY_COUNT),
        )
        tied &= count > 1 and times[0] > 0
        starts = np.append(0.0, times[after - 1] if tied else (times[after - 1] + times[after]) / 2)
        if intervals is None and np.sum(sample.time - np.clip(times[-1], entry, sample.time)) > _PLATEAU * unit:
            starts = np.append(starts, times[-1] * (1 + (0 if tied else 1e-6)))
        if not tied:
            return cls(unit, starts)
        before = times * (1 - TIE_TOLERANCE)
        at_risk = np.searchsorted(np.sort(entry), before) - np.searchsorted(np.sort(sample.time), before)
        hazard = -np.log1p(-np.minimum(deaths / at_risk, 0.999))
        return cls(unit, starts, times, times - np.diff(times, prepend=0.0) * (1 - 1 / hazard + 1 / np.expm1(hazard)))

    def known_until(self, time: AnyArray, event: AnyArray) -> AnyArray:
        """Return when each event happened on average, and the last time at which anyone else was seen to have none."""
        if self.visits is None or self.means is None:
            return time
        passed = np.searchsorted(self.visits, time * (1 + TIE_TOLERANCE), side="right")
        seen = np.where(time > self.visits[-1], time, np.append(0.0, self.visits)[passed])
        return np.where(event, self.means[passed - 1], seen)


def recorded(visits: AnyArray | None, time: AnyArray) -> AnyArray:
    """Return the time at which an event would be recorded: at the next of the clock's `visits`, if there is one."""
    if visits is None:
        return time
    xp = time.__array_namespace__()
    return xp.maximum(time, visits[xp.minimum(xp.searchsorted(visits, time), visits.size - 1)])


def exposure(rows: Cohort, terms: Terms, clock: Clock, size: int) -> Exposure:
    """The rows once for each cause, in its own columns and strata. A cohort of `size` may have two rounds."""
    causes, count, time = rows.causes, rows.time.size, clock.known_until(rows.time, rows.event)
    time = time if rows.seen_free is None else rows.seen_free
    cause = np.repeat(np.arange(causes, dtype=np.int32), count)

    def each(values: AnyArray) -> AnyArray:
        return np.tile(np.asarray(values)[:count], causes)

    blocks: AnyArray = np.kron(np.eye(causes), np.asarray(terms.matrix)[:count])
    return Exposure(
        covariates=blocks,
        time=each(time) / clock.unit,
        event=each(rows.status * ~rows.in_interval) == cause + 1,
        counts=each(rows.weight),
        stratum=(cause * terms.strata.count + each(terms.strata.codes)).astype(np.int32),
        interval=each(np.searchsorted(clock.starts, time, side="right") - 1).astype(np.int32),
        starts=clock.starts / clock.unit,
        place=cause * size + each(np.arange(count, dtype=np.int32) % size),
        entry=None if rows.entry is None else each(clock.known_until(rows.entry, False)) / clock.unit,
        offset=None if terms.offset is None else each(terms.offset),
        until=None if rows.seen_free is None else each(rows.time) / clock.unit,
    )
