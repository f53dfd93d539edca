"""Pieces from which to build a design. All are pure JAX functions, with an element for each subject."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv.errors import one_of
from jaxsurv.numerics import DISTRIBUTIONS, Distribution, inverse_log_survival
from jaxsurv.simulation._registry import (
    competing_risks,
    enter_late,
    hide_causes,
    sample_unequally,
    split_rows,
    uncensored,
)

__all__ = [
    "accelerated_times",
    "competing_risks",
    "dependent_censoring",
    "enter_late",
    "hide_causes",
    "hide_indicators",
    "marker_paths",
    "observe",
    "proportional_times",
    "sample_unequally",
    "shift_after",
    "split_rows",
    "times_from_hazards",
    "uncensored",
]


def proportional_times(key: PRNGKeyArray, log_rate: ArrayLike, shape: ArrayLike = 1.0) -> Array:
    """Times whose cumulative hazard is exp(log_rate) × t^shape.

    Args:
        key: A JAX random key.
        log_rate: One for each subject.
        shape: The Weibull shape; 1 gives a constant hazard.

    Returns:
        A time for each subject.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> round(float(generators.proportional_times(jax.random.key(0), jnp.full(10_000, jnp.log(2))).mean()), 1)
        0.5
    """
    return (jax.random.exponential(key, jnp.shape(log_rate)) / jnp.exp(log_rate)) ** (1 / shape)


def accelerated_times(
    key: PRNGKeyArray, location: ArrayLike, scale: ArrayLike = 1.0, dist: Distribution = "lognormal"
) -> Array:
    """Times with log T = location + scale × W.

    Args:
        key: A JAX random key.
        location: One for each subject.
        scale: Of the error.
        dist: That of T, as in `js.aft`.

    Returns:
        A time for each subject.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> times = generators.accelerated_times(jax.random.key(0), jnp.ones(10_000), dist="loglogistic")
        >>> round(float(jnp.log(times).mean()), 1)
        1.0
    """
    one_of("dist", dist, DISTRIBUTIONS)
    return jnp.exp(location + scale * inverse_log_survival(-jax.random.exponential(key, jnp.shape(location)), dist))


def observe(failure: Array, censoring: ArrayLike = math.inf, end: ArrayLike = math.inf) -> dict[str, Array]:
    """What a study sees of these times.

    Args:
        failure: When each subject has the event.
        censoring: When they drop out; by default never.
        end: When their follow-up ends; by default never.

    Returns:
        The entries "time", "event" and "end" that the ready methods read, and the uncensored "full_time".

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.observe(jnp.array([1.0, 3.0]), end=2.0)
        >>> data["time"].tolist(), data["event"].tolist()
        ([1.0, 2.0], [True, False])
    """
    last = jnp.minimum(censoring, end)
    ends = jnp.broadcast_to(end, failure.shape)
    return {"time": jnp.minimum(failure, last), "event": failure <= last, "end": ends, "full_time": failure}


def dependent_censoring(
    key: PRNGKeyArray, failure: Array, log_rate: ArrayLike, shape: ArrayLike = 1.0, end: ArrayLike = math.inf
) -> dict[str, Array]:
    """`observe`, with dropout from a proportional-hazards model.

    Args:
        key: A JAX random key.
        failure, end: As in `observe`.
        log_rate, shape: Of dropout, as in `proportional_times`. Let `log_rate` share covariates with `failure`.

    Returns:
        The entries of `observe`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.dependent_censoring(jax.random.key(0), jnp.ones(10_000), log_rate=0.0)
        >>> round(float(data["event"].mean()), 1)  # exp(−1)
        0.4
    """
    return observe(failure, proportional_times(key, jnp.broadcast_to(log_rate, failure.shape), shape), end)


def shift_after(failure: Array, censoring: Array, gamma: ArrayLike, shape: ArrayLike = 1.0) -> Array:
    """Multiply the hazard by exp γ after censoring.

    Args:
        failure: Times from `proportional_times`.
        censoring: When each subject drops out.
        gamma: One for all, or for each.
        shape: The one with which `failure` was drawn.

    Returns:
        The new times. Those before censoring are unchanged.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> generators.shift_after(jnp.array([1.0, 6.0]), jnp.array([2.0, 2.0]), jnp.log(2)).round().tolist()
        [1.0, 4.0]
    """
    start = jnp.minimum(failure, censoring) ** shape
    return jnp.where(failure > censoring, (start + (failure**shape - start) / jnp.exp(gamma)) ** (1 / shape), failure)


def marker_paths(
    key: PRNGKeyArray, grid: ArrayLike, start: Array, slope: ArrayLike = 0.0, volatility: ArrayLike = 0.0
) -> Array:
    """A marker that follows start + slope × t + volatility × Brownian motion.

    Args:
        key: A JAX random key.
        grid: The times, from 0.
        start: Each subject's value at 0.
        slope: One for all, or for each.
        volatility: The standard deviation of the change in a unit of time.

    Returns:
        The values, of shape (subjects, grid).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> generators.marker_paths(jax.random.key(0), jnp.arange(3.0), jnp.ones(1), slope=2.0).tolist()
        [[1.0, 3.0, 5.0]]
    """
    grid = jnp.asarray(grid)
    steps = jax.random.normal(key, (start.size, grid.size)) * jnp.sqrt(jnp.diff(grid, prepend=0))
    return start[:, None] + jnp.asarray(slope)[..., None] * grid + volatility * jnp.cumsum(steps, axis=1)


def times_from_hazards(key: PRNGKeyArray, grid: ArrayLike, hazards: Array) -> Array:
    """Times under hazards that change in steps.

    Args:
        key: A JAX random key.
        grid: When each step begins, from 0. The last holds for ever.
        hazards: Of shape (subjects, grid).

    Returns:
        A time for each subject.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> none_at_first = jnp.array([[0.0, 1.0]])
        >>> generators.times_from_hazards(jax.random.key(0), jnp.array([0.0, 5.0]), none_at_first).item() > 5
        True
    """
    grid, reserve = jnp.asarray(grid), jax.random.exponential(key, (len(hazards), 1))
    reached = jnp.cumsum(jnp.pad(hazards[:, :-1] * jnp.diff(grid), ((0, 0), (1, 0))), axis=1)
    place = jnp.sum(reached[:, 1:] <= reserve, axis=1, keepdims=True)
    wait = (reserve - jnp.take_along_axis(reached, place, 1)) / jnp.take_along_axis(hazards, place, 1)
    return (grid[place] + wait)[:, 0]


def hide_indicators(key: PRNGKeyArray, data: dict[str, Array], log_odds: ArrayLike) -> dict[str, Array]:
    """Make some censoring indicators missing.

    Args:
        key: A JAX random key.
        data: As from `observe`.
        log_odds: That an indicator is missing: one for all, or for each.

    Returns:
        The data with "known". Where that is false "event" is too, so that no method can peek.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.hide_indicators(jax.random.key(0), generators.observe(jnp.ones(10_000)), log_odds=0.0)
        >>> round(float(data["known"].mean()), 1)
        0.5
    """
    known = jax.random.uniform(key, data["event"].shape) >= jax.nn.sigmoid(log_odds)
    return data | {"known": known, "event": data["event"] & known}
