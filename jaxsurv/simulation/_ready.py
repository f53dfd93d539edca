"""What the ready methods share."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsurv.core import ArraySubjects, Weights
from jaxsurv.data import real_number, whole_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    TIES,
    Fit,
    Indicators,
    Pooled,
    Status,
    Ties,
    choose_bandwidths,
    for_each,
    one_pool,
    resample,
    rubin,
    standardise,
)
from jaxsurv.simulation._targets import LOG_HAZARD_RATIO, LOG_TIME_RATIO, SURVIVAL, Target, Targets, coefficient

Answer = tuple[Array | None, ...]
"""The estimates, their standard errors if there are any, and perhaps their degrees of freedom."""

Data = Mapping[str, Array]
Places = tuple[int, ...] | None
_SHARED = {"ties": TIES, "dist": DISTRIBUTIONS, "presmoother": ("logistic", "kernel"), "clock": ("log", "plain")}
_LEAST = {"m": 2, "neighbors": 1, "categories": 1, "most_events": 1, "resamples": 0}
_RANGES = {"censoring_weight": (0.0, 1.0), "truncate": (1.0, math.inf)}
_SHAPES = {"at_risk_from", "of_cause", "sampling_weight", "last_row"}
_TRACED = ("censoring_weight",)


class Ready:
    """A frozen dataclass that JAX can take apart, so that equal methods share one compiled program."""

    choices: ClassVar[dict[str, tuple[str, ...]]] = {}

    if TYPE_CHECKING:

        def __call__(self, key: Array, data: Data) -> Answer: ...

    def _targets(self, data: Data) -> Targets:
        """What it estimates. The data are traced, apart from "times"."""
        return ()

    def __init_subclass__(cls) -> None:
        def flatten(method: Ready) -> tuple[list[dict[str, Array]], tuple[tuple[str, object], ...]]:
            fields = vars(method)
            traced = {name: fields[name] for name in _TRACED if name in fields}
            return [traced], tuple(item for item in fields.items() if item[0] not in traced)

        def unflatten(static: tuple[tuple[str, object], ...], traced: list[dict[str, Array]]) -> Ready:
            method = object.__new__(cls)
            vars(method).update(dict(static) | traced[0])
            return method

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, list | range):
                object.__setattr__(self, field.name, tuple(value))
            if allowed := (_SHARED | self.choices).get(field.name):
                one_of(field.name, value, allowed)
            if field.name in _LEAST and value is not None:
                whole_number(field.name, value, _LEAST[field.name])
            if field.name in _RANGES and value is not None:
                real_number(field.name, value, *_RANGES[field.name], closed=True)


class Curve(Ready):
    """It estimates the survival of the whole sample at "times"."""

    def _targets(self, data: Data) -> Targets:
        return tuple(Target(SURVIVAL, "" if math.isnan(time) else f"{time:g}") for time in data["times"].tolist())


class Regression(Ready):
    """It estimates the coefficients of `columns`, and gives those in the places `report`."""

    _kind: ClassVar[str] = LOG_TIME_RATIO

    def _targets(self, data: Data) -> Targets:
        every, columns, report = list(named_columns(covariates(data, None))), self.columns, self.report  # type: ignore[attr-defined]
        names = every if columns is None else [every[place] for place in columns]
        model = names if self._kind == LOG_HAZARD_RATIO else None
        found = [coefficient(self._kind, name, model) for name in model or ["Intercept", *names]]
        return tuple(found if report is None else (found[place] for place in report))


def covariates(data: Data, columns: Places) -> Array:
    """The chosen columns, on the last axis."""
    matrix = jnp.asarray(data["covariates"], float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    return matrix if columns is None else chosen(matrix, columns)


def chosen(values: Array, places: Places) -> Array:
    """Some places of the last axis. One out of range raises, which JAX's own indexing would not."""
    return values if places is None else values[..., jnp.array([range(values.shape[-1])[k] for k in places], int)]


