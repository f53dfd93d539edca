"""Arithmetic, comparisons and logic on the operands of an expression, with missing values kept missing.

An operand is a column, a constant, a list of operands, a basis of several columns (a DataFrame), or a setting such as
a contrast. A column is a pandas Series in one of the types that `normalised` gives. A constant is a Python scalar or
a Timestamp, and NaN if it is missing. Conditions have pandas' nullable `boolean` type, whose logic has three values as
R's does: a comparison with a missing value is missing, and `False & missing` is False.
"""

import datetime
import functools
import operator
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data._table import Label, has_labels, tidy
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError

Operand: TypeAlias = Any
"""See the top of this file. It would be a union, but pandas has no types for mypy to narrow."""
Kind = Literal["number", "logical", "text", "date", "list", "basis", "setting"]
Relation = Callable[[Operand, Operand], Operand]
"""One of `operator`'s comparisons."""

_ONE_DAY = np.timedelta64(1, "D")
_KIND_OF_TYPE: dict[type | tuple[type, ...], Kind] = {
    bool: "logical",
    (int, float): "number",
    str: "text",
    pd.Timestamp: "date",
    list: "list",
    pd.DataFrame: "basis",
}
_KIND_OF_DTYPE: dict[str, Kind] = {"b": "logical", "i": "number", "f": "number", "M": "date"}
_IN_WORDS = {"logical": "true or false", "text": "text", "basis": "several columns"}
_KEEPS_WHOLE = {
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.mod, np.power, np.negative, np.positive),
    *(np.minimum, np.maximum, np.absolute, np.square, np.sign, np.floor, np.ceil, np.trunc),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d?-\d\d?(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?")


class Problem(Exception):
    """What is wrong in part of an expression. The evaluator makes it a DataError that quotes the whole."""


def normalised(column: pd.Series) -> pd.Series:
    """Return a column, numbered from 0, as a factor, booleans, integers, floats, dates or text.

    Durations become days. Integers are Int64 or, past 64 bits, Python's own, so that no id is ever rounded.
    """
    column = pd.Series(column.array, name=column.name)
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        return column.astype("Int64") if column.dropna().abs().max() < 2**63 else column
    column = tidy(column, keep_blanks=True)
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers; it needs real ones.")
    if kind in "iu":
        return column.astype(object if kind == "u" and (column > 2**63 - 1).any() else "Int64")
    if kind in "bf":
        return column.astype("boolean" if kind == "b" else float)
    if kind == "m":
        return column / _ONE_DAY
    if kind == "O" and pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date"):
        zones = {str(getattr(stamp, "tzinfo", None)) for stamp in column.dropna()}
        if "None" in zones and len(zones) > 1:
            raise DataError(f"In column {column.name!r} only some dates have a time zone. Give all of them one.")
        try:
            column = pd.to_datetime(column, utc=len(zones) > 1)
        except (ValueError, OverflowError):
            raise DataError(f"Column {column.name!r} has a date that is out of range. Correct or blank it.") from None
    return column.dt.as_unit("us") if column.dtype.kind == "M" else column


def plain_types(column: pd.Series) -> pd.Series:
    """Return a column of nullable integers or booleans in NumPy's own type, if no value is missing."""
    return column if column.hasnans else column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))


def as_constant(item: object) -> Operand:
    """Return one of NumPy's or pandas' scalars as Python's own, with NaN for any kind of missing value."""
    if item is pd.NA or item is pd.NaT:
        return np.nan
    return item.item() if isinstance(item, np.generic | np.ndarray) else item


def varies(x: Operand) -> bool:
    """Return whether an operand has a value for each row."""
    return isinstance(x, pd.Series | pd.DataFrame)


def is_factor(x: Operand) -> bool:
    """Return whether an operand is a column with levels."""
    return isinstance(x, pd.Series) and isinstance(x.dtype, pd.CategoricalDtype)


def is_labelled(x: Operand) -> bool:
    """Return whether an operand is a factor of value labels, which stand for the codes in a file."""
    return is_factor(x) and has_labels(x.cat.categories)


def unfactored(x: Operand) -> Operand:
    """Return a factor as the values of its levels, and any other operand as it is."""
    if not is_factor(x):
        return x
    if x.cat.categories.empty:
        return x.astype(object)
    levels = normalised(pd.Series(x.cat.categories, name=x.name))
    return pd.Series(levels.array.take(x.cat.codes.to_numpy(), allow_fill=True), name=x.name)


def kind_of(x: Operand) -> Kind:
    """Return what an operand holds. A factor is of the kind of its levels."""
    if not isinstance(x, pd.Series):
        return next((kind for types, kind in _KIND_OF_TYPE.items() if isinstance(x, types)), "setting")
    if is_factor(x):
        return "text" if x.cat.categories.empty else kind_of(normalised(pd.Series(x.cat.categories, name=x.name)))
    return _KIND_OF_DTYPE.get(x.dtype.kind) or ("number" if pd.api.types.infer_dtype(x) == "integer" else "text")


