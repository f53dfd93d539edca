"""Who was censored, when and why."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags
from jaxsurv.core import name_cause
from jaxsurv.data import listing, plural, show
from jaxsurv.errors import DataError
from jaxsurv.estimators.standard import CoxDesign, DataSets, estimate_curves, fit_sample
from jaxsurv.report._comparisons import Findings, Number
from jaxsurv.report._document import Section
from jaxsurv.report._trial import NOT_GIVEN, Trial, labelled
from jaxsurv.report._words import as_given, intervals, p_value, percent, ratio_interval, share

_OUTCOMES = ("Event", "Censored, not a dropout", "Dropout")
_INDENT = "\u2003"


def arm_heads(trial: Trial) -> list[str]:
    """Return a heading for each arm, with its number of subjects."""
    sizes = trial.frame[trial.plan.model.arm][trial.rows.final].value_counts()
    return [f"{trial.name(arm)} (N = {sizes.loc[arm]:,})" for arm in trial.arms]


def by_arm(trial: Trial, whom: Flags) -> list[str]:
    """Return how many of each arm are among these subjects, as "n (%)"."""
    codes, size = trial.frame[trial.plan.model.arm].cat.codes.to_numpy(), len(trial.arms)
    return list(
        map(share, np.bincount(codes[whom], minlength=size), np.bincount(codes[trial.rows.final], minlength=size))
    )


def medians(trial: Trial, findings: Findings, event: Flags, estimand: str) -> pd.DataFrame:
    """Return each arm's Kaplan-Meier median time to this event, which is noted among the findings."""
    model, sample = trial.plan.model, trial.with_event(event)
    table = estimate_curves(DataSets(sample), [model.arm], "log-log").median(model.confidence)
    for arm, (_, row) in zip(trial.arms, table.iterrows(), strict=True):
        name = estimand.replace("_", " ").capitalize()
        findings.numbers.append(Number("observed", estimand, name, arm=show(arm)).filled(row))
    return table


def median_cells(table: pd.DataFrame) -> list[str]:
    """Return each median with its interval, as text."""
    return intervals(table[["estimate", "conf_low", "conf_high"]].to_numpy())


def _subjects(trial: Trial) -> pd.DataFrame:
    """Return how many of each arm were in the file, and how many are analysed."""
    arms = trial.given_arms.astype(object)
    given = pd.Series(Counter(np.where(arms.isna(), NOT_GIVEN, arms)))
    final, arm_of = trial.rows.final, trial.frame[trial.plan.model.arm].to_numpy(object)
    used = pd.Series(trial.event[final]).groupby(arm_of[final]).agg(["size", "sum"])
    order = list(dict.fromkeys([*trial.arms, *given.index]))
    given, used = given.reindex(order), used.reindex(order, fill_value=0)
    counts = {"subjects": given, "left_out": given - used["size"], "analysed": used["size"], "events": used["sum"]}
    return pd.DataFrame(counts).reset_index(names="arm")


def _causes(trial: Trial) -> np.ndarray:
    """Return the cause of each row's event, in words."""
    names = (name_cause(trial.sample, number) for number in range(1, len(trial.sample.causes) + 1))
    return np.array(["", *names, "unknown cause"], object)[trial.sample.status]


def _counted(trial: Trial) -> pd.DataFrame:
    """Return the table of how follow-up ended, by arm, cause and reason."""
    sample = trial.sample
    kinds = pd.Categorical.from_codes(np.where(sample.event, 0, 1 + trial.dropout), _OUTCOMES)
    rows = pd.DataFrame({"arm": trial.frame[trial.plan.model.arm].array, "outcome": kinds, "time": sample.time})
    if trial.plan.dropout.reason:
        rows.insert(2, "reason", np.where(sample.event, "", trial.reason_labels()))
    if trial.cause:
        rows.insert(2, "cause", _causes(trial))
    counted = (
        rows[trial.rows.final]
        .groupby(list(rows.columns[:-1]), observed=True)["time"]
        .agg(subjects="size", median_time="median")
    )
    percentages = 100 * counted["subjects"] / counted["subjects"].groupby("arm", observed=True).transform("sum")
    counted.insert(1, "percent_of_arm", percentages)
    return counted.reset_index()


def _kinds(trial: Trial, whom: Flags, events: bool = False) -> Iterator[tuple[str, Flags]]:
    """Divide these subjects by their reason, or by the cause or ADaM's description of their event."""
    labels = labelled(trial.frame["EVNTDESC"]) if events and "EVNTDESC" in trial.frame else trial.reason_labels()
    labels = _causes(trial) if events and trial.cause else labels
    counts = Counter(labels[whom])
    if counts.keys() != {NOT_GIVEN}:
        yield from ((label, whom & (labels == label)) for label, _ in counts.most_common(20))
    if len(counts) > 20:
        yield "Any other", whom & ~np.isin(labels, [label for label, _ in counts.most_common(20)])


def outcome_rows(trial: Trial) -> Iterator[list[str]]:
    """Yield the rows that count events by kind and the censored by reason, with a column for each arm."""
    event = trial.sample.event
    for name, whom in zip(_OUTCOMES, (event, trial.censored & ~trial.dropout, trial.dropout), strict=True):
        yield [name + (" of any cause" if trial.cause and whom is event else ""), *by_arm(trial, whom)]
        yield from ([_INDENT + label, *by_arm(trial, some)] for label, some in _kinds(trial, whom, whom is event))


