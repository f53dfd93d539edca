"""A report's parts: its sections, and the paragraphs, tables and figures in them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data import show
from jaxsurv.report._words import decimals_for, fixed, p_value
from jaxsurv.results import as_png, flat

if TYPE_CHECKING:
    from jaxsurv.results import Panels


_DECIMALS = {"hazard_ratio": 2, "steps_to_tip": 1, "percent_of_arm": 1}
_LETTER, _PADDING = 0.068, 0.2
"""The inches that a letter of a table takes in Word, and that a cell's margins take."""


def _decimals(column: pd.Series) -> int:
    """Return one number of decimals for the whole column, which gives its typical value three digits."""
    sizes = column[np.isfinite(column) & (column != 0)].abs()
    return _DECIMALS.get(str(column.name), decimals_for([sizes.median()] if len(sizes) else []))


def _cells(column: pd.Series, words: Mapping[str, str]) -> list[str]:
    """Return a column of a table as text. `words` has the name to show for each coefficient."""
    if column.name == "term":
        return [words.get(term, term) for term in column]
    if column.name == "p_value":
        return list(map(p_value, column))
    if column.name != "arm" and pd.api.types.is_float_dtype(column):
        decimals = _decimals(column)
        return [fixed(value, decimals) for value in column]
    return ["–" if pd.isna(value) else show(value) for value in column]


def _letters(text: str) -> float:
    """Return the width of a text in ordinary letters. A capital is about half as wide again."""
    return len(text) + 0.5 * sum(map(str.isupper, text))


_HEADINGS = {"p_value": "p", "df": "df"}


class Text(NamedTuple):
    """A paragraph, or with the kind "code" a listing."""

    text: str
    kind: str = "text"


class Items(NamedTuple):
    """A bulleted list."""

    lines: Sequence[str]
    kind: str = "list"


class ShownTable(NamedTuple):
    """A table as it is shown. The first `labels` columns hold words, and the rest numbers."""

    caption: str
    heads: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int
    note: str
    kind: str = "table"

    @staticmethod
    def is_numeric(text: str) -> bool:
        """Return whether a cell holds only numbers, which stay on one line."""
        return not any(map(str.isalpha, text))

    def widths(self, page: float) -> list[float]:
        """Return each column's inches. No word or number is broken, and the room that is left goes to long text."""
        least, wanted, bulk = [], [], []
        for place, (head, *cells) in enumerate(zip(self.heads, *self.rows, strict=True)):
            lines = [line for text in (head, *cells) for line in text.splitlines()]
            whole = [word for line in lines for word in line.split()]
            whole += [cell for cell in cells if place >= self.labels or self.is_numeric(cell)]
            least.append(_PADDING + _LETTER * min(30, max(map(_letters, whole), default=0)))
            wanted.append(max(least[-1], _PADDING + _LETTER * max(map(_letters, lines), default=0)))
            bulk.append(1 + sum(map(len, lines)))
        widths = np.array(wanted)
        if widths.sum() > page:
            claims = np.sqrt((widths - least) * bulk)
            widths = least + max(page - sum(least), 0) * claims / (claims.sum() or 1)
        return (widths * page / widths.sum()).tolist()


class Picture(NamedTuple):
    """A drawing, and its width and height."""

    png: bytes
    inches: tuple[float, float]

    @classmethod
    def of(cls, axes: "Panels") -> "Picture":
        """Render the figure that these axes are in, and close it."""
        width, height = np.ravel(axes)[0].figure.get_size_inches()
        return cls(as_png(axes), (width, height))


class Figure(NamedTuple):
    """A picture as it is shown, with its caption."""

    caption: str
    png: bytes
    inches: tuple[float, float]
    kind: str = "figure"

    def fitted(self, width: float, height: float) -> tuple[float, float]:
        """Return its width and height, shrunk if need be to lie within these bounds."""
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
    blocks: list[Text | Items | ShownTable | Figure] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    pictures: dict[str, bytes] = field(default_factory=dict)

    def say(self, text: str) -> None:
        self.blocks.append(Text(text))

    def items(self, lines: list[str]) -> None:
        self.blocks += [Items(lines)] if lines else []

    def grid(
        self, caption: str, heads: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1, note: str = ""
    ) -> None:
        """Add a table whose cells are already text."""
        self.blocks.append(ShownTable(f"{caption} {self.about}".strip(), heads, list(rows), labels, note))

    def table(self, name: str, caption: str, table: pd.DataFrame, note: str = "") -> None:
        """Add a table that is shown as it is saved."""
        self.tables[name] = table = flat(table)
        rows = zip(*(_cells(table[column], self.words) for column in table), strict=True)
        heads = [_HEADINGS.get(column, column.replace("_", " ").capitalize()) for column in table.columns]
        self.grid(caption, heads, rows, table.select_dtypes(exclude="number").shape[1], note)

    def figure(self, name: str, caption: str, drawn: "Panels | Picture") -> None:
        """Add a figure, which the page shows at its own size."""
        self.pictures[name], inches = drawn if isinstance(drawn, Picture) else Picture.of(drawn)
        self.blocks.append(Figure(f"{caption} {self.about}".strip(), self.pictures[name], inches))


class Document(NamedTuple):
    """`guesses` are the choices of a drafted plan, and `plan` is its text."""

    title: str
    subtitle: str
    guesses: list[str]
    sections: list[Section]
    plan: str
