"""One reader for every kind of table."""

import datetime
import os
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsurv.data._options import whole_number
from jaxsurv.data._wording import listing, suggestion
from jaxsurv.errors import DataError, JaxsurvError, warn
from jaxsurv.files._cells import typed
from jaxsurv.files._layout import find_table
from jaxsurv.files._text import decode, split
from jaxsurv.kernels._arguments import one_of
from jaxsurv.runtime._memory import require_memory

MOST_BYTES = 2**32
_TEXT = (".csv", ".tsv", ".txt")
_KINDS = (*_TEXT, ".xlsx", ".parquet", ".xpt", ".sas7bdat", ".dta", ".rds")


def _sheet(path: Path, sheet: str | None, header_row: int | None) -> tuple[pd.DataFrame, set[str]]:
    """The cells as text, and the columns in which Excel itself holds numbers."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise DataError(f"it has no sheet {sheet!r}. {suggestion(str(sheet), book.sheetnames)}".rstrip("."))
        found = {}
        for each in book.worksheets if sheet is None else [book[sheet]]:
            each.reset_dimensions()
            rows = list(each.iter_rows(values_only=True))
            if sum(sum(cell is not None for cell in row) > 1 for row in rows) > 1 or len(book.worksheets) == 1 or sheet:
                found[each.title] = rows
    if len(found) != 1:
        raise DataError(
            f"it has tables on {len(found)} sheets ({listing(found or book.sheetnames)}). Choose one with `sheet`"
        )
    (rows,) = found.values()
    width = max(map(len, rows), default=0)
    text = [["" if cell is None else str(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    cells = find_table(list(enumerate(text, start=1)), header_row)
    native = {str(cell) for row in rows for cell in row if isinstance(cell, float)}
    return cells, {str(name) for name, column in cells.items() if not native.isdisjoint(column)}


def _sas(path: Path, encoding: str | None) -> pd.DataFrame:
    """By pyreadstat, since pandas reads a 0 in a transport file as 5e-79."""
    import pyreadstat

    transport = path.suffix.lower() == ".xpt"
    if transport and path.stat().st_size % 80:
        raise DataError("its length is not a multiple of 80 bytes, so it is cut short or is no SAS transport file")
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    try:
        return read(str(path), encoding=encoding)[0]
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        return read(str(path), encoding=encoding or "WINDOWS-1252")[0]


def _rds(path: Path, encoding: str | None) -> pd.DataFrame:
    import rdata

    def dated(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dated("D"), "POSIXct": dated("s")}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding or "utf-8")
    if not isinstance(found, pd.DataFrame):
        raise DataError("it holds an R object that is not a data frame")
    return found


def _parquet(path: Path, _: str | None) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(path)
    except ImportError:
        raise DataError("Parquet needs pyarrow. Install it, or jaxsurv's extra `parquet`") from None
    return frame.reset_index(drop=frame.index.names == [None])


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """Names and labels without stray spaces, blank labels missing, and dates in one type."""
    columns = {}
    for name, column in frame.reset_index(drop=True).items():
        kind = "" if isinstance(column.dtype, pd.CategoricalDtype) else pd.api.types.infer_dtype(column)
        if not kind and pd.api.types.infer_dtype(column.cat.categories).startswith("mixed"):
            labels = listing(repr(level) for level in column.cat.categories if isinstance(level, str))
            warn(f"The column {name} has numbers and also the labels {labels}, so it is read as a factor.")
        elif kind == "string":
            column = column.str.strip()
            column = column.mask(column == "")
        elif kind in ("date", "datetime") and isinstance(column.dropna().iloc[0], datetime.date):
            column = pd.to_datetime(column)
        columns[str(name).strip()] = column
    if len(columns) < frame.shape[1]:
        raise DataError("several columns have the same name. Rename all but one")
    return pd.DataFrame(columns)


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """Read a csv, tsv, xlsx, parquet, xpt, sas7bdat, dta or rds file. No option is needed unless it is ambiguous.

    Args:
        path: The file, whose extension says what it is.
        sheet: Of a workbook with several tables.
        delimiter: By default a comma, semicolon, tab or bar, whichever fits.
        decimal: The decimal mark, for a file in which 1,234 could be read two ways.
        date_format: "dmy" or "mdy", for one in which 03/04/2020 could; or a format such as "%d/%m/%y".
        encoding: By default UTF-8, UTF-16 or Windows-1252, whichever fits.
        header_row: The line of the columns' names, from 1; by default the first that names them all.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`path` must be a file's path, not {type(path).__name__}.")
    path, kind = Path(path).expanduser(), Path(path).suffix.lower()
    if not path.is_file():
        near = suggestion(path.name, [each.name for each in path.parent.glob("*") if each.suffix.lower() in _KINDS])
        raise DataError(f"There is no file {path}. {near}")
    if kind not in _KINDS:
        raise DataError(f"Cannot read {path.name}: its extension must be one of {listing(_KINDS, 20)}.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise DataError(
            f"{path.name} has {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES // 2**30}. Keep fewer columns."
        )
    require_memory(size * (20 if kind in _TEXT else 3), f"Reading {path.name}", "Keep fewer columns, or use Parquet.")
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    header_row = None if header_row is None else whole_number("header_row", header_row, 1)
    try:
        if kind in _TEXT:
            rows, delimiter = split(decode(path.read_bytes(), encoding), delimiter)
            return typed(find_table(rows, header_row), decimal, date_format, (), delimiter != ";")
        if kind == ".xlsx":
            cells, points = _sheet(path, sheet, header_row)
            return typed(cells, decimal, date_format, points, True)
        read = {".parquet": _parquet, ".dta": lambda path, _: pd.read_stata(path), ".rds": _rds}.get(kind, _sas)
        return _tidied(read(path, encoding))
    except JaxsurvError as error:
        raise DataError(f"Cannot read {path.name}: {error}.") from None
    except Exception as error:
        if kind in _TEXT and not isinstance(error, OSError):
            raise
        raise DataError(
            f"Cannot read {path.name} as a {kind} file; it may be damaged. The reader said: {error}"
        ) from error
