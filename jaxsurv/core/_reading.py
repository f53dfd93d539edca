"""Reading who is in an analysis: whom to impute and until when, their weights, and subjects with several rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.core._cohort import Cohort, Weights
from jaxsurv.core._subjects import Subjects
from jaxsurv.data import (
    ANOTHER_UNIT,
    PerSubject,
    Sample,
    Table,
    is_later,
    label,
    listing,
    per_subject,
    per_subject_flag,
    quote,
    read_groups,
    read_time,
    refuse_another_unit,
    refuse_overlaps,
    show,
    whole_number,
)
from jaxsurv.errors import DataError, if_settable, in_python, spelt, warn
from jaxsurv.estimators.standard import weighted_rows

MOST_IMPUTATIONS = 1_000_000
_WITH_LATE_ENTRY = " js.analyse takes late entry. There, γ = +∞ is an event on leaving, and γ = −∞ is none until `end`."


class FollowUp(NamedTuple):
    """The censored subjects who have follow-up left to impute."""

    imputed: NDArray[np.bool_]
    end: NDArray[np.float64]
    """The end of follow-up; for a subject who is not imputed, their own time."""
    ends_in_event: NDArray[np.bool_] | None = None
    """See `Cohort`."""

    def of_imputed(self, name: str, option: PerSubject, sample: Sample) -> NDArray[np.float64]:
        """A per-subject option, which only those imputed need. It is 0 for the others."""
        return np.where(self.imputed, per_subject(name, option, sample.table, self.imputed), 0.0)


def read_imputations(m: int, least: int = 1) -> int:
    """The number of imputations."""
    return whole_number("m", m, least, MOST_IMPUTATIONS)


def _read_ends(end: PerSubject, sample: Sample, chosen: NDArray[np.bool_], everyone: bool) -> NDArray[np.float64]:
    name, table, longest = label("end", end), sample.table, sample.time.max()
    ends = per_subject("end", end, table, chosen)
    table.refuse(chosen & np.isinf(ends), f"{name} is infinite", "Give the time at which follow-up would stop.")
    if (early := chosen & is_later(sample.time, ends)).any():
        gap = (sample.time - ends)[early].max()
        rounding = "If the times are rounded, take the later of the two with maximum(...)."
        remedy = rounding if gap < longest / 100 else "Check that both have the same unit and origin."
        if np.ptp(ends[chosen]) == 0 and (chosen & ~early).any():
            remedy += f" For a horizon, impute only those who left before it, with {spelt('where')}."
        table.refuse(
            early,
            f"{name} puts the cut-off before the observed time, by up to {gap:.3g},",
            f"Follow-up cannot end before a subject was last seen. {remedy}",
        )
    # One distant end for everyone who is censored is a way to ask for no end.
    unlimited = everyone and np.unique(ends[chosen]).size == 1
    if chosen.any() and not unlimited and (usual := np.median(ends[chosen])) > ANOTHER_UNIT * longest:
        warn(
            f"{name} is typically {usual:.4g}, and the largest time is only {longest:.4g}. Check that both have the "
            "same unit: a difference of dates is in days."
        )
    return ends


def without_end(sample: Sample) -> str:
    """Return the message that asks for `end`."""
    time = quote(sample.outcome.time) if sample.outcome.time in sample.table else sample.outcome.time
    return (
        f"Give {spelt('end')}, the time until which each subject was to be followed: a column, an expression or a "
        "number. Without it, those who completed the study cannot be told from those who dropped out. If everyone who "
        f"was censored did drop out, use {spelt('end', f'max({time})')}."
    )


def read_follow_up(
    sample: Sample,
    where: PerSubject | None,
    end: PerSubject | None,
    final: NDArray[np.bool_] | None = None,
    gaps: bool = False,
) -> FollowUp:
    """Check `where` and `end`. A subject who is already at `end` is left alone.

    A caller that takes (start, stop] rows marks each subject's `final` one. With `gaps`, other things are imputed too.
    """
    if final is None:
        sample.require_one_row_each("This analysis", in_python(_WITH_LATE_ENTRY))
    table, censored = sample.table, ~sample.event if final is None else ~sample.event & final
    chosen = censored if where is None else per_subject_flag("where", where, table, censored)
    if end is None:
        ends = np.full(len(sample), sample.time.max())
    else:
        ends = _read_ends(end, sample, chosen, np.array_equal(chosen, censored))
    imputed = chosen & is_later(ends, sample.time)
    if not imputed.any() and not gaps:
        cause = "is censored" if not censored.any() else f"chosen by {spelt('where')} is censored before {spelt('end')}"
        warn(f"There is nothing to impute: no subject {cause}. Every completed data set is the observed one.")
    return FollowUp(imputed, np.where(imputed, ends, sample.time))


def read_event_by(event_by: PerSubject, sample: Sample) -> tuple[Sample, Floats]:
    """Check the times by which events are known to have happened, and let them shorten any intervals."""
    name, table = label("event_by", event_by), sample.table
    if len(sample.causes) > 1:
        raise DataError(f"{spelt('event_by')} does not say which cause an event had, so it cannot take Competing().")
    known = per_subject("event_by", event_by, table, np.zeros(len(sample), bool), np.nan)
    seen_free = sample.time if sample.seen_free is None else sample.seen_free
    table.refuse(
        is_later(seen_free, known),
        f"{name} is before the last time at which the subject was seen free of the event",
        "Check its unit and origin. Where no such time is known, leave it missing.",
    )
    refuse_another_unit(sample.time, known, ANOTHER_UNIT * sample.time.max(), f"the outcome's time and {name}", table)
    if sample.seen_free is not None:
        time = np.where(sample.in_interval, np.fmin(sample.time, known), sample.time)
        shortened = dataclasses.replace(
            sample, time=time, seen_free=np.where(is_later(time, seen_free), seen_free, time)
        )
        sample = shortened.keep(np.ones(len(sample), bool))
    return sample, known


def read_loading(applies_to: PerSubject, sample: Sample, follow_up: FollowUp) -> NDArray[np.float64]:
    """How much of γ each subject takes; 0 for one who is not imputed."""
    name = label("applies_to", applies_to)
    loading = follow_up.of_imputed("applies_to", applies_to, sample)
    sample.table.refuse(np.isinf(loading), f"{name} is infinite", "It only says who takes γ, which may be infinite.")
    if follow_up.imputed.any() and not loading.any():
        in_a_plan = f"An arm whose dropouts γ is to shift has none, so γ changes nothing there. Check {spelt('where')}."
        warn(
            if_settable(
                "applies_to", f"{name} shifts nobody who is imputed, so γ changes nothing. Check it.", in_a_plan
            )
        )
    return loading


Shape = Literal[
    "late entry, or several rows a subject", "weights", "competing risks", "events of unknown cause", "clusters"
]
ENTRY, WEIGHTS, COMPETING, UNKNOWN, CLUSTERS = _SHAPES = get_args(Shape)
_MOST_COPIES = 1e6
FEWEST_CLUSTERS, _FEW_CLUSTERS = 6, 15


def is_weighted(cohort: Cohort) -> bool:
    """Whether it has sampling weights."""
    return any(part is not None for part in cohort.weighting)


def refuse_shapes(subjects: Subjects, reasons: Mapping[Shape, str], name: str) -> None:
    """Refuse the first shape of these data for which there is a reason why something cannot take it."""
    cohort = subjects.cohort
    shapes: tuple[bool, ...] = cohort.entry is not None, is_weighted(cohort), cohort.causes > 1, subjects.unknown_causes
    shapes += (cohort.cluster is not None,)
    for shape, present in zip(_SHAPES, shapes, strict=True):
        if present and shape in reasons:
            raise DataError(f"{name} cannot take {shape}. {reasons[shape]}")


def name_cause(sample: Sample, number: int) -> str:
    """Return a cause's label, or a name such as "cause 2". The only event of `Surv()` is "the event"."""
    if not sample.causes:
        return "the event"
    label = sample.causes[number - 1]
    return label if isinstance(label, str) else f"cause {show(label)}"


