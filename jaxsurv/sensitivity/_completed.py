"""The questions that are answered with whole completed data sets."""

import dataclasses
from functools import partial

from jaxsurv.arrays import Floats
from jaxsurv.core import ONCE, Shift, grouping_columns, is_weighted, warn_of_omitted
from jaxsurv.data import Columns, Table, read_columns
from jaxsurv.errors import DataError, gathering_warnings, spelt
from jaxsurv.estimands import HazardRatio, chosen_cause, compared_groups, warn_of_changing_groups
from jaxsurv.imputation import CovariateEngine, ImputationEngine, Imputations, RiskScoreImputations
from jaxsurv.models import DataSets, estimate_curves
from jaxsurv.results import Curves, Diagnostics, Interval, PosteriorCurves, ResampledCurves, require_several
from jaxsurv.sensitivity._read_curves import ReadIncidence, read_curves
from jaxsurv.sensitivity._shaped import ShapedImputations
from jaxsurv.sensitivity._study import Study


def _check_tail(study: Study, shift: Shift, terms: str | None, errors: Floats) -> None:
    with gathering_warnings():  # the pooled fit has given these already
        estimator = HazardRatio(None, terms)._prepare(study.compared)
    study.engine.check_tail(estimator, shift, ONCE, errors[None])


def _title(study: Study, shift: Shift) -> str:
    size = f", with {shift.describe(study.subjects.cohort.imputed)}" if shift.shifted else ""
    return study.assumed + size


def _times_and_events(study: Study, shift: Shift, scenario: Floats = ONCE[0]) -> Imputations:
    subjects, engine = study.subjects, study.engine
    if not isinstance(engine, ImputationEngine):
        raise DataError(f"The analytic engine makes no completed data sets. Use {spelt('engine', 'imputation')}.")
    draws, tallies = engine.draws(shift, scenario)
    entries, notes = engine.report(tallies)
    if engine.variance == "sampling":
        notes = (*notes, "What these pool has Rubin's variance, and not the sampling variance of their analysis.")
    if engine.variance == "posterior":
        notes = (*notes, "These are posterior predictive draws, which their analyses pool by Rubin's rules.")
    imputations = Imputations(
        title=_title(study, shift),
        notes=(*study.shape_notes, *notes),
        warnings=study.warnings,
        diagnostics=Diagnostics(entries),
        _sample=study.compared.sample,
        _frame=Table.of(subjects.given).frame.iloc[subjects.sample.table.positions],
        _rows=subjects.completed_rows,
        _draws=draws,
        _modelled=study.modelled,
        _ties=subjects.ties,
        _progress=engine.progress,
        _subjects=int(subjects.final.sum()),
        _check_tail=partial(_check_tail, study, shift),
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


def posterior_curves(study: Study, shift: Shift, scenario: Floats, by: Columns | None) -> Curves:
    """The mixture of the completed data sets' own curves."""
    columns = read_columns("by", by)
    sets = _times_and_events(study, shift, scenario)._data_sets(
        grouping_columns(columns, study.subjects.sample.table), by=columns
    )
    curves = PosteriorCurves(**vars(estimate_curves(sets, columns, "plain")))
    return dataclasses.replace(curves, title="Posterior survival curves", warnings=study.warnings)


def curves_of(study: Study, shift: Shift, by: Columns | None, interval: Interval, cause: object = None) -> Curves:
    """With the analysis's own engine and variance."""
    engine, groups = study.engine, read_columns("by", by)
    number, of = (None, "") if cause is None else chosen_cause(study.subjects, cause)
    plain = isinstance(engine, ImputationEngine) and cause is None and not is_weighted(study.subjects.cohort)
    read = set[str]().union(*grouping_columns(groups, study.subjects.sample.table).values())
    for gap in (gap for gap in getattr(engine, "gaps", ()) if gap.name in read):
        raise DataError(f"{gap.name} is imputed, so its groups differ by imputation. Use SurvivalAt or RMST by it.")
    if study.subjects.cohort.subject is not None:
        with gathering_warnings():  # of rows that are dropped, which is said below
            kept = study.compared.complete_in(None, groups)
        warn_of_changing_groups(kept, kept.groups(groups))
    if plain and engine.variance == "rubin":
        curves = _times_and_events(study, shift).kaplan_meier(by, interval=interval)
        return _of_any_cause(study, curves)
    subjects = study.compared.complete_in(None, groups)
    if study.imputed and not (plain and engine.variance == "posterior"):
        warn_of_omitted(grouping_columns(groups, subjects.sample.table), study.modelled)
    if plain and engine.variance == "posterior":
        curves = posterior_curves(study, shift, ONCE[0], by)
    elif plain and isinstance(engine, ImputationEngine):
        require_several(engine.m)
        curves = ResampledCurves(**vars(estimate_curves(engine.resampled(shift, subjects), groups, interval)))
    else:
        observed = estimate_curves(DataSets(subjects.sample), groups, interval)
        curves = read_curves(observed, engine, subjects, compared_groups(subjects, groups, least=1), shift, number)
    notes = study.describe(shift), f"{study.assumed}.", study.variance_note, *study.shape_notes
    title = "Kaplan-Meier estimate" if cause is None else f"Cumulative incidence{of}"
    curves = dataclasses.replace(
        curves, title=f"{title}, with no dropout", notes=(*notes, *engine.report(None).notes), warnings=study.warnings
    )
    return _of_any_cause(study, curves) if cause is None else ReadIncidence(**vars(curves), _label=title)


def _of_any_cause(study: Study, curves: Curves) -> Curves:
    if study.subjects.cohort.causes == 1:
        return curves
    return dataclasses.replace(curves, notes=(*curves.notes, "An event of any cause counts."))
