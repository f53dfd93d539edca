"""Comparing a report's stored table, or file of completed data, with that of a rerun."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.data import listing
from jaxsurv.files import Source, read_source
from jaxsurv.runtime import scratch_folder

TOLERANCE = 1e-6
_OBSERVED = (
    *("subjects.csv", "censoring.csv", "censoring_windows.csv", "dropout_model.csv"),
    *("primary.csv", "medians.csv", "proportional_hazards.csv"),
)
_NOT_IMPUTED = ("primary", "observed", "extremes", "next_visit", "Primary analysis")
"""The values of the column `analysis` in the rows that need no model for dropouts."""


def is_table(name: str) -> bool:
    """Return whether a file of this name holds rows and columns."""
    return name.endswith((".csv", ".xpt"))


def read_cells(name: str, content: bytes) -> pd.DataFrame:
    """Return a table as text, so that an id keeps its zeros and all its digits."""
    if name.endswith(".csv"):
        return pd.read_csv(io.BytesIO(content), dtype=object, keep_default_na=False)
    with scratch_folder() as folder:
        (path := Path(folder, Path(name).name)).write_bytes(content)
        table = read_source(Source(path)).astype(object)
    return table.where(table.notna(), "").map(str).astype(object)


def _numbers(cells: pd.Series) -> Floats:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def _agree(before: pd.Series, after: pd.Series) -> bool:
    """Words and whole numbers, such as counts and ids, must be the same, and other numbers within the tolerance."""
    unlike = before.to_numpy() != after.to_numpy()
    old, new = _numbers(before[unlike]), _numbers(after[unlike])
    with np.errstate(invalid="ignore"):
        whole = (old % 1 == 0) & (new % 1 == 0)
    return bool(np.all(~whole & np.isclose(old, new, TOLERANCE, 1e-9)))


def difference(before: pd.DataFrame, after: pd.DataFrame) -> str | None:
    """Say how two tables of the same layout differ, if they do."""
    if len(before) != len(after) or list(before) != list(after):
        return "has other rows or columns in the rerun"
    columns = [name for name in before if not _agree(before[name], after[name])]
    return f"differs from the rerun in {listing(columns)}" if columns else None


def difference_across_versions(before: pd.DataFrame, after: pd.DataFrame) -> str | None:
    """Another version may reword a table and add to it, so each stored row's numbers need only be in some row."""
    shared = [name for name in before if name in after]
    if "DTYPE" in shared:
        compared = [name for name in ("USUBJID", "IMPNUM", "AVAL", "CNSR") if name in shared]
        return difference(before[compared], after[compared])
    filled = {name: before[name][before[name] != ""] for name in shared}
    numeric = [name for name, cells in filled.items() if len(cells) and not np.isnan(_numbers(cells)).any()]
    old, new = (np.array([_numbers(table[name]) for name in numeric]).T for table in (before, after))
    absent = [
        before.index[place] + 1
        for place, row in enumerate(old)
        if not np.isclose(row, new, TOLERANCE, 1e-9, equal_nan=True).all(axis=1).any()
    ]
    return f"has numbers that the rerun does not give, in row {listing(absent)}" if absent else None


def without_imputation(name: str, before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the parts of two versions of a table that do not depend on the model for dropouts."""
    if "DTYPE" in before and "DTYPE" in after and len(before) == len(after):
        observed = (before["DTYPE"] == "") & (after["DTYPE"] == "")
        return before[observed], after[observed]
    if name in _OBSERVED or "DTYPE" in before:
        return before, after
    return before[before["analysis"].isin(_NOT_IMPUTED)] if "analysis" in before else before[:0], after
