"""A plan's scenarios as assumptions and estimands, and its analyses that need no model of the dropouts."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from jaxsurv import assumptions, estimands
from jaxsurv.analysis import (
    TwoArms,
    extreme_outcomes,
    next_visit_outcomes,
    reference_based,
    tipping_count,
    tipping_percentile,
)
from jaxsurv.assumptions import Assume
from jaxsurv.data import Sample, parse_right_side, show
from jaxsurv.errors import DataError
from jaxsurv.estimators.standard import DataSets, Outcomes, compare_groups
from jaxsurv.report import _keys as keys
from jaxsurv.report._findings import Findings, Number
from jaxsurv.report._numbers import as_given
from jaxsurv.report._trial import Trial

ESTIMANDS = {
    "hazard_ratio": "Hazard ratio",
    "time_ratio": "Time ratio",
    "logrank": "Log-rank score (observed minus expected)",
    "rmst": "Difference in restricted mean to {}",
    "survival": "Difference in survival at {}",
    "quantile": "Difference in the {} quantile of time",
    "cumulative_incidence": "Difference in cumulative incidence at {}",
    "subdistribution_hazard_ratio": "Subdistribution hazard ratio",
}
_CASES = {
    "worst_case": "Worst case",
    "best_case": "Best case",
    "next_visit": "Event at the next visit, in both arms",
    "next_visit_treated": "Event at the next visit, in the treated only",
}


def estimand_in_words(number: Number) -> str:
    """Return the name of a result's estimand, as in "Difference in survival at 12"."""
    return ESTIMANDS[number.estimand].format(as_given(number.at))


def _assumption(trial: Trial, scenario: keys.Scenario, name: keys.Assume) -> assumptions.Assumption:
    arm, hazard = trial.plan.model.arm, trial.plan.dropout.hazard
    if name == "independent":
        return assumptions.Independent(**hazard)
    if name == "parametric":
        return assumptions.Parametric(scenario.dist)
    if name == "risk_score":
        return assumptions.RiskScore(arm, administrative=~trial.dropout)
    if name == "copula":
        return assumptions.Copula(scenario.family, scenario.kendall_tau or 0.0, arm)
    return reference_based(name, arm, trial.reference, scenario.stopped, **hazard)


def _takers(trial: Trial, scenario: keys.Scenario) -> pd.Series:
    """Each subject's assumption."""
    return pd.Series(trial.reason_labels(), trial.frame.index).map(
        lambda each: scenario.by_reason.get(each, scenario.assume)
    )


def read_scenario(trial: Trial, scenario: keys.Scenario) -> tuple[pd.DataFrame, Assume, estimands.Estimand]:
    """The data, with a column for each assumption's dropouts if there are several; the assumption; the estimand."""
    arm, right, at, takers = [trial.plan.model.arm], trial.sample.right, scenario.at or 0.0, _takers(trial, scenario)
    cause = trial.plan.model.cause
    makers: dict[str, Callable[[], estimands.Estimand]] = {
        "hazard_ratio": lambda: estimands.HazardRatio(trial.term, right.text, cause=cause),
        "subdistribution_hazard_ratio": lambda: estimands.SubdistributionHazardRatio(
            trial.term, right.text, cause=cause
        ),
        "cumulative_incidence": lambda: estimands.CumulativeIncidence(at, arm, cause=cause),
        "time_ratio": lambda: estimands.TimeRatio(trial.term, right.text, scenario.dist),
        "logrank": lambda: estimands.LogRank(arm, strata=right.strata, cause=cause),
        "rmst": lambda: estimands.RMST(at, arm),
        "survival": lambda: estimands.SurvivalAt(at, arm),
        "quantile": lambda: estimands.Quantile(at, arm),
    }
    used = {name: _assumption(trial, scenario, name) for name in takers[trial.dropout].unique()}
    if len(used) == 1:
        return trial.frame, used.popitem()[1], makers[scenario.estimand]()
    frame = trial.frame.assign(**{f"under_{name}": takers == name for name in used})
    return frame, {f"under_{name}": each for name, each in used.items()}, makers[scenario.estimand]()


