"""Data in which each dropout is spread over the times at which they might have failed, and their Cox model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._cox import Ties
from jaxsurv.numerics._masses import Masses
from jaxsurv.numerics._newton import Derivatives, Fit, cross_product, gram, make_design, newton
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
        weighed = (self._lanes() * take(values, self.rows)[:, None]).reshape(self.rows.size, -1)
        return segment_sums(self.masses.spread(weighed).reshape(-1, values.shape[1]), self.slot.ravel(), slots)

    def expect(self, at_event: Array, rows: int) -> Array:
        """Each row's share of what an event in each slot pays."""
        expected = self.masses.expect(take(at_event, self.slot).reshape(len(self.slot), -1))
        return segment_sums(
            (expected.reshape(self.rows.size, -1, at_event.shape[1]) * self._lanes()).sum(1), self.rows, rows
        )


class Sums(NamedTuple):
    """The sums of some columns in each slot, over those at risk and over those who fail."""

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

    def of_rivals(self) -> "Fractional":
        """Return the same data with the other causes as the one of interest."""
        assert self.share is not None
        slots = self.slot_time.size
        spreads = [spread._replace(slot=(spread.slot + slots) % (2 * slots)) for spread in self.spreads]
        return self._replace(share=1 - self.share, spreads=spreads)

    def totals(self) -> Sums:
        """The sums of the weights."""
        return self.sums(jnp.ones((self.weight.size, 1)))

    def tied(self) -> Float[Array, " slots"]:
        """The number of events in each slot, as Efron's rule counts them."""
        return (self if self.counts is None else self._replace(weight=self.counts)).totals().dying[:, 0]

    def chance(self) -> Float[Array, " rows"]:
        """Return the chance that each row has an event of interest."""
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
        staying = payoffs[self.risk.event.astype(jnp.int32), self.risk.exit]
        if self.share is None:
            return staying
        return staying + (self.risk.event * (1 - self.share))[:, None] * (payoffs[2, self.risk.exit] - staying)

    def expect(self, payoffs: Float[Array, "fates slots columns"]) -> Float[Array, "rows columns"]:
        """What each row gets on average, were it at risk from the origin."""
        staying, at_event = self.stay[:, None] * self.if_staying(payoffs), payoffs[1:].reshape(-1, payoffs.shape[2])
        return sum((spread.expect(at_event, self.stay.size) for spread in self.spreads), staying)

    def before_entry(self, payoffs: Float[Array, "fates slots columns"]) -> Array | float:
        """The part of that which a late entrant does not get."""
        return 0.0 if self.risk.entry is None else take(payoffs[0], self.risk.entry)


_TOLERANCE = 1e-16
_EXACT_TERMS, _DIGAMMA_SERIES = 16, (1 / 12, -1 / 120, 1 / 252, -1 / 240)
"""After so many terms, this series gives the rest of a difference of digammas to 1e-14."""


class Staying(NamedTuple):
    """Fine and Gray's risk sets. Whoever fails of another cause stays in them, as far as they would still be observed.

    The chance of being under observation is in proportion to the number at risk over the survival (Geskus 2011).
    """

    observed: Float[Array, "slots 1"]
    opens: Bool[Array, " slots"]

    @classmethod
    def of(cls, sums: Sums, opens: Array) -> "Staying":
        """The first column of the sums is that of the weights."""
        assert sums.rivals is not None
        at_risk, events = sums.at_risk[:, :1], sums.dying[:, :1] + sums.rivals[:, :1]
        anyone = at_risk - events > NOTHING
        falls = jnp.log1p(-jnp.where(anyone, events, 0.0) / jnp.where(anyone, at_risk, 1.0))
        return cls(jnp.where(at_risk > NOTHING, at_risk, 0.0) * jnp.exp(falls - running_sums(falls, opens)), opens)

    def _over_observed(self, values: Array) -> Array:
        return jnp.where(self.observed > 0, values / jnp.where(self.observed > 0, self.observed, 1.0), 0.0)

    def widen(self, sums: Sums) -> Sums:
        """Return the sums with those who failed of another cause still among the ones at risk."""
        assert sums.rivals is not None
        joining = self._over_observed(sums.rivals)
        return Sums(sums.at_risk + self.observed * (running_sums(joining, self.opens) - joining), sums.dying)

    def pay(self, slopes: Sums) -> Sums:
        """From the slopes in the widened sums to those in the plain ones."""
        weighed = self.observed * slopes.at_risk
        return slopes._replace(rivals=self._over_observed(running_sums(weighed, self.opens, reverse=True) - weighed))


def _pull(size: Array, events: Array) -> Array:
    """a [ψ(a + 1) − ψ(a + 1 − d)] / d for a at risk and d events, without cancellation. It is 1 if d = 1."""
    low = size + 1 - events
    first = low + jnp.arange(_EXACT_TERMS)[:, None]
    total = jnp.sum(1 / (first * (first + events)), axis=0)
    near, far = 1 / (low + _EXACT_TERMS), 1 / (low + _EXACT_TERMS + events)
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


