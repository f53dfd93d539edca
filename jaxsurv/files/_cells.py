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
from jaxsurv.files._columns import EXACT, Source, iso_dates

_MISSING = frozenset(["", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat", "-"])
_STYLES = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} \xa0\u202f'’]\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][-+]?\d+)?|[-+]?(?i:inf)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
"""A number under each decimal mark, with the other mark, a space or an apostrophe between its thousands."""
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_CODE = re.compile(r"0\d+|[-+−]?\d{16,}")
"""An identifier that a number would not preserve."""
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
"""(1.5) or 1.5-. It is not read as a number, since a grade such as 2- is written so too."""
_MOST_LEVELS = 50
_NAMES_A_DATE = re.compile(r"(?i:(?<![a-z])(?:date|datum|dt)(?![a-z]))|[a-z]Date|[A-Z]DTM?$")
_EXCEL_1970, _EXCEL_2050 = 25569, 54789
"""The first days of those years, as Excel numbers them."""
_CLOCK = r"(?:[ T:](\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([AP]M)?Z?)?"
_DATES = (
    re.compile(r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})" + _CLOCK, re.I),
    re.compile(r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?[- ]?(?P<m>[a-z]{3,9})\.?[-, ]*(?P<y>\d{4}|\d\d)" + _CLOCK, re.I),
    re.compile(r"(?P<m>[a-z]{3,9})\.? (?P<d>\d{1,2})(?:st|nd|rd|th)?,? (?P<y>\d{4})" + _CLOCK, re.I),
    re.compile(r"(?P<d>\d{1,2})\.(?P<m>\d{1,2})\.(?P<y>\d{4})" + _CLOCK, re.I),
    re.compile(r"(?P<first>\d{1,2})[-/](?P<second>\d{1,2})[-/](?P<y>\d{4}|\d\d)" + _CLOCK, re.I),
)
"""In turn: 2020-04-13, 13APR2020, April 13, 2020, 13.04.2020, and 03/04/2020, whose order is unknown."""
_DURATION = re.compile(r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?")
_MONTHS = {name.lower()[:size]: k for k, name in enumerate(calendar.month_name) for size in (3, 4, 9) if k}
Readings = dict[str, list[Any]]
"""A column's distinct values under each convention that can read them all."""


def _numbers(texts: Sequence[str]) -> Readings:
    """Return the texts as numbers under each decimal mark that reads them all, unless they are identifiers."""
    readings, texts = {}, [text if text.isascii() else text.translate(_FULL_WIDTH) for text in texts]
    for mark, pattern in _STYLES.items():
        if all(map(pattern.fullmatch, texts)):
            cleaning = str.maketrans({**dict.fromkeys(".,' ’\xa0\u202f"), mark: ".", "−": "-"})
            readings[mark] = [float(text.translate(cleaning)) for text in texts]
    return {} if readings and any(map(_CODE.fullmatch, texts)) else readings


def _date(value: str, order: str) -> datetime.datetime:
    """Return one date, where `order` says whether the day or the month is first. A short year stays below 100."""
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
    """Return the texts as dates by the user's format, or else in each order of day and month that reads them all."""
    readers: dict[str, Callable[[str], Any]] = {order: partial(_date, order=order) for order in ("dmy", "mdy")}
    if date_format not in (None, *readers):
        readers = {"given": lambda value: datetime.datetime.strptime(value, str(date_format))} | readers
    readings = {}
    for name, read in readers.items():
        try:
            readings[name] = [read(value) for value in values]
        except (ValueError, re.error):
            continue
    return {"given": readings["given"]} if "given" in readings else readings


def _choose(readings: Readings, given: str | None, evidence: set[str]) -> list[Any] | None:
    """Return the one reading, or the one that the user or the other columns settle, or None if it is ambiguous."""
    first, *others = readings.values()
    if all(other == first for other in others):
        return first
    settled = {given} if given in readings else evidence & set(readings)
    return readings[settled.pop()] if len(settled) == 1 else None  # type: ignore[index]


def spelling(label: str) -> str:
    """Return what two ways of typing one label have in common."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def _warn_of_odd_numbers(name: str, texts: list[str], numbers: NDArray[np.float64]) -> None:
    """Warn of what a spreadsheet does to long identifiers, and to dates that lose their format."""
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


class _Column:
    """One column of cells. Each distinct text is read once, in every convention that can read them all."""

    def __init__(self, name: str, cells: pd.Series, date_format: str | None) -> None:
        self.name, self.cells = name, cells
        self.codes, self.distinct = pd.factorize(cells.to_numpy())
        self.present = np.array([text.lower() not in _MISSING for text in self.distinct])
        self.texts: list[str] = self.distinct[self.present].tolist()
        self.readings = (_numbers(self.texts) or _dates(self.texts, date_format)) if self.texts else {}
        # A date such as 20201215 is also a number, and so needs a format that says otherwise.
        may_be_digits = "%" in (date_format or "") and min(map(len, self.texts), default=0) >= 6
        if may_be_digits and "given" in (dated := _dates(self.texts, date_format)):
            self.readings = dated

    @property
    def has_numbers(self) -> bool:
        """Return whether the column can be read as numbers."""
        return bool(self.readings.keys() & _STYLES.keys())

    def line(self, text: str) -> int:
        """Return the number of the first line that holds this text."""
        return self.cells.index[self.cells == text][0]

    def _refuse_unless_readable(self, option: str, given: str | None) -> None:
        """Refuse a column that contradicts the decimal mark or the order of dates that the user gave."""
        if given in ("dmy", "mdy", ".", ",") and given not in self.readings:
            raise DataError(f"the column {self.name} cannot be read with {spelt(option)} = {given!r}")

    def _ambiguous(self, place: int, reason: str) -> DataError:
        """Return the refusal of one of the distinct texts."""
        text = self.texts[place]
        return DataError(f"in the column {self.name}, line {self.line(text)}, {text!r} is ambiguous: {reason}")

    def _first_difference(self) -> int:
        """Return the place of the first text that the two conventions read differently."""
        return next(k for k, (one, other) in enumerate(zip(*self.readings.values(), strict=True)) if one != other)

    def numbers(self, decimal: str | None, usual: str | None, evidence: set[str]) -> NDArray[np.number]:
        """Return the distinct numbers, by the user's `decimal` mark, the `usual` one, or that of other columns."""
        self._refuse_unless_readable("decimal", decimal)
        if (chosen := _choose(self.readings, decimal or usual, evidence)) is None:
            place = self._first_difference()
            either = " or ".join(f"{reading[place]:g}" for reading in self.readings.values())
            raise self._ambiguous(place, f"it may be {either}. Give {spelt('decimal')}, the decimal mark: '.' or ','")
        _warn_of_odd_numbers(self.name, self.texts, np.array(chosen))
        values = np.full(self.distinct.size, np.nan)
        values[self.present] = chosen
        return (
            values.astype(np.int64) if np.abs(values).max() < EXACT and (values == np.round(values)).all() else values
        )

    def dates(self, date_format: str | None, evidence: set[str]) -> NDArray[np.datetime64]:
        """Return the distinct dates, in the user's order of day and month, or in that of other columns."""
        option = spelt("date_format")
        for place, date in enumerate(next(iter(self.readings.values()))):
            if date.year < 100:
                raise self._ambiguous(
                    place, f"its year has two digits. Give {option}, such as '%d/%m/%y' or '%d-%b-%y'"
                )
        self._refuse_unless_readable("date_format", date_format)
        if (chosen := _choose(self.readings, date_format, evidence)) is None:
            reason = f"the day or the month may come first. Give {option}: 'dmy' or 'mdy'"
            raise self._ambiguous(self._first_difference(), reason)
        values = np.full(self.distinct.size, np.datetime64("NaT", "s"))
        values[self.present] = chosen
        return values

    def others(self) -> pd.Series:
        """Return the distinct values of a column of truth values, ISO times, durations, identifiers or labels."""
        known = [text if is_present else None for text, is_present in zip(self.distinct, self.present, strict=True)]
        if not any(self.distinct):
            return pd.Series(np.full(self.distinct.size, np.nan))
        if self.texts:
            if {text.lower() for text in self.texts} <= {"true", "false"}:
                truth = [text and text.lower() == "true" for text in known]
                return pd.Series(truth, dtype=bool if self.present.all() else "boolean")
            if (times := iso_dates(self.name, known)) is not None:
                return times
            # With no clock in any row, the likes of "7 days" may be labels.
            if all(map(_DURATION.fullmatch, self.texts)) and any(":" in text for text in self.texts):
                return pd.Series(pd.to_timedelta(known).as_unit("us"))
            if all(text.lstrip("+-−").isdecimal() for text in self.texts):  # identifiers, among which NA is missing
                return pd.Series(np.where(self.present, self.distinct, np.nan))
        self._warn_of_odd_labels()
        return pd.Series(np.where(self.distinct == "", np.nan, self.distinct))

    def _warn_of_odd_labels(self) -> None:
        """Warn of a word among numbers, or of a label typed in two ways, which would pass as a level of a factor."""
        words = [text for text in self.texts if not any(style.fullmatch(text) for style in _STYLES.values())]
        are_negatives = all(map(_ACCOUNTANTS_NEGATIVE.fullmatch, words))
        if words and (are_negatives or len(words) <= len(self.texts) / 4):
            where = f"among its numbers line {self.line(words[0])} has {words[0]!r}"
            advice = " If that is negative, write it with a minus sign in front." if are_negatives else ""
            warn(f"The column {self.name} is read as text, since {where}.{advice}")
        spellings: dict[str, str] = {}
        for label in words if len(words) <= _MOST_LEVELS else ():
            if (first := spellings.setdefault(spelling(label), label)) != label:
                warn(f"The column {self.name} has both {first!r} and {label!r}, which count as different levels.")


def typed(cells: pd.DataFrame, source: Source, *, point_is_usual: bool, points: Collection[str] = ()) -> pd.DataFrame:
    """Return a table of text cells with each column in its type. Among labels only a blank is missing.

    A column that only one convention can read is evidence for the others. With none, 1.234 has a decimal point if
    `point_is_usual` in such a file. The columns in `points` are known to have one, whatever the user says.
    """
    columns = [_Column(str(name), column, source.date_format) for name, column in cells.items()]
    evidence = {convention for column in columns if len(column.readings) == 1 for convention in column.readings}
    converted = {}
    for column in columns:
        if column.has_numbers:
            is_usual = point_is_usual and "," not in evidence and not any("," in text for text in column.texts)
            decimal, usual = (None, ".") if column.name in points else (source.decimal, "." if is_usual else None)
            converted[column.name] = column.numbers(decimal, usual, evidence)[column.codes]
        elif column.readings:
            converted[column.name] = column.dates(source.date_format, evidence)[column.codes]
        else:
            converted[column.name] = column.others().array[column.codes]
    return pd.DataFrame(converted)
