"""The tables and figures of one comparison."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.standard import CoxFit
from jaxsurv.report._censoring import arm_heads, by_arm, censoring, median_cells, medians, ratio_table
from jaxsurv.report._comparisons import Comparison, Findings, Number, Tip, adjustment_of, estimand_in_words
from jaxsurv.report._conclusion import contrast
from jaxsurv.report._document import Section
from jaxsurv.report._keys import WHOLE
from jaxsurv.report._observed import draw_incidence, log_rank
from jaxsurv.report._robustness import robustness_section
from jaxsurv.report._trial import Trial
from jaxsurv.report._verdicts import Margin, facing, margin_for, one_sided, standing_in_words
from jaxsurv.report._visits import visits_section
from jaxsurv.report._words import (
    COUNTS,
    adjustment,
    as_given,
    as_multiple,
    intervals,
    p_is,
    p_value,
    percent,
    three_digits,
)
from jaxsurv.results import COLOURS, reference_note

_OUTCOMES = {
    "tips_at_infinity": "Only in the limit",
    "never_tips": "Does not tip alone",
    "never_significant": "Nothing to tip",
    "nobody_shifted": "No dropouts",
}


def p_head(trial: Trial) -> str:
    """Return the heading of the treatment's p-values."""
    return "p" if trial.plan.model.one_sided_alpha is None else "One-sided p"


def p_cell(trial: Trial, row: Number) -> str:
    """Return a result's p-value as text, one-sided if the plan's tests are."""
    return p_value(row.p_value if trial.plan.model.one_sided_alpha is None else one_sided(row))


def _multiple_of(tip: Tip) -> str:
    """Return the hazard multiple, or why there is none."""
    return _OUTCOMES.get(tip.point.outcome, as_multiple(tip.point.hazard_ratio))


def _change_in_events(tip: Tip) -> str:
    return f"{tip.point.extra_events:+,.1f}" if np.isfinite(tip.point.extra_events) else "–"


def _primary(section: Section, trial: Trial, findings: Findings, comparison: Comparison) -> None:
    """Add the primary result, its Cox model and the observed curves."""
    fit, level = findings.primary, trial.plan.model.confidence
    limits = f"({percent(level)} CI)"

    def of_treatment(name: str, cell: str) -> list[str]:
        return [name, *(cell if arm == trial.treatment else "" for arm in trial.arms)]

    rows = [[f"Events{f' of {trial.cause}' if trial.cause else ''}, n (%)", *by_arm(trial, trial.event)]]
    if trial.unknown.any():
        rows.append(["Events of unknown cause, n (%)", *by_arm(trial, trial.unknown)])
    if trial.has_survival_curves:
        table = medians(trial, findings, trial.event, "median")
        section.tables["medians"] = table.drop(columns="std_error").set_axis(
            ["arm", "median", "median_low", "median_high"], axis=1
        )
        rows += [[f"Median {limits}", *median_cells(table)]]
    rows += [of_treatment(f"{'Cause-specific ' if trial.cause else ''}HR {limits}", findings.rows[0].shown)]
    rows += [of_treatment(f"Wald test, {p_head(trial)}", p_cell(trial, findings.rows[0]))]
    note = (
        f"The hazard ratio and the tests are of {contrast(trial)}. The hazard ratio is {adjustment(trial.plan)}. "
        f"The log-rank test is {adjustment(trial.plan, 'logrank')}. A dash is a value not reached."
    )
    if not trial.has_survival_curves:
        ignored = "other causes" if trial.cause else "weights" if trial.plan.model.weights else "clusters"
        note += f" There is no median: Kaplan-Meier's would ignore the {ignored}."
    if test := findings.find("primary", "logrank"):
        rows += [of_treatment(f"{test.description} of the two arms, {p_head(trial)}", p_cell(trial, test))]
    if rmst := findings.find("primary", "rmst"):
        *means, difference = intervals(
            [*(number.limits for number in findings.numbers if number.estimand == "arm_rmst"), rmst.limits]
        )
        rows += [
            [f"Restricted mean to {as_given(rmst.at)} {limits}", *means],
            of_treatment(f"Unadjusted difference {limits}", difference),
        ]
    if len(trial.arms) > 2:
        p = log_rank("primary", trial, trial.sample).p_value
        note += (
            f" The log-rank test of all {len(trial.arms)} arms together, which is not of this "
            f"comparison, gives {p_is(p)}."
        )
    section.grid("The primary result.", ["", *arm_heads(trial)], rows, note=note)
    note = " ".join([*reference_note(fit._references), *fit.notes, "The p-values are two-sided."])
    ratio_table(section, "primary", "The primary Cox model.", fit.summary(level, exponentiate=True), level, note)
    if comparison.survival:
        picture, said = comparison.survival.result()
        for message in said:
            warn(message)
        section.figure("survival", f"{trial.curve_name} curves, with the numbers at risk.", picture)
    else:
        caption = (
            f"The cumulative incidence of {trial.cause or 'the event'} (Aalen-Johansen), with the numbers at risk."
        )
        if trial.plan.model.cluster and not trial.cause:
            caption = "Kaplan-Meier curves, whose bands allow for the clusters, with the numbers at risk."
        section.figure("incidence", caption, draw_incidence(trial))