def outcome(data: Data, uncensored: bool = False, shapes: bool = False) -> tuple[Array, Array, Array]:
    """The time, the event, and the end of follow-up. The caller says if it reads the data's `shapes` too."""
    for name in () if shapes else sorted(_SHAPES & data.keys()):
        raise DataError(f"The simulated data have {name!r}, which this method would ignore. Use methods.Analysis.")
    time = data["full_time" if uncensored else "time"]
    end = jnp.broadcast_to(data.get("end", jnp.inf), time.shape)
    end = jnp.where(jnp.isfinite(end), end, time.max())
    return (jnp.minimum(time, end), time <= end, end) if uncensored else (time, data["event"] == 1, end)


def shapes_of(data: Data) -> dict[str, Any]:
    """The fields of the cohort that its shapes set."""
    found: dict[str, Any] = {"entry": data.get("at_risk_from"), "subject": data.get("last_row")}
    if "sampling_weight" in data:
        found["weighting"] = Weights(scale=data["sampling_weight"] / data["sampling_weight"].mean())
    if "of_cause" in data and (causes := data["of_cause"].shape[1]) > 1:
        known = data["of_cause"] @ (1 + jnp.arange(causes))
        found |= {"causes": causes, "status": jnp.where(known > 0, known, -1 * (data["event"] == 1)).astype(jnp.int8)}
    return found


def named_columns(matrix: Array) -> dict[str, Array]:
    """As x0, x1 and so on."""
    return {f"x{place}": column for place, column in enumerate(matrix.T)}


def subjects_of(
    data: Data, columns: Places, ties: Ties = "efron", gamma: ArrayLike = 0.0, most: int | None = None
) -> ArraySubjects:
    """For a model of these columns."""
    entries = named_columns(covariates(data, columns))
    return ArraySubjects(outcome(data), entries, " + ".join(entries) or "1", ties, instant=gamma == jnp.inf, most=most)


def with_errors(found: Pooled) -> tuple[Array, Array, Array]:
    """As a method returns them."""
    return found.estimate, jnp.sqrt(found.variance), found.df


def unless_failed(fit: Fit, values: Array) -> Array:
    """NaN, which marks a failed replicate, unless the fit converged."""
    return jnp.where(fit.status == Status.CONVERGED.value, values, jnp.nan)


def pooled(impute: Callable[[Array], tuple[Array, Array]], key: Array, m: int) -> tuple[Array, Array, Array]:
    """Rubin's rules over m imputations, each of which gives estimates and variances."""
    return with_errors(rubin(*for_each(impute, jax.random.split(key, m), 10)))


def bootstrapped(
    estimate: Callable[[Array], Array], key: Array, rows: int, resamples: int
) -> tuple[Array, Array | None]:
    """An estimate from counts, and its bootstrap error over the samples that give one. With no resamples, no error."""
    if not resamples:
        return estimate(jnp.ones(rows)), None
    counts = jax.vmap(lambda each: resample(each, one_pool(rows), 0)[0])(jax.random.split(key, resamples + 1))
    found = for_each(estimate, counts.at[0].set(1.0), _divisor(resamples + 1))
    mostly = jnp.isnan(found[1:]).mean(axis=0) < 0.5
    return found[0], jnp.where(mostly, jnp.nanstd(found[1:], axis=0, ddof=1), jnp.nan)


def _divisor(count: int) -> int:
    """A batch size that leaves no remainder, which would be compiled apart."""
    return max(size for size in range(1, 26) if count % size == 0)


def indicators(data: Data, columns: Places, presmoother: str, clock: str) -> Indicators:
    """A presmoother's input: the covariates, and time or its log."""
    time, event, _ = outcome(data)
    known = data.get("known", jnp.ones_like(event)) == 1
    matrix = standardise(jnp.column_stack([covariates(data, columns), jnp.log(time) if clock == "log" else time]))[0]
    if presmoother == "kernel":
        matrix /= choose_bandwidths(matrix, event * 1.0, known * 1.0)
    return Indicators(matrix, event * 1.0, known, jnp.zeros(matrix.shape[1] + 1), jnp.float64(0))
