"""Making sure that a report counts each subject once, and leaves nobody out unless its plan says so."""

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags
from jaxsurv.data import Sample, Table, evaluate, listing, missing_in, parse_formula, per_subject, plural
from jaxsurv.errors import DataError
from jaxsurv.report._keys import Plan


def require_one_record_each(plan: Plan, table: Table) -> None:
    """Refuse rows of several endpoints, and several rows of one subject unless they are that subject's intervals."""
    for name in (name for name in table.frame.columns if str(name).upper() == "PARAMCD"):
        if len(codes := table.column(name).dropna().unique()) > 1:
            raise DataError(
                f"{name} has {listing(codes)}: the rows are of several endpoints. Keep those of one with data.rows."
            )
    named, intervals = plan.model.id, parse_formula(plan.model.formula)[0].start is not None
    if named is not None and intervals:
        return
    columns = {name: table.column(name) for name in ([named] if named else table.id_columns())}
    repeats = {name: (ids.duplicated(keep=False) & ids.notna()).to_numpy() for name, ids in columns.items()}
    # One column that tells all the rows apart is enough, since another may number the subjects within each site.
    if repeats and all(rows.any() for rows in repeats.values()):
        name, rows = next(iter(repeats.items()))
        remedy = (
            f'If they are the intervals of one subject, set model.id = "{name}".'
            if intervals
            else "Keep one row for each subject with data.rows."
        )
        table.refuse(
            rows,
            f"Each row would count as a subject, but {name} repeats",
            f"{remedy} If they are different subjects, set model.id to a column that tells them apart.",
        )


def _name(gaps: dict[str, Flags]) -> str:
    return listing([f"{name} ({plural(rows.sum(), 'row')})" for name, rows in gaps.items() if rows.any()], 10)


def require_values(plan: Plan, table: Table) -> None:
    """Refuse a missing value in the model, unless `model.missing` says what to do with it."""
    model = plan.model
    if model.drops:
        return
    outcome, right = parse_formula(model.formula)
    needed = {name: table.column(name).isna().to_numpy() for name in filter(None, (model.arm, model.id))}
    for text in filter(None, (outcome.start, outcome.time, outcome.event)):
        needed[text] = evaluate(text, table).missing
    leave_out = "impute_or_drop" if model.imputes else "drop"
    table.refuse(
        np.logical_or.reduce(list(needed.values())),
        f"Values are missing from {_name(needed)}, which cannot be imputed,",
        f'Fill them in, or leave those subjects out of every analysis with model.missing = "{leave_out}".',
    )
    if not model.imputes and (gaps := missing_in([right], (), table)):
        table.refuse(
            np.logical_or.reduce(list(gaps.values())),
            f"Values are missing from {_name(gaps)}",
            'Keep those subjects with model.missing = "impute", or leave them out of every analysis with '
            'model.missing = "drop".',
        )


def require_everyone(plan: Plan, given: Table, sample: Sample) -> None:
    """Refuse the loss of a subject for any other cause, such as having no time at risk. A weight of 0 is meant."""
    model = plan.model
    if model.drops:
        return
    lost = ~given.frame.index.isin(sample.table.frame.index)
    if model.id is not None:
        lost &= ~pd.Series(given.column(model.id)).isin(sample.table.column(model.id)).to_numpy()
    if model.weights is not None:
        lost &= per_subject("weights", model.weights, given, lost) != 0
    given.refuse(
        lost,
        "A subject has no time at risk, or lacks a value that cannot be imputed,",
        "Correct those rows, or leave them out of every analysis with "
        f'model.missing = "{"impute_or_drop" if model.imputes else "drop"}".',
    )