def _scenario_margins(trial: Trial, findings: Findings) -> dict[str, Margin | None]:
    """Return the margin of each scenario that was run, by its name."""
    given = {scenario.name: trial.plan.margin_of(scenario) for scenario in trial.plan.analyses.scenarios}
    results = [number for number in findings.numbers if number.analysis == "scenario"]
    return {result.description: margin_for(findings, given[result.description], result) for result in results}


def _sensitivity(section: Section, trial: Trial, findings: Findings) -> None:
    """Add the hazard ratio under each assumption, and the scenarios."""
    level = trial.plan.model.confidence
    limits = f"({percent(level)} CI)"
    margins = _scenario_margins(trial, findings)
    if findings.about_nobody:
        section.say(
            "These rows concern an arm from which nobody dropped out, and test nothing: "
            f"{'; '.join(findings.about_nobody)}."
        )
    elif findings.ran & {"gamma", "bayesian"}:
        section.say(
            "γ is the log hazard ratio after dropout, against like subjects who stayed. It applies to "
            "the dropouts from one arm. The other dropouts have γ = 0, and "
            "everyone else stays as observed."
            + (f" It multiplies the {trial.shifted_hazard} alone." if trial.cause else "")
        )
    if len(findings.rows) > 1:
        saved = sorted(findings.rows, key=lambda row: row.analysis == "independent")  # those asked for come first
        table = pd.DataFrame(saved).set_index("description").rename_axis("analysis")
        table = table[["estimate", "conf_low", "conf_high", "p_value", "std_error", "mc_error"]]
        section.tables["sensitivity"] = table.rename(columns={"estimate": "hazard_ratio"}).reset_index()
        margin, drawn = facing(trial.plan.margin, findings.rows[0]), bool((table["mc_error"] > 0).any())
        rows = [
            [
                row.description,
                "Tests nothing" if row.outcome else standing_in_words(row, level, margins.get(row.description, margin)),
                row.shown,
                p_cell(trial, row),
                *([f"{row.mc_error:.4f}" if row.mc_error > 0 else "–"] if drawn else []),
            ]
            for row in findings.rows
        ]
        heads = ["Analysis", "Verdict", f"HR {limits}", p_head(trial), *(["Monte Carlo error (log)"] if drawn else [])]
        note = f"The hazard ratio is {adjustment(trial.plan)}."
        if trial.plan.engine == "bayesian":
            note += " Where the Bayesian engine completed follow-up, the interval is a credible one."
        if margin is not None:
            note += f" The margin is to rule out {margin.ruled_out}, unless a scenario has its own."
        section.grid(f"{contrast(trial)}, under each assumption.", heads, rows, 2, note)
    if scenarios := [number for number in findings.numbers if number.analysis == "scenario" and number.is_fitted]:
        rows = [
            [
                row.description,
                f"{estimand_in_words(row)}, {adjustment_of(trial.plan, row)}",
                str(row.note),
                standing_in_words(row, level, margins[row.description]),
                row.shown,
                p_cell(trial, row),
            ]
            for row in scenarios
        ]
        heads = ["Scenario", "Estimand", "Assumption", "Verdict", f"Estimate {limits}", p_head(trial)]
        section.grid(f"The plan's scenarios, for {contrast(trial)}.", heads, rows, labels=4)
    if findings.bayesian:
        caption = (
            "The Bayesian analysis: the effect at each γ, above the elicited prior. Its interval is a credible one."
        )
        section.figure(
            "bayesian", caption, findings.bayesian.plot(term=trial.term, level=level, contrast=contrast(trial))
        )


