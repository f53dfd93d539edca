"""One comparison's result in plain words."""

import re
from collections.abc import Iterator

import numpy as np

from jaxsurv.data import listing
from jaxsurv.errors import DataError
from jaxsurv.report._comparisons import Findings, Number, Tip, adjustment_of, estimand_in_words
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import Margin, facing, margin_for, one_sided, standing, standing_in_words
from jaxsurv.report._words import adjustment, as_given, as_ratio, p_is, percent

_NEVER_SHIFTED = re.compile(r" Another [\d,]+ stay censored [^.]*\.")
_VERDICTS = {-1: "significantly higher", 1: "significantly lower", 0: "not significantly different"}


def contrast(trial: Trial) -> str:
    """Return the two arms in words, as in "Active against Placebo"."""
    return f"{trial.name(trial.treatment)} against {trial.name(trial.reference)}"


def _of_margin(number: Number, level: float, margin: Margin) -> str:
    """Say whether an interval clears the margin."""
    cleared, kind = (
        standing(number, level, margin),
        "hazard ratio" if number.estimand == "hazard_ratio" else "difference",
    )
    return (
        f"The interval {'clears' if cleared else 'does not clear'} the margin of {as_given(margin.value)}: a {kind} of "
        f"{margin.ruled_out} is {'ruled out' if cleared else 'not ruled out'}."
    )


def _restricted_mean(trial: Trial, findings: Findings) -> Iterator[str]:
    """Yield the sentences on the observed restricted means, if the tipping point tests those."""
    if not (difference := findings.find("primary", "rmst")) or not (point := trial.plan.analyses.tipping_point):
        return
    control, treated = (mean.shown.partition(" ")[0] for mean in findings.numbers if mean.estimand == "arm_rmst")
    yield (
        f"The restricted mean time to {as_given(difference.at)} {trial.unit or 'units'} is {treated} with "
        f"{trial.name(trial.treatment)} and {control} with {trial.name(trial.reference)}: an unadjusted difference of "
        f"{difference.shown}, {p_is(difference.p_value)}."
    )
    if margin := facing(point.margin, difference):
        yield _of_margin(difference, trial.plan.model.confidence, margin)


def _without_dropout(trial: Trial, findings: Findings) -> Iterator[str]:
    """Show the hazard ratio at γ = 0 beside the observed one, and say why they may differ."""
    if not (completed := findings.find("independent")) or not completed.is_fitted:
        return
    why = (
        "The plan takes the hazards as proportional, which keeps the two close whether or not that is so."
        if trial.plan.dropout.proportional
        else "The two differ when the hazards are not proportional: a hazard ratio is then an average over time, and "
        "completed follow-up gives more weight to late times."
    )
    if trial.plan.dropout.event_by is not None:
        why += " The completed follow-up also has the events that are known to have happened later."
    yield (
        f"With the dropouts' follow-up completed on that assumption (γ = 0), the hazard ratio is {completed.shown}, "
        f"against {as_ratio(findings.rows[0].estimate)} as observed. Every shift starts from there. {why}"
    )


def unlike_schedules(findings: Findings) -> str:
    """Return the warning that the arms were not assessed alike, or nothing if the data show no sign of that."""
    if not findings.schedules:
        return ""
    said, allowed = " ".join(findings.schedules), findings.find("intervals")
    if findings.find("scan_dates"):
        return f"{said} The primary analysis allows for that, since it takes each event as lying in its interval."
    said += (
        " Dating events at the visit that showed them favours the arm that is seen less often, so the primary result "
        "may be biased, and no analysis of the dropouts corrects that."
    )
    if allowed is None or not allowed.is_fitted:
        return f"{said} To allow for it, give the visit before each event as model.previous_visit."
    return f"{said} With each event in its interval the hazard ratio is {allowed.shown}, {p_is(allowed.p_value)}."


