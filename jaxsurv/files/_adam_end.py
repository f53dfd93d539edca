"""Each subject's longest possible follow-up, from the date of the data cut-off, in the unit of AVAL."""

import dataclasses
import datetime
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import Table, as_value, listing, read_time, suggestion
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._columns import DAY

Numbers = NDArray[np.float64]
_UNITS = {
    "day": (1.0,),
    "week": (7.0,),
    "month": (30.4375, 30.0, 30.4, 30.44, 30.42, 365 / 12, 365.2425 / 12, 30.5, 28.0),
    "year": (365.25, 365.0, 365.24, 365.2425, 360.0),
    "hour": (1 / 24,),
    "minute": (1 / 1440,),
    "second": (1 / DAY,),
}
"""The lengths in days that trials give to each unit, with the usual one first."""
_SHORT = {"d": "day", "wk": "week", "mo": "month", "mth": "month", "y": "year", "yr": "year", "h": "hour", "hr": "hour"}
_SHORT |= {"min": "minute", "sec": "second"}
_SAS_EPOCH = -3653
"""The first day of 1960, in days since 1970."""
_AS_SAS = "A date held as a number is read as SAS's, from 1960, and not as Excel's or R's."
_MOST_ROUNDING = 0.051
"""How far AVAL may be from the count of its dates, in its own unit, if most rows agree with that count."""


class _Rule(NamedTuple):
    """One way to count AVAL. Times are days since 1970."""

    start: Numbers
    observed: Numbers
    last: float
    first: int
    """1 if the day of the start counts."""
    unit: str
    length: float

    def aval(self, until: Numbers | float) -> Numbers:
        """Return the AVAL that this rule gives from each subject's start until a time."""
        return (until - self.start + self.first) / self.length


def _unit(text: object) -> str:
    """Return the name of a unit in the singular, such as "month" for "Months" or "mo"."""
    word = str(text).strip().lower().removesuffix("(s)").rstrip("s.") or "second"
    return _SHORT.get(word, word)


def stated_unit(table: Table) -> str | None:
    """Return AVAL's unit from AVALU, or from a PARAM such as "Overall Survival (months)". Several are refused."""
    stated = table.column("AVALU").dropna().unique() if "AVALU" in table else []
    if len(units := {_unit(text) for text in stated}) > 1:
        raise DataError(f"AVAL is in several units: AVALU has {listing(stated)}. Convert it to one.")
    if not units and "PARAM" in table:
        names = " ".join(map(str, table.column("PARAM").dropna().unique()))
        units = {_unit(word) for word in re.findall(r"[(\[](?:in )?(\w+)[)\]]", names)} & _UNITS.keys()
    if pd.api.types.is_timedelta64_dtype(table.column("AVAL")):
        return "day"
    return units.pop() if len(units) == 1 and units <= _UNITS.keys() else None


def _days(table: Table, name: str) -> Numbers:
    """Return a column as days since 1970 on its own clock. A number is SAS's: days or seconds from 1960."""
    if name not in table:
        return np.full(len(table), np.nan)
    column = table.column(name)
    if pd.api.types.is_numeric_dtype(column):
        numbers = as_value(column).data
        return numbers / (DAY if name.endswith("DTM") or (np.abs(numbers) > 1e6).any() else 1) + _SAS_EPOCH
    local = column.astype(str).str.strip().str.extract(r"^(\d{4}-?\d\d-?\d\d(?:[ T][\d:.]+)?) ?(?:Z|[-+][\d:]+)?$")[0]
    dates = pd.to_datetime(local, format="ISO8601", errors="coerce")
    table.refuse((dates.isna() & column.notna()).to_numpy(), f"{name} is not a date", "Write it as 2024-03-31.")
    return as_value(dates).data


def _cutoff(cutoff: str | datetime.date) -> float:
    """Return the cut-off as days since 1970."""
    try:
        moment = datetime.datetime.fromisoformat(str(cutoff).strip()).replace(tzinfo=None)
    except ValueError:
        raise DataError(f"{spelt('cutoff')} is {cutoff!r}; write a date as '2024-03-31'.") from None
    return (moment - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1)


