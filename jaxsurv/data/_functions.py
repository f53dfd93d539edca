"""The list of the functions that an expression may call, under their names in R, NumPy and pandas.

A plan can call nothing else. Each takes and returns the operands of `_operators`. One that has a parameter `_state`
keeps there what it took from the fitted rows.
"""

import ast
import inspect
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.data import _transforms
from jaxsurv.data._operators import (
    Operand,
    Problem,
    any_missing,
    as_codes,
    as_constant,
    as_date,
    as_operand,
    calculate,
    choose,
    compare,
    connect,
    is_factor,
    is_labelled,
    is_whole,
    items,
    kind_of,
    name_of,
    negate,
    normalised,
    numbers,
    one_a_row,
    unfactored,
    varies,
    wrong_kind,
)
from jaxsurv.data._syntax import RANGE, callee
from jaxsurv.data._table import tidy
from jaxsurv.data._transforms import CONTRASTS, State, count, factor, number_list, switch, with_levels
from jaxsurv.data._wording import listing, show

Function = Callable[..., Operand]
_LONGEST_LIST = 10_000
_ADVICE = {
    **dict.fromkeys(("offset", "cluster", "strata"), "It must be a term of its own in a formula."),
    **dict.fromkeys(("rcs", "pspline", "nsk", "s"), "For a smooth effect use ns(x, df=4)."),
    "tt": "Split the rows and use Surv(start, stop, event) instead.",
    "frailty": "Frailties are not supported; strata() or cluster() may serve.",
    "strat": "Write strata().",
    "interaction": "Write a:b, or strata(a, b).",
}
_COMMON = "log, exp, sqrt, abs, round, pmin, pmax, ifelse, is.na, factor, relevel, cut, as.numeric, ns, bs, poly, scale"
_signature = cache(inspect.signature)


def _elementwise(function: np.ufunc) -> Function:
    """Return one of NumPy's functions with no argument but its inputs, so that a formula cannot pass it `out`."""
    return (lambda x: calculate(function, x)) if function.nin == 1 else lambda x, y: calculate(function, x, y)


def _log(x: Operand, base: Operand = None) -> Operand:
    """Return the logarithm, which is the natural one unless a base is given."""
    return calculate(np.log, x) if base is None else calculate(np.divide, _log(x), _log(base))


def _round(x: Operand, digits: int = 0, *, decimals: int = 0) -> Operand:
    """Round to R's `digits` or NumPy's `decimals`. Integers remain integers."""
    places = count(digits or decimals, -300, 300)
    rounded = as_operand(np.round(numbers(x), places))
    return (_as_integer(rounded) if places < 0 else calculate(np.positive, x)) if is_whole(x) else rounded


def _is_missing(x: Operand) -> Operand:
    """Return where a value is missing, or is blank text that was kept so that it can be compared with a label."""
    return as_operand(any_missing(tidy(x) if varies(one_a_row(x)) else x))


def _fill(x: Operand, value: Operand) -> Operand:
    """Return `x`, with `value` where it is missing."""
    return choose(_is_missing(x), value, x)


def _extreme(function: np.ufunc, first: Operand, /, *others: Operand, na_rm: bool = False) -> Operand:
    """Return R's `pmin` or `pmax`, which with `na_rm` is missing only where every argument is."""
    for other in others:
        pair = (_fill(first, other), _fill(other, first)) if switch(na_rm) else (first, other)
        first = calculate(function, *pair)
    return first


def _clip(x: Operand, lower: Operand = None, upper: Operand = None) -> Operand:
    """Return `x`, moved to the nearer bound where it is outside them."""
    x = x if lower is None else calculate(np.maximum, x, lower)
    return x if upper is None else calculate(np.minimum, x, upper)


def _between(x: Operand, left: Operand, right: Operand) -> Operand:
    """Return whether `x` lies between two bounds, both of which count as inside."""
    return connect(operator.and_, [compare(x, operator.ge, left), compare(x, operator.le, right)])


