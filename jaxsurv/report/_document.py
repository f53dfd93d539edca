"""A report's parts, from which every format is written."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data import show
from jaxsurv.results import as_png, flat

if TYPE_CHECKING:
    from jaxsurv.results import Panels


def p_value(value: float) -> str:
    """As a journal prints it."""
    return "–" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


_DECIMALS = {"hazard_ratio": 3, "conf_low": 3, "conf_high": 3, "percent_of_arm": 1}


def _number_format(column: pd.Series) -> str:
    """One for the whole column, which gives its typical value three digits and never rounds a whole number."""
    sizes = column[np.isfinite(column) & (column != 0)].abs()
    decimals = _DECIMALS.get(str(column.name), 2 - int(np.floor(np.log10(sizes.median()))) if len(sizes) else 0)
    return f",.{max(decimals, 0)}f" if decimals <= 6 else ".3g"


def _cells(column: pd.Series, words: Mapping[str, str]) -> list[str]:
    if column.name == "term":
        return [words.get(term, term) for term in column]
    if column.name == "p_value":
        return list(map(p_value, column))
    rounded = column.name != "arm" and pd.api.types.is_float_dtype(column)
    form = _number_format(column) if rounded else ""
    return ["–" if pd.isna(value) else format(value, form) if rounded else show(value) for value in column]


_HEADINGS = {"p_value": "p", "df": "df"}


class Text(NamedTuple):
    text: str
    kind: str = "text"


class Items(NamedTuple):
    lines: Sequence[str]
    kind: str = "list"


class Grid(NamedTuple):
    """A table as it is shown. The first `labels` columns hold words, and the rest numbers."""

    caption: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int
    note: str
    kind: str = "table"

    @property
    def widths(self) -> list[float]:
        """Each column's share of the page."""
        sizes = [
            min(40, 3 + max(len(text) for text in (*head.split(), *cells, "")))
            for head, *cells in zip(self.heads, *self.rows, strict=True)
        ]
        return [size / sum(sizes) for size in sizes]


class Picture(NamedTuple):
    png: bytes
    inches: tuple[float, float]

    @classmethod
    def of(cls, axes: "Panels") -> "Picture":
        """The figure that these axes are in, which is then closed."""
        width, height = np.ravel(axes)[0].figure.get_size_inches()
        return cls(as_png(axes), (width, height))


class Figure(NamedTuple):
    caption: str
    png: bytes
    inches: tuple[float, float]
    kind: str = "figure"

    def fitted(self, width: float, height: float) -> tuple[float, float]:
        """Its size within these bounds."""
        scale = min(1, width / self.inches[0], height / self.inches[1])
        return scale * self.inches[0], scale * self.inches[1]


@dataclass
class Section:
    """Paragraphs, tables and figures in order, with the tables and pictures that become files."""

    title: str
    words: Mapping[str, str] = field(default_factory=dict)
    """What the page's tables call each coefficient."""
    about: str = ""
    """The endpoint, the population and the unit, for each caption."""
    depth: int = 1
    blocks: list[Text | Items | Grid | Figure] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    pictures: dict[str, bytes] = field(default_factory=dict)

    def say(self, text: str) -> None:
        self.blocks.append(Text(text))

    def items(self, lines: list[str]) -> None:
        self.blocks += [Items(lines)] if lines else []

    def grid(
        self, caption: str, heads: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1, note: str = ""
    ) -> None:
        """A table whose cells are already text."""
        self.blocks.append(Grid(f"{caption} {self.about}".strip(), heads, list(rows), labels, note))

    def table(self, name: str, caption: str, table: pd.DataFrame, note: str = "") -> None:
        """A table that is shown as it is saved."""
        self.tables[name] = table = flat(table)
        rows = zip(*(_cells(table[column], self.words) for column in table), strict=True)
        heads = [_HEADINGS.get(column, column.replace("_", " ").capitalize()) for column in table.columns]
        self.grid(caption, heads, rows, table.select_dtypes(exclude="number").shape[1], note)

    def figure(self, name: str, caption: str, drawn: "Panels | Picture") -> None:
        """The page has it at its own size."""
        self.pictures[name], inches = drawn if isinstance(drawn, Picture) else Picture.of(drawn)
        self.blocks.append(Figure(f"{caption} {self.about}".strip(), self.pictures[name], inches))


class Document(NamedTuple):
    """`guesses` are the choices of a drafted plan, and `plan` is its text."""

    title: str
    subtitle: str
    guesses: list[str]
    sections: list[Section]
    plan: str


DRAFT = "This plan is a draft, guessed from the file's columns. Check these choices before relying on it."
