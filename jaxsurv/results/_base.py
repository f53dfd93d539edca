"""What all results share."""

import html
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsurv.errors import JaxsurvWarning

_Array = TypeVar("_Array", bound=np.ndarray)


def read_only(array: _Array) -> _Array:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def format_number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def has_labels(table: pd.DataFrame) -> bool:
    """Whether a table's index is worth showing."""
    return not isinstance(table.index, pd.RangeIndex)


def format_table(table: pd.DataFrame) -> str:
    """A table as plain text."""
    return table.to_string(float_format=format_number, index=has_labels(table), index_names=False)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ABC):
    """An immutable result that prints as a title, a table and notes."""

    title: str
    notes: tuple[str, ...] = ()
    """What a reader needs beside the table: sample sizes, conventions and reference levels."""
    warnings: tuple[JaxsurvWarning, ...] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The result as a new table, with intervals at this confidence level."""

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def _footer(self) -> list[str]:
        return [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]

    def __repr__(self) -> str:
        footer = "\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in self._footer())
        return "\n\n".join(part for part in (self.title, format_table(self._shown()), footer) if part)

    def _repr_html_(self) -> str:
        table = self._shown()
        body = table.to_html(float_format=format_number, index=has_labels(table), border=0)
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<div><p><strong>{html.escape(self.title)}</strong></p>{body}<p><small>{footer}</small></p></div>"
