"""The first page of a report, and the table of every number."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.data import listing, plural, show
from jaxsurv.report._comparisons import Comparison, Findings, Number, about, estimand_in_words
from jaxsurv.report._conclusion import under_unknown
from jaxsurv.report._document import Section
from jaxsurv.report._sections import p_cell, p_head
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import Margin, Verdict, facing, one_sided, standing, standing_in_words, verdicts
from jaxsurv.report._words import adjustment, as_given, p_is, percent, three_digits
from jaxsurv.results import GREY, finished, forest, literal, panels, ratio_axis, style

Fitted = tuple[Comparison, Trial, Findings]
_KEY = (
    "A verdict is from the observed data, and was tested only by the analyses in its row. They vary nobody but those "
    "counted as dropouts. A multiple (×) is of the hazard of like subjects who stayed: the nearer to 1, the more "
    "fragile. The robustness value lets each dropout differ by that much, either way. Any other multiple shifts one "
    "arm alone."
)
_EXTREMES = (
    "In the worst case treated dropouts fail as they leave and control dropouts never do, and the best case is the "
    "reverse. Both are extremes, and not estimates."
)
_JUDGEMENT = "The data cannot show what happened after dropout. Whether a shift is plausible is a clinical judgement."


def fitted(comparisons: list[Comparison]) -> list[Fitted]:
    """Return the comparisons that have a result, each with its trial and its findings."""
    return [
        (comparison, comparison.trial, comparison.findings)
        for comparison in comparisons
        if comparison.trial and comparison.findings
    ]


def results(comparisons: list[Comparison]) -> pd.DataFrame:
    """Return every number of every comparison as one long table, for results.csv."""
    rows = []
    for comparison in comparisons:
        model = comparison.whole.plan.model
        failed = Number("primary", "hazard_ratio", "Primary analysis", outcome="not_fitted", note=comparison.failure)
        for number in comparison.findings.numbers if comparison.findings else [failed]:
            common = {
                "reference": show(comparison.whole.reference),
                "level": model.confidence,
                "unit": comparison.whole.unit,
            }
            tail = {} if model.one_sided_alpha is None else {"p_one_sided": one_sided(number)}
            causes = (
                {"cause": model.cause, "shifted_cause": comparison.whole.plan.shifted_cause}
                if comparison.whole.cause
                else {}
            )
            rows.append(
                comparison.keys | number._asdict() | common | tail | {key: show(cause) for key, cause in causes.items()}
            )
    asked = any(comparison.whole.plan.analyses.tipping_unknown for comparison in comparisons)
    return pd.DataFrame(rows).drop(columns=[] if asked else ["odds_multiple"])


def _named(comparisons: list[Comparison]) -> str:
    """Name some comparisons, as in "PFS, Low dose (All / Under 65); OS, Low dose (All)"."""
    subgroups: dict[str, list[str]] = {}
    for comparison in comparisons:
        subgroups.setdefault(f"{comparison.endpoint}, {comparison.whole.name(comparison.treatment)}", []).append(
            comparison.subgroup
        )
    return "; ".join(f"{name} ({' / '.join(some)})" for name, some in subgroups.items())


def _in_brief(comparison: Comparison, trial: Trial, findings: Findings) -> str:
    """Return the sentences on a comparison's result, its robustness value, and its more fragile arm."""
    value, verdict = findings.robustness[""], verdicts(trial, findings)[0]
    number, name = verdict.number, estimand_in_words(verdict.number).lower()
    result = f"{name}, {p_is(number.p_value)}" if number.estimand == "logrank" else f"{name} {number.shown}"
    lost = "being significant" if verdict.margin is None else f"clearing the margin of {as_given(verdict.margin.value)}"
    error = f" (Monte Carlo error {value.mc_error:.2f})" if value.mc_error else ""
    said = (
        f"{comparison.title}: {result} at the {percent(trial.plan.model.confidence)} level. Its robustness value is "
        f"{three_digits(value.limit)}{error}: it can stop {lost} if the hazards of the "
        f"{plural(value.shifted, 'dropout')} may each be that many times higher or lower than those of like subjects "
        "who stayed."
    )
    if not findings.tips or (tip := findings.by_fragility[0]).point.outcome != "tips":
        return f"{said} No finite shift of one arm alone tips it."
    point = tip.point
    size = "smaller" if abs(point.gamma) < abs(np.log(findings.rows[0].estimate)) else "larger"
    scale = f", and a {size} shift than the treatment's own effect" if trial.shifted_cause == trial.cause else ""
    counted = plural(abs(round(point.extra_events)), f"{'more' if point.extra_events > 0 else 'fewer'} event")
    return (
        f"{said} With one arm alone, it tips if the {plural(point.shifted, 'dropout')} from {trial.name(tip.arm)} had "
        f"{three_digits(point.hazard_ratio)} times the {trial.shifted_hazard} of like subjects who stayed: about "
        f"{counted}{f' of {trial.cause}' if trial.cause else ''}{scale}."
    )