def _risks(data: Fractional, predictor: Array) -> Array:
    return jnp.exp(jnp.where(data.weight > 0, predictor, 0.0))


def fractional_likelihood(
    data: Fractional, covariates: Array, offset: Array | float, ties: Ties, subdistribution: bool = False
) -> Callable[[Array], Derivatives]:
    """Return the partial likelihood of β, with Efron's rule continued to any real number of events."""
    design, totals = make_design(covariates), data.totals()
    weighed, staying = totals.dying[:, 0], Staying.of(totals, data.risk.opens) if subdistribution else None
    events = weighed if data.counts is None else data.tied()
    event_covariates = (data.weight * data.chance()) @ covariates

    def derivatives(beta: Array) -> Derivatives:
        risks = _risks(data, covariates @ beta + offset)
        sums = data.sums(risks[:, None] * design.columns)
        at_risk, dying, _ = sums if staying is None else staying.widen(sums)
        slots = _Slots.of(events, at_risk[:, 0], dying[:, 0])
        count, (pull, slope) = weighed * slots.occupied, slots.pull(ties)
        slopes = Sums((count * pull / slots.at_risk)[:, None], (count * (1 - pull) / slots.dying)[:, None])
        paid = data.payoffs(slopes if staying is None else staying.pay(slopes))
        raw = gram(design, data.weight * risks * (data.expect(paid) - data.before_entry(paid))[:, 0])
        everyone, dead = at_risk[:, 1:] / slots.at_risk[:, None], dying[:, 1:] / slots.dying[:, None]
        between = cross_product(everyone, count * pull) + cross_product(dead, count * (1 - pull))
        between -= cross_product(everyone - dead, count * slope)
        value = event_covariates @ beta - (count / slots.events) @ slots.log_denominators(ties)
        return Derivatives(value, event_covariates - raw[0, 1:], raw[1:, 1:] - between)

    return derivatives


def fit_fractional_cox(
    data: Fractional, covariates: Array, offset: Array | float, start: Array, ties: Ties, subdistribution: bool = False
) -> Fit:
    """Maximise that likelihood."""
    likelihood = fractional_likelihood(data, covariates, offset, ties, subdistribution)
    return newton(likelihood, start, data.totals().dying.sum(), _TOLERANCE)


def fractional_score(sums: Sums, events: Array, ties: Ties) -> Array:
    """The score of one column z, from the sums of 1, z, the risk, and the risk times z.

    As in R's `coxph`, weights leave the number of tied `events` as it is.
    """
    at_risk, dying, _ = sums
    slots = _Slots.of(events, at_risk[:, 2], dying[:, 2])
    dead, everyone = dying[:, 3] / slots.dying, at_risk[:, 3] / slots.at_risk
    mean = dead + slots.pull(ties)[0] * (everyone - dead)
    return jnp.sum(jnp.where(slots.occupied, dying[:, 1] - dying[:, 0] * mean, 0.0))


def fractional_scores(data: Fractional, covariates: Array, predictor: Array, ties: Ties) -> Float[Array, " terms"]:
    """The score of each column."""
    risks, events = _risks(data, predictor), data.tied()

    def one(column: Array) -> Array:
        columns = jnp.column_stack([jnp.ones_like(risks), column, risks, risks * column])
        return fractional_score(data.sums(columns), events, ties)

    return jax.vmap(one, in_axes=1)(covariates) if covariates.shape[1] else jnp.zeros(0)


def baseline_jumps(sums: Sums, tied: Array, kinds: int, ties: Ties) -> Float[Array, "kinds slots"]:
    """Return the baseline hazards, from the sums of 1 and of each kind's risk.

    Those of one kind belong to the rule for its `tied` events. Those of two give Aalen and Johansen's curves if all the
    risks are equal.
    """
    at_risk, endings = sums.at_risk[:, 1 : 1 + kinds].T, jnp.stack(jax.tree.leaves(sums[1 : 1 + kinds]))
    anyone = (endings[..., 0] > 0) & (at_risk > 0)
    per_risk = anyone / jnp.where(anyone, at_risk, 1.0)
    failing = jnp.stack([endings[kind, :, 1 + kind] * per_risk[kind] for kind in range(kinds)]).sum(axis=0)
    if kinds > 1:
        share = jnp.where(failing > 1e-100, jnp.minimum(failing, 0.999), 1e-100)
        return endings[..., 0] * per_risk * -jnp.log1p(-share) / share
    slots = _Slots.of(tied, jnp.ones_like(tied), failing)
    return jnp.where(slots.occupied, endings[..., 0] * per_risk * slots.pull(ties)[0], 0.0)


def fractional_jumps(data: Fractional, predictor: Array, ties: Ties) -> Float[Array, " slots"]:
    """The baseline hazard in each slot, in the form that belongs to `ties`."""
    sums = data.sums(jnp.column_stack([jnp.ones_like(predictor), _risks(data, predictor)]))
    return baseline_jumps(sums, data.tied(), 1, ties)[0]
