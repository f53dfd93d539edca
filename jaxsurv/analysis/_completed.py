"""The questions that are answered with whole completed data sets."""

import dataclasses

from jaxsurv.analysis._read_curves import ReadIncidence, read_curves
from jaxsurv.analysis._study import Study
from jaxsurv.core import ONCE, Shift, grouping_columns, is_weighted, warn_of_omitted
from jaxsurv.data import Columns, read_columns
from jaxsurv.engines.imputation import CovariateEngine, ImputationEngine, Imputations
from jaxsurv.errors import DataError, spelt
from jaxsurv.estimands import chosen_cause, compared_groups, terms_besides, unadjusted_note, warn_of_changing_groups
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.results import Curves, Diagnostics, Interval, require_several


def _title(study: Study, shift: Shift) -> str:
    size = f", with {shift.describe(study.subjects.cohort.imputed)}" if shift.shifted else ""
    return study.assumed + size


def imputations_of(study: Study, shift: Shift) -> Imputations:
    """Draw the completed data. Their analyses contrast with the named controls, and their frames are the user's own."""
    engine = study.engine
    if not isinstance(engine, ImputationEngine):
        raise DataError(f"The analytic engine makes no completed data sets. Use {spelt('engine', 'imputation')}.")
    draws, tallies = engine.draws(shift, ONCE[0])
    entries, notes = engine.report(tallies)
    if engine.variance == "sampling":
        notes = (*notes, "What these pool has Rubin's variance, and not the sampling variance of their analysis.")
    if engine.variance == "posterior":
        notes = (*notes, "These are posterior predictive draws. What they pool, by Rubin's rules, is not a posterior.")
    return Imputations(
        title=_title(study, shift),
        notes=(*study.shape_notes, *notes),
        warnings=study.warnings,
        diagnostics=Diagnostics(entries),
        _subjects=study.compared,
        _draws=draws,
        _modelled=study.modelled,
        _progress=engine.progress,
        _covariates=engine.covariates() if isinstance(engine, CovariateEngine) else None,
        _compare=study.compare,
        _scores=engine.picture,
    )


def _read_through_engine(
    study: Study, shift: Shift, groups: tuple[str, ...], interval: Interval, cause: int | None
) -> Curves:
    """Return curves whose variances the engine finds: by its bootstrap samples if it can, or else time by time."""
    engine, subjects = study.engine, study.compared.complete_in(None, groups)
    asked = grouping_columns(groups, subjects.sample.table)
    for gap in (gap for gap in getattr(engine, "gaps", ()) if any(gap.name in read for read in asked.values())):
        raise DataError(f"{gap.name} is imputed, so its groups differ by imputation. Use SurvivalAt or RMST by it.")
    warn_of_changing_groups(subjects, subjects.groups(groups))
    if study.imputed:
        warn_of_omitted(asked, study.modelled)
    whole = cause is None and not is_weighted(subjects.cohort) and not study.anchored
    if whole and isinstance(engine, ImputationEngine):
        require_several(engine.m)
        return dataclasses.replace(
            estimate_curves(engine.resampled(shift, subjects), groups, interval), _pooling="sampling"
        )
    observed = estimate_curves(DataSets(subjects.sample), groups, interval)
    return read_curves(observed, engine, subjects, compared_groups(subjects, groups, least=1), shift, cause)


def curves_of(study: Study, shift: Shift, by: Columns | None, interval: Interval, cause: object = None) -> Curves:
    """Return the completed data's curves, with the analysis's own engine and variance."""
    engine, groups = study.engine, read_columns("by", by)
    number, of = (None, "") if cause is None else chosen_cause(study.subjects, cause)
    unadjusted = [unadjusted_note(ignored)] if groups and (ignored := terms_besides(study.subjects, groups)) else []
    drawn = isinstance(engine, ImputationEngine) and cause is None and not study.anchored
    if drawn and engine.variance == "rubin":
        curves = imputations_of(study, shift).kaplan_meier(by, interval=interval)
        return dataclasses.replace(curves, notes=(*curves.notes, *study.added_notes, *unadjusted))
    if drawn and engine.variance == "posterior":
        curves = dataclasses.replace(imputations_of(study, shift)._curves(groups, "plain"), _pooling="posterior")
    else:
        curves = _read_through_engine(study, shift, groups, interval, number)
    notes = [study.describe(shift), f"{study.assumed}.", study.variance_note, *study.shape_notes]
    notes += [*engine.report(None).notes, *study.added_notes, *unadjusted]
    if study.subjects.cohort.causes > 1 and cause is None:
        notes.append("An event of any cause counts.")
    survival = "Posterior survival curves" if engine.variance == "posterior" else "Kaplan-Meier estimate"
    title = survival if cause is None else f"Cumulative incidence{of}"
    curves = dataclasses.replace(curves, title=f"{title}, with no dropout", notes=tuple(notes), warnings=study.warnings)
    return curves if cause is None else ReadIncidence(**vars(curves), _label=title)
