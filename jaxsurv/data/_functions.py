"""The functions that an expression may call, under their names in R, NumPy and pandas."""

import ast
import functools
import inspect
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data import _bases, _factors
from jaxsurv.data._dialect import RANGE
from jaxsurv.data._factors import CONTRASTS, NO, State, count, levels_of, numbers, switch
from jaxsurv.data._operators import as_date, calculate, choose, compare, connect, truth
from jaxsurv.data._summaries import SUMMARIES
from jaxsurv.data._syntax import callee
from jaxsurv.data._values import DAY, Problem, Value, as_column, as_value, constant, logical, whole_numbers
from jaxsurv.data._wording import listing, show

_LONGEST_LIST = 10_000


def _elementwise(function: np.ufunc) -> Callable[..., Value]:
    return (lambda x: calculate(function, x)) if function.nin == 1 else lambda x, y: calculate(function, x, y)


def _log(x: Value, base: Value | None = None) -> Value:
    return calculate(np.log, x) if base is None else calculate(np.divide, _log(x), _log(base))


def _round(x: Value, digits: Value | None = None, *, decimals: Value | None = None) -> Value:
    places = count(digits or decimals or constant(0), -300, 300)
    rounded = np.round(x.numbers(), places)
    if x.whole is not None and places < 0 and not np.any(np.abs(rounded) > 2**53):
        return whole_numbers(np.nan_to_num(rounded).astype(np.int64), x.missing)
    return Value(rounded, "number", x.whole if places >= 0 else None)


def _fill(x: Value, value: Value) -> Value:
    return choose(np.asarray(x.absent, float), value, x)


def _parallel(function: np.ufunc) -> Callable[..., Value]:
    def extreme(first: Value, *others: Value, na_rm: Value = NO) -> Value:
        for other in others:
            pair = (_fill(first, other), _fill(other, first)) if switch(na_rm) else (first, other)
            first = calculate(function, *pair)
        return first

    return extreme


def _clip(x: Value, lower: Value | None = None, upper: Value | None = None) -> Value:
    x = x if lower is None else calculate(np.maximum, x, lower)
    return x if upper is None else calculate(np.minimum, x, upper)


def _between(x: Value, left: Value, right: Value) -> Value:
    return connect([compare(x, operator.ge, left).data, compare(x, operator.le, right).data], 0.0)


def _as_numeric(x: Value) -> Value:
    """As in R, a factor gives the places of its levels, from 1, and a date its days since 1970.

    Value labels give their codes, as they do in R after haven has read the file.
    """
    if x.labelled:
        return x.as_codes()
    if x.factor is not None:
        return whole_numbers(x.factor.codes.astype(np.int64) + 1, x.missing)
    if x.kind == "text":
        words = pd.Series(np.atleast_1d(x.data), dtype=object)
        parsed = pd.to_numeric(words, errors="coerce").to_numpy(float).reshape(np.shape(x.data))
        if (unread := np.atleast_1d(np.isnan(parsed) & ~x.absent)).any():
            raise Problem(
                f"{x.name} holds text that is no number ({listing(map(repr, words[unread].unique()), 4)}). "
                f"Correct it, or for the places of its levels write as.numeric(factor({x.name}))."
            )
        return Value(parsed, "number")
    return Value(x.data, "number") if x.kind == "date" else Value(x.numbers(), "number", x.whole)


def _as_integer(x: Value) -> Value:
    x = _as_numeric(x)
    if x.exact is not None or np.any(np.abs(x.data) > 2**62):
        return x
    return whole_numbers(np.trunc(np.nan_to_num(x.data)).astype(np.int64), x.missing)


def _astype(x: Value, dtype: Value) -> Value:
    x = x.as_codes()._replace(factor=None)
    return _as_integer(x) if dtype.plain() is int else Value(_as_numeric(x).data, "number")


def _as_character(x: Value) -> Value:
    found = levels_of(x, {})
    names = [str(level).upper() if x.kind == "logical" else show(level) for level in found.categories]
    return Value(np.array([*names, None], dtype=object)[found.codes], "text")


def _as_date(x: Value) -> Value:
    """The calendar day, in the value's own time zone."""
    if not x.varies:
        return as_date(x, None)
    if x.kind == "date":
        return as_value(as_column(x._replace(factor=None)).dt.tz_localize(None).dt.normalize())
    if x.kind == "text":
        days = pd.to_datetime(pd.Series(x.data, dtype=object), format="%Y-%m-%d", errors="coerce")
        if not (days.isna() & ~x.absent).any():
            return as_value(days)
    raise Problem(f"{x.name} must hold dates, or text such as '2024-03-31'.")


def combine(*items: Value) -> Value:
    """R's `c`."""
    return Value(tuple(each for item in items for each in item.items()), "list")


