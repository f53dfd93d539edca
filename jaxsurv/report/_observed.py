"""The analyses that need no model of the dropouts: the primary one, and the rules that fix the dropouts' fates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.analysis import (
    Analysis,
    TwoArms,
    extreme_times,
    next_visit_times,
    tipping_count,
    tipping_percentile,
)
from jaxsurv.arrays import Floats
from jaxsurv.assumptions import Independent
from jaxsurv.data import Sample, parse_right_side, quote, show, split_outside_brackets
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import Weighting, compare_groups, cox, cumulative_incidence
from jaxsurv.report._comparisons import Findings, Number
from jaxsurv.report._trial import Trial
from jaxsurv.results import Coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_BY_IMPUTATION = {"engine": "imputation", "variance": "rubin"}
"""A rule leaves nothing to draw, unless times, causes or covariates are unknown too."""
_CASES = {
    "worst_case": "Worst case",
    "best_case": "Best case",
    "next_visit": "Event at the next visit, in both arms",
    "next_visit_treated": "Event at the next visit, in the treated only",
}


def _fills_in(trial: Trial) -> bool:
    """Tell whether even the observed data need imputing, for missing covariates or unknown causes."""
    return bool(trial.gaps or trial.sample.outcome.unknown)


def as_observed(trial: Trial) -> Analysis:
    """Return an analysis that fills in unknown causes and missing covariates, and leaves every dropout censored."""
    # With nothing to fill in, Rubin's variance is the plain sandwich, which is the same by every engine.
    variance = trial.plan.variance if _fills_in(trial) else "rubin"
    with gathering_warnings():  # the data's have been given, and that no dropout is imputed is meant
        return trial.analysis(Independent(), where=False, end=None, variance=variance)


def log_rank(analysis: str, trial: Trial, sample: Sample) -> Number:
    """Return the log-rank test of the arms in a sample, in the model's strata. Its estimate is the last arm's score."""
    groups = replace(parse_right_side(f"`{trial.plan.model.arm}`"), strata=sample.right.strata)
    name = f"{'Stratified log' if groups.strata else 'Log'}-rank test"
    try:
        test = compare_groups(sample, groups, Weighting())
    except DataError as error:
        return Number(analysis, "logrank", name, outcome="not_fitted", note=str(error))
    score = test.counts["observed"].iloc[-1] - test.counts["expected"].iloc[-1]
    return Number(analysis, "logrank", name, estimate=float(score), p_value=test.p_value)


def primary_fit(trial: Trial) -> Coefficients:
    """Fit the Cox model of the plan's cause."""
    model = trial.plan.model
    if _fills_in(trial) or model.cluster:
        fit = (analysis := as_observed(trial)).estimate(HazardRatio(None, cause=model.cause))
        # The first note counts the imputed dropouts, and there are none.
        idle = () if _fills_in(trial) else (analysis._parts.variance_note,)
        return replace(fit, notes=tuple(note for note in fit.notes[1:] if note not in idle))
    return cox(model.formula, trial.frame, ties=model.ties, cause=model.cause, weights=model.weights, id=model.id)


def primary_test(trial: Trial) -> Number:
    """Return the log-rank test of the two arms, for the plan's cause."""
    model, sample = trial.plan.model, trial.among([trial.reference, trial.treatment])
    if model.weights is None and model.cluster is None and not sample.outcome.unknown:
        return log_rank("primary", trial, sample.of_cause(sample.cause_number(model.cause)))
    return _pooled_test("primary", trial, as_observed(trial))


def _pooled_test(key: str, trial: Trial, analysis: Analysis) -> Number:
    number = Number(key, "logrank", f"{'Stratified log' if trial.sample.right.strata else 'Log'}-rank test")
    try:
        test = analysis.estimate(trial.estimand("logrank"))
    except DataError as error:
        return number._replace(outcome="not_fitted", note=str(error))
    return number.filled(test.summary().iloc[0][["estimate", "p_value"]])


