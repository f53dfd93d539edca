"""Proportional hazards with a piecewise-constant or a Weibull baseline in each stratum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._risk_sets import segment_sums, take


class HazardParameters(NamedTuple):
    """The parameters, for standardised columns."""

    beta: Float[Array, " terms"]
    log_rate: Float[Array, "strata intervals"]
    """The log hazard in each interval; for a Weibull, one column with the log cumulative hazard at time 1."""
    shape: Float[Array, " strata"] | None
    """A Weibull's."""
    offset: Float[Array, " places"] | None = None
    """What a model of the user's adds to each subject's log hazard, for each cause in turn."""


class Exposure(NamedTuple):
    """The rows, each with the one interval in which it ends: there is no row for each subject and interval."""

    covariates: Float[Array, "rows terms"]
    time: Float[Array, " rows"]
    event: Bool[Array, " rows"]
    counts: Float[Array, " rows"]
    stratum: Int[Array, " rows"]
    interval: Int[Array, " rows"]
    starts: Float[Array, " intervals"]
    """Where each interval begins. The first begins at 0, and the last has no end."""
    place: Int[Array, " rows"]
    """Each row's, in a hazard's `offset`."""
    entry: Float[Array, " rows"] | None = None
    offset: Float[Array, " rows"] | None = None
    """The formula's."""
    until: Float[Array, " rows"] | None = None
    """If events lie in intervals, where each ends. It begins at `time`, and is not among the exact `event`s."""

    def at(self, time: Array) -> "Exposure":
        """Return the same rows, ending at these times."""
        return self._replace(time=time, interval=jnp.sum(self.starts[1:] <= time[:, None], axis=1, dtype=jnp.int32))


def _at_starts(rate: Array, starts: Array) -> Array:
    return jnp.cumsum(jnp.pad(rate[:, :-1] * jnp.diff(starts), ((0, 0), (1, 0))), axis=1)


def _baseline(hazard: HazardParameters, data: Exposure) -> Array:
    """The cumulative baseline hazard at each row's time."""
    rate, starts = jnp.exp(hazard.log_rate), data.starts
    if hazard.shape is not None:
        return take(rate[:, 0], data.stratum) * data.time ** take(hazard.shape, data.stratum)
    lines = jnp.stack([_at_starts(rate, starts) - rate * starts, rate], axis=2).reshape(-1, 2)
    line = take(lines, data.stratum * starts.size + data.interval)
    return line[:, 0] + line[:, 1] * data.time


def _predictor(hazard: HazardParameters, data: Exposure) -> Array:
    predictor = data.covariates @ hazard.beta + (0.0 if data.offset is None else data.offset)
    return predictor if hazard.offset is None else predictor + take(hazard.offset, data.place)


def cumulative_hazards(hazard: HazardParameters, data: Exposure) -> Float[Array, " rows"]:
    """Return exp(xβ) H₀(t), the hazard from 0 to each row's time."""
    return jnp.exp(_predictor(hazard, data)) * _baseline(hazard, data)


def log_hazards(hazard: HazardParameters, data: Exposure) -> Float[Array, " rows"]:
    """Return xβ + log h₀(t) at each row's time."""
    level = _predictor(hazard, data) + take(hazard.log_rate.ravel(), data.stratum * data.starts.size + data.interval)
    if hazard.shape is None:
        return level
    shape = take(hazard.shape, data.stratum)
    return level + jnp.log(shape) + (shape - 1) * jnp.log(jnp.where(data.time > 0, data.time, 1.0))


def log_likelihoods(hazard: HazardParameters, data: Exposure) -> Float[Array, " rows"]:
    """Return each row's δ log h(t) − H(t) + H(entry), with the chance of failing within any interval."""
    before = 0.0 if data.entry is None else cumulative_hazards(hazard, data.at(data.entry))
    so_far = cumulative_hazards(hazard, data)
    terms = data.event * log_hazards(hazard, data) - so_far + before
    if data.until is not None:
        # A subject's interval may span two rows, of which the first stands for them.
        within = segment_sums(cumulative_hazards(hazard, data.at(data.until)) - so_far, data.place, data.place.size)
        placed = (data.until > data.time) & (data.place == jnp.arange(data.place.size))
        terms += placed * jnp.log(-jnp.expm1(-jnp.where(placed, within, 1.0)))
    return data.counts * terms


def time_to_accrue(hazard: HazardParameters, data: Exposure, amount: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Return the time by which each row, from its own time on, has accrued this amount of hazard."""
    target = _baseline(hazard, data) + amount * jnp.exp(-jnp.clip(_predictor(hazard, data), -400, 400))
    rate = jnp.exp(hazard.log_rate)
    if hazard.shape is not None:
        return (target / take(rate[:, 0], data.stratum)) ** (1 / take(hazard.shape, data.stratum))
    reached = _at_starts(rate, data.starts)
    interval = jnp.sum(take(reached, data.stratum)[:, 1:] <= target[:, None], axis=1)
    cell = data.stratum * data.starts.size + interval
    return take(data.starts, interval) + (target - take(reached.ravel(), cell)) / take(rate.ravel(), cell)
