"""The first page of a plan with several comparisons, and the table of every number."""

import numpy as np
import pandas as pd

from jaxsurv.data import listing, plural, show
from jaxsurv.report._conclusion import JUDGEMENT, one_sided, side, stands, under_unknown
from jaxsurv.report._document import Section
from jaxsurv.report._findings import Findings, Number
from jaxsurv.report._letter import Comparison, about
from jaxsurv.report._sections import interval_of, multiple_of, p_cell, p_head
from jaxsurv.report._trial import Trial
from jaxsurv.results import GREY, finished, literal, panels, ratio_axis, style

_NOTHING = "never_significant"
Fitted = tuple[Comparison, Trial, Findings]


def fitted(comparisons: list[Comparison]) -> list[Fitted]:
    """Those that have a result."""
    return [(each, each.trial, each.findings) for each in comparisons if each.trial and each.findings]


def results(comparisons: list[Comparison]) -> pd.DataFrame:
    """One long table."""
    rows = []
    for each in comparisons:
        model = each.whole.plan.model
        failed = Number("primary", "hazard_ratio", "Primary analysis", outcome="not_fitted", note=each.failure)
        for number in each.findings.numbers if each.findings else [failed]:
            common = {"reference": show(each.whole.reference), "level": model.confidence, "unit": each.whole.unit}
            tail = {} if model.one_sided_alpha is None else {"p_one_sided": one_sided(number)}
            causes = {"cause": model.cause, "shifted_cause": each.whole.plan.shifted_cause} if each.whole.cause else {}
            rows.append(each.keys | number._asdict() | common | tail | {key: show(own) for key, own in causes.items()})
    asked = any(each.whole.plan.analyses.tipping_unknown for each in comparisons)
    return pd.DataFrame(rows).drop(columns=[] if asked else ["odds_multiple"])


def _named(comparisons: list[Comparison]) -> str:
    """As in "PFS, Low dose (All / Under 65); OS, Low dose (All)"."""
    subgroups: dict[str, list[str]] = {}
    for each in comparisons:
        subgroups.setdefault(f"{each.endpoint}, {each.whole.name(each.treatment)}", []).append(each.subgroup)
    return "; ".join(f"{name} ({' / '.join(some)})" for name, some in subgroups.items())


def _in_brief(comparison: Comparison, trial: Trial, findings: Findings) -> str:
    tip = findings.by_fragility[0]
    point, events = tip.point, abs(round(tip.point.extra_events))
    margin = "" if trial.plan.margin is None else f", which clears the margin of {trial.plan.margin:g}"
    lost = "stops being significant" if trial.plan.margin is None else "stops clearing it"
    error = f" (Monte Carlo error {point.hazard_ratio * point.mc_error:.2g})" if point.mc_error else ""
    size = "smaller" if abs(point.gamma) < abs(np.log(findings.rows[0].estimate)) else "larger"
    scale = f", and a {size} shift than the treatment's own effect" * (trial.shifted_cause == trial.cause)
    shifted, counted = (f", for {trial.shifted_cause}", f" of {trial.cause}") if trial.cause else ("", "")
    ratio = f"cause-specific HR for {trial.cause}" if trial.cause else "HR"
    return (
        f"{comparison.title}: {ratio} {interval_of(findings.rows[0])}{margin}. It tips, and {lost}, if the "
        f"{plural(point.shifted, 'dropout')} from {trial.name(tip.arm)} had {point.hazard_ratio:.3g} times the hazard "
        f"of like subjects who stayed{shifted}{error}: about {events:,} "
        f"{'more' if point.extra_events > 0 else 'fewer'} event{'s' * (events != 1)}{counted}{scale}."
    )


def _under_scenarios(done: list[Fitted]) -> list[str]:
    """Where another assumption or estimand is more fragile than the comparison's own tipping point says."""
    weaker, lost = [], dict[str, list[Comparison]]()
    for each, trial, findings in done:
        own = findings.by_fragility[0] if findings.tips else None
        for name, (tip, *_) in findings.scenario_tips.items() if not own or own.point.outcome != _NOTHING else ():
            if tip.point.outcome == _NOTHING:
                lost.setdefault(name, []).append(each)
            elif tip.point.outcome == "tips" and (own is None or tip.distance < own.distance):
                said = f"{each.title}, in the scenario {name}, at {tip.point.hazard_ratio:.3g} times the hazard"
                weaker.append((tip.distance, f"{said} that it gives the dropouts from {trial.name(tip.arm)}"))
    nearest = [f"The nearest tipping point that a scenario adds is for {min(weaker)[1]}."] if weaker else []
    return nearest + [
        f"In the scenario {name}, the conclusion does not hold even with no shift in: {_named(some)}."
        for name, some in lost.items()
    ]


