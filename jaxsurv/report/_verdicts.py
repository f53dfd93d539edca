"""What each comparison concludes, and which analyses keep or lose that conclusion."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsurv.analysis import Robustness, side_of
from jaxsurv.data import listing, show
from jaxsurv.report._comparisons import Findings, Number, Tip
from jaxsurv.report._keys import RATIOS, RULES, TESTED, Scenario
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import as_given, as_multiple, as_ratio

_OF_TIME = ("time_ratio", "rmst", "survival", "quantile")
"""The estimands that are higher when events come later."""
_NOT_ESTIMATES = (
    "primary",
    "observed",
    "scan_dates",
    "gamma",
    "scenario",
    "scenario_tipping_point",
    "robustness",
    "scenario_robustness",
)
_DIRECTIONS = {
    "hazard_ratio": ("lower hazard", "higher hazard"),
    "subdistribution_hazard_ratio": ("lower incidence", "higher incidence"),
    "cumulative_incidence": ("lower incidence", "higher incidence"),
    "logrank": ("fewer events", "more events"),
    "survival": ("higher survival", "lower survival"),
}


def no_difference(estimand: str) -> int:
    """Return the value that an estimand has when the arms are alike."""
    return int(estimand in RATIOS)


def one_sided(number: Number) -> float:
    """Return the p-value for fewer or later events with the treatment."""
    above = number.estimate > no_difference(number.estimand)
    return number.p_value / 2 if above == (number.estimand in _OF_TIME) else 1 - number.p_value / 2


class Margin(NamedTuple):
    """A bound that the whole interval is to lie `above`, or else below."""

    value: float
    above: bool

    @property
    def ruled_out(self) -> str:
        """The values that clearing it rules out, as in "1.3 or more"."""
        return f"{as_given(self.value)} or {'less' if self.above else 'more'}"


def facing(value: float | None, number: Number) -> Margin | None:
    """Return a margin with the side that a tipping point which started from this estimate would give it."""
    null, benefit = no_difference(number.estimand), 1 if number.estimand in _OF_TIME else -1
    if value is None or value == null:
        return None
    return Margin(value, side_of(value, null, number.estimate, benefit) > 0)


def margin_for(findings: Findings, value: float | None, number: Number) -> Margin | None:
    """Return a margin with its side. The primary estimate sets that for every analysis of the same estimand."""
    primary = findings.find("primary", number.estimand)
    same = primary is not None and (primary.at == number.at or np.isnan(primary.at))
    return facing(value, primary if primary and same else number)


def standing(number: Number, level: float, margin: Margin | None = None) -> int:
    """Return +1 if events are significantly fewer or later with the treatment, −1 for the reverse, and else 0.

    With a margin, return 1 if the interval clears it, and else 0.
    """
    null = no_difference(number.estimand)
    if margin is not None:
        return int(number.conf_low > margin.value if margin.above else number.conf_high < margin.value)
    if number.estimand == "logrank":
        return -int(np.sign(number.estimate)) if number.p_value < 1 - level else 0
    above = int(number.conf_low > null) - int(number.conf_high < null)
    return above if number.estimand in _OF_TIME else -above


def standing_in_words(number: Number, level: float, margin: Margin | None = None) -> str:
    """Return the verdict on one estimate, as in "Significantly lower hazard"."""
    if not number.is_fitted:
        return "Could not be fitted"
    direction = standing(number, level, margin)
    if margin is not None:
        return "Margin cleared" if direction else "Margin not cleared"
    better, worse = _DIRECTIONS.get(number.estimand, ("longer time", "shorter time"))
    return f"Significantly {better if direction > 0 else worse}" if direction else "No significant difference"


class Check(NamedTuple):
    """One analysis, or one part of its range, and whether the conclusion held under it."""

    words: str
    held: bool
    is_shift: bool = False
    """Whether its words give a size that is this comparison's own."""


class Verdict(NamedTuple):
    """One conclusion from the observed data. If its `standing` is 0 there is none, and the checks only note harm."""

    number: Number
    margin: Margin | None
    standing: int
    checks: list[Check]


