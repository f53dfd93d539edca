"""From the bytes of a delimited file to rows of cells, and finding the table among the rows of a file or a sheet."""

import csv
import io
import math
import re
from collections import Counter

import numpy as np
import pandas as pd

from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, spelt, warn

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""
_SNIFFED = re.compile(r"\A.{0,16000}[^\r\n]*", re.DOTALL)
"""The first whole lines of a text, from which its delimiter is found."""


def decode(content: bytes, encoding: str | None) -> str:
    """Return the text of a file. With no `encoding`, what is not valid Unicode is Windows-1252."""
    from charset_normalizer import from_bytes

    # Judging one byte alone makes the first valid encoding win. On a whole short file, "≥65" passes for Windows-1252.
    choices = [encoding.lower().removesuffix("-sig")] if encoding else ["utf_8", "utf_16", "utf_32", "cp1252"]
    match = from_bytes(content, 1, 1, math.inf, choices, preemptive_behaviour=False).best()
    text = "" if match is None else str(match).lstrip("\ufeff").rstrip("\x1a\0")
    if match is None or text.count("\0") > len(text) / 100:
        raise DataError(f"it is not text in a known encoding. Check the file's extension, or give {spelt('encoding')}")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"line {line} has a NUL character, which text cannot hold. Remove it")
    return text


def _delimiter(text: str) -> str:
    """Return the tab, semicolon, bar or comma that CleverCSV finds between the cells, or a comma if there is none."""
    from clevercsv import Detector

    dialect = Detector().detect(_SNIFFED.findall(text[: 2**18])[0], delimiters=list("\t;|,"))
    return (dialect and dialect.delimiter) or ","


def split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """Return the rows of a delimited text, and its delimiter. Excel's first line, `sep=;`, is obeyed."""
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is None:
        delimiter = _delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"{spelt('delimiter')} must be one character, or 'tab', not {delimiter!r}")
    if delimiter != " ":  # The csv module would refuse a space after a closing quotation mark.
        text = re.sub(rf'(?<=") +(?=[{re.escape(delimiter)}\r\n]|\Z)', "", text)
    if re.match(r'"[^"\n]*"(?:\W"[^"\n]*")+\r?\n[^\n]*"', text):
        # As R writes: every label is quoted, so an NA that is not is a missing value.
        edge = f"[{re.escape(delimiter)}\r\n]"
        text = re.sub(rf'("[^"]*")|(?<={edge})NA(?={edge}|\Z)', lambda match: match[1] or "", text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = Rows()
    try:
        rows.extend((reader.line_num, row) for row in reader)
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise DataError(f"from line {line} its quotation marks do not pair up ({error}). Correct that line") from None
    return rows, delimiter


_MOST_TITLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_BLANKS = " \t\r\n\xa0\u200b\u202f\ufeff"


def _filled(cells: list[str]) -> int:
    """Return the number of cells that are not blank."""
    return len(cells) - cells.count("")


def _find_header(rows: Rows) -> int:
    """Return the place of the first row that names every column in use below it, but for one of row labels."""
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
    """Return whether a last row is a total, a comment, or a sentence alone under a table of `width` columns."""
    first = next(cell for cell in cells if cell)
    lone = _filled(cells) == 1 and width > 2 and " " in first
    return lone or first.rstrip(":").lower() in ("total", "totals", "sum", "grand total") or first.startswith("#")


def _is_units(cells: list[str], following: list[str]) -> bool:
    """Return whether a first row holds units, as it does if it has no number and the next has three or more."""
    numbers = [sum(bool(_NUMBER.fullmatch(cell) and cell != ".") for cell in row) for row in (cells, following)]
    return numbers[0] == 0 and numbers[1] >= 3


def find_table(rows: Rows, header_row: int | None) -> pd.DataFrame:
    """Return the table's cells as text under their names, indexed by line number, without titles or footnotes."""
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
