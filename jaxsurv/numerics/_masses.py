"""The chance that each dropout fails at each of some points in time, as a linear map that need never be written out."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsurv.numerics._newton import only_slope
from jaxsurv.numerics._platform import by_platform, previous, recurrence
from jaxsurv.numerics._risk_sets import segment_sums, take

MOST_DENSE = 2**19
"""Dropouts × points. Up to this the chances are held as a table."""
_NODES, _PANELS, _WIDEST = 24, 13, 4.0
"""Log rates are cut into panels at most so wide. On one, these nodes interpolate exp(−rate × hazard) to 1e-8."""
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_LAGRANGE = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * np.append(1, np.full(_NODES - 1, 2))[:, None] / _NODES


class Masses(Protocol):
    """The chances of failing at each of some points, for dropouts who are free of the event as the points begin."""

    @property
    def hazard(self) -> Float[Array, " dropouts"]:
        """All that each accrues, so that the chance of failing at no point is exp(−hazard)."""

    def spread(self, values: Float[Array, "dropouts columns"]) -> Float[Array, "points columns"]:
        """At each point, the sum of the dropouts' values times their chances of failing there."""

    def expect(self, payoffs: Float[Array, "points columns"]) -> Float[Array, "dropouts columns"]:
        """For each dropout, the sum of the points' payoffs times the chances of failing there."""


class _Chances(NamedTuple):
    hazard: Array
    chances: Array

    def spread(self, values: Array) -> Array:
        return self.chances.T @ values

    def expect(self, payoffs: Array) -> Array:
        return self.chances @ payoffs


def _positive(accrued: Array) -> Array:
    """No hazard has no slope either. Its two ends' slopes would cancel, but not to the digits that a large γ needs."""
    return jnp.where(accrued > 0, accrued, 0.0)


