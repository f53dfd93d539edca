"""The questions that are answered with whole completed data sets."""

import dataclasses
from functools import partial

import numpy as np

from jaxsurv.analytic._curves import expected_curves
from jaxsurv.analytic._engine import AnalyticEngine
from jaxsurv.arrays import Floats
from jaxsurv.core._congeniality import grouping_columns, warn_of_omitted
from jaxsurv.core._shift import ONCE, Shift
from jaxsurv.data._options import Columns, read_columns
from jaxsurv.data._table import Table
from jaxsurv.errors import DataError, gathering_warnings, spelt
from jaxsurv.estimands._group_sums import compared_groups
from jaxsurv.estimands._hazard_ratio import HazardRatio
from jaxsurv.imputation._engine import ImputationEngine
from jaxsurv.imputation._imputations import Imputations, RiskScoreImputations
from jaxsurv.models._batches import DataSets
from jaxsurv.models._kaplan_meier import estimate_curves
from jaxsurv.results._curves import Curves, ResampledCurves
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.results._inference import Interval, require_several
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
