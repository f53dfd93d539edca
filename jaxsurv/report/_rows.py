"""The rows that a report analyses, and what a plan refuses and says of their shape.

Nobody is left out unless the plan says so. The shapes are competing risks, intervals, late entry, several rows for a
subject, weights, clusters and missing covariates.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis import analyse
from jaxsurv.arrays import Flags
from jaxsurv.core import read_shapes
from jaxsurv.data import (
    Sample,
    Table,
    as_factor,
    check_formula,
    check_terms,
    chosen_rows,
    complete_rows,
    evaluate,
    find_level,
    listing,
    match_case,
    missing_in,
    parse_formula,
    plural,
    read_sample,
    show,
)
from jaxsurv.errors import DataError
from jaxsurv.report._keys import ModelKeys, Plan


def never_imputed(model: ModelKeys, table: Table) -> dict[str, Flags]:
    """Return the rows that lack each of the values that no plan can impute: the arm, the outcome and the strata."""
    outcome, right = parse_formula(model.formula)
    gaps = {name: table.column(name).isna().to_numpy() for name in filter(None, (model.arm, model.id, model.cluster))}
    blank = {text: evaluate(text, table).missing for text in filter(None, (outcome.start, outcome.time, outcome.event))}
    gaps |= {" and ".join(blank): np.all(list(blank.values()), axis=0)} if outcome.interval else blank
    return gaps | missing_in([], (*right.strata, *right.offsets), table)


def _refuse(gaps: dict[str, Flags], table: Table, remedy: str) -> None:
    if counts := [f"{name} ({plural(rows.sum(), 'row')})" for name, rows in gaps.items() if rows.any()]:
        table.refuse(np.any(list(gaps.values()), axis=0), f"Values are missing from {listing(counts, 10)}", remedy)


def require_values(model: ModelKeys, table: Table) -> None:
    """Refuse a missing value in the model, unless `model.missing` says what to do with it."""
    if model.drops:
        return
    setting = "impute_or_drop" if model.imputes else "drop"
    dropping = f'leave those subjects out of every analysis with model.missing = "{setting}".'
    _refuse(never_imputed(model, table), table, f"They cannot be imputed. Fill them in, or {dropping}")
    if not model.imputes:
        covariates = missing_in([parse_formula(model.formula)[1]], (), table)
        _refuse(covariates, table, f'Keep them with model.missing = "impute", or {dropping}')


_PLAIN_ONLY = ("risk_score", "bayesian", "tipping_count", "tipping_percentile")
_OF_ONE_CAUSE = ("hazard_ratio", "logrank", "cumulative_incidence", "subdistribution_hazard_ratio")


def shapes_of(plan: Plan) -> list[str]:
    """Name the ways in which a plan's data differ from one complete, right-censored row for each subject."""
    model, outcome = plan.model, parse_formula(plan.model.formula)[0]
    shapes = {
        "Competing()": outcome.competing,
        "Interval()": outcome.interval,
        "an entry time in model.formula": outcome.start is not None,
        "model.weights": model.weights is not None,
        "model.cluster": model.cluster is not None,
        'model.missing = "impute"': model.imputes,
    }
    return [name for name, present in shapes.items() if present]