def headlines(comparisons: list[Comparison]) -> list[str]:
    """The most fragile result first; then harm, results that never held, and whatever could not be computed."""
    done, said = fitted(comparisons), []
    groups: dict[str, list[Fitted]] = {}
    for each in done:
        groups.setdefault(each[2].by_fragility[0].point.outcome if each[2].tips else "untested", []).append(each)
    ranked = sorted(groups.get("tips", []), key=lambda each: each[2].by_fragility[0].distance)
    first = "The most fragile result is" if len(ranked) > 1 else "One result can be tipped. It is"
    said += [f"{lead} {_in_brief(*each)}" for lead, each in zip((first, "Next is"), ranked, strict=False)]
    if len(ranked) > 2:
        said[-1] += f" Larger shifts tip: {_named([each for each, *_ in ranked[2:]])}."
    of_dropouts = " for dropouts" * any(findings.unknown_tips for *_, findings in done)
    kinds = {
        "The primary analysis shows a significantly higher hazard with treatment in": [
            each for each in done if side(each[2].rows[0]) > 0
        ],
        "There is no conclusion to lose, even with no shift, in": groups.get("never_significant", []),
        "These hold under any finite shift of one arm's dropouts alone": groups.get("tips_at_infinity", [])
        + groups.get("never_tips", []),
        f"No tipping point{of_dropouts} was sought or found, which is no evidence of robustness, for": groups.get(
            "untested", []
        )
        + groups.get("nobody_shifted", []),
        "Some analyses could not be computed for": [each for each in done if each[2].failures],
    }
    for opening, some in kinds.items():
        said += [f"{opening}: {_named([each for each, *_ in some])}."] * bool(some)
    held = ranked + groups.get("tips_at_infinity", []) + groups.get("never_tips", [])
    if by_cause := [each for each, trial, _ in held if trial.cause]:
        said.append(f"One cause's hazard alone was shifted, and several may tip it sooner, in: {_named(by_cause)}.")
    said += _under_scenarios(done)
    for comparison, trial, findings in done:
        tipped = [tip for tip in findings.unknown_tips if tip.point.outcome in ("tips", "tips_at_infinity")]
        said += [f"{comparison.title}. {under_unknown(trial, tip)}" for tip in tipped[:1]]
    worst = [(each, findings.rows[0], case) for each, _, findings in done if (case := findings.find("worst_case"))]
    if lost := [each for each, first, case in worst if side(first) < 0 <= side(case)]:
        said.append(
            "The worst case is an extreme, and not an estimate: every treated dropout fails on leaving, and no control "
            f"dropout ever does. It loses a significant benefit in: {_named(lost)}."
        )
    if harmful := [each for each, first, case in worst if side(case) > 0 >= side(first)]:
        said.append(f"The worst case, which is no evidence of harm, turns to significant harm in: {_named(harmful)}.")
    margins = [(each, first, case, margin) for each, first, case in worst if (margin := each.whole.plan.margin)]
    if lost := [each for each, first, case, margin in margins if stands(first, margin) > stands(case, margin)]:
        said.append(f"The worst case no longer clears the margin in: {_named(lost)}.")
    return said + [f"{each.title} could not be fitted. {each.failure}" for each in comparisons if each.failure]


