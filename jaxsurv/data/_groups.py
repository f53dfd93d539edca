"""Groups and strata: the combinations of some columns' values, in the order of their levels."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data._expressions import evaluate
from jaxsurv.data._formula import FACTOR_FUNCTIONS
from jaxsurv.data._syntax import call_arguments, parse, unquote
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, show, suggestion
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class Groups:
    """The group of each row. Only groups that have rows are numbered, and the first is the reference."""

    codes: NDArray[np.int32]
    labels: pd.DataFrame
    """A row for each group, and a column for each variable. With no variable it is one empty row."""

    def __len__(self) -> int:
        return len(self.labels)

    def members(self) -> list[NDArray[np.intp]]:
        """The rows of each group, in ascending order."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])

    def name(self, group: int) -> str:
        """Such as "arm = 1, sex = f"."""
        return name_group(self.labels, group)


def name_group(labels: pd.DataFrame, group: int) -> str:
    """One row of a table of labels, in words."""
    return ", ".join(f"{name} = {show(labels[name].iloc[group])}" for name in labels) or "the whole sample"


def as_factor(column: pd.Series) -> pd.Series:
    """A Categorical in its own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        levels = sorted(column.dropna().unique())
    except TypeError:
        found = listing(map(repr, column.dropna().unique()))
        raise DataError(f"Column {column.name!r} mixes numbers and text ({found}). Make it one or the other.") from None
    return column.astype(pd.CategoricalDtype(levels))


def with_first(column: pd.Series, level: Any) -> pd.Series:
    """A factor with one of its levels moved to the front, as the reference."""
    return column.cat.reorder_categories([level, *column.cat.categories.drop(level)])


def _with_treatment(text: str, inner: list[str], table: Table) -> pd.Series:
    column = as_factor(grouping_column(unquote(inner[0]), table))
    match [parse(argument, logical=False) for argument in inner[1:]]:
        case [ast.Call(func=ast.Name(id="Treatment"), args=[ast.Constant(value=level)], keywords=[])]:
            if level not in list(column.cat.categories):
                raise DataError(f"In {text}, {level!r} is no level. {suggestion(str(level), column.cat.categories)}")
            return with_first(column, level)
    raise DataError(f"{text} sets contrasts, which groups do not have. To put one first: C(arm, Treatment('Placebo')).")


def grouping_column(text: str, table: Table) -> pd.Series:
    """The values by which an expression groups the rows. `C(x)` is `x`, under that name."""
    if text not in table and (inner := call_arguments(text, *FACTOR_FUNCTIONS)):
        if len(inner) > 1:
            return _with_treatment(text, inner, table)
        text = unquote(inner[0])
    if text in table:
        return table.column(text)
    value = evaluate(text, table)
    column = pd.Series(value.data, name=text)
    return column.astype("boolean") if value.kind == "logical" else column


def read_groups(expressions: Sequence[str], table: Table) -> Groups:
    """Group the rows by these columns or expressions, none of which may be missing."""
    codes = np.zeros(len(table), np.int64)
    first = np.zeros(1, np.intp)
    columns = {}
    for text in expressions:
        column = grouping_column(text, table)
        level = as_factor(column).cat.codes.to_numpy().astype(np.int64)
        table.refuse(level < 0, f"{text} is missing", "Give those rows a group, or drop them.")
        _, first, codes = np.unique(codes * (level.max() + 1) + level, return_index=True, return_inverse=True)
        columns[column.name] = column
    labels = {name: column.iloc[first].reset_index(drop=True) for name, column in columns.items()}
    return Groups(codes.astype(np.int32), pd.DataFrame(labels, index=range(first.size)))