def needs_imputation(scenario: keys.Scenario) -> bool:
    """Whether the analytic engine cannot take it."""
    return "risk_score" in scenario.assumed or scenario.estimand == "time_ratio"


def scenario_in_words(scenario: keys.Scenario) -> str:
    """What it assumes."""
    words = {
        "independent": "independent censoring",
        "parametric": f"independent censoring by a {scenario.dist} model",
        "risk_score": "risk-score imputation on the model's terms",
        "copula": f"a {scenario.family} copula with Kendall's τ = {scenario.kendall_tau}",
    }
    said = {name: words.get(name, name.replace("_", " ")) for name in scenario.assumed}
    parts = [f"{said[name]} for {reason}" for reason, name in scenario.by_reason.items()]
    return "; ".join([*parts, said[scenario.assume] + " for other reasons" * bool(parts)])


def log_rank(analysis: str, trial: Trial, sample: Sample) -> Number:
    """The test of the arms in this sample, with the model's strata. Its estimate is the last arm's score."""
    groups = dataclasses.replace(parse_right_side(f"`{trial.plan.model.arm}`"), strata=sample.right.strata)
    name = f"{'Stratified log' if groups.strata else 'Log'}-rank test"
    try:
        test = compare_groups(DataSets(sample), groups, 0)
    except DataError as error:
        return Number(analysis, "logrank", name, outcome="not_fitted", note=str(error))
    score = test.counts["observed"].iloc[-1] - test.counts["expected"].iloc[-1]
    return Number(analysis, "logrank", name, estimate=float(score), p_value=test.p_value)


def _two_arms(trial: Trial) -> TwoArms:
    model = trial.plan.model
    return TwoArms.read(
        model.formula, trial.frame, model.arm, trial.reference, trial.chosen, trial.plan.dropout.end, model.ties
    )


def _cases(trial: Trial, findings: Findings, complete: Callable[[TwoArms], Mapping[str, Outcomes]]) -> None:
    arms = _two_arms(trial)
    for key, (time, event) in complete(arms).items():
        row = arms.fit(time, event).summary(trial.plan.model.confidence, exponentiate=True).loc[arms.term]
        number = Number(key, "hazard_ratio", _CASES[key], extra_events=event.sum() - trial.sample.event.sum())
        findings.add(number.filled(row), key == "next_visit_treated" and not trial.dropouts_in(trial.treatment).any())
        test = log_rank(key, trial, dataclasses.replace(arms.sample, time=time, event=event))
        findings.add(test._replace(description=f"{test.description}, {_CASES[key].lower()}"))
        findings.completed[key] = partial(lambda *outcome: outcome, time[None], event[None])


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
    plan, model, search = trial.plan, trial.plan.model, tipping_count if key == "count" else tipping_percentile
    found = search(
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
    findings.sentences.append(found.conclusion())
    table, ratios = found.summary(), ["estimate", "conf_low", "conf_high"]
    table[ratios] = np.exp(table[ratios])
    for arm, (_, row) in zip((trial.treatment, trial.reference), table.iterrows(), strict=True):
        number = Number(f"tipping_{key}", "hazard_ratio", f"Tipping point by {key}", show(arm), outcome=row["outcome"])
        number = number._replace(dropouts=row["dropouts"], note=_rule_in_words(key, row, trial.name(arm)))
        findings.numbers.append(number.filled(row)._replace(**{key: row[key]}))


def rule_steps(trial: Trial, findings: Findings) -> Iterator[tuple[str, str, Callable[[], None]]]:
    """The key and the name of each, and a way to run it."""
    asked = trial.plan.analyses
    if asked.extremes:
        yield "extremes", "Worst and best case", partial(_cases, trial, findings, extreme_outcomes)
    if asked.next_visit:
        complete = partial(next_visit_outcomes, visits=asked.next_visit.visits)
        yield "next_visit", "Event at the next visit", partial(_cases, trial, findings, complete)
    for key in ("count", "percentile"):
        if getattr(asked, f"tipping_{key}"):
            yield f"tipping_{key}", f"Tipping point by {key}", partial(_tipping_rule, trial, findings, key)
