"""The Cox model, and Fine and Gray's, for data whose events may be fractions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics._fractional import NOTHING, Fractional, Sums
from jaxsurv.numerics._linear import cross_product, gram, make_design
from jaxsurv.numerics._newton import Derivatives, Fit, newton
from jaxsurv.numerics._risk_sets import running_sums
from jaxsurv.numerics._ties import Ties

_TOLERANCE = 1e-16
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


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
        """With those subjects among the ones at risk."""
        assert sums.rivals is not None
        joining = self._over_observed(sums.rivals)
        return Sums(sums.at_risk + self.observed * (running_sums(joining, self.opens) - joining), sums.dying)

    def pay(self, slopes: Sums) -> Sums:
        """From the slopes in the widened sums to those in the plain ones."""
        each = self.observed * slopes.at_risk
        return slopes._replace(rivals=self._over_observed(running_sums(each, self.opens, reverse=True) - each))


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


def _risks(data: Fractional, predictor: Array) -> Array:
    return jnp.exp(jnp.where(data.weight > 0, predictor, 0.0))


def fit_fractional_cox(
    data: Fractional, covariates: Array, offset: Array | float, start: Array, ties: Ties, subdistribution: bool = False
) -> Fit:
    """Maximise the partial likelihood, with Efron's rule continued to any real number of events."""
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

    return newton(derivatives, start, jnp.sum(weighed), _TOLERANCE)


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


def fractional_jumps(data: Fractional, predictor: Array, ties: Ties) -> Float[Array, " slots"]:
    """The baseline hazard in each slot, in the form that belongs to `ties`."""
    at_risk, dying, _ = data.sums(jnp.column_stack([jnp.ones_like(predictor), _risks(data, predictor)]))
    slots = _Slots.of(data.tied(), at_risk[:, 1], dying[:, 1])
    return jnp.where(slots.occupied, dying[:, 0] * slots.pull(ties)[0] / slots.at_risk, 0.0)
