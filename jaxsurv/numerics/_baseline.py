"""A Cox model's baseline hazard: its jumps, its tail, and the effects of strata that share it.

The specification's section "Imputation from a Cox model" gives the reasons for these equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float, Int

from jaxsurv.numerics._risk_sets import RiskSets, at_risk_sums, event_sums, segment_sums, sums_while_at_risk, take

LATE_SHARE, FEWEST_LATE = 0.2, 10
"""The late rate is that over this share of a stratum's events, the last ones, and over at least so many."""
_SPARED = 1e-3
"""The share who outlast a time at which everyone at risk fails. With none, no negative γ could spare a dropout."""
_VARIANCES = np.geomspace(0.005, 5.0, 60)
"""Those of the strata's effects, among which the likeliest is chosen."""
_SWEEPS = 8


class Baseline(NamedTuple):
    """A Cox model's baseline hazard. Its late rate and its last event are given in every slot of the stratum."""

    jumps: Float[Array, " slots"]
    cumulative: Float[Array, " slots"]
    late_rate: Float[Array, " slots"]
    last_event: Float[Array, " slots"]


class RowTimes(NamedTuple):
    """The times behind a data set's risk sets."""

    slot: Float[Array, " slots"]
    exit: Float[Array, " rows"]
    entry: Float[Array, " rows"] | None
    observed: Float[Array, " rows"]
    """Each row's weight in the observed data, which fixes what counts as late in every resample."""


def _over(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, which is 0 and has a gradient where the denominator is not positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0), 0.0)


def _strata_of(risk: RiskSets) -> Int[Array, " slots"]:
    return jnp.cumsum(risk.opens, dtype=jnp.int32) - 1


def product_limit_jumps(
    weights: Float[Array, " rows"],
    rates: Float[Array, "rows causes"],
    shares: Float[Array, "rows causes"],
    risk: RiskSets,
) -> Float[Array, "slots causes"]:
    """Return jumps h for which exp(−Σ h) is the product-limit curve, however many events are tied.

    Breslow's jump of cause k is bₖ = dₖ / Rₖ, its events over the sum of the `rates` at risk. The hazard of those who
    fail is on average q = Σ bₖ r̄ₖ, and hₖ = −bₖ log(1 − q) / q. With one event that is Kalbfleisch and Prentice's
    estimate. With no covariates it gives the curves of Kaplan and Meier, and of Aalen and Johansen.
    """
    risks = weights[:, None] * rates
    events, dying = jnp.split(event_sums(jnp.hstack([weights[:, None] * shares, risks]), risk), 2, axis=1)
    breslow = _over(events, at_risk_sums(risks, risk))
    chance = _over(jnp.sum(breslow * dying, axis=1), events.sum(axis=1))
    return breslow * _over(-jnp.log1p(-jnp.minimum(chance, 1 - _SPARED)), chance)[:, None]


def jump_of_one_event(risks: Array, events: Array, counts: Array, risk: RiskSets) -> Float[Array, " slots"]:
    """Return, in each slot, its stratum's cumulative hazard over its number of events.

    `events` are weighted and `counts` are not. A stratum with no event gets the jump that its first would have made.
    """
    stratum, at_risk = _strata_of(risk), at_risk_sums(risks, risk)
    weighed, counted = event_sums(jnp.column_stack([events, counts]), risk).T
    hazard, total = segment_sums(jnp.column_stack([_over(weighed, at_risk), counted]), stratum, stratum.size).T
    most_at_risk = jnp.zeros_like(at_risk).at[stratum].max(lax.stop_gradient(at_risk))
    return take(jnp.where(total > 0, _over(hazard, total), _over(jnp.ones(()), most_at_risk)), stratum)


def _late_window(risk: RiskSets, clock: RowTimes, stratum: Array) -> tuple[Array, Array]:
    """Return, by stratum, the time after which the late events fall, and the time of the last."""
    events = event_sums(clock.observed, risk)
    total = take(segment_sums(events, stratum, stratum.size), stratum)
    so_far = jnp.cumsum(events)
    later = take(jnp.zeros_like(events).at[stratum].max(so_far), stratum) - so_far
    early = later >= jnp.maximum(jnp.ceil(LATE_SHARE * total), FEWEST_LATE)

    def latest(chosen: Array) -> Array:
        return jnp.zeros_like(events).at[stratum].max(jnp.where(chosen & (events > 0), clock.slot, 0.0))

    return latest(early), latest(events > 0)


def late_rate(risks: Array, events: Array, risk: RiskSets, clock: RowTimes) -> tuple[Array, Array]:
    """Return, by slot, the stratum's late `events` over the time lived meanwhile at `risks`, and its last event."""
    stratum = _strata_of(risk)
    begin, last_event = _late_window(risk, clock, stratum)
    row_stratum = take(stratum, risk.exit)
    since = take(begin, row_stratum) if clock.entry is None else jnp.maximum(take(begin, row_stratum), clock.entry)
    lived = jnp.maximum(clock.exit - since, 0.0)
    late = jnp.where(risk.event & (take(clock.slot, risk.exit) > take(begin, row_stratum)), events, 0.0)
    sums = segment_sums(jnp.stack([late, risks * lived], axis=1), row_stratum, stratum.size)
    return take(_over(sums[:, 0], sums[:, 1]), stratum), take(last_event, stratum)


def _likeliest_variance(observed: Array, expected: Array) -> Array:
    """Return the variance that maximises the negative binomial likelihood of the strata's events."""
    shape = 1 / _VARIANCES[:, None]
    terms = special.gammaln(shape + observed) - special.gammaln(shape) + shape * np.log(shape)
    return jnp.asarray(_VARIANCES)[jnp.argmax(jnp.sum(terms - (shape + observed) * jnp.log(shape + expected), axis=1))]


def stratum_effects(
    risks: Float[Array, " rows"],
    events: Float[Array, " rows"],
    risk: RiskSets,
    stratum: Int[Array, " rows"],
    strata: int,
    variance: Array | None = None,
) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
    """Return each row's log hazard ratio for being in its stratum, and the variance of those ratios.

    A ratio is the posterior mean of a gamma frailty, (1 + vO) / (1 + vE), for O events where the baseline expects E.
    It is found in turns with the baseline (Klein 1992). The variance v is estimated unless it is given. A row whose
    `stratum` is `strata` has a baseline of its own, and so no effect.
    """
    slot_events, observed = event_sums(events, risk), segment_sums(events, stratum, strata + 1)[:-1]

    def sweep(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        jumps = _over(slot_events, at_risk_sums(risks * take(state[0], stratum), risk))
        expected = segment_sums(risks * sums_while_at_risk(jumps, risk, jumps), stratum, strata + 1)[:-1]
        spread = _likeliest_variance(observed, expected) if variance is None else variance
        ratios, present = (1 + spread * observed) / (1 + spread * expected), expected > 0
        # At the solution the ratios average 1. Making them do so at once saves many sweeps.
        mean = jnp.where(present.any(), _over(jnp.sum(ratios * present), 1.0 * present.sum()), 1.0)
        return (jnp.append(ratios / mean, 1.0), spread), None

    (ratios, spread), _ = lax.scan(sweep, (jnp.ones(strata + 1), jnp.zeros(())), length=_SWEEPS)
    return take(jnp.log(ratios), stratum), spread