def is_whole(x: Operand) -> bool:
    """Return whether an operand is held as integers. A condition counts as 0 or 1."""
    if isinstance(x, pd.Series):
        return kind_of(x) in ("number", "logical") and unfactored(x).dtype.kind != "f"
    return isinstance(x, int)


def name_of(x: Operand) -> str:
    """Return an operand as a message names it. The evaluator names each column by the text that gave it."""
    if varies(x):
        return str(x.name) if isinstance(x, pd.Series) and x.name is not None else "the value"
    return f"[{', '.join(map(name_of, x))}]" if isinstance(x, list) else repr(x)


def wrong_kind(x: Operand, wanted: str) -> Problem:
    """Return the complaint that an operand is not of the kind that is needed."""
    return Problem(f"{name_of(x)} is {_IN_WORDS.get(kind_of(x), f'a {kind_of(x)}')}, and {wanted} is needed.")


def one_a_row(x: Operand) -> Operand:
    """Return a column or a constant, and refuse a list, a basis or a setting."""
    if not isinstance(x, pd.Series) and kind_of(x) in ("list", "basis", "setting"):
        raise wrong_kind(x, "one value a row")
    return x


def items(x: Operand) -> list[Operand]:
    """Return the elements of a list. One constant is a list of one."""
    if varies(x) or kind_of(x) == "setting":
        raise Problem(f"{name_of(x)} must be a list of values, such as c(1, 2) or ['lost', 'withdrew'].")
    return x if isinstance(x, list) else [x]


def in_each_row(x: Operand, rows: int) -> pd.Series:
    """Return a column as it is, and a constant repeated in so many rows."""
    return x if varies(x) else pd.Series(normalised(pd.Series([x])).array.repeat(rows))


def any_missing(*operands: Operand) -> Flags:
    """Return where any of these columns or constants is missing."""
    return functools.reduce(np.logical_or, [np.asarray(pd.isna(x)) for x in operands])


def missing_rows(x: pd.Series | pd.DataFrame) -> Flags:
    """Return the rows in which a column, or any column of a basis, is missing."""
    return x.isna().to_numpy().reshape(len(x), -1).any(axis=1)


def _codes(x: pd.Series) -> list[object]:
    """Return the file's code for each level of value labels. A number that has no label is its own code."""
    return [level.code if isinstance(level, Label) else level for level in x.cat.categories]


def as_codes(x: Operand) -> Operand:
    """Return value labels as the numbers that they stand for, and any other operand as it is."""
    if not is_labelled(x):
        return x
    coded = zip(x.cat.categories, _codes(x), strict=True)
    if unknown := [repr(level) for level, code in coded if code is None or isinstance(code, str)]:
        raise Problem(
            f"{x.name} has value labels, and no single number is known to stand for {listing(unknown)}. "
            f"Compare it with a label, as in {x.name} == {unknown[0]}."
        )
    return pd.Series(np.array([*_codes(x), np.nan], float)[x.cat.codes], name=x.name)


def numbers(x: Operand) -> Floats:
    """Return a number, or a column of them, as floats. Value labels give their codes, if every level has a label."""
    if is_labelled(x) and not all(isinstance(level, str) for level in x.cat.categories):
        raise Problem(
            f"{x.name} has labels on only some of its numbers, as codes for missing values have. Make those values "
            f"missing or, if they are real, write as.numeric({x.name})."
        )
    x = unfactored(as_codes(x))
    if kind_of(x) not in ("number", "logical"):
        raise wrong_kind(x, "a number")
    return x.to_numpy(float, na_value=np.nan) if varies(x) else np.asarray(x, float)


def _exact(x: Operand) -> Operand:
    """Return integers, with 1 where they are missing, or text, as an array or a scalar that loses no digit."""
    if not varies(x):
        return np.asarray(x, object)
    x = unfactored(x)
    return x.astype(object).to_numpy(na_value=1) if x.dtype.kind == "O" else x.to_numpy(np.int64, na_value=1)


def as_operand(values: ArrayLike, missing: ArrayLike = False) -> Operand:
    """Return NumPy's result as a column or a constant. Booleans and integers keep their type beside missing values."""
    values, missing = np.broadcast_arrays(values, missing)
    if values.ndim == 0:
        return np.nan if missing else values.item()
    return normalised(pd.Series(values)).mask(missing)