def _row(comparison: Comparison, extremes: bool, tipping: bool) -> list[str]:
    trial, findings = comparison.trial, comparison.findings
    labels = [comparison.endpoint, comparison.whole.name(comparison.treatment), comparison.subgroup]
    if trial is None or findings is None:
        return [*labels, "–", "–", "Not fitted", "–", *["–"] * (extremes + 2 * tipping)]
    arms, tips, worst = (
        (trial.treatment, trial.reference),
        {tip.arm: tip for tip in findings.tips},
        findings.find("worst_case"),
    )
    events = (f"{trial.event[own].sum():,}/{trial.rows.final[own].sum():,}" for own in map(trial.in_arm, arms))
    test = findings.find("primary", "logrank")
    cells = [" v ".join(events), " v ".join(f"{trial.dropouts_in(arm).sum():,}" for arm in arms)]
    cells += [interval_of(findings.rows[0]), p_cell(trial, test) if test else "–"]
    cells += [interval_of(worst) if worst else "–"] * extremes
    shown = [multiple_of(tips[arm]) if arm in tips else "–" for arm in arms]
    return (
        labels
        + cells
        + [{"Nothing to tip": "n.s.", "Does not tip alone": "none"}.get(each, each) for each in shown] * tipping
    )


def _forest(section: Section, done: list[Fitted], limits: str) -> None:
    (ax,) = panels(1, None, (8.5, 1.3 + 0.3 * len(done)))
    for name, label, offset, look in (
        ("primary", "Primary analysis", -0.12, {"color": style(0)["color"], "marker": "s"}),
        ("worst_case", "Worst case", 0.18, {"color": style(1)["color"], "marker": "o", "markerfacecolor": "white"}),
    ):
        found = [(place + offset, row) for place, each in enumerate(done) if (row := each[2].find(name))]
        if found := [(place, row) for place, row in found if np.isfinite(row.conf_high) and row.conf_low > 0]:
            places, rows = [place for place, _ in found], pd.DataFrame([row for _, row in found])
            ax.hlines(places, rows["conf_low"], rows["conf_high"], color=look["color"], linewidth=1.2)
            ax.plot(rows["estimate"], places, linestyle="", markersize=5, label=label, **look)
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(range(len(done)), [literal(", ".join(each.keys.values())) for each, *_ in done], fontsize=9)
    ax.set(ylim=(len(done) - 0.5, -0.5), xlabel=f"Hazard ratio{limits}; below 1 is a lower hazard with treatment")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    ratio_axis(ax, "x")
    section.figure("forest", "The hazard ratio in each comparison.", finished(ax))


def summary(comparisons: list[Comparison], said: list[str]) -> Section:
    """The headlines, one table and one forest plot."""
    endpoints, done = {each.endpoint: each.whole for each in comparisons}, fitted(comparisons)
    within = " A row with a subgroup is of that part of the population." * (
        len({each.subgroup for each in comparisons}) > 1
    )
    section = Section("Summary", about=" ".join(about(*each) for each in endpoints.items()) + within)
    for text in said:
        section.say(text)
    extremes, tipping = (any(key in findings.ran for *_, findings in done) for key in ("extremes", "tipping_point"))
    levels = {each.plan.model.confidence for each in endpoints.values()}
    limits = f" ({100 * min(levels):g}% CI)" if len(levels) == 1 else " (CI at the endpoint's level)"
    sides = {p_head(each) for each in endpoints.values()}
    heads = ["Endpoint", "Treatment", "Subgroup", "Events/N", "Dropouts", f"HR{limits}"]
    heads += [
        f"Log-rank, {min(sides).lower() if len(sides) == 1 else 'p as in its section'}",
        *[f"Worst-case HR{limits}"] * extremes,
    ]
    heads += ["Tips: treated", "Tips: control"] * tipping
    references = listing(dict.fromkeys(each.name(each.reference) for each in endpoints.values()))
    note = f"Each row is of two arms alone: the treatment v {references}. No p-value is adjusted for multiplicity. "
    note += tipping * (
        "Tips: the multiple of the hazard, in that arm's dropouts, at which the conclusion "
        "is lost. The nearer to 1, the "
        "more fragile; shifts in both arms at once can tip it sooner. n.s.: no conclusion to "
        "lose. none: no multiple tips it. "
    )
    for name, each in endpoints.items():
        if each.cause:
            note += (
                f"{name}: the events are those known to be {each.cause}, the HR and the test are cause-specific, and "
                f"a shift is of the {each.shifted_hazard}. "
            )
    note += "Counts are unweighted. " * any(each.plan.model.weights for each in endpoints.values())
    note += extremes * "Worst case: treated dropouts fail as they leave, and control dropouts never do. "
    section.grid(
        "Every comparison.", heads, [_row(each, extremes, tipping) for each in comparisons], 3, note + JUDGEMENT
    )
    _forest(section, done, limits)
    return section
