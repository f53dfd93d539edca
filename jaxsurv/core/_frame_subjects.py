"""The subjects of a data frame, checked and padded on the host."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import jax
import numpy as np
import pandas as pd

from jaxsurv.arrays import AnyArray, Codes, Flags, Floats, Rows
from jaxsurv.core._cohort import Cohort, Grid, Grouping, Terms, last_rows
from jaxsurv.core._reading import FollowUp, Rowwise, is_weighted, name_cause, without_end
from jaxsurv.core._subjects import Part, Subjects
from jaxsurv.data import (
    ANOTHER_UNIT,
    FAILURE,
    Auxiliaries,
    PerSubject,
    RightSide,
    Sample,
    Standardised,
    Table,
    as_factor,
    assign_slots,
    columns_read,
    complete_rows,
    estimable,
    factor_columns,
    factor_source,
    has_two_values,
    label,
    listing,
    missing_in,
    parse_right_side,
    per_subject,
    per_subject_flag,
    place_of,
    read_groups,
    refuse_another_unit,
    row_counts,
    unless_dropped,
    with_first,
)
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimators.standard import AftDesign, CoxDesign, CoxFit, DataSets, Outcomes, fit_sample
from jaxsurv.numerics import TIE_TOLERANCE, TIES, Distribution, RiskSets, Ties
from jaxsurv.runtime import member, on_device, pad, padded_rows

_FEW_ROWS = 128
"""Up to here a grid has a slot for each row, so that its programs serve any outcome."""
_MOST_LEVELS = 12
"""A factor with more is not taken for the arm."""


class FrameSubjects(Subjects):
    """`given` is the user's own frame, and `stayed` marks the censored who were followed to their planned end."""

    sample: Sample
    missing = "refuse"
    """What becomes of a row in which an analysis would read a missing value."""
    planned = True
    """Whether the user gave `end`."""

    def __init__(
        self, sample: Sample, follow_up: FollowUp, rowwise: Rowwise, ties: Ties, given: pd.DataFrame, stayed: Flags
    ) -> None:
        one_of("ties", ties, TIES)
        self.sample, self.ties, self.given, self.stayed = sample, ties, given, stayed
        self.xp, self.strata, self.rowwise = np, sample.right.strata, rowwise
        self.cohort = Cohort(
            time=self._padded(sample.time),
            status=self._padded(sample.status.astype(np.int8)),
            weight=row_counts(len(sample)),
            end=self._padded(follow_up.end),
            imputed=self._padded(follow_up.imputed),
            entry=None if sample.start is None else self._padded(sample.start),
            causes=max(len(sample.causes), 1),
            weighting=jax.tree.map(self._padded, rowwise.weighting),
            subject=None if rowwise.ids is None else self._padded(rowwise.last(sample.time)),
            cluster=jax.tree.map(self._padded, rowwise.first_of_cluster()),
            seen_free=jax.tree.map(self._padded, sample.seen_free),
            ends_in_event=jax.tree.map(self._padded, follow_up.ends_in_event),
        )
        self.unknown_causes = bool((sample.status < 0).any())
        self._models: dict[str, tuple[CoxDesign, Terms]] = {}
        self._groupings: dict[tuple[str, ...], Grouping] = {}

    def __len__(self) -> int:
        return len(self.sample)

    def _padded(self, values: AnyArray) -> AnyArray:
        return pad(values, padded_rows(len(values)), axis=0)

    @property
    def follow_up(self) -> FollowUp:
        """Without the padding."""
        whole = FollowUp(self.cohort.imputed, self.cohort.end, self.cohort.ends_in_event)
        return jax.tree.map(lambda values: values[: len(self)], whole)

    @property
    def final(self) -> Flags:
        """Which rows are a subject's last, without the padding."""
        return last_rows(self.cohort)[: len(self)] > 0

    @property
    def completed_rows(self) -> Rows:
        """The dropouts, and the events whose time or cause is unknown."""
        return np.flatnonzero(self.cohort.imputed | self.cohort.in_interval | (self.cohort.status < 0))

    @property
    def censored(self) -> int:
        """How many subjects have no event."""
        return int(np.sum(self.final & ~self.sample.event))

    def keep(self, rows: Rows) -> Self:
        """These rows, in this order."""
        follow_up = jax.tree.map(lambda values: values[rows], self.follow_up)
        sample, rowwise = self.sample.keep(rows), self.rowwise.keep(rows)
        kept = type(self)(sample, follow_up, rowwise, self.ties, self.given, self.stayed[rows])
        kept.rows, kept.named, kept.missing, kept.planned = rows, self.named, self.missing, self.planned
        kept.planned_end = None if self.planned_end is None else self._padded(self.planned_end[rows])
        return kept

    def right(self, text: str | None) -> RightSide:
        return self.sample.right if text is None else parse_right_side(text, "`terms`")

    def numbers(self, name: str, option: PerSubject, needed: Flags) -> Floats:
        return self._padded(per_subject(name, option, self.sample.table, needed[: len(self)]))

    def times(self, name: str, option: PerSubject) -> Floats:
        values = per_subject(name, option, self.sample.table, np.zeros(len(self), bool), np.nan)
        time, names = self.sample.time, f"the outcome's time and {label(name, option)}"
        refuse_another_unit(time, values, ANOTHER_UNIT * time.max(), names, self.sample.table)
        return pad(values, self.cohort.time.size, np.nan)

    def flags(self, name: str, option: PerSubject, needed: Flags) -> Flags:
        return self._padded(per_subject_flag(name, option, self.sample.table, needed[: len(self)]))

    def groups(self, by: Sequence[str]) -> Grouping:
        if (key := tuple(by)) not in self._groupings:
            groups = read_groups(by, self.sample.table)
            self._groupings[key] = Grouping(key, self._padded(groups.codes), len(groups), groups.name)
        return self._groupings[key]

    def level(self, column: str, value: object) -> int:
        levels = read_groups([column], self.sample.table).labels.iloc[:, 0].tolist()
        if (place := place_of(value, levels)) is None:
            raise DataError(f"{column} has no level {value!r}. Its levels are {listing(map(repr, levels), 12)}.")
        return place

    def cause(self, value: object) -> tuple[int, str]:
        number = self.sample.cause_number(value)
        return number, name_cause(self.sample, number)

    def _model(self, text: str | None) -> tuple[CoxDesign, Terms]:
        right = self.right(text)
        if right.text not in self._models:
            design = CoxDesign.of(right, self.sample.table, self.ties, ["offset"])
            covariates, strata = design.covariates, design.strata
            self._models[right.text] = (
                design,
                Terms(
                    design.terms,
                    design.matrix,
                    design.centre,
                    design.scale,
                    Grouping(right.strata, self._padded(strata.codes), len(strata), strata.name),
                    design.offset,
                    covariates.levels,
                    covariates.terms,
                    covariates.references,
                    design.offset_centre,
                ),
            )
        return self._models[right.text]

    def design(self, text: str | None = None) -> CoxDesign:
        """The Cox model of these terms."""
        return self._model(text)[0]

    def terms(self, text: str | None = None) -> Terms:
        return self._model(text)[1]

    def matrix_at(self, column: str, level: int) -> Floats:
        table, design = self.sample.table, self.design()
        if any(column in columns_read(text, table) for text in design.right.offsets):
            raise DataError(f"The formula's offset reads {column}, which changes after censoring. Make it a term.")
        example = np.argmax(self.groups([column]).codes == level)
        values = table.frame[column].array[np.full(len(self), example)]
        changed = dataclasses.replace(table, frame=table.frame.assign(**{column: values}))
        return self._padded((design.covariates.encode(changed) - design.centre) / design.scale)

    def estimable(self, terms: Terms, groups: Grouping, group: int) -> list[int]:
        members = (groups.codes == group) & (self.cohort.weight > 0)
        return estimable(np.asarray(terms.matrix)[members], terms.names)[1].tolist() if members.any() else []

    def within(self, by: Sequence[str]) -> Iterator[Part]:
        auxiliaries = Auxiliaries.of(dataclasses.replace(self.sample, start=None), (self.sample.right,) * 2, tuple(by))
        for group, rows in enumerate(auxiliaries.groups.members()):
            (columns, names, levels), part = auxiliaries.predictors(FAILURE, rows), self.keep(rows)
            matrix = on_device(self._padded(columns.matrix))
            terms = Terms(names, matrix, columns.centre, columns.scale, part.groups(()), levels=levels)
            yield Part(auxiliaries.groups.name(group), part, terms)

    def aft(self, terms: Terms, dist: Distribution) -> AftDesign:
        columns = Standardised(np.asarray(terms.matrix)[: len(self)], terms.centre, terms.scale)
        offset = None if terms.offset is None else np.asarray(terms.offset)[: len(self)] + terms.offset_centre
        return AftDesign.of(columns, terms.names, terms.levels, self.sample.time, dist, offset)

    def grid(self, cohort: Cohort, strata: Grouping, points: tuple[Floats, Codes] | None = None) -> Grid:
        # A row at time 0 in every stratum makes each open there, so that any time can be looked up in any of them.
        rows, origins = cohort.time.size, np.arange(strata.count, dtype=np.int32)
        times, codes = points or (np.zeros(0), origins[:0])
        size = rows + times.size + origins.size
        start = None if cohort.entry is None else pad(cohort.entry, size)
        time, event = pad(np.append(cohort.time, times), size), pad(np.append(cohort.event, times >= 0), size)
        every, room = np.concatenate([strata.codes, codes, origins]), size if rows <= _FEW_ROWS else None
        slots = member(assign_slots(time, event, every, start=start, size=room), 0)
        entry = None if start is None else slots.risk.entry[:rows]
        risk = RiskSets(slots.risk.exit[:rows], slots.risk.event[:rows], slots.risk.opens, entry)
        used = slots.stratum >= 0
        keys = slots.stratum[used] + 1j * slots.time[used]  # NumPy orders complex numbers by their real part first

        def locate(stratum: Codes, time: Floats) -> Codes:
            wanted = stratum + 1j * (time * (1 + TIE_TOLERANCE))
            order, slot = np.argsort(wanted.imag, axis=None), np.empty(wanted.shape, np.int32)
            # In order of time, each search finds its keys in the cache.
            slot.ravel()[order] = np.searchsorted(keys, wanted.ravel()[order], side="right") - 1
            return slot

        return Grid(risk, slots.time, locate)

    def risk_sets(self, time: Floats, event: Flags, strata: Grouping, most: int) -> tuple[RiskSets, Floats]:
        real = slice(len(self))
        slots = DataSets(self.sample, event_times=most).slots(time[:, real], event[:, real], strata.codes[real])
        return slots.risk, slots.time

    def with_references(self, references: Mapping[str, object], *, implied: bool = False) -> Self:
        table, changed = self.sample.table, {}
        for name, value in references.items():
            column, level = table.column(name), self.level(name, value)
            if level == 0 and (not pd.api.types.is_numeric_dtype(column) or implied or _is_indicator(column)):
                continue
            factor = as_factor(column).cat.remove_unused_categories()
            changed[name] = with_first(factor, factor.cat.categories[level]).array
        return self.with_columns(changed) if changed else self

    def with_columns(self, changed: Mapping[str, object]) -> Self:
        """Return the same subjects with other values in these columns."""
        other, table = copy.copy(self), self.sample.table
        table = dataclasses.replace(table, frame=table.frame.assign(**changed))
        other.sample, other._models, other._groupings = dataclasses.replace(self.sample, table=table), {}, {}
        return other

    def with_terms_of(self, other: "FrameSubjects") -> Self:
        """With the formula and the columns of another reading of the same rows."""
        changed = copy.copy(self)
        changed.sample, changed.strata = dataclasses.replace(self.sample, right=other.sample.right), other.strata
        changed._models = {other.sample.right.text: other._model(None)}
        return changed

    def factors(self) -> list[str]:
        terms = self.sample.right.term_columns(self.sample.table).values()
        columns = list(dict.fromkeys(name for names in terms if len(names) == 1 for name in names))
        return [name for name in columns if name in self.named] or [
            name for name in columns if self.groups([name]).count <= _MOST_LEVELS
        ]

    def first_factor(self, terms: Sequence[str], text: str | None = None) -> tuple[str, ...]:
        model, table = self.terms(text), self.sample.table
        for term in (term for term in self.right(text).terms if str(term) in terms and len(term.factors) == 1):
            factor, column = term.factors[0], np.asarray(model.matrix)[: len(self), model.places[str(term)][0]]
            if factor.expr in model.references or has_two_values(column):
                read = factor_columns(factor, table)
                for source in (*(read if len(read) == 1 else ()), factor_source(factor.expr)):
                    if self.groups([source]).count <= _MOST_LEVELS:
                        return (source,)
        return ()

    def reads(self, expression: str, column: str) -> bool:
        return column in columns_read(expression, self.sample.table)

    def with_terms(self, terms: Sequence[str]) -> Self:
        text = " + ".join([self.sample.right.text, *terms])
        wider = copy.copy(self.complete_in(" + ".join(terms), ()))
        wider.sample, wider.rows = dataclasses.replace(wider.sample, right=self.right(text)), None
        return wider

    def require_end(self) -> None:
        """Refuse to treat the censored as unlike those who stayed, if nothing says which of them left early."""
        if not self.planned and self.cohort.imputed.any():
            raise DataError(without_end(self.sample))

    def refuse(self, rows: Flags, problem: str, remedy: str) -> None:
        self.sample.table.refuse(rows[: len(self)], problem, remedy)

    def complete_in(self, terms: str | None, by: Sequence[str]) -> Self:
        rights = [] if terms is None else [self.right(terms)]
        table = self.sample.table
        complete = complete_rows(missing_in(rights, by, table), table, unless_dropped(self.missing, False))
        return self if complete.all() else self.keep(np.flatnonzero(complete))


