"""Arithmetic, comparisons and logic, with missing values kept missing.

A comparison with a missing value is missing, and `&` and `|` follow three-valued logic, so `False & missing` is False.
"""

import datetime
import functools
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data._labels import Label
from jaxsurv.data._values import DAY, Problem, Value, as_value, dates, logical, whole_numbers
from jaxsurv.data._wording import listing, show

Relation = Callable[[Any, Any], Any]
"""One of `operator`'s comparisons, of numbers, text or arrays of them."""

_KEEPS_WHOLE = {
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.mod, np.power, np.negative, np.positive),
    *(np.minimum, np.maximum, np.absolute, np.square, np.sign, np.floor, np.ceil, np.trunc),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?")


def calculate(function: np.ufunc, *values: Value) -> Value:
    """One of NumPy's elementwise functions. It is exact on whole numbers, and takes a list item by item."""
    lists = [value for value in values if value.kind == "list"]
    if len(lists) == 1 and not any(value.varies for value in values):
        each = [[item if value is lists[0] else value for value in values] for item in lists[0].data]
        return Value(tuple(calculate(function, *arguments) for arguments in each), "list")
    if any(value.kind == "date" for value in values):
        return _with_dates(function, values)
    if function is np.add and all(value.kind == "text" for value in values) and not all(v.labelled for v in values):
        joined = np.strings.add(*(np.asarray(value.data).astype(str) for value in values)).astype(object)
        return Value(np.where(any_missing(values), np.array(None), joined), "text")
    result = function(*(value.numbers() for value in values))
    if result.dtype == bool:
        return logical(result, any_missing(values))
    exact: list[Any] = [value.whole for value in values] if function in _KEEPS_WHOLE else [None]
    if any(each is None for each in exact):
        return Value(result, "number")
    missing = any_missing(values)
    size = np.max(np.abs(np.where(missing, 0.0, result)))
    if not size < 1e30 or (function is np.power and np.any(exact[1] < 0)):
        return Value(result, "number")
    wide = size > 2**62 or any(each.dtype == object for each in exact)
    filled = [np.where(missing, 1, each.astype(object) if wide else each) for each in exact]
    return whole_numbers(function(*filled), missing)


def any_missing(values: Sequence[Value]) -> Flags:
    """Where one of the values is."""
    return functools.reduce(np.logical_or, [value.missing for value in values])


def as_date(value: Value, zone: datetime.tzinfo | None) -> Value:
    """A date, or quoted text as the date that it spells on the clocks of `zone`."""
    if value.kind == "date":
        return value
    if value.kind == "text" and not value.varies and _ISO_DATE.fullmatch(str(value.data)):
        try:
            stamp = pd.Timestamp(str(value.data))
        except ValueError:
            pass
        else:
            if stamp.tz is None:
                stamp = stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
            found = as_value(pd.Series([stamp]))
            return dates(found.exact[0], False, found.zone)._replace(node=value.node)
    raise Problem(f"{value.name} is not a date. Write a date as '2024-03-31', and make a column of them in the data.")


def on_one_clock(values: Sequence[Value]) -> list[Value]:
    """The values as dates that can be compared. A column with no zone is taken to be in UTC only beside one that is."""
    zoned = [value for value in values if value.zone is not None]
    found = [as_date(value, zoned[0].zone if zoned else None) for value in values]
    local = [value for value in found if value.zone is not None and value.zone.utcoffset(None) != datetime.timedelta()]
    for naive in (value for value in found if value.zone is None and local):
        raise Problem(
            f"{local[0].name} is in the time zone {local[0].zone} and {naive.name} is in none. Give both one in the "
            f"data, or use the calendar day: as.Date({local[0].name})."
        )
    return found


def _with_dates(function: np.ufunc, values: Sequence[Value]) -> Value:
    counts = [value for value in values if value.kind in ("number", "logical")]
    missing = any_missing(values)
    if not counts and function in (np.subtract, np.minimum, np.maximum):
        first, second = on_one_clock(values)
        result = function(first.exact, second.exact)
        if function is np.subtract:
            return Value(np.where(missing, np.nan, result / DAY), "number")
        return dates(result, missing, first.zone or second.zone)
    day = next(value for value in values if value.kind == "date")
    if counts and (function is np.add or (function is np.subtract and values[0] is day)):
        if np.any(np.abs(counts[0].data) > 1e7):
            raise Problem(f"{counts[0].name} is too many days to add to a date.")
        shift = np.rint(np.nan_to_num(counts[0].data) * DAY).astype(np.int64)
        return dates(function(day.exact, shift), missing, day.zone)
    raise Problem(f"{day.name} is a date, and a number is needed. Subtract another date, which gives days.")


def truth(value: Value) -> Floats:
    """1, 0 or NaN."""
    data = value.numbers()
    if not np.all((data == 0) | (data == 1) | np.isnan(data)):
        raise Problem(f"{value.name} is not true or false. Compare it with a value.")
    return data


