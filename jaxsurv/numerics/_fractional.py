"""The expected completed data, in which each dropout is spread over the times at which they might have failed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int

from jaxsurv.numerics._linear import cross_product, gram, make_design
from jaxsurv.numerics._masses import Masses
from jaxsurv.numerics._newton import Derivatives, Fit, newton
from jaxsurv.numerics._risk_sets import RiskSets, running_sums, segment_sums, take
from jaxsurv.numerics._ties import Ties

NOTHING = 1e-11
"""Fewer events than this in a slot are rounding."""
_TOLERANCE = 1e-16
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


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


class Fractional(NamedTuple):
    """A row is as `risk` says with the chance `stay`, and otherwise fails as a spread has it."""

    risk: RiskSets
    slot_time: Float[Array, " slots"]
    weight: Float[Array, " rows"]
    followed: Float[Array, " rows"]
    """The latest time at which each may be at risk."""
    stay: Float[Array, " rows"]
    spreads: Sequence[Spread]

    def sums(self, values: Float[Array, "rows columns"]) -> tuple[Array, Array]:
        """Sum `values` over those at risk in each slot, and over its events."""
        risk, slots, values = self.risk, self.slot_time.size, values * self.weight[:, None]
        cells = segment_sums(values * self.stay[:, None], 2 * risk.exit + risk.event, 2 * slots).reshape(slots, 2, -1)
        dying = sum((spread.dying(values, slots) for spread in self.spreads), cells[:, 1])
        return running_sums(cells[:, 0] + dying, risk.opens, reverse=True), dying

    def payoffs(self, at_risk: Array, dying: Array) -> Float[Array, "2 slots columns"]:
        """What a row gets by being censored in each slot, and by failing there, if each of those sums pays so much."""
        censored = running_sums(at_risk, self.risk.opens)
        return jnp.stack([censored, censored + dying])

    def if_staying(self, payoffs: Float[Array, "2 slots columns"]) -> Float[Array, "rows columns"]:
        """What each row gets if it is as `risk` says."""
        return payoffs[self.risk.event.astype(jnp.int32), self.risk.exit]

    def expect(self, payoffs: Float[Array, "2 slots columns"]) -> Float[Array, "rows columns"]:
        """What each row gets on average."""
        staying = self.stay[:, None] * self.if_staying(payoffs)
        return sum((spread.expect(payoffs[1], self.stay.size) for spread in self.spreads), staying)


def _pull(size: Array, events: Array) -> Array:
    """a [ψ(a + 1) − ψ(a + 1 − d)] / d for a at risk and d events, without cancellation. It is 1 if d = 1."""
    low = size + 1 - events
    total = sum(1 / ((low + k) * (low + k + events)) for k in range(8))
    near, far = 1 / (low + 8), 1 / (low + 8 + events)
    series, powers, power = jnp.zeros_like(near), jnp.zeros_like(near), jnp.ones_like(near)
    for coefficient in _DIGAMMA_SERIES:
        powers, power = powers * far**2 + power, power * near**2
        series += coefficient * powers
    return size * (total + jnp.log1p(events * near) / events + near * far * (0.5 + (near + far) * series))


class _Slots(NamedTuple):
    """The risk sets' totals, made safe where a slot has no event."""

    occupied: Array
    events: Array
    at_risk: Array
    dying: Array

    @classmethod
    def of(cls, events: Array, at_risk: Array, dying: Array) -> "_Slots":
        occupied = (events > NOTHING) & (dying > 0) & (at_risk > dying / 2)
        return cls(occupied, *(jnp.where(occupied, total, 1.0) for total in (events, at_risk, dying)))

    @property
    def size(self) -> Array:
        """The risk set, counted in subjects like those who die."""
        return self.at_risk * self.events / self.dying

    def pull(self, ties: Ties) -> tuple[Array, Array]:
        """How far the mean under the slot's denominators lies from the events' mean towards the risk set's; and that
        share's slope in the log of the size."""
        if ties == "breslow":
            return jnp.ones_like(self.events), jnp.zeros_like(self.events)
        return jax.jvp(lambda size: _pull(size, self.events), (self.size,), (self.size,))

    def log_denominators(self, ties: Ties) -> Array:
        if ties == "breslow":
            return self.events * jnp.log(self.at_risk)
        falling = special.gammaln(self.size + 1) - special.gammaln(self.size + 1 - self.events)
        return self.events * jnp.log(self.dying / self.events) + falling


def fit_fractional_cox(data: Fractional, covariates: Array, offset: Array | float, start: Array, ties: Ties) -> Fit:
    """Maximise the partial likelihood, with Efron's rule continued to any real number of events."""
    design, events = make_design(covariates), data.sums(jnp.ones((data.weight.size, 1)))[1][:, 0]
    event_covariates = (data.weight * jnp.where(data.risk.event, 1.0, 1 - data.stay)) @ covariates

    def derivatives(beta: Array) -> Derivatives:
        risks = jnp.exp(jnp.where(data.weight > 0, covariates @ beta + offset, 0.0))
        at_risk, dying = data.sums(risks[:, None] * design.columns)
        slots = _Slots.of(events, at_risk[:, 0], dying[:, 0])
        count, (pull, slope) = slots.events * slots.occupied, slots.pull(ties)
        paid = data.payoffs((count * pull / slots.at_risk)[:, None], (count * (1 - pull) / slots.dying)[:, None])
        raw = gram(design, data.weight * risks * data.expect(paid)[:, 0])
        everyone, dead = at_risk[:, 1:] / slots.at_risk[:, None], dying[:, 1:] / slots.dying[:, None]
        between = cross_product(everyone, count * pull) + cross_product(dead, count * (1 - pull))
        between -= cross_product(everyone - dead, count * slope)
        value = event_covariates @ beta - jnp.sum(jnp.where(slots.occupied, slots.log_denominators(ties), 0.0))
        return Derivatives(value, event_covariates - raw[0, 1:], raw[1:, 1:] - between)

    return newton(derivatives, start, jnp.sum(events), _TOLERANCE)


def fractional_score(at_risk: Array, dying: Array, events: Array, ties: Ties) -> Array:
    """The score of one column z, from the sums of 1, z, the risk, and the risk times z.

    As in R's `coxph`, weights leave the number of tied `events` as it is.
    """
    slots = _Slots.of(events, at_risk[:, 2], dying[:, 2])
    dead, everyone = dying[:, 3] / slots.dying, at_risk[:, 3] / slots.at_risk
    mean = dead + slots.pull(ties)[0] * (everyone - dead)
    return jnp.sum(jnp.where(slots.occupied, dying[:, 1] - dying[:, 0] * mean, 0.0))