def _weakest_scenario(done: list[Fitted]) -> Iterator[str]:
    """Name the least robustness value of a scenario that is more fragile than its comparison's own test."""
    weaker = [
        (value.limit, f"{comparison.title}, in the scenario {name}")
        for comparison, _, findings in done
        for name, value in findings.robustness.items()
        if name and value.outcome == "tips" and not value.limit >= getattr(findings.robustness.get(""), "limit", np.inf)
    ]
    if weaker:
        limit, where = min(weaker)
        yield f"The most fragile scenario is for {where}, with a robustness value of {three_digits(limit)}."


def headlines(comparisons: list[Comparison]) -> list[str]:
    """Say what is lost with no shift to choose, what tips soonest, and what has no conclusion or was not computed."""
    done, groups, tipped, said = fitted(comparisons), dict[str, list[Comparison]](), list[Fitted](), list[str]()
    for comparison, trial, findings in done:
        judged, level = verdicts(trial, findings), trial.plan.model.confidence
        outcome = getattr(findings.robustness.get(""), "outcome", None)
        openings = [
            f"The conclusion is lost under {check.words} in"
            for verdict in judged
            for check in verdict.checks
            if verdict.standing and not (check.held or check.is_shift)
        ]
        if standing(findings.rows[0], level) < 0:
            openings.append("The primary analysis shows a significantly higher hazard with treatment in")
        if not judged[0].standing:
            openings.append("The primary analysis has no conclusion to lose in")
        elif outcome == "tips":
            tipped.append((comparison, trial, findings))
        elif outcome == "tips_at_infinity":
            openings.append("The conclusion fails only if some dropouts are sure to fail and the others never do, in")
        elif outcome == "never_tips":
            openings.append("The conclusion holds whatever happened to those counted as dropouts in")
        elif not trial.dropout.any():
            openings.append("Nobody dropped out, so no assumption about dropouts was tested, in")
        elif outcome != "never_significant":
            openings.append(
                "No tipping point for dropouts was sought or found, which is no evidence of robustness, for"
            )
        if findings.schedules and not findings.find("scan_dates"):
            openings.append("The arms were not assessed alike, which can make a difference where there is none, in")
        if findings.failures:
            openings.append("Some analyses could not be computed for")
        for opening in dict.fromkeys(openings):
            groups.setdefault(opening, []).append(comparison)
    tipped.sort(key=lambda entry: entry[2].robustness[""].limit)
    first = "Of the results that can be lost, the most fragile is" if len(tipped) > 1 else "One result can be lost:"
    said += [f"{lead} {_in_brief(*entry)}" for lead, entry in zip((first, "Next is"), tipped, strict=False)]
    if len(tipped) > 2:
        said[-1] += f" Larger shifts tip: {_named([comparison for comparison, *_ in tipped[2:]])}."
    losses_first = sorted(groups, key=lambda opening: ("assessed" not in opening, "is lost" not in opening))
    said += [f"{opening}: {_named(groups[opening])}." for opening in losses_first]
    said += _weakest_scenario(done)
    for comparison, trial, findings in done:
        lost = [tip for tip in findings.unknown_tips if tip.point.outcome in ("tips", "tips_at_infinity")]
        said += [f"{comparison.title}. {under_unknown(trial, tip)}" for tip in lost[:1]]
    return said + [
        f"{comparison.title} could not be fitted. {comparison.failure}"
        for comparison in comparisons
        if comparison.failure
    ]


