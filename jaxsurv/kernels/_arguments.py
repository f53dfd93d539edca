"""Checks on the arguments of the public kernels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsurv.errors import DataError, JaxsurvError


def require_float64() -> None:
    """Refuse to compute in single precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JaxsurvError(
            "jaxsurv.kernels needs float64. Call jax.config.update('jax_enable_x64', True) at start-up, "
            "or work inside `with jax.enable_x64(True):`."
        )


def per_row(name: str, values: ArrayLike, rows: int) -> Float[Array, " rows"]:
    """A number, or one for each row, as float64."""
    values = jnp.asarray(values, jnp.float64)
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
    require_float64()
    time = jnp.asarray(time, jnp.float64)
    if time.ndim != 1 or time.size == 0:
        raise DataError(f"`time` has shape {time.shape}; give one data set, and use jax.vmap for several.")
    event = per_row("event", event, time.size)
    valid = holds(
        (jnp.isfinite(time) & (time >= 0), "`time` must be finite and not negative."),
        ((event == 0) | (event == 1), "`event` must be 0/1 or boolean; state the event's code, as in `status == 2`."),
    )
    return time, event == 1, valid


def matrix(covariates: ArrayLike, rows: int) -> tuple[Float[Array, "rows terms"], Bool[Array, ""]]:
    """Covariates with a row per subject, and whether their values are valid."""
    covariates = jnp.asarray(covariates, jnp.float64)
    if covariates.ndim != 2 or covariates.shape[0] != rows:
        raise DataError(f"`covariates` has shape {covariates.shape}; it needs ({rows}, number of terms).")
    return covariates, holds((jnp.isfinite(covariates), "`covariates` must be finite, with no missing value."))


def coefficients(beta: ArrayLike, terms: int) -> Float[Array, " terms"]:
    """One coefficient for each column."""
    beta = jnp.asarray(beta, jnp.float64)
    if beta.shape != (terms,):
        raise DataError(f"`beta` has shape {beta.shape}; it needs one element for each of the {terms} columns.")
    return beta


def row_weights(weights: ArrayLike | None, rows: int) -> tuple[Float[Array, " rows"], Bool[Array, ""]]:
    """Weights, 1 by default, and whether their values are valid."""
    weights = per_row("weights", 1.0 if weights is None else weights, rows)
    return weights, holds((jnp.isfinite(weights) & (weights >= 0), "`weights` must be finite and not negative."))
