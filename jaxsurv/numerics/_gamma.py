"""Drawing a time after censoring from a step hazard that is multiplied by exp γ (Jackson 2014, Sections 3.5 and 6)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._baseline import Baseline
from jaxsurv.numerics._platform import by_platform
from jaxsurv.numerics._risk_sets import take

TINY = 1e-300
LARGEST_GAMMA = 200.0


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
    goes_on: bool,
) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
    """Each row's time of failure, which may be infinite, and its last slot at risk within its `span` of slots."""
    own, last = span
    so_far = take(hazard.cumulative, own)
    slot, failed = first_slot(lambda trial: take(hazard.cumulative, trial) - so_far, reserve, own, last)
    if not goes_on:
        return jnp.where(failed, take(slot_time, slot), jnp.inf), slot
    left, rate = reserve - (take(hazard.cumulative, last) - so_far), take(hazard.late_rate, own)
    wait = jnp.where(rate > 0, left / rate, jnp.inf)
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
