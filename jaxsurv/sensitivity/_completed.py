"""The questions that are answered with whole completed data sets."""

import dataclasses
from functools import partial

import numpy as np

from jaxsurv.analytic import AnalyticEngine, expected_curves
from jaxsurv.arrays import Floats
from jaxsurv.core import ONCE, Shift, grouping_columns, warn_of_omitted
from jaxsurv.data import Columns, Table, read_columns
from jaxsurv.errors import DataError, gathering_warnings, spelt
from jaxsurv.estimands import HazardRatio, compared_groups
from jaxsurv.imputation import ImputationEngine, Imputations, RiskScoreImputations
from jaxsurv.models import DataSets, estimate_curves
from jaxsurv.results import Curves, Diagnostics, Interval, ResampledCurves, require_several
from jaxsurv.sensitivity._study import Study


def _check_tail(study: Study, shift: Shift, terms: str | None, errors: Floats) -> None:
    with gathering_warnings():  # the pooled fit has given these already
        estimator = HazardRatio(None, terms)._prepare(study.compared)
    study.engine.check_tail(estimator, shift, ONCE, errors[None])


def _title(study: Study, shift: Shift) -> str:
    size = f", with {shift.describe(study.subjects.cohort.imputed)}" if shift.shifted else ""
    return study.assumption.describe() + size


def imputations_of(study: Study, shift: Shift) -> Imputations:
    """Their analyses contrast with the named controls, and their frames are the user's own."""
    subjects, engine = study.subjects, study.engine
    if not isinstance(engine, ImputationEngine):
        raise DataError(f"The analytic engine makes no completed data sets. Use {spelt('engine', 'imputation')}.")
    draws, tallies = engine.draws(shift)
    entries, notes = engine.report(tallies)
    if engine.variance == "sampling":
        notes = (*notes, "What these pool has Rubin's variance, and not the sampling variance of their analysis.")
    imputations = Imputations(
        title=_title(study, shift),
        notes=notes,
        warnings=study.warnings,
        diagnostics=Diagnostics(entries),
        _sample=study.compared.sample,
        _frame=Table.of(subjects.given).frame.iloc[subjects.sample.table.positions],
        _rows=np.flatnonzero(subjects.cohort.imputed),
        _draws=draws,
        _modelled=study.modelled,
        _ties=subjects.ties,
        _progress=engine.progress,
        _check_tail=partial(_check_tail, study, shift),
    )
    return imputations if engine.picture is None else RiskScoreImputations(**vars(imputations), _scores=engine.picture)


def curves_of(study: Study, shift: Shift, by: Columns | None, interval: Interval) -> Curves:
    """With the analysis's own engine and variance."""
    engine, groups = study.engine, read_columns("by", by)
    if isinstance(engine, ImputationEngine) and engine.variance == "rubin":
        return imputations_of(study, shift).kaplan_meier(by, interval=interval)
    subjects = study.compared.complete_in(None, groups)
    if study.imputed:
        warn_of_omitted(grouping_columns(groups, subjects.sample.table), study.modelled)
    if isinstance(engine, AnalyticEngine):
        observed = estimate_curves(DataSets(subjects.sample), groups, interval)
        curves = expected_curves(observed, engine, subjects, compared_groups(subjects, groups, least=1), shift)
    else:
        assert isinstance(engine, ImputationEngine)
        require_several(engine.m)
        curves = ResampledCurves(**vars(estimate_curves(engine.resampled(shift, subjects), groups, interval)))
    notes = study.describe(shift), f"{study.assumption.describe()}.", study.variance_note, *engine.report(None).notes
    return dataclasses.replace(
        curves, title="Kaplan-Meier estimate, with no dropout", notes=notes, warnings=study.warnings
    )
