"""What a method is, what it reads of a simulated data set, and what it returns.

A method is a function `(key, data)`. A user's own may be marked by `plain` or `estimating`, and the library's are
`Ready`. Whatever form an answer takes, `tabulate` turns it into one array.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.data import listing, real_number, whole_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import DISTRIBUTIONS, TIE_TOLERANCE, TIES, kaplan_meier, rank_times
from jaxsurv.simulation._targets import (
    LOG_HAZARD_RATIO,
    LOG_TIME_RATIO,
    SURVIVAL,
    Declared,
    TargetQuantity,
    Targets,
    coefficient,
)

Data = Mapping[str, Array]
"""One simulated data set, by the names of its entries."""
Reply = tuple[Array | None, ...]
"""A method's estimates, their standard errors if it has any, and perhaps their degrees of freedom."""
Places = tuple[int, ...] | None
"""The places of some columns or coefficients, or None for all of them."""

_CHOICES = {"ties": TIES, "dist": DISTRIBUTIONS, "presmoother": ("logistic", "kernel"), "clock": ("log", "plain")}
_LEAST = {"m": 2, "neighbors": 1, "categories": 1, "most_events": 1, "resamples": 0}
_RANGES = {"censoring_weight": (0.0, 1.0), "truncate": (1.0, math.inf)}
_SHAPE_ENTRIES = {"at_risk_from", "of_cause", "sampling_weight", "last_row", "seen_free"}


@dataclass(frozen=True)
class Plain:
    """A method that runs as plain Python, one replicate at a time."""

    function: Callable[..., object]


Method = Callable[..., object] | Plain


@dataclass(frozen=True)
class Estimating:
    """A method, with what its user says that it estimates."""

    estimand: Declared
    method: Method


Methods = Mapping[Any, Method | Estimating]
"""A study's methods. The key is a name, or a tuple of names if the method returns a row for each."""
NamedMethod = tuple[tuple[str, ...], Method]
"""The names of a method's rows, and the method."""


def plain(function: Callable[..., object]) -> Plain:
    """Mark a method as plain Python, to be called on NumPy arrays one replicate at a time.

    A function that JAX cannot trace is run this way even without the mark. A `JaxsurvError` from it counts as a failed
    replicate; any other error stops the study.

    Args:
        function: A method `(key, data)`, as in `run`.

    Returns:
        The method, marked.

    Example:
        >>> import jax, statistics
        >>> from jaxsurv.simulation import Design, plain, run
        >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"median": 0.0})
        >>> median = plain(lambda key, data: (statistics.median(data["x"]), None))
        >>> len(run(design, {"Median": median}, replicates=20).to_frame())
        20
    """
    return Plain(function)


def estimating(estimand: Declared, method: Method) -> Estimating:
    """Say what a method of your own estimates, so that `run` warns if the truth or another method is something else.

    Args:
        estimand: One of `js.estimands`. Or words, such as "log hazard ratio", "log time ratio", "survival at 1" or
            "difference in RMST to 2"; or a list of words, with one for each of the design's estimands.
        method: As in `run`.

    Returns:
        The method, marked. Its numbers and its checkpoints are unchanged.

    Example:
        >>> import jax
        >>> from jaxsurv.simulation import Design, estimating, run
        >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"x": 0.0}, estimand="mean")
        >>> run(design, {"Mean": estimating("mean", lambda key, data: (data["x"].mean(), 0.2))}, replicates=20).targets
        {'Mean': ('mean',)}
    """
    return Estimating(estimand, method)


class Ready:
    """A method of the library's. Each is a frozen dataclass, so that equal methods share one compiled program."""

    choices: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The values that a field may take, besides the fields that all methods check alike."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, list | range):
                object.__setattr__(self, field.name, tuple(value))
            if (allowed := (_CHOICES | self.choices).get(field.name)) and value is not field.default:
                one_of(field.name, value, allowed)
            if field.name in _LEAST and value is not None:
                whole_number(field.name, value, _LEAST[field.name])
            if field.name in _RANGES and value is not None:
                real_number(field.name, value, *_RANGES[field.name], closed=True)

    def __call__(self, key: Array, data: Data) -> Reply:
        raise NotImplementedError

    def _rows(self, name: str) -> tuple[str, ...]:
        """Return the names of its rows in a study that calls it `name`."""
        return (name,)

    def _targets(self, data: Data) -> Targets:
        """Return what it estimates. The data are traced, apart from "times"."""
        raise NotImplementedError


