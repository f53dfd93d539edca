"""What a column of text cells holds: numbers, dates, truth values or labels. Nothing ambiguous is guessed."""

import calendar
import datetime
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._clocks import iso_dates, written_durations
from jaxsurv.files._columns import EXACT

_MISSING = frozenset(["", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "-"])
_STYLES = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} \xa0\u202f'’]\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][-+]?\d+)?|[-+]?(?i:inf)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_CODE = re.compile(r"0\d+|[-+−]?\d{16,}")
"""An identifier that a number would not preserve."""
_MOST_LEVELS = 50
_NAMES_A_DATE = re.compile(r"(?i:(?<![a-z])(?:date|datum|dt)(?![a-z]))|[a-z]Date|[A-Z]DTM?$")
_EXCEL_1970, _EXCEL_2050 = 25569, 54789
_CLOCK = r"(?:[ T:](\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([AP]M)?Z?)?"
_DATES = (
    re.compile(r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})" + _CLOCK, re.I),
    re.compile(r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?[- ]?(?P<m>[a-z]{3,9})\.?[-, ]*(?P<y>\d{4}|\d\d)" + _CLOCK, re.I),
    re.compile(r"(?P<m>[a-z]{3,9})\.? (?P<d>\d{1,2})(?:st|nd|rd|th)?,? (?P<y>\d{4})" + _CLOCK, re.I),
    re.compile(r"(?P<d>\d{1,2})\.(?P<m>\d{1,2})\.(?P<y>\d{4})" + _CLOCK, re.I),
    re.compile(r"(?P<first>\d{1,2})[-/](?P<second>\d{1,2})[-/](?P<y>\d{4}|\d\d)" + _CLOCK, re.I),
)
_MONTHS = {name.lower()[:size]: k for k, name in enumerate(calendar.month_name) for size in (3, 4, 9) if k}
Readings = dict[str, list[Any]]
"""A column's distinct values under each convention that can read them all."""


def _numbers(values: Sequence[str]) -> Readings:
    found, values = {}, [value if value.isascii() else value.translate(_FULL_WIDTH) for value in values]
    for mark, pattern in _STYLES.items():
        if all(map(pattern.fullmatch, values)):
            cleaning = str.maketrans({**dict.fromkeys(".,' ’\xa0\u202f"), mark: ".", "−": "-"})
            found[mark] = [float(value.translate(cleaning)) for value in values]
    return {} if found and any(map(_CODE.fullmatch, values)) else found


def _date(value: str, order: str) -> datetime.datetime:
    match = next(filter(None, (pattern.fullmatch(value) for pattern in _DATES)), None)
    if match is None:
        raise ValueError(value)
    parts = match.groupdict()
    if "first" in parts:
        parts |= {order[0]: parts["first"], order[1]: parts["second"]}
    hour, minute, second, half = match.groups()[-4:]
    hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    month = _MONTHS.get(parts["m"].lower()) or int(parts["m"])
    return datetime.datetime(int(parts["y"]) or 4, month, int(parts["d"]), hours, int(minute or 0), int(second or 0))


def _dates(values: Sequence[str], date_format: str | None) -> Readings:
    readers: dict[str, Callable[[str], Any]] = {order: partial(_date, order=order) for order in ("dmy", "mdy")}
    if date_format not in (None, *readers):
        readers = {"given": lambda value: datetime.datetime.strptime(value, str(date_format))} | readers
    found = {}
    for name, read in readers.items():
        try:
            found[name] = [read(value) for value in values]
        except (ValueError, re.error):
            continue
    return {"given": found["given"]} if "given" in found else found


def _choose(readings: Readings, given: str | None, evidence: set[str]) -> list[Any] | None:
    """The one reading, or the one that the user or the file's other columns settle; None if it is ambiguous."""
    first, *others = readings.values()
    if all(other == first for other in others):
        return first
    settled = {given} if given in readings else evidence & set(readings)
    return readings[settled.pop()] if len(settled) == 1 else None  # type: ignore[index]


