"""Weighted least squares for any regression function, by Gauss-Newton directions under Optax's line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import Tree
from jaxsurv.numerics._linear import invert

Regression = Callable[[Array, Array], Array]
"""From the columns and the parameters to each row's mean."""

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


def fit_nonlinear(function: Regression, x: Array, response: Array, weights: Array, start: Array) -> NonlinearFit:
    """Minimise Σ w (y − f(x, θ))². The directions are free of the parameters' units."""
    import optax

    def loss(theta: Array) -> Array:
        value = weights @ jnp.where(weights > 0, response - function(x, theta), 0.0) ** 2
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=40, decrease_factor=0.5, increase_factor=4)
    noise = 1e-14 * (weights @ response**2)

    def iterate(state: tuple[NonlinearFit, Tree, Array]) -> tuple[NonlinearFit, Tree, Array]:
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