def _tested(trial: Trial, number: Number, margin: Margin | None) -> str:
    """Return what a conclusion is about, with its level and its margin."""
    model, name = trial.plan.model, estimand_in_words(number)
    level = f"{percent(model.confidence)} interval"
    if model.one_sided_alpha is not None:
        level += f" (one-sided {percent(model.one_sided_alpha)})"
    elif number.estimand == "logrank":
        level = f"Two-sided {percent(1 - model.confidence)}"
    allows = "unadjusted" if (words := adjustment(trial.plan, number.estimand)) == "unadjusted" else words.split()[0]
    lines = [f"{name}{f' for {trial.cause}' if trial.cause else ''}, {allows}", level]
    return "\n".join(lines if margin is None else [*lines, f"Margin: to rule out {margin.ruled_out}"])


def _lines(texts: list[str]) -> str:
    return "\n".join(f"{'• ' if len(texts) > 1 else ''}{text[0].upper()}{text[1:]}" for text in texts)


def _verdict_cells(trial: Trial, findings: Findings, verdict: Verdict) -> list[str]:
    """Return the cells of one verdict: what was tested, the estimate, the verdict, and what lost or kept it."""
    number, level = verdict.number, trial.plan.model.confidence
    said = [standing_in_words(number, level, verdict.margin)]
    if verdict.margin is not None and standing(number, level) < 0:
        said.append(standing_in_words(number, level))
    if findings.schedules and not findings.find("scan_dates"):
        said.append("May be biased: the arms were not assessed alike")
    said += [f"Not computed: {name}" for name in findings.failures]
    lost, held = ([check.words for check in verdict.checks if check.held == wanted] for wanted in (False, True))
    if not verdict.standing:
        lost.insert(0, "No conclusion to lose")
    elif not lost:
        lost = ["None of those run" if held else "Not tested" if trial.dropout.any() else "No dropouts, so not tested"]
    estimate = p_is(number.p_value) if number.estimand == "logrank" else number.shown
    return [_tested(trial, number, verdict.margin), estimate, _lines(said), _lines(lost), _lines(held) or "–"]


def _verdict_rows(comparison: Comparison) -> Iterator[list[str]]:
    """Yield one comparison's rows in the table of verdicts."""
    trial, findings = comparison.trial, comparison.findings
    if trial is None or findings is None:
        absent = Number("primary", "hazard_ratio", "")
        tested = _tested(comparison.whole, absent, facing(comparison.whole.plan.margin, absent))
        yield [comparison.title, tested, "–", "Could not be fitted", "Not tested", "–"]
        return
    for verdict in verdicts(trial, findings):
        yield [comparison.title, *_verdict_cells(trial, findings, verdict)]


def _count_row(comparison: Comparison, trial: Trial, findings: Findings) -> list[str]:
    """Return one comparison's row in the table of subjects."""
    arms, test = [trial.in_arm(arm) for arm in (trial.treatment, trial.reference)], findings.find("primary", "logrank")
    events = " v ".join(f"{trial.event[arm].sum():,}/{trial.rows.final[arm].sum():,}" for arm in arms)
    censored = (
        " v ".join(f"{whom[arm].sum():,}" for arm in arms) for whom in (trial.dropout, trial.censored & ~trial.dropout)
    )
    return [comparison.title, events, *censored, p_cell(trial, test) if test else "–"]


def _forest_of_analyses(section: Section, trial: Trial, findings: Findings) -> None:
    """Add a forest plot of one comparison's hazard ratio under each assumption."""
    table = pd.DataFrame(findings.rows).set_index("description")
    ax = forest(table, literal(f"Hazard ratio ({percent(trial.plan.model.confidence)} interval)"), True, None)
    ax.figure.set_figwidth(max(8, ax.figure.get_figwidth()))  # type: ignore[union-attr]
    caption = "The hazard ratio in each analysis."
    if (margin := trial.plan.margin) is not None:
        ax.axvline(margin, color=GREY, linewidth=0.8, linestyle="--")
        caption += " The dashed line is the margin."
    section.figure("forest", caption, ax)