def _problems(plan: Plan) -> Iterator[str]:
    """Yield a message for each key that does not suit the shape of the data."""
    model, asked, shapes, outcome = plan.model, plan.analyses, shapes_of(plan), parse_formula(plan.model.formula)[0]
    for key, cause in (("model.cause", model.cause), ("dropout.shifted_cause", plan.dropout.shifted_cause)):
        if cause is not None and not outcome.competing:
            yield f"{key} needs Competing(time, cause, censored=0) in model.formula."
    if asked.tipping_unknown and not outcome.unknown:
        yield "analyses.tipping_unknown needs Competing(time, cause, unknown=...) in model.formula."
    if model.previous_visit and (outcome.interval or outcome.competing or outcome.start or model.imputes):
        yield "model.previous_visit goes with Surv(time, event), and with no imputed covariates."
    if parse_formula(model.formula)[1].clusters:
        yield "model.formula has cluster(). In a plan, name that column as model.cluster."
    if model.previous_visit and model.cluster:
        yield "model.previous_visit cannot take model.cluster. Write the outcome as Interval(left, right)."
    if plan.dropout.event_by and outcome.competing:
        yield "dropout.event_by does not say which cause an event had, so it cannot take Competing()."
    if outcome.competing and model.cause is None:
        yield "model.cause is missing. With Competing(), it names the cause that is compared."
    if plan.engine == "bayesian":
        beyond = {
            "model.weights": model.weights,
            "model.cluster": model.cluster,
            'model.missing = "impute"': model.imputes,
        }
        beyond["events of unknown cause"] = bool(outcome.unknown)
        for shape in filter(beyond.get, beyond):
            yield f'engine = "bayesian" cannot take {shape}. Use engine = "imputation".'
    for key in (key for key in _PLAIN_ONLY if shapes and getattr(asked, key)):
        yield f"analyses.{key} cannot take {listing(shapes)}. Remove it; or in an endpoint, set {key} = false."
    if asked.tipping_point and asked.tipping_point.test == "rmst":
        if outcome.competing:
            yield "analyses.tipping_point.test = 'rmst' cannot take Competing(). Try a cumulative_incidence scenario."
        elif model.weights is not None or model.cluster is not None:
            key = "model.weights" if model.cluster is None else "model.cluster"
            yield f"analyses.tipping_point.test = 'rmst' cannot take {key}. Add a scenario of rmst, which can."
    for scenario in asked.scenarios:
        if outcome.competing and scenario.estimand not in _OF_ONE_CAUSE:
            others = " or ".join(_OF_ONE_CAUSE)
            yield f"In the scenario {scenario.name!r}, {scenario.estimand} is not of one cause. Use {others}."
        if shapes and "risk_score" in scenario.assumed:
            yield f"In the scenario {scenario.name!r}, risk_score cannot take {listing(shapes)}."


def check_shapes(plan: Plan) -> None:
    """Refuse an analysis or an engine that would have to ignore a shape of the data."""
    if problems := list(_problems(plan)):
        raise DataError("\n  ".join(problems))


class AnalysedRows(NamedTuple):
    """The rows that every analysis sees."""

    sample: Sample
    final: Flags
    """Which are a subject's last."""
    filled: Sample
    """With stand-ins for the covariates that are to be imputed: for naming the terms, and never for a fit."""


def read_rows(plan: Plan, frame: pd.DataFrame) -> AnalysedRows:
    """Return the rows to analyse. The core reads shaped data, so that the report counts just those whom it analyses."""
    model = plan.model
    if not shapes_of(plan):
        sample = read_sample(model.formula, frame, by=[model.arm])
        read_shapes(sample, None, model.id, sample.table)  # it refuses several rows of one subject
        return AnalysedRows(sample, np.ones(len(sample), bool), sample)
    if model.imputes:
        table = Table.of(frame)
        frame = frame[complete_rows(never_imputed(model, table), table)]
    study = analyse(
        model.formula,
        frame,
        where=plan.dropout.who,
        end=plan.dropout.end,
        engine=plan.engine,
        variance=plan.variance,
        m=plan.imputations,
        **model.shapes,
    )._parts
    sample = study.subjects.sample
    arms = sample.table.column(model.arm)
    sample.table.refuse(arms.isna().to_numpy(), f"model.arm ({model.arm}) is missing", "The arm is never imputed.")
    require_constant(plan, sample.table, arms, f"model.arm ({model.arm})")
    for cause in (model.cause, plan.dropout.shifted_cause) if sample.outcome.competing else ():
        if cause is not None:
            sample.cause_number(cause)
    return AnalysedRows(sample, study.subjects.final, study.compared.sample)


def require_constant(plan: Plan, table: Table, values: pd.Series | Flags, name: str) -> None:
    """Refuse values that change within a subject, who must be in one arm and wholly in or out of a subgroup."""
    if plan.model.id is not None:
        subjects = table.column(plan.model.id).to_numpy(object)
        varies = pd.Series(np.asarray(values, object)).groupby(subjects, sort=False).transform("nunique") > 1
        table.refuse(
            varies.to_numpy(),
            f"{name} changes within a subject ({plan.model.id})",
            "A plan compares whole subjects. Use each one's value at entry.",
        )


