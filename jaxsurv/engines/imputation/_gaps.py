"""Which covariates are missing for whom, the values that each may take, and what those do to the terms."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.arrays import Codes, Flags, Floats
from jaxsurv.core import FrameSubjects
from jaxsurv.data import RightSide, Table, as_value, columns_read, factor_columns, missing_in, quote
from jaxsurv.errors import DataError
from jaxsurv.numerics import Incomplete
from jaxsurv.runtime import pad, require_memory

Missing = Literal["refuse", "drop", "impute"]
MISSING = ("refuse", "drop", "impute")
_SUPPORT, _FEW_VALUES, _MOST_LEVELS = 96, 6, 30
_BEYOND = 2.0
"""So many standard deviations past the observed values, a continuous support ends."""


def incomplete_columns(right: RightSide, others: Sequence[str], table: Table) -> list[str]:
    """Those that the terms read, and that have gaps. One that strata, an offset or `others` read too is left out."""
    fixed = {name for text in (*right.strata, *right.offsets, *others) for name in columns_read(text, table)}
    found = [name for name, gaps in missing_in([right], (), table).items() if gaps.any() and name not in fixed]
    for name in found:
        _require_values(name, table.column(name))
    return found


def _require_values(name: str, column: pd.Series) -> None:
    if column.isna().all():
        raise DataError(f"{name} is missing in every row, so it cannot be imputed. Remove it from the formula.")


def stand_ins(names: Sequence[str], table: Table) -> dict[str, object]:
    """Each column with observed values in its gaps, so that the formula can be read."""
    filled: dict[str, object] = {}
    for name in names:
        column = table.column(name)
        _require_values(name, column)
        gaps, places = column.isna().to_numpy(), np.arange(len(column))
        places[gaps] = np.resize(places[~gaps], gaps.sum())
        filled[name] = column.array[places]
    return filled


class Gap(NamedTuple):
    """One incomplete column."""

    name: str
    column: pd.Series
    values: pd.api.extensions.ExtensionArray
    """Its support, in the column's own units."""
    method: str
    arrays: Incomplete
    observed: Codes
    """The place in the support of each known value."""

    def filled(self, chosen: Codes) -> pd.api.extensions.ExtensionArray:
        """The column, with these places of the support in its gaps."""
        column = self.column.array.astype(self.values.dtype, copy=True)
        column[self.arrays.rows] = self.values[chosen]
        return column


def _scale(name: str, readings: Sequence[str]) -> tuple[bool, bool]:
    """Whether the formula reads only its log; and whether values beyond those observed are surely valid."""
    own = "|".join(map(re.escape, {name, quote(name)}))
    logged = all(re.fullmatch(rf"(np\.)?log(2|10)?\(({own})\)", text) for text in readings)
    return logged, logged or all(re.fullmatch(rf"{own}|I\(({own}) ?(\^|\*\*) ?\d\)", text) for text in readings)


def _support(
    name: str, column: pd.Series, readings: Sequence[str], is_factor: bool
) -> tuple[pd.api.extensions.ExtensionArray, Floats | None, Floats | Codes, str]:
    """Its values, and those and each row's on the scale of its model; and that model's name."""
    codes, levels = pd.factorize(column)
    if as_value(column).kind == "date" or pd.api.types.is_timedelta64_dtype(column):
        raise DataError(f"{name} holds dates or durations, and has gaps. Make it a number before it is imputed.")
    if len(levels) < 2:
        raise DataError(f"{name} has one value wherever it is known, so it cannot be imputed. Remove it.")
    if is_factor or not pd.api.types.is_numeric_dtype(column) or len(levels) <= _FEW_VALUES:
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"{name} has {len(levels):,} levels, and at most {_MOST_LEVELS} are imputed. Merge some.")
        first = np.unique(codes, return_index=True)[1][1:]
        method = "logistic" if len(levels) == 2 else "multinomial logistic"
        return column.array[first], None, np.maximum(codes, 0).astype(np.int32), method
    (logged, free), values = _scale(name, readings), column.to_numpy(float, na_value=np.nan)
    scaled = np.log(values) if logged else values
    centre, spread = np.nanmean(scaled), np.nanstd(scaled)
    grid = np.linspace(
        np.nanmin(scaled) - free * _BEYOND * spread, np.nanmax(scaled) + free * _BEYOND * spread, _SUPPORT
    )
    method = ("normal, for its log" if logged else "normal") + ("" if free else ", within its observed range")
    support = pd.Series(np.exp(grid) if logged else grid).array
    return support, (grid - centre) / spread, np.nan_to_num((scaled - centre) / spread), method


def _read_gap(name: str, column: pd.Series, filled: FrameSubjects) -> Gap:
    table, right, design = filled.sample.table, filled.sample.right, filled.design()
    readings = [factor.expr for factor in right.factors if name in factor_columns(factor, table)]
    is_factor = any(re.match(r"(C|factor|as\.factor|relevel)\(", text) for text in readings)
    values, support, known, method = _support(name, column, readings, is_factor)
    terms = [term for term, columns in right.term_columns(table).items() if name in columns]
    places = np.array([place for term in terms for place in design.covariates.terms.get(term, ())], np.int32)
    rows, size = np.flatnonzero(column.isna()), len(values)
    require_memory(40 * rows.size * size * (len(design.terms) + 4), f"Imputing {name}", "Use fewer rows or terms.")
    read = Table(table.frame[right.columns(table)], table.positions, table.given_index).keep(np.repeat(rows, size))
    tried = dataclasses.replace(read, frame=read.frame.assign(**{name: values[np.tile(np.arange(size), rows.size)]}))
    encoded = ((design.covariates.encode(tried) - design.centre) / design.scale).reshape(rows.size, size, -1)
    changes = (encoded - np.asarray(design.matrix)[rows, None])[..., places]
    others, seen = np.setdiff1d(np.arange(len(design.terms)), places), known[column.notna().to_numpy()]
    observed = seen if support is None else np.searchsorted(support, seen).clip(0, size - 1)
    arrays = Incomplete(rows, places, others, changes, pad(known, len(design.matrix)), support)  # type: ignore[arg-type]
    return Gap(name, column, values, method, arrays, observed.astype(np.int32))


def read_gaps(names: Sequence[str], subjects: FrameSubjects, filled: FrameSubjects) -> list[Gap]:
    """`filled` are the same subjects with their `stand_ins`."""
    table = subjects.sample.table
    blank: Mapping[str, Flags] = {name: table.column(name).isna().to_numpy() for name in names}
    for term, columns in subjects.sample.right.term_columns(table).items():
        table.refuse(
            np.sum([np.zeros(len(table)), *(blank[name] for name in columns if name in blank)], axis=0) > 1,
            f"The term {term} lacks more than one of its columns",
            "Only one column of a term can be imputed for a subject. Leave those rows out, or remove the term.",
        )
    return [_read_gap(name, table.column(name), filled) for name in names]


def patterns(gaps: Sequence[Gap]) -> pd.DataFrame:
    """A row for each pattern, the commonest first: which columns are missing, and in how many `subjects`."""
    blank = pd.DataFrame({gap.name: gap.column.isna().to_numpy() for gap in gaps})
    return blank.value_counts().rename("subjects" if "subjects" not in blank else "count").reset_index()
