"""One comparison's result in plain words."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.data import listing
from jaxsurv.errors import DataError
from jaxsurv.report._findings import RATIOS, Findings, Number, Tip
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import number, p_is, with_interval

JUDGEMENT = "The data cannot show what happened after dropout. Whether a shift is plausible is a clinical judgement."
_VERDICTS = {1: "significantly higher", -1: "significantly lower", 0: "not significantly different"}


def contrast(trial: Trial) -> str:
    """As in "Active against Placebo"."""
    return f"{trial.name(trial.treatment)} against {trial.name(trial.reference)}"


def side(row: Number) -> int:
    """+1 if a ratio's interval lies above 1, and −1 if below."""
    return int(row.conf_low > 1) - int(row.conf_high < 1)


def stands(row: Number, margin: float | None) -> int:
    """Its `side`; or, with a margin, 1 if it clears that."""
    if margin is None:
        return side(row)
    return int(row.conf_high < margin if margin > 1 else row.conf_low > margin)


def one_sided(row: Number) -> float:
    """The p-value for a lower hazard with the treatment."""
    null, of_time = int(row.estimand in RATIOS), row.estimand in ("time_ratio", "rmst", "survival", "quantile")
    lower = row.estimate > null if of_time else row.estimate < null
    return row.p_value / 2 if lower else 1 - row.p_value / 2


def _primary(trial: Trial, findings: Findings) -> list[str]:
    model, first, margin = trial.plan.model, findings.rows[0], trial.plan.margin
    p = p_is(first.p_value) if model.one_sided_alpha is None else f"one-sided {p_is(one_sided(first))} for benefit"
    said = [
        f"In the primary analysis the {trial.hazard} with {trial.name(trial.treatment)} is {_VERDICTS[side(first)]} "
        f"{'than' if side(first) else 'from'} that with {trial.name(trial.reference)}: the hazard ratio is "
        f"{first.estimate:.2f} ({100 * model.confidence:g}% interval {first.conf_low:.2f} to "
        f"{first.conf_high:.2f}, {p}). "
        + (
            f"It assumes that the {trial.dropout.sum():,} of {trial.size:,} subjects who dropped out then fared "
            "as like subjects who stayed."
            if trial.dropout.any()
            else "Nobody counts as a dropout here, so no sensitivity analysis was run."
            if not findings.unknown_tips
            else "Nobody counts as a dropout here, so only the unknown causes were shifted."
        )
    ]
    said += [" ".join(trial.shape_notes)] * bool(trial.shape_notes)
    if trial.left_out:
        said.append(
            f"Every analysis leaves out {trial.left_out:,} of the {len(trial.given_arms):,} subjects in the data, for "
            f"{trial.why_left_out}."
        )
    if rest := [arm for arm in trial.arms if arm not in (trial.reference, trial.treatment)]:
        moved = findings.ran & {"jump_to_reference", "copy_increments", "retrieved_dropout"}
        said.append(
            f"The model also holds {listing(map(trial.name, rest), 12)}."
            + " γ is never applied to those dropouts." * bool(findings.ran & {"gamma", "tipping_point", "tipping_map"})
            + " The reference-based analyses move the dropouts of every arm, those too." * bool(moved)
        )
    if margin is not None:
        said.append(
            f"The interval {'clears' if stands(first, margin) else 'does not clear'} the "
            f"margin of {margin:g}: a hazard "
            f"ratio of {margin:g} or {'more' if margin > 1 else 'less'} is "
            f"{'not ' * (not stands(first, margin))}ruled out."
        )
    if rmst := findings.find("primary", "rmst"):
        means = [each for each in findings.numbers if each.estimand == "arm_rmst"]
        own = [
            f"{number(each.estimate, False)} with {trial.name(arm)}"
            for arm, each in zip((trial.reference, trial.treatment), means, strict=True)
        ]
        said.append(
            f"The restricted mean time to {rmst.at:g} {trial.unit or 'units'} is "
            f"{listing(reversed(own))}: a difference of "
            f"{with_interval(rmst.estimate, rmst.conf_low, rmst.conf_high, False)}, {p_is(rmst.p_value)}."
        )
    return said


def tipping(trial: Trial, tip: Tip) -> str:
    """One arm's point, and the estimates there."""
    said = tip.point.conclusion(who=f"dropouts from {trial.name(tip.arm)}", contrast=contrast(trial))
    said = said.replace(" never tips: it stays ", " stays ", 1) if tip.point.outcome == "never_tips" else said
    if np.isnan(tip.ratio.estimate):
        return said
    said += f" The hazard ratio is then {with_interval(tip.ratio.estimate, tip.ratio.conf_low, tip.ratio.conf_high)}"
    if tip.tested.estimand == "rmst":
        interval = with_interval(tip.tested.estimate, tip.tested.conf_low, tip.tested.conf_high, False)
        said += f", and the difference in restricted mean {interval}"
    return f"{said}."


