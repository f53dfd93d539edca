"""Competing risks, late entry, several rows, weights and missing covariates: what a plan refuses, reads and says."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis import analyse
from jaxsurv.arrays import Flags
from jaxsurv.core import read_shapes
from jaxsurv.data import Sample, Table, complete_rows, listing, parse_formula, plural, read_sample
from jaxsurv.errors import DataError
from jaxsurv.report._accounting import never_imputed
from jaxsurv.report._keys import Plan

_PLAIN_ONLY = ("risk_score", "bayesian", "extremes", "next_visit", "tipping_count", "tipping_percentile")
_OF_ONE_CAUSE = ("hazard_ratio", "logrank", "cumulative_incidence", "subdistribution_hazard_ratio")


def shapes_of(plan: Plan) -> list[str]:
    """How its data differ from one complete, right-censored row a subject."""
    model, outcome = plan.model, parse_formula(plan.model.formula)[0]
    found = {
        "Competing()": outcome.competing,
        "an entry time in model.formula": outcome.start is not None,
        "model.weights": model.weights is not None,
        'model.missing = "impute"': model.imputes,
    }
    return [name for name, present in found.items() if present]


def _problems(plan: Plan) -> Iterator[str]:
    model, asked, shapes, outcome = plan.model, plan.analyses, shapes_of(plan), parse_formula(plan.model.formula)[0]
    for key, cause in (("model.cause", model.cause), ("dropout.shifted_cause", plan.dropout.shifted_cause)):
        if cause is not None and not outcome.competing:
            yield f"{key} needs Competing(time, cause, censored=0) in model.formula."
    if asked.tipping_unknown and not outcome.unknown:
        yield "analyses.tipping_unknown needs Competing(time, cause, unknown=...) in model.formula."
    if outcome.competing and model.cause is None:
        yield "model.cause is missing. With Competing(), it names the cause that is compared."
    for key in (key for key in _PLAIN_ONLY if shapes and getattr(asked, key)):
        yield f"analyses.{key} cannot take {listing(shapes)}. Remove it; or in an endpoint, set {key} = false."
    if asked.tipping_point and asked.tipping_point.test == "rmst":
        if outcome.competing:
            yield "analyses.tipping_point.test = 'rmst' cannot take Competing(). Try a cumulative_incidence scenario."
        elif model.weights is not None:
            yield "analyses.tipping_point.test = 'rmst' cannot take model.weights. Add a scenario of rmst, which can."
    for each in asked.scenarios:
        if outcome.competing and each.estimand not in _OF_ONE_CAUSE:
            others = " or ".join(_OF_ONE_CAUSE)
            yield f"In the scenario {each.name!r}, {each.estimand} is not of one cause. Use {others}."
        if shapes and "risk_score" in each.assumed:
            yield f"In the scenario {each.name!r}, risk_score cannot take {listing(shapes)}."


def check_shapes(plan: Plan) -> None:
    """Refuse whatever would have to ignore one."""
    if problems := list(_problems(plan)):
        raise DataError("\n  ".join(problems))


class Rows(NamedTuple):
    """The rows that every analysis sees."""

    sample: Sample
    final: Flags
    """Which are a subject's last."""
    filled: Sample
    """With stand-ins for the covariates that are to be imputed: for naming the terms, and never for a fit."""


def read_rows(plan: Plan, frame: pd.DataFrame) -> Rows:
    """The core reads shaped data, so that the report counts just those whom it analyses."""
    model = plan.model
    if not shapes_of(plan):
        sample = read_sample(model.formula, frame, by=[model.arm])
        read_shapes(sample, None, model.id, sample.table)  # it refuses several rows of one subject
        return Rows(sample, np.ones(len(sample), bool), sample)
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
    return Rows(sample, study.subjects.final, study.compared.sample)


def require_constant(plan: Plan, table: Table, values: pd.Series | Flags, name: str) -> None:
    """A subject is in one arm, and wholly in or out of a subgroup."""
    if plan.model.id is not None:
        subjects = table.column(plan.model.id).to_numpy(object)
        varies = pd.Series(np.asarray(values, object)).groupby(subjects, sort=False).transform("nunique") > 1
        table.refuse(
            varies.to_numpy(),
            f"{name} changes within a subject ({plan.model.id})",
            "A plan compares whole subjects. Use each one's value at entry.",
        )


def shapes_in_words(plan: Plan, rows: Rows, cause: str | None, shifted: str | None) -> Iterator[str]:
    """What a reader must know to read any number. `cause` and `shifted` are the causes' names."""
    model, sample = plan.model, rows.sample
    if cause:
        yield (
            f"Hazard ratios and log-rank tests are cause-specific: of the rate of {cause} among those still free of "
            "every cause, which is not the chance of having it."
        )
        yield f"γ multiplies a dropout's hazard of {shifted} alone: shifting other causes too may tip a result sooner."
    if unknown := int((sample.status < 0).sum()):
        yield f"The cause of {plural(unknown, 'event')} is unknown, and is filled in from like events of known cause."
    if not rows.final.all():
        yield f"Counts are of subjects ({model.id}), and a dropout keeps the values of their last row."
    if sample.start is not None and rows.final.all():
        yield "Subjects are at risk only from their entry, which is taken as independent of the outcome."
    if model.weights is not None:
        yield f"Estimates are weighted by {model.weights}, taken as known, with sandwich errors. Counts are unweighted."
    if gaps := imputed_columns(rows):
        each = listing([f"{name} ({sample.table.column(name).isna().sum():,} subjects)" for name in gaps], 12)
        yield f"Missing values are imputed, as missing at random and compatibly with the Cox model, in {each}."


def imputed_columns(rows: Rows) -> list[str]:
    """The covariates whose gaps are filled."""
    given, filled = rows.sample.table, rows.filled.table
    return [
        name
        for name in rows.sample.right.columns(given)
        if given.column(name).isna().sum() > filled.column(name).isna().sum()
    ]
