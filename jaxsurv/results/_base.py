"""What all results share, their diagnostics, and the result of a test."""

from __future__ import annotations

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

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


def capitalised(text: str) -> str:
    """Return the text with its first letter alone raised."""
    return text[:1].upper() + text[1:]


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


class Diagnostics(Mapping[str, Any]):
    """A read-only mapping, whose entries are also attributes. One given as a function is run on first use."""

    def __init__(self, entries: Mapping[str, object]) -> None:
        object.__setattr__(self, "_entries", dict(entries))

    def __getitem__(self, name: str) -> Any:
        entries = vars(self)["_entries"]
        if callable(entries[name]):
            entries[name] = entries[name]()
        value = entries[name]
        return value.copy() if isinstance(value, dict | pd.DataFrame) else value

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_entries", ()):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Diagnostics are read-only.")

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self)["_entries"])

    def __len__(self) -> int:
        return len(vars(self)["_entries"])

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        lines = []
        for name, value in self.items():
            if isinstance(value, pd.DataFrame):
                more = f"\n... {len(value):,} rows" if len(value) > 40 else ""
                lines.append(f"\n{name}\n{format_table(value.head(5) if more else value)}{more}")
            else:
                lines.append(f"{name:<{width}}  {format_number(value) if isinstance(value, float) else value}")
        return "\n".join(lines)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HypothesisTest(Result):
    """A chi-squared test, or an F test if it is pooled over imputations."""

    statistic: float
    df: int
    p_value: float
    _pooling: Mapping[str, float] = field(default_factory=dict)
    _counts: pd.DataFrame

    @property
    def counts(self) -> pd.DataFrame:
        """Observed and expected events by group: weighted if the test is, and averaged over any imputations."""
        return self._counts.copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The test as a table.

        Args:
            level: It changes nothing, since a test has no interval.

        Returns:
            One row, with `statistic`, `df` and `p_value`. A pooled test adds `df_denominator`, `mc_error` and
            `missing_information`.
        """
        return pd.DataFrame([{"statistic": self.statistic, "df": self.df, "p_value": self.p_value, **self._pooling}])
