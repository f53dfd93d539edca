"""The value labels of SPSS and Stata: a factor whose levels remember the codes that they stand for."""

from collections.abc import Iterable

import pandas as pd

Code = float | str | None
_KEY = "value_labels"


class Label(str):
    """A level that is its label to pandas, and that knows its code.

    Being the level itself, it goes wherever pandas takes the column. The code is None where it cannot be known.
    """

    code: Code

    def __new__(cls, text: str, code: Code = None) -> "Label":
        label = super().__new__(cls, text)
        label.code = code
        return label


def has_labels(levels: Iterable[object]) -> bool:
    """Return whether any of these levels is a value label."""
    return any(isinstance(level, Label) for level in levels)


def as_levels(levels: Iterable[object]) -> pd.Index:
    """Return the levels as an index. From a plain list, pandas would turn labels into text and lose their codes."""
    levels = list(levels)
    return pd.Index(levels, dtype=object if has_labels(levels) else None, tupleize_cols=False)


def remember_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """Note the codes in the frame's `attrs` too, since reordering a factor's levels makes them plain text."""
    codes = {
        name: {str(level): level.code for level in dtype.categories if isinstance(level, Label)}
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and has_labels(dtype.categories)
    }
    if codes:
        frame.attrs[_KEY] = codes
    return frame


def with_codes(column: pd.Series) -> pd.Series:
    """Give a factor back the codes that its frame remembers. A level that was added or renamed since has none."""
    codes = column.attrs.get(_KEY, {}).get(column.name)
    if not codes or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = [Label(level, codes.get(level)) if type(level) is str else level for level in column.cat.categories]
    return column.cat.rename_categories(as_levels(levels))