def days_since_1970(date: Operand) -> Operand:
    """Return a date as a number, which is R's. One with a time zone is counted in UTC."""
    date = unfactored(date)
    return calculate(np.subtract, date, pd.Timestamp(0, unit="us", tz=(date.dt if varies(date) else date).tz and "UTC"))


def _as_numeric(x: Operand) -> Operand:
    """Return R's `as.numeric`, by which a factor gives the places of its levels, from 1.

    Value labels give their codes, as they do in R after haven has read the file.
    """
    if is_labelled(x):
        return as_codes(x)
    if is_factor(x):
        return as_operand(x.cat.codes.to_numpy(np.int64) + 1, x.isna())
    if kind_of(x) != "text":
        return days_since_1970(x) if kind_of(x) == "date" else calculate(np.positive, x)
    texts = tidy(pd.Series(x))
    parsed = pd.to_numeric(texts.astype(object), errors="coerce").astype(float)
    if len(words := texts[parsed.isna()].dropna().unique()):
        raise Problem(
            f"{name_of(x)} holds text that is no number ({listing(map(repr, words), 4)}). "
            f"Correct it, or for the places of its levels write as.numeric(factor({name_of(x)}))."
        )
    return parsed if varies(x) else parsed.item()


def _as_integer(x: Operand) -> Operand:
    """Return R's `as.integer`, which drops the fraction. Floats too large for 64 bits stay floats."""
    x = _as_numeric(x)
    if is_whole(x) or np.any(np.abs(numbers(x)) > 2**62):
        return x
    return as_operand(np.nan_to_num(numbers(x)).astype(np.int64), any_missing(x))


def _astype(x: Operand, dtype: type) -> Operand:
    """Return pandas' `astype(int)` or `astype(float)`, by which a factor gives the values of its levels."""
    x = unfactored(as_codes(x))
    return _as_integer(x) if dtype is int else as_operand(numbers(_as_numeric(x)))


def _as_character(x: Operand) -> Operand:
    """Return a column as the text that R would print."""
    if not varies(x):
        raise Problem(f"{name_of(x)} is one value, and a column is needed.")
    levelled = with_levels(x, {})
    names = [str(level).upper() if kind_of(x) == "logical" else show(level) for level in levelled.cat.categories]
    return pd.Series(np.array([*names, None], dtype=object)[levelled.cat.codes], dtype=object)


def _as_day(x: Operand) -> Operand:
    """Return R's `as.Date`: the calendar day, in the value's own time zone."""
    if not varies(x):
        return as_date(x)
    if kind_of(x) == "date":
        return unfactored(x).dt.tz_localize(None).dt.normalize()
    if kind_of(x) == "text":
        days = pd.to_datetime(x.astype(object), format="%Y-%m-%d", errors="coerce")
        if not (days.isna() & ~_is_missing(x)).any():
            return normalised(days)
    raise Problem(f"{name_of(x)} must hold dates, or text such as '2024-03-31'.")


def _sequence(start: Operand, to: Operand, by: Operand = None, length_out: int | None = None) -> list[Operand]:
    """Return R's `seq`, which includes its end."""
    first, last = number_list(start)[0], number_list(to)[0]
    if length_out is not None:
        return np.linspace(first, last, count(length_out, 1, _LONGEST_LIST)).tolist()
    by = (1 if last >= first else -1) if by is None else items(by)[0]
    steps = np.floor(np.divide(last - first, number_list(by)[0]) + 1e-10)
    if not 0 <= steps < _LONGEST_LIST:
        raise Problem(f"a sequence must lead from its start to its end in at most {_LONGEST_LIST:,} steps.")
    return [items(start)[0] + by * step for step in range(int(steps) + 1)]