def draw_incidence(trial: Trial) -> "Axes":
    """Draw each arm's cumulative incidence; or with clusters and one cause, its survival."""
    model = trial.plan.model
    if trial.sample.outcome.unknown or model.cluster:
        with gathering_warnings():  # that the curves are unadjusted is meant
            curves = as_observed(trial).curves(model.arm, cause=model.cause)
        axes = curves.plot(level=model.confidence)
        axes.set(xlabel=trial.time_label)
        return axes
    formula = f"{split_outside_brackets(model.formula, '~')[0]} ~ {quote(model.arm)}"
    incidence = cumulative_incidence(formula, trial.frame, weights=model.weights, id=model.id)
    axes = incidence.plot(cause=model.cause, level=model.confidence)
    axes.set(xlabel=trial.time_label, ylabel=axes.get_ylabel() if trial.cause else "Cumulative incidence")
    return axes


def _cases(trial: Trial, findings: Findings, times: Callable[[TwoArms], Mapping[str, Floats]]) -> None:
    """Add the Cox model and the log-rank test under each rule, which gives the `times` at which the dropouts fail."""
    model = trial.plan.model
    with gathering_warnings():  # the data's have been given
        arms = TwoArms.read(
            model.formula, trial.frame, model.arm, trial.reference, model.cause, **trial.settings | _BY_IMPUTATION
        )
    for key, at in times(arms).items():
        fit, events, analysis, outcomes = arms.case(at)
        number = Number(key, "hazard_ratio", _CASES[key], extra_events=events - trial.event.sum())
        idle = key == "next_visit_treated" and not trial.dropouts_in(trial.treatment).any()
        findings.add(number.filled(fit.summary(model.confidence, exponentiate=True).loc[arms.term]), idle)
        if outcomes is None or trial.shaped:
            test, findings.completed[key] = _pooled_test(key, trial, analysis), analysis.imputations
        else:
            test = log_rank(key, trial, trial.sample.with_outcome(outcomes[0][0], outcomes[1][0] > 0))
            findings.completed[key] = partial(lambda time, status: (time, status > 0), *outcomes)
        findings.add(test._replace(description=f"{test.description}, {_CASES[key].lower()}"))


def _rule_in_words(key: str, row: pd.Series, arm: str) -> str | None:
    """Return the fate of one arm's dropouts at a rule's tipping point, or at its harshest if it does not tip."""
    if row["outcome"] not in ("tips", "never_tips"):
        return None
    tips, worse, who = row["outcome"] == "tips", row["fare"] == "worse", f"dropouts from {arm}"
    if key == "count":
        fate = "fail as they leave" if worse else "stay free of the event"
        return f"{row[key] if tips else row['dropouts']:,.0f} of the {row['dropouts']:,} {who} {fate}"
    return f"{who} fare as the {'worst' if worse else 'best'} {row[key] if tips else 1:.0f}% of those who stayed"


def _tipping_rule(trial: Trial, findings: Findings, key: str) -> None:
    """Add each arm's tipping point by "count" or by "percentile"."""
    plan, model, search = trial.plan, trial.plan.model, tipping_count if key == "count" else tipping_percentile
    points = search(
        model.formula,
        trial.frame,
        arm=model.arm,
        reference=trial.reference,
        margin=plan.margin,
        level=model.confidence,
        m=plan.imputations,
        ties=model.ties,
        **trial.options,
    )
    findings.sentences.append(points.conclusion())
    table, ratios = points.summary(), ["estimate", "conf_low", "conf_high"]
    table[ratios] = np.exp(table[ratios])
    for arm, (_, row) in zip((trial.treatment, trial.reference), table.iterrows(), strict=True):
        number = Number(f"tipping_{key}", "hazard_ratio", f"Tipping point by {key}", show(arm), outcome=row["outcome"])
        number = number._replace(dropouts=row["dropouts"], note=_rule_in_words(key, row, trial.name(arm)))
        findings.numbers.append(number.filled(row)._replace(**{key: row[key]}))


def rule_steps(trial: Trial, findings: Findings) -> Iterator[tuple[str, str, Callable[[], None]]]:
    """Yield the key and the name of each rule that the plan asks for, and a way to run it."""
    asked = trial.plan.analyses
    if asked.extremes:
        yield "extremes", "Worst and best case", partial(_cases, trial, findings, extreme_times)
    if asked.next_visit:
        complete = partial(next_visit_times, visits=asked.next_visit.visits)
        yield "next_visit", "Event at the next visit", partial(_cases, trial, findings, complete)
    for key in ("count", "percentile"):
        if getattr(asked, f"tipping_{key}"):
            yield f"tipping_{key}", f"Tipping point by {key}", partial(_tipping_rule, trial, findings, key)
