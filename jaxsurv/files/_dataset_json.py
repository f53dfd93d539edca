"""CDISC Dataset-JSON 1.1: one object (.json), a line for each row (.ndjson), or those lines compressed (.dsjc)."""

import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError
from jaxsurv.files._columns import EXACT, MOST_BYTES, Source, as_frame, durations, iso_dates, whole_numbers
from jaxsurv.files._statistical import from_sas
from jaxsurv.files._text import decode
from jaxsurv.runtime import require_memory

Json: TypeAlias = "str | int | float | bool | list[Json] | dict[str, Json] | None"
_Value = TypeVar("_Value")
_TYPES = ("string", "integer", "decimal", "float", "double", "boolean", "datetime", "date", "time", "URI")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_TIME = re.compile(r"T?(\d\d):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_SPACE = re.compile(r"\s*")
_BLOCK = 2**26


def _inflated(content: bytes) -> bytes:
    """Decompress a dsjc file, within the limit on size. The standard says zlib, and CDISC's own examples are gzip."""
    stream, blocks = zlib.decompressobj(wbits=32 + zlib.MAX_WBITS), list[bytes]()
    while not stream.eof:
        blocks.append(stream.decompress(stream.unconsumed_tail if blocks else content, _BLOCK))
        if not blocks[-1] and not stream.eof:
            raise DataError("it is cut short. Copy or export it again")
        if (size := sum(map(len, blocks))) > MOST_BYTES:
            raise DataError(f"it expands to over {MOST_BYTES // 2**30} GiB, which is the limit. Keep fewer columns")
        require_memory(20 * size, "its content", "Keep fewer columns, or use Parquet")
    return b"".join(blocks)


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """Return a JSON object, and refuse one that gives a key two values, of which `json` would keep the last."""
    members = dict(pairs)
    if repeated := [key for key, value in pairs if members[key] is not value and members[key] != value]:
        raise DataError(f"one object gives {repeated[0]!r} two values. Remove one")
    return members


def _documents(text: str) -> list[Json]:
    """Return the JSON values that follow one another in the text."""
    decoder, documents, place = json.JSONDecoder(object_pairs_hook=_object), [], 0
    while (place := _SPACE.match(text, place).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, place = decoder.raw_decode(text, place)
        except json.JSONDecodeError as error:
            if not re.search(r"[]}]", text[error.pos :]):
                raise DataError(f"it is cut short in line {error.lineno}. Copy or export it again") from None
            raise DataError(
                f"it is not valid JSON in line {error.lineno}, column {error.colno}, at "
                f"{text[error.pos : error.pos + 20]!r}. JSON has double quotes, and no comments or trailing commas"
            ) from None
        documents.append(document)
    return documents


def _number(cell: Json) -> int | float:
    """Return a number, which the standard allows to be text with commas between its thousands."""
    if isinstance(cell, str) and _NUMBER.fullmatch(cell):
        digits = cell.replace(",", "")
        return int(digits) if digits.lstrip("+-").isdigit() else float(digits)
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        raise ValueError
    return cell


def _truth(cell: Json) -> bool:
    """Return a value that must be true or false."""
    if cell not in (True, False):
        raise ValueError
    return bool(cell)


def _text(cell: Json) -> str:
    """Return a string, or a number that was written in place of one, as text."""
    if isinstance(cell, bool | list | dict):
        raise ValueError
    return str(cell)


def _seconds(cell: Json) -> float:
    """Return an ISO time of day as seconds since midnight."""
    if not (match := _TIME.fullmatch(str(cell))):
        raise ValueError
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)


def _column(name: str, about: dict[str, Json], given: Sequence[Json]) -> pd.Series:
    """Return a column in the `dataType` that the file declares, and refuse the first value that is not of it."""
    kind, display = about.get("dataType"), str(about.get("displayFormat") or "")
    if kind not in _TYPES:
        raise DataError(f"the column {name} has the dataType {kind!r}, which must be one of {listing(_TYPES, 12)}")
    cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in given]

    def refusal(row: int) -> DataError:
        form = {"date": ", as 2024-03-31", "datetime": ", as 2024-03-31T09:30:00", "time": ", as 09:30:00"}
        return DataError(
            f"the column {name} has the dataType {kind}, and row {row + 1:,} holds {json.dumps(cells[row])[:40]}. "
            f"Write a value of that type{form.get(str(kind), '')}, or null if it is missing"
        )

    def converted(convert: Callable[[Json], _Value]) -> list[_Value | None]:
        values: list[_Value | None] = []
        try:
            values.extend(None if cell is None else convert(cell) for cell in cells)
        except ValueError:
            raise refusal(len(values)) from None
        return values

    if kind == "boolean":
        return pd.Series(converted(_truth), dtype="boolean")
    if kind in ("integer", "decimal", "float", "double"):
        numbers = converted(_number)
        is_whole = not any(isinstance(number, float) for number in numbers)
        if is_whole and (kind == "integer" or any(abs(number or 0) > EXACT for number in numbers)):
            column = whole_numbers(None if number is None else int(number) for number in numbers)
        else:
            column = pd.Series(np.array(numbers, dtype=float))
        dated = from_sas(name, column, display) if display else None
        return column if dated is None else dated
    texts, is_numeric = converted(_text), about.get("targetDataType") == "integer"
    if kind == "time" and (is_numeric or all(text is None or _TIME.fullmatch(text) for text in texts)):
        return durations(np.array(converted(_seconds), dtype=float))
    if kind in ("date", "datetime"):
        if (column := iso_dates(name, texts)) is not None:
            return column
        if is_numeric:  # ADaM's dates are complete. SDTM's may be partial, and then stay text.
            raise refusal(next(k for k, text in enumerate(texts) if iso_dates(name, [text]) is None))
    return pd.Series(texts)