def _curves_at(section: Section, trial: Trial, tip: Tip) -> None:
    """Add the curves at a tipping point, over the observed ones."""
    try:
        axes = tip.curves().plot(level=trial.plan.model.confidence, at_risk=False)
    except DataError as error:
        section.say(f"The curves at the tipping point cannot be drawn. {error}")
        return
    observed = trial.curves.summary().groupby(trial.plan.model.arm, observed=True) if trial.has_survival_curves else ()
    for place, (_, curve) in enumerate(observed):
        axes.step(
            [0, *curve["time"]],
            [1, *curve["estimate"]],
            where="post",
            color=COLOURS[place % len(COLOURS)],
            linestyle=":",
            linewidth=1.1,
        )
    axes.set_xlabel(trial.time_label)
    drawn = f"cumulative incidence of {trial.cause}" if trial.cause else "curves"
    caption = (
        f"The {drawn} at the tipping point, where dropouts from {trial.name(tip.arm)} have "
        f"{three_digits(tip.point.hazard_ratio)} times the hazard of like subjects who stayed"
        f"{f', for {trial.shifted_cause}' if trial.cause else ''}."
    )
    if trial.has_survival_curves:
        caption += f" The thin dotted lines are the observed {trial.curve_name} curves."
    section.figure("tipping_curves", caption, axes)


def _tipping(section: Section, trial: Trial, findings: Findings, alone: bool) -> None:
    """Add the tipping points and the map."""
    tips = findings.by_fragility
    if tips and all(tip.point.outcome == "never_significant" for tip in tips):
        section.say("With no shift (γ = 0) there is no conclusion to lose, so there is no tipping point and no map.")
    elif tips:
        rows = [
            ["Dropouts shifted, n", *(f"{tip.point.shifted:,}" for tip in tips)],
            ["Hazard multiple at the tipping point", *map(_multiple_of, tips)],
            ["Change in events", *map(_change_in_events, tips)],
            [f"HR there ({percent(trial.plan.model.confidence)} CI)", *(tip.ratio.shown for tip in tips)],
        ]
        if tips[0].tested.estimand == "rmst":
            rows.append(["Unadjusted difference in restricted mean there", *(tip.tested.shown for tip in tips)])
        heads = ["", *(f"Dropouts from {trial.name(tip.arm)}" for tip in tips)]
        caption = "The tipping point in each arm, with the other arm's dropouts not shifted."
        section.grid(caption, heads, rows, note=_by_cause(trial))
    for tip in findings.tips:
        name = "tipping_point" if tip.arm == trial.treatment else "tipping_point_reference"
        section.tables[name] = tip.point.summary()
        if alone and tip.point.outcome not in ("never_significant", "nobody_shifted"):
            caption = f"The estimate as γ changes for dropouts from {trial.name(tip.arm)}."
            section.figure(name, caption, tip.point.plot(contrast=contrast(trial)))
        if tip.arm == trial.treatment and tip.point.outcome == "tips":
            note = f"The last column counts the steps that equal the tipping point's shift in {trial.name(tip.arm)}."
            caption = (
                f"The model's own effects{f' on the {trial.shifted_hazard}' if trial.cause else ''}, for comparison."
            )
            section.table("benchmarks", caption, tip.point.benchmarks(), note)
    if tips and tips[0].point.outcome == "tips":
        _curves_at(section, trial, tips[0])
    if findings.scenario_tips:
        _scenario_tips(section, trial, findings)
    if findings.unknown_tips:
        _unknown_tips(section, trial, findings.unknown_tips)
    if grid := findings.tipping_map:
        section.tables["tipping_map"] = grid.summary()
    elif "tipping_map" in findings.ran and not tips:
        section.say("With no shift (γ = 0) there is no conclusion to lose, so there is no map.")
    if grid and not findings.maps_a_loss:
        section.say(f"{grid.conclusion(contrast=contrast(trial))} So no map is drawn. Larger shifts were not mapped.")
    elif grid:
        first, second = (f"dropouts from {trial.name(level)}" for level in (trial.reference, trial.treatment))
        section.figure(
            "tipping_map",
            "Where the conclusion holds when both arms' dropouts are shifted. The size of that region depends on the "
            "grid, and is not a probability.",
            grid.plot(labels=(first, second), contrast=contrast(trial)),
        )


def _by_cause(trial: Trial) -> str:
    said = f"The multiple is of the {trial.shifted_hazard}, and the change is in events of {trial.cause}."
    return said if trial.cause else ""


