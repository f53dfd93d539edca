"""Reading options: those with a value for each subject, plain numbers, and the rows and levels that a plan names."""

import contextlib
import datetime
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data._expressions import as_value, evaluate
from jaxsurv.data._groups import with_first
from jaxsurv.data._operators import as_factor, find_label
from jaxsurv.data._syntax import quote
from jaxsurv.data._table import Table, as_array, tidy
from jaxsurv.data._wording import listing, show, suggestion
from jaxsurv.errors import DataError, in_python, spelt

Duration: TypeAlias = datetime.timedelta | np.timedelta64
PerSubject: TypeAlias = float | Duration | str | ArrayLike | pd.Series
"""A number or a duration, one value a row, a column's name, or an expression in the columns."""
Columns: TypeAlias = str | Sequence[str]
_MOST_NUMBERS = 10**7
_ON_THE_CLOCK = ("times", "tau", "margin")
"""The options that are times, and so may be given as durations."""


def in_days(name: str, value: object) -> Any:
    """Return a duration, or an array or a list that holds some, in days. Anything else is returned as it is."""
    if isinstance(value, list | tuple | set):
        return [in_days(name, item) for item in value] if any(isinstance(x, Duration) for x in value) else value
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, np.timedelta64 | np.ndarray) and value.dtype.kind == "m":
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            raise DataError(f"{spelt(name)} is a {value.dtype}, which has no fixed length. Give it in days.")
        return value / np.timedelta64(1, "D")
    return value


def label(name: str, option: object) -> str:
    """Return an option as a message names it, followed by its expression if it is one."""
    return f"{spelt(name)} ({option})" if isinstance(option, str) else spelt(name)


def _aligned(name: str, option: Any, table: Table) -> pd.Series:
    """Return an option that has a value for each row of the user's frame, cut to the rows in use."""
    given = table.given_index
    if isinstance(option, pd.Series) and not option.index.equals(given):
        if not (option.index.is_unique and given.is_unique and given.isin(option.index).all()):
            raise DataError(
                f"{spelt(name)} is a Series whose index is not that of `data`. "
                "Align them, or pass `.to_numpy()` to match them by position."
            )
        option = option.reindex(given)
    try:
        shape = np.shape(option)
    except ValueError:
        shape = (-1,)
    if shape != (len(given),):
        raise DataError(
            f"{spelt(name)} must be a number, a column, an expression, or one value for each of the {len(given)} rows "
            f"of `data`; this {type(option).__name__} has shape {shape}."
        )
    series = option if isinstance(option, pd.Series) else pd.Series(option)
    return tidy(series.iloc[table.positions].rename(name))


def _fill_in(option: object, table: Table) -> str:
    """Return the advice, for a command or a plan, on giving an option a value where it is missing."""
    text = (quote(option) if option in table else option) if isinstance(option, str) else "..."
    return f"Give it a value there: in the file, or as in ifelse(is.na({text}), VALUE, {text})."


def per_subject(name: str, option: object, table: Table, needed: Flags | None = None, fill: float = 0.0) -> Floats:
    """Return an option as a number for each row. Where it is not `needed` it may be missing, and is `fill`."""
    if option is None:
        raise DataError(f"{spelt(name)} is None. Give a number, an array, a column or an expression.")
    if isinstance(option, jax.core.Tracer):
        raise DataError(
            f"{spelt(name)} is traced by JAX, and this call reads a frame. For jit, vmap or grad, use "
            "js.analyse(..., engine='analytic').function(estimand)."
        )
    if isinstance(option, str):
        value = evaluate(option, table, keep_blanks=True)
    else:
        option = in_days(name, as_array(option))
        kept = pd.Series | pd.api.extensions.ExtensionArray | np.ma.MaskedArray
        if hasattr(option, "__array__") and not isinstance(option, kept):
            option = option.array if isinstance(option, pd.Index) else np.asarray(option)
        if pd.api.types.is_scalar(option) or getattr(option, "shape", None) == ():
            option = np.full(len(table.given_index), option)
        value = as_value(_aligned(name, option, table))
    if value.kind in ("text", "date"):
        held = "dates" if value.kind == "date" else f"text ({listing(pd.unique(value.data[~value.missing]), 4)})"
        remedy = "Subtract the start date." if value.kind == "date" else "Compare it with a label, using ==."
        raise DataError(f"{label(name, option)} holds {held}, and numbers are needed. {remedy}")
    missing = np.isnan(value.data)
    remedy = in_python("Give it a value there, for example with .fillna(...).", _fill_in(option, table))
    if isinstance(option, str) and option not in table and value.kind == "logical":
        remedy = f"Give it a value there. To count those as false, write ({option}).fillna(False)."
    table.refuse(missing if needed is None else missing & needed, f"{label(name, option)} is missing", remedy)
    return np.where(missing, fill, value.data)


def per_subject_flag(name: str, option: object, table: Table, needed: Flags) -> Flags:
    """Return an option as true or false for each row that is `needed`, and as false for the others."""
    values = per_subject(name, option, table, needed)
    problem = f"{label(name, option)} is neither true nor false"
    table.refuse(needed & (values != 0) & (values != 1), problem, "Compare it with a value, using ==.")
    return needed & (values == 1)


