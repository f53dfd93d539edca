"""The input of the methods for dependent censoring: an outcome, a model for it and one for censoring, by group.

Covariates may be measured at visits. Each measurement holds from its visit until the subject's next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data._covariates import Covariates, Level, Standardised, estimable, read_covariates
from jaxsurv.data._expressions import as_value
from jaxsurv.data._formula import RightSide, parse_formula, parse_right_side
from jaxsurv.data._groups import Groups, read_groups
from jaxsurv.data._options import Columns, PerSubject, per_subject_flag, read_columns
from jaxsurv.data._outcome import is_later
from jaxsurv.data._sample import Sample, read_sample
from jaxsurv.data._table import Frame, Table
from jaxsurv.data._wording import listing, plural, show
from jaxsurv.errors import DataError, spelt, warn


@dataclass(frozen=True)
class Visits:
    """The measurements in order of subject and time. Each subject's first is at time 0, and no value is missing."""

    table: Table
    """The subject's own columns, with the measurements in force."""
    subject: Rows
    """A row of the sample."""
    time: Floats
    counts: dict[str, int] = field(default_factory=dict)
    """What was repaired or ignored, for the diagnostics."""

    @classmethod
    def at_baseline(cls, sample: Sample) -> "Visits":
        """Return one visit at time 0 for each subject, for covariates that never change."""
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
        """Return the ids of these subjects, for a message."""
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
        """Return the user's frame, with each measurement's value at time 0."""
        return self._subjects.frame.assign(**{name: self._values[name].array[self._time == 0] for name in self.varying})

    def given(self, sample: Sample) -> pd.DataFrame:
        """Return the sample's rows as the user gave them."""
        return self._subjects.frame.iloc[sample.table.positions]

    def of(self, sample: Sample) -> Visits:
        """Return the visits that fall within the follow-up of a sample that was read from `baseline()`."""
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


FAILURE, CENSORING = 0, 1
MODEL_NAMES = ("failure", "censoring")
_MOST_GROUPS = 10_000


class Predictors(NamedTuple):
    """One model's columns on some visits of one group."""

    columns: Standardised
    names: tuple[str, ...]
    levels: list[Level]


@dataclass(frozen=True)
class Auxiliaries:
    """A sample, with the terms of its failure and censoring models, which are fitted within each of `groups`."""

    sample: Sample
    rights: tuple[RightSide, RightSide]
    by: tuple[str, ...]
    groups: Groups
    visits: Visits
    given: pd.DataFrame | None
    """With a table of visits, the user's own rows; the sample's hold the values at time 0."""

    @classmethod
    def of(
        cls, sample: Sample, rights: tuple[RightSide, RightSide], by: Sequence[str], log: VisitLog | None = None
    ) -> "Auxiliaries":
        """Group a sample by `by` and by any strata. With a `log`, the sample must come from its baseline."""
        sample.require_one_row_each("This method takes changing covariates as `visits`, and")
        within = tuple(dict.fromkeys([*by, *rights[FAILURE].strata, *rights[CENSORING].strata]))
        groups = read_groups(within, sample.table)
        if len(groups) > min(_MOST_GROUPS, max(len(sample) / 4, 12)):
            raise DataError(f"{listing(within)} makes {len(groups):,} groups of {len(sample):,} subjects. Use fewer.")
        if log is None:
            return cls(sample, rights, within, groups, Visits.at_baseline(sample), None)
        return cls(sample, rights, within, groups, log.of(sample), log.given(sample))

    @property
    def varying(self) -> bool:
        """Return whether the covariates change over time."""
        return self.given is not None

    @cached_property
    def _covariates(self) -> dict[str, Covariates]:
        return {}

    def predictors(self, model: int, visits: Rows) -> Predictors:
        """Return one model's columns at these visits, without any that says nothing among them.

        There is a warning only for a column that says nothing in the whole sample, since the grouping explains others.
        """
        right = self.rights[model]
        if right.text not in self._covariates:
            whole = self._covariates[right.text] = read_covariates(right, self.visits.table)
            kept = estimable(whole.matrix, whole.names)[1]
            if idle := [name for place, name in enumerate(whole.names) if place not in kept]:
                warn(f"{listing(idle)} has no variance, or is a linear combination of other terms, and is left out.")
        whole = self._covariates[right.text]
        columns, kept = estimable(whole.matrix[visits], whole.names)
        levels = [Level(level.description, level.rows[visits]) for level in whole.levels]
        names = tuple(whole.names[place] for place in kept)
        return Predictors(columns, names, [level for level in levels if 0 < level.rows.sum() < visits.size])

    def dropouts(self, administrative: PerSubject | None) -> Flags:
        """Return the events of the censoring model: all who were censored, unless marked as administrative."""
        censored = ~self.sample.event
        if administrative is None:
            return censored
        return censored & ~per_subject_flag("administrative", administrative, self.sample.table, censored)

    def describe(self) -> str:
        """Return the words for a title that say within which groups the models were fitted."""
        return f", within {listing(self.by)}" if self.by else ""


def read_visit_log(
    data: object, visits: object, id: str | None, visit_time: str | None, rights: Sequence[RightSide]
) -> VisitLog | None:
    """Return the checked table of visits, or None if none was given."""
    if visits is None and (id is not None or visit_time is not None):
        raise DataError("`id` and `visit_time` describe `visits`, which was not given.")
    return None if visits is None else VisitLog(data, visits, id, visit_time, rights)


def read_auxiliaries(
    formula: str,
    data: Frame,
    censoring: str | None = None,
    by: Columns | None = None,
    visits: Frame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
) -> Auxiliaries:
    """Check the formula, the censoring model and the visits, and drop subjects who miss a value in either model."""
    failure = parse_formula(formula)[1]
    rights = failure, failure if censoring is None else parse_right_side(censoring, spelt("censoring"))
    within, log = read_columns("by", by), read_visit_log(data, visits, id, visit_time, rights)
    sample = read_sample(formula, data if log is None else log.baseline(), also=rights[1:], by=within)
    return Auxiliaries.of(sample, rights, within, log)