def _primary(trial: Trial, findings: Findings) -> list[str]:
    """Return the paragraphs on the primary analysis, and on what it assumes and leaves out."""
    model, first, margin = trial.plan.model, findings.rows[0], facing(trial.plan.margin, findings.rows[0])
    p = p_is(first.p_value) if model.one_sided_alpha is None else f"one-sided {p_is(one_sided(first))} for benefit"
    direction = standing(first, model.confidence)
    said = [
        f"In the primary analysis the {trial.hazard} with {trial.name(trial.treatment)} is {_VERDICTS[direction]} "
        f"{'than' if direction else 'from'} that with {trial.name(trial.reference)}: the hazard ratio, "
        f"{adjustment(trial.plan)}, is {as_ratio(first.estimate)} ({percent(model.confidence)} interval "
        f"{as_ratio(first.conf_low)} to {as_ratio(first.conf_high)}, {p}). "
        + ("" if margin is None else f"{_of_margin(first, model.confidence, margin)} ")
        + (
            f"The analysis assumes that the {trial.dropout.sum():,} of {trial.size:,} subjects who dropped out then "
            "fared as like subjects who stayed."
            if trial.dropout.any()
            else "Nobody counts as a dropout here, so no sensitivity analysis was run."
            if not findings.unknown_tips
            else "Nobody counts as a dropout here, so only the unknown causes were shifted."
        )
    ]
    if trial.shape_notes:
        said.append(" ".join(trial.shape_notes))
    said += filter(None, [unlike_schedules(findings)])
    said += _without_dropout(trial, findings)
    if trial.left_out:
        said.append(
            f"Every analysis leaves out {trial.left_out:,} of the {len(trial.given_arms):,} subjects in the data, for "
            f"{trial.why_left_out}."
        )
    if rest := [arm for arm in trial.arms if arm not in (trial.reference, trial.treatment)]:
        moved = findings.ran & {"jump_to_reference", "copy_increments", "retrieved_dropout"}
        said.append(
            f"The model also holds {listing(map(trial.name, rest), 12)}."
            + (
                " A shift in one arm is never applied to those dropouts."
                if findings.ran & {"gamma", "tipping_point", "tipping_map"}
                else ""
            )
            + (" Only a robustness value or a bound varies them." if findings.ran & {"robustness", "bounds"} else "")
            + (" The reference-based analyses move the dropouts of every arm, those too." if moved else "")
        )
    return said + list(filter(None, [" ".join(_restricted_mean(trial, findings))]))


def _at_point(trial: Trial, tip: Tip, who: str) -> str:
    """Return the library's sentence on a tipping point. With one arm shifted, "never tips" would say too much."""
    return tip.point.conclusion(who=who, contrast=contrast(trial)).replace(" never tips: it stays ", " stays ", 1)


def tipping(trial: Trial, tip: Tip) -> str:
    """Return the sentences on one arm's tipping point, and on the estimates there."""
    said = _at_point(trial, tip, f"dropouts from {trial.name(tip.arm)}")
    if np.isnan(tip.ratio.estimate):
        return said
    said += f" The hazard ratio is then {tip.ratio.shown}"
    if tip.tested.estimand == "rmst":
        said += f", and the difference in restricted mean {tip.tested.shown}"
    return f"{said}."


def _for_scale(trial: Trial, findings: Findings, tip: Tip) -> str:
    """Compare the tipping point's shift with the effects of the treatment and of the strongest covariate."""
    if trial.shifted_cause != trial.cause:  # the treatment's effect is on another hazard
        return ""
    multiple, effect, treated = tip.point.hazard_ratio, findings.rows[0].estimate, tip.arm == trial.treatment
    other = trial.name(trial.reference if treated else trial.treatment)
    said = (
        f"For scale, that shift is {'smaller' if abs(np.log(multiple)) < abs(np.log(effect)) else 'larger'} than the "
        f"treatment's own effect ({effect:.2f}, or {1 / effect:.2f} the other way), and would give those dropouts "
        f"about {multiple * effect if treated else multiple / effect:.2f} times the hazard of like subjects on {other}."
    )
    try:
        effects = tip.point.benchmarks()
    except DataError:
        return said
    others = effects.drop(trial.arm_terms, errors="ignore")
    if (effects := others.dropna()).empty:
        return said
    term = effects["steps_to_tip"].idxmin()
    step, ratio = effects.loc[term, ["step", "hazard_ratio"]]
    unit = " for one standard deviation" if step == "one standard deviation" else ""
    return (
        f"{said} The model's {'strongest' if len(others) > 1 else 'only'} covariate, {trial.words.get(term, term)}, "
        f"multiplies the hazard by {ratio:.2f}{unit}."
    )


def _fragility(trial: Trial, findings: Findings) -> list[str]:
    """Return a paragraph on the robustness value, and one on each arm's tipping point, with the more fragile first."""
    tips = [tip for tip in findings.by_fragility if tip.point.outcome != "nobody_shifted"]
    if not tips:
        return []
    said, first = list(dict.fromkeys(tipping(trial, tip) for tip in tips)), tips[0]
    if first.point.outcome == "tips":
        lead = f"The result is most fragile to the dropouts from {trial.name(first.arm)}. " if len(tips) > 1 else ""
        said[0] = f"{lead}{said[0]} {_for_scale(trial, findings, first)}".strip()
    if len(tips) > 1 and first.point.outcome != "never_significant":
        said[-1] += " Each arm was shifted alone: shifts in both at once can tip the result sooner."
    if (value := findings.robustness.get("")) and value.outcome != "never_significant":
        said.insert(0, value.conclusion(contrast=contrast(trial)))
    return said


