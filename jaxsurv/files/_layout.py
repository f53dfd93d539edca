"""Finding the table among the rows of a sheet or a text file: its header, and what lies above and below it."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._text import Rows

_MOST_TITLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_BLANKS = " \t\r\n\xa0\u200b\u202f\ufeff"


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _find_header(rows: Rows) -> int:
    """The first row that names every column in use below it; only a column of row labels may go unnamed."""
    top = rows[: 4 * _MOST_TITLE_ROWS]
    usual = Counter(len(cells) for _, cells in top).most_common()
    width = max(size for size, count in usual if count == usual[0][1])
    for place, (line, cells) in enumerate(top[:_MOST_TITLE_ROWS]):
        below = {k for _, later in top[place + 1 :] if len(later) == width for k, cell in enumerate(later) if cell}
        named = {k for k, cell in enumerate(cells) if cell}
        if len(cells) >= width and (below <= named or (below - named == {min(below)} and len(named) > 1)):
            if 3 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > len(named):
                raise DataError(
                    f"line {line} holds numbers where the columns' names should be. Add a header, or give "
                    f"{spelt('header_row')}"
                )
            return place
        if len(cells) >= width - 1 and len(named) > max(len(below) / 2, 2):
            raise DataError(
                f"line {line} looks like the header, but leaves a column unnamed. Name it, or give "
                f"{spelt('header_row')}"
            )
    raise DataError(
        f"no row names all the columns. Give {spelt('header_row')}, the line number of the names, or "
        f"{spelt('delimiter')}"
    )


def _is_footer(cells: list[str], width: int) -> bool:
    first = next(cell for cell in cells if cell)
    lone = _filled(cells) == 1 and width > 2 and " " in first
    return lone or first.rstrip(":").lower() in ("total", "totals", "sum", "grand total") or first.startswith("#")


def _is_units(cells: list[str], following: list[str]) -> bool:
    numbers = [sum(bool(_NUMBER.fullmatch(cell) and cell != ".") for cell in row) for row in (cells, following)]
    return numbers[0] == 0 and numbers[1] >= 3


def find_table(rows: Rows, header_row: int | None) -> pd.DataFrame:
    """Text cells under their names, indexed by line number."""
    rows = [(line, cells) for line, row in rows if any(cells := [cell.strip(_BLANKS) for cell in row])]
    if header_row is not None:
        rows = [row for row in rows if row[0] >= header_row]
    if len(rows) < 2:
        raise DataError("it has no header with rows of data under it")
    rows = rows[0 if header_row else _find_header(rows) :]
    names, body = rows[0][1], [row for row in rows[1:] if row[1] != rows[0][1]]
    while body and _is_footer(body[-1][1], _filled(names)):
        line, cells = body.pop()
        warn(
            f"Line {line} ({next(cell for cell in cells if cell)[:40]!r}) is read as a footnote or a total, "
            "and left out."
        )
    if len(body) > 2 and _is_units(body[0][1], body[1][1]):
        warn(f"Line {body.pop(0)[0]} has no number, and is read as a row of units and left out.")
    width = max(k for k, name in enumerate(names) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[len(names) :]):
            raise DataError(
                f"line {line} has {plural(len(cells), 'cell')}, starting {cells[0][:20]!r}, and the header has "
                f"{len(names)}. The line may be stray or cut short, or hold an unquoted delimiter or decimal comma"
            )
    if not body:
        raise DataError("it has a header and no rows of data")
    cells_only = [cells if len(cells) == len(names) else (cells + [""] * len(names))[: len(names)] for _, cells in body]
    table = pd.DataFrame(cells_only, index=np.array([line for line, _ in body]), dtype=object)
    kept = [k for k, name in enumerate(names) if name or (table[k] != "").any()]
    labels = [" ".join(names[k].split()) or f"column_{k + 1}" for k in kept]
    if repeated := [name for name, count in Counter(labels).items() if count > 1]:
        raise DataError(f"several columns are named {listing(repeated)}. Rename all but one")
    return table[kept].set_axis(labels, axis=1)
