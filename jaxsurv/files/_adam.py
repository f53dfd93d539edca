"""CDISC ADaM time-to-event data."""

import dataclasses
import datetime
import os
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxsurv.data import Table, evaluate, listing, plural, read_time, remember_codes, suggestion
from jaxsurv.errors import DataError, warn
from jaxsurv.files._adam_end import ends, stated_unit
from jaxsurv.files._adam_records import (
    flagged,
    keep,
    labels,
    one_each,
    require_one_endpoint,
    warn_of_mixed_records,
    with_code,
    with_condition,
)
from jaxsurv.files._columns import VARIABLE_LABELS
from jaxsurv.files._read import read_source
from jaxsurv.files._source import Source

DataSet: TypeAlias = str | os.PathLike[str] | pd.DataFrame


class ReadOptions(TypedDict, total=False):
    """The options of `read_table`."""

    sheet: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    date_format: str | None
    encoding: str | None
    header_row: int | None


def _table(given: DataSet, name: str, needed: tuple[str, ...], options: ReadOptions) -> Table:
    if isinstance(given, str | os.PathLike):
        given = read_source(Source(Path(given).expanduser(), **options, usual_name=name))
    frame = Table.of(given, name.lower()).frame.rename(columns=lambda column: str(column).strip().upper())
    if absent := [column for column in needed if column not in frame]:
        raise DataError(f"{name} has no column {absent[0]}. {suggestion(absent[0], frame.columns)}")
    return Table.of(frame)


def _in_population(events: Table, subjects: Table | None, flag: str) -> tuple[Table, Table | None]:
    """Both data sets, without those outside it. Where both have the flag, ADTTE's decides."""
    if subjects is None:
        return keep(events, flagged(events, flag, "population"), "population", flag), None
    ids, known = pd.Index(labels(events, "USUBJID")), pd.Index(labels(subjects, "USUBJID"))
    if flag not in events:
        members = flagged(subjects, flag, "population")
        inside = ids.isin(known[members]) | ~ids.isin(known)  # whoever ADSL lacks is refused later
        return keep(events, inside, "population", flag), subjects.keep(members)
    inside = flagged(events, flag, "population")
    kept, dropped = known.isin(ids[inside]), known.isin(ids[~inside])
    members = flagged(subjects, flag, "population") if flag in subjects else ~dropped
    if len(disputed := known[members & dropped & ~kept]):
        warn(f"ADTTE and ADSL disagree on {flag}. By ADTTE's values, {listing(disputed, 3)} are left out.")
    return keep(events, inside, "population", flag), subjects.keep(kept | (members & ~dropped))


def _joined(events: Table, subjects: Table) -> Table:
    ids, known = pd.Index(labels(events, "USUBJID")), one_each(subjects, "ADSL")
    rows = known.get_indexer(ids)
    if (rows < 0).any():
        raise DataError(f"ADSL lacks {plural((rows < 0).sum(), 'subject')} of ADTTE: USUBJID {listing(ids[rows < 0])}.")
    if len(absent := known.difference(ids)):
        warn(
            f"{plural(len(absent), 'subject')} of ADSL have no row for this endpoint, and are left out: "
            f"{listing(absent, 3)}."
        )
    subjects, differ = subjects.keep(rows), []
    shared = events.frame.columns.intersection(subjects.frame.columns)
    for name in shared.drop("USUBJID"):
        left, right = labels(events, name), labels(subjects, name)
        differ += [name] * bool(((left != right) & (left != "") & (right != "")).any())
    if differ:
        warn(f"ADTTE and ADSL disagree on {listing(differ)}. ADTTE's values are kept.")
    parts = [events.frame.reset_index(drop=True), subjects.frame.drop(columns=shared).reset_index(drop=True)]
    return dataclasses.replace(events, frame=pd.concat(parts, axis=1).set_axis(events.frame.index))


