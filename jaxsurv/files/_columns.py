"""What every reader shares: the file and options that it is given, and the types that it reads columns into.

A date, a duration or a factor therefore means the same from any format.
"""

import collections
import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import Label, as_levels, listing, remember_codes, show, suggestion
from jaxsurv.errors import DataError, spelt, warn

MOST_BYTES = 2**32
"""The largest file that is read."""


@dataclass(frozen=True)
class Source:
    """A file, and the options of `read_table`."""

    path: Path
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    usual_name: str | None = None
    """The table to take from several if `sheet` names none, such as ADTTE."""

    def start(self, size: int) -> bytes:
        """Return the file's first bytes."""
        with self.path.open("rb") as file:
            return file.read(size)

    def choose(self, names: Sequence[str], noun: str) -> int:
        """Return the place of the table to read. Case matters only between names that differ in nothing else."""
        if self.sheet is None and len(names) == 1:
            return 0
        wanted = str(self.usual_name if self.sheet is None else self.sheet)
        alike = [k for k, name in enumerate(names) if name.strip().casefold() == wanted.strip().casefold()]
        places = [k for k in alike if names[k] == wanted] or alike
        if len(places) == 1 and (self.sheet is not None or self.usual_name):
            return places[0]
        if self.sheet is None:
            raise DataError(f"it has {len(names)} {noun}s ({listing(names, 20)}). Choose one with {spelt('sheet')}")
        if places:
            raise DataError(f"{len(places)} of its {noun}s are named {wanted!r}. Save each in a file of its own")
        raise DataError(f"it has no {noun} {self.sheet!r}. {suggestion(wanted, names)}")


DAY = 86400
"""In seconds."""
EXACT = 2**53
"""Above this, float64 does not hold every whole number."""
VARIABLE_LABELS = "variable_labels"
"""The key, in a frame's `attrs`, of the file's own description of each column."""
_YEAR_1, _YEAR_10000 = -62_135_596_800, 253_402_300_800
"""The ends of the calendar, in seconds since 1970."""
Columns = Iterable[tuple[str, pd.Series]]


def durations(seconds: NDArray[np.float64]) -> pd.Series:
    """Return seconds as durations, to the microsecond. What is not finite is missing."""
    known = np.isfinite(seconds)
    whole, part = np.divmod(np.where(known, seconds, 0), 1)
    counts = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return pd.Series(counts.view("timedelta64[us]")).where(known)


def dates(name: str, numbers: NDArray[np.float64], seconds_each: float, origin: str = "1970-01-01") -> pd.Series:
    """Return counts from an origin as dates. If the calendar cannot hold them they stay numbers, with a warning."""
    seconds = numbers * seconds_each + np.datetime64(origin, "s").astype(np.int64)
    if (outside := np.isfinite(seconds) & ((seconds < _YEAR_1) | (seconds >= _YEAR_10000))).any():
        warn(f"The column {name} is marked as dates, but {show(numbers[outside][0])} is none. It is read as numbers.")
        return pd.Series(numbers)
    return pd.Series(np.datetime64(origin, "us") + durations(numbers * seconds_each).to_numpy())


def whole_numbers(values: Iterable[int | None]) -> pd.Series:
    """Return integers with every digit: floats only if some are missing and none is large, and text past 64 bits."""
    values = list(values)
    known = [value for value in values if value is not None]
    low, high = min(known, default=0), max(known, default=0)
    if low < -(2**63) or high >= 2**63:
        return pd.Series([None if value is None else str(value) for value in values])
    if len(known) == len(values):
        return pd.Series(values, dtype=np.int64)
    return pd.Series(pd.array(values, dtype="Int64") if max(-low, high) > EXACT else np.array(values, dtype=float))


def factor(name: str, codes: NDArray[np.integer], labels: Iterable[object], *, ordered: bool) -> pd.Series:
    """Return a factor with levels in the order given. Negative codes and blank labels are missing, and equal labels
    merge.
    """
    cleaned = [(label.strip() or None) if isinstance(label, str) else label for label in labels]
    places, levels = pd.factorize(np.array(cleaned, dtype=object))
    if shared := [repr(level) for k, level in enumerate(levels) if np.count_nonzero(places == k) > 1]:
        warn(f"In the column {name}, several codes share the label {listing(shared)}, and are read as one level.")
    merged = np.append(places, -1)[np.maximum(codes, -1)]
    return pd.Series(pd.Categorical.from_codes(merged, list(levels), ordered=ordered))