def spelling(label: str) -> str:
    """What two ways of typing one label have in common."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def _warn_of_odd_labels(name: str, column: pd.Series, labels: Sequence[str]) -> None:
    """A word among numbers, or one label typed two ways, would otherwise pass as a level of a factor."""
    words = [label for label in labels if not any(style.fullmatch(label) for style in _STYLES.values())]
    if 0 < len(words) <= len(labels) / 4:
        line = column.index[column == words[0]][0]
        warn(f"The column {name} is read as text, since among its numbers line {line} has {words[0]!r}.")
    spellings: dict[str, str] = {}
    for label in words:
        first = spellings.setdefault(spelling(label), label)
        if first != label and len(words) <= _MOST_LEVELS:
            warn(f"The column {name} has both {first!r} and {label!r}, which count as different levels.")


def _warn_of_odd_numbers(name: str, texts: list[str], numbers: NDArray[np.float64]) -> None:
    """What a spreadsheet does to long identifiers, and to dates that lose their format."""
    if (large := np.isfinite(numbers) & (np.abs(numbers) > EXACT)).any():
        warn(
            f"The column {name} has numbers such as {texts[large.argmax()]}, of which only 15 digits are kept. If "
            "they are identifiers, save them as text: different ones may have become equal."
        )
    if _NAMES_A_DATE.search(name) and ((numbers > _EXCEL_1970) & (numbers < _EXCEL_2050)).all():
        date = np.datetime64(int(numbers[0]) - _EXCEL_1970, "D")
        warn(
            f"The column {name} is read as numbers, but may hold Excel's dates without their format: {texts[0]} would "
            f"be {date}. If so, format it as dates and save it again."
        )


def _other(name: str, column: pd.Series, distinct: NDArray[np.object_], present: NDArray[np.bool_]) -> pd.Series:
    """The distinct values of a column that holds neither plain numbers nor plain dates."""
    values, texts = distinct[present].tolist(), np.where(present, distinct, None).tolist()  # type: ignore[call-overload]
    if not any(distinct):
        return pd.Series(np.full(distinct.size, np.nan))
    if values:
        if {value.lower() for value in values} <= {"true", "false"}:
            truth = [text and text.lower() == "true" for text in texts]
            return pd.Series(truth, dtype=bool if present.all() else "boolean")
        if (timed := iso_dates(name, texts)) is not None or (timed := written_durations(texts)) is not None:
            return timed
        if all(value.lstrip("+-−").isdecimal() for value in values):  # identifiers, among which NA is missing
            return pd.Series(np.where(present, distinct, np.nan))
    _warn_of_odd_labels(name, column, values)
    return pd.Series(np.where(distinct == "", np.nan, distinct))


def typed(
    cells: pd.DataFrame, decimal: str | None, date_format: str | None, points: Collection[str], point_is_usual: bool
) -> pd.DataFrame:
    """Convert each column. Those in `points` are known to have decimal points. Among labels only a blank is missing."""
    columns = {}
    for name, column in cells.items():
        codes, distinct = pd.factorize(column.to_numpy())
        present = np.array([value.lower() not in _MISSING for value in distinct])
        values = distinct[present].tolist()
        readings = (_numbers(values) or _dates(values, date_format)) if values else {}
        if date_format and "%" in date_format and values and all(len(value) >= 6 for value in values):
            readings = dated if "given" in (dated := _dates(values, date_format)) else readings  # such as 20201215
        columns[name] = codes, distinct, present, readings
    evidence = {next(iter(column[3])) for column in columns.values() if len(column[3]) == 1}
    found = {}
    for name, (codes, distinct, present, readings) in columns.items():
        values, is_date = distinct[present].tolist(), not readings.keys() & _STYLES.keys()
        if not readings:
            found[name] = _other(str(name), cells[name], distinct, present).array[codes]
            continue
        given = date_format if is_date else "." if name in points else decimal
        usual = not is_date and point_is_usual and not any("," in value for value in values) and "," not in evidence
        chosen = _choose(readings, given or ("." if usual else None), evidence)
        if chosen is None or (is_date and min(chosen).year < 100):
            raise _ambiguous(str(name), cells[name], values, readings, is_date)
        if (
            given in ("dmy", "mdy", ".", ",")
            and given not in readings
            and "given" not in readings
            and name not in points
        ):
            raise DataError(
                f"the column {name} cannot be read with {spelt('date_format' if is_date else 'decimal')} = {given!r}"
            )
        table = np.full(distinct.size, np.datetime64("NaT", "s") if is_date else np.nan)
        table[present] = chosen
        if not is_date:
            _warn_of_odd_numbers(str(name), values, np.array(chosen))
        whole = not is_date and present.all() and np.abs(table).max() < EXACT and (table == np.round(table)).all()
        found[name] = table[codes].astype(np.int64) if whole else table[codes]
    return pd.DataFrame(found)


def _ambiguous(name: str, column: pd.Series, values: list[str], readings: Readings, is_date: bool) -> DataError:
    first, last = next(iter(readings.values())), list(readings.values())[-1]
    short = [k for k, value in enumerate(first) if is_date and value.year < 100]
    place = (short or [k for k in range(len(values)) if first[k] != last[k]])[0]
    where = f"in the column {name}, line {column.index[column == values[place]][0]}, {values[place]!r} is ambiguous"
    if short:
        return DataError(
            f"{where}: its year has two digits. Give {spelt('date_format')}, such as '%d/%m/%y' or '%d-%b-%y'"
        )
    if is_date:
        return DataError(f"{where}: the day or the month may come first. Give {spelt('date_format')}: 'dmy' or 'mdy'")
    return DataError(
        f"{where}: it may be {first[place]:g} or {last[place]:g}. Give {spelt('decimal')}, the decimal mark: '.' or ','"
    )
