"""One reader for every kind of table."""

import codecs
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from jaxsurv.data import listing, suggestion, whole_number
from jaxsurv.errors import DataError, JaxsurvError, JaxsurvWarning, one_of, spelt, warn
from jaxsurv.files._cells import typed
from jaxsurv.files._dataset_json import read_dataset_json
from jaxsurv.files._layout import find_table
from jaxsurv.files._parquet import read_parquet
from jaxsurv.files._rds import read_rds
from jaxsurv.files._readstat import read_stata, read_statistical, read_transport
from jaxsurv.files._source import MOST_BYTES, Source
from jaxsurv.files._text import decode, split
from jaxsurv.files._workbook import read_workbook
from jaxsurv.runtime import require_memory


def _read_text(source: Source) -> pd.DataFrame:
    rows, delimiter = split(decode(source.path.read_bytes(), source.encoding), source.delimiter)
    return typed(find_table(rows, source.header_row), source.decimal, source.date_format, (), delimiter != ";")


_READERS: dict[str, Callable[[Source], pd.DataFrame]] = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), _read_text),
    ".xlsx": read_workbook,
    ".parquet": read_parquet,
    ".xpt": read_transport,
    ".dta": read_stata,
    **dict.fromkeys((".sas7bdat", ".sav", ".zsav"), read_statistical),
    ".rds": read_rds,
    **dict.fromkeys((".json", ".ndjson", ".dsjc"), read_dataset_json),
}
_NOT_ABOUT_DATA = re.compile(
    r"Workbook contains no|extension is not supported|header or footer|Print area|Defined names|conditional formatting"
    r"|Unknown type for|is duplicated, renamed",
    re.IGNORECASE,
)
"""What the libraries say of a workbook's looks, and of repeated names, which have a warning of our own."""


@contextmanager
def _passing_on_warnings(name: str) -> Iterator[None]:
    """Give a library's warnings as ours, so that they reach the command's output and the report."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        said = {str(each.message): each for each in caught or ()}
        foreign = []
        for text, each in said.items():
            if issubclass(each.category, JaxsurvWarning | DeprecationWarning | FutureWarning | ResourceWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif not _NOT_ABOUT_DATA.search(text):
                foreign.append(" ".join(text.split()).rstrip("."))
        if foreign:
            more = f" It has {len(foreign) - 3:,} more such warnings." * (len(foreign) > 3)
            warn(f"The reader of {name} warns: {'. '.join(foreign[:3])}.{more}")


def _checked(source: Source) -> Source:
    path, kind = source.path, source.path.suffix.lower()
    if not path.is_file():
        near = suggestion(path.name, [each.name for each in path.parent.glob("*") if each.suffix.lower() in _READERS])
        raise DataError(f"There is no file {path}. {near}")
    if kind not in _READERS:
        raise DataError(f"Cannot read {path.name}: its extension must be one of {listing(_READERS, 20)}.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise DataError(
            f"{path.name} has {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES // 2**30}. Keep fewer columns."
        )
    growth = 20 if _READERS[kind] in (_read_text, read_dataset_json) else 3
    require_memory(size * growth, f"Reading {path.name}", "Keep fewer columns, or use Parquet.")
    if source.decimal is not None:
        one_of("decimal", source.decimal, (".", ","))
    by_iconv = _READERS[kind] in (read_stata, read_statistical, read_transport)
    if source.encoding is not None and not by_iconv:
        try:
            codecs.lookup(source.encoding)
        except (LookupError, TypeError):
            raise DataError(
                f"{spelt('encoding')} is {source.encoding!r}; give a name such as 'utf-8' or 'cp1250'."
            ) from None
    if source.header_row is None:
        return source
    return replace(source, header_row=whole_number("header_row", source.header_row, 1))


def read_source(source: Source) -> pd.DataFrame:
    """The table, or a refusal that names the file."""
    source = _checked(source)
    name, kind = source.path.name, source.path.suffix.lower()
    with _passing_on_warnings(name):
        try:
            if not source.start(1):
                raise DataError("it is empty")
            return _READERS[kind](source)
        except JaxsurvError as error:
            raise DataError(f"Cannot read {name}: {error}{'' if str(error)[-1] in '.?' else '.'}") from None
        except MemoryError:
            raise DataError(f"Cannot read {name}: it does not fit in memory. Keep fewer columns.") from None
        except Exception as error:
            if isinstance(error, OSError) and error.errno and error.filename:
                raise DataError(f"Cannot open {name}: {os.strerror(error.errno).lower()}.") from None
            if _READERS[kind] is _read_text:
                raise
            raise DataError(
                f"Cannot read {name} as a {kind} file. It may be of another kind, be cut short, or use a feature that "
                "the reader lacks. Export it again, or as csv."
            ) from error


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
    """Read a table from text, Excel, Parquet, SAS, Stata, SPSS, R or CDISC Dataset-JSON.

    No option is needed unless the file is ambiguous.

    Args:
        path: A csv, tsv, txt, xlsx, parquet, xpt, sas7bdat, dta, sav, zsav, rds, json, ndjson or dsjc file.
        sheet: The table to read, if there are several: a workbook's sheet, a transport file's data set, or a data
            frame in an R list.
        delimiter: By default a comma, semicolon, tab or bar, whichever fits.
        decimal: The decimal mark, for a file in which 1,234 could be read two ways.
        date_format: "dmy" or "mdy", for one in which 03/04/2020 could; or a format such as "%d/%m/%y".
        encoding: By default the one that the file declares, or else UTF-8, UTF-16 or Windows-1252, whichever fits.
        header_row: The line of the columns' names, from 1; by default the first that names them all.

    Returns:
        The rows, numbered from 0. Dates, durations, factors and missing values have the types of pandas.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxsurv as js
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("id;time;seen\\n1;2,5;13.04.2020\\n2;NA;02.05.2020\\n")
        ...     js.read_table(path)
           id  time       seen
        0   1   2.5 2020-04-13
        1   2   NaN 2020-05-02
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`path` must be a file's path, not {type(path).__name__}.")
    return read_source(Source(Path(path).expanduser(), sheet, delimiter, decimal, date_format, encoding, header_row))