def labelled(name: str, column: pd.Series, labels: Mapping[float, str] | Mapping[str, str]) -> pd.Series:
    """Return a factor that keeps its codes and their order, unless no value that it holds has a label."""
    codes, values = pd.factorize(column, sort=True)
    texts = [(labels.get(value) or "").strip() for value in values]
    if not any(texts):
        return column
    if not all(texts) and pd.api.types.is_numeric_dtype(column):
        shown = listing(repr(text) for text in texts if text)
        warn(f"The column {name} has numbers and also the labels {shown}, so it is read as a factor.")
    given = values.tolist()
    levelled = factor(name, codes, [text or value for text, value in zip(texts, given, strict=True)], ordered=True)
    counts = collections.Counter(texts)
    code_of = {text: value if counts[text] == 1 else None for text, value in zip(texts, given, strict=True) if text}
    levels = [Label(level, code_of[level]) if level in code_of else level for level in levelled.cat.categories]
    return levelled.cat.rename_categories(as_levels(levels))


def _seconds(time: datetime.time) -> float:
    """Return a time of day as seconds since midnight."""
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


def _tidied(column: pd.Series) -> pd.Series:
    """Return text without stray spaces and with blanks missing, and Python's objects in the types of pandas."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        column = column.str.strip()
        return column.mask(column == "")
    if column.dtype != object:
        return column
    known = column.dropna()
    if kind == "integer" or (kind == "decimal" and all(value % 1 == 0 for value in map(float, known))):
        return whole_numbers(None if pd.isna(value) else int(value) for value in column)
    if kind in ("decimal", "floating", "integer-na", "mixed-integer-float") or known.empty:
        return known.astype(float).reindex(column.index)
    if kind == "boolean":
        return column.astype("boolean")
    if kind == "time":
        return durations(known.map(_seconds).reindex(column.index).to_numpy(float))
    if kind == "date":
        return pd.Series(column.where(column.notna(), None).to_numpy().astype("datetime64[us]"))
    return column


def distinct_names(given: Iterable[str]) -> list[str]:
    """Return the names with any repeat numbered, since the user cannot easily correct one in a binary file."""
    names = [name.strip() or f"column_{k + 1}" for k, name in enumerate(given)]
    taken, seen = set(names), set[str]()
    for place, name in enumerate(names):
        if name in seen:
            names[place] = next(new for k in range(2, len(names) + 2) if (new := f"{name}_{k}") not in taken)
            taken.add(names[place])
            warn(
                f"Several columns are named {name}. The first keeps the name, and column {place + 1} is {names[place]}."
            )
        seen.add(name)
    return names


def as_frame(columns: Columns, described: Mapping[str, object] | None = None) -> pd.DataFrame:
    """Return the table that `read_table` gives. It keeps the labels by which the file has `described` its columns."""
    named = list(columns)
    if not named:
        raise DataError("it has no columns")
    names = distinct_names(name for name, _ in named)
    tidied = {name: _tidied(column.reset_index(drop=True)) for name, (_, column) in zip(names, named, strict=True)}
    frame = pd.DataFrame(tidied)
    if labels := {name: label for name, label in (described or {}).items() if label and isinstance(label, str)}:
        frame.attrs[VARIABLE_LABELS] = labels
    return remember_codes(frame)


_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:([ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|([-+]\d\d(?::?\d\d)?))?)?", re.ASCII
)


def iso_dates(name: str, texts: Sequence[str | None]) -> pd.Series | None:
    """Return ISO dates and times, or None unless each is complete. Several offsets from UTC are put in UTC."""
    read: dict[str | None, datetime.datetime] = {}
    for text in filter(None, dict.fromkeys(texts)):
        if not (match := _ISO.fullmatch(text)):
            return None
        try:
            read[text] = datetime.datetime.fromisoformat("".join(match.groups("")))
        except ValueError:
            return None
    zones = {moment.tzinfo for moment in read.values()}
    if len(zones) > 1:
        warn(f"The column {name} has several offsets from UTC. It is read in UTC, where a time's day may differ.")
    in_utc = {
        text: moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta())
        for text, moment in read.items()
    }
    column = pd.Series(np.array([in_utc.get(text) for text in texts], dtype="datetime64[us]"))
    zone = zones.pop() if len(zones) == 1 else None
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)
