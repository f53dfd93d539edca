"""Finding each recipient's nearest donors, and drawing one of them (Hsu 2015, Section 4.1, steps 2 to 4)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv import native
from jaxsurv.numerics._platform import by_platform, previous
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, take

_BLOCK = 32
WIDE_BLOCK = 1024
"""The recipients that an accelerator serves at once."""
# Squared distances are compared in single precision, where XLA has a fast top-k; those this close are tied.
SAME_DISTANCE, NO_DISTANCE = 1 + 1e-6, 1e-20


class Points(NamedTuple):
    """Subjects as the search sees them."""

    position: Float[Array, " rows"]
    """Log time, or its residual. A donor's must exceed the recipient's."""
    first: Float[Array, " rows"]
    second: Float[Array, " rows"]
    """The two scores, each times the square root of its weight."""


class DonorSample(NamedTuple):
    """The bootstrap sample, in order of position, with events first at a tie."""

    points: Points
    event: Bool[Array, " rows"]
    counts: Float[Array, " rows"]


class DonorDraw(NamedTuple):
    """What each recipient drew."""

    donor: Int[Array, " recipients"]
    """-1 if there was none."""
    size: Float[Array, " recipients"]
    """How many donors there were to draw from, repeats included."""
    radius: Float[Array, " recipients"]
    """The distance to the farthest of them."""


def _draw_among_few(index: Array, weights: Array, event: Array, uniform: Array) -> Array:
    """The Kaplan-Meier draw from a short list of donors in any order, where a later donor has a larger index."""
    later = index[:, None] >= index
    at_risk = jnp.sum(jnp.where(later, weights[:, None], 0.0), axis=0)
    staying = jnp.where(event, 1 - weights / jnp.maximum(at_risk, 1.0), 1.0)
    survival = jnp.prod(jnp.where(later, staying, 1.0), axis=1)
    last = jnp.max(jnp.where(weights > 0, index, -1))
    return jnp.min(jnp.where((weights > 0) & (survival < uniform), index, last))


def _draw_among_all(weights: Array, event: Array, uniform: Array) -> Array:
    """Draw from the donors' Kaplan-Meier curve, given (donors, recipients) weights on the whole sample."""

    def advance(state: tuple[Array, Array, Array], donor: tuple[Array, Array, Array]) -> tuple[tuple[Array, ...], None]:
        (at_risk, survival, chosen), (index, weight, fails) = state, donor
        chosen = jnp.where((weight > 0) & (survival >= uniform), index, chosen)
        return (at_risk - weight, survival * (1 - fails * weight / jnp.maximum(at_risk, 1.0)), chosen), None

    index = jnp.arange(event.size, dtype=jnp.int32)

    def looped() -> Array:
        start = weights.sum(axis=0), jnp.ones_like(uniform), jnp.full(uniform.shape, -1, jnp.int32)
        return lax.scan(advance, start, (index, weights, event))[0][2]  # type: ignore[arg-type]

    def parallel() -> Array:
        staying = 1 - event[:, None] * weights / jnp.maximum(lax.cumsum(weights, reverse=True), 1.0)
        reached = (weights > 0) & (previous(lax.cumprod(staying), 1) >= uniform)
        return jnp.max(jnp.where(reached, index[:, None], -1), axis=0)

    return by_platform(looped, parallel)