def read_dataset_json(source: Source) -> pd.DataFrame:
    """Read a Dataset-JSON file, and check its rows against its columns and its count of records."""
    content = source.path.read_bytes()
    content = _inflated(content) if source.path.suffix.lower() == ".dsjc" else content
    about, *lines = _documents(decode(content, source.encoding)) or [None]
    if isinstance(about, dict) and about.keys() & {"clinicalData", "referenceData"}:
        raise DataError("it is Dataset-JSON 1.0, and only version 1.1 is read. Export it as 1.1, or as xpt")
    if not isinstance(about, dict) or not isinstance(listed := about.get("columns"), list):
        raise DataError('it is JSON, but has no list of "columns" as CDISC Dataset-JSON does. Save the table as csv')
    columns = [column for column in listed if isinstance(column, dict) and isinstance(column.get("name"), str)]
    if len(columns) < len(listed):
        raise DataError('each of its "columns" needs a "name" and a "dataType", as in CDISC Dataset-JSON')
    names = [str(column["name"]).strip() for column in columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"several columns are named {listing(repeated)}. Rename all but one")
    inner = about.get("rows")
    listed_rows = [*inner, *lines] if isinstance(inner, list) else lines
    if not listed_rows:
        raise DataError('it describes its columns, and has no "rows"')
    rows = []
    for number, row in enumerate(listed_rows, start=1):
        if not isinstance(row, list) or len(row) != len(columns):
            raise DataError(f"row {number:,} is not a list of {plural(len(columns), 'value')}, one for each column")
        rows.append(row)
    if (records := about.get("records")) is not None and str(records).strip().removesuffix(".0") != str(len(rows)):
        raise DataError(
            f'its "records" is {records!r}, and it has {plural(len(rows), "row")}. It may be cut short; if rows were '
            'changed on purpose, correct "records"'
        )
    named = list(zip(names, columns, zip(*rows, strict=True), strict=True))
    described = {name: column.get("label") for name, column, _ in named}
    return as_frame(((name, _column(name, column, cells)) for name, column, cells in named), described)
