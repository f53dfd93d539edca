"""CDISC ADaM time-to-event data: choosing one endpoint, one population and one record for each subject."""

import dataclasses
import datetime
import os
import re
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import Table, evaluate, listing, match_case, plural, read_time, remember_codes, suggestion
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._adam_end import ends, stated_unit
from jaxsurv.files._cells import spelling
from jaxsurv.files._columns import VARIABLE_LABELS, Source
from jaxsurv.files._read import read_source

_YES, _NO = {"Y", "YES", "1", "TRUE"}, {"N", "NO", "0", "FALSE", ""}
_ANALYSIS_FLAG = re.compile(r"ANL\d\dF[LN]")
_RECORD_FLAG = re.compile(r"ANL\d\dF[LN]|\w+[RP]F[LN]")
_QUALIFIER = re.compile(r"PARAM|PARCAT\d+|AVISIT|APERIODC?|APHASE|ATPT|ASEQ|DTYPE|AEVAL|EVAL|STUDYID")


def labels(table: Table, name: str) -> NDArray[np.object_]:
    """Return a column as text, blank where it is missing. 7.0 is "7", since SAS has no integers."""
    codes, values = pd.factorize(table.column(name))
    texts = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x).strip() for x in values]
    return np.array([*texts, ""], dtype=object)[codes]


def _is_yes(table: Table, name: str) -> NDArray[np.bool_]:
    """Return where a column says yes, as Y or 1 does."""
    return pd.Series(labels(table, name), dtype=object).str.upper().isin(_YES).to_numpy()


def _flagged(table: Table, name: str, option: str) -> NDArray[np.bool_]:
    """Return where the flag that an option names is Y, or its numeric twin is 1. Any other column is refused."""
    if name not in table:
        raise DataError(
            f"{spelt(option)} is {name!r}, and there is no such column. {suggestion(name, table.frame.columns)}"
        )
    held = pd.unique(labels(table, name))
    if not {label.upper() for label in held} <= _YES | _NO:
        raise DataError(
            f"{name} holds {listing(filter(None, held))}; {spelt(option)} takes a flag, which holds Y and N."
        )
    return _is_yes(table, name)


def _keep(table: Table, rows: NDArray[np.bool_], option: str, value: str) -> Table:
    """Return the rows that an option chooses, of which there must be some."""
    if not rows.any():
        raise DataError(f"{spelt(option)} ({value}) keeps no record of this endpoint.")
    return table.keep(rows)


def _with_code(table: Table, name: str, wanted: str | None) -> Table:
    """Return the records with one value of PARAMCD or PARQUAL."""
    if wanted is None:
        return table
    if name not in table:
        raise DataError(f"{spelt(name.lower())} is {wanted!r}, and ADTTE has no column {name}. Leave it out.")
    codes = labels(table, name)
    if not (rows := codes == str(wanted).strip()).any():
        held = [*filter(None, pd.unique(codes))]
        remedy = suggestion(str(wanted), held) if held else f"It is blank there, so leave out {spelt(name.lower())}."
        raise DataError(f"ADTTE has no {name} {wanted!r}{' for this endpoint' if name == 'PARQUAL' else ''}. {remedy}")
    if alike := [repr(code) for code in pd.unique(codes[~rows]) if spelling(code) == spelling(str(wanted).strip())]:
        raise DataError(
            f"{name} has {listing(alike)} as well as {wanted!r}, and those records would be left out. Spell it in one "
            "way in the data."
        )
    return table.keep(rows)


def _with_condition(table: Table, records: str | None) -> Table:
    """Return the records for which an expression is true. One for which it is missing is left out, as in SAS."""
    if records is None:
        return table
    value = evaluate(str(records), Table.of(match_case(table.frame, [records])), keep_blanks=True)
    if value.kind != "logical":
        raise DataError(
            f"{spelt('records')} ({records}) must be true or false for each record, as in PARCAT1 == 'Primary'."
        )
    return _keep(table, value.data == 1, "records", records)


def _distinct(table: Table, name: str) -> list[str]:
    """Return the values that a column holds, for a message, or none if there is no such column."""
    return [label or "a blank" for label in pd.unique(labels(table, name))] if name in table else []


def _require_one_endpoint(table: Table) -> None:
    """Refuse several values of PARAMCD."""
    if len(codes := _distinct(table, "PARAMCD")) > 1:
        raise DataError(
            f"ADTTE has several endpoints: PARAMCD has {listing(codes, 20)}. Choose one with {spelt('paramcd')}."
        )


def _way_to_one_each(table: Table, ids: pd.Index) -> str:
    """Return advice that names the option by which a subject's records can be told apart."""
    repeats = table.keep(ids.duplicated(keep=False))
    varying = [
        name
        for name in table.frame.columns.drop_duplicates(keep=False)
        if (name == "PARQUAL" or _RECORD_FLAG.fullmatch(name) or _QUALIFIER.fullmatch(name))
        and pd.Series(labels(repeats, name)).groupby(labels(repeats, "USUBJID")).nunique().max() > 1
    ]
    if "PARQUAL" in varying:
        return f"PARQUAL has {listing(_distinct(table, 'PARQUAL'))}. Choose one with {spelt('parqual')}."
    if flags := [name for name in varying if _RECORD_FLAG.fullmatch(name)]:
        return f"Their records differ in {listing(flags)}. Name the flag of this analysis with {spelt('record_flag')}."
    if varying:
        example = f"{varying[0]} == {table.column(varying[0]).dropna().head(1).tolist()[0]!r}"
        return (
            f"Their records differ in {listing(varying)}. Choose among them with {spelt('records')}, as in {example}."
        )
    return "Keep one row each."


