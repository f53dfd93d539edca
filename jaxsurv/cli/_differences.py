"""Comparing a report's stored table, or file of completed data, with that of a rerun."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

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


def _numbers(cells: pd.Series) -> np.ndarray:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def _agree(before: pd.Series, after: pd.Series, words_count: bool) -> bool:
    """Whole numbers, such as counts and ids, must be the same, and other numbers the same to within the tolerance."""
    unlike = before.to_numpy() != after.to_numpy()
    old, new = _numbers(before[unlike]), _numbers(after[unlike])
    with np.errstate(invalid="ignore"):
        whole = (old % 1 == 0) & (new % 1 == 0)
    digits = before[unlike].str.isdigit().to_numpy(bool) & after[unlike].str.isdigit().to_numpy(bool)
    same = np.where(whole, (old == new) & ~digits, np.isclose(old, new, TOLERANCE, 1e-9))
    if words_count:
        return bool(same.all())
    is_numeric = not np.isnan(_numbers(before[before != ""])).any()
    return not is_numeric or bool((same | np.isnan(old)).all())


def difference(before: pd.DataFrame, after: pd.DataFrame, same_version: bool) -> str | None:
    """Say how two tables differ, if they do. Another version may word or lay one out anew, so only numbers count."""
    if len(before) != len(after) or (same_version and list(before) != list(after)):
        return "has other rows or columns in the rerun"
    columns = [name for name in before if name in after and not _agree(before[name], after[name], same_version)]
    return f"differs from the rerun in {listing(columns)}" if columns else None


def without_imputation(name: str, before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the parts of two versions of a table that do not depend on the model for dropouts."""
    if name in _OBSERVED:
        return before, after
    if "DTYPE" in before and "DTYPE" in after:
        if len(before) != len(after):
            return before, after
        observed = (before["DTYPE"] == "") & (after["DTYPE"] == "")
        return before[observed], after[observed]
    if "analysis" not in before or "analysis" not in after:
        return before[:0], after[:0]
    kinds = set(_NOT_IMPUTED) & set(before["analysis"])
    return before[before["analysis"].isin(kinds)], after[after["analysis"].isin(kinds)]
