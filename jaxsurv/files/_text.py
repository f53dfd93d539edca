"""From the bytes of a delimited file to its rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

from jaxsurv.errors import DataError, spelt

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|,"  # in order of preference: a comma that fits as well as another mark is a decimal comma
_SNIFFED_ROWS = 300


def decode(content: bytes, encoding: str | None) -> str:
    """By the byte-order mark; or else as UTF-16 if every other byte is 0, as UTF-8, or as Windows-1252."""
    start = content[:4096]
    choices = [encoding] if encoding else [name for mark, name in _MARKS if content.startswith(mark)][:1]
    if not choices and start.count(0) > len(start) / 4:
        choices = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    for choice in choices or ("utf-8", "cp1252"):
        try:
            text = content.decode(choice).lstrip("\ufeff").rstrip("\x1a\x00")
        except (UnicodeError, LookupError):
            continue
        if "\x00" not in text:
            return text
        if text.count("\x00") < len(text) / 100:
            line = text.count("\n", 0, text.index("\x00")) + 1
            raise DataError(f"line {line} has a NUL character, which text cannot hold. Remove it")
    raise DataError(f"it is not text in a known encoding. Check the file's extension, or give {spelt('encoding')}")


def _reader(text: str, delimiter: str, strict: bool) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _fit(text: str, delimiter: str) -> int:
    """How many of the first rows have the usual number of cells, if that is more than one."""
    try:
        widths = Counter(len(row) for row in itertools.islice(_reader(text, delimiter, False), _SNIFFED_ROWS) if row)
    except csv.Error:
        return 0
    usual = max((count for width, count in widths.items() if width > 1), default=0)
    return usual if usual > 1 and 4 * usual >= widths.total() else 0


def split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """The rows, and the delimiter. Excel's first line, `sep=;`, is obeyed."""
    if stated := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or stated[1], text[stated.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is None:
        fits = {each: _fit(text[: 2**20], each) for each in _DELIMITERS}
        delimiter = max(fits, key=fits.__getitem__) if any(fits.values()) else ","
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"{spelt('delimiter')} must be one character, or 'tab', not {delimiter!r}")
    text = re.sub(rf'(?<=") +(?=[{re.escape(delimiter)}\r\n]|\Z)', "", text) if delimiter != " " else text
    if re.match(r'"[^"\n]*"(?:\W"[^"\n]*")+\r?\n[^\n]*"', text):
        # As R writes: every label is quoted, so an NA that is not is a missing value.
        edge = f"[{re.escape(delimiter)}\r\n]"
        text = re.sub(rf'("[^"]*")|(?<={edge})NA(?={edge}|\Z)', lambda found: found[1] or "", text)
    reader, rows = _reader(text, delimiter, True), Rows()
    try:
        rows.extend((reader.line_num, row) for row in reader)
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise DataError(f"from line {line} its quotation marks do not pair up ({error}). Correct that line") from None
    return rows, delimiter
