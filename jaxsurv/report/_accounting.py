"""Making sure that a report leaves nobody out unless its plan says so."""

import numpy as np

from jaxsurv.arrays import Flags
from jaxsurv.data import Table, evaluate, listing, missing_in, parse_formula, plural
from jaxsurv.report._keys import Model


def never_imputed(model: Model, table: Table) -> dict[str, Flags]:
    """Return the rows that lack each of the values that no plan can impute: the arm, the outcome and the strata."""
    outcome, right = parse_formula(model.formula)
    gaps = {name: table.column(name).isna().to_numpy() for name in filter(None, (model.arm, model.id))}
    gaps |= {text: evaluate(text, table).missing for text in filter(None, (outcome.start, outcome.time, outcome.event))}
    return gaps | missing_in([], (*right.strata, *right.offsets), table)


def _refuse(gaps: dict[str, Flags], table: Table, remedy: str) -> None:
    if counts := [f"{name} ({plural(rows.sum(), 'row')})" for name, rows in gaps.items() if rows.any()]:
        table.refuse(np.any(list(gaps.values()), axis=0), f"Values are missing from {listing(counts, 10)}", remedy)


def require_values(model: Model, table: Table) -> None:
    """Refuse a missing value in the model, unless `model.missing` says what to do with it."""
    if model.drops:
        return
    setting = "impute_or_drop" if model.imputes else "drop"
    dropping = f'leave those subjects out of every analysis with model.missing = "{setting}".'
    _refuse(never_imputed(model, table), table, f"They cannot be imputed. Fill them in, or {dropping}")
    if not model.imputes:
        covariates = missing_in([parse_formula(model.formula)[1]], (), table)
        _refuse(covariates, table, f'Keep them with model.missing = "impute", or {dropping}')
