"""The questions that are answered with whole completed data sets."""

import dataclasses
from functools import partial

from jaxsurv.analysis._read_curves import ReadIncidence, read_curves
from jaxsurv.analysis._shaped import ShapedImputations
from jaxsurv.analysis._study import Study
from jaxsurv.core import ONCE, Shift, grouping_columns, is_weighted, warn_of_omitted
from jaxsurv.data import Columns, read_columns
from jaxsurv.engines.imputation import CovariateEngine, ImputationEngine, Imputations, RiskScoreImputations
from jaxsurv.errors import DataError, gathering_warnings, spelt
from jaxsurv.estimands import chosen_cause, compared_groups, terms_besides, unadjusted_note, warn_of_changing_groups
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.results import Curves, Diagnostics, Interval, PosteriorCurves, ResampledCurves, require_several


def _title(study: Study, shift: Shift) -> str:
    size = f", with {shift.describe(study.subjects.cohort.imputed)}" if shift.shifted else ""
    return study.assumed + size


def _times_and_events(study: Study, shift: Shift) -> Imputations:
    subjects, engine = study.subjects, study.engine
    if not isinstance(engine, ImputationEngine):
        raise DataError(f"The analytic engine makes no completed data sets. Use {spelt('engine', 'imputation')}.")
    draws, tallies = engine.draws(shift, ONCE[0])
    entries, notes = engine.report(tallies)
    if engine.variance == "sampling":
        notes = (*notes, "What these pool has Rubin's variance, and not the sampling variance of their analysis.")
    if engine.variance == "posterior":
        notes = (*notes, "These are posterior predictive draws. What they pool, by Rubin's rules, is not a posterior.")
    imputations = Imputations(
        title=_title(study, shift),
        notes=(*study.shape_notes, *notes),
        warnings=study.warnings,
        diagnostics=Diagnostics(entries),
        _sample=study.compared.sample,
        _frame=subjects.given.iloc[subjects.sample.table.positions],
        _rows=subjects.completed_rows,
        _draws=draws,
        _modelled=study.modelled,
        _ties=subjects.ties,
        _progress=engine.progress,
        _subjects=int(subjects.final.sum()),
        _missing=subjects.missing,
    )
    return imputations if engine.picture is None else RiskScoreImputations(**vars(imputations), _scores=engine.picture)


def imputations_of(study: Study, shift: Shift) -> Imputations:
    """Their analyses contrast with the named controls, and their frames are the user's own."""
    found, subjects = _times_and_events(study, shift), study.subjects
    if not (
        subjects.sample.outcome.competing or is_weighted(subjects.cohort) or isinstance(study.engine, CovariateEngine)
    ):
        return found
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(Imputations)}
    return ShapedImputations(**fields, _study=study, _shift=shift, _curves=partial(curves_of, study, shift))


def _posterior_curves(study: Study, shift: Shift, by: Columns | None) -> Curves:
    """The mixture of the completed data sets' own curves."""
    columns = read_columns("by", by)
    sets = _times_and_events(study, shift)._data_sets(
        grouping_columns(columns, study.subjects.sample.table), by=columns
    )
    return PosteriorCurves(**vars(estimate_curves(sets, columns, "plain")))


def curves_of(study: Study, shift: Shift, by: Columns | None, interval: Interval, cause: object = None) -> Curves:
    """With the analysis's own engine and variance."""
    engine, groups = study.engine, read_columns("by", by)
    number, of = (None, "") if cause is None else chosen_cause(study.subjects, cause)
    plain = isinstance(engine, ImputationEngine) and cause is None and not is_weighted(study.subjects.cohort)
    plain = plain and not study.anchored
    read = set[str]().union(*grouping_columns(groups, study.subjects.sample.table).values())
    for gap in (gap for gap in getattr(engine, "gaps", ()) if gap.name in read):
        raise DataError(f"{gap.name} is imputed, so its groups differ by imputation. Use SurvivalAt or RMST by it.")
    if study.subjects.cohort.subject is not None:
        with gathering_warnings():  # of rows that are dropped, which is said below
            kept = study.compared.complete_in(None, groups)
        warn_of_changing_groups(kept, kept.groups(groups))
    if plain and engine.variance == "rubin":
        curves = _times_and_events(study, shift).kaplan_meier(by, interval=interval)
        return _with_notes(study, curves, groups, cause)
    subjects = study.compared.complete_in(None, groups)
    if study.imputed and not (plain and engine.variance == "posterior"):
        warn_of_omitted(grouping_columns(groups, subjects.sample.table), study.modelled)
    if plain and engine.variance == "posterior":
        curves = _posterior_curves(study, shift, by)
    elif plain and isinstance(engine, ImputationEngine):
        require_several(engine.m)
        curves = ResampledCurves(**vars(estimate_curves(engine.resampled(shift, subjects), groups, interval)))
    else:
        observed = estimate_curves(DataSets(subjects.sample), groups, interval)
        curves = read_curves(observed, engine, subjects, compared_groups(subjects, groups, least=1), shift, number)
    notes = study.describe(shift), f"{study.assumed}.", study.variance_note, *study.shape_notes
    survival = "Posterior survival curves" if engine.variance == "posterior" else "Kaplan-Meier estimate"
    title = survival if cause is None else f"Cumulative incidence{of}"
    curves = dataclasses.replace(
        curves, title=f"{title}, with no dropout", notes=(*notes, *engine.report(None).notes), warnings=study.warnings
    )
    curves = _with_notes(study, curves, groups, cause)
    return curves if cause is None else ReadIncidence(**vars(curves), _label=title)


def _with_notes(study: Study, curves: Curves, groups: tuple[str, ...], cause: object) -> Curves:
    notes = [*curves.notes, *study.added_notes]
    if groups and (ignored := terms_besides(study.subjects, groups)):
        notes.append(unadjusted_note(ignored))
    if study.subjects.cohort.causes > 1 and cause is None:
        notes.append("An event of any cause counts.")
    return dataclasses.replace(curves, notes=tuple(notes))
