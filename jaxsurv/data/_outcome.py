"""Times and events: what they may hold, and what they must not."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data._expressions import as_value, columns_read, evaluate
from jaxsurv.data._groups import Groups
from jaxsurv.data._spelling import reads_as_censored
from jaxsurv.data._syntax import quote
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, plural, show
from jaxsurv.errors import DataError, in_python
from jaxsurv.numerics import TIE_TOLERANCE

_UNKNOWN = re.compile(r"n/?a|nan|null|unk(?:nown)?|not (?:known|available|recorded)|missing|[?.]", re.IGNORECASE)
_OWN_INTERVALS = "Give each row its own (start, stop]; or, for related subjects, pass `cluster` in place of `id`."


def is_later(first: Floats, second: Floats | float) -> Flags:
    """Whether one time is after another by more than rounding."""
    return first > second * (1 + TIE_TOLERANCE)


def distinct_times(time: Floats) -> tuple[Floats, Rows]:
    """The times that differ by more than rounding, in ascending order, and the place of each given one among them."""
    values, place = np.unique(time, return_inverse=True)
    new = np.append(True, is_later(values[1:], values[:-1]))
    return values[new], (np.cumsum(new) - 1)[place]


def read_time(text: str, table: Table) -> Floats:
    """Durations, with NaN where they are missing."""
    value = evaluate(text, table)
    if value.kind == "date":
        name = quote(text) if text in table else text
        raise DataError(f"The time {text} holds dates. Subtract the start date, which gives days: {name} - start.")
    if value.kind == "text":
        words = pd.to_numeric(pd.Series(value.data), errors="coerce").isna().to_numpy() & ~value.missing
        example = f", such as {value.data[words][0]!r} in {table.name_rows(words)}" if words.any() else ""
        correct = "Correct or empty those cells in the file." if words.any() else f"Write as.numeric({text})."
        raise DataError(f"The time {text} holds text{example}. {in_python('Convert it with pd.to_numeric.', correct)}")
    if value.kind == "logical":
        raise DataError(f"The time {text} is true or false. The order is Surv(time, event).")
    table.refuse(value.data < 0, f"Column {text} has a negative time", "Correct or drop it: time runs from 0.")
    table.refuse(np.isinf(value.data), f"Column {text} has an infinite time", "Censor it at the end of follow-up.")
    return value.data + 0.0


def read_event(text: str, table: Table) -> Floats:
    """1 for an event and 0 for censoring, with NaN where that is unknown."""
    value = evaluate(text, table)
    name = quote(text) if text in table else text
    if text.upper() == "CNSR":
        raise DataError(f"In ADaM's {text}, 1 means censored and 0 is the event. Write Surv(time, {text} == 0).")
    known = value.data[~value.missing]
    if value.kind in ("text", "date") or not np.all((known == 0) | (known == 1)):
        values = sorted(pd.unique(known), key=None if value.kind != "text" else str)
        example = repr(values[-1]) if value.kind == "text" else show(values[-1])
        raise DataError(
            f"The event, column {text}, has the values {listing(values)}; it must be 0/1 or boolean. "
            f"State which value is the event, as in Surv(time, {name} == {example}). "
            f"If they are competing causes, see Competing(time, {name}, censored=...)."
        )
    if value.factor is not None:
        for label in filter(reads_as_censored, value.factor[value.data == 1].unique()):
            raise DataError(f"In {text}, 1 is labelled {label!r}, and would be the event. Write {name} == 0.")
    named = re.split("['\"]", text)
    for column in columns_read(text, table):
        labels = as_value(table.column(column))
        for word in pd.unique(labels.data) if labels.kind == "text" else ():
            if isinstance(word, str) and _UNKNOWN.fullmatch(word.strip()) and word not in named:
                raise DataError(
                    f"{column} has the label {word!r} in {plural((labels.data == word).sum(), 'row')}, which {text} "
                    f"would read as a known outcome. If it means unknown, make it blank. If those subjects are "
                    f"censored, name it, as in ({text}) & ({quote(column)} != {word!r})."
                )
    if text.lower() in ("censored", "is_censored"):
        raise DataError(
            f"{text} would be read as the event, so that 1 meant not censored. Write {text} == 0 if it flags "
            f"censoring, or {text} == 1 if it flags the event."
        )
    return value.data


def refuse_stacked_endpoints(table: Table, read: Collection[str], related: bool) -> None:
    """An ADaM file holds several endpoints, and analysing them together counts each subject several times.

    An analysis allows for that if it `read`s the column in question, or if its rows are declared to be `related`.
    """
    by_name = {str(column).upper(): column for column in table.frame.columns}
    if "PARAMCD" in by_name and len(codes := table.column(by_name["PARAMCD"]).dropna().unique()) > 1:
        if by_name["PARAMCD"] not in read:
            raise DataError(
                f"PARAMCD has {listing(codes)}: the rows are of several endpoints. Keep the rows of one, or put "
                "PARAMCD in the formula."
            )
    elif not related and not set(read) & set(table.id_columns()) and (name := table.repeated_id()) is not None:
        # Whole copies of a row, as in a bootstrap sample, are deliberate.
        copies = table.frame[~table.frame.astype(str).duplicated()] if str(name).upper() != "USUBJID" else table.frame
        if len(repeated := copies[name][copies[name].duplicated()].dropna().unique()):
            together = in_python(f" To analyse related rows together, give a Cox model cluster({quote(name)}).")
            raise DataError(
                f"{name} repeats ({listing(repeated, 3)}), and each row would count as a subject. Keep one row for "
                f"each, or remove {name} if it does not name the subjects.{together}"
            )


def refuse_overlaps(subjects: Groups, start: Floats | None, time: Floats, remedy: str = _OWN_INTERVALS) -> None:
    """No subject may be at risk twice at once."""
    begins = np.zeros_like(time) if start is None else start
    order = np.lexsort((begins, subjects.codes))
    overlaps = np.diff(subjects.codes[order]) == 0
    if start is not None:
        overlaps &= is_later(time[order][:-1], begins[order][1:])
    if overlaps.any():
        ids = subjects.labels.iloc[np.unique(subjects.codes[order][1:][overlaps]), 0]
        raise DataError(
            f"{len(ids)} subjects have overlapping intervals ({ids.name} {listing(ids)}), and so are at risk twice at "
            f"once. {remedy}"
        )
