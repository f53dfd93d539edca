"""The analyses that leave every dropout censored, in whatever shape the data have."""

from dataclasses import replace
from typing import TYPE_CHECKING

from jaxsurv.analysis import Analysis, analyse
from jaxsurv.data import quote, split_outside_brackets
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.estimands import HazardRatio, LogRank
from jaxsurv.estimators.standard import cox, cumulative_incidence
from jaxsurv.report._findings import Number
from jaxsurv.report._scenarios import log_rank
from jaxsurv.report._trial import Trial
from jaxsurv.results import Coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_observed(trial: Trial) -> Analysis:
    """Only unknown causes and missing covariates are filled in."""
    plan = trial.plan
    with gathering_warnings():  # the data's have been given, and that no dropout is imputed is meant
        return analyse(
            plan.model.formula,
            trial.frame,
            where=False,
            engine=plan.engine,
            variance=plan.variance,
            m=plan.imputations,
            seed=plan.seed,
            ties=plan.model.ties,
            bootstrap_by=plan.resampled_within or None,
            reference={plan.model.arm: trial.reference},
            progress=False,
            **plan.model.shapes,
        )


def primary_fit(trial: Trial) -> Coefficients:
    """The Cox model of the plan's cause."""
    model = trial.plan.model
    if trial.gaps or trial.sample.outcome.unknown:
        fit = _as_observed(trial).estimate(HazardRatio(None, cause=model.cause))
        return replace(fit, notes=fit.notes[1:])  # the first counts the imputed dropouts, and there are none
    return cox(model.formula, trial.frame, ties=model.ties, cause=model.cause, weights=model.weights, id=model.id)


def primary_test(trial: Trial) -> Number:
    """The log-rank test of the two arms, for the plan's cause."""
    model, sample = trial.plan.model, trial.among([trial.reference, trial.treatment])
    if model.weights is None and not sample.outcome.unknown:
        return log_rank("primary", trial, sample.of_cause(sample.cause_number(model.cause)))
    number = Number("primary", "logrank", f"{'Stratified log' if sample.right.strata else 'Log'}-rank test")
    try:
        found = _as_observed(trial).estimate(LogRank([model.arm], strata=sample.right.strata, cause=model.cause))
    except DataError as error:
        return number._replace(outcome="not_fitted", note=str(error))
    return number.filled(found.summary().iloc[0][["estimate", "p_value"]])


def draw_incidence(trial: Trial) -> "Axes":
    """Each arm's cumulative incidence."""
    model = trial.plan.model
    if trial.sample.outcome.unknown:
        axes = _as_observed(trial).curves(model.arm, cause=model.cause).plot(level=model.confidence)
    else:
        formula = f"{split_outside_brackets(model.formula, '~')[0]} ~ {quote(model.arm)}"
        curves = cumulative_incidence(formula, trial.frame, weights=model.weights, id=model.id)
        axes = curves.plot(cause=model.cause, level=model.confidence)
    axes.set(xlabel=trial.time_label, ylabel=axes.get_ylabel() if trial.cause else "Cumulative incidence")
    return axes
