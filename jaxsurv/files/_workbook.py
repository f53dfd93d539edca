"""Excel workbooks, with what a sheet shows or hides beyond its cells' values."""

import datetime
import re
import zipfile
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING
from xml.etree import ElementTree

import pandas as pd

from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._cells import typed
from jaxsurv.files._layout import find_table
from jaxsurv.files._source import Source

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Place = tuple[int, int]
"""A cell's row and column, from 1."""


@dataclass
class _Marks:
    """What openpyxl does not report when it streams a sheet."""

    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)
    formulas: dict[Place, str | None] = field(default_factory=dict)
    """The stored value of each."""

    @classmethod
    def read(cls, sheet: IO[bytes]) -> "_Marks":
        from openpyxl.utils import coordinate_to_tuple

        marks, row = cls(), 0
        for _, element in ElementTree.iterparse(sheet):
            space, _, tag = element.tag.rpartition("}")
            hidden = element.get("hidden") in ("1", "true") or element.get("ht", element.get("width")) == "0"
            if tag == "col" and hidden:
                marks.hidden_columns.append(range(int(element.attrib["min"]), int(element.attrib["max"]) + 1))
            elif tag == "mergeCell":
                marks.merged.append(element.attrib["ref"])
            elif tag == "row":
                row = int(float(element.get("r", row + 1)))
                marks.hidden_rows += [row] * hidden
                for column, cell in enumerate(element, start=1):
                    if cell.find(space + "}f") is not None:
                        stored = cell.findtext(space + "}v")
                        place = coordinate_to_tuple(cell.attrib["r"]) if "r" in cell.attrib else (row, column)
                        marks.formulas[place] = stored if cell.get("t") in ("str", "inlineStr") else stored or None
                element.clear()
        return marks

    def uncomputed(self, awaits_calculation: bool) -> list[Place]:
        """A program that writes formulas stores nothing for them; or stores 0 for all, and asks Excel to calculate."""
        if awaits_calculation and set(self.formulas.values()) == {"0"}:
            return list(self.formulas)
        return [place for place, stored in self.formulas.items() if stored is None]


def _cells(places: list[Place]) -> str:
    from openpyxl.utils import get_column_letter

    return listing(f"{get_column_letter(column)}{row}" for row, column in places)


def _text(cell: "ReadOnlyCell", epoch: datetime.datetime) -> str:
    """A time or a duration is written in the one form that is read as a duration."""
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
    sheet.reset_dimensions()
    wide = (row for row in sheet.iter_rows(values_only=True) if sum(cell is not None for cell in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _chosen(source: Source, book: "Workbook") -> "ReadOnlyWorksheet":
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
    """A cell that is merged down a column holds its value for each of those rows. Returns those ranges."""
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
    from openpyxl.utils import get_column_letter

    if len(hidden := lines.intersection(marks.hidden_rows)):
        warn(
            f"The sheet hides or filters out {plural(len(hidden), 'row')} ({listing(hidden)}). Hidden rows are read "
            "like the others: delete any that should not be analysed."
        )
    columns = [k for k in range(1, len(rows[0]) + 1) if any(k in span for span in marks.hidden_columns)]
    if letters := [get_column_letter(k) for k in columns if any(rows[line - 1][k - 1] for line in lines)]:
        warn(f"The sheet hides {plural(len(letters), 'column')} ({listing(letters)}), read like the others.")


def read_workbook(source: Source) -> pd.DataFrame:
    """The table on one sheet."""
    import openpyxl

    if source.start(4) == b"\xd0\xcf\x11\xe0":
        raise DataError("it has a password, or is in Excel's old xls format. Save it as an xlsx with no password")
    with source.path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _chosen(source, book)
        sheet.reset_dimensions()
        rows, native, errors = list[list[str]](), set[str](), dict[Place, str]()
        for line, row in enumerate(sheet.iter_rows(), start=1):
            rows.append(["" if cell.data_type == "e" else _text(cell, book.epoch) for cell in row])
            native.update(str(cell.value) for cell in row if isinstance(cell.value, float))
            errors |= {
                (line, cell.column): cell.value for cell in row if cell.data_type == "e" and cell.value != "#N/A"
            }
        with sheet._get_source() as content:
            marks = _Marks.read(content)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    if uncomputed := marks.uncomputed(bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings))):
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
    points = {str(name) for name, column in cells.items() if not native.isdisjoint(column)}
    return typed(cells, source.decimal, source.date_format, points, True)