def _windows(trial: Trial) -> Iterator[tuple[str, Flags]]:
    """Yield each window of time and the rows that end in it: the plan's windows, or about four of a round length."""
    time = trial.sample.time
    if (edges := trial.plan.dropout.windows) is None:
        step = float(f"{time.max() / 4:.1g}") or 1.0
        edges = [step * multiple for multiple in range(1, 7) if step * multiple < time.max()]
    for low, high in itertools.pairwise([-np.inf, *sorted(set(edges)), np.inf]):
        parts = ([f"after {as_given(low)}"] if low > -np.inf else []) + (
            [f"up to {as_given(high)}"] if high < np.inf else []
        )
        yield (", ".join(parts) or "at any time").capitalize(), (time > low) & (time <= high)


def _by_window(section: Section, trial: Trial) -> None:
    """Add the table of censoring by window of time."""
    rows, saved, arms = [], [], trial.frame[trial.plan.model.arm].to_numpy(object)
    for window, within in _windows(trial):
        stayed, left = within & trial.censored & ~trial.dropout, within & trial.dropout
        rows += [[f"{window}: dropouts", *by_arm(trial, left)]]
        rows += [[_INDENT + label, *by_arm(trial, some)] for label, some in _kinds(trial, left)]
        if stayed.any():
            rows.append([f"{window}: other censoring", *by_arm(trial, stayed)])
        for outcome, whom in zip(_OUTCOMES[1:], (stayed, left), strict=True):
            counts = Counter(zip(arms[whom], trial.reason_labels()[whom], strict=True))
            saved += [(window, arm, outcome, reason, count) for (arm, reason), count in counts.items()]
    section.tables["censoring_windows"] = pd.DataFrame(
        saved, columns=["window", "arm", "outcome", "reason", "subjects"]
    )
    section.grid("Censoring by window of time.", ["n (%)", *arm_heads(trial)], rows)


def ratio_table(section: Section, name: str, caption: str, table: pd.DataFrame, level: float, note: str = "") -> None:
    """Add the table of a Cox model's coefficients, from their exponentiated summary."""
    section.tables[name] = table.rename(columns={"estimate": "hazard_ratio"}).reset_index()
    rows = [
        [section.words.get(term, term), ratio_interval(row.estimate, row.conf_low, row.conf_high), p_value(row.p_value)]
        for term, row in zip(table.index, table.itertuples(), strict=True)
    ]
    section.grid(caption, ["Term", f"HR ({percent(level)} CI)", "p"], rows, note=note)


def _dropout_model(section: Section, trial: Trial, findings: Findings, alone: bool) -> None:
    """Add a Cox model whose event is dropping out, and say what it shows."""
    model, level = trial.plan.model, trial.plan.model.confidence
    if trial.gaps or model.weights is not None or model.cluster is not None:
        shape = "imputed covariates" if trial.gaps else "weights" if model.weights else "clusters"
        section.say(
            f"Whether dropout depends on the covariates is not tested: the report's model for it takes no {shape}."
        )
        return
    leaving = trial.with_event(trial.dropout)
    if alone:
        axes = estimate_curves(DataSets(leaving), [model.arm], "log-log").plot(level=level, at_risk=False)
        axes.set(ylabel="Probability of not having dropped out", xlabel=trial.time_label)
        section.figure("dropout", "When subjects dropped out: Kaplan-Meier curves, with dropout as the event.", axes)
    try:
        with findings.warnings.step("The model for dropout, whose events are dropouts"):
            fit = fit_sample(leaving, CoxDesign.of(leaving.right, leaving.table, model.ties))
    except DataError as error:
        section.say(f"Whether dropout depends on the covariates cannot be tested here. {error}")
        return
    table, count = fit.summary(level, exponentiate=True), plural(trial.dropout.sum(), "dropout")
    related, unknown = table.index[table["p_value"] < 1 - level], table.index[table["p_value"].isna()]
    section.say(
        f"Dropout depends on {listing(map(trial.words.get, related), 12)}. The primary analysis allows for its "
        "own terms, and for nothing else."
        if len(related)
        else f"The {count} cannot settle whether dropout depends on the model's terms: any hazard ratio within the "
        "intervals below is compatible with them. No such model can show whether it depends on the unseen outcome."
    )
    if len(unknown):
        section.say(
            f"There are too few dropouts to estimate the effect of {listing(map(trial.words.get, unknown), 12)}."
        )
    ratio_table(section, "dropout_model", f"A Cox model for dropping out, from {count}.", table, level)


def censoring(section: Section, trial: Trial, findings: Findings, brief: bool, alone: bool) -> None:
    """Add how follow-up ended and how long it was; and unless `brief`, whether dropout depends on the covariates."""
    section.tables |= {"subjects": _subjects(trial), "censoring": _counted(trial)}
    if trial.left_out:
        why = trial.why_left_out.replace(" in the model", "")
        section.table("subjects", f"The subjects in the data, and those left out for {why}.", _subjects(trial))
    follow_up = median_cells(medians(trial, findings, trial.censored, "median_follow_up"))
    note = "Follow-up is by reverse Kaplan-Meier. A dash is a value not reached."
    if trial.sample.start is not None:
        note += " Times are from the origin, and not from entry."
    if trial.plan.model.weights is not None:
        note += " The counts and the follow-up are unweighted."
    section.grid(
        "How follow-up ended.",
        ["n (%)", *arm_heads(trial)],
        [*outcome_rows(trial), [f"Median follow-up ({percent(trial.plan.model.confidence)} CI)", *follow_up]],
        note=note,
    )
    _by_window(section, trial)
    if trial.dropout.any() and not brief:
        _dropout_model(section, trial, findings, alone)