def _rounding(time: Numbers) -> float:
    """Return how far AVAL may be from the exact count, given the decimals that it has."""
    known = time[np.isfinite(time)]
    single = 2e-7 * known.max(initial=1)  # as Stata's floats are
    places = next((k for k in range(1, 6) if np.allclose(known, known.round(k), rtol=1e-7, atol=0)), 6)
    return 0.5 * 10.0**-places + single


def _fitted(clocks: list[tuple[Numbers, Numbers, float]], time: Numbers) -> _Rule | None:
    """Return the rule that gives AVAL from the dates to its own precision, preferring the units' usual lengths."""
    rules = [
        _Rule(*clock, first, unit, length)
        for clock in clocks
        for unit, lengths in _UNITS.items()
        for length in lengths
        for first in (1, 0)
    ]
    usual, rounding = [rule for rule in rules if rule.length == _UNITS[rule.unit][0]], _rounding(time)

    def gaps(rule: _Rule) -> Numbers:
        differences = np.abs(rule.aval(rule.observed) - time)
        return differences[np.isfinite(differences)]

    def estimated() -> Iterator[_Rule]:
        """Yield a month or a year of some other length, if enough subjects bear it out."""
        for rule in usual:
            both = np.isfinite(rule.observed + time)
            if rule.unit in ("month", "year") and np.unique(time[both]).size > 2:
                ratio = float(rule.aval(rule.observed)[both] @ time[both] / (time[both] @ time[both]))
                if 0.9 < ratio < 1.1:
                    yield rule._replace(length=rule.length * ratio)

    for choices, most in (
        (usual, 1e-9),
        (rules, 1e-9),
        (usual, rounding),
        (rules, rounding),
        ([*estimated()], rounding),
    ):
        if choices and gaps(best := min(choices, key=lambda rule: round(gaps(rule).max(), 9))).max() <= most:
            return best
    # A few rows may follow another convention, such as a least time of one day; or AVAL is cut, not rounded.
    best = min(rules, key=lambda rule: round(np.median(gaps(rule)), 9))
    return best if np.median(gaps(best)) <= 2 * rounding and gaps(best).max() <= _MOST_ROUNDING else None


def _length(unit: str, time: Numbers) -> float:
    """Return the days in a unit when there is no ADT. An unrounded AVAL shows it, by giving whole days."""
    known = time[np.isfinite(time)]
    if np.allclose(known, known.round(4), rtol=1e-7, atol=0):
        return _UNITS[unit][0]
    whole = (
        length for length in _UNITS[unit] if np.allclose(known * length, np.round(known * length), rtol=0, atol=1e-3)
    )
    return next(whole, _UNITS[unit][0])


