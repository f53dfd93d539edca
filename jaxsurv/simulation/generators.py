"""Pieces from which to build a design. All are pure JAX functions, with an element for each subject."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv.errors import one_of
from jaxsurv.numerics._distributions import DISTRIBUTIONS, Distribution, inverse_log_survival

__all__ = [
    "accelerated_times",
    "dependent_censoring",
    "hide_indicators",
    "marker_paths",
    "observe",
    "proportional_times",
    "shift_after",
    "times_from_hazards",
]


def proportional_times(key: PRNGKeyArray, log_rate: ArrayLike, shape: Any = 1.0) -> Array:
    """Times whose cumulative hazard is exp(log_rate) × t^shape."""
    return (jax.random.exponential(key, jnp.shape(log_rate)) / jnp.exp(log_rate)) ** (1 / shape)


def accelerated_times(
    key: PRNGKeyArray, location: ArrayLike, scale: Any = 1.0, dist: Distribution = "lognormal"
) -> Array:
    """Times with log T = location + scale × W."""
    one_of("dist", dist, DISTRIBUTIONS)
    return jnp.exp(location + scale * inverse_log_survival(-jax.random.exponential(key, jnp.shape(location)), dist))


def observe(failure: Array, censoring: ArrayLike = math.inf, end: ArrayLike = math.inf) -> dict[str, Array]:
    """The entries "time", "event" and "end" that the ready methods read, and the uncensored "full_time"."""
    last = jnp.minimum(censoring, end)
    ends = jnp.broadcast_to(end, failure.shape)
    return {"time": jnp.minimum(failure, last), "event": failure <= last, "end": ends, "full_time": failure}


def dependent_censoring(
    key: PRNGKeyArray, failure: Array, log_rate: ArrayLike, shape: Any = 1.0, end: ArrayLike = math.inf
) -> dict[str, Array]:
    """`observe`, with dropout from a proportional-hazards model. Let `log_rate` share covariates with `failure`."""
    return observe(failure, proportional_times(key, jnp.broadcast_to(log_rate, failure.shape), shape), end)


def shift_after(failure: Array, censoring: Array, gamma: ArrayLike, shape: Any = 1.0) -> Array:
    """What `proportional_times` of this shape become if the hazard is multiplied by exp γ after `censoring`."""
    start = jnp.minimum(failure, censoring) ** shape
    return jnp.where(failure > censoring, (start + (failure**shape - start) / jnp.exp(gamma)) ** (1 / shape), failure)


def marker_paths(key: PRNGKeyArray, grid: ArrayLike, start: Array, slope: Any = 0.0, volatility: Any = 0.0) -> Array:
    """(subjects, grid) values of start + slope × t + volatility × Brownian motion, on a grid that begins at 0."""
    grid = jnp.asarray(grid)
    steps = jax.random.normal(key, (start.size, grid.size)) * jnp.sqrt(jnp.diff(grid, prepend=0))
    return start[:, None] + jnp.asarray(slope)[..., None] * grid + volatility * jnp.cumsum(steps, axis=1)


def times_from_hazards(key: PRNGKeyArray, grid: ArrayLike, hazards: Array) -> Array:
    """Times under (subjects, grid) hazards, each of which holds until the next point, and the last for ever."""
    grid, reserve = jnp.asarray(grid), jax.random.exponential(key, (len(hazards), 1))
    reached = jnp.cumsum(jnp.pad(hazards[:, :-1] * jnp.diff(grid), ((0, 0), (1, 0))), axis=1)
    place = jnp.sum(reached[:, 1:] <= reserve, axis=1, keepdims=True)
    wait = (reserve - jnp.take_along_axis(reached, place, 1)) / jnp.take_along_axis(hazards, place, 1)
    return (grid[place] + wait)[:, 0]


def hide_indicators(key: PRNGKeyArray, data: dict[str, Array], log_odds: ArrayLike) -> dict[str, Array]:
    """Add "known", which is false with these log odds. "event" is false there too, so that no method can peek."""
    known = jax.random.uniform(key, data["event"].shape) >= jax.nn.sigmoid(log_odds)
    return data | {"known": known, "event": data["event"] & known}