def _for_scale(trial: Trial, findings: Findings, tip: Tip) -> str:
    """The shift against the trial's own effects."""
    if trial.shifted_cause != trial.cause:  # the treatment's effect is on another hazard
        return ""
    multiple, effect, treated = tip.point.hazard_ratio, findings.rows[0].estimate, tip.arm == trial.treatment
    other = trial.name(trial.reference if treated else trial.treatment)
    said = (
        f"For scale, that shift is {'smaller' if abs(np.log(multiple)) < abs(np.log(effect)) else 'larger'} than the "
        f"treatment's own effect ({effect:.2f}, or {1 / effect:.2f} the other way), and would give those dropouts "
        f"{multiple * effect if treated else multiple / effect:.2f} times the hazard of like subjects on {other}."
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
    unit = " for one standard deviation" * (step == "one standard deviation")
    return (
        f"{said} The model's {'strongest' if len(others) > 1 else 'only'} covariate, {trial.words.get(term, term)}, "
        f"multiplies the hazard by {ratio:.2f}{unit}."
    )


def _fragility(trial: Trial, findings: Findings) -> list[str]:
    tips = [tip for tip in findings.by_fragility if tip.point.outcome != "nobody_shifted"]
    if not tips:
        return []
    said, first = list(dict.fromkeys(tipping(trial, tip) for tip in tips)), tips[0]
    if first.point.outcome == "tips":
        lead = f"The result is most fragile to the dropouts from {trial.name(first.arm)}. " * (len(tips) > 1)
        said[0] = f"{lead}{said[0]} {_for_scale(trial, findings, first)}".strip()
    if len(tips) > 1 and first.point.outcome != "never_significant":
        ask = "" if findings.ran & {"extremes", "tipping_map"} else " Ask for [analyses.tipping_map] to see that."
        said[-1] += f" Each arm was shifted alone: shifts in both at once can tip the result sooner.{ask}"
    return said


def _under_scenarios(trial: Trial, findings: Findings) -> Iterator[str]:
    """Each one's more fragile arm."""
    for name, (tip, *_) in findings.scenario_tips.items():
        said = tip.point.conclusion(who=f"dropouts from {trial.name(tip.arm)}", contrast=contrast(trial))
        if tip.point.outcome == "never_tips":
            said = said.replace(" never tips: it stays ", " stays ", 1) + " That is with one arm shifted at a time."
        yield f"In the scenario {name}, t{said[1:]}"


def under_unknown(trial: Trial, tip: Tip) -> str:
    """The tipping point for one arm's unknown causes."""
    said = tip.point.conclusion(who=f"events of unknown cause with {trial.name(tip.arm)}", contrast=contrast(trial))
    return said.replace(" never tips: it stays ", " stays ", 1)


def _changes(trial: Trial, first: Number, row: Number) -> Iterator[str]:
    """How its conclusion differs from the primary one."""
    margin = trial.plan.margin
    if side(row) and side(row) != side(first):
        kind = "harm" if side(row) > 0 else "benefit"
        meaning = (
            "at an extreme that is no estimate"
            if row.analysis in ("worst_case", "best_case")
            else f"which suggests {kind}"
        )
        yield f"The {trial.hazard} with {trial.name(trial.treatment)} becomes {_VERDICTS[side(row)]}, {meaning},"
    elif margin is None and side(row) != side(first):
        yield "Significance is lost"
    if margin is not None and stands(row, margin) != stands(first, margin):
        yield f"The margin is {'cleared' if stands(row, margin) else 'no longer cleared'}"


def _others(trial: Trial, findings: Findings) -> list[str]:
    """No count of them is given, since that depends on what the plan lists."""
    first, *others = findings.rows
    if not (others := [row for row in others if row.description not in findings.about_nobody]):
        return []
    ratios, changes = [row.estimate for row in others], dict[str, list[str]]()
    for row in others:
        interval = with_interval(row.estimate, row.conf_low, row.conf_high)
        for change in _changes(trial, first, row):
            changes.setdefault(change, []).append(f"{row.description}, {interval}")
    said = [f"{change} under: {'; '.join(names)}." for change, names in changes.items()]
    span = " to ".join(dict.fromkeys(map(number, (min(ratios), max(ratios)))))
    return [
        f"Under the plan's other assumptions the hazard ratio is {span}. "
        + (
            " ".join(said)
            or "None of them changes the conclusion, which says nothing of assumptions that it does not list."
        )
    ]


def paragraphs(trial: Trial, findings: Findings) -> list[str]:
    """The primary result, then how fragile it is, the more fragile arm first."""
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
    return said + [f"{name} could not be computed. {cause}" for name, cause in findings.failures.items()]