def ends(table: Table, time: Numbers, cutoff: str | datetime.date) -> Numbers:
    """Return the time from each start to the cut-off, counted as AVAL is. No end is before the subject's time."""
    moment, names = _cutoff(cutoff), [name for name in ("STARTDT", "STARTDTM") if name in table]
    if not names:
        raise DataError(f"{spelt('cutoff')} needs each subject's start, and there is no column STARTDT or STARTDTM.")
    start, start_time, observed, observed_time = (_days(table, name) for name in ("STARTDT", "STARTDTM", "ADT", "ADTM"))
    exact_start = np.where(np.isnan(start_time), start, start_time)
    exact = np.where(np.isnan(observed_time), observed, observed_time)
    start = np.floor(np.where(np.isnan(start), start_time, start))
    observed = np.floor(np.where(np.isnan(observed), observed_time, observed))
    day, date = np.floor(moment), np.datetime64(int(np.floor(moment)), "D")
    table.refuse(np.isnan(start), f"{names[0]} is missing", f"{spelt('cutoff')} needs each subject's start.")
    is_number = pd.api.types.is_numeric_dtype(table.column(names[0]))
    check = f"Check {spelt('cutoff')}." + (f" {_AS_SAS}" if is_number else "")
    table.refuse(observed > day, f"{'ADT' if 'ADT' in table else 'ADTM'} is after the cut-off", check)
    table.refuse(start > day, f"{names[0]} is after the cut-off", check)
    if is_number and (start < day - 3653).all():
        warn(f"Every {names[0]} is over ten years before the cut-off. {_AS_SAS}")
    by_date = start, observed, day
    by_clock = exact_start, exact, moment if moment > day else day + 1  # a date alone takes in its whole day
    has_clock = bool((exact_start % 1 > 0).any() or (exact % 1 > 0).any())
    remedy = (
        f"Or leave out {spelt('cutoff')}, and give the planned end in AVAL's unit: in months, it is "
        f"('{date}' - {names[0]} + 1) / 30.4375."
    )
    unit = stated_unit(table)
    if np.isfinite(time + observed).any():
        rule = _fitted([by_date, by_clock] if has_clock else [by_date], time)
        if rule is None:
            raise DataError(
                f"AVAL is not the days, weeks, months or years from {names[0]} to the date in ADT or ADTM, so "
                f"{spelt('cutoff')} cannot be put in its unit. Check those columns. {remedy}"
            )
        if unit not in (None, rule.unit):
            warn(f"AVAL is said to be in {unit}s, but by its dates it is in {rule.unit}s, and so is the column end.")
    elif unit is None:
        raise DataError(f"{spelt('cutoff')} needs AVAL's unit: ADT, ADTM, or an AVALU such as days or months. {remedy}")
    elif _UNITS[unit][0] < 1:
        rule = _Rule(*by_clock, 0, unit, _UNITS[unit][0])
    else:
        rule = _Rule(*by_date, 1, unit, _length(unit, time))
    end = rule.aval(rule.last)
    slack = max(_rounding(time), _MOST_ROUNDING * np.isfinite(time + observed).any())
    table.refuse(
        time > end + slack,
        f"AVAL, in {rule.unit}s, runs past the cut-off",
        f"Check {spelt('cutoff')}, and AVAL's unit.",
    )
    # Whoever was seen at the cut-off has no time left, however AVAL was rounded.
    return np.where((rule.observed >= rule.last) & np.isfinite(time), time, np.fmax(end, time))


def as_aval(table: Table, name: str) -> Numbers:
    """Return a column of dates, such as DTHDT, as times that are counted as AVAL is. A missing date stays missing."""
    time, dates = read_time("AVAL", table), np.floor(_days(table, name))
    start, observed = (np.floor(np.fmin(_days(table, day), _days(table, f"{day}M"))) for day in ("STARTDT", "ADT"))
    rule = _fitted([(start, observed, np.nan)], time) if np.isfinite(start + observed + time).any() else None
    if rule is None:
        raise DataError(
            f"{name} holds dates, and AVAL is not a count from STARTDT to ADT by which to turn them into times. Give "
            f"an expression in AVAL's unit: in days, it is {name} - STARTDT + 1."
        )
    table.refuse(np.isnan(start) & ~np.isnan(dates), "STARTDT is missing", f"It is needed to turn {name} into a time.")
    # However AVAL was rounded, the dates keep their order with it.
    counted = np.where(dates < observed, np.fmin(rule.aval(dates), time), rule.aval(dates))
    counted = np.where(dates > observed, np.fmax(counted, time), np.where(dates == observed, time, counted))
    return np.where(np.isnan(dates), np.nan, counted)


def ends_by_column(table: Table, time: Numbers, name: str) -> Numbers:
    """Return the ends where a column, such as DCUTDT, holds each subject's own cut-off."""
    if name not in table:
        raise DataError(
            f"{spelt('cutoff')} is {name!r}, which is no date such as 2024-03-31, and no column. "
            f"{suggestion(name, table.frame.columns)}"
        )
    cutoffs = np.floor(_days(table, name))
    table.refuse(np.isnan(cutoffs), f"{name} is missing", f"{spelt('cutoff')} needs each subject's date.")
    # Moving each subject's dates by the same days as their cut-off leaves their follow-up as it was.
    dates = [date for date in ("STARTDT", "STARTDTM", "ADT", "ADTM") if date in table]
    seconds = {date: np.round((_days(table, date) + cutoffs.max() - cutoffs) * DAY) for date in dates}
    moved = table.frame.assign(**{date: pd.to_datetime(seconds[date], unit="s") for date in dates})
    return ends(dataclasses.replace(table, frame=moved), time, str(np.datetime64(int(cutoffs.max()), "D")))
