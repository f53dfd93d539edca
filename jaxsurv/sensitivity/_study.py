"""The subjects, the assumption and the engine of one analysis, and the steps that all its questions share."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Assumption, BySubject
from jaxsurv.core import Engine, Estimator, Evaluated, FrameSubjects, Modelled, Shift, read_follow_up, warn_of_omitted
from jaxsurv.data import Frame, PerSubject, is_later, per_subject, plural, read_sample
from jaxsurv.errors import DataError, JaxsurvWarning
from jaxsurv.estimands import read_estimand
from jaxsurv.numerics import Ties
from jaxsurv.results import Diagnostics

_VARIANCES = {
    "rubin": "The variance is Rubin's.",
    "sampling": "The variance is the sampling variance: the spread of this estimate over repeated trials.",
}


def read_subjects(
    formula: str,
    data: Frame,
    assumption: Assumption,
    where: PerSubject | None,
    end: PerSubject | None,
    ties: Ties,
    also: tuple[str, ...],
    named: Mapping[str, object],
) -> FrameSubjects:
    """The rows that have all that the assumption, and `also`, read; and the dropouts among them."""
    needs = assumption._needs(formula, data)
    sample = read_sample(needs.formula, needs.data, also=needs.rights, by=needs.by + also, honours=["offset"])
    follow_up, stayed = read_follow_up(sample, where, end), np.zeros(len(sample), bool)
    sample.require_events()
    if end is not None:
        ends = per_subject("end", end, sample.table, follow_up.imputed)
        stayed = ~sample.event & ~is_later(ends, sample.time) & (ends != 0)
    subjects = FrameSubjects(sample, follow_up, ties, data, stayed)
    subjects.named = {*named, *assumption._references()}
    return assumption.selected(subjects) if isinstance(assumption, BySubject) else subjects


def read_references(reference: object) -> dict[str, object]:
    """The user's choice of each column's control level."""
    if reference is not None and not (
        isinstance(reference, Mapping) and all(isinstance(key, str) for key in reference)
    ):
        raise DataError(f"`reference` is {reference!r}. Give a column and its level, as in {{'arm': 'Placebo'}}.")
    return dict(reference or {})


class Context(NamedTuple):
    """The fields that every result of an analysis has."""

    notes: tuple[str, ...]
    warnings: tuple[JaxsurvWarning, ...]
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Study:
    """In `compared`, which the estimands see, each named control is its column's first level."""

    subjects: FrameSubjects
    compared: FrameSubjects
    assumption: Assumption
    engine: Engine
    warnings: tuple[JaxsurvWarning, ...] = ()
    """Those of reading the data, which every result carries."""

    @property
    def imputed(self) -> int:
        return int(self.subjects.cohort.imputed.sum())

    @property
    def modelled(self) -> Modelled:
        return self.assumption._modelled(self.subjects.sample)

    @property
    def variance_note(self) -> str:
        return _VARIANCES[self.engine.variance]

    def estimator(self, estimand: object) -> Estimator:
        """It warns of an effect that the assumption's draws do not carry."""
        checked = read_estimand(estimand)
        estimator = checked._prepare(self.compared)
        if self.imputed:
            warn_of_omitted(checked._asks(self.subjects.sample), self.modelled)
        return estimator

    def evaluate(self, estimator: Estimator, shift: Shift, scenarios: Floats) -> Evaluated:
        """And check the tail."""
        found = self.engine.evaluate(estimator, shift, scenarios)
        self.engine.check_tail(estimator, shift, scenarios, np.sqrt(found.estimates.variance))
        return found

    def describe(self, shift: Shift | None = None) -> str:
        """Who is imputed and who is shifted."""
        sample = self.subjects.sample
        counts = (
            f"{plural(len(sample), 'subject')} and {plural(sample.event.sum(), 'event')}. Of the "
            f"{np.sum(~sample.event):,} censored, {self.imputed:,} are {self.engine.describe()}"
        )
        if shift is None or not (shift.swept or shift.shifted):
            return f"{counts}."
        size = (
            f"γ{shift.profile.describe() if shift.profile else ''}" if shift.swept else shift.describe(shift.takers[0])
        )
        return f"{counts}, and {shift.shifted:,} of those are shifted by {size}."

    def context(self, estimator: Estimator, shift: Shift, found: Evaluated | None = None) -> Context:
        """What a reader needs beside a result's table."""
        entries, notes = self.engine.report(None if found is None else found.tallies)
        own = (
            self.describe(shift),
            *estimator.quantity.notes,
            f"{self.assumption.describe()}.",
            self.variance_note,
        )
        return Context((*own, *notes), self.warnings, Diagnostics(entries))

    def carrying(self, warnings: tuple[JaxsurvWarning, ...]) -> "Study":
        """With the same engine, and so the same fits."""
        return dataclasses.replace(self, warnings=warnings)