class Rowwise(NamedTuple):
    """What a frame's rows have besides their outcome and their terms."""

    weighting: Weights = Weights()
    ids: Codes | None = None
    """Each row's subject, numbered in the order of the ids, if any has several rows."""
    clusters: Codes | None = None

    def keep(self, rows: Rows) -> "Rowwise":
        """These rows."""
        kept = (None if values is None else values[rows] for values in self.weighting)
        return Rowwise(Weights(*kept), *(None if codes is None else codes[rows] for codes in self[1:]))

    def first_of_cluster(self) -> Codes | None:
        """Return the place of the first row of each row's cluster."""
        if self.clusters is None:
            return None
        _, first, place = np.unique(self.clusters, return_index=True, return_inverse=True)
        return first[place].astype(np.int32)

    def last(self, time: Floats) -> Codes:
        """The place of each row's subject's last row."""
        if self.ids is None:
            return np.arange(time.size, dtype=np.int32)
        order = np.lexsort((time, self.ids))
        return order[np.searchsorted(self.ids[order], self.ids, side="right") - 1].astype(np.int32)

    def final(self, time: Floats) -> Flags:
        """Mark each subject's last row."""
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


def _read_clusters(sample: Sample, cluster: Sequence[str], rowwise: Rowwise) -> Codes:
    clusters, name = read_groups(cluster, sample.table), f"{spelt('cluster')} ({listing(cluster)})"
    if len(clusters) < FEWEST_CLUSTERS:
        raise DataError(
            f"{name} makes only {len(clusters)} clusters, and a variance between them needs {FEWEST_CLUSTERS}. "
            "If each has subjects of every arm, make them strata."
        )
    moves = clusters.codes != clusters.codes[rowwise.last(sample.time)]
    sample.table.refuse(moves, f"{name} changes within a subject", "Give each subject one cluster.")
    if len(clusters) < _FEW_CLUSTERS:
        warn(f"With only {len(clusters)} clusters the variance is itself uncertain, and intervals may be too narrow.")
    return clusters.codes


def read_shapes(
    sample: Sample, weights: PerSubject | None, id: str | None, given: Table, cluster: Sequence[str] = ()
) -> tuple[Sample, Rowwise]:
    """Subjects of weight 0 are left out. Entry at 0 for all, or weights of 1, are as none."""
    if id is None and (sample.start is not None or sample.table.repeated_id() not in cluster):
        _refuse_rows_without_id(sample)
    elif id is not None and sample.start is not None:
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
    if absent := [cause for k, cause in enumerate(sample.causes, start=1) if not (sample.status == k).any()]:
        raise DataError(f"Every event of the cause {listing(absent)} has weight 0. Leave those rows out.")
    if len(sample.causes) == 1 and (sample.status < 0).any():
        raise DataError(
            f"Only the cause {sample.causes[0]!r} is known to occur, so nothing tells what an unknown one might be. "
            "Leave out unknown=, to count it as a cause of its own."
        )
    return sample, rowwise._replace(clusters=_read_clusters(sample, cluster, rowwise) if cluster else None)
