"""Proportional hazards with a piecewise-constant or a Weibull baseline in each stratum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._distributions import contributions
from jaxsurv.numerics._risk_sets import take


class Hazard(NamedTuple):
    """The parameters, for standardised columns."""

    beta: Float[Array, " terms"]
    log_rate: Float[Array, "strata intervals"]
    """The log hazard in each interval; for a Weibull, one column with the log cumulative hazard at time 1."""
    shape: Float[Array, " strata"] | None
    """A Weibull's."""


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


def _at_starts(rate: Array, starts: Array) -> Array:
    return jnp.cumsum(jnp.pad(rate[:, :-1] * jnp.diff(starts), ((0, 0), (1, 0))), axis=1)


def baseline_at(hazard: Hazard, starts: Array, stratum: Array, interval: Array, time: Array) -> Array:
    """The cumulative baseline hazard at times whose strata and intervals are given."""
    rate = jnp.exp(hazard.log_rate)
    if hazard.shape is not None:
        return take(rate[:, 0], stratum) * time ** take(hazard.shape, stratum)
    lines = jnp.stack([_at_starts(rate, starts) - rate * starts, rate], axis=2).reshape(-1, 2)
    own = take(lines, stratum * starts.size + interval)
    return own[:, 0] + own[:, 1] * time


def log_likelihoods(hazard: Hazard, data: Exposure) -> Float[Array, " rows"]:
    """Each row's term, which is 0 for padding."""
    predictor = data.covariates @ hazard.beta
    level = predictor + take(hazard.log_rate.ravel(), data.stratum * data.starts.size + data.interval)
    if hazard.shape is None:
        cumulative = baseline_at(hazard, data.starts, data.stratum, data.interval, data.time)
        return data.counts * (data.event * level - jnp.exp(predictor) * cumulative)
    shape, log_time = take(hazard.shape, data.stratum), jnp.log(jnp.where(data.time > 0, data.time, 1.0))
    errors = contributions(level + shape * log_time, data.event, "weibull").value
    return data.counts * (data.time > 0) * (errors + data.event * (jnp.log(shape) - log_time))


def draw_piecewise(
    hazard: Hazard, data: Exposure, gamma: Float[Array, " rows"], uniform: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """A time after each row's own, with the hazard multiplied by exp γ from then on."""
    reserve = -jnp.log(uniform) * jnp.exp(-jnp.clip(data.covariates @ hazard.beta + gamma, -600, 600))
    target = baseline_at(hazard, data.starts, data.stratum, data.interval, data.time) + reserve
    rate = jnp.exp(hazard.log_rate)
    if hazard.shape is not None:
        return (target / take(rate[:, 0], data.stratum)) ** (1 / take(hazard.shape, data.stratum))
    reached = _at_starts(rate, data.starts)
    interval = jnp.sum(take(reached, data.stratum)[:, 1:] <= target[:, None], axis=1)
    cell = data.stratum * data.starts.size + interval
    return take(data.starts, interval) + (target - take(reached.ravel(), cell)) / take(rate.ravel(), cell)
