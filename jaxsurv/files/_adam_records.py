"""Which of ADaM's records are analysed: one endpoint, one population, and one record for each subject."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import Table, evaluate, listing, match_case, plural, suggestion
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._cells import spelling

_YES, _NO = {"Y", "YES", "1", "TRUE"}, {"N", "NO", "0", "FALSE", ""}
_ANALYSIS_FLAG = re.compile(r"ANL\d\dF[LN]")
_RECORD_FLAG = re.compile(r"ANL\d\dF[LN]|\w+[RP]F[LN]")
_QUALIFIER = re.compile(r"PARAM|PARCAT\d+|AVISIT|APERIODC?|APHASE|ATPT|ASEQ|DTYPE|AEVAL|EVAL|STUDYID")


def labels(table: Table, name: str) -> NDArray[np.object_]:
    """A column as text, blank where it is missing. 7.0 is "7", since SAS has no integers."""
    codes, values = pd.factorize(table.column(name))
    texts = [str(int(x)) if isinstance(x, float) and x.is_integer() else str(x).strip() for x in values]
    return np.array([*texts, ""], dtype=object)[codes]


def _is_yes(table: Table, name: str) -> NDArray[np.bool_]:
    return pd.Series(labels(table, name), dtype=object).str.upper().isin(_YES).to_numpy()


def flagged(table: Table, name: str, option: str) -> NDArray[np.bool_]:
    """Where a flag is Y, or its numeric twin is 1."""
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


def keep(table: Table, rows: NDArray[np.bool_], option: str, value: str) -> Table:
    """The rows that an option chooses, of which there must be some."""
    if not rows.any():
        raise DataError(f"{spelt(option)} ({value}) keeps no record of this endpoint.")
    return table.keep(rows)


def with_code(table: Table, name: str, wanted: str | None) -> Table:
    """The records with one value of PARAMCD or PARQUAL."""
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


def with_condition(table: Table, records: str | None) -> Table:
    """The records for which an expression is true. One for which it is missing is left out, as in SAS."""
    if records is None:
        return table
    value = evaluate(str(records), Table.of(match_case(table.frame, [records])), keep_blanks=True)
    if value.kind != "logical":
        raise DataError(
            f"{spelt('records')} ({records}) must be true or false for each record, as in PARCAT1 == 'Primary'."
        )
    return keep(table, value.data == 1, "records", records)


def _distinct(table: Table, name: str) -> list[str]:
    return [label or "a blank" for label in pd.unique(labels(table, name))] if name in table else []


def require_one_endpoint(table: Table) -> None:
    """Refuse several values of PARAMCD."""
    if len(codes := _distinct(table, "PARAMCD")) > 1:
        raise DataError(
            f"ADTTE has several endpoints: PARAMCD has {listing(codes, 20)}. Choose one with {spelt('paramcd')}."
        )


def _way_to_one_each(table: Table, ids: pd.Index) -> str:
    """The option that tells a subject's records apart."""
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


def one_each(table: Table, name: str) -> pd.Index:
    """The subjects, none of whom may be unnamed or repeated."""
    ids = pd.Index(labels(table, "USUBJID"))
    table.refuse(np.asarray(ids == ""), f"In {name}, USUBJID is missing", "Each row needs one.")
    if ids.has_duplicates:
        remedy = _way_to_one_each(table, ids) if name == "ADTTE" else "Keep one row each."
        raise DataError(f"In {name}, USUBJID repeats ({listing(ids[ids.duplicated()].unique())}). {remedy}")
    return ids


def warn_of_mixed_records(table: Table, *, flag_is_chosen: bool) -> None:
    """One record each may still be more than the analysis that the data set defines."""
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
