"""Weighted least squares for any regression function, by Gauss-Newton directions under Optax's line search."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.errors import DataError
from jaxsurv.kernels._linear import invert
from jaxsurv.runtime._scope import float64

MOST_ITERATIONS = 500
_TOLERANCE = 1e-13
"""The fit stops when a full step would lower the sum of squares by less than this share, and takes that step."""


class NonlinearFit(NamedTuple):
    """Where the search stopped."""

    estimate: Array
    informed: Array
    """False for a parameter whose effect the others can mimic."""
    converged: Array
    iterations: Array


def fit_nonlinear(
    function: Callable[..., Any], x: Array, response: Array, weights: Array, start: Array
) -> NonlinearFit:
    """Minimise Σ w (y − f(x, θ))². The directions are free of the parameters' units."""
    import optax

    def loss(theta: Array) -> Array:
        value = weights @ jnp.where(weights > 0, response - function(x, theta), 0.0) ** 2
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=40, decrease_factor=0.5, increase_factor=4)
    noise = 1e-14 * (weights @ response**2)

    def iterate(state: tuple[NonlinearFit, Any, Array]) -> tuple[NonlinearFit, Any, Array]:
        (theta, _, _, done), memory, _ = state
        slopes = jnp.where(weights[:, None] > 0, jax.jacfwd(function, 1)(x, theta), 0.0)
        pull = (weights * jnp.where(weights > 0, response - function(x, theta), 0.0)) @ slopes
        curvature, value = (slopes.T * weights) @ slopes, loss(theta)
        inverse, informed = invert(curvature, 1e-12 * jnp.diag(curvature))
        direction = inverse @ pull
        converged = jnp.isfinite(value) & (direction @ pull <= _TOLERANCE * (value + noise))
        step, memory = search.update(direction, memory, theta, value=value, grad=-2 * pull, value_fn=loss)
        step = jnp.where(converged, direction, step)
        stuck = ~jnp.isfinite(step).all() | ~step.any()
        return NonlinearFit(jnp.where(stuck, theta, theta + step), informed, converged, done + 1), memory, stuck

    first = NonlinearFit(start, start == start, jnp.bool_(False), jnp.int32(0))
    return jax.lax.while_loop(
        lambda state: ~state[0].converged & ~state[2] & (state[0].iterations < MOST_ITERATIONS),
        iterate,
        (first, search.init(start), jnp.bool_(False)),
    )[0]


def read_start(function: Any, start: Any, x: Any) -> tuple[tuple[str, ...], Any]:
    """The parameters' names and starting values, once the function is known to work on them."""
    if not callable(function) or start is None:
        raise DataError("A nonlinear fit needs both `function(x, theta)`, written in JAX, and `start`.")
    try:
        values = np.array(list(start.values()) if isinstance(start, Mapping) else start, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise DataError("`start` must be a list of finite numbers, or a dict of them that names the parameters.")
    try:
        with float64():
            shape = getattr(jax.eval_shape(function, x, values), "shape", None)
    except (TypeError, ValueError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"`function` cannot be traced by JAX; use jax.numpy, not numpy. It raised: {reason}") from error
    if shape != (len(x),):
        raise DataError(
            "`function(x, theta)` gets the formula's columns as a matrix, so that the first is x[:, 0], and must "
            f"return one value for each row. It returned shape {shape}."
        )
    return tuple(map(str, start)) if isinstance(start, Mapping) else tuple(
        f"theta[{k}]" for k in range(values.size)
    ), values