def draw_donors(
    donors: DonorSample, recipients: Points, uniform: Float[Array, " recipients"], neighbors: int
) -> DonorDraw:
    """Draw from the Kaplan-Meier curve of the nearest donors, keeping all who tie at the last distance.

    Past the curve's end the last donor is drawn. If every donor counts as an event, the draw is uniform.
    """
    points = donors.points
    eligible = jnp.where(donors.counts > 0, points.position, -jnp.inf) > recipients.position[:, None] + TIE_TOLERANCE
    squares = (points.first - recipients.first[:, None]) ** 2 + (points.second - recipients.second[:, None]) ** 2
    nearness = jnp.where(eligible, -squares, -jnp.inf).astype(jnp.float32)
    listed = min(neighbors + 1, donors.counts.size)
    nearest, index = lax.top_k(nearness, listed)
    counts = jnp.where(nearest > -jnp.inf, take(donors.counts, index), 0.0)
    needed = (counts > 0) & (counts @ np.triu(np.ones((listed, listed)), 1) < neighbors)
    edge = jnp.min(jnp.where(needed, nearest, 0.0), axis=1)
    limit = edge * SAME_DISTANCE - NO_DISTANCE
    weights = jnp.where(nearest >= limit[:, None], counts, 0.0)
    short_list = listed <= _BLOCK
    donor = jnp.full(uniform.shape, -1, jnp.int32)
    if short_list:
        donor = jax.vmap(_draw_among_few)(index, weights, take(donors.event, index), uniform)

    def with_every_tie(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Reading the state keeps XLA from lifting this work out of the loop, where it would always run.
        weights = jnp.where(state[0] & (nearness >= limit[:, None]), donors.counts, 0.0).T
        return jnp.bool_(False), _draw_among_all(weights, donors.event, uniform), weights.sum(axis=0)

    # Ties may run past the list. A loop, unlike a condition, is skipped under `vmap` when no member needs it.
    overflows = jnp.any(weights[:, -1] > 0) | (not short_list)
    _, donor, size = lax.while_loop(lambda state: state[0], with_every_tie, (overflows, donor, weights.sum(axis=1)))
    return DonorDraw(donor, size, jnp.sqrt(-edge.astype(jnp.float64)))


def draw_until_settled(
    donors: DonorSample,
    recipients: Points,
    wanted: Bool[Array, " recipients"],
    limit: Float[Array, " recipients"],
    uniform: Float[Array, "recipients rounds"],
    neighbors: int,
) -> DonorDraw:
    """Draw for each recipient who is `wanted`, in blocks. `size` and `radius` describe the first draw.

    While rounds remain, one who draws a censored donor before `limit` moves to that donor's position and draws again.
    """
    rows, rounds = uniform.shape

    def serve(block: int, state: tuple[Array, Array, DonorDraw]) -> tuple[Array, Array, DonorDraw]:
        waiting, done, drawn = state
        # The first in the queue: each block is full until the queue runs out, whatever round its members are in.
        queued = lax.top_k(jnp.where(waiting, -jnp.arange(rows, dtype=jnp.float32), -jnp.inf), block)[1]
        active, round_, so_far = take(waiting, queued), take(done, queued), take(drawn.donor, queued)
        waiting_points = Points(*(take(values, queued) for values in recipients))
        position = jnp.where(so_far >= 0, take(donors.points.position, jnp.maximum(so_far, 0)), waiting_points.position)
        waiting_points = waiting_points._replace(position=jnp.where(active, position, jnp.inf))
        new = draw_donors(donors, waiting_points, uniform[queued, round_], neighbors)
        drew, chosen = new.donor >= 0, jnp.maximum(new.donor, 0)
        again = drew & ~take(donors.event, chosen) & (take(donors.points.position, chosen) < take(limit, queued))

        def put(values: Array, changes: Array, where: Array) -> Array:
            return values.at[jnp.where(where, queued, rows)].set(changes, mode="drop")

        first = active & (round_ == 0)
        return (
            put(waiting, again & (round_ + 1 < rounds), active),
            put(done, jnp.minimum(round_ + 1, rounds - 1), active),
            DonorDraw(
                put(drawn.donor, new.donor, drew),
                put(drawn.size, new.size, first),
                put(drawn.radius, new.radius, first),
            ),
        )

    nobody = DonorDraw(jnp.full(rows, -1, jnp.int32), jnp.zeros(rows), jnp.zeros(rows))
    start = wanted, jnp.zeros(rows, jnp.int32), nobody

    def in_blocks(block: int) -> DonorDraw:
        return lax.while_loop(lambda state: state[0].any(), partial(serve, min(block, rows)), start)[2]

    def fused() -> DonorDraw:
        arguments = donors, recipients, wanted, limit, uniform
        return DonorDraw(*native.draw_donors(*arguments, neighbors=neighbors, tied_time=TIE_TOLERANCE))

    return by_platform(partial(in_blocks, _BLOCK) if native.obstacle() else fused, partial(in_blocks, WIDE_BLOCK))
