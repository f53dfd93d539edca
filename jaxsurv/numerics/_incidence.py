"""Aalen and Johansen's cumulative incidence, with its variance in linear time.

A subject's influence on F(t) is B(t) − F(t) A(t), where A and B are sums over the slots up to t: A of the subject's
influence on the total hazard over 1 − hazard, and B of F times that plus S(t−) times its influence on the cause's own
hazard. So the variance needs only the totals of A², AB and B², and those are sums over risk sets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._curves import product_limit
from jaxsurv.numerics._risk_sets import RiskSets, risk_set_sums, running_sums, segment_sums, take


class Incidence(NamedTuple):
    """Curves in each stratum, slot by slot."""

    survival: Float[Array, " slots"]
    """The probability of no event of any cause."""
    incidence: Float[Array, "causes slots"]
    variance: Float[Array, "causes slots"]
    events: Float[Array, " slots"]
    """The number of rows with an event."""


def just_before(values: Float[Array, "slots *rest"], opens: Bool[Array, " slots"], first: float) -> Array:
    """Each slot's predecessor in its stratum, and `first` where it has none."""
    return jnp.where(opens.reshape(-1, *[1] * (values.ndim - 1)), first, jnp.roll(values, 1, axis=0))


def just_after(values: Float[Array, "slots *rest"], opens: Bool[Array, " slots"]) -> Array:
    """Each slot's successor in its stratum, and 0 where it has none."""
    return jnp.roll(jnp.where(opens.reshape(-1, *[1] * (values.ndim - 1)), 0.0, values), -1, axis=0)


def quotient(top: Array | float, bottom: Array) -> Array:
    """0 where the denominator is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), 0.0)


def exact_totals(weights: Float[Array, " rows"], risk: RiskSets) -> tuple[Array, Array, Array]:
    """The weights at risk and of the events, and the number of events. With no survivor the first two are equal.

    Late entry subtracts weights, whose rounding error would otherwise leave a trace of a survivor.
    """
    at_risk, events = risk_set_sums(jnp.stack([weights, (weights > 0).astype(weights.dtype)], axis=1), risk)
    return jnp.where(at_risk[:, 1] > events[:, 1], at_risk[:, 0], events[:, 0]), events[:, 0], events[:, 1]


def _products(first: Array, second: Array) -> Array:
    """From two (A, B) on the last axis, their symmetric products AA, AB and BB."""
    (a, b), (c, d) = first.T, second.T
    return jnp.stack([a * c, (a * d + b * c) / 2, b * d], axis=1)


def _jackknife_totals(risk: RiskSets, scale: Array, begins: Array | None, each: Array, jumps: Array) -> Array:
    """The totals of A², AB and B² over subjects.

    `each` is what a slot adds to (A, B) for a unit of `scale` at risk, and `jumps` what a row's own event adds.
    """
    accrued = running_sums(each, risk.opens)
    at_entry = jnp.zeros_like(jumps) if risk.entry is None else take(accrued, risk.entry)
    change = scale[:, None] * (take(accrued, risk.exit) - at_entry + jumps)
    start = jnp.zeros_like(change) if begins is None else just_before(running_sums(change, begins), begins, 0.0)
    # While a row is at risk, its subject's (A, B) is `level` + `scale` × `accrued`.
    level, settled = start - scale[:, None] * at_entry, _products(start, start)
    columns = jnp.concatenate([_products(level, level) - settled, scale[:, None] * level, scale[:, None] ** 2], axis=1)
    staying = just_after(risk_set_sums(columns, risk)[0], risk.opens)
    ended = segment_sums(_products(change, 2 * start + change), risk.exit, risk.opens.size)
    moving = staying[:, :3] + _products(accrued, 2 * staying[:, 3:5] + staying[:, 5:] * accrued)
    return running_sums(ended, risk.opens) + moving


def aalen_johansen(
    risk: RiskSets,
    status: Int[Array, " rows"],
    weights: Float[Array, " rows"],
    scale: Float[Array, " rows"],
    begins: Bool[Array, " rows"] | None,
    causes: int,
    robust: bool,
) -> Incidence:
    """F(t) = Σ S(s−) × the cause's hazard at s, for the causes 1 to `causes`. `risk.event` marks an event of any.

    If `robust`, the variance is the infinitesimal jackknife's, and otherwise of Greenwood's type, for counts. In the
    first, a row's influence is multiplied by `scale`: its sampling weight, or the root of its count. A subject's rows
    are adjacent and in order of time, and `begins` marks the first; None means a row for each subject.
    """
    at_risk, events, count = exact_totals(weights, risk)
    survival = product_limit(at_risk, events, risk.opens).survival
    share = quotient(just_before(survival, risk.opens, 1.0), at_risk)
    per_survivor, hazard = quotient(1.0, at_risk - events), quotient(events, at_risk)

    def of_cause(cause: Array) -> tuple[Array, Array]:
        own = status == cause
        own_events = segment_sums(jnp.where(own, weights, 0.0), risk.exit, risk.opens.size)
        curve = running_sums(share * own_events, risk.opens)
        any_jump = jnp.stack([per_survivor, curve * per_survivor], axis=1)
        own_jump = jnp.stack([0 * share, share], axis=1)
        each = -hazard[:, None] * any_jump - quotient(own_events, at_risk)[:, None] * own_jump
        if robust:
            jumps = risk.event[:, None] * take(any_jump, risk.exit) + own[:, None] * take(own_jump, risk.exit)
            totals = _jackknife_totals(risk, scale, begins, each, jumps)
        else:
            fates = (
                (at_risk - events, each),
                (events - own_events, each + any_jump),
                (own_events, each + any_jump + own_jump),
            )
            parts = jnp.stack([size[:, None] * _products(step, step) for size, step in fates])
            totals = running_sums(parts.sum(axis=0), risk.opens)
        variance = totals[:, 2] - 2 * curve * totals[:, 1] + curve**2 * totals[:, 0]
        return jnp.minimum(curve, 1.0), jnp.where((curve > 0) & (curve < 1 - 1e-12), jnp.maximum(variance, 0.0), 0.0)

    curves, variances = lax.map(of_cause, jnp.arange(1, causes + 1))
    return Incidence(survival, curves, variances, count)
