"""Measurements over time, each of which holds from its visit until the subject's next."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats, Rows
from jaxsurv.data._expressions import as_value
from jaxsurv.data._formula import RightSide
from jaxsurv.data._frames import Frame
from jaxsurv.data._outcome import is_later
from jaxsurv.data._sample import Sample
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, plural, show
from jaxsurv.errors import DataError, warn


@dataclass(frozen=True)
class Visits:
    """Ordered by subject and then by time. Each subject's first is at time 0, and no value is missing."""

    table: Table
    """The subject's own columns, with the measurements in force."""
    subject: Rows
    """A row of the sample."""
    time: Floats
    counts: dict[str, int] = field(default_factory=dict)
    """What was repaired or ignored, for the diagnostics."""

    @classmethod
    def at_baseline(cls, sample: Sample) -> "Visits":
        """For covariates that never change."""
        return cls(sample.table, np.arange(len(sample)), np.zeros(len(sample)))


class VisitLog:
    """A table of visits, checked and joined to all the rows of the user's frame."""

    def __init__(self, data: Frame, visits: Frame, id: object, visit_time: object, rights: Sequence[RightSide]) -> None:
        if not isinstance(id, str) or not isinstance(visit_time, str):
            raise DataError("`visits` needs `id`, the column that joins it to `data`, and `visit_time`, its clock.")
        self._subjects, log = Table.of(data), Table.of(visits, "visits")
        self._id, self._ids = id, self._subjects.column(id)
        self._subjects.refuse(self._ids.isna().to_numpy(), f"{id} is missing", "Visits are joined on it.")
        self._subjects.refuse(self._ids.duplicated().to_numpy(), f"{id} repeats", "`data` needs one row a subject.")
        for name in (id, visit_time):
            if name not in log:
                raise DataError(f"`visits` has no column {name!r}. Its columns are {listing(log.frame.columns, 12)}.")
        both = Table.of(pd.DataFrame(index=[0], columns=list({*log.frame.columns, *self._subjects.frame.columns})))
        read = dict.fromkeys(name for right in rights for names in right.term_columns(both).values() for name in names)
        self.varying = sorted(name for name in read if name in log and name != id)
        if not self.varying:
            raise DataError("No column of `visits` is among the terms, so it would change nothing. Add one.")
        time = as_value(log.column(visit_time))
        if time.kind != "number":
            raise DataError(f"In `visits`, {visit_time} must be a number, on the outcome's clock and in its unit.")
        log.refuse(~np.isfinite(time.data), f"In `visits`, {visit_time} is missing", "Date those visits, or drop them.")
        subject = pd.Index(self._ids.astype(object)).get_indexer(log.column(id).astype(object))
        if (unknown := subject < 0).all():
            raise DataError(f"No {id} in `visits` is in `data`. Check that both hold numbers, or both text.")
        if unknown.any():
            strangers = listing(log.column(id)[unknown].unique())
            warn(f"{plural(unknown.sum(), 'visit')} for an {id} that is not in `data` ({strangers}) are ignored.")
        self.counts = {"visits_of_unknown_subjects": int(unknown.sum())}
        values = pd.DataFrame({name: log.column(name).array for name in self.varying})
        order = np.lexsort((time.data, subject))[unknown.sum() :]
        self._settle(subject[order], time.data[order], values.iloc[order].reset_index(drop=True))

    def _name(self, subjects: Rows) -> str:
        return f"{self._id} {listing(self._ids.iloc[np.unique(subjects)])}"

    def _settle(self, subject: Rows, time: Floats, values: pd.DataFrame) -> None:
        """Merge repeats, carry values forward over gaps, and start everyone from their last visit at or before 0."""
        repeat = np.append(False, (np.diff(subject) == 0) & (np.diff(time) <= 1e-10 * np.abs(time[1:])))
        if repeat.any():
            visit = np.cumsum(~repeat) - 1
            grouped = values.groupby(visit)
            for place, column in np.argwhere(grouped.nunique().to_numpy() > 1):
                row = np.searchsorted(visit, place)
                raise DataError(
                    f"{self._name(subject[row : row + 1])} has repeated visits at time {show(time[row])}, with "
                    f"different values of {self.varying[column]}. Keep one, or their mean."
                )
            subject, time, values = subject[~repeat], time[~repeat], grouped.first()
        filled = values.groupby(subject).ffill()
        superseded = np.append((np.diff(subject) == 0) & (time[1:] <= 0), False)
        carried = (values.isna() & filled.notna()).to_numpy()[~superseded].sum()
        self.counts |= {"repeated_visits": int(repeat.sum()), "values_carried_forward": int(carried)}
        self._subject, self._time = subject[~superseded], np.maximum(time[~superseded], 0.0)
        self._values = filled[~superseded]
        first = self._time == 0
        if (absent := np.setdiff1d(np.arange(len(self._ids)), self._subject[first])).size:
            raise DataError(
                f"{self._name(absent)}: no baseline visit, at or before time 0. A later one cannot stand in, since it "
                "would be used before its time. Add the baseline values to `visits`, or drop those subjects."
            )
        for name in self.varying:
            if (gap := first & self._values[name].isna().to_numpy()).any():
                raise DataError(f"{name} is missing at baseline for {self._name(self._subject[gap])}. Fill it in.")

    def baseline(self) -> pd.DataFrame:
        """The user's frame, with each measurement's value at time 0."""
        return self._subjects.frame.assign(**{name: self._values[name].array[self._time == 0] for name in self.varying})

    def given(self, sample: Sample) -> pd.DataFrame:
        """The sample's rows as the user gave them."""
        return self._subjects.frame.iloc[sample.table.positions]

    def of(self, sample: Sample) -> Visits:
        """The visits that fall within the follow-up of a sample that was read from `baseline()`."""
        row = np.full(len(self._ids), -1)
        row[sample.table.positions] = np.arange(len(sample))
        subject = row[self._subject]
        late = (subject >= 0) & is_later(self._time, sample.time[subject])
        if late.any():
            warn(
                f"{plural(late.sum(), 'visit')} after the subject's last time are ignored "
                f"({self._name(self._subject[late])}). Check that both tables have the same clock."
            )
        kept = (subject >= 0) & ~late
        measured = {name: self._values[name].array[kept] for name in self.varying}
        table = Table.of(sample.table.frame.iloc[subject[kept]].assign(**measured))
        return Visits(table, subject[kept], self._time[kept], self.counts | {"visits_after_last_time": int(late.sum())})
