"""Times, events and competing causes: what their columns may hold, and what they must not."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.data._expressions import as_value, columns_read, evaluate
from jaxsurv.data._formula import Outcome
from jaxsurv.data._groups import Groups
from jaxsurv.data._operators import as_factor, find_label, is_factor
from jaxsurv.data._syntax import quote
from jaxsurv.data._table import Table, tidy
from jaxsurv.data._wording import listing, other_spellings, plural, reads_as_censored, show
from jaxsurv.errors import DataError, in_python
from jaxsurv.numerics import TIE_TOLERANCE

_UNKNOWN = re.compile(r"n/?a|nan|null|unk(?:nown)?|not (?:known|available|recorded)|missing|[?.]", re.IGNORECASE)
ANOTHER_UNIT = 3
"""Times that are this many times others are probably in a smaller unit: a month is over four weeks."""
_OWN_INTERVALS = "Give each row its own (start, stop]; or, for related subjects, pass `cluster` in place of `id`."


def is_later(first: Floats, second: Floats | float) -> Flags:
    """Return whether the first time is after the second by more than rounding."""
    return first > second * (1 + TIE_TOLERANCE)


def distinct_times(time: Floats) -> tuple[Floats, Rows]:
    """Return the sorted times that differ by more than rounding, and the place of each given time among them."""
    values, place = np.unique(time, return_inverse=True)
    new = np.append(True, is_later(values[1:], values[:-1]))
    return values[new], (np.cumsum(new) - 1)[place]


def read_time(text: str, table: Table, endless: bool = False) -> Floats:
    """Return the times that an expression gives, with NaN where they are missing. They are finite unless `endless`."""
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
    infinite = np.isinf(value.data) & (not endless)
    table.refuse(infinite, f"Column {text} has an infinite time", "Censor it at the end of follow-up.")
    return value.data + 0.0


def refuse_another_unit(earlier: Floats, later: Floats, longest: float, names: str, table: Table) -> None:
    """Refuse later times that are all several times the earlier ones, and typically beyond the `longest` of those."""
    both = (earlier > 0) & np.isfinite(later)
    if both.sum() >= 5 and (later[both] > ANOTHER_UNIT * earlier[both]).all() and np.median(later[both]) > longest:
        ratio = np.median(later[both] / earlier[both])
        table.refuse(
            both,
            f"In {names}, the second is always over {ANOTHER_UNIT} times the first, and typically {ratio:.3g} times,",
            "Give both in one unit, and from one origin: a difference of dates is in days.",
        )


def read_interval(outcome: Outcome, table: Table) -> tuple[Floats, Floats, Floats]:
    """Return when follow-up ended, 1 for an event by then, and the last time at which the subject was free of it.

    As in R, a missing left end stands for the origin, and a row with neither end has no outcome.
    """
    names = f"Interval({outcome.time}, {outcome.event})"
    left, right = (read_time(text, table, endless=True) for text in (outcome.time, outcome.event))
    table.refuse(
        is_later(left, right) | np.isinf(left),
        f"In {names}, the right end is before the left",
        "Check their order and their unit. For a subject with no event, leave the right end missing.",
    )
    refuse_another_unit(left, right, np.nanmax(left, initial=0.0), names, table)
    event = np.isfinite(right)
    time = np.where(event, right, left)
    return time, 1.0 * event, np.where(is_later(time, np.nan_to_num(left)), np.nan_to_num(left), time)


def read_event(text: str, table: Table) -> Floats:
    """Return 1 for an event, 0 for censoring and NaN for unknown, and refuse a coding that may mean otherwise."""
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
    if is_factor(value.column):
        for label in filter(reads_as_censored, value.column[value.data == 1].unique()):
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
    """Refuse rows that would count a subject several times, as those of ADaM's several endpoints do.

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
    """Refuse rows by which a subject would be at risk twice at once."""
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


MOST_CAUSES = 50