def connect(parts: Sequence[Floats], decisive: float) -> Value:
    """`and` if 0 decides, and `or` if 1 does."""
    decided = functools.reduce(np.logical_or, [part == decisive for part in parts])
    unknown = functools.reduce(np.logical_or, [np.isnan(part) for part in parts])
    return logical(np.where(decided, decisive, 1 - decisive), unknown & ~decided)


def find_label(wanted: object, levels: Sequence[object]) -> int | None:
    """Return the place of a level. As in R, '2' names the level 2, and 2 the level '2'. A code names its label."""

    def by_code(level: object, label: object) -> bool:
        return isinstance(level, Label) and level.code is not None and show(level.code) == show(label)

    def by_text(level: object, label: object) -> bool:
        return show(level) == show(label) and (isinstance(label, str) or not isinstance(level, Label))

    for same in (operator.eq, by_text, by_code):
        for place, level in enumerate(levels):
            if same(level, wanted):
                return place
    return None


def _places(left: Value, right: Value, ordering: bool) -> tuple[ArrayLike, ArrayLike] | None:
    """Both sides as places among a factor's levels, if it is the levels that decide."""
    if left.factor is None:
        found = None if right.factor is None else _places(right, left, ordering)
        return found and found[::-1]
    levels = list(left.factor.categories)
    if (ordering and not left.factor.ordered) or left.kind == "date":
        return None
    if right.factor is not None and levels == list(right.factor.categories):
        return left.factor.codes, right.factor.codes
    if right.varies:
        return None
    if (place := find_label(right.plain(), levels)) is not None:
        return left.factor.codes, place
    if ordering and left.kind == "text":
        raise Problem(f"{right.name} is not a level of {left.name}. Its levels are {listing(levels, 12)}.")
    return None


def _as_one_kind(left: Value, right: Value) -> tuple[Value, Value]:
    """Value labels are their codes beside a number, and their labels beside text."""
    if {left.kind, right.kind} & {"number", "logical"}:
        return left.as_codes(), right.as_codes()
    return left, right


def compare(left: Value, relation: Relation, right: Value) -> Value:
    """Numbers, dates, labels, or the levels of an ordered factor."""
    for value in (left, right):
        if value.kind in ("list", "basis", "setting"):
            raise Problem(f"cannot compare with {value.name}. Use `in` for a list, and is.na() for a missing value.")
    both_coded = all(each.labelled and {*map(type, each.level_codes())} <= {int, float} for each in (left, right))
    left, right = (left.as_codes(), right.as_codes()) if both_coded else _as_one_kind(left, right)
    missing, ordering = left.missing | right.missing, relation not in (operator.eq, operator.ne)
    if (places := _places(left, right, ordering)) is not None:
        return logical(relation(*places), missing)
    if "date" in (left.kind, right.kind):
        return logical(relation(*(value.exact for value in on_one_clock((left, right)))), missing)
    if (left.kind == "text") != (right.kind == "text"):
        words, other = (left, right) if left.kind == "text" else (right, left)
        raise Problem(
            f"{words.name} is text and {other.name} is a number, so they can never be equal. "
            "Quote a label, or convert the column to numbers."
        )
    if left.kind == "text" and ordering:
        name = (left if left.varies else right).name
        raise Problem(
            f"the labels of {name} have no order. Compare them with ==, != or `in`, or state their order: "
            f"ordered({name}, levels=c(...))."
        )
    if left.exact is not None and right.exact is not None:
        return logical(relation(left.exact, right.exact), missing)
    return logical(relation(left.data, right.data), missing)


def choose(condition: Floats, yes: Value, no: Value) -> Value:
    """One or the other in each row. NA goes with any kind."""
    for value in (yes, no):
        if value.kind in ("list", "basis", "setting"):
            raise value.not_a("one value a row")
    known = [value for value in (yes, no) if value.varies or not value.missing] or [yes]
    known = list(_as_one_kind(*known)) if len(known) == 2 else known
    kinds, chosen = {value.kind for value in known}, condition == 1
    missing = np.isnan(condition) | np.where(chosen, yes.missing, no.missing)
    if "date" in kinds:
        known = on_one_clock(known)
        return dates(np.where(chosen, known[0].exact, known[-1].exact), missing, known[0].zone or known[-1].zone)
    if len(kinds) > 1 and "text" in kinds:
        raise Problem(f"{yes.name} and {no.name} are not of one kind.")
    if kinds != {"logical"} and all(value.whole is not None for value in known):
        return whole_numbers(np.where(chosen, known[0].whole, known[-1].whole), missing)
    blank: float | None = None if "text" in kinds else np.nan
    data = np.where(missing, blank, np.where(chosen, known[0].data, known[-1].data))
    return Value(data, kinds.pop() if len(kinds) == 1 else "number")
