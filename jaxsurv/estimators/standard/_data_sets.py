"""The rows that a standard analysis reads: their weights, and the outcomes of one data set or of many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.data import PerSubject, Sample, Slots, assign_slots, label, per_subject, whole_number
from jaxsurv.errors import DataError, in_python, one_of
from jaxsurv.runtime import Chunk, choose_chunk_size, map_chunks, padded_rows, require_chunk

WeightType = Literal["sampling", "frequency"]


def weighted_rows(sample: Sample, weights: PerSubject | None, weight_type: WeightType) -> tuple[Sample, Floats | None]:
    """The rows whose weight is above 0, and their weights."""
    one_of("weight_type", weight_type, ("sampling", "frequency"))
    if weights is None:
        return sample, None
    name, table = label("weights", weights), sample.table
    values = per_subject("weights", weights, table)
    table.refuse(values < 0, f"{name} has a negative weight", "Weights must be 0 or more.")
    table.refuse(values > 1e100, f"{name} has an infinite or enormous weight", "Correct or truncate it.")
    if weight_type == "frequency":
        table.refuse(values != np.round(values), f"{name} is not a whole number", "Use weight_type='sampling'.")
    if not (values > 0).any():
        raise DataError(f"{name} is 0 in every row, so nothing is left to fit.")
    return sample.keep(values > 0), values[values > 0]


_Found = TypeVar("_Found")

Outcomes = tuple[Floats, NDArray[Any]]
"""Times, and with them events or statuses."""
_FEW_ROWS = 1024
"""Up to here, one data set has a slot for each row, so that its programs serve any outcome."""


@dataclass(frozen=True)
class DataSets:
    """The observed outcomes, or m completed versions of them, made a chunk at a time."""

    observed: Sample
    completed: Callable[[Rows], Outcomes] | None = None
    """The times and events of the data sets with these numbers."""
    m: int = 1
    event_times: int | None = None
    """A bound on the distinct event times in any one stratum of any data set."""
    progress: bool = False
    counts: Floats | None = None
    """If each data set is a bootstrap sample, how often each row is in it."""
    weights: Floats | None = None
    """Sampling weights, under which a curve's variance is a sandwich."""
    subjects: Codes | None = None
    """Each row's subject, for that sandwich, if any has several rows."""

    @property
    def pooled(self) -> bool:
        return self.completed is not None

    def outcomes(self, members: Codes) -> Outcomes:
        """Times and events, of shape (members, rows)."""
        if self.completed is None:
            return self.observed.time[None], self.observed.event[None]
        return self.completed(members)

    def slots(self, time: Floats, event: Flags, strata: Codes) -> Slots:
        """The slots of a chunk, in a shape that all chunks share."""
        size = None if self.event_times is None else int(np.minimum(np.bincount(strata), self.event_times + 1).sum())
        if not self.pooled and (rows := padded_rows(len(self.observed))) <= _FEW_ROWS:
            size = rows
        return assign_slots(time, event, strata, start=self.observed.start, size=size)

    def map(self, analyse: Callable[[Chunk, Floats, Flags], _Found], width: int) -> list[_Found]:
        """Call `analyse(chunk, time, event)` on each chunk. Its kernel holds about `width` numbers a row."""
        size = choose_chunk_size(member_bytes(len(self.observed), width), self.m) if self.pooled else 1
        label = "Analysing" if self.progress else None
        return map_chunks(lambda chunk: analyse(chunk, *self.outcomes(chunk.members)), self.m, size, label)

    def describe(self, events: float) -> str:
        """The sample's size, for a result's notes."""
        count = len(self.observed) if self.pooled or self.counts is None else int(self.counts.sum())
        rows = f"{count:,} {'subjects' if self.observed.start is None else 'rows'}"
        weighted = "" if self.weights is None else " With sampling weights, and errors by the infinitesimal jackknife."
        if self.pooled:
            return f"{rows}, and on average {events:,.1f} events in each of {self.m:,} imputed data sets.{weighted}"
        return f"{rows}, {events:,.0f} events.{weighted}"


def member_bytes(rows: int, width: int) -> int:
    """The working memory of one data set in a batch."""
    return 8 * padded_rows(rows) * (2 * width + 12)


def read_chunk_size(chunk_size: int | None, bytes_each: int, total: int) -> int:
    """The user's choice, or else one that suits so many members of this size."""
    size = choose_chunk_size(bytes_each, total) if chunk_size is None else chunk_size
    size = whole_number("chunk_size", size, 1, 100_000)
    remedy = in_python("Lower `chunk_size`, or use fewer rows or terms.", "Use fewer rows or terms.")
    require_chunk(size, bytes_each, remedy)
    return size