def shapes_in_words(plan: Plan, rows: AnalysedRows, cause: str | None, shifted: str | None) -> Iterator[str]:
    """Say what a reader must know of the data's shape. `cause` and `shifted` are the names of those causes."""
    model, sample = plan.model, rows.sample
    if cause:
        yield (
            f"Hazard ratios and log-rank tests are cause-specific: of the rate of {cause} among those still free of "
            "every cause, which is not the chance of having it."
        )
        yield f"γ multiplies a dropout's hazard of {shifted} alone: shifting other causes too may tip a result sooner."
    if unknown := int((sample.status < 0).sum()):
        yield f"The cause of {plural(unknown, 'event')} is unknown, and is filled in from like events of known cause."
    if sample.seen_free is not None:
        yield (
            f"The time of {plural(sample.in_interval.sum(), 'event')} is known only to lie between two visits. The "
            "primary analysis is by the likelihood of those intervals, and the others place each event within its own."
        )
    if not rows.final.all():
        yield f"Counts are of subjects ({model.id}), and a dropout keeps the values of their last row."
    if sample.start is not None and rows.final.all():
        yield "Subjects are at risk only from their entry, which is taken as independent of the outcome."
    if model.weights is not None:
        yield f"Estimates are weighted by {model.weights}, taken as known, with sandwich errors. Counts are unweighted."
    if model.cluster is not None:
        yield f"Errors allow for {sample.table.column(model.cluster).nunique():,} clusters ({model.cluster})."
    if gaps := imputed_columns(rows):
        columns = listing([f"{name} ({sample.table.column(name).isna().sum():,} subjects)" for name in gaps], 12)
        yield f"Missing values are imputed, as missing at random and compatibly with the Cox model, in {columns}."


def imputed_columns(rows: AnalysedRows) -> list[str]:
    """Return the covariates whose gaps are filled."""
    given, filled = rows.sample.table, rows.filled.table
    return [
        name
        for name in rows.sample.right.columns(given)
        if given.column(name).isna().sum() > filled.column(name).isna().sum()
    ]


def read_frame(plan: Plan, folder: Path) -> pd.DataFrame:
    """Read one endpoint's rows, with each column under the spelling that the plan uses."""
    model, dropout, analyses = plan.model, plan.dropout, plan.analyses
    auxiliary = getattr(analyses.risk_score, "auxiliary", None)
    check_formula(model.formula)
    check_shapes(plan)
    check_terms(auxiliary, "analyses.risk_score.auxiliary")
    texts = [model.formula, model.arm, plan.data.rows, dropout.who, dropout.reason, dropout.end, auxiliary]
    texts += [asked.stopped for asked in (analyses.reference, *analyses.scenarios) if asked]
    texts += [
        dropout.event_by,
        model.previous_visit,
        model.weights,
        model.id,
        model.cluster,
        *(scenario.adjust for scenario in analyses.scenarios),
        *plan.resampled_within,
        *(subgroup.rows for subgroup in plan.subgroups),
    ]
    frame = chosen_rows(match_case(plan.data.read(folder), texts), plan.data.rows)
    require_values(model, Table.of(frame))
    return frame


def treatments_in(plan: Plan, frame: pd.DataFrame) -> tuple[object, list[object]]:
    """Return the reference, and the arms that are compared with it."""
    model = plan.model
    levels = list(as_factor(Table.of(frame).column(model.arm)).cat.remove_unused_categories().cat.categories)
    reference = find_level("model.reference", model.reference, levels)
    others = [level for level in levels if level != reference]
    if model.treatment is not None and others:
        return reference, [find_level("model.treatment", model.treatment, others)]
    if not others:
        raise DataError(f"model.arm ({model.arm}) has no other arm than the reference, {show(reference)}.")
    return reference, list(
        dict.fromkeys(find_level("model.treatments", level, others) for level in model.treatments or others)
    )