def _plain(label: object) -> object:
    """Return a label in Python's own type, and a whole number as an int, since a gap turns codes into floats."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def place_of(value: object, labels: Sequence[object]) -> int | None:
    """Return where a code stands among the labels. A command gives numbers as text, so 1 and '1' are alike."""
    if not pd.api.types.is_scalar(value) or pd.isna(value):  # type: ignore[call-overload]
        return None
    return find_label(value, labels)


def _refuse_other_spellings(outcome: Outcome, statuses: Sequence[tuple[object, int]]) -> None:
    """Refuse a label that would become a cause only because it is another one typed differently."""
    causes = [label for label, number in statuses if number == 1]
    for label, number in sorted(statuses, key=lambda pair: pair[1] == 1):
        if isinstance(label, str) and (strays := other_spellings(label, causes, slips=number != 1)):
            option = "censored" if number == 0 else "unknown"
            remedy = "" if number == 1 else f", or list every spelling: {option}={[label, *strays]}"
            raise DataError(
                f"{outcome.event} has {listing(map(repr, strays))} beside {label!r}, and would count another spelling "
                f"as a cause of its own. Correct the data{remedy}. If they do differ, give them names less alike."
            )


def read_causes(outcome: Outcome, table: Table) -> tuple[Codes, tuple[object, ...], Flags]:
    """Return each row's status, the labels of the causes, and the rows in which the cause is missing.

    The status is 0 for censored, 1 to K for the causes, and -1 for an event of unknown cause.
    """
    text, value = outcome.event, evaluate(outcome.event, table)
    if text.upper() == "CNSR":
        raise DataError(f"In ADaM's {text}, 0 is the event and the rest are censored. Make a column of the causes.")
    if value.kind == "date":
        raise DataError(f"The cause {text} holds dates. The order is Competing(time, cause).")
    declared = as_factor(tidy(value.column.rename(text)))
    column = declared.cat.remove_unused_categories()
    labels = [_plain(label) for label in column.cat.categories]
    if not labels:
        raise DataError(f"The cause {text} is missing in every row. Fill it.")
    if len(labels) > MOST_CAUSES:
        raise DataError(
            f"The cause {text} has {len(labels):,} values, and the limit is {MOST_CAUSES}. "
            "The order is Competing(time, cause); if that is right, merge the rare causes."
        )
    status, unobserved = np.ones(len(labels), np.int32), list[tuple[object, int]]()
    for option, codes, number, remedy in (
        ("censored", outcome.censored, 0, "or write censored=None if nobody is censored"),
        ("unknown", outcome.unknown, -1, "or leave it out if every cause is known"),
    ):
        for code in codes:
            if (level := place_of(code, list(declared.cat.categories))) is None:
                raise DataError(
                    f"{option}={code!r} is not in the column {text}. It has {listing(map(repr, labels), 12)}. "
                    f"Give the code that means {option}, {remedy}."
                )
            if (name := declared.cat.categories[level]) not in column.cat.categories:
                unobserved.append((name, number))
                continue
            place = column.cat.categories.get_loc(name)
            if status[place] not in (1, number):
                raise DataError(f"In Competing(), {code!r} is both censored and unknown. Keep it in one.")
            status[place] = number
    _refuse_other_spellings(outcome, [*zip(labels, status.tolist(), strict=True), *unobserved])
    causes = np.flatnonzero(status == 1)
    status[causes] = 1 + np.arange(causes.size)
    row_codes = column.cat.codes.to_numpy()
    missing = row_codes < 0
    return np.where(missing, 0, status[row_codes]).astype(np.int32), tuple(labels[place] for place in causes), missing


def occurring(status: Codes, causes: tuple[object, ...]) -> tuple[Codes, tuple[object, ...]]:
    """Number the causes again, without those that no row has."""
    occurs = np.bincount(np.maximum(status, 0), minlength=len(causes) + 1)[1:] > 0
    numbers = np.concatenate([[0], np.cumsum(occurs), [-1]]).astype(np.int32)
    return numbers[status], tuple(label for label, kept in zip(causes, occurs, strict=True) if kept)
