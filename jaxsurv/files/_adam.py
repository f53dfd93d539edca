"""CDISC ADaM time-to-event data."""

import datetime
import os
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsurv.data._expressions import as_value
from jaxsurv.data._outcome import read_time
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, plural, suggestion
from jaxsurv.errors import DataError, warn
from jaxsurv.files._read import read_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_DAYS = {"DAYS": 1.0, "WEEKS": 7.0, "MONTHS": 30.4375, "YEARS": 365.25}
_SAS_EPOCH = -3653


def _table(source: Source, name: str, needed: tuple[str, ...], options: dict[str, Any]) -> Table:
    frame = source if isinstance(source, pd.DataFrame) else read_table(source, **options)
    frame = frame.rename(columns=lambda column: str(column).strip().upper())
    if absent := [column for column in needed if column not in frame]:
        raise DataError(f"{name} has no column {absent[0]}. {suggestion(absent[0], frame.columns)}")
    table = Table.of(frame, name.lower())
    table.refuse(table.column("USUBJID").isna().to_numpy(), f"In {name}, USUBJID is missing", "Each row needs one.")
    return table


def _one_each(table: Table, name: str) -> pd.Index:
    subjects = pd.Index(table.column("USUBJID").astype(str).str.strip())
    if subjects.has_duplicates:
        raise DataError(
            f"In {name}, USUBJID repeats ({listing(subjects[subjects.duplicated()].unique())}). Keep one row each."
        )
    return subjects


def _endpoint(table: Table, paramcd: str | None) -> Table:
    if "PARAMCD" not in table and paramcd is None:
        return table
    codes = table.column("PARAMCD").astype(str).str.strip()
    known = list(codes.unique())
    if paramcd is None and len(known) > 1:
        raise DataError(f"ADTTE has several endpoints: PARAMCD has {listing(known, 20)}. Choose one with `paramcd`.")
    if paramcd is not None and paramcd not in known:
        raise DataError(f"ADTTE has no PARAMCD {paramcd!r}. {suggestion(str(paramcd), known)}")
    return table.keep((codes == (paramcd or known[0])).to_numpy())


def _joined(events: Table, subjects: Table) -> Table:
    ids, known = _one_each(events, "ADTTE"), _one_each(subjects, "ADSL")
    rows = known.get_indexer(ids)
    if (rows < 0).any():
        raise DataError(f"ADSL lacks {plural((rows < 0).sum(), 'subject')} of ADTTE: USUBJID {listing(ids[rows < 0])}.")
    if len(absent := known.difference(ids)):
        warn(
            f"{plural(len(absent), 'subject')} of ADSL have no row for this endpoint, and are left out: "
            f"{listing(absent, 3)}."
        )
    left, right = events.frame.reset_index(drop=True), subjects.frame.iloc[rows].reset_index(drop=True)
    shared = left.columns.intersection(right.columns).drop("USUBJID")
    known_in_both = left[shared].notna() & right[shared].notna()
    differ = (
        left[shared].astype(object).where(known_in_both, 0) != right[shared].astype(object).where(known_in_both, 0)
    ).any()
    if differ.any():
        warn(f"ADTTE and ADSL disagree on {listing(shared[differ])}. ADTTE's values are kept.")
    return Table.of(pd.concat([left, right.drop(columns=[*shared, "USUBJID"])], axis=1).set_axis(events.frame.index))


def _days(table: Table, name: str) -> Any:
    """Since 1970. A date held as a number is SAS's, which counts from 1960."""
    value = as_value(table.column(name))
    if value.kind == "text":
        dates = pd.to_datetime(table.column(name), format="ISO8601", errors="coerce")
        table.refuse(dates.isna().to_numpy() & ~value.missing, f"{name} is not a date", "Write it as 2024-03-31.")
        value = as_value(dates)
    return value.data + _SAS_EPOCH * (value.kind == "number")


def _ends(table: Table, time: Any, cutoff: Any) -> Any:
    """From each start to the cut-off, in AVAL's own unit and with its own count of the first day."""
    try:
        day = datetime.date.fromisoformat(cutoff) if isinstance(cutoff, str) else cutoff
        last = day.toordinal() - datetime.date(1970, 1, 1).toordinal()
    except (ValueError, AttributeError):
        raise DataError(f"`cutoff` is {cutoff!r}; write a date as '2024-03-31'.") from None
    start = _days(table, "STARTDT")
    table.refuse(np.isnan(start), "STARTDT is missing or is not a date", "A cut-off needs each subject's start.")
    rules = [(first, unit) for unit in _DAYS.values() for first in (1, 0)]
    if (start < last - 3653).all():
        warn("Every STARTDT is over ten years before the cut-off. A date held as a number is read as SAS's, from 1960.")
    if "ADT" in table and np.isfinite(time + (observed := _days(table, "ADT"))).any():
        table.refuse(observed > last, "ADT is after the cut-off", "Check `cutoff`.")
        gaps = [np.nanmax(np.abs((observed - start + first) / unit - time)) for first, unit in rules]
        first, unit = rules[int(np.argmin(gaps))]
        if min(gaps) > 0.051:
            raise DataError("AVAL is not the days, weeks, months or years from STARTDT to ADT. Compute `end` yourself.")
        return np.fmax((last - start + first) / unit, time)
    units = {f"{text.upper().rstrip('S')}S" for text in table.column("AVALU").dropna()} if "AVALU" in table else set()
    if len(units) != 1 or not units <= set(_DAYS):
        raise DataError("A cut-off needs AVAL's unit: an ADT column, or an AVALU of days, weeks, months or years.")
    return (last - start + 1) / _DAYS[units.pop()]


def read_adam(
    adtte: Source,
    adsl: Source | None = None,
    paramcd: str | None = None,
    *,
    population: str | None = None,
    cutoff: str | datetime.date | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each subject: the ADaM columns, in capitals, plus `time` (AVAL) and `event` (1 where CNSR is 0).

    Args:
        adtte: The time-to-event data set, as a file or a DataFrame.
        adsl: The subject-level one, whose other columns are joined on USUBJID.
        paramcd: The endpoint, if there are several.
        population: A flag, such as "ITTFL". Only subjects with "Y" in it are kept.
        cutoff: The date of the data cut-off. It adds `end`, each subject's longest possible follow-up from STARTDT.
        options: For `read_table`.
    """
    table = _endpoint(_table(adtte, "ADTTE", ("USUBJID", "AVAL", "CNSR"), options), paramcd)
    _one_each(table, "ADTTE")
    if adsl is not None:
        table = _joined(table, _table(adsl, "ADSL", ("USUBJID",), options))
    if population is not None:
        flag = table.column(str(population).upper()).astype(object).fillna("N").map(lambda x: str(x).strip().upper())
        if not set(flag) <= {"Y", "N"} or "Y" not in set(flag):
            raise DataError(
                f"{population} holds {listing(flag.unique())}; a population flag holds Y and N, and some Y."
            )
        table = table.keep((flag == "Y").to_numpy())
    time, code = read_time("AVAL", table), as_value(table.column("CNSR"))
    wrong = ~code.missing if code.kind == "text" else (code.data < 0) | (code.data % 1 > 0)
    table.refuse(wrong, "CNSR is not a code", "It is 0 for the event, and a positive whole number for censoring.")
    event = np.where(code.missing, np.nan, code.data == 0) if code.missing.any() else (code.data == 0).astype(int)
    added = {"time": time, "event": event} | ({} if cutoff is None else {"end": _ends(table, time, cutoff)})
    return table.frame.assign(**added).reset_index(drop=True)