def _sequence(start: Value, to: Value, by: Value | None = None, length_out: Value | None = None) -> Value:
    first, last = numbers(start)[0], numbers(to)[0]
    if length_out is not None:
        return combine(*map(constant, np.linspace(first, last, count(length_out, 1, _LONGEST_LIST))))
    step = by or constant(1 if last >= first else -1)
    steps = np.floor(np.divide(last - first, numbers(step)[0]) + 1e-10)
    if not 0 <= steps < _LONGEST_LIST:
        raise Problem(f"a sequence must lead from its start to its end in at most {_LONGEST_LIST:,} steps.")
    return combine(
        *(calculate(np.add, start, calculate(np.multiply, step, constant(k))) for k in range(int(steps) + 1))
    )


def _contrasts(name: str) -> Callable[..., Value]:
    def make(*arguments: Value, **settings: Value) -> Value:
        options = {key: value.plain() for key, value in settings.items()}
        return Value(CONTRASTS[name](*(value.plain() for value in arguments), **options), "setting")

    return make


def attribute(x: Value, name: str, state: State) -> Value:
    """One of `ATTRIBUTES`."""
    if name == "cat.codes":
        if x.labelled:
            raise Problem(f"that gives the places of the labels. For the file's codes, write as.numeric({x.name}).")
        return whole_numbers(levels_of(x, state).codes.astype(np.int64), x.missing)
    if name == "dt.days":
        return _as_integer(calculate(np.floor, Value(np.rint(x.numbers() * DAY) / DAY, "number")))
    if name == "size":
        return SUMMARIES["len"](x, _state=state)
    if name != "values" and x.kind != "date":
        raise x.not_a("a date")
    return x if name == "values" else as_value(getattr(as_column(x.each_row()._replace(factor=None)).dt, name[3:]))


ATTRIBUTES = ("values", "size", "cat.codes", "dt.days", "dt.year", "dt.month")
_UFUNCS = {name: item for name, item in vars(np).items() if isinstance(item, np.ufunc) and item.signature is None}
_SAME: dict[tuple[str, ...], Callable[..., Value]] = {
    ("ceiling",): _elementwise(np.ceil),
    ("exp10",): lambda x: calculate(np.power, constant(10.0), x),
    ("log",): _log,
    ("round", "np.around"): _round,
    ("pmin",): _parallel(np.minimum),
    ("pmax",): _parallel(np.maximum),
    ("clip",): _clip,
    ("between",): _between,
    ("I",): lambda x: x,
    ("ifelse", "if_else", "where"): lambda test, yes, no: choose(truth(test), yes, no),
    ("is.na", "isna", "isnull", "isnan"): lambda x: logical(x.absent, False),
    ("notna", "notnull"): lambda x: logical(np.logical_not(x.absent), False),
    ("fillna", "coalesce"): _fill,
    ("as.numeric", "as.double"): _as_numeric,
    ("as.integer",): _as_integer,
    ("as.logical",): lambda x: logical(x.numbers() != 0, x.missing),
    ("as.character",): _as_character,
    ("as.Date",): _as_date,
    (".astype",): _astype,
    ("c",): combine,
    ("seq", RANGE): _sequence,
    ("C",): _factors.coded,
    ("factor", "as.factor"): _factors.factor,
    ("ordered", "as.ordered"): _factors.ordered,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{
        name: _elementwise(item)
        for name, item in _UFUNCS.items()
        if {f"{'d' * item.nin}->{out}" for out in "d?"} & {*item.types}
    },
    **{name: function for names, function in _SAME.items() for name in names},
    **{name: getattr(_factors, name) for name in ("relevel", "cut")},
    **{name: getattr(_bases, name) for name in ("ns", "bs", "poly", "scale", "center", "standardize")},
    **{name: _bases.cubic(name) for name in ("cr", "cs", "cc")},
    **{name: _contrasts(name) for name in CONTRASTS},
    **SUMMARIES,
    # The evaluator does these itself.
    "isin": lambda x, values: x,
    "Q": lambda name: name,
}
"""A name that starts with "np." or "." is only for NumPy's function, or only for the method."""
signature = functools.cache(inspect.signature)


class Call(NamedTuple):
    """A call of one of `FUNCTIONS`. A method's owner is its first argument."""

    name: str
    arguments: list[ast.expr]
    keywords: dict[str, ast.expr]

    @property
    def stateful(self) -> bool:
        return "_state" in signature(FUNCTIONS[self.name]).parameters

    @property
    def fits(self) -> bool:
        """Whether the function takes these arguments."""
        state: dict[str, object] = {"_state": None} if self.stateful else {}
        try:
            signature(FUNCTIONS[self.name]).bind(*self.arguments, **self.keywords, **state)
        except TypeError:
            return False
        return not any(key.startswith("_") for key in self.keywords)


def find_call(node: ast.Call) -> Call | None:
    """Which function is called, if it is one of ours."""
    prefix, name, owner = callee(node)
    name = next((each for each in (prefix + name, name) if each in FUNCTIONS), "")
    # pandas' `where` keeps its owner where the condition holds, which is not what NumPy's does.
    if not name or (owner is not None and name == "where"):
        return None
    if name == ".astype" and [getattr(each, "id", None) for each in node.args] not in (["int"], ["float"]):
        return None
    keywords = {"start" if word.arg == "from" else word.arg or "_": word.value for word in node.keywords}
    return Call(name, [*([] if owner is None else [owner]), *node.args], keywords)
