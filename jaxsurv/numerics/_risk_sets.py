"""Risk sets as positions on a grid of slots.

A slot is one time in one stratum. Slots are ordered by stratum and then by time, and every event time has one. A row
is at risk in the slots after `entry` up to and including `exit`. Any sum over risk sets is then one segment sum and one
running sum, whatever the order of the rows, and a resample or an imputation changes only weights or positions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._platform import by_platform, previous, recurrence

TIE_TOLERANCE = 1e-10
"""Times that differ by less than this share of their size are one time."""
TINY = 1e-300


class RiskSets(NamedTuple):
    """Who is at risk when."""

    exit: Int[Array, " rows"]
    """The last slot at or before the row's time."""
    event: Bool[Array, " rows"]
    opens: Bool[Array, " slots"]
    """Marks the first slot of each stratum."""
    entry: Int[Array, " rows"] | None = None
    """The last slot at or before the row's start; None when everyone is at risk from the origin."""


def take(table: Shaped[Array, "slots *rest"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`table[index]` for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def segment_sums(values: Float[Array, "rows *rest"], index: Int[Array, " rows"], size: int) -> Float[Array, "..."]:
    """Sum the rows that share an index, for indices known to be in range."""
    empty = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return empty.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def group_sums(values: AnyArray, codes: AnyArray, count: int) -> AnyArray:
    """Sum the rows of each group. NumPy arrays stay on the host, where that compiles nothing."""
    if not (isinstance(values, np.ndarray) and isinstance(codes, np.ndarray)):
        return segment_sums(values, codes, count)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, codes, values)
    return sums


def group_maxima(values: AnyArray, codes: AnyArray, count: int) -> AnyArray:
    """Return the largest of each group's values, or 0 if none is positive. NumPy arrays stay on the host."""
    if not (isinstance(values, np.ndarray) and isinstance(codes, np.ndarray)):
        return jnp.zeros(count, values.dtype).at[codes].max(values)
    largest = np.zeros(count, values.dtype)
    np.maximum.at(largest, codes, values)
    return largest


@partial(jax.jit, static_argnames="reverse")
def running_sums(
    values: Float[Array, "slots *rest"], opens: Bool[Array, " slots"], *, reverse: bool = False
) -> Float[Array, "slots *rest"]:
    """Running sums that restart in each stratum, so that no stratum inherits another's rounding error."""

    def add(total: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
        value, restart = slot
        total = jnp.where(restart, value, total + value)
        return total, total

    def looped(values: Array, restarts: Array) -> Array:
        return lax.scan(add, jnp.zeros(values.shape[1:], values.dtype), (values, restarts), reverse=reverse)[1]

    def parallel(values: Array, restarts: Array) -> Array:
        return recurrence((~restarts).astype(values.dtype), values, reverse=reverse)

    return by_platform(looped, parallel, values, jnp.roll(opens, -1) if reverse else opens)


def _cells(risk: RiskSets) -> Int[Array, " rows"]:
    """Each slot has two cells: one for the rows censored in it, and one for its events."""
    return 2 * risk.exit + risk.event.astype(risk.exit.dtype)


def event_sums(values: Float[Array, "rows *rest"], risk: RiskSets) -> Float[Array, "slots *rest"]:
    """Sum `values` over the events in each slot."""
    return segment_sums(values, _cells(risk), 2 * risk.opens.size)[1::2]


def at_risk_sums(values: Float[Array, "rows *rest"], risk: RiskSets, leaving: Array | None = None) -> Array:
    """Sum `values` over everyone at risk in each slot. `leaving` are their sums by slot of exit, if those are known."""
    leaving = segment_sums(values, risk.exit, risk.opens.size) if leaving is None else leaving
    if risk.entry is not None:
        leaving -= segment_sums(values, risk.entry, risk.opens.size)
    return running_sums(leaving, risk.opens, reverse=True)


def risk_set_sums(values: Float[Array, "rows *rest"], risk: RiskSets) -> tuple[Array, Array]:
    """Sum `values` over everyone at risk in each slot, and over its events."""
    slots = risk.opens.size
    cells = segment_sums(values, _cells(risk), 2 * slots).reshape(slots, 2, *values.shape[1:])
    return at_risk_sums(values, risk, cells[:, 0] + cells[:, 1]), cells[:, 1]


@jax.jit
def _running_cells(increments: Array, at_own_event: Array, opens: Array) -> Float[Array, "slots 2 *rest"]:
    """The sum before each slot, plus each of its own two values."""

    # The loop writes both cells itself: XLA would repeat any later arithmetic on the table for each row that reads it.
    def add(total: Array, slot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value, at_event, restart = slot
        before = jnp.where(restart, 0.0, total)
        return before + value, jnp.stack([before + value, before + at_event])

    def looped(value: Array, own: Array, restart: Array) -> Array:
        return lax.scan(add, jnp.zeros(value.shape[1:], value.dtype), (value, own, restart))[1]

    def parallel(value: Array, own: Array, restart: Array) -> Array:
        restart = restart.reshape(-1, *(1,) * (value.ndim - 1))
        before = jnp.where(restart, 0.0, previous(recurrence((~restart).astype(value.dtype), value), 0))
        return jnp.stack([before + value, before + own], axis=1)

    return by_platform(looped, parallel, increments, at_own_event, opens)


def sums_while_at_risk(
    increments: Float[Array, "slots *rest"], risk: RiskSets, at_own_event: Float[Array, "slots *rest"]
) -> Float[Array, "rows *rest"]:
    """Sum `increments` over each row's time at risk. In the slot of its own event a row takes `at_own_event`."""
    table = _running_cells(increments, at_own_event, risk.opens).reshape(2 * risk.opens.size, *increments.shape[1:])
    sums = take(table, _cells(risk))
    return sums if risk.entry is None else sums - take(table, 2 * risk.entry)


def rank_times(time: Float[Array, " rows"], event: Bool[Array, " rows"]) -> tuple[RiskSets, Float[Array, " rows"]]:
    """The risk sets of one stratum under `jit`, with a slot for each distinct time, and the time of each slot.

    Spare slots at the end are empty, and have an infinite time.
    """
    order = jnp.argsort(time)
    ordered = take(time, order)
    later = ordered[1:] - ordered[:-1] > TIE_TOLERANCE * jnp.abs(ordered[:-1])
    position = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(later, dtype=jnp.int32)])
    slot = jnp.zeros(time.size, jnp.int32).at[order].set(position, unique_indices=True)
    slot_time = jnp.full(time.size, jnp.inf).at[position].min(ordered, indices_are_sorted=True)
    return RiskSets(slot, event, jnp.arange(time.size) == 0), slot_time


def events_first_order(values: Float[Array, " rows"], event: Bool[Array, " rows"]) -> Int[Array, " rows"]:
    """The order that sorts finite values, with events first at a tie. Values are told apart to 2⁻⁴⁰ of their range.

    Value, event and row are packed into one integer, because XLA sorts one array much faster than it sorts pairs.
    """
    bits = max(values.size - 1, 1).bit_length()
    low = values.min()
    steps = jnp.round((values - low) * (2.0 ** min(40, 61 - bits) / jnp.maximum(values.max() - low, 1e-200)))
    keys = (2 * steps.astype(jnp.int64) + ~event) << bits | jnp.arange(values.size)
    return (lax.sort(keys, is_stable=False) & (2**bits - 1)).astype(jnp.int32)


def rank_in_strata(
    time: Float[Array, " rows"], event: Bool[Array, " rows"], stratum: Int[Array, " rows"], strata: int, most: int
) -> tuple[RiskSets, Float[Array, " slots"], Callable[[Array, Array], Array], Bool[Array, ""]]:
    """Risk sets under `jit`, with a slot at time 0 in each stratum and then one for each of its event times.

    Also gives each slot's time, a way from strata and times to slots, and whether `most` event times were enough.
    """
    every, times = rank_times(time, event)
    span, size = time.size + 1, most + strata
    first = jnp.arange(strata * span) % span == 0
    used = first.at[stratum * span + every.exit + 1].max(event)
    slot = jnp.cumsum(used, dtype=jnp.int32) - 1
    target = jnp.where(used, slot, size)
    slot_time = jnp.full(size, jnp.inf).at[target].set(jnp.tile(jnp.append(0.0, times), strata), mode="drop")
    opens, within = jnp.zeros(size, bool).at[target].set(first, mode="drop"), jnp.minimum(slot, size - 1)

    def locate(stratum: Array, time: Array) -> Array:
        return take(within, stratum * span + jnp.searchsorted(times, time * (1 + TIE_TOLERANCE), side="right"))

    return RiskSets(take(within, stratum * span + every.exit + 1), event, opens), slot_time, locate, slot[-1] < size


def rank_events(
    time: Float[Array, " rows"], event: Bool[Array, " rows"], most: int
) -> tuple[RiskSets, Float[Array, " slots"], Bool[Array, ""]]:
    """As `rank_times`, with an empty slot and then one for each event time; and whether `most` of those is enough."""
    every, times = rank_times(time, event)
    eventful = event_sums(jnp.ones_like(time), every) > 0
    slot = jnp.cumsum(eventful, dtype=jnp.int32)
    slot_time = jnp.full(most + 1, jnp.inf).at[jnp.where(eventful, slot, most + 1)].set(times, mode="drop")
    risk = RiskSets(take(jnp.minimum(slot, most), every.exit), event, jnp.arange(most + 1) == 0)
    return risk, slot_time.at[0].set(-1.0), slot[-1] <= most


def first_slot(
    accrued: Callable[[Array], Array],
    target: Float[Array, " rows"],
    own: Int[Array, " rows"],
    last: Int[Array, " rows"],
) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """Find the first slot after `own` in which each row has `accrued` its `target`, and whether it does by `last`.

    A row that survives gets `last`, so a row with `last` = `own` stays as it is. The search halves its stride.
    """
    strides = 32 - lax.clz(jnp.max(last - own).astype(jnp.int32))

    def advance(done: Array, survived: Array) -> Array:
        trial = jnp.minimum(survived + (jnp.int32(1) << (strides - 1 - done)), last)
        return jnp.where(accrued(trial) < target, trial, survived)

    survived = lax.fori_loop(jnp.int32(0), strides, advance, own)
    return jnp.minimum(survived + 1, last), survived < last


def cut_at(end: AnyArray, time: AnyArray, event: AnyArray) -> tuple[AnyArray, AnyArray]:
    """An event at or before `end` stands; anything later is censored there. Takes NumPy or JAX arrays."""
    return time.__array_namespace__().minimum(time, end), event & (time <= end * (1 + TIE_TOLERANCE))