def _known(x: Operand, least: int = 1) -> Floats:
    """Return the numbers in a column or a list that are not missing, of which a summary needs at least so many."""
    values = np.array(number_list(x)) if isinstance(x, list) else numbers(x)
    if (known := values[~np.isnan(values)]).size < least:
        said = "has one value, and so no spread" if known.size else "is missing in every row"
        raise Problem(f"{name_of(x)} {said}.")
    return known


def _summary(function: Callable[[Floats], object]) -> Function:
    """Return a summary that skips missing values. The least and the greatest are exact, and may be dates."""

    def summarise(x: Operand, *, na_rm: bool = True) -> Operand:
        is_exact = function in (np.min, np.max) and varies(x) and (is_whole(x) or kind_of(x) == "date")
        if is_exact and x.notna().any():
            values = unfactored(x) if kind_of(x) == "date" else calculate(np.positive, x)
            return as_constant(function(values.dropna()))
        return as_constant(function(_known(x)))

    return summarise


def _spread(function: Callable[..., object], default: int) -> Function:
    """Return a variance or a standard deviation, whose divisor is n - 1 in R and pandas, and n in NumPy."""
    return lambda x, *, ddof=default, na_rm=True: as_constant(function(_known(x, 2), ddof=count(ddof, 0, 1)))


def _quantiles(whole: float, default: Operand = None) -> Function:
    """Return the function for quantiles on a scale from 0 to `whole`. As in R, it gives the quartiles by default."""

    def quantiles(x: Operand, probs: Operand = None, *, q: Operand = default, na_rm: bool = True) -> Operand:
        asked = probs if probs is not None else q if q is not None else [whole * k / 4 for k in range(5)]
        shares = np.array(number_list(asked)) / whole
        if not np.all((shares >= 0) & (shares <= 1)):
            raise Problem(f"a quantile lies from 0 to {whole:g}.")
        return np.quantile(_known(x), shares if isinstance(asked, list) else shares[0]).tolist()

    return quantiles


def _level_places(x: pd.Series, *, _state: State) -> pd.Series:
    """Return pandas' `cat.codes`, which counts the levels from 0."""
    if is_labelled(x):
        raise Problem(f"that gives the places of the labels. For the file's codes, write as.numeric({x.name}).")
    return as_operand(with_levels(x, _state).cat.codes, x.isna())


def _calendar(field: str, x: Operand) -> pd.Series:
    """Return the year or the month of each date."""
    if kind_of(x) != "date":
        raise wrong_kind(x, "a date")
    return normalised(getattr(unfactored(x).dt, field))


def _by_name(functions: dict[str, Function]) -> dict[str, Function]:
    """Return a table with an entry for each of the names that a key lists."""
    return {name: function for names, function in functions.items() for name in names.split()}


