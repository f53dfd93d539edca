"""Checks on the arguments of the public kernels."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurv.errors import DataError, JaxsurvError, one_of
from jaxsurv.numerics import TIE_TOLERANCE, RiskSets, rank_rows

WeightType = Literal["frequency", "sampling"]


def require_float64() -> None:
    """Refuse to compute in single precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JaxsurvError(
            "This kernel needs float64. Call jax.config.update('jax_enable_x64', True) at start-up, "
            "or work inside `with jax.enable_x64(True):`."
        )


def numbers(name: str, values: ArrayLike) -> Float[Array, "..."]:
    """Read an array as float64 if that is enabled, and as float32 if not."""
    try:
        return jnp.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"`{name}` must be an array of numbers.") from error


def nan_unless(valid: Bool[Array, ""]) -> Float[Array, ""]:
    """A factor that spoils a result, and its derivatives too."""
    return jnp.where(valid, 1.0, jnp.nan)


def per_row(name: str, values: ArrayLike, rows: int) -> Float[Array, " rows"]:
    """A number, or one for each row."""
    values = numbers(name, values)
    if values.shape not in ((), (rows,)):
        raise DataError(f"`{name}` has shape {values.shape}; give a number, or one for each of the {rows} rows.")
    return jnp.broadcast_to(values, (rows,))


def holds(*rules: tuple[Bool[Array, "..."], str]) -> Bool[Array, ""]:
    """Raise for a rule that is broken. While tracing, values are unknown: the caller must use the flag returned."""
    valid = jnp.asarray(True)
    for rule, message in rules:
        kept = jnp.all(rule)
        if not isinstance(kept, jax.core.Tracer) and not kept:
            raise DataError(message)
        valid &= kept
    return valid


def outcome(time: ArrayLike, event: ArrayLike) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Bool[Array, ""]]:
    """Times and events, and whether their values are valid."""
    time = numbers("time", time)
    if time.ndim != 1 or time.size == 0:
        raise DataError(f"`time` has shape {time.shape}; give one data set, and use jax.vmap for several.")
    event = per_row("event", event, time.size)
    valid = holds(
        (jnp.isfinite(time) & (time >= 0), "`time` must be finite and not negative."),
        ((event == 0) | (event == 1), "`event` must be 0/1 or boolean; state the event's code, as in `status == 2`."),
    )
    return time, event == 1, valid


def matrix(covariates: ArrayLike, rows: int) -> tuple[Float[Array, "rows terms"], Bool[Array, ""]]:
    """Covariates with a row per subject, and whether their values are valid. A vector is one column."""
    covariates = numbers("covariates", covariates)
    if covariates.shape == (rows,):
        covariates = covariates[:, None]
    if covariates.ndim != 2 or covariates.shape[0] != rows:
        raise DataError(f"`covariates` has shape {covariates.shape}; it needs ({rows}, number of terms).")
    return covariates, holds((jnp.isfinite(covariates), "`covariates` must be finite, with no missing value."))


def coefficients(beta: ArrayLike, terms: int) -> Float[Array, " terms"]:
    """Read the coefficients, of which there must be one for each column."""
    beta = jnp.atleast_1d(numbers("beta", beta))
    if beta.shape != (terms,):
        raise DataError(f"`beta` has shape {beta.shape}; it needs one element for each of the {terms} columns.")
    return beta


def row_weights(weights: ArrayLike | None, rows: int) -> tuple[Float[Array, " rows"], Bool[Array, ""]]:
    """Weights, 1 by default, and whether their values are valid."""
    weights = per_row("weights", 1.0 if weights is None else weights, rows)
    return weights, holds((jnp.isfinite(weights) & (weights >= 0), "`weights` must be finite and not negative."))


def aft_weights(time: Array, event: Array, weights: ArrayLike | None) -> tuple[Float[Array, " rows"], Bool[Array, ""]]:
    """Read the weights as `row_weights` does, for a model of log time."""
    weights, valid = row_weights(weights, time.size)
    return weights, valid & holds(
        (~event | (time > 0) | (weights == 0), "An event is at time 0, whose log is undefined.")
    )


class CheckedRows(NamedTuple):
    """What a Cox model knows of the rows, beyond their covariates."""

    time: Float[Array, " rows"]
    event: Bool[Array, " rows"]
    weights: Float[Array, " rows"]
    copies: Float[Array, " rows"]
    """How many subjects each row stands for in a tie. A derivative in the weights holds these fixed."""
    strata: Array | None
    entry: Float[Array, " rows"] | None

    def risk(self) -> RiskSets:
        return rank_rows(self.time, self.event, self.strata, self.entry)


def _labels(strata: ArrayLike, rows: int) -> tuple[Array, Bool[Array, ""]]:
    """Labels on the host become codes there, so they may be text, or integers too long for the device."""
    if np.shape(strata) != (rows,):
        raise DataError(f"`strata` has shape {np.shape(strata)}; give a label for each of the {rows} rows.")
    if isinstance(strata, jax.Array):
        known = ~jnp.isnan(strata)
    else:
        strata = jnp.asarray(pd.factorize(pd.Series(strata))[0])
        known = strata >= 0
    return lax.stop_gradient(strata), holds((known, "`strata` has a missing value."))


def cox_rows(
    time: Array,
    event: Array,
    weights: ArrayLike | None,
    weight_type: WeightType | None,
    strata: ArrayLike | None,
    entry: ArrayLike | None,
) -> tuple[CheckedRows, Bool[Array, ""]]:
    """The rows, and whether their values are valid."""
    weights, valid = row_weights(weights, time.size)
    fixed = lax.stop_gradient(weights)
    frequency = jnp.all(fixed == jnp.round(fixed))
    if weight_type is not None:
        one_of("weight_type", weight_type, ("frequency", "sampling"))
        if weight_type == "frequency":
            valid &= holds((frequency, "Frequency `weights` must be whole numbers."))
        frequency &= weight_type == "frequency"
    labels = starts = None
    if strata is not None:
        labels, known = _labels(strata, time.size)
        valid &= known
    if entry is not None:
        starts = per_row("entry", entry, time.size)
        valid &= holds(
            (starts <= time, "`entry` is missing, or after the row's time."),
            (
                ~event | (weights == 0) | (starts < time * (1 - TIE_TOLERANCE)),
                "An event is at its own `entry`, when it is not yet at risk.",
            ),
        )
    return CheckedRows(time, event, weights, jnp.where(frequency, fixed, fixed > 0), labels, starts), valid