def whole_number(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    """Return an option that must be an integer within bounds."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral):
        raise DataError(f"{spelt(name)} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        allowed = (
            f"at least {least:,}" if most == 2**63 - 1 and 0 <= least > int(value) else f"from {least:,} to {most:,}"
        )
        raise DataError(f"{spelt(name)} is {int(value):,}; it must be {allowed}.")
    return int(value)


def read_switch(name: str, value: object) -> bool:
    """Return an option that must be True or False, and not merely convert to one."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{spelt(name)} must be True or False, not {value!r}.")
    return bool(value)


def read_seed(seed: object) -> int:
    """Return a seed, which may be any 64-bit integer."""
    return whole_number("seed", seed, -(2**63))


def real_number(name: str, value: object, low: float = -np.inf, high: float = np.inf, *, closed: bool = False) -> float:
    """Return an option that must be a finite number between two bounds, which it may equal if `closed`."""
    value = in_days(name, value) if name in _ON_THE_CLOCK else value
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise DataError(f"{spelt(name)} must be a finite number, not {value!r}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        bounds = f"{'at least' if closed else 'above'} {low:g}"
        if np.isfinite(high):
            bounds += f" and {'at most' if closed else 'below'} {high:g}"
        raise DataError(f"{spelt(name)} is {number:g}; it must be {bounds}.")
    return number


def read_numbers(name: str, values: object) -> Floats:
    """Return an option that holds one or more numbers, in ascending order and each once."""
    if isinstance(values, range) and values[_MOST_NUMBERS:]:
        raise DataError(f"{spelt(name)} is {values}, and the limit is {_MOST_NUMBERS:,} values. Use a coarser grid.")
    values = as_array(values)
    try:
        array = np.atleast_1d(list(values) if isinstance(values, set) else values)
        if name in _ON_THE_CLOCK:
            listed = list(values) if isinstance(values, list | tuple | set) else list(array)
            array = np.asarray(in_days(name, listed)) if array.dtype.kind in "mO" else array
        if array.dtype.kind in "mMc":
            raise TypeError
        array = array.astype(float)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(f"{spelt(name)} must be a list of numbers, not {values!r}.") from None
    if array.ndim != 1 or array.size == 0 or np.isnan(array).any():
        raise DataError(f"{spelt(name)} must be a flat list of one or more numbers, none of them missing.")
    return np.unique(array)


def read_times(times: object) -> Floats:
    """Return the times at which a curve is wanted, in ascending order."""
    array = read_numbers("times", times)
    if array[0] < 0 or np.isinf(array[-1]):
        raise DataError(f"{spelt('times')} must be finite and not negative.")
    return array


def read_columns(name: str, columns: object) -> tuple[str, ...]:
    """Return an option that is None, a column's name or a list of names, as a tuple of names."""
    names = () if columns is None else (columns,) if isinstance(columns, str) else columns
    if not isinstance(names, list | tuple) or not all(isinstance(column, str) for column in names):
        raise DataError(f"{spelt(name)} must be a column's name or a list of names.")
    return tuple(dict.fromkeys(names))


def match_case(frame: pd.DataFrame, texts: Iterable[object]) -> pd.DataFrame:
    """Offer each column also under the spelling that these texts use, where only the case differs."""
    folded: dict[str, list[str]] = {}
    for column in frame.columns:
        folded.setdefault(str(column).casefold(), []).append(column)
    copies = {}
    for text in (text for text in texts if isinstance(text, str)):
        for word in {text, *re.findall(r"(?<=`)[^`]+(?=`)", text), *re.findall(r"[\w.]+(?![\w.(])", text)}:
            with contextlib.suppress(KeyError, ValueError):
                (column,) = folded[word.casefold()]
                copies[word] = frame[column]
    return frame.assign(**{word: column for word, column in copies.items() if word not in frame.columns})


def chosen_rows(frame: pd.DataFrame, rows: str | None) -> pd.DataFrame:
    """Return the rows for which an expression is true, or all of them if there is none."""
    kept = per_subject_flag("rows", True if rows is None else rows, Table.of(frame), np.ones(len(frame), bool))
    if not kept.any():
        raise DataError(f"{spelt('rows')} ({rows}) keeps no row.")
    return frame[kept]


def find_level(name: str, wanted: object, levels: Sequence[object]) -> object:
    """Return the level that a plan's value, or a command's text, stands for."""
    if (place := find_label(wanted, levels)) is not None:
        return levels[place]
    raise DataError(
        f"{name} is {wanted!r}, which is not a level of the arm. {suggestion(str(wanted), map(show, levels))}"
    )


def with_reference(frame: pd.DataFrame, setting: str, formula: str) -> pd.DataFrame:
    """Make a column a factor with this first level. The setting reads as in arm=Placebo, or is a label alone."""
    table, (name, sign, wanted) = Table.of(frame), (part.strip() for part in setting.partition("="))
    if sign:
        alike = [column for column in frame.columns if str(column).casefold() == name.casefold()]
        name = alike[0] if len(alike) == 1 else name
    else:
        used = [column for column in frame.columns if str(column).casefold() in formula.casefold()]
        holders = [column for column in used if (table.column(column).astype(object) == name).any()]
        if len(holders) != 1:
            raise DataError(f"--reference is {setting!r}. Name its column too: --reference COLUMN={setting}.")
        name, wanted = holders[0], name
    column = as_factor(table.column(name))
    return frame.assign(**{name: with_first(column, find_level("--reference", wanted, list(column.cat.categories)))})
