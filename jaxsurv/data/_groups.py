"""Groups and strata: the combinations of some columns' values, in the order of their levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

from jaxsurv.arrays import Codes, Rows
from jaxsurv.data._expressions import Memory, evaluate
from jaxsurv.data._formula import factor_source
from jaxsurv.data._operators import as_factor, plain_types
from jaxsurv.data._syntax import call_arguments, quote
from jaxsurv.data._table import Table, as_levels
from jaxsurv.data._wording import show
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class Groups:
    """The group of each row. Only groups that have rows are numbered, and the first is the reference."""

    codes: Codes
    labels: pd.DataFrame
    """A row for each group, and a column for each variable. With no variable it is one empty row."""
    memory: Memory = field(default_factory=Memory)

    def __len__(self) -> int:
        return len(self.labels)

    def members(self) -> list[Rows]:
        """Return the rows of each group, in ascending order."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])

    def name(self, group: int) -> str:
        """Return a group in words, such as "arm = 1, sex = f"."""
        return name_group(self.labels, group)


def name_group(labels: pd.DataFrame, group: int) -> str:
    """Return one row of a table of labels in words, such as "arm = 1, sex = f"."""
    return ", ".join(f"{name} = {show(labels[name].iloc[group])}" for name in labels) or "the whole sample"


def with_first(column: pd.Series, level: object) -> pd.Series:
    """Return a factor with one of its levels moved to the front, as the reference."""
    return column.cat.reorder_categories(as_levels([level, *column.cat.categories.drop(level)]))


def grouping_column(text: str, table: Table, memory: Memory | None = None) -> pd.Series:
    """Return the values by which an expression groups the rows. `C(x)` gives `x`, under that name."""
    if text in table:
        return table.column(text)
    name = factor_source(text)
    if name in table and call_arguments(text, "C", "factor", "as.factor") in ([name], [f"`{name}`"]):
        return table.column(name)
    value = evaluate(text, table, memory=memory).column
    column, contrasts = plain_types(pd.Series(value.array, name=name)), value.attrs.get("contrasts")
    if contrasts is None:
        return column
    if type(contrasts) is not TreatmentContrasts:
        raise DataError(f"{text} sets contrasts, which groups do not have. To put one first: relevel(arm, 'Placebo').")
    return column if contrasts.base is UNSET else with_first(column, contrasts.base)


def as_factor_term(text: str, table: Table) -> str:
    """Write a grouping expression as a term of a formula, with a coefficient for each later group."""
    column = grouping_column(text, table)
    several = column.nunique() > 2 and pd.api.types.is_numeric_dtype(column)
    if text in table:
        return f"C({quote(text)})" if several else quote(text)
    return f"C({text})"


def read_groups(expressions: Sequence[str], table: Table, fitted: Groups | None = None) -> Groups:
    """Group the rows by these columns or expressions, none of which may be missing.

    New rows take any cut points and medians from the groups that were `fitted`.
    """
    memory = Memory() if fitted is None else fitted.memory.for_new_rows()
    codes = np.zeros(len(table), np.int64)
    first = np.zeros(1, np.intp)
    columns = {}
    for text in expressions:
        column = grouping_column(text, table, memory)
        level = as_factor(column).cat.codes.to_numpy().astype(np.int64)
        table.refuse(level < 0, f"{text} is missing", "Give those rows a group, or drop them.")
        _, first, codes = np.unique(codes * (level.max() + 1) + level, return_index=True, return_inverse=True)
        columns[text if column.name in columns else column.name] = column
    labels = {name: column.iloc[first].reset_index(drop=True) for name, column in columns.items()}
    return Groups(codes.astype(np.int32), pd.DataFrame(labels, index=range(first.size)), memory)
