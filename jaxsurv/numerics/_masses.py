"""The chance that each dropout fails at each of some points in time, as a linear map that need never be written out."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsurv.numerics._risk_sets import take

MOST_DENSE = 2**19
"""Dropouts × points. Up to this the chances are held as a table."""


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


def positive(accrued: Array) -> Array:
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
        return jnp.diff(positive(self.accrued(rows)), axis=2)

    def masses(self, rows: Int[Array, " dropouts"], multiple: Array, kinds: Array | None) -> Masses:
        """Return the chances when the hazards are multiplied, by (causes, dropouts) or (causes, dropouts, points).

        With several causes, each row of `kinds` marks those that make one kind of event, and every point comes once
        for each kind. A cell's events are shared among the causes in proportion to their hazards in it.
        """

        def table(places: Array) -> _Chances:
            if multiple.ndim == 2:
                accrued = multiple[:, places, None] * positive(self.accrued(take(rows, places)))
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
