"""What the report says."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data._formula import parse_right_side
from jaxsurv.data._groups import grouping_column
from jaxsurv.data._wording import listing, plural
from jaxsurv.errors import DataError
from jaxsurv.models._batches import DataSets
from jaxsurv.models._cox import fit_sample
from jaxsurv.models._cox_design import CoxDesign
from jaxsurv.models._kaplan_meier import estimate_curves
from jaxsurv.models._logrank import compare_groups
from jaxsurv.report._document import Section, p_value
from jaxsurv.report._findings import Findings
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import COUNTS
from jaxsurv.results._coefficients import reference_note
from jaxsurv.results._drawing import forest, literal
from jaxsurv.results._export import as_csv

_RATIOS = ["hazard_ratio", "conf_low", "conf_high", "p_value"]


def _ratios(fit: Any, level: float) -> pd.DataFrame:
    return fit.summary(level, exponentiate=True).rename(columns={"estimate": "hazard_ratio"})


def _p_is(value: float) -> str:
    return f"p {'= ' * (value >= 0.001)}{p_value(value)}"


def _contrast(trial: Trial) -> str:
    return f"{trial.name(trial.treatment)} against {trial.name(trial.reference)}"


def _names(trial: Trial) -> dict[str, str]:
    """What a conclusion is to call the shifted subjects and the contrast."""
    return {"who": f"dropouts from {trial.name(trial.treatment)}", "contrast": _contrast(trial)}


def conclusion(trial: Trial, findings: Findings) -> Section:
    """In plain words."""
    section, level, (first, *others) = Section("Conclusion"), trial.plan.model.level, findings.rows
    side = 1 if first["conf_low"] > 1 else -1 if first["conf_high"] < 1 else 0
    verdict = {1: "significantly higher", -1: "significantly lower", 0: "not significantly different"}[side]
    section.say(
        f"In the primary analysis the hazard with {trial.name(trial.treatment)} is {verdict} "
        f"{'than' if side else 'from'} that with {trial.name(trial.reference)}: the hazard ratio is "
        f"{first['hazard_ratio']:.2f} ({100 * level:g}% interval {first['conf_low']:.2f} to {first['conf_high']:.2f}, "
        f"{_p_is(first['p_value'])}). It assumes that the {trial.dropout.sum():,} "
        f"of {len(trial.sample):,} subjects who dropped out then fared as like subjects who stayed."
    )
    if trial.left_out:
        section.say(
            f"Every analysis leaves out {trial.left_out:,} of the {len(trial.given_arms):,} subjects in the data, for "
            "a missing value in the model."
        )
    if rest := [arm for arm in trial.arms if arm not in (trial.reference, trial.treatment)]:
        section.say(f"The model also holds {listing(map(trial.name, rest), 12)}, whose dropouts take no shift.")
    point = trial.plan.analyses.tipping_point
    margin = point.margin if point and point.test == "cox" and point.margin not in (None, 1) else None

    def stands(row: dict[str, Any]) -> int:
        if margin is None:
            return int(row["conf_low"] > 1) - int(row["conf_high"] < 1)
        return int(row["conf_high"] < margin if margin > 1 else row["conf_low"] > margin)

    if margin is not None:
        section.say(
            f"The interval {'clears' if stands(first) else 'does not clear'} the non-inferiority margin of {margin:g}."
        )
    if not trial.dropouts_in(trial.treatment).any():
        section.say(
            f"Nobody dropped out from {trial.name(trial.treatment)}, so an assumption about that arm's dropouts "
            "changes nothing, and is no evidence that the result is robust."
        )
        if controls := trial.dropouts_in(trial.reference).sum():
            section.say(
                f"Only the tipping map shifts the {plural(controls, 'dropout')} from {trial.name(trial.reference)}"
                + ("." if "tipping_map" in findings.results else ": ask for it with [analyses.tipping_map].")
            )
    if others := [row for row in others if row["analysis"] not in findings.about_nobody]:
        ratios = [row["hazard_ratio"] for row in others]
        differ = [row["analysis"] for row in others if stands(row) != stands(first)]
        question = "significance" if margin is None else "non-inferiority"
        question += " (the Bayesian one, by its credible interval)" * (
            "bayesian" in findings.results and not findings.about_nobody
        )
        same = f"{len(others) - len(differ)} of the {len(others)} agree with the primary analysis on {question}"
        which = "other sensitivity analyses" if findings.about_nobody else "sensitivity analyses that the plan asks for"
        section.say(
            f"In the {which}, the hazard ratio lies between {min(ratios):.2f} and "
            f"{max(ratios):.2f}, and {same}." + f" Those that differ: {'; '.join(differ)}." * bool(differ)
        )
    if "tipping_point" in findings.results:
        section.say(findings.results["tipping_point"].conclusion(**_names(trial)))
    if "bayesian" in findings.results:
        section.say(findings.results["bayesian"].conclusion(trial.term, level, **_names(trial)))
    section.say(
        "The data cannot show what happened after dropout. Whether a shift is plausible is a clinical judgement."
    )
    return section


def _subjects(trial: Trial) -> pd.DataFrame:
    """How many of each arm were in the file, and how many are analysed."""
    arms = trial.given_arms.astype(object)
    given = pd.Series(Counter(np.where(arms.isna(), "(not given)", arms)))
    used = (
        pd.Series(trial.sample.event).groupby(trial.frame[trial.plan.model.arm].to_numpy(object)).agg(["size", "sum"])
    )
    order = list(dict.fromkeys([*trial.arms, *given.index]))
    given, used = given.reindex(order), used.reindex(order, fill_value=0)
    counts = {"subjects": given, "left_out": given - used["size"], "analysed": used["size"], "events": used["sum"]}
    return pd.DataFrame(counts).reset_index(names="arm")


def censoring(trial: Trial, findings: Findings) -> Section:
    """Who was censored, when and why, and whether that depends on the covariates."""
    section, sample, plan = Section("Censoring", trial.words), trial.sample, trial.plan
    kinds = pd.Categorical.from_codes(
        np.where(sample.event, 0, 1 + trial.dropout), ["Event", "Censored, not a dropout", "Dropout"]
    )
    rows = pd.DataFrame({"arm": trial.frame[plan.model.arm].array, "outcome": kinds, "time": sample.time})
    if plan.dropout.reason:
        reasons = grouping_column(plan.dropout.reason, sample.table).astype(object).fillna("(not given)").to_numpy()
        rows.insert(2, "reason", np.where(sample.event, "", reasons.astype(str)))
    counted = rows.groupby(list(rows.columns[:-1]), observed=True)["time"].agg(subjects="size", median_time="median")
    counted.insert(
        1,
        "percent_of_arm",
        100 * counted["subjects"] / counted["subjects"].groupby("arm", observed=True).transform("sum"),
    )
    section.table("subjects", "The subjects in the data, and those left out for a missing value.", _subjects(trial))
    caption = (
        "How follow-up ended, by arm. Each median is of the observed times in that row, and is not median survival."
    )
    section.table("censoring", caption, counted)
    leaving = dataclasses.replace(sample, event=trial.dropout)
    axes = estimate_curves(DataSets(leaving), [plan.model.arm], "log-log").plot(level=plan.model.level, at_risk=False)
    axes.set_ylabel("Probability of not having dropped out")
    section.figure("dropout", "When subjects dropped out: Kaplan-Meier curves, with dropout as the event.", axes)
    try:
        with findings.step("The model for dropout, whose events are dropouts"):
            table = _ratios(
                fit_sample(leaving, CoxDesign.of(sample.right, sample.table, plan.model.ties)), plan.model.level
            )
    except DataError as error:
        section.say(f"Whether dropout depends on the covariates cannot be tested here. {error}")
        return section
    related, unknown = table.index[table["p_value"] < 1 - plan.model.level], table.index[table["p_value"].isna()]
    section.say(
        f"Dropout depends on {listing(map(trial.words.get, related), 12)}. The primary analysis allows for its "
        "own terms, and for nothing else."
        if len(related)
        else "There is no clear evidence that dropout depends on the model's terms. It may depend on other things."
    )
    if len(unknown):
        section.say(
            f"There are too few dropouts to estimate the effect of {listing(map(trial.words.get, unknown), 12)}."
        )
    section.table("dropout_model", "A Cox model for dropping out.", table, ["term", *_RATIOS])
    return section


def primary(trial: Trial, findings: Findings) -> Section:
    """The Cox model, and the curves."""
    section, fit, model = Section("Primary analysis", trial.words), findings.results["primary"], trial.plan.model
    caption = " ".join([f"{model.formula}.", *reference_note(fit._references), *fit.notes])
    section.table("primary", caption, _ratios(fit, model.level), ["term", *_RATIOS])
    curves = estimate_curves(DataSets(trial.sample), [model.arm], "log-log")
    section.figure("survival", "Kaplan-Meier curves, with the numbers at risk.", curves.plot(level=model.level))
    medians = curves.median(model.level).drop(columns="std_error")
    medians.columns = pd.Index(["arm", "median", "median_low", "median_high"])
    groups = dataclasses.replace(parse_right_side(f"`{model.arm}`"), strata=trial.sample.right.strata)
    p = compare_groups(DataSets(trial.sample), groups, 0).p_value
    test = f"The {'stratified ' * bool(groups.strata)}log-rank test of the arms gives {_p_is(p)}."
    section.table("medians", f"Kaplan-Meier median times; a dash is a value not reached. {test}", medians)
    return section


def sensitivity(trial: Trial, findings: Findings) -> Section:
    """Every analysis side by side."""
    section, table = Section("Sensitivity analyses"), pd.DataFrame(findings.rows)
    treatment, level = trial.name(trial.treatment), trial.plan.model.level
    if len(table) == 1:
        return section
    if findings.about_nobody:
        section.say(
            f"Nobody dropped out from {treatment}, so these rows test nothing: {'; '.join(findings.about_nobody)}."
        )
    elif findings.results.keys() & {"gamma", "bayesian"}:
        section.say(
            f"γ is the log hazard ratio after dropout, against like subjects who stayed. It applies to the "
            f"{plural(trial.dropouts_in(trial.treatment).sum(), 'dropout')} from {treatment}. The other "
            "dropouts are imputed with γ = 0, and everyone else stays as observed."
        )
    label = literal(f"Hazard ratio ({100 * level:g}% interval)")
    axes: Any = forest(table.set_index("analysis").rename(columns={"hazard_ratio": "estimate"}), label, True, None)
    axes.figure.set_figwidth(max(8, axes.figure.get_figwidth()))
    section.figure("forest", f"{treatment} against {trial.name(trial.reference)}, under each assumption.", axes)
    section.table("sensitivity", "The same, as numbers.", table, ["analysis", *_RATIOS, "mc_error"])
    if "bayesian" in findings.results:
        caption = (
            "The Bayesian analysis: the effect at each γ, above the elicited prior. Its interval is a credible one."
        )
        section.figure(
            "bayesian",
            caption,
            findings.results["bayesian"].plot(term=trial.term, level=level, contrast=_contrast(trial)),
        )
    return section


def tipping(trial: Trial, findings: Findings) -> Section:
    """The point and the map."""
    section = Section("Tipping point", trial.words)
    if point := findings.results.get("tipping_point"):
        section.say(point.conclusion(**_names(trial)))
        section.files["tipping_point.csv"] = as_csv(point.summary())
        section.figure(
            "tipping_point",
            f"The estimate as γ changes for dropouts from {trial.name(trial.treatment)}.",
            point.plot(contrast=_contrast(trial)),
        )
        if point.outcome == "tips":
            caption = (
                "The model's own effects, for comparison. The last column says how many such steps would change the "
                "hazard as much as the shift at the tipping point does."
            )
            section.table("benchmarks", caption, point.benchmarks())
    if found := findings.results.get("tipping_map"):
        section.say(
            f"{found.conclusion(contrast=_contrast(trial))} That count depends on the grid, and is not a probability."
        )
        section.files["tipping_map.csv"] = as_csv(found.summary())
        labels = tuple(f"dropouts from {trial.name(level)}" for level in (trial.reference, trial.treatment))
        section.figure(
            "tipping_map",
            "Where the conclusion holds when both arms' dropouts are shifted.",
            found.plot(labels=labels, contrast=_contrast(trial)),
        )
    return section


def diagnostics(trial: Trial, findings: Findings) -> Section:
    """Proportional hazards, and what happened in each analysis."""
    section = Section("Diagnostics", trial.words)
    try:
        check = findings.results["primary"].check_ph()
        section.table("proportional_hazards", "Tests of proportional hazards in the primary model.", check.summary())
        check = dataclasses.replace(check, _terms=tuple(trial.words.values()))
        section.figure(
            "residuals", "Scaled Schoenfeld residuals. The smoother is flat if hazards are proportional.", check.plot()
        )
    except DataError as error:
        section.say(f"Proportional hazards cannot be tested here. {error}")
    rows = []
    for name, found in findings.diagnostics.items():
        counts = [
            f"{words}: {found[key]:,.{3 * (key == 'r_hat')}f}"
            for key, words in COUNTS.items()
            if key in found and (found[key] or key in ("redrawn_samples", "divergences"))
        ]
        rows.append({"analysis": name, "checks": "; ".join(counts)})
    if rows:
        section.table("diagnostics", "Counts from each analysis. Those not listed are 0.", pd.DataFrame(rows))
    return section


def warnings(findings: Findings) -> Section:
    """Every one."""
    section = Section("Warnings")
    section.items(
        [f"{', '.join(names)}: {message}" for message, names in findings.warnings.items()] or ["There were none."]
    )
    return section
