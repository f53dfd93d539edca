"""Functions that reduce a column to a constant. They pass over missing values, and keep their answer for new rows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.data._factors import YES, State, count, numbers
from jaxsurv.data._values import Problem, Value, constant, dates

_QUARTILES = Value(tuple(map(constant, np.linspace(0, 1, 5))), "list")


def _known(x: Value) -> Floats:
    if x.kind == "list":
        return np.array(numbers(x))
    data = x.numbers() if x.exact is None else x.exact
    if np.all(x.missing):
        raise Problem(f"{x.name} is missing in every row.")
    return np.asarray(data)[~np.asarray(x.missing)]


def _reduce(function: Callable[[Floats], float], x: Value, state: State) -> Value:
    if not state:
        exact = function in (np.min, np.max)
        if x.kind == "date" and not exact:
            raise x.not_a("a number")
        found = function(_known(x) if exact else _known(x).astype(float))
        state["value"] = dates(found, False, x.zone) if x.kind == "date" else constant(found)
    return state["value"]


def _summary(function: Callable[[Floats], float]) -> Callable[..., Value]:
    def summarise(x: Value, *, na_rm: Value = YES, _state: State) -> Value:
        return _reduce(function, x, _state)

    return summarise


def _spread(function: Callable[..., float], default: int) -> Callable[..., Value]:
    def summarise(x: Value, *, ddof: Value | None = None, na_rm: Value = YES, _state: State) -> Value:
        if not _state and _known(x).size < 2:
            raise Problem(f"{x.name} has one value, and so no spread.")
        return _reduce(partial(function, ddof=default if ddof is None else count(ddof, 0, 1)), x, _state)

    return summarise


def _quantiles(whole: float, default: Value = _QUARTILES) -> Callable[..., Value]:
    def summarise(
        x: Value, probs: Value | None = None, *, q: Value | None = None, na_rm: Value = YES, _state: State
    ) -> Value:
        asked = probs or q or default
        shares = np.array(numbers(asked)) / whole
        if not np.all((shares >= 0) & (shares <= 1)):
            raise Problem(f"a quantile lies from 0 to {whole:g}.")
        if not _state:
            x.each_row().numbers()
            _state["value"] = tuple(map(constant, np.quantile(_known(x).astype(float), shares)))
        return Value(_state["value"], "list") if asked.kind == "list" else _state["value"][0]

    return summarise


def _interquartile_range(data: Floats) -> float:
    return float(np.ptp(np.quantile(data, [0.25, 0.75])))


_PLAIN: dict[str, Callable[[Floats], float]] = {
    name: getattr(np, name) for name in ("mean", "median", "min", "max", "sum")
}
SUMMARIES: dict[str, Callable[..., Value]] = {
    **{prefix + name: _summary(function) for name, function in _PLAIN.items() for prefix in ("", "np.nan")},
    **dict.fromkeys(("len", "length"), _summary(len)),
    "IQR": _summary(_interquartile_range),
    **dict.fromkeys(("sd", "std"), _spread(np.std, 1)),
    **dict.fromkeys(("np.std", "np.nanstd"), _spread(np.std, 0)),
    "var": _spread(np.var, 1),
    **dict.fromkeys(("np.var", "np.nanvar"), _spread(np.var, 0)),
    **dict.fromkeys(("quantile", "np.nanquantile"), _quantiles(1)),
    ".quantile": _quantiles(1, constant(0.5)),
    **dict.fromkeys(("np.percentile", "np.nanpercentile"), _quantiles(100)),
}
