"""Pieces from which to build a design. All are pure JAX functions, with an element for each subject.

Those from `competing_risks` on make the shapes that registries and scans give. Each marks its shape with an entry that
`methods.Analysis` reads.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsurv.data import whole_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import DISTRIBUTIONS, Distribution, inverse_log_survival

__all__ = [
    "accelerated_times",
    "competing_risks",
    "dated",
    "dependent_censoring",
    "enter_late",
    "hide_causes",
    "hide_indicators",
    "marker_paths",
    "observe",
    "observe_at_visits",
    "proportional_times",
    "sample_unequally",
    "shift_after",
    "split_rows",
    "times_from_hazards",
    "uncensored",
    "visit_times",
]

Entries = dict[str, Array]


def proportional_times(key: PRNGKeyArray, log_rate: ArrayLike, shape: ArrayLike = 1.0) -> Array:
    """Draw times whose cumulative hazard is exp(log_rate) × t^shape.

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
    """Draw times with log T = location + scale × W.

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


def observe(failure: Array, censoring: ArrayLike = math.inf, end: ArrayLike = math.inf) -> Entries:
    """Return what a study sees of these times.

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
) -> Entries:
    """Return what a study sees of these times, with dropout drawn from a proportional-hazards model.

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
    """Draw a marker that follows start + slope × t + volatility × Brownian motion.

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
    """Draw times under hazards that change in steps.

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


def hide_indicators(key: PRNGKeyArray, data: Entries, log_odds: ArrayLike) -> Entries:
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


def competing_risks(
    key: PRNGKeyArray,
    log_rates: Array,
    censoring: ArrayLike = math.inf,
    end: ArrayLike = math.inf,
    gamma: ArrayLike = 0.0,
    shape: ArrayLike = 1.0,
) -> Entries:
    """Draw what a study sees of causes whose cumulative hazards are exp(log_rate) × t^shape.

    Args:
        key: A JAX random key.
        log_rates: Of shape (subjects, causes).
        censoring, end: As in `observe`.
        gamma: The log hazard ratio after censoring: one for all, one for each cause, or (subjects, causes).
        shape: The Weibull shape, for all or for each cause.

    Returns:
        The entries of `observe`; "cause", from 1, or 0 if censored; "of_cause", the same as a true-or-false column for
        each cause; and "full_cause", which goes with "full_time".

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.competing_risks(jax.random.key(0), jnp.log(jnp.tile(jnp.array([1.0, 4.0]), (10_000, 1))))
        >>> round(float(jnp.mean(data["cause"] == 1)), 1)
        0.2
    """
    left = jnp.broadcast_to(censoring, log_rates.shape[:1])
    reserve, spent = jax.random.exponential(key, log_rates.shape) / jnp.exp(log_rates), left[:, None] ** shape
    times = jnp.where(reserve > spent, spent + (reserve - spent) / jnp.exp(gamma), reserve) ** (1 / shape)
    failure, full_cause, last = times.min(axis=1), 1 + times.argmin(axis=1), jnp.minimum(left, end)
    cause = jnp.where(failure <= last, full_cause, 0)
    seen = {"time": jnp.minimum(failure, last), "event": cause > 0, "end": jnp.broadcast_to(end, left.shape)}
    causes = {"cause": cause, "of_cause": cause[:, None] == 1 + jnp.arange(times.shape[1])}
    return seen | causes | {"full_time": failure, "full_cause": full_cause}


def hide_causes(key: PRNGKeyArray, data: Entries, log_odds: ArrayLike) -> Entries:
    """Make the cause of some events unknown.

    Args:
        key: A JAX random key.
        data: From `competing_risks`.
        log_odds: That each subject's cause is hidden, if they have an event.

    Returns:
        The data with "cause" −1 for those, and "cause_hidden".

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.competing_risks(jax.random.key(0), jnp.zeros((10_000, 2)))
        >>> round(float(jnp.mean(generators.hide_causes(jax.random.key(1), data, 0.0)["cause"] == -1)), 1)
        0.5
    """
    hidden = data["event"] & (jax.random.logistic(key, data["time"].shape) < log_odds)
    causes = {"cause": jnp.where(hidden, -1, data["cause"]), "of_cause": data["of_cause"] & ~hidden[:, None]}
    return data | causes | {"cause_hidden": hidden}


def _rows(data: Entries, rows: Array) -> Entries:
    size = data["time"].shape
    return {name: values[rows] if jnp.shape(values)[:1] == size else values for name, values in data.items()}


def _first(data: Entries, chosen: Array, size: int) -> Entries:
    rows = jnp.argsort(~chosen, stable=True)[: whole_number("size", size, 1, chosen.size)]
    kept = _rows(data, rows)
    return kept | {"time": jnp.where(chosen[rows].all(), kept["time"], jnp.nan)}


def enter_late(data: Entries, entry: ArrayLike, size: int) -> Entries:
    """Keep the first subjects who are still under observation at their time of entry.

    Args:
        data: Of more subjects than are wanted, with their covariates.
        entry: When each would enter.
        size: How many to keep. If too few enter, every time is NaN, and the replicate fails.

    Returns:
        Their entries, and "at_risk_from".

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> generators.enter_late(generators.observe(jnp.array([1.0, 3.0, 4.0])), 2.0, size=2)["time"].tolist()
        [3.0, 4.0]
    """
    begins = jnp.broadcast_to(entry, data["time"].shape)
    return _first(data | {"at_risk_from": begins}, data["time"] > begins, size)


def sample_unequally(key: PRNGKeyArray, data: Entries, chance: ArrayLike, size: int) -> Entries:
    """Keep the first subjects who are sampled, each with a chance of their own.

    Args:
        key: A JAX random key.
        data, size: As in `enter_late`.
        chance: Of being sampled.

    Returns:
        Their entries, and "sampling_weight", which is one over that chance.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.sample_unequally(jax.random.key(0), generators.observe(jnp.ones(99)), 0.5, size=2)
        >>> data["sampling_weight"].tolist()
        [2.0, 2.0]
    """
    chances = jnp.broadcast_to(chance, data["time"].shape)
    return _first(data | {"sampling_weight": 1 / chances}, jax.random.uniform(key, chances.shape) < chances, size)


def split_rows(data: Entries, change: ArrayLike) -> Entries:
    """Give each subject two rows, for a covariate that changes once. All the first rows come first.

    Args:
        data: With a row for each subject.
        change: When it changes. A subject who is not followed across that time is cut in the middle.

    Returns:
        The entries twice over; "changed", which is true in a row that begins at the change or later; "at_risk_from";
        and "last_row", the place of each subject's second row.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> rows = generators.split_rows(generators.observe(jnp.array([1.0, 3.0])), 2.0)
        >>> rows["time"].tolist(), rows["changed"].tolist()
        ([0.5, 2.0, 1.0, 3.0], [False, False, False, True])
    """
    time, size = data["time"], data["time"].size
    entry = data.get("at_risk_from", jnp.zeros_like(time))
    cut = jnp.where((entry < change) & (change < time), change, (entry + time) / 2)
    places, begins = jnp.tile(jnp.arange(size), 2), jnp.concatenate([entry, cut])
    rows, last = _rows(data, places), jnp.arange(2 * size) >= size
    for name in rows.keys() & {"event", "cause", "of_cause", "cause_hidden"}:
        rows[name] = (rows[name].T * last).T
    changed = begins >= jnp.broadcast_to(change, time.shape)[places]
    return rows | {
        "time": jnp.concatenate([cut, time]),
        "at_risk_from": begins,
        "changed": changed,
        "last_row": size + places,
    }


def visit_times(
    key: PRNGKeyArray, gap: Array, count: int, *, jitter: ArrayLike = 0.0, missed: ArrayLike = 0.0
) -> Array:
    """Draw the times of regular visits.

    Args:
        key: A JAX random key.
        gap: The planned time between each subject's visits.
        count: How many each is to have.
        jitter: A visit is early or late by up to this, evenly.
        missed: The chance that a visit is missed.

    Returns:
        The times, of shape (subjects, count). That of a missed visit is infinite.
    """
    early, absent = jax.random.uniform(key, (2, len(gap), whole_number("count", count, 1)))
    times = gap[:, None] * (1 + jnp.arange(count)) + jnp.asarray(jitter)[..., None] * (2 * early - 1)
    return jnp.where(absent < jnp.asarray(missed)[..., None], jnp.inf, times)


def observe_at_visits(
    failure: Array, visits: Array, censoring: ArrayLike = math.inf, end: ArrayLike = math.inf
) -> Entries:
    """Return what a study sees of these times, when it looks only at visits.

    Args:
        failure, censoring, end: As in `observe`. No visit after either of the last two takes place.
        visits: Of shape (subjects, visits), as from `visit_times`.

    Returns:
        The entries of `observe`, in which "time" is the visit that showed the event, or else the last; and "seen_free",
        the last visit with no event. For a γ that acts from a dropout's last visit, give `shift_after` the "time" that
        this returns for a failure at infinity.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> visits = generators.visit_times(jax.random.key(0), jnp.array([6.0, 12.0]), 4)
        >>> data = generators.observe_at_visits(jnp.array([13.0, 13.0]), visits, censoring=20.0)
        >>> data["seen_free"].tolist(), data["time"].tolist(), data["event"].tolist()
        ([12.0, 12.0], [18.0, 12.0], [True, False])
    """
    held = (visits <= jnp.minimum(censoring, end)[..., None]) & (visits < jnp.inf)
    seen_free = jnp.max(jnp.where(held & (visits < failure[:, None]), visits, 0.0), axis=1)
    shown = jnp.min(jnp.where(held & (visits >= failure[:, None]), visits, jnp.inf), axis=1)
    seen = {"time": jnp.where(shown < jnp.inf, shown, seen_free), "event": shown < jnp.inf, "seen_free": seen_free}
    return observe(failure, censoring, end) | seen


def dated(data: Mapping[str, Array], share: float = 1.0) -> Entries:
    """Return data from `observe_at_visits` as if each event's time were known, as a usual analysis takes it.

    Args:
        data: With "seen_free".
        share: How far through its interval an event is put: 1 at the visit that showed it, and 0.5 at the midpoint.

    Returns:
        The other entries, which any method takes.
    """
    exact = dict(data)
    seen_free = exact.pop("seen_free")
    return exact | {"time": seen_free + share * (data["time"] - seen_free)}


def uncensored(data: Mapping[str, Array]) -> Entries:
    """Return a data set as it would be had nobody dropped out, and nothing been hidden.

    Follow-up still stops at "end".

    Args:
        data: With "full_time", as `observe` gives it. Any entry "full_NAME" takes the place of "NAME". Late entry and
            sampling weights stay as they are.

    Returns:
        The same entries, for those complete data.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import generators
        >>> data = generators.uncensored(generators.observe(jnp.array([1.0, 3.0]), censoring=0.5, end=2.0))
        >>> data["time"].tolist(), data["event"].tolist()
        ([1.0, 2.0], [True, False])
    """
    for name in ("full_time", "full_cause")[: 1 + ("of_cause" in data)]:
        if name not in data:
            raise DataError(
                f"The data set has no entry {name!r}, with what would be seen had nobody dropped out. "
                "generators.observe and generators.competing_risks give it, or you may add your own."
            )
    failure, end, seen = data["full_time"], data.get("end", math.inf), data["time"]
    last = data["last_row"] == jnp.arange(seen.size) if "last_row" in data else True
    event = last & (failure <= end) & (failure < math.inf)
    time = jnp.where(last & ~jnp.isnan(seen), jnp.minimum(failure, end), seen)
    time = jnp.where(time == math.inf, jnp.max(jnp.where(time < math.inf, time, seen)), time)  # those who never fail
    complete = {name: data.get(f"full_{name}", entry) for name, entry in data.items()} | {"time": time, "event": event}
    if "of_cause" in data:
        cause = data["full_cause"] * event
        complete |= {"cause": cause, "of_cause": cause[:, None] == 1 + jnp.arange(data["of_cause"].shape[1])}
    complete.pop("seen_free", None)
    shown = {"known": jnp.ones_like(event), "cause_hidden": jnp.zeros_like(event)}
    return complete | {name: entry for name, entry in shown.items() if name in data}
