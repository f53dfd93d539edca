"""Weights, and subjects with several rows: reading them, and refusing a shape that something cannot take."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.core._cohort import Cohort, Weights
from jaxsurv.core._subjects import Subjects
from jaxsurv.data import (
    PerSubject,
    Sample,
    Table,
    is_later,
    label,
    listing,
    read_groups,
    read_time,
    refuse_overlaps,
    show,
)
from jaxsurv.errors import DataError, spelt
from jaxsurv.estimators.standard import weighted_rows

Shape = Literal["late entry, or several rows a subject", "weights", "competing risks", "events of unknown cause"]
ENTRY, WEIGHTS, COMPETING, UNKNOWN = _SHAPES = get_args(Shape)
_MOST_COPIES = 1e6


def is_weighted(cohort: Cohort) -> bool:
    """Whether it has sampling weights."""
    return any(part is not None for part in cohort.weighting)


def refuse_shapes(subjects: Subjects, reasons: Mapping[Shape, str], name: str) -> None:
    """Refuse the first shape of these data for which there is a reason why something cannot take it."""
    cohort = subjects.cohort
    shapes = cohort.entry is not None, is_weighted(cohort), cohort.causes > 1, subjects.unknown_causes
    for shape, present in zip(_SHAPES, shapes, strict=True):
        if present and shape in reasons:
            raise DataError(f"{name} cannot take {shape}. {reasons[shape]}")


def name_cause(sample: Sample, number: int) -> str:
    """Such as "cause 2", or its label. The only event of `Surv()` is "the event"."""
    if not sample.causes:
        return "the event"
    own = sample.causes[number - 1]
    return own if isinstance(own, str) else f"cause {show(own)}"


class Rowwise(NamedTuple):
    """What a frame's rows have besides their outcome and their terms."""

    weighting: Weights = Weights()
    ids: Codes | None = None
    """Each row's subject, numbered in the order of the ids, if any has several rows."""

    def keep(self, rows: Rows) -> "Rowwise":
        """These rows."""
        kept = (None if values is None else values[rows] for values in self.weighting)
        return Rowwise(Weights(*kept), None if self.ids is None else self.ids[rows])

    def last(self, time: Floats) -> Codes:
        """The place of each row's subject's last row."""
        if self.ids is None:
            return np.arange(time.size, dtype=np.int32)
        order = np.lexsort((time, self.ids))
        return order[np.searchsorted(self.ids[order], self.ids, side="right") - 1].astype(np.int32)

    def final(self, time: Floats) -> Flags:
        """Which rows are a subject's last."""
        return self.last(time) == np.arange(time.size)


def _refuse_rows_without_id(sample: Sample) -> None:
    """Refuse rows that look like the parts of one subject's follow-up, since each would pass for a dropout."""
    if (repeated := sample.table.repeated_id()) is not None:
        raise DataError(
            f"{repeated} repeats, and each row would count as a subject. If a subject has several intervals, name "
            f"their column with {spelt('id')}, and write Surv(start, stop, event). Otherwise keep one row for each, or "
            f"remove {repeated} if it does not name the subjects."
        )
    if sample.start is None or sample.table.id_columns():
        return
    starts, times = np.unique(sample.start[sample.start > 0], return_counts=True)
    stops = np.sort(sample.time[~sample.event])
    if starts.size and (np.searchsorted(stops, starts, side="right") - np.searchsorted(stops, starts) >= times).all():
        raise DataError(
            "Every late start is another row's stop, so a subject may have several rows. Name the subjects' column "
            f"with {spelt('id')}. If each row is a different subject, a column that numbers the rows will do."
        )


def _without_spare_rows(sample: Sample, id: str) -> Sample:
    """Leave out the rows of no length, except where a subject has no other."""
    assert sample.start is not None
    codes, lasts = read_groups([id], sample.table).codes, is_later(sample.time, sample.start)
    only = ~np.isin(codes, codes[lasts]) & Rowwise(ids=codes).final(sample.time)
    return sample.keep(lasts | only)


def _read_ids(sample: Sample, id: str, given: Table) -> Codes | None:
    subjects, table = read_groups([id], sample.table), sample.table
    refuse_overlaps(
        subjects, sample.start, sample.time, "Give each row its own interval, as in Surv(start, stop, event)."
    )
    if sample.start is not None and len(given) > len(table):
        _refuse_lost_outcomes(sample, id, given)
    if len(subjects) == len(sample):
        return None
    table.refuse(
        sample.event & ~Rowwise(ids=subjects.codes).final(sample.time),
        f"A subject ({id}) is followed after an event",
        "Only a first event can be completed. Keep each subject's rows up to it.",
    )
    return subjects.codes


def _refuse_lost_outcomes(sample: Sample, id: str, given: Table) -> None:
    """A subject whose last row was dropped would pass for a dropout."""
    assert sample.outcome.start is not None
    time, start = (read_time(text, given) for text in (sample.outcome.time, sample.outcome.start))
    codes, reached = pd.factorize(given.column(id))[0], np.full(len(given) + 1, np.nan)
    np.fmax.at(reached, codes[sample.table.positions], sample.time)
    dropped = ~np.isin(np.arange(len(given)), sample.table.positions) & (time != start)
    given.refuse(
        dropped & ~np.isnan(reached[codes]) & ~(time <= reached[codes]),
        "A subject's last interval has a missing value, and without it they would pass for a dropout,",
        "Fill it, as by carrying the last value forward, or drop all their rows.",
    )


def _weighting(values: Floats) -> Weights:
    if (values == 1).all():
        return Weights()
    whole = (values == np.round(values)).all() and values.max() <= _MOST_COPIES
    return Weights(copies=values) if whole else Weights(scale=values / values.mean())


def read_shapes(sample: Sample, weights: PerSubject | None, id: str | None, given: Table) -> tuple[Sample, Rowwise]:
    """Subjects of weight 0 are left out. Entry at 0 for all, or weights of 1, are as none."""
    if id is None:
        _refuse_rows_without_id(sample)
    elif sample.start is not None:
        sample = _without_spare_rows(sample, id)
    rowwise = Rowwise(ids=None if id is None else _read_ids(sample, id, given))
    if weights is not None:
        kept, values = weighted_rows(sample, weights, "sampling")
        assert values is not None
        counts = np.isin(sample.table.positions, kept.table.positions)
        sample.table.refuse(
            counts != counts[rowwise.last(sample.time)],
            f"{label('weights', weights)} is 0 for only some of a subject's intervals,",
            "Give all of them a weight, or none.",
        )
        sample, rowwise = kept, rowwise.keep(np.flatnonzero(counts))._replace(weighting=_weighting(values))
    if sample.start is not None and not sample.start.any():
        sample = dataclasses.replace(sample, start=None)
    if absent := [each for k, each in enumerate(sample.causes, start=1) if not (sample.status == k).any()]:
        raise DataError(f"Every event of the cause {listing(absent)} has weight 0. Leave those rows out.")
    if len(sample.causes) == 1 and (sample.status < 0).any():
        raise DataError(
            f"Only the cause {sample.causes[0]!r} is known to occur, so nothing tells what an unknown one might be. "
            "Leave out unknown=, to count it as a cause of its own."
        )
    return sample, rowwise
