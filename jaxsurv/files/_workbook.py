"""Excel workbooks, with what a sheet shows or hides beyond its cells' values."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._cells import typed
from jaxsurv.files._columns import Source
from jaxsurv.files._text import find_table

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Place = tuple[int, int]
"""A cell's row and column, from 1."""


class _Marks(NamedTuple):
    """What openpyxl parses, but does not report, when it streams a sheet."""

    hidden_rows: list[int]
    hidden_columns: list[range]
    merged: list[str]
    formulas: list[Place]


def _marks(sheet: "ReadOnlyWorksheet") -> _Marks:
    """Go through a sheet again with openpyxl's parser, which costs far less memory than loading the whole workbook."""
    from openpyxl.worksheet._reader import WorkSheetParser

    def is_hidden(line: dict[str, str]) -> bool:
        return line.get("hidden") in ("1", "true") or line.get("ht", line.get("width")) == "0"

    with sheet._get_source() as content:
        parser = WorkSheetParser(content, sheet._shared_strings)
        parser.parse_formula = lambda _: None  # Only their places are needed.
        formulas = [(c["row"], c["column"]) for _, cells in parser.parse() for c in cells if c["data_type"] == "f"]
    rows = [int(row) for row, about in parser.row_dimensions.items() if is_hidden(about)]
    columns = [range(int(c["min"]), int(c["max"]) + 1) for c in parser.column_dimensions.values() if is_hidden(c)]
    merged = [cells.ref for cells in parser.merged_cells.mergeCell] if parser.merged_cells else []
    return _Marks(rows, columns, merged, formulas)


def _cells(places: list[Place]) -> str:
    """Return some places as Excel names them, such as "C3 and C4"."""
    from openpyxl.utils import get_column_letter

    return listing(f"{get_column_letter(column)}{row}" for row, column in places)


def _text(cell: "ReadOnlyCell", epoch: datetime.datetime) -> str:
    """Return a cell's value as text. A time or a duration is written in the one form that is read as a duration."""
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    is_clock = (
        isinstance(value, datetime.datetime) and value.year < 1905 and not re.search("[dy]", cell.number_format, re.I)
    )
    if is_clock or isinstance(value, datetime.time):
        value = datetime.timedelta(days=to_excel(value, epoch))
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {value - datetime.timedelta(days=value.days)}"
    return "" if value is None else str(value)


def _has_table(sheet: "ReadOnlyWorksheet") -> bool:
    """Return whether a sheet has at least two rows with several values."""
    sheet.reset_dimensions()
    wide = (row for row in sheet.iter_rows(values_only=True) if sum(cell is not None for cell in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _chosen(source: Source, book: "Workbook") -> "ReadOnlyWorksheet":
    """Return the sheet that the user names, or else the only visible one that holds a table."""
    sheets = book.worksheets
    if not sheets:
        raise DataError("it has no sheet that can be read. If it is Strict Open XML, save it as an Excel Workbook")
    if source.sheet is not None:
        return sheets[source.choose([sheet.title for sheet in sheets], "sheet")]
    tables = [sheet for sheet in sheets if len(sheets) == 1 or _has_table(sheet)]
    if not tables:
        raise DataError(
            f"none of its sheets ({listing(book.sheetnames)}) seems to hold a table. Choose one with {spelt('sheet')}"
        )
    shown = [sheet for sheet in tables if sheet.sheet_state == "visible"] or tables
    chosen = shown[source.choose([sheet.title for sheet in shown], "sheet")]
    if hidden := [repr(sheet.title) for sheet in tables if sheet.sheet_state != "visible"]:
        warn(
            f"The sheet {chosen.title!r} is read. The workbook hides {listing(hidden)}; {spelt('sheet')} chooses "
            "another."
        )
    return chosen


def _fill_merged(rows: list[list[str]], merged: list[str]) -> list[str]:
    """Copy the value of cells that are merged down a column into each of their rows, and return those ranges."""
    from openpyxl.utils import range_boundaries

    filled = []
    for cells in merged:
        left, top, right, bottom = range_boundaries(cells)
        if left == right and top < bottom and top < len(rows) and any(rows[top - 1][left - 1 : left]):
            for row in rows[top:bottom]:
                row[left - 1] = rows[top - 1][left - 1] if any(row) else ""
            filled.append(cells)
    return filled


def _warn_of_hidden(marks: _Marks, rows: list[list[str]], lines: pd.Index) -> None:
    """Warn of the table's rows and columns that the sheet hides, since they are read like the others."""
    from openpyxl.utils import get_column_letter

    if len(hidden := lines.intersection(marks.hidden_rows)):
        warn(
            f"The sheet hides or filters out {plural(len(hidden), 'row')} ({listing(hidden)}). Hidden rows are read "
            "like the others: delete any that should not be analysed."
        )
    columns = [k for k in range(1, len(rows[0]) + 1) if any(k in span for span in marks.hidden_columns)]
    if letters := [get_column_letter(k) for k in columns if any(rows[line - 1][k - 1] for line in lines)]:
        warn(f"The sheet hides {plural(len(letters), 'column')} ({listing(letters)}), read like the others.")


def _awaits_calculation(path: Path) -> bool:
    """Return whether a workbook asks Excel to compute its formulas. openpyxl says so even of one that does not."""
    with zipfile.ZipFile(path) as archive:
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings))


