"""Finding the columns and rows that a plan or a command names."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsurv.data._options import per_subject_flag
from jaxsurv.data._table import Table
from jaxsurv.errors import DataError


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
        raise DataError(f"`rows` ({rows}) keeps no row.")
    return frame[kept]