def read_adam(
    adtte: DataSet,
    adsl: DataSet | None = None,
    paramcd: str | None = None,
    *,
    parqual: str | None = None,
    population: str | None = None,
    record_flag: str | None = None,
    records: str | None = None,
    cutoff: str | datetime.date | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read one endpoint of an ADaM time-to-event data set. The records are chosen first, and only those are checked.

    Args:
        adtte: The time-to-event data set, as a file or a DataFrame.
        adsl: The subject-level one, whose other columns are joined on USUBJID.
        paramcd: The endpoint, if there are several.
        parqual: Its qualifier in PARQUAL, such as the assessor, if there are several.
        population: A flag of either data set, such as "ITTFL". Only subjects with "Y" in it are kept.
        record_flag: A flag of ADTTE, such as "ANL01FL". Only records with "Y" in it are kept. By default all are
            kept, with a warning if an analysis flag leaves some out; "none" keeps all without it.
        records: Any other condition on the records of ADTTE, such as "PARCAT1 == 'Investigator'".
        cutoff: The date of the data cut-off. It adds `end`, each subject's longest possible follow-up from STARTDT or
            STARTDTM, in AVAL's unit.
        options: For `read_table`.

    Returns:
        A row for each subject: the ADaM columns, in capitals, plus `time` (AVAL) and `event` (1 where CNSR is 0).

    Example:
        >>> import pandas as pd
        >>> import jaxsurv as js
        >>> adtte = pd.DataFrame({"USUBJID": ["a", "a", "b"], "AVAL": [10, 12, 5], "CNSR": [0, 0, 1]})
        >>> adtte = adtte.assign(ANL01FL=["Y", None, "Y"], STARTDT="2024-03-01", AVALU="DAYS")
        >>> js.read_adam(adtte, record_flag="ANL01FL", cutoff="2024-03-31")[["USUBJID", "time", "event", "end"]]
          USUBJID  time  event   end
        0       a  10.0      1  31.0
        1       b   5.0      0  31.0
    """
    if unknown := options.keys() - ReadOptions.__annotations__.keys():
        known = ["parqual", "population", "record_flag", "records", "cutoff", *ReadOptions.__annotations__]
        raise DataError(f"read_adam has no option {min(unknown)!r}. {suggestion(min(unknown), known)}")
    table = with_code(_table(adtte, "ADTTE", ("USUBJID", "AVAL", "CNSR"), options), "PARAMCD", paramcd)
    if isinstance(adsl, str | os.PathLike) and str(adsl) == str(adtte):
        options["sheet"] = None  # it names the time-to-event data
    subjects = None if adsl is None else _table(adsl, "ADSL", ("USUBJID",), options)
    if population is not None:
        table, subjects = _in_population(table, subjects, str(population).strip().upper())
    table = with_condition(with_code(table, "PARQUAL", parqual), records)
    if record_flag is not None and (flag := str(record_flag).strip().upper()) != "NONE":
        table = keep(table, flagged(table, flag, "record_flag"), "record_flag", flag)
    require_one_endpoint(table)
    one_each(table, "ADTTE")
    warn_of_mixed_records(table, flag_is_chosen=record_flag is not None or "ANL" in f"{population} {records}".upper())
    stated_unit(table)
    sources = [each.frame.attrs.get(VARIABLE_LABELS, {}) for each in (subjects, table) if each is not None]
    described = {name: label for source in sources for name, label in source.items()}
    table = table if subjects is None else _joined(table, subjects)
    time, code = read_time("AVAL", table), evaluate("CNSR", table)
    wrong = ~code.missing if code.kind == "text" else (code.data < 0) | (code.data % 1 > 0)
    table.refuse(wrong, "CNSR is not a code", "It is 0 for the event, and a positive whole number for censoring.")
    event = np.where(code.missing, np.nan, code.data == 0) if code.missing.any() else (code.data == 0).astype(int)
    added = {"time": time, "event": event} | ({} if cutoff is None else {"end": ends(table, time, cutoff)})
    frame = table.frame.assign(**added).reset_index(drop=True)
    if described:
        frame.attrs[VARIABLE_LABELS] = {name.upper(): label for name, label in described.items()}
    return remember_codes(frame)