def _unknown_tips(section: Section, trial: Trial, tips: list[Tip]) -> None:
    """Add the table of each arm's tipping point for its unknown causes."""
    section.tables["tipping_unknown"] = pd.concat([tip.point.summary().assign(arm=tip.arm) for tip in tips])
    estimand = estimand_in_words(tips[0].tested)
    rows = [
        ["Events of unknown cause, n", *(f"{tip.point.shifted:,}" for tip in tips)],
        [f"Multiple of their odds of being {trial.cause}", *map(_multiple_of, tips)],
        [f"Change in events of {trial.cause}", *map(_change_in_events, tips)],
        [f"{estimand} there ({percent(trial.plan.model.confidence)} CI)", *(tip.tested.shown for tip in tips)],
    ]
    caption = "The tipping point for each arm's unknown causes, with the other arm's, and all dropouts, not shifted."
    section.grid(caption, ["", *(trial.name(tip.arm) for tip in tips)], rows)


def _scenario_tips(section: Section, trial: Trial, findings: Findings) -> None:
    """Add the table of the scenarios' tipping points."""
    margins = _scenario_margins(trial, findings)
    rows = [
        [
            name,
            f"{estimand_in_words(tip.tested)}, {adjustment_of(trial.plan, tip.tested)}",
            "No difference" if (margin := margins[name]) is None else margin.ruled_out,
            f"{trial.name(tip.arm)} ({tip.point.shifted:,})",
            _multiple_of(tip),
            _change_in_events(tip),
            tip.tested.shown,
        ]
        for name, tips in findings.scenario_tips.items()
        for tip in tips
    ]
    heads = ["Scenario", "Estimand", "To rule out", "Dropouts shifted (n)", "Hazard multiple", "Change in events"]
    heads += [f"Estimate there ({percent(trial.plan.model.confidence)} CI)"]
    note = (
        "The multiple is of the hazard that the scenario itself gives those dropouts. The other arm's are not shifted."
    )
    section.grid("The tipping points under the plan's scenarios.", heads, rows, 4, f"{note} {_by_cause(trial)}".strip())


def _diagnostics(section: Section, trial: Trial, findings: Findings, alone: bool) -> None:
    """Add the tests of proportional hazards, and the counts from each analysis."""
    try:
        if trial.plan.model.weights is not None or not isinstance(findings.primary, CoxFit):
            raise DataError("The report's test takes no weights, clusters, unknown causes or imputed covariates.")
        check = findings.primary.check_ph()
        section.table("proportional_hazards", "Tests of proportional hazards in the primary model.", check.summary())
        if alone:
            check = dataclasses.replace(check, _terms=tuple(trial.words.values()))
            caption = "Scaled Schoenfeld residuals. The smoother is flat if hazards are proportional."
            section.figure("residuals", caption, check.plot())
    except DataError as error:
        section.say(f"Proportional hazards cannot be tested here. {error}")
    rows = []
    for name, checks in findings.diagnostics.items():
        counts = [
            f"{words}: {checks[key]:,.{3 * (key == 'r_hat')}f}"
            for key, words in COUNTS.items()
            if key in checks
            and (
                checks[key] or key == "divergences" or (key == "redrawn_samples" and trial.plan.engine == "imputation")
            )
        ]
        if counts:
            rows.append({"analysis": name, "checks": "; ".join(counts)})
    if rows:
        section.table("diagnostics", "Counts from each analysis. Those not listed are 0.", pd.DataFrame(rows))


def details(comparison: Comparison, trial: Trial, findings: Findings, alone: bool) -> list[Section]:
    """Return one comparison's sections. One that is `alone` has more figures. A subgroup has no dropout model."""
    parts: dict[str, Callable[[Section, Trial, Findings], None]] = {
        "Censoring": partial(censoring, brief=comparison.subgroup != WHOLE, alone=alone),
        "Primary analysis": partial(_primary, comparison=comparison),
        "Visits and censoring rules": visits_section,
        "Sensitivity analyses": _sensitivity,
        "Robustness": partial(robustness_section, alone=alone),
        "Tipping point": partial(_tipping, alone=alone),
        "Diagnostics": partial(_diagnostics, alone=alone),
    }
    sections = [Section(title, trial.words, comparison.about, depth=2) for title in parts]
    with findings.warnings.step("The tables and figures"):
        for section, fill in zip(sections, parts.values(), strict=True):
            try:
                fill(section, trial, findings)
            except DataError as error:
                warn(f"The section {section.title} is incomplete. {error}")
    return sections
