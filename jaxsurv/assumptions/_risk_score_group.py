"""Risk-score imputation within one group: its rows in order of time, and its arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data import CENSORING, FAILURE, Auxiliaries, assign_slots, distinct_times
from jaxsurv.errors import DataError
from jaxsurv.numerics import TIE_TOLERANCE, Arrays, History, RiskSets
from jaxsurv.runtime import member, on_device, pad, padded_rows

MOST_COMPARED = 5000
"""In a larger group, donors come from an index on the host, in place of a comparison of every pair."""
MOST_WITH_VISITS = 20_000


class Room(NamedTuple):
    """The least padded length of a group's other axes."""

    slots: int = 0
    visits: int = 0


class RiskScoreGroup:
    """`rows` are the group's subjects in order of time, with events first at a tie."""

    def __init__(self, auxiliaries: Auxiliaries, rows: NDArray[np.integer], dropout: NDArray[np.bool_]) -> None:
        sample, visits = auxiliaries.sample, auxiliaries.visits
        if auxiliaries.varying and rows.size > MOST_WITH_VISITS:
            raise DataError(
                f"With visits a group may have {MOST_WITH_VISITS:,} subjects, and one has {rows.size:,}: the "
                "models are refitted at each censoring time. Split it with `by`, or use ipcw()."
            )
        values, place = distinct_times(sample.time[rows])
        clock = 2 * place + ~sample.event[rows]
        order = np.argsort(clock, kind="stable")
        self.rows, self.time, self.clock = rows[order], values[place][order], clock[order].astype(float)
        self.status = sample.status[self.rows].astype(np.int8)
        self.events = sample.event[self.rows], dropout[self.rows]
        first, stop = (np.searchsorted(visits.subject, self.rows, side) for side in ("left", "right"))  # type: ignore[call-overload]
        self._baseline = np.cumsum(stop - first) - (stop - first)
        self._owner = np.repeat(np.arange(rows.size), stop - first)
        chosen = np.arange(self._owner.size) + (first - self._baseline)[self._owner]
        self._visit_time = visits.time[chosen] if auxiliaries.varying else None
        self.predictors = auxiliaries.predictors(FAILURE, chosen), auxiliaries.predictors(CENSORING, chosen)

    @property
    def needed(self) -> Room:
        """What both models need."""
        return Room(1 + max(np.unique(self.clock[event]).size for event in self.events), self._owner.size)

    def at_baseline(self, model: int) -> NDArray[np.float64]:
        """A model's standardised columns at time 0."""
        return self.predictors[model].columns.matrix[self._baseline]

    def risk_sets(self, model: int, slots: int | None = None) -> RiskSets:
        """With a leading axis of length 1, and at least this many slots."""
        return assign_slots(self.clock, self.events[model], np.zeros(self.rows.size, np.int32), size=slots).risk

    def arrays(self, end: NDArray[np.float64], room: Room) -> Arrays:
        """For the kernels. `end` is 0 for a subject who is not imputed."""
        size, history = padded_rows(self.rows.size), None
        if self._visit_time is not None:
            width = padded_rows(max(self._owner.size, room.visits))
            key = self._owner * (size + 1) + np.searchsorted(self.time, self._visit_time * (1 - TIE_TOLERANCE))
            matrices: Any = tuple(pad(each.columns.matrix, width, axis=0) for each in self.predictors)
            history = History(on_device(pad(key, width, size * (size + 1))), matrices)
        covariates = tuple(pad(self.at_baseline(model), size, axis=0) for model in (FAILURE, CENSORING))
        risks = tuple(member(self.risk_sets(model, room.slots), 0) for model in (FAILURE, CENSORING))
        outcome = pad(self.time, size, self.time[-1]), pad(self.status, size), pad(end, size)
        return Arrays(*on_device((covariates, risks, *outcome, history)))


def shared_rooms(groups: Sequence[RiskScoreGroup]) -> list[Room]:
    """Small groups of like size get one shape, and so one compiled program. Large ones are not padded further."""
    sizes, largest = [padded_rows(group.rows.size) for group in groups], dict[int, Room]()
    for size, group in zip(sizes, groups, strict=True):
        if size <= MOST_COMPARED:
            largest[size] = Room(*map(max, group.needed, largest.get(size, Room())))
    return [largest.get(size, Room()) for size in sizes]
