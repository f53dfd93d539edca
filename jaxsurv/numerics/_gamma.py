"""Drawing a time after censoring from a step hazard that is multiplied by exp γ (Jackson 2014, Sections 3.5 and 6)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._cox import CoxData, hazard_jumps, weighted_risks
from jaxsurv.numerics._platform import by_platform
from jaxsurv.numerics._risk_sets import RiskSets, event_sums, running_sums, segment_sums, take
from jaxsurv.numerics._ties import Ties

TINY = 1e-300
LARGEST_GAMMA = 200.0
LATE_SHARE, FEWEST_LATE = 0.2, 10
"""The late rate is that over this share of a stratum's events, the last ones, and over at least so many."""


class Baseline(NamedTuple):
    """A Cox model's baseline hazard. Its tail is given in every slot of the stratum."""

    jumps: Float[Array, " slots"]
    cumulative: Float[Array, " slots"]
    late_rate: Float[Array, " slots"]
    last_event: Float[Array, " slots"]


class Clock(NamedTuple):
    """The times behind a data set's risk sets."""

    slot: Float[Array, " slots"]
    exit: Float[Array, " rows"]
    entry: Float[Array, " rows"] | None
    observed: Float[Array, " rows"]
    """Each row's weight in the observed data, which fixes what counts as late in every resample."""


def _late_window(risk: RiskSets, clock: Clock, stratum: Array) -> tuple[Array, Array]:
    """By stratum: the time after which the late events fall, and that of the last."""
    events = event_sums(clock.observed, risk)
    total = take(segment_sums(events, stratum, stratum.size), stratum)
    so_far = jnp.cumsum(events)
    later = take(jnp.zeros_like(events).at[stratum].max(so_far), stratum) - so_far
    early = later >= jnp.maximum(jnp.ceil(LATE_SHARE * total), FEWEST_LATE)

    def latest(chosen: Array) -> Array:
        return jnp.zeros_like(events).at[stratum].max(jnp.where(chosen & (events > 0), clock.slot, 0.0))

    return latest(early), latest(events > 0)


def late_rate(risks: Array, events: Array, risk: RiskSets, clock: Clock) -> tuple[Array, Array]:
    """In each slot, its stratum's late `events` over the time lived meanwhile at `risks`; and its last event."""
    stratum = jnp.cumsum(risk.opens, dtype=jnp.int32) - 1
    begin, last_event = _late_window(risk, clock, stratum)
    own = take(stratum, risk.exit)
    since = take(begin, own) if clock.entry is None else jnp.maximum(take(begin, own), clock.entry)
    lived = jnp.maximum(clock.exit - since, 0.0)
    late = jnp.where(risk.event & (take(clock.slot, risk.exit) > take(begin, own)), events, 0.0)
    sums = segment_sums(jnp.stack([late, risks * lived], axis=1), own, stratum.size)
    rate = sums[:, 0] / jnp.where(sums[:, 1] > 0, sums[:, 1], 1.0)
    return take(rate, stratum), take(last_event, stratum)


def baseline(predictor: Float[Array, " rows"], data: CoxData, clock: Clock, ties: Ties) -> Baseline:
    """The jumps, and the tail."""
    jumps = hazard_jumps(predictor, data, ties)
    tail = late_rate(weighted_risks(predictor, data), data.weights, data.risk, clock)
    return Baseline(jumps, running_sums(jumps, data.risk.opens), *tail)


def first_slot(
    accrued: Callable[[Array], Array],
    reserve: Float[Array, " rows"],
    own: Int[Array, " rows"],
    last: Int[Array, " rows"],
) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """The first slot after `own` in which each row has `accrued` its `reserve`, and whether that happens by `last`.

    A row that survives gets `last`, so a row with `last` = `own` stays as it is. The search halves its stride.
    """
    strides = 32 - lax.clz(jnp.max(last - own).astype(jnp.int32))

    def advance(done: Array, survived: Array) -> Array:
        trial = jnp.minimum(survived + (jnp.int32(1) << (strides - 1 - done)), last)
        return jnp.where(accrued(trial) < reserve, trial, survived)

    survived = lax.fori_loop(jnp.int32(0), strides, advance, own)
    return jnp.minimum(survived + 1, last), survived < last


def reserve_under(log_reserve: Array, gamma: Array) -> Array:
    """The hazard that a row can absorb after its censoring, at γ = 0, when it is to be multiplied by exp γ."""
    return jnp.maximum(jnp.exp(log_reserve - gamma), TINY)


def draw_times(
    hazard: Baseline,
    reserve: Float[Array, " rows"],
    span: tuple[Int[Array, " rows"], Int[Array, " rows"]],
    slot_time: Float[Array, " slots"],
    censored: Float[Array, " rows"],
    goes_on: Bool[Array, ""] | bool,
) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
    """Each row's time of failure, which may be infinite, and its last slot at risk within its `span` of slots."""
    own, last = span
    so_far = take(hazard.cumulative, own)
    slot, failed = first_slot(lambda trial: take(hazard.cumulative, trial) - so_far, reserve, own, last)
    if goes_on is False:
        return jnp.where(failed, take(slot_time, slot), jnp.inf), slot
    left, rate = reserve - (take(hazard.cumulative, last) - so_far), take(hazard.late_rate, own)
    wait = jnp.where(goes_on & (rate > 0), left / rate, jnp.inf)
    return jnp.where(failed, take(slot_time, slot), jnp.maximum(take(hazard.last_event, own), censored) + wait), slot


def draw_slots_with_profile(
    jumps: Float[Array, " slots"],
    log_reserve: Float[Array, " rows"],
    multiplier: Float[Array, "slots rows"],
    last: Int[Array, " rows"],
) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """As `first_slot`, with each jump times its own exp γ(t). `multiplier` is 0 outside a row's imputed follow-up."""
    reserve = jnp.maximum(jnp.exp(log_reserve), TINY)

    def accrue(state: tuple[Array, Array], slot: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        total = state[0] + slot[0] * slot[1]
        return (total, state[1] + (total < reserve)), None

    failure = by_platform(
        lambda: lax.scan(accrue, (jnp.zeros_like(reserve), jnp.zeros_like(last)), (jumps, multiplier))[0][1],
        lambda: jnp.sum(jnp.cumsum(jumps[:, None] * multiplier, axis=0) < reserve, axis=0, dtype=last.dtype),
    )
    return jnp.minimum(failure, last), failure <= last