class _Blocks:
    """The table is made again for each use, a block of dropouts at a time."""

    def __init__(self, table: Callable[[Array], _Chances], dropouts: int, points: int) -> None:
        self._table, self._dropouts, size = table, dropouts, max(MOST_DENSE // (4 * points), 1)
        self._places = jnp.arange(-(-dropouts // size) * size).reshape(-1, size)
        self.hazard = self._by_block(lambda table: table.hazard)

    def _of(self, places: Array) -> _Chances:
        return self._table(jnp.minimum(places, self._dropouts - 1))

    def _by_block(self, read: Callable[[_Chances], Array]) -> Array:
        blocks = lax.map(jax.checkpoint(lambda places: read(self._of(places))), self._places)
        return blocks.reshape(-1, *blocks.shape[2:])[: self._dropouts]

    def spread(self, values: Array) -> Array:
        def part(places: Array) -> Array:
            return self._of(places).spread(values.at[places].get(mode="fill", fill_value=0))

        empty = jnp.zeros(jax.eval_shape(part, self._places[0]).shape)
        return lax.scan(lambda total, places: (total + part(places), None), empty, self._places)[0]

    def expect(self, payoffs: Array) -> Array:
        return self._by_block(lambda table: table.expect(payoffs))


class Accrual(NamedTuple):
    """Any hazard, given by cause at the edges of the cells that the points stand for."""

    accrued: Callable[[Int[Array, " some"]], Float[Array, "causes some points+1"]]
    """The hazard that the subjects in these rows have accrued since the first edge."""
    points: int
    divisible: bool = True
    """Whether a few rows cost less than all of them."""

    def increments(self, rows: Int[Array, " some"]) -> Float[Array, "causes some points"]:
        """Return the hazard that these rows accrue in each cell."""
        return jnp.diff(_positive(self.accrued(rows)), axis=2)

    def masses(self, rows: Int[Array, " dropouts"], multiple: Array, kinds: Array | None) -> Masses:
        """Return the chances when the hazards are multiplied, by (causes, dropouts) or (causes, dropouts, points).

        With several causes, each row of `kinds` marks those that make one kind of event, and every point comes once
        for each kind. A cell's events are shared among the causes in proportion to their hazards in it.
        """

        def table(places: Array) -> _Chances:
            if multiple.ndim == 2:
                accrued = multiple[:, places, None] * _positive(self.accrued(take(rows, places)))
            else:
                shifted = multiple[:, places] * self.increments(take(rows, places))
                accrued = jnp.pad(jnp.cumsum(shifted, axis=2), ((0, 0), (0, 0), (1, 0)))
            survival = jnp.exp(-accrued.sum(axis=0))
            hazard, chances = accrued[..., -1].sum(axis=0), survival[:, :-1] - survival[:, 1:]
            if kinds is None:
                return _Chances(hazard, chances)
            rises = jnp.diff(accrued, axis=2)
            per_hazard = chances / jnp.where(rises.sum(axis=0) > 0, rises.sum(axis=0), 1.0)
            return _Chances(
                hazard, jnp.hstack([jnp.sum(kind[:, None, None] * rises, 0) * per_hazard for kind in kinds])
            )

        if rows.size * self.points <= MOST_DENSE or not self.divisible:
            return table(jnp.arange(rows.size))
        return _Blocks(table, rows.size, self.points * len(multiple))


class ProportionalSteps(NamedTuple):
    """Proportional hazards: a subject has `rate` times the jump in each slot after `own`, up to `last`."""

    rate: Float[Array, " rows"]
    jumps: Float[Array, " slots"]
    cumulative: Float[Array, " slots"]
    own: Int[Array, " rows"]
    last: Int[Array, " rows"]

    def masses(self, rows: Int[Array, " dropouts"], multiple: Float[Array, "1 dropouts"], kinds: None) -> Masses:
        """Return the chances when each dropout's hazard is multiplied. There is only one cause."""
        rate, left, last = multiple[0] * take(self.rate, rows), take(self.own, rows), take(self.last, rows)
        steps = ProportionalSteps(rate, self.jumps, self.cumulative, left, last)
        return _Nodes(steps) if rows.size * self.jumps.size > MOST_DENSE else _StepTable(steps)


class _StepTable:
    """A constant table. Only `hazard` and `expect` have slopes in the steps, the latter by matrix products."""

    def __init__(self, steps: ProportionalSteps) -> None:
        self._steps, self._since = steps, take(steps.cumulative, steps.own)
        self.hazard = steps.rate * _positive(take(steps.cumulative, steps.last) - self._since)
        rate, jumps, cumulative, left, last = lax.stop_gradient(steps)
        slots = jnp.arange(jumps.size)
        within = (slots > left[:, None]) & (slots <= last[:, None])
        accrued = jnp.where(within, rate[:, None] * (cumulative - take(cumulative, left)[:, None]), 0.0)
        survival = jnp.exp(-accrued)
        self._chances = jnp.where(
            within, jnp.pad(survival, ((0, 0), (1, 0)), constant_values=1.0)[:, :-1] - survival, 0.0
        )
        self._moving = jnp.where(accrued > 0, survival, 0.0)

    def spread(self, values: Array) -> Array:
        return self._chances.T @ values

    def expect(self, payoffs: Array) -> Array:
        return self._chances @ payoffs + only_slope(self._by_parts(payoffs))

    def _by_parts(self, payoffs: Array) -> Array:
        """By parts, the expectation is a sum of survivals times the payoffs' steps. This has its first-order change."""
        rate, _, cumulative, _, last = self._steps
        following = jnp.pad(payoffs[1:], ((0, 1), (0, 0)))
        falls = payoffs - following
        inside = self._moving @ (cumulative[:, None] * falls) - self._since[:, None] * (self._moving @ falls)
        staying = lax.stop_gradient(jnp.exp(-self.hazard) * (self.hazard > 0))
        return rate[:, None] * inside + (staying * self.hazard)[:, None] * take(following, last)


class _Nodes:
    """The same sums in linear time.

    Survival is smooth in the log rate, so a dropout is a weighted sum of a few whose log rates are Chebyshev nodes. All
    who have one rate then decay together, in one pass over the slots.
    """

    def __init__(self, steps: ProportionalSteps) -> None:
        self._steps, self._lived = (
            steps,
            _positive(take(steps.cumulative, steps.last) - take(steps.cumulative, steps.own)),
        )
        self.hazard, jumps = steps.rate * self._lived, lax.stop_gradient(steps.jumps)
        # Below the first bound nobody fails, and above the second everyone does at the first jump.
        slowest = -28 - jnp.log(jnp.maximum(lax.stop_gradient(steps.cumulative).max(), 1e-100))
        fastest = 4 - jnp.log(jnp.min(jnp.where(jumps > 0, jumps, 1e100)))
        active = (steps.rate > 0) & (self._lived > 0)
        logs = jnp.clip(jnp.log(jnp.where(active, steps.rate, 1.0)), slowest, jnp.maximum(fastest, slowest))
        fixed = lax.stop_gradient(logs)
        self._low = jnp.where(active.any(), jnp.min(jnp.where(active, fixed, jnp.inf)), 0.0) - 1e-3
        span = jnp.max(jnp.where(active, fixed, self._low)) + 1e-3 - self._low
        self._width = span / jnp.minimum(jnp.ceil(span / _WIDEST), _PANELS)
        self._panel = jnp.where(active, (fixed - self._low) // self._width, -1)
        place = jnp.where(active, 2 * ((logs - self._low) / self._width - self._panel) - 1, 0.0)
        polynomials = [jnp.ones_like(place), place]
        while len(polynomials) < _NODES:
            polynomials.append(2 * place * polynomials[-1] - polynomials[-2])
        self._basis = jnp.stack(polynomials, axis=1) @ _TO_LAGRANGE

    def _over_panels(self, one: Callable[[Array, Array, Array], Array], columns: Array, size: int) -> Array:
        """Add up `one(a column, the panel's rates, who is in it)`. Taking a column at a time bounds the memory."""

        empty = jnp.zeros((columns.shape[1], size))

        @jax.checkpoint
        def in_panel(panel: Array) -> Array:
            rates = jnp.exp(self._low + self._width * (panel + (1 + np.cos(_ANGLES)) / 2))
            members = self._panel == panel
            of_column = jax.checkpoint(lambda column: one(column, rates, members))
            return lax.cond(members.any(), lambda: lax.map(of_column, columns.T), lambda: empty)

        panels = jnp.arange(_PANELS, dtype=jnp.float64)
        return lax.scan(lambda total, panel: (total + in_panel(panel), None), empty, panels)[0].T

    def spread(self, values: Array) -> Array:
        _, jumps, _, left, last = self._steps

        def one(column: Array, rates: Array, members: Array) -> Array:
            def advance(alive: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
                dying = alive * -jnp.expm1(-rates * slot[0])
                return alive - dying + slot[1], dying.sum()

            entering = jnp.where(members, column, 0.0)[:, None] * self._basis
            leaving = entering * jnp.exp(-rates * self._lived[:, None])
            changes = segment_sums(entering, left, jumps.size).at[last].add(-leaving, mode="promise_in_bounds")

            def parallel() -> Array:
                dying = -jnp.expm1(-rates * jumps[:, None])
                return jnp.sum(previous(recurrence(1 - dying, changes), 0) * dying, axis=1)

            return by_platform(lambda: lax.scan(advance, jnp.zeros(_NODES), (jumps, changes))[1], parallel)

        return self._over_panels(one, values, jumps.size)

    def expect(self, payoffs: Array) -> Array:
        _, jumps, _, left, last = self._steps

        def one(column: Array, rates: Array, members: Array) -> Array:
            def retreat(later: Array, slot: tuple[Array, Array]) -> tuple[Array, Array]:
                return later + (slot[1] - later) * -jnp.expm1(-rates * slot[0]), later

            def parallel() -> Array:
                dying = -jnp.expm1(-rates * jumps[:, None])
                return previous(recurrence(1 - dying, dying * column[:, None], reverse=True), 0, reverse=True)

            after = by_platform(
                lambda: lax.scan(retreat, jnp.zeros(_NODES), (jumps, column), reverse=True)[1], parallel
            )
            at_nodes = take(after, left) - jnp.exp(-rates * self._lived[:, None]) * take(after, last)
            return jnp.where(members, jnp.sum(self._basis * at_nodes, axis=1), 0.0)

        return self._over_panels(one, payoffs, left.size)