def _one_each(table: Table, name: str) -> pd.Index:
    """Return the subjects' ids, and refuse one that is missing or repeated."""
    ids = pd.Index(labels(table, "USUBJID"))
    table.refuse(np.asarray(ids == ""), f"In {name}, USUBJID is missing", "Each row needs one.")
    if ids.has_duplicates:
        remedy = _way_to_one_each(table, ids) if name == "ADTTE" else "Keep one row each."
        raise DataError(f"In {name}, USUBJID repeats ({listing(ids[ids.duplicated()].unique())}). {remedy}")
    return ids


def _warn_of_mixed_records(table: Table, *, flag_is_chosen: bool) -> None:
    """Warn if the records, though one for each subject, span several qualifiers or ignore an analysis flag."""
    if len(qualifiers := _distinct(table, "PARQUAL")) > 1:
        warn(
            f"PARQUAL has {listing(qualifiers)}, and all are kept as one endpoint. Choose one with {spelt('parqual')}."
        )
    flags = [name for name in table.frame.columns if _ANALYSIS_FLAG.fullmatch(name)]
    flags = [name for name in flags if name.endswith("L") or name[:-1] + "L" not in table]
    left_out = {name: int((~_is_yes(table, name)).sum()) for name in flags}
    in_use = {name: count for name, count in left_out.items() if count < len(table)} or left_out
    counts = [f"{name} leaves out {plural(count, 'record')}" for name, count in in_use.items() if count]
    if counts and not flag_is_chosen:
        warn(
            f"Of {len(table):,}, {listing(counts)}, but all are kept. Name the flag of this analysis with "
            f"{spelt('record_flag')}, or give it 'none' to keep all."
        )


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
    """Return a data set, from a file or a frame, with its columns in capitals. It must have those that are `needed`."""
    if isinstance(given, str | os.PathLike):
        given = read_source(Source(Path(given).expanduser(), **options, usual_name=name))
    frame = Table.of(given, name.lower()).frame.rename(columns=lambda column: str(column).strip().upper())
    if absent := [column for column in needed if column not in frame]:
        raise DataError(f"{name} has no column {absent[0]}. {suggestion(absent[0], frame.columns)}")
    return Table.of(frame)


def _in_population(events: Table, subjects: Table | None, flag: str) -> tuple[Table, Table | None]:
    """Return both data sets without the subjects outside a population. If both have the flag, ADTTE's decides."""
    if subjects is None:
        return _keep(events, _flagged(events, flag, "population"), "population", flag), None
    ids, known = pd.Index(labels(events, "USUBJID")), pd.Index(labels(subjects, "USUBJID"))
    if flag not in events:
        members = _flagged(subjects, flag, "population")
        inside = ids.isin(known[members]) | ~ids.isin(known)  # whoever ADSL lacks is refused later
        return _keep(events, inside, "population", flag), subjects.keep(members)
    inside = _flagged(events, flag, "population")
    kept, dropped = known.isin(ids[inside]), known.isin(ids[~inside])
    members = _flagged(subjects, flag, "population") if flag in subjects else ~dropped
    if len(disputed := known[members & dropped & ~kept]):
        warn(f"ADTTE and ADSL disagree on {flag}. By ADTTE's values, {listing(disputed, 3)} are left out.")
    return _keep(events, inside, "population", flag), subjects.keep(kept | (members & ~dropped))


def _joined(events: Table, subjects: Table) -> Table:
    """Return ADTTE's records with the other columns of ADSL, joined on USUBJID."""
    ids, known = pd.Index(labels(events, "USUBJID")), _one_each(subjects, "ADSL")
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
        if ((left != right) & (left != "") & (right != "")).any():
            differ.append(name)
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
    table = _with_code(_table(adtte, "ADTTE", ("USUBJID", "AVAL", "CNSR"), options), "PARAMCD", paramcd)
    if isinstance(adsl, str | os.PathLike) and str(adsl) == str(adtte):
        options["sheet"] = None  # it names the time-to-event data
    subjects = None if adsl is None else _table(adsl, "ADSL", ("USUBJID",), options)
    if population is not None:
        table, subjects = _in_population(table, subjects, str(population).strip().upper())
    table = _with_condition(_with_code(table, "PARQUAL", parqual), records)
    if record_flag is not None and (flag := str(record_flag).strip().upper()) != "NONE":
        table = _keep(table, _flagged(table, flag, "record_flag"), "record_flag", flag)
    _require_one_endpoint(table)
    _one_each(table, "ADTTE")
    _warn_of_mixed_records(table, flag_is_chosen=record_flag is not None or "ANL" in f"{population} {records}".upper())
    stated_unit(table)
    sources = [data_set.frame.attrs.get(VARIABLE_LABELS, {}) for data_set in (subjects, table) if data_set is not None]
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
