"""The subjects, the assumption and the engine of one analysis, and the steps that all its questions share."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jaxsurv.assumptions import Assumption, BySubject, Independent, groups_apart
from jaxsurv.core import (
    ONCE,
    Engine,
    Estimator,
    Evaluated,
    FrameSubjects,
    Modelled,
    Shift,
    grouping_columns,
    is_weighted,
    omitted_terms,
    standing_for_units,
    warn_of_omitted,
)
from jaxsurv.data import as_factor_term, columns_read, listing, plural, show, three_digits
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.errors import DataError, JaxsurvWarning, gathering_warnings, in_python, spelt, warn
from jaxsurv.estimands import Estimand, read_estimand
from jaxsurv.results import Diagnostics

if TYPE_CHECKING:
    from jaxsurv.engines.bayes import BayesianEngine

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
    build: "Callable[[FrameSubjects], Study]"
    """Makes the same study for a question that needs another model."""
    built: "dict[object, Study]"
    """Those that it has made, which keep their fits."""
    warnings: tuple[JaxsurvWarning, ...] = ()
    """Those of reading the data, which every result carries."""
    own_modelled: Modelled | None = None
    """If the draws come from a NumPyro model of the user's, whose terms cannot change."""
    added: tuple[str, ...] = ()
    """The terms that the question in hand has added to the formula."""
    confounding: dict[str, str] = field(default_factory=dict)
    """What has been found of each unadjusted estimand, so that it is standardised only once."""

    @property
    def imputed(self) -> int:
        return int(self.subjects.cohort.imputed.sum())

    @property
    def modelled(self) -> Modelled:
        if self.own_modelled is not None:
            return self.own_modelled
        return self._carried(self.subjects, self.assumption._apart(self.engine.subjects))

    def _carried(self, subjects: FrameSubjects, apart: Sequence[str]) -> Modelled:
        """Return the effects that the draws carry. The Bayesian engine's groups need a term to differ in level."""
        groups = grouping_columns((*apart, *self.assumption._by), subjects.sample.table).values()
        effects = self.assumption._modelled(subjects.sample)
        return effects if self.engine.variance == "posterior" else (*effects, frozenset[str]().union(*groups))

    def _model_of(self, subjects: FrameSubjects) -> object:
        """Return all that the model depends on and that a question may change."""
        parts = self.assumption.distinct if isinstance(self.assumption, BySubject) else [self.assumption]
        placing = () if subjects.cohort.seen_free is None else groups_apart(subjects, [])
        return subjects.sample.right.text, *map(frozenset, (placing, *(part._apart(subjects) for part in parts)))

    def _widened(self, asked: Mapping[str, frozenset[str]], apart: Sequence[str]) -> list[str]:
        """Return the terms that are `asked` about and that the draws would ignore, if the model can take them."""
        if not self.assumption._fits_formula or self.own_modelled is not None:
            return []
        return omitted_terms(asked, self._carried(self.subjects, apart))

    def comparing(self, groups: Sequence[str], terms: Sequence[str] = (), curves: bool = True) -> "Study":
        """Return the study whose model tells these groups apart, has these further terms, and suits `curves` or not."""
        if not terms and self.anchored and self.bayesian.fitted.own:
            return self
        subjects = self.subjects.with_terms(terms) if terms else self.subjects
        table = subjects.sample.table
        gaps = {gap.name for gap in getattr(self.engine, "gaps", ())}
        whole = [text for text, read in grouping_columns(groups, table).items() if not read & gaps]
        if (kept := subjects.complete_in(None, whole)) is not subjects:
            subjects, kept.rows = kept, None
        subjects = subjects.comparing(groups)
        stand_in = self.engine.subjects.comparing(groups) if gaps else subjects
        lacking = self._widened(grouping_columns(groups, table), self.assumption._apart(stand_in))
        if lacking := [as_factor_term(text, table) for text in lacking if subjects.groups([text]).count > 1]:
            present = set(subjects.sample.right.columns(table))
            lacking = [text for text in lacking if not set(columns_read(text, table)) <= present]
            subjects = subjects.with_terms(lacking) if lacking else subjects
        key = subjects.sample.right.text, len(subjects), self._model_of(stand_in)
        study = self
        if key != (self.subjects.sample.right.text, len(self.subjects), self._model_of(self.engine.subjects)):
            study = self._kept(key, subjects)
        if curves and study.engine.smoothed:
            study = self._kept((key, "curves"), subjects.comparing(groups, curves=True))
        return dataclasses.replace(study, warnings=self.warnings, added=(*terms, *lacking))

    def _kept(self, key: object, subjects: FrameSubjects) -> "Study":
        if key not in self.built:
            self.built[key] = self.build(subjects)
        return self.built[key]

    def estimator(self, estimand: object) -> Estimator:
        """Return the estimator for this very model. It warns of an effect that the model's draws do not carry."""
        checked = read_estimand(estimand)
        estimator = checked._for(self.compared)
        estimator.again = lambda subjects: checked.lay_out(self.compare(subjects))
        if self.anchored and (omitted := omitted_terms(checked._asks(self.subjects.sample), self.modelled)):
            raise DataError(
                f"The model has no term for {listing(omitted)}, so its posterior has no such effect. Add it."
            )
        if self.imputed:
            warn_of_omitted(checked._asks(self.subjects.sample), self.modelled)
        return estimator

    def asked(self, estimand: object) -> tuple["Study", Estimator]:
        """Return the study that suits an estimand, and its estimator."""
        checked, sample = read_estimand(estimand), self.subjects.sample
        terms = [] if checked._groups else self._widened(checked._asks(sample), ())
        terms = list(dict.fromkeys([*terms, *checked._lacking(sample)]))
        reading = self.engine.subjects.with_terms(terms) if terms else self.engine.subjects
        with gathering_warnings():  # of rows that are dropped, which the next step says again
            groups = checked._compares(reading)
        study = self.comparing(groups, terms, checked._reads_curves)
        estimator = study.estimator(checked)
        study.warn_of_confounding(checked, estimator)
        return study, estimator

    def warn_of_confounding(self, estimand: Estimand, estimator: Estimator) -> None:
        """Say how far standardising would move an unadjusted estimate, if that is more than its standard error."""
        if (adjusted := estimand._less_confounded(estimator.subjects)) is None:
            return
        if (key := repr(estimand)) not in self.confounding:
            self.confounding[key] = self._confounding(estimator, adjusted)
        if said := self.confounding[key]:
            warn(said)

    def _confounding(self, estimator: Estimator, adjusted: Estimand) -> str:
        quantity, nothing = estimator.quantity, Shift.fixed(self.subjects, 0)
        with gathering_warnings():
            plain = self.engine.evaluate(estimator, nothing, ONCE).estimates
            try:
                moved = self.engine.evaluate(self.estimator(adjusted), nothing, ONCE).estimates.value[0]
            except DataError as error:
                return f"The groups differ in the formula's other terms, and cannot be standardised. {error}"
        errors = np.abs(moved - plain.value[0]) / np.sqrt(np.maximum(plain.variance[0], 1e-300))
        if errors[place := int(np.argmax(errors))] <= 1:
            return ""
        before, after = (three_digits(quantity.readable(values[place])) for values in (plain.value[0], moved))
        return (
            f"The groups differ in the formula's other terms. Standardising over those would move the {quantity.label} "
            f"for {quantity.terms[place]} from {before} to {after}, which is {errors[place]:.1f} standard errors. For "
            f"that, ask for {in_python('adjust=True', spelt('adjust'))}."
        )

    def differentiable(self) -> AnalyticEngine:
        """Return the analytic engine of this model; or if it cannot take that, of independent censoring."""
        if isinstance(self.engine, AnalyticEngine):
            return self.engine
        subjects = self.engine.subjects
        with gathering_warnings():  # the analysis's own engine has given them
            try:
                return AnalyticEngine(subjects, self.assumption._for(subjects), variance="rubin", progress=False)
            except DataError:
                return AnalyticEngine(subjects, Independent()._for(subjects), variance="rubin", progress=False)

    @property
    def bayesian(self) -> "BayesianEngine":
        """The engine, if it has a posterior."""
        if self.engine.variance != "posterior":
            raise DataError(f"There is no posterior. Use {spelt('engine', 'bayesian')}.")
        return cast("BayesianEngine", self.engine)

    @property
    def anchored(self) -> bool:
        """Whether estimates are the Bayesian model's own, and not only those of the data that it completes."""
        return self.engine.variance == "posterior" and self.bayesian.anchored

    @property
    def assumed(self) -> str:
        """The assumption in words. The Bayesian engine has a model of its own, and says so itself."""
        words = self.assumption.describe()
        return words.replace(", by a Cox model", "") if self.engine.variance == "posterior" else words

    @property
    def variance_note(self) -> str:
        return _VARIANCES[self.engine.variance]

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
            size += f", on top of {shift.words}" if shift.words else ""
        unknown = int(np.sum(shift.takers.any(axis=0) & (self.subjects.cohort.status < 0)))
        also = f" and {plural(unknown, 'event')} of unknown cause" if unknown else ""
        return f"{counts}, and {shift.shifted - unknown:,} of those{also} are shifted by {size}."

    @property
    def shape_notes(self) -> tuple[str, ...]:
        """How intervals, known events, late entry, changing covariates, weights and clusters are taken."""
        cohort, notes = self.subjects.cohort, []
        if cohort.seen_free is not None:
            notes.append(
                f"Each of {plural(cohort.in_interval.sum(), 'event')} is placed within its interval, by a smooth model "
                "of the hazard. The visits are taken as independent of the event."
            )
        if cohort.must_fail.any():
            notes.append(f"For {plural(cohort.must_fail.sum(), 'dropout')}, the event comes by a stated time at any γ.")
        if ruled := np.sum(self.assumption._ruled(self.subjects) & ~cohort.must_fail):
            notes.append(f"For {plural(ruled, 'dropout')}, a rule allows no event at any finite γ.")
        if cohort.subject is not None:
            notes.append("After censoring, a subject keeps the values of their last row.")
        elif cohort.entry is not None:
            notes.append("Subjects are at risk only from their entry, which is taken as independent of the outcome.")
        if is_weighted(cohort):
            ties = "" if cohort.weighting.copies is None else " Being whole numbers, they count as copies in any ties."
            notes.append(f"The weights are taken as known, and the errors are a sandwich. Counts are unweighted.{ties}")
        if cohort.cluster is not None:
            notes.append(
                f"The errors allow for {standing_for_units(cohort).sum():,} clusters, which are sampled whole."
            )
        return tuple(notes)

    @property
    def added_notes(self) -> tuple[str, ...]:
        return (f"The model has {listing(self.added)} too, which the question asks about.",) if self.added else ()

    def untested(self, shift: Shift, time: float | None) -> tuple[str, ...]:
        """Return sentences on the dropouts, and the times, that no γ reaches."""
        subjects, cohort, said = self.subjects, self.subjects.cohort, []
        if (cohort.imputed & ~shift.takers[0]).any():
            said.append("The other dropouts were not shifted.")
        if left := subjects.censored - self.imputed - int(subjects.stayed.sum()):
            said.append(f"Another {left:,} stay censored and were not shifted, though they may have left early too.")
        if ruled := np.sum(self.assumption._ruled(subjects) & shift.takers[0]):
            said.append(f"For {ruled:,} of them a rule holds, which no finite γ changes.")
        if cohort.must_fail.any():
            said.append("Those who are known or assumed to have had the event keep it.")
        return (*said, *self.beyond_end(time))

    def beyond_end(self, time: float | None) -> tuple[str, ...]:
        """Say so if a curve is read after the time at which every dropout's completed follow-up ends."""
        cohort, ends = self.subjects.cohort, self.subjects.planned_end
        ends = cohort.end if ends is None else ends
        if time is None or not self.imputed or time <= (last := ends[cohort.imputed].max()):
            return ()
        return (f"No dropout is followed past {show(last)}: from there to {show(time)} they count as censored.",)

    def context(self, estimator: Estimator, shift: Shift, found: Evaluated | None = None) -> Context:
        """What a reader needs beside a result's table."""
        entries, notes = self.engine.report(None if found is None else found.tallies)
        described = (
            self.describe(shift),
            *estimator.quantity.notes,
            f"{self.assumed}.",
            self.variance_note,
            *self.shape_notes,
            *self.added_notes,
            *self.beyond_end(estimator.landmark),
        )
        return Context((*described, *notes), self.warnings, Diagnostics(entries))

    def carrying(self, warnings: tuple[JaxsurvWarning, ...]) -> "Study":
        """Return the study with these warnings. It has the same engine, and so the same fits."""
        return dataclasses.replace(self, warnings=warnings)
