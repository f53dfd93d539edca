"""The expected completed data, in which each dropout is spread over the times at which they might have failed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsurv.numerics._masses import Masses
from jaxsurv.numerics._risk_sets import RiskSets, running_sums, segment_sums, take

NOTHING = 1e-11
"""Fewer events than this in a slot are rounding."""


class Spread(NamedTuple):
    """Some dropouts' chances of failing at some points, and where those points lie among the analysis's slots."""

    masses: Masses
    rows: Int[Array, " dropouts"]
    reach: Float[Array, " dropouts"]
    """The chance of being free of the event as these points begin."""
    lane: Int[Array, " dropouts"]
    slot: Int[Array, "points lanes"]
    """One point serves dropouts of several strata, each by a lane of its own."""

    def _lanes(self) -> Array:
        return ((self.lane[:, None] == jnp.arange(self.slot.shape[1])) * self.reach[:, None])[:, :, None]

    def dying(self, values: Array, slots: int) -> Array:
        """Sum `values` over these dropouts' events in each slot."""
        own = (self._lanes() * take(values, self.rows)[:, None]).reshape(self.rows.size, -1)
        return segment_sums(self.masses.spread(own).reshape(-1, values.shape[1]), self.slot.ravel(), slots)

    def expect(self, at_event: Array, rows: int) -> Array:
        """Each row's share of what an event in each slot pays."""
        found = self.masses.expect(take(at_event, self.slot).reshape(len(self.slot), -1))
        return segment_sums(
            (found.reshape(self.rows.size, -1, at_event.shape[1]) * self._lanes()).sum(1), self.rows, rows
        )


class Sums(NamedTuple):
    """Of some columns in each slot."""

    at_risk: Float[Array, "slots columns"]
    dying: Float[Array, "slots columns"]
    rivals: Float[Array, "slots columns"] | None = None
    """Over the events of other causes, if there are any."""


class Fractional(NamedTuple):
    """A row is as `risk` says with the chance `stay`, and otherwise fails as a spread has it.

    Whole data have no spreads. With rival causes the spreads count the slots once for each kind of event. `sums` and
    the payoffs take two kinds: first the cause of interest, and then the others.
    """

    risk: RiskSets
    slot_time: Float[Array, " slots"]
    weight: Float[Array, " rows"]
    followed: Float[Array, " rows"]
    """The latest time at which each may be at risk."""
    stay: Float[Array, " rows"]
    spreads: Sequence[Spread]
    share: Float[Array, " rows"] | None = None
    """With rival causes, how much of a row's event in `risk` is of the cause of interest."""
    counts: Float[Array, " rows"] | None = None
    """How many tied events each row makes, if that is not its weight."""
    causes: Float[Array, "causes rows"] | None = None
    """With rival causes, how much of a row's event in `risk` is of each."""

    def sums(self, values: Float[Array, "rows columns"]) -> Sums:
        """Sum `values` over those at risk in each slot, and over its events."""
        risk, slots, values = self.risk, self.slot_time.size, values * self.weight[:, None]
        staying = values * self.stay[:, None]
        cells = segment_sums(staying, 2 * risk.exit + risk.event, 2 * slots).reshape(slots, 2, -1)
        ending = cells[:, 1]
        if self.share is not None:
            parts = (risk.event * part for part in (self.share, 1 - self.share))
            ending = jnp.concatenate([segment_sums(staying * part[:, None], risk.exit, slots) for part in parts])
        ending = sum((spread.dying(values, len(ending)) for spread in self.spreads), ending)
        leaving = cells[:, 0] + ending.reshape(-1, slots, values.shape[1]).sum(axis=0)
        if risk.entry is not None:
            leaving -= segment_sums(values, risk.entry, slots)
        at_risk = running_sums(leaving, risk.opens, reverse=True)
        return Sums(at_risk, ending[:slots], None if self.share is None else ending[slots:])

    def totals(self) -> Sums:
        """The sums of the weights."""
        return self.sums(jnp.ones((self.weight.size, 1)))

    def tied(self) -> Float[Array, " slots"]:
        """The number of events in each slot, as Efron's rule counts them."""
        return (self if self.counts is None else self._replace(weight=self.counts)).totals().dying[:, 0]

    def chance(self) -> Float[Array, " rows"]:
        """That each row has an event of interest."""
        if self.share is None:
            return jnp.where(self.risk.event, 1.0, 1 - self.stay)
        return self.expect(jnp.zeros((3, self.slot_time.size, 1)).at[1].set(1.0))[:, 0]

    def payoffs(self, slopes: Sums) -> Float[Array, "fates slots columns"]:
        """What a row gets by being censored in each slot, or by failing there, if each of those sums pays so much."""
        censored = running_sums(slopes.at_risk, self.risk.opens)
        rivals = [] if self.share is None else [censored if slopes.rivals is None else censored + slopes.rivals]
        return jnp.stack([censored, censored + slopes.dying, *rivals])

    def if_staying(self, payoffs: Float[Array, "fates slots columns"]) -> Float[Array, "rows columns"]:
        """What each row gets if it is as `risk` says."""
        own = payoffs[self.risk.event.astype(jnp.int32), self.risk.exit]
        if self.share is None:
            return own
        return own + (self.risk.event * (1 - self.share))[:, None] * (payoffs[2, self.risk.exit] - own)

    def expect(self, payoffs: Float[Array, "fates slots columns"]) -> Float[Array, "rows columns"]:
        """What each row gets on average, were it at risk from the origin."""
        staying, at_event = self.stay[:, None] * self.if_staying(payoffs), payoffs[1:].reshape(-1, payoffs.shape[2])
        return sum((spread.expect(at_event, self.stay.size) for spread in self.spreads), staying)

    def before_entry(self, payoffs: Float[Array, "fates slots columns"]) -> Array | float:
        """The part of that which a late entrant does not get."""
        return 0.0 if self.risk.entry is None else take(payoffs[0], self.risk.entry)