def _forest_of_comparisons(section: Section, done: list[Fitted]) -> None:
    """Add a forest plot of every comparison, with jump to reference and the worst case where they were run."""
    levels = {trial.plan.model.confidence for _, trial, _ in done}
    limits = f" ({percent(min(levels))} interval)" if len(levels) == 1 else " (interval at each endpoint's level)"
    (ax,) = panels(1, None, (8.5, 1.3 + 0.3 * len(done)))
    for name, label, offset, look in (
        ("primary", "Primary analysis", -0.18, {"color": style(0)["color"], "marker": "s"}),
        ("jump_to_reference", "Jump to reference", 0.03, {"color": style(2)["color"], "marker": "^"}),
        ("worst_case", "Worst case", 0.24, {"color": style(1)["color"], "marker": "o", "markerfacecolor": "white"}),
    ):
        drawn = [(place + offset, row) for place, entry in enumerate(done) if (row := entry[2].find(name))]
        if drawn := [(place, row) for place, row in drawn if row.is_fitted]:
            places, rows = [place for place, _ in drawn], pd.DataFrame([row for _, row in drawn])
            ax.hlines(places, rows["conf_low"], rows["conf_high"], color=look["color"], linewidth=1.2)
            ax.plot(rows["estimate"], places, linestyle="", markersize=5, label=label, **look)
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(
        range(len(done)), [literal(", ".join(comparison.keys.values())) for comparison, *_ in done], fontsize=9
    )
    ax.set(ylim=(len(done) - 0.5, -0.5), xlabel=f"Hazard ratio{limits}; below 1 is a lower hazard with treatment")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    ratio_axis(ax, "x")
    section.figure("forest", "The hazard ratio in each comparison.", finished(ax))


def _notes(endpoints: dict[str, Trial]) -> Iterator[str]:
    """Yield what a reader of the verdicts must know of each endpoint."""
    for name, trial in endpoints.items():
        if trial.left_out:
            yield (
                f"{name}: every analysis leaves out {trial.left_out:,} of the {len(trial.given_arms):,} subjects in "
                f"the data, for {trial.why_left_out}."
            )
        if trial.cause:
            yield f"{name}: the events are those known to be {trial.cause}, and the hazard ratio is cause-specific."


def summary(comparisons: list[Comparison], said: list[str]) -> Section:
    """Return the first page: the table of verdicts, these paragraphs, the counts and a forest plot."""
    endpoints, done = {comparison.endpoint: comparison.whole for comparison in comparisons}, fitted(comparisons)
    section = Section("Summary", about=" ".join(about(*endpoint) for endpoint in endpoints.items()))
    key = [_KEY, *([_EXTREMES] if any("extremes" in findings.ran for *_, findings in done) else [])]
    if _EXTREMES in key and any(trial.plan.dropout.event_by for _, trial, _ in done):
        key.append("An event that is known to have happened stands in both.")
    if len(comparisons) > 1:
        key.append("No level is adjusted here for multiplicity.")
    heads = ["Comparison", "Tested", "Estimate", "Verdict", "Lost under", "Held under"]
    rows = [row for comparison in comparisons for row in _verdict_rows(comparison)]
    section.grid("The verdicts.", heads, rows, len(heads), " ".join([*key, _JUDGEMENT]))
    for text in (*_notes(endpoints), *said):
        section.say(text)
    sides = {p_head(trial) for trial in endpoints.values()}
    test = f"Log-rank, {min(sides).lower() if len(sides) == 1 else 'p as in its section'}"
    references = listing(dict.fromkeys(trial.name(trial.reference) for trial in endpoints.values()))
    note = f"Each cell is the treatment v {references}."
    if any(trial.plan.model.weights for trial in endpoints.values()):
        note += " Counts are unweighted."
    heads = ["Comparison", "Events/N", "Dropouts", "Others censored", test]
    section.grid("The subjects of each comparison.", heads, [_count_row(*entry) for entry in done], 1, note)
    if len(comparisons) == 1:
        _forest_of_analyses(section, *done[0][1:])
    else:
        _forest_of_comparisons(section, done)
    return section