def _under_scenarios(trial: Trial, findings: Findings) -> Iterator[str]:
    """Give each scenario's result, and the tipping point of its more fragile arm."""
    plan, level = trial.plan, trial.plan.model.confidence
    results = {
        result.description: result for result in findings.numbers if result.analysis == "scenario" and result.is_fitted
    }
    for scenario in (asked for asked in plan.analyses.scenarios if asked.name in results):
        number = results[scenario.name]
        margin = margin_for(findings, plan.margin_of(scenario), number)
        value = p_is(number.p_value) if number.estimand == "logrank" else number.shown
        name = estimand_in_words(number)
        said = (
            f"In the scenario {scenario.name}, the {name[0].lower()}{name[1:]}, {adjustment_of(plan, number)}, "
            f"{'gives' if number.estimand == 'logrank' else 'is'} {value}: "
            f"{standing_in_words(number, level, margin).lower()}."
        )
        if margin is not None:
            said += f" The margin is to rule out {margin.ruled_out}."
        if (robust := findings.robustness.get(scenario.name)) and standing(number, level, margin):
            said += f" {robust.conclusion(contrast=contrast(trial))}"
        for tip in findings.scenario_tips.get(scenario.name, [])[:1] if standing(number, level, margin) else ():
            said += f" {_at_point(trial, tip, f'dropouts from {trial.name(tip.arm)}')} One arm was shifted at a time."
        yield said


def under_unknown(trial: Trial, tip: Tip) -> str:
    """Return the sentence on the tipping point for one arm's unknown causes."""
    return _at_point(trial, tip, f"events of unknown cause with {trial.name(tip.arm)}")


def _changes(trial: Trial, first: Number, row: Number) -> Iterator[str]:
    """Say how the conclusion of one analysis differs from the primary one."""
    margin, level = facing(trial.plan.margin, first), trial.plan.model.confidence
    before, after = standing(first, level), standing(row, level)
    if after and after != before:
        extreme = row.analysis in ("worst_case", "best_case")
        meaning = (
            "at an extreme that is no estimate" if extreme else f"which suggests {'harm' if after < 0 else 'benefit'}"
        )
        yield f"The {trial.hazard} with {trial.name(trial.treatment)} becomes {_VERDICTS[after]}, {meaning},"
    elif after != before:
        yield "Significance is lost"
    if margin is not None and (cleared := standing(row, level, margin)) != standing(first, level, margin):
        yield f"The margin is {'cleared' if cleared else 'no longer cleared'}"


def _others(trial: Trial, findings: Findings) -> list[str]:
    """Return the paragraph on the other assumptions.

    It does not count them, since the plan decides how many there are.
    """
    first, *others = findings.rows
    others = [row for row in others if row.description not in findings.about_nobody]
    changes = dict[str, list[str]]()
    for row in others:
        for change in _changes(trial, first, row):
            changes.setdefault(change, []).append(f"{row.description}, {row.shown}")
    said = [f"{change} under: {'; '.join(names)}." for change, names in changes.items()]
    if not (ratios := [row.estimate for row in others if row.analysis != "independent"]):
        return said
    span = " to ".join(dict.fromkeys(map(as_ratio, (min(ratios), max(ratios)))))
    unchanged = "None of them changes the verdict on it, which says nothing of the assumptions that were not tried."
    return [f"Under the plan's other assumptions the hazard ratio is {span}. {' '.join(said) or unchanged}"]


def _once_each(paragraphs: list[str]) -> list[str]:
    """Return the paragraphs, of which only the first to do so speaks of the censored whom no result shifts."""
    first = next((place for place, text in enumerate(paragraphs) if _NEVER_SHIFTED.search(text)), 0)
    return [text if place == first else _NEVER_SHIFTED.sub("", text) for place, text in enumerate(paragraphs)]


def paragraphs(trial: Trial, findings: Findings) -> list[str]:
    """Return the conclusion: the primary result, and then how fragile it is."""
    said = _primary(trial, findings)
    for arm in (trial.treatment, trial.reference) if trial.dropout.any() else ():
        if not trial.dropouts_in(arm).any():
            said.append(
                f"Nobody dropped out from {trial.name(arm)}, so an assumption about that arm's dropouts changes "
                "nothing, and is no evidence that the result is robust."
            )
    said += _fragility(trial, findings) + findings.sentences + _others(trial, findings)
    said += _under_scenarios(trial, findings)
    said += dict.fromkeys(under_unknown(trial, tip) for tip in findings.unknown_tips)
    if findings.bayesian:
        who, level = f"dropouts from {trial.name(trial.treatment)}", trial.plan.model.confidence
        said.append(findings.bayesian.conclusion(trial.term, level, who=who, contrast=contrast(trial)))
    return _once_each(said) + [f"{name} could not be computed. {cause}" for name, cause in findings.failures.items()]
