"""One reader for every kind of table, which chooses by the extension and words every failure."""

import codecs
import contextlib
import json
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
from jaxsurv.files._columns import MOST_BYTES, Source, as_frame, distinct_names
from jaxsurv.files._dataset_json import read_dataset_json
from jaxsurv.files._rds import read_rds
from jaxsurv.files._statistical import read_stata, read_statistical, read_transport
from jaxsurv.files._text import decode, find_table, split
from jaxsurv.files._workbook import read_workbook
from jaxsurv.runtime import require_memory


def _read_parquet(source: Source) -> pd.DataFrame:
    """Read Parquet by pyarrow, into pandas' own types even if Arrow's were saved. A named index is a column."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise DataError("Parquet needs pyarrow. Install it, or jaxsurv's extra `parquet`") from None

    with parquet.ParquetFile(source.path) as file:
        table = file.read()
    if len(set(table.column_names)) < table.num_columns:
        table = table.rename_columns(distinct_names(table.column_names))
    # pandas saves some names of Arrow's types that it cannot read back, so those are left to the table's own schema.
    about = table.schema.pandas_metadata
    if about:
        for column in about["columns"]:
            if column["numpy_type"].endswith("[pyarrow]"):
                column["numpy_type"] = "object"
        table = table.replace_schema_metadata({"pandas": json.dumps(about)})
    for place, field in enumerate(table.schema):
        if pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type):
            with contextlib.suppress(pa.ArrowInvalid):  # some databases do not mark their text as text
                table = table.set_column(place, field.name, table.column(place).cast(pa.large_string()))
    frame = table.to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=frame.index.names == [None] or frame.index.name in frame.columns)
    return as_frame((str(name), column) for name, column in frame.items())


def _read_text(source: Source) -> pd.DataFrame:
    """Read delimited text. A file with semicolons gives no reason to think that a point is the decimal mark."""
    rows, delimiter = split(decode(source.path.read_bytes(), source.encoding), source.delimiter)
    return typed(find_table(rows, source.header_row), source, point_is_usual=delimiter != ";")


_READERS: dict[str, Callable[[Source], pd.DataFrame]] = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), _read_text),
    ".xlsx": read_workbook,
    ".parquet": _read_parquet,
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
        said = {str(warning.message): warning for warning in caught or ()}
        foreign = []
        for text, warning in said.items():
            if issubclass(warning.category, JaxsurvWarning | DeprecationWarning | FutureWarning | ResourceWarning):
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            elif not _NOT_ABOUT_DATA.search(text):
                foreign.append(" ".join(text.split()).rstrip("."))
        if foreign:
            more = f" It has {len(foreign) - 3:,} more such warnings." if len(foreign) > 3 else ""
            warn(f"The reader of {name} warns: {'. '.join(foreign[:3])}.{more}")


def _checked(source: Source) -> Source:
    """Return the source, after refusing a file that is absent, too large or of an unknown kind, and bad options."""
    path, kind = source.path, source.path.suffix.lower()
    if not path.is_file():
        near = suggestion(path.name, [file.name for file in path.parent.glob("*") if file.suffix.lower() in _READERS])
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
    if source.encoding is not None and not by_iconv:  # iconv has other names for encodings than Python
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
    """Return the table in a file, or raise an error that names the file and the cause."""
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
