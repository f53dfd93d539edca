"""The subjects, the assumption and the engine of one analysis, and the steps that all its questions share."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Assumption
from jaxsurv.core import Engine, Estimator, Evaluated, FrameSubjects, Modelled, Shift, is_weighted, warn_of_omitted
from jaxsurv.data import listing, plural, show
from jaxsurv.errors import DataError, JaxsurvWarning, spelt
from jaxsurv.estimands import read_estimand
from jaxsurv.results import Diagnostics

if TYPE_CHECKING:
    from jaxsurv.bayes import BayesianEngine

_VARIANCES = {
    "rubin": "The variance is Rubin's.",
    "sampling": "The variance is the sampling variance: the spread of this estimate over repeated trials.",
    "posterior": (
        "Estimates are posterior means, with central credible intervals. A p-value is twice the smaller posterior "
        "tail, and 'significant' means that the interval is clear."
    ),
}


class Context(NamedTuple):
    """The fields that every result of an analysis has."""

    notes: tuple[str, ...]
    warnings: tuple[JaxsurvWarning, ...]
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Study:
    """In `compared`, which the estimands see, each named control is its column's first level. `compare` makes it so."""

    subjects: FrameSubjects
    compared: FrameSubjects
    compare: Callable[[FrameSubjects], FrameSubjects]
    assumption: Assumption
    engine: Engine
    warnings: tuple[JaxsurvWarning, ...] = ()
    """Those of reading the data, which every result carries."""
    own_modelled: Modelled | None = None
    """If the draws may come from other terms than the formula's."""

    @property
    def imputed(self) -> int:
        return int(self.subjects.cohort.imputed.sum())

    @property
    def modelled(self) -> Modelled:
        return self.assumption._modelled(self.subjects.sample) if self.own_modelled is None else self.own_modelled

    @property
    def bayesian(self) -> "BayesianEngine":
        """The engine, if it has a posterior."""
        if self.engine.variance != "posterior":
            raise DataError(f"There is no posterior. Use {spelt('engine', 'bayesian')}.")
        return cast("BayesianEngine", self.engine)

    @property
    def assumed(self) -> str:
        """The assumption in words. The Bayesian engine has a model of its own, and says so itself."""
        words = self.assumption.describe()
        return words.replace(", by a Cox model", "") if self.engine.variance == "posterior" else words

    @property
    def variance_note(self) -> str:
        return _VARIANCES[self.engine.variance]

    def estimator(self, estimand: object) -> Estimator:
        """It warns of an effect that the assumption's draws do not carry."""
        checked = read_estimand(estimand)
        estimator = checked._for(self.compared)
        estimator.again = lambda subjects: checked._prepare(self.compare(subjects))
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
        rows = "" if self.subjects.cohort.subject is None else f" in {len(sample):,} rows"
        counts = (
            f"{plural(self.subjects.final.sum(), 'subject')}{rows} and {plural(sample.event.sum(), 'event')}. Of the "
            f"{self.subjects.censored:,} censored, {self.imputed:,} are {self.engine.describe()}"
        )
        if shift is None or not (shift.swept or shift.shifted):
            return f"{counts}."
        size = (
            f"γ{shift.profile.describe() if shift.profile else ''}" if shift.swept else shift.describe(shift.takers[0])
        )
        if shift.swept and (shift.words or any(target.cause for target in shift.targets)):
            size += f" on {listing([target.words for target in shift.targets])}"
            size += f", on top of {shift.words}" * bool(shift.words)
        unknown = int(np.sum(shift.takers.any(axis=0) & (self.subjects.cohort.status < 0)))
        also = f" and {plural(unknown, 'event')} of unknown cause" * bool(unknown)
        return f"{counts}, and {shift.shifted - unknown:,} of those{also} are shifted by {size}."

    @property
    def shape_notes(self) -> tuple[str, ...]:
        """How late entry, changing covariates and weights are taken."""
        cohort, notes = self.subjects.cohort, []
        if cohort.subject is not None:
            notes.append("After censoring, a subject keeps the values of their last row.")
        elif cohort.entry is not None:
            notes.append("Subjects are at risk only from their entry, which is taken as independent of the outcome.")
        if is_weighted(cohort):
            ties = "" if cohort.weighting.copies is None else " Being whole numbers, they count as copies in any ties."
            notes.append(f"The weights are taken as known, and the errors are a sandwich. Counts are unweighted.{ties}")
        return tuple(notes)

    def _beyond_end(self, time: float | None) -> tuple[str, ...]:
        cohort = self.subjects.cohort
        if time is None or not self.imputed or time <= (last := cohort.end[cohort.imputed].max()):
            return ()
        return (f"No dropout is followed past {show(last)}: from there to {show(time)} they count as censored.",)

    def context(self, estimator: Estimator, shift: Shift, found: Evaluated | None = None) -> Context:
        """What a reader needs beside a result's table."""
        entries, notes = self.engine.report(None if found is None else found.tallies)
        own = (
            self.describe(shift),
            *estimator.quantity.notes,
            f"{self.assumed}.",
            self.variance_note,
            *self.shape_notes,
            *self._beyond_end(estimator.landmark),
        )
        return Context((*own, *notes), self.warnings, Diagnostics(entries))

    def carrying(self, warnings: tuple[JaxsurvWarning, ...]) -> "Study":
        """With the same engine, and so the same fits."""
        return dataclasses.replace(self, warnings=warnings)