def calculate(function: np.ufunc, *operands: Operand) -> Operand:
    """Apply one of NumPy's elementwise functions. It is exact on whole numbers, and takes a list item by item."""
    lists = [x for x in operands if isinstance(x, list)]
    if len(lists) == 1 and not any(map(varies, operands)):
        return [calculate(function, *(item if x is lists[0] else x for x in operands)) for item in lists[0]]
    kinds = set(map(kind_of, operands))
    if "date" in kinds:
        return _calculate_with_dates(function, [unfactored(one_a_row(x)) for x in operands])
    if function is np.add and kinds == {"text"} and not all(map(is_labelled, operands)):
        return as_operand(np.strings.add(*(_exact(x).astype(str) for x in operands)), any_missing(*operands))
    floats = [numbers(x) for x in operands]
    result, missing = function(*floats), any_missing(*operands)
    if result.dtype == bool:
        return as_operand(result, missing)
    if function not in _KEEPS_WHOLE or not all(map(is_whole, operands)):
        return as_operand(result)
    size = np.max([np.max(np.abs(np.where(missing, 0.0, part))) for part in (result, *floats)])
    if not size < 1e30 or (function is np.power and np.any(floats[1] < 0)):
        return as_operand(result)
    if size < 2**53:
        return as_operand(np.where(missing, 0, result).astype(np.int64), missing)
    return as_operand(np.asarray(function(*(_exact(x).astype(object) for x in operands)), object), missing)


def _zone(date: Operand) -> datetime.tzinfo | None:
    """Return the time zone of a date or of a column of dates."""
    return date.dt.tz if varies(date) else date.tz


def as_date(x: Operand, zone: datetime.tzinfo | None = None) -> Operand:
    """Return a date as it is, and quoted text as the date that it spells on the clocks of `zone`."""
    if kind_of(x) == "date":
        return unfactored(x)
    if isinstance(x, str) and _ISO_DATE.fullmatch(x):
        with suppress(ValueError):
            stamp = pd.Timestamp(x).as_unit("us")
            return stamp if stamp.tz else stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    raise Problem(f"{name_of(x)} is not a date. Write a date as '2024-03-31', and make a column of them in the data.")


def _on_one_clock(operands: Sequence[Operand]) -> list[Operand]:
    """Return the operands as dates in one time zone. A date with no zone is taken to be in UTC only beside UTC."""
    zone = next(filter(None, (_zone(as_date(x)) for x in operands if kind_of(x) == "date")), None)
    dates = [as_date(x, zone) for x in operands]
    zoned, naive = [x for x in dates if _zone(x)], [x for x in dates if not _zone(x)]
    local = [x for x in zoned if _zone(x).utcoffset(None) != datetime.timedelta()]  # type: ignore[union-attr]
    if local and naive:
        raise Problem(
            f"{name_of(local[0])} is in the time zone {_zone(local[0])} and {name_of(naive[0])} is in none. Give both "
            f"one in the data, or use the calendar day: as.Date({name_of(local[0])})."
        )
    if not zoned:
        return dates
    clocks = [(x.dt if varies(x) else x, _zone(x)) for x in dates]
    return [(clock.tz_convert if has_zone else clock.tz_localize)(_zone(zoned[0])) for clock, has_zone in clocks]


def _calculate_with_dates(function: np.ufunc, operands: Sequence[Operand]) -> Operand:
    """Return the days between two dates, the earlier or the later of them, or a date moved by some days."""
    date = next(x for x in operands if kind_of(x) == "date")
    days = [x for x in operands if kind_of(x) in ("number", "logical")]
    if not days and function in (np.subtract, np.minimum, np.maximum):
        first, second = _on_one_clock(operands)
        if function is np.subtract:
            return as_operand((first - second) / _ONE_DAY)
        return choose(compare(first, operator.le if function is np.minimum else operator.ge, second), first, second)
    if days and (function is np.add or (function is np.subtract and operands[0] is date)):
        if np.any(np.abs(numbers(days[0])) > 1e7):
            raise Problem(f"{name_of(days[0])} is too many days to add to a date.")
        shift = np.rint(function(0, numbers(days[0])) * 86_400e6).astype("timedelta64[us]")
        return date + pd.Series(shift) if shift.ndim else as_constant(date + shift)
    raise Problem(f"{name_of(date)} is a date, and a number is needed. Subtract another date, which gives days.")


def _truth(x: Operand) -> Operand:
    """Return a condition as booleans, with pandas' NA where it is unknown. Numbers other than 0 and 1 are refused."""
    values = numbers(x)
    if not np.all((values == 0) | (values == 1) | np.isnan(values)):
        raise Problem(f"{name_of(x)} is not true or false. Compare it with a value.")
    return as_operand(values == 1, np.isnan(values)) if varies(x) or not np.isnan(values) else pd.NA


def connect(connective: Relation, conditions: Sequence[Operand]) -> Operand:
    """Join conditions by `operator.and_` or `operator.or_`."""
    return as_constant(functools.reduce(connective, map(_truth, conditions)))