class CurveMethod(Ready):
    """A method that estimates the survival of the whole sample at the data set's "times"."""

    def _targets(self, data: Data) -> Targets:
        return tuple(
            TargetQuantity(SURVIVAL, "" if math.isnan(time) else f"{time:g}") for time in data["times"].tolist()
        )


class RegressionMethod(Ready):
    """A method that estimates the coefficients of `columns`, and gives those in the places `report`."""

    columns: Places
    report: Places
    _kind: ClassVar[str] = LOG_TIME_RATIO

    def _targets(self, data: Data) -> Targets:
        names = column_names(data, self.columns)
        if self._kind == LOG_HAZARD_RATIO:
            targets = [coefficient(self._kind, name, names) for name in names]
        else:
            targets = [coefficient(self._kind, name) for name in ["Intercept", *names]]
        return tuple(targets if self.report is None else (targets[place] for place in self.report))


def read_methods(methods: object) -> tuple[list[NamedMethod], dict[str, Declared]]:
    """Check the methods given to `run`. Return them with their names, and what any is declared to estimate."""
    if isinstance(methods, list | tuple):
        unmarked = [method.method if isinstance(method, Estimating) else method for method in methods]
        labels = [getattr(method, "__name__", type(method).__name__) for method in unmarked]
        given = list(zip(labels, methods, strict=True))
    else:
        given = list(methods.items()) if isinstance(methods, Mapping) else []
    named, declared = list[NamedMethod](), dict[str, Declared]()
    for label, marked in given:
        method = marked.method if isinstance(marked, Estimating) else marked
        if isinstance(method, type) or not (callable(method) or isinstance(method, Plain)):
            raise DataError(f"The method {label!r} must be a function (key, data), or a ready method such as Cox().")
        if isinstance(label, tuple):
            names = tuple(map(str, label))
        else:
            names = method._rows(str(label)) if isinstance(method, Ready) else (str(label),)
        if isinstance(marked, Estimating):
            declared[names[0]] = marked.estimand
        named.append((names, method))
    rows = [name for names, _ in named for name in names]
    if not rows or len(set(rows)) < len(rows):
        raise DataError("`methods` must be a dict from distinct names to methods, with at least one.")
    return named, declared


def chosen(values: Array, places: Places) -> Array:
    """Return some places of the last axis. One out of range raises, which JAX's own indexing would not."""
    return values if places is None else values[..., jnp.array([range(values.shape[-1])[k] for k in places], int)]


def covariates(data: Data, columns: Places = None) -> Array:
    """Return these columns of the entry "covariates", on the last axis."""
    matrix = jnp.asarray(data["covariates"], float)
    return chosen(matrix[:, None] if matrix.ndim == 1 else matrix, columns)


def column_names(data: Data, columns: Places = None) -> list[str]:
    """Return the names of these columns of "covariates", which are x0, x1 and so on."""
    names = [f"x{place}" for place in range(covariates(data).shape[-1])]
    return names if columns is None else [names[place] for place in columns]


def outcome(data: Data, uncensored: bool = False, shapes: bool = False) -> tuple[Array, Array, Array]:
    """Return each subject's time, event and end of follow-up; if `uncensored`, as if nobody had dropped out.

    Late entry, causes, weights, split rows and intervals are refused, unless the caller reads those `shapes` too.
    """
    if not shapes and (ignored := sorted(_SHAPE_ENTRIES & data.keys() - ({"seen_free"} if uncensored else set()))):
        dating = " To take the times as exact, apply generators.dated first." if "seen_free" in ignored else ""
        raise DataError(
            f"The simulated data have {ignored[0]!r}, which this method would ignore. Use methods.Analysis.{dating}"
        )
    time = data["full_time" if uncensored else "time"]
    end = jnp.broadcast_to(data.get("end", jnp.inf), time.shape)
    end = jnp.where(jnp.isfinite(end), end, time.max())
    return (jnp.minimum(time, end), time <= end, end) if uncensored else (time, data["event"] == 1, end)


def slots_reached(slot_time: Array, times: Array) -> Array:
    """Count the slots that lie at or before each of `times`."""
    return jnp.searchsorted(slot_time, jnp.atleast_1d(times) * (1 + TIE_TOLERANCE), side="right")


