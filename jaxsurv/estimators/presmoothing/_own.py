"""A presmoother of the user's own: a function of the data, or probabilities."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import Table
from jaxsurv.errors import DataError

Own: TypeAlias = Callable[[pd.DataFrame], ArrayLike] | ArrayLike
FIXED = (
    "The supplied probabilities are the same in every bootstrap sample, so the intervals leave out the doubt about "
    "them, and may be too narrow. A function as `presmoother` is refitted in each."
)
MOST_IN_A_CHUNK = 8
"""A chunk's spare members and its redraws each cost a call of the function."""


def _one_a_row(values: object, index: pd.Index, what: str) -> Floats:
    """A Series goes by its labels, and anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
            raise DataError(f"{what} a Series whose index is not that of the data. To go by position, use .to_numpy().")
        values = values.reindex(index)
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise DataError(
            f"{what} a {type(values).__name__}, not numbers. It needs a probability for each row."
        ) from None
    if array.shape != (len(index),):
        raise DataError(
            f"{what} numbers of shape {array.shape}. It needs one probability of an event for each of the "
            f"{len(index):,} rows, whether or not the indicator is known."
        )
    return array


def _improper(probabilities: Floats) -> Flags:
    return ~((probabilities >= 0) & (probabilities <= 1))


class OwnPresmoother:
    """The probabilities of `rows`, in that order, as observed and in bootstrap samples."""

    def __init__(self, own: Own, table: Table, rows: Rows) -> None:
        self._function = own if callable(own) else None
        # The function sees the rows in the frame's order, and one call at a time: it may refit a shared model.
        self._order, self._lock = np.argsort(rows), threading.Lock()
        self._table = table = table.keep(rows[self._order])
        if callable(own):
            self._observed = self._call(own, table.frame.copy())
        else:
            self._observed = _one_a_row(own, table.given_index, "`presmoother` is")[table.positions]
        remedy = "It must be a probability, from 0 to 1."
        table.refuse(_improper(self._observed), "The value from `presmoother` is missing or out of range", remedy)
        self.fitted = self._observed[np.argsort(self._order)]

    def _call(self, function: Callable[[pd.DataFrame], ArrayLike], frame: pd.DataFrame) -> Floats:
        index = frame.index
        with self._lock:
            return _one_a_row(function(frame), index, "The function `presmoother` returned")

    def refit(self, counts: Array) -> tuple[Floats, dict[int, str]]:
        """The probabilities in each bootstrap sample, and the samples that must be drawn again."""
        size = self.fitted.size
        probabilities = np.tile(self.fitted, (len(counts), 1))
        causes: dict[int, str] = {}
        if self._function is None:
            return probabilities, causes
        for place, copies in enumerate(np.asarray(counts)[:, self._order].astype(int)):
            drawn = np.repeat(np.arange(size), copies)
            try:
                values = self._call(self._function, self._table.frame.iloc[drawn].reset_index(drop=True))
            except Exception as error:
                error.add_note("`presmoother` was given a bootstrap sample. To have one drawn again, return NaN.")
                raise
            if _improper(values).any():
                causes[place] = "the presmoother gave no probabilities"
                continue
            if np.array_equal(values, self._observed) and np.any(np.diff(values)[np.diff(drawn) == 0]):
                raise DataError(
                    "The function `presmoother` gave the same numbers for a bootstrap sample as for the data, so they "
                    "belong to other rows. Use the frame that it is given, or pass the probabilities themselves."
                )
            probabilities[place, self._order] = np.bincount(drawn, values, size) / np.maximum(copies, 1)
        return probabilities, causes