def negate(condition: Operand) -> Operand:
    """Return the opposite of a condition, which is missing where the condition is."""
    return connect(operator.xor, [condition, True])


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


def _places(left: Operand, right: Operand, ordering: bool) -> tuple[ArrayLike, ArrayLike] | None:
    """Return both sides as places among a factor's levels, or None if it is not the levels that decide."""
    if not is_factor(left):
        swapped = _places(right, left, ordering) if is_factor(right) else None
        return swapped and swapped[::-1]
    levels = list(left.cat.categories)
    if (ordering and not left.cat.ordered) or kind_of(left) == "date":
        return None
    if varies(right):
        return (left.cat.codes, right.cat.codes) if is_factor(right) and levels == list(right.cat.categories) else None
    if (place := find_label(right, levels)) is not None:
        return left.cat.codes, place
    if ordering and kind_of(left) == "text":
        raise Problem(f"{right!r} is not a level of {left.name}. Its levels are {listing(levels, 12)}.")
    return None


def _as_one_kind(*operands: Operand) -> list[Operand]:
    """Return value labels as their codes if they stand beside a number. Beside text they remain labels."""
    has_number = any(kind_of(x) in ("number", "logical") for x in operands)
    return [as_codes(x) if has_number else x for x in operands]


def compare(left: Operand, relation: Relation, right: Operand) -> Operand:
    """Compare numbers, dates, labels, or the levels of an ordered factor."""
    for x in (left, right):
        if kind_of(x) in ("list", "basis", "setting"):
            raise Problem(f"cannot compare with {name_of(x)}. Use `in` for a list, and is.na() for a missing value.")
    both_coded = all(is_labelled(x) and {*map(type, _codes(x))} <= {int, float} for x in (left, right))
    left, right = (as_codes(left), as_codes(right)) if both_coded else _as_one_kind(left, right)
    missing, ordering = any_missing(left, right), relation not in (operator.eq, operator.ne)
    kinds = kind_of(left), kind_of(right)
    if (places := _places(left, right, ordering)) is not None:
        return as_operand(relation(*places), missing)
    if "date" in kinds:
        return as_operand(relation(*_on_one_clock((left, right))), missing)
    if kinds.count("text") == 1:
        text, number = (left, right) if kinds[0] == "text" else (right, left)
        raise Problem(
            f"{name_of(text)} is text and {name_of(number)} is a number, so they can never be equal. "
            "Quote a label, or convert the column to numbers."
        )
    if "text" in kinds and ordering:
        name = name_of(left if varies(left) else right)
        raise Problem(
            f"the labels of {name} have no order. Compare them with ==, != or `in`, or state their order: "
            f"ordered({name}, levels=c(...))."
        )
    values = _exact if "text" in kinds or (is_whole(left) and is_whole(right)) else numbers
    return as_operand(relation(values(left), values(right)), missing)


def choose(test: Operand, yes: Operand, no: Operand) -> Operand:
    """Return `yes` where a condition holds and `no` where it does not, as R's `ifelse` does. NA goes with any kind."""
    given = [x for x in map(one_a_row, (yes, no)) if varies(x) or not pd.isna(x)] or [yes]
    given = [unfactored(x) for x in _as_one_kind(*given)]
    kinds = set(map(kind_of, given))
    if "date" in kinds:
        given = _on_one_clock(given)
    elif len(kinds) > 1 and "text" in kinds:
        raise Problem(f"{name_of(yes)} and {name_of(no)} are not of one kind.")
    elif len(kinds) > 1:
        given = [calculate(np.positive, x) for x in given]  # A condition beside a number counts as 0 or 1.
    holds = numbers(as_constant(_truth(test))) == 1
    missing = any_missing(test) | np.where(holds, pd.isna(yes), pd.isna(no))
    rows = missing.size
    # Both choices are stacked, which gives them one type, and each row takes its value from one half.
    both = pd.concat([in_each_row(x, rows) for x in (given[0], given[-1])]).array
    chosen = pd.Series(both.take(np.where(missing, -1, np.arange(rows) + rows * ~holds), allow_fill=True))
    return normalised(chosen) if missing.ndim else as_constant(chosen[0])


def as_factor(column: pd.Series) -> pd.Series:
    """Return a factor as it is, and any other column as a factor with its values in sorted order."""
    if is_factor(column):
        return column
    codes, values = pd.factorize(column)
    try:
        order = values.argsort()
    except TypeError:
        mixed = listing(map(repr, values))
        raise DataError(f"Column {column.name!r} mixes numbers and text ({mixed}). Make it one or the other.") from None
    levels = values[order] if isinstance(values.dtype, np.dtype) and values.dtype != object else values[order].tolist()
    factor = pd.Categorical.from_codes(np.append(np.argsort(order), -1)[codes], levels)
    return pd.Series(factor, index=column.index, name=column.name)