def _of_robustness(value: Robustness | None, under: str = "") -> Iterator[Check]:
    """Yield the check in which every dropout may differ. No other may say that a result holds whatever happened."""
    if value and value.outcome == "tips":
        yield Check(f"{under}robustness value {as_ratio(value.limit)}, with every dropout free to differ", False, True)
    elif value and value.outcome == "tips_at_infinity":
        yield Check(
            f"{under}some dropouts fail {'late' if value.delay else 'at once'}, and the others never", False, True
        )
    elif value and value.outcome == "never_tips":
        yield Check(f"{under}whatever happened to the dropouts", True, True)


def _of_tips(trial: Trial, tips: list[Tip], under: str = "") -> Iterator[Check]:
    """Yield a check for each arm's tipping point. `under` names any scenario that they belong to."""
    for tip in tips:
        point, who = tip.point, f"dropouts from {trial.name(tip.arm)}"
        if point.outcome == "tips":
            yield Check(f"{under}{trial.shifted_hazard} {as_multiple(point.hazard_ratio)} in {who}", False, True)
        elif point.outcome == "tips_at_infinity":
            yield Check(f"{under}{who} {'all fail at once' if point.gamma > 0 else 'never fail'}", False, True)
    if firm := [f"{trial.name(tip.arm)} alone" for tip in tips if tip.point.outcome == "never_tips"]:
        yield Check(
            f"{under}any multiple of the {trial.shifted_hazard} in dropouts from {' or '.join(firm)}", True, True
        )


def _of_unknown_causes(trial: Trial, tips: list[Tip]) -> Iterator[Check]:
    """Yield a check for each arm's tipping point on its unknown causes."""
    for tip in tips:
        point, which = tip.point, f"events of unknown cause with {trial.name(tip.arm)}"
        if point.outcome == "tips":
            yield Check(f"odds of {trial.cause} {as_multiple(point.hazard_ratio)} in {which}", False, True)
        elif point.outcome == "tips_at_infinity":
            yield Check(f"{which} are {'all' if point.gamma > 0 else 'never'} {trial.cause}", False, True)
        elif point.outcome == "never_tips":
            yield Check(f"any odds of {trial.cause} in {which} alone", True, True)


def _span(multiples: list[float]) -> str:
    ordered = [as_ratio(multiple) for multiple in sorted(multiples)]
    return f"× {ordered[0]} to {ordered[-1]}" if len(ordered) > 2 else f"× {listing(ordered)}"


def _of_sweeps(trial: Trial, findings: Findings, verdict: Verdict) -> Iterator[Check]:
    """Yield, for each arm, the multiples in the sweep that kept the conclusion and those that lost it."""
    for arm in (trial.treatment, trial.reference):
        groups: dict[bool, list[float]] = {}
        for row in findings.rows:
            if (row.analysis, row.shifted_arm, row.outcome) == ("gamma", show(arm), None) and row.hazard_multiple != 1:
                held = standing(row, trial.plan.model.confidence, verdict.margin) == verdict.standing
                groups.setdefault(held, []).append(row.hazard_multiple)
        for held, multiples in groups.items():
            yield Check(f"{trial.shifted_hazard} {_span(multiples)} in dropouts from {trial.name(arm)}", held, True)


def _of_shifts(trial: Trial, findings: Findings, verdict: Verdict) -> Iterator[Check]:
    """Yield the checks from the tipping points and the map.

    They start from γ = 0, so they are about this conclusion only if it holds there.
    """
    start = findings.find("independent", verdict.number.estimand)
    if start is None or standing(start, trial.plan.model.confidence, verdict.margin) == verdict.standing:
        yield from _of_robustness(findings.robustness.get(""))
        yield from _of_tips(trial, findings.by_fragility)
        yield from _of_unknown_causes(trial, findings.unknown_tips)
        if findings.maps_a_loss:
            yield Check("some of the map's shifts in both arms", False)
        elif findings.tipping_map:
            span = _span(np.exp(findings.tipping_map.gammas).tolist())
            yield Check(f"{trial.shifted_hazard} {span} in both arms' dropouts at once", True)


def _estimates(trial: Trial, findings: Findings, estimand: str) -> Iterator[tuple[str, Number]]:
    """Yield the name and the result of each analysis that gives one estimate under one assumption."""
    names = {row.analysis: row.description for row in findings.rows}
    names |= {"worst_case": "The worst case", "best_case": "The best case"}
    for number in findings.numbers:
        single = number.analysis not in _NOT_ESTIMATES and not number.analysis.startswith("tipping")
        tests_something = number.outcome is None and names.get(number.analysis) not in findings.about_nobody
        if single and tests_something and number.estimand == estimand:
            yield names.get(number.analysis, number.description), number