# A name that starts with "np." is only for NumPy's function, and one that starts with "." is only for pandas' method.
SUMMARIES = _by_name(
    {
        **{f"{name} np.nan{name}": _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
        "len length .size": lambda x: len(x) if isinstance(x, list) else int(np.sum(~any_missing(x))),
        "IQR": _summary(lambda values: np.ptp(np.quantile(values, [0.25, 0.75]))),
        "sd std": _spread(np.std, 1),
        "var": _spread(np.var, 1),
        "np.std np.nanstd": _spread(np.std, 0),
        "np.var np.nanvar": _spread(np.var, 0),
        "quantile np.nanquantile": _quantiles(1),
        ".quantile": _quantiles(1, 0.5),
        "np.percentile np.nanpercentile": _quantiles(100),
    }
)
"""These reduce a column to a constant, which the evaluator keeps for new rows."""
FUNCTIONS = SUMMARIES | _by_name(
    {
        **{
            name: _elementwise(ufunc)
            for name, ufunc in vars(np).items()
            if isinstance(ufunc, np.ufunc) and ufunc.signature is None and name != "isnan"
            if {f"{'d' * ufunc.nin}->{result}" for result in "d?"} & set(ufunc.types)
        },
        "I .values": lambda x: x,
        "ceiling": _elementwise(np.ceil),
        "exp10": lambda x: calculate(np.power, 10.0, x),
        "log": _log,
        "round np.around": _round,
        "pmin": partial(_extreme, np.minimum),
        "pmax": partial(_extreme, np.maximum),
        "clip": _clip,
        "between": _between,
        "ifelse if_else where": choose,
        "is.na isna isnull isnan": _is_missing,
        "notna notnull": lambda x: negate(_is_missing(x)),
        "fillna coalesce": _fill,
        "as.numeric as.double": _as_numeric,
        "as.integer": _as_integer,
        "as.logical": lambda x: as_operand(numbers(x) != 0, any_missing(x)),
        "as.character": _as_character,
        "as.Date": _as_day,
        ".astype": _astype,
        ".cat.codes": _level_places,
        ".dt.days": lambda x: _as_integer(as_operand(np.floor(np.round(numbers(x), 11)))),
        ".dt.year": partial(_calendar, "year"),
        ".dt.month": partial(_calendar, "month"),
        "c": lambda *parts: [item for part in parts for item in items(part)],
        f"seq {RANGE}": _sequence,
        "factor as.factor": factor,
        "ordered as.ordered": partial(factor, ordered=True),
        "C": lambda x, contrasts=None, *, _state, **options: factor(x, contrasts=contrasts, _state=_state, **options),
        **{name: getattr(_transforms, name) for name in ("relevel", "cut", "ns", "bs", "poly")},
        **{name: partial(_transforms.spline, name) for name in ("cr", "cs", "cc")},
        **{name: partial(_transforms.scaling, name) for name in ("scale", "center", "standardize")},
        **CONTRASTS,
        # The evaluator does these two itself, since they look at the table. Only their signatures are needed.
        "isin": lambda x, values: None,
        "Q": lambda name: None,
    }
)
ATTRIBUTES = (".values", ".size", ".cat.codes", ".dt.days", ".dt.year", ".dt.month")
"""The functions that are written with no brackets, as pandas has them."""


class Call(NamedTuple):
    """A call of one of `FUNCTIONS`. The owner of a method is its first argument."""

    name: str
    arguments: list[ast.expr]
    keywords: dict[str, ast.expr]

    @property
    def parameters(self) -> list[str]:
        """Return the names of the function's parameters."""
        return list(_signature(FUNCTIONS[self.name]).parameters)

    @property
    def fits(self) -> bool:
        """Return whether the function takes these arguments."""
        state = dict.fromkeys({"_state"} & set(self.parameters))
        try:
            _signature(FUNCTIONS[self.name]).bind(*self.arguments, **self.keywords, **state)
        except TypeError:
            return False
        return not any(key.startswith("_") for key in self.keywords)


def find_call(node: ast.Call) -> Call | None:
    """Return the call, or None if its function is not among `FUNCTIONS`."""
    prefix, name, owner = callee(node)
    name = next((known for known in (prefix + name, name) if known in FUNCTIONS and known not in ATTRIBUTES), "")
    # pandas' `where` keeps its owner where the condition holds, which is not what NumPy's does.
    if not name or (owner is not None and name == "where"):
        return None
    if name == ".astype" and [getattr(dtype, "id", None) for dtype in node.args] not in (["int"], ["float"]):
        return None
    keywords = {"start" if word.arg == "from" else word.arg or "_": word.value for word in node.keywords}
    return Call(name, [*([] if owner is None else [owner]), *node.args], keywords)


def unknown_function(node: ast.Call) -> Problem:
    """Return the complaint about a call of a function that is not among `FUNCTIONS`."""
    usual = f"The functions include {_COMMON}. Or compute it as a column."
    return Problem(f"cannot call {ast.unparse(node.func)}(). {_ADVICE.get(callee(node)[1], usual)}")
