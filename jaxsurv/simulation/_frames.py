"""Methods that call a public function on a DataFrame, one replicate at a time, and read its result."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.data import listing
from jaxsurv.errors import DataError, warn
from jaxsurv.results import Coefficients, Curves, HypothesisTest, IncidenceCurves, Result
from jaxsurv.simulation._method import Plain, ResultRows, WrongShape
from jaxsurv.simulation._targets import LOG_HAZARD_RATIO, SURVIVAL, TargetQuantity, Targets, coefficient, from_quantity

_POINTS = {
    "gamma": "tipping γ",
    "count": "tipping count",
    "percentile": "tipping percentile",
    "limit": "robustness value",
}


def _summary(result: Result, times: Floats | None) -> pd.DataFrame:
    """Return a result's table. Curves are read at the data set's `times`."""
    if not isinstance(result, Curves | IncidenceCurves):
        return result.summary()
    if times is None:
        raise WrongShape(
            "returned curves, and the data set has no entry 'times' at which to read them. Add one, or return "
            ".summary(times=[...])."
        )
    return result.summary(times=np.atleast_1d(times))


def _targets(result: object, table: pd.DataFrame) -> Targets:
    """Return what a result says that the rows of its table estimate."""
    from jaxsurv.analysis import Cases, MethodComparison, TippingMap

    if (quantity := getattr(result, "_quantity", None)) is not None:
        by_term = dict(zip(quantity.terms, from_quantity(quantity), strict=True))
        return tuple(by_term.get(term) for term in table.get("term", table.index))
    if isinstance(result, TippingMap):
        return (from_quantity(result._criterion.quantity)[result._criterion.place],) * len(table)
    if isinstance(result, Coefficients) and result._ratio is not None:
        model = None if result._strata is None else (*result.terms, *result._strata)
        return tuple(coefficient(f"log {result._ratio.lower()}", term, model) for term in table.index)
    if isinstance(result, Curves | IncidenceCurves | MethodComparison):
        kind = "cumulative incidence" if isinstance(result, IncidenceCurves) else SURVIVAL
        return tuple(TargetQuantity(kind, f"{time:g}") for time in table["time"])
    return (TargetQuantity(LOG_HAZARD_RATIO),) * len(table) if isinstance(result, Cases) else ()


def _deviates(result: object, table: pd.DataFrame) -> ResultRows:
    """Return the normal deviate of each p-value, with a standard error of 1.

    Between two groups, its sign is that of the second's observed minus expected events.
    """
    deviate = -special.ndtri(table["p_value"].to_numpy(float).clip(1e-300) / 2)
    if isinstance(result, HypothesisTest) and len(counts := result.counts) == 2 and "expected" in counts:
        deviate *= np.sign(counts["observed"].iloc[1] - counts["expected"].iloc[1])
    rows = pd.DataFrame({"estimate": deviate, "std_error": 1.0}, index=table.index)
    return ResultRows(rows, (TargetQuantity("normal deviate of a test"),) * len(rows))


def _read_result(result: object, times: Floats | None) -> object:
    """Return what an analysis of a frame gave as `ResultRows`, or else as an answer that any method may give."""
    if isinstance(result, tuple):
        return result
    if isinstance(result, pd.Series) and "estimate" in result:
        result = pd.DataFrame([result])
    if not isinstance(result, Result | pd.DataFrame):
        if isinstance(result, dict) and "estimate" in result:
            return result
        if not isinstance(result, dict) and np.asarray(result).dtype.kind not in "fiub":
            raise WrongShape(f"returned a {type(result).__name__}, which holds no estimate")
        return result, None
    table = result if isinstance(result, pd.DataFrame) else _summary(result, times)
    if "outcome" in table and (point := next((name for name in _POINTS if name in table), None)):
        points = table[point].astype(float)
        if not (known := np.isfinite(points)).all():
            warn(f"There is no tipping point: the outcome is {table['outcome'][~known].iloc[0]!r}.")
        return ResultRows(points.to_frame("estimate"), (TargetQuantity(_POINTS[point]),) * len(table))
    if "estimate" in table:
        return ResultRows(table, _targets(result, table))
    if "p_value" in table:
        return _deviates(result, table)
    ask = " Ask it a question first, such as .estimate(...) or .cox(...)." if isinstance(result, Result) else ""
    raise WrongShape(f"returned a table with no column 'estimate', but {listing(map(repr, table), 12)}.{ask}")


@dataclass(frozen=True)
class _OnFrame:
    """A method that gives `analyse` each data set as a DataFrame, with a seed."""

    analyse: Callable[[pd.DataFrame, int], object]

    def __call__(self, key: Array, data: Mapping[str, np.ndarray]) -> object:
        rows = len(data["time"])
        frame = pd.DataFrame({name: values for name, values in data.items() if np.shape(values) == (rows,)})
        matrix = np.reshape(data.get("covariates", np.empty((rows, 0))), (rows, -1))
        frame = frame.assign(**{f"x{place}": column for place, column in enumerate(matrix.T)})
        shared = [name for name in ("end", "gamma") if name in data and data[name].ndim == 0]
        frame = frame.assign(**{name: data[name].item() for name in shared})
        return _read_result(self.analyse(frame, int(jax.random.key_data(key)[0])), data.get("times"))


@dataclass(frozen=True)
class _Call:
    """A public function with its formula and its options."""

    function: Callable[..., object]
    formula: str
    options: dict[str, object]

    def __call__(self, frame: pd.DataFrame, seed: int) -> object:
        taken = inspect.signature(self.function).parameters
        ours = {name: value for name, value in (("seed", seed), ("progress", False)) if name in taken}
        return self.function(self.formula, frame, **ours | self.options)


def on_frame(analyse: Callable[..., object], formula: str | None = None, **options: object) -> Plain:
    """Make a method of any public function, which is called on one data set at a time.

    A table of coefficients or contrasts gives its rows: all of them, or those that the design's truth names. Curves are
    read at the data set's "times". A tipping point gives its γ, count or percentile, and `robustness` its limit; each
    fails where there is none. A test gives the normal deviate of its p-value, with an error of 1, so that `power` is
    how often it rejects. With a tuple of names in `run`, the rows of a sweep, a map or a comparison are shared among
    them in order.

    Args:
        analyse: `analyse(frame, seed)` returns a result, a table with an `estimate` for each estimand, or numbers. The
            frame has each entry with a value for each subject, and the covariates as x0, x1 and so on.
        formula: With this, `analyse` is a public function such as `js.cox`, and is given each data set's own seed.
        **options: That function's keywords.

    Returns:
        A method for `run`.

    Example:
        >>> import jaxsurv as js
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm = jnp.arange(200) % 2
        ...     return generators.observe(generators.proportional_times(key, -0.5 * arm), end=1.0) | {"covariates": arm}
        >>> method = methods.on_frame(lambda frame, seed: js.cox("Surv(time, event) ~ x0", frame))
        >>> run(Design(trial, {"arm": -0.5}), {"Cox": method}, replicates=2).summary()["failed"].item()
        0
    """
    if formula is not None:
        return Plain(_OnFrame(_Call(analyse, formula, options)))
    if options or not callable(analyse) or list(inspect.signature(analyse).parameters)[:2] == ["formula", "data"]:
        raise DataError("Give on_frame a function (frame, seed), or a public function and its formula.")
    return Plain(_OnFrame(analyse))


@dataclass(frozen=True)
class _Bayesian:
    """`js.bayesian_sensitivity` with its formula and its options."""

    formula: str
    options: dict[str, Any]

    def __call__(self, frame: pd.DataFrame, seed: int) -> Result:
        from jaxsurv.analysis import bayesian_sensitivity

        return bayesian_sensitivity(self.formula, frame, seed=seed, progress=False, **self.options)


def bayesian(formula: str, **options: object) -> Plain:
    """Make a method of `js.bayesian_sensitivity`, which gives its posterior means and standard deviations.

    Args:
        formula: Of the frame that `on_frame` makes.
        **options: The function's keywords, apart from `seed` and `progress`.

    Returns:
        A method for `run`.
    """
    return Plain(_OnFrame(_Bayesian(formula, options)))