def read_workbook(source: Source) -> pd.DataFrame:
    """Read the table on one sheet. Its cells become text, and are then read by the rules for a text file."""
    import openpyxl

    if source.start(4) == b"\xd0\xcf\x11\xe0":
        raise DataError("it has a password, or is in Excel's old xls format. Save it as an xlsx with no password")
    rows, floats, errors, empty_texts = list[list[str]](), set[str](), dict[Place, str](), set[Place]()
    with source.path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _chosen(source, book)
        sheet.reset_dimensions()
        for line, row in enumerate(sheet.iter_rows(), start=1):
            rows.append(["" if cell.data_type == "e" else _text(cell, book.epoch) for cell in row])
            for cell in row:
                if isinstance(cell.value, float):
                    floats.add(str(cell.value))
                elif cell.data_type == "e" and cell.value != "#N/A":
                    errors[line, cell.column] = cell.value
                elif cell.data_type != "n" and not rows[-1][cell.column - 1]:
                    empty_texts.add((line, cell.column))
        marks = _marks(sheet)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    # A program that writes formulas stores nothing for them; or it stores 0 for all, and asks Excel to calculate.
    stored = {(line, column): rows[line - 1][column - 1] for line, column in marks.formulas}
    uncomputed = [place for place, text in stored.items() if not (text or place in errors or place in empty_texts)]
    if set(stored.values()) == {"0"} and _awaits_calculation(source.path):
        uncomputed = marks.formulas
    if uncomputed:
        for line, column in uncomputed:
            rows[line - 1][column - 1] = ""
        warn(
            f"The workbook stores no value for {plural(len(uncomputed), 'formula')} ({_cells(uncomputed)}), read as "
            "missing. Open it in Excel and save it, which computes them."
        )
    if errors:
        shown = listing(dict.fromkeys(errors.values()))
        warn(
            f"The sheet has the error {shown} in {plural(len(errors), 'cell')} ({_cells([*errors])}), read as missing."
        )
    if filled := _fill_merged(rows, marks.merged):
        warn(f"The merged cells {listing(filled)} are read as the same value in each of their rows.")
    cells = find_table(list(enumerate(rows, start=1)), source.header_row)
    _warn_of_hidden(marks, rows, cells.index)
    points = {str(name) for name, column in cells.items() if not floats.isdisjoint(column)}
    return typed(cells, source, point_is_usual=True, points=points)