def _is_indicator(column: pd.Series) -> bool:
    """Whether a numeric column's coefficient is already the contrast of its two values."""
    values = np.unique(column.to_numpy(float))
    return values.size == 2 and values[1] - values[0] == 1


def standard_cox(subjects: FrameSubjects, terms: str | None, cause: object, outcomes: Outcomes | None = None) -> CoxFit:
    """Fit `js.cox` to these subjects, or to one version of their times and statuses, with their weights."""
    complete = subjects.complete_in(terms or subjects.sample.right.text, ())
    (number, name), (weighting, ids, codes) = complete.cause(cause), complete.rowwise
    sample = complete.sample.of_cause(number)
    if outcomes is not None:
        rows = slice(None) if complete is subjects else complete.rows
        sample = sample.with_outcome(outcomes[0][0][rows], outcomes[1][0][rows] == number)
    weights = weighting.weighed(np.ones(len(complete))) if is_weighted(complete.cohort) else None
    units = ids if codes is None else codes
    clusters = None if units is None else read_groups(["id"], Table.of(pd.DataFrame({"id": units})))
    fit = fit_sample(sample, complete.design(terms), None, weights, weights is not None or codes is not None, clusters)
    if complete.cohort.causes == 1:
        return fit
    return dataclasses.replace(fit, notes=(*fit.notes, f"The event is {name}. Any other or unknown cause is censored."))