def _of_scenarios(trial: Trial, findings: Findings, verdict: Verdict, scenarios: list[Scenario]) -> Iterator[Check]:
    """Yield a check for each scenario, and for its tipping points if it keeps the conclusion.

    Each is judged by its own margin, or else by whether it points significantly the same way as the verdict.
    """
    plan, level = trial.plan, trial.plan.model.confidence
    results = {
        result.description: result for result in findings.numbers if result.analysis == "scenario" and result.is_fitted
    }
    for scenario in scenarios:
        if (number := results.get(scenario.name)) is None:
            continue
        margin, name = margin_for(findings, plan.margin_of(scenario), number), f"the scenario {scenario.name}"
        direction = standing(number, level, margin)
        if margin is not None and (margin, number.estimand) != (verdict.margin, verdict.number.estimand):
            name += f" (to rule out {margin.ruled_out})"
        elif margin is None and verdict.margin is not None:
            name += " (tested for a difference, with no margin)"
        if margin is None and not verdict.standing:
            if direction < 0:
                yield Check(f"{name}: {standing_in_words(number, level).lower()}", False)
            continue
        held = direction == (verdict.standing if margin is None and verdict.margin is None else 1)
        if trial.dropout.any() or not held:  # with no dropouts, to hold is no test of an assumption
            yield Check(name, held)
        if held:
            shifts = [
                *_of_robustness(findings.robustness.get(scenario.name), f"in {name}, "),
                *_of_tips(trial, findings.scenario_tips.get(scenario.name, []), f"in {name}, "),
            ]
            # No γ moves a dropout who follows a rule, so to hold under every γ is then no reassurance.
            yield from (check for check in shifts if not (check.held and scenario.assumed & RULES.keys()))


def _checks(trial: Trial, findings: Findings, verdict: Verdict) -> Iterator[Check]:
    """Yield every check of a verdict, apart from those of the scenarios."""
    level, estimand, point = trial.plan.model.confidence, verdict.number.estimand, trial.plan.analyses.tipping_point
    claims_harm = verdict.standing < 0 or (estimand == "hazard_ratio" and verdict.margin and verdict.margin.above)
    favourable = "worst_case" if claims_harm else "best_case"
    for name, number in _estimates(trial, findings, estimand):
        name = name[0].lower() + name[1:] if number.analysis != "bayesian" else name
        if verdict.standing:
            held = standing(number, level, verdict.margin) == verdict.standing
            if not held or number.analysis not in ("independent", favourable):  # to hold there is no reassurance
                yield Check(name, held)
        elif standing(number, level) < 0 <= standing(verdict.number, level):
            yield Check(f"{name}: {standing_in_words(number, level).lower()}", False)
    if not verdict.standing:
        return
    if estimand == TESTED[point.test if point else "cox"]:
        yield from _of_shifts(trial, findings, verdict)
    if estimand == "hazard_ratio":
        yield from _of_sweeps(trial, findings, verdict)
        for number in findings.numbers:
            if number.analysis in ("tipping_count", "tipping_percentile") and number.outcome in ("tips", "never_tips"):
                yield Check(str(number.note), number.outcome == "never_tips", True)


def verdicts(trial: Trial, findings: Findings) -> list[Verdict]:
    """Return the verdict on the hazard ratio; and before it, that of the tipping point's test if it is another."""
    plan, point = trial.plan, trial.plan.analyses.tipping_point
    claims = [(findings.rows[0], facing(plan.margin, findings.rows[0]))]
    if point and point.test != "cox" and (tested := findings.find("primary", point.test)) and tested.is_fitted:
        claims.insert(0, (tested, facing(point.margin, tested)))
    judged = [Verdict(number, margin, standing(number, plan.model.confidence, margin), []) for number, margin in claims]
    for verdict in judged:
        scenarios = [
            scenario
            for scenario in plan.analyses.scenarios
            if verdict is judged[-1 if scenario.estimand == "hazard_ratio" else 0]
        ]
        verdict.checks.extend([*_checks(trial, findings, verdict), *_of_scenarios(trial, findings, verdict, scenarios)])
        verdict.checks.sort(key=lambda check: not check.words.startswith(("robustness", "whatever")))
    return judged
