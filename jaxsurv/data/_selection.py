"""Finding the columns and rows that a plan or a command names."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxsurv.data._groups import as_factor, with_first
from jaxsurv.data._operators import find_label
from jaxsurv.data._options import per_subject_flag
from jaxsurv.data._table import Table
from jaxsurv.data._wording import show, suggestion
from jaxsurv.errors import DataError, spelt


def match_case(frame: pd.DataFrame, texts: Iterable[object]) -> pd.DataFrame:
    """Offer each column also under the spelling that these texts use, where only the case differs."""
    folded: dict[str, list[str]] = {}
    for column in frame.columns:
        folded.setdefault(str(column).casefold(), []).append(column)
    copies = {}
    for text in (text for text in texts if isinstance(text, str)):
        for word in {text, *re.findall(r"(?<=`)[^`]+(?=`)", text), *re.findall(r"[\w.]+(?![\w.(])", text)}:
            with contextlib.suppress(KeyError, ValueError):
                (column,) = folded[word.casefold()]
                copies[word] = frame[column]
    return frame.assign(**{word: column for word, column in copies.items() if word not in frame.columns})


def chosen_rows(frame: pd.DataFrame, rows: str | None) -> pd.DataFrame:
    """Those for which an expression is true."""
    kept = per_subject_flag("rows", True if rows is None else rows, Table.of(frame), np.ones(len(frame), bool))
    if not kept.any():
        raise DataError(f"{spelt('rows')} ({rows}) keeps no row.")
    return frame[kept]


def find_level(name: str, wanted: object, levels: Sequence[object]) -> object:
    """The level that a plan's value, or a command's text, stands for."""
    if (place := find_label(wanted, levels)) is not None:
        return levels[place]
    raise DataError(
        f"{name} is {wanted!r}, which is not a level of the arm. {suggestion(str(wanted), map(show, levels))}"
    )


def with_reference(frame: pd.DataFrame, setting: str, formula: str) -> pd.DataFrame:
    """Make a column a factor with this first level. The setting reads as in arm=Placebo, or is a label alone."""
    table, (name, sign, wanted) = Table.of(frame), (part.strip() for part in setting.partition("="))
    if sign:
        alike = [column for column in frame.columns if str(column).casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
    else:
        used = [column for column in frame.columns if str(column).casefold() in formula.casefold()]
        holders = [column for column in used if (table.column(column).astype(object) == name).any()]
        if len(holders) != 1:
            raise DataError(f"--reference is {setting!r}. Name its column too: --reference COLUMN={setting}.")
        name, wanted = holders[0], name
    column = as_factor(table.column(name))
    return frame.assign(**{name: with_first(column, find_level("--reference", wanted, list(column.cat.categories)))})