def survival_at(time: Array, event: Array, weight: Array, times: Array) -> tuple[Array, Array]:
    """Return Kaplan and Meier's curve at `times`, with Greenwood's variance. It is level after the last follow-up."""
    risk, slot_time = rank_times(time, event)
    curve, place = kaplan_meier(risk, weight), slots_reached(slot_time, times)
    return jnp.append(1.0, curve.survival)[place], jnp.append(0.0, curve.variance)[place]


class WrongShape(DataError):
    """An answer has a form that no replicate could give rightly. It stops the study."""


class ResultRows(NamedTuple):
    """A public function's rows, with an `estimate` and perhaps a `std_error` and `df`; and what each estimates."""

    rows: pd.DataFrame
    targets: Targets

    def arranged(self, variants: int, estimands: tuple[str, ...]) -> tuple[tuple[Floats | None, ...], list[Targets]]:
        """Return the rows as the answer of a method with so many names, and the targets under each name.

        If there are too many rows, those that the estimands name are kept.
        """
        labels, shape = list(map(str, self.rows.get("term", self.rows.index))), (variants, len(estimands))
        places: Rows = np.arange(len(labels))
        if places.size != variants * len(estimands):
            named = [[place for place, label in enumerate(labels) if label == name] for name in estimands]
            if any(len(rows) != variants for rows in named):
                raise WrongShape(
                    f"returned {places.size} rows ({listing(labels)}), and needs {variants * len(estimands)}, for "
                    f"{list(estimands)}. Choose among the rows of .summary(), or give it a tuple of names."
                )
            places = np.transpose(named)
        places = places.reshape(shape)
        estimate, error, df = (
            self.rows[name].to_numpy(float)[places] if name in self.rows else None
            for name in ("estimate", "std_error", "df")
        )
        targets = [tuple(self.targets[place] for place in row) if self.targets else () for row in places.tolist()]
        return (estimate, error) if df is None else (estimate, error, df), targets


def tabulate(answer: object, variants: int, estimands: tuple[str, ...], xp: ModuleType) -> AnyArray:
    """Return a method's answer as an array of (names, estimands, 3): the estimate, its error and its df.

    A method that gives no errors gets NaN for both, and one that gives no df gets infinity.
    """
    if isinstance(answer, Mapping) and estimands[0] not in answer:
        if "estimate" not in answer:
            raise WrongShape(f"returned no entry 'estimate', but {listing(map(repr, answer)) or 'an empty dict'}")
        answer = answer["estimate"], answer.get("std_error"), answer.get("df", math.inf)
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
        raise WrongShape("returned something other than (estimates, standard_errors), or those and their df")
    given: tuple[AnyArray, ...] = (*answer, math.inf)[:3] if answer[1] is not None else (answer[0], math.nan, math.nan)
    shape, parts = (variants, len(estimands)), list[AnyArray]()
    for part in given:
        if isinstance(part, Mapping) or (hasattr(part, "iloc") and part.index.dtype.kind not in "iu"):
            if absent := [name for name in estimands if name not in part]:
                raise WrongShape(f"returned no value for the estimand {absent[0]!r}")
            part = xp.stack([xp.asarray(part[name]) for name in estimands], axis=-1)
        values = xp.asarray(part, dtype=np.float64)
        filler = (isinstance(part, float) and not math.isfinite(part)) or (len(parts) == 2 and values.ndim == 0)
        if not filler and tuple(n for n in values.shape if n != 1) != tuple(n for n in shape if n != 1):
            wanted = shape if variants > 1 else shape[1:]
            raise WrongShape(
                f"returned shape {values.shape}, and needs {wanted}: a value for each of {list(estimands)}"
            )
        parts.append(xp.full(shape, values) if filler else values.reshape(shape))
    return xp.stack(parts, axis=-1)


def explain(error: Exception, data: Mapping[str, object]) -> str:
    """Say what went wrong in a method or a truth, in words that follow its name."""
    if isinstance(error, KeyError) and error.args and isinstance(name := error.args[0], str) and name not in data:
        return f"looked for an entry {name!r}, and found none. The data set has {listing(map(repr, data), 20)}."
    if isinstance(error, KeyError):
        return f"looked for an entry in something that it had made, and found none: {error}"
    return str(error) if isinstance(error, WrongShape) else f"raised {type(error).__name__}: {error}"
