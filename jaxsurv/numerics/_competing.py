"""The standard analyses of competing risks: cumulative incidence, Gray's test, and Fine and Gray's model.

A subject's influence on F(t) is B(t) − F(t) A(t), where A and B are sums over the slots up to t: A of the subject's
influence on the total hazard over 1 − hazard, and B of F times that plus S(t−) times its influence on the cause's own
hazard. So the variance needs only the totals of A², AB and B², and those are sums over risk sets.

A subject who has another cause at T stays in the risk set at a later t with the weight g(t) / g(T), where g is the
chance of being under observation. That is a function of t times one of the subject, so the sum over such subjects is
one more running sum, which runs forwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._curves import LogRankTotals, product_limit
from jaxsurv.numerics._newton import Derivatives, Fit, cross_product, newton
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
        accrual = -hazard[:, None] * any_jump - quotient(own_events, at_risk)[:, None] * own_jump
        if robust:
            jumps = risk.event[:, None] * take(any_jump, risk.exit) + own[:, None] * take(own_jump, risk.exit)
            totals = _jackknife_totals(risk, scale, begins, accrual, jumps)
        else:
            fates = (
                (at_risk - events, accrual),
                (events - own_events, accrual + any_jump),
                (own_events, accrual + any_jump + own_jump),
            )
            parts = jnp.stack([size[:, None] * _products(step, step) for size, step in fates])
            totals = running_sums(parts.sum(axis=0), risk.opens)
        variance = totals[:, 2] - 2 * curve * totals[:, 1] + curve**2 * totals[:, 0]
        return jnp.minimum(curve, 1.0), jnp.where((curve > 0) & (curve < 1 - 1e-12), jnp.maximum(variance, 0.0), 0.0)

    curves, variances = lax.map(of_cause, jnp.arange(1, causes + 1))
    return Incidence(survival, curves, variances, count)


def gray_scores(
    risk: RiskSets,
    own: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    group: Int[Array, " rows"],
    rho: Float[Array, ""],
    groups: int,
) -> tuple[LogRankTotals, Bool[Array, ""]]:
    """Weighted totals by group, summed over the strata, and whether they are defined.

    `risk.event` marks an event of any cause, and `own` one of the cause under test. Nobody enters late. Each time
    weighs (1 − F(t−))^rho, with F the common incidence of its stratum, which must stay below 1 while groups compare.
    """
    opens = risk.opens
    members = jnp.where(group[:, None] == jnp.arange(groups), counts[:, None], 0.0)
    at_risk, exits = risk_set_sums(members, risk)
    events = segment_sums(members * own[:, None], risk.exit, opens.size)
    survival = jnp.exp(running_sums(jnp.log1p(-quotient(exits, at_risk)), opens))
    before = just_before(survival, opens, 1.0)
    incidence = running_sums(before * quotient(events, at_risk), opens)

    # A group's size times its chance of being uncensored, and how many of those have not yet had the cause.
    followed = quotient(at_risk, before)
    exposed = followed * (1 - just_before(incidence, opens, 0.0))
    total, everyone = events.sum(axis=1), followed.sum(axis=1)
    step = quotient(total, everyone)
    free = 1 - running_sums(step, opens)
    free_before = just_before(free, opens, 1.0)
    compared = (total > 0) & ((at_risk > 0).sum(axis=1) > 1)
    weight = jnp.where(free_before > 0, jnp.abs(free_before) ** rho, rho == 0)
    expected = (weight * total) @ quotient(exposed, exposed.sum(axis=1, keepdims=True))

    def ties(count: Array, among: Array) -> Array:
        return jnp.where(count > 1, 1 - (count - 1) / jnp.where(count > 1, among - 1, 1.0), 1.0)

    def add_group(covariance: Array, r: Array) -> tuple[Array, None]:
        """What the events of one group add, through the scores of all."""
        contrast = (jnp.arange(groups) == r) - quotient(followed[:, r], everyone)[:, None]
        direct = jnp.where(compared[:, None], weight[:, None] * followed * contrast, 0.0)
        later = just_after(running_sums(direct * quotient(step, free_before)[:, None], opens, reverse=True), opens)
        ratio, others = quotient(free, survival[:, r]), exits[:, r] - events[:, r]
        present = compared & (at_risk[:, r] > 0)
        own_mass = jnp.where(present, ties(total, everyone * before[:, r]) * quotient(step, followed[:, r]), 0.0)
        other_mass = ties(others, at_risk[:, r]) * quotient(others, followed[:, r] ** 2)
        by_own, by_other = direct + (1 - ratio)[:, None] * later, ratio[:, None] * later
        return covariance + (by_own.T * own_mass) @ by_own + (by_other.T * other_mass) @ by_other, None

    covariance = lax.scan(add_group, jnp.zeros((groups, groups)), jnp.arange(groups))[0]
    defined = jnp.all(~compared | (free_before > 1e-12)) & jnp.isfinite(covariance).all()
    return LogRankTotals(weight @ events, expected, covariance), defined


class FineGrayData(NamedTuple):
    """One data set, on a grid with a slot for every time of exit. `risk.event` marks an event of any cause."""

    covariates: Float[Array, "rows terms"]
    risk: RiskSets
    own: Bool[Array, " rows"]
    """An event of the cause that is modelled."""
    censored: Bool[Array, " rows"]
    """The end of a subject's follow-up, with no event. A row that another continues is not censored."""
    weights: Float[Array, " rows"]


class _Sums(NamedTuple):
    risks: Float[Array, " rows"]
    """exp(xβ)."""
    total: Float[Array, " slots"]
    mean: Float[Array, "slots terms"]
    carried: Float[Array, "slots 1+terms"]
    """Over those who had another cause before the slot: the risk over g at their exit, and that times x."""


def _by_slot(values: Array, risk: RiskSets) -> Array:
    return segment_sums(values, risk.exit, risk.opens.size)


def _while_at_risk(increments: Array, risk: RiskSets) -> Array:
    accrued = running_sums(increments, risk.opens)
    return take(accrued, risk.exit) - (0.0 if risk.entry is None else take(accrued, risk.entry))


def fit_fine_gray(data: FineGrayData, late: bool, tolerance: float) -> tuple[Fit, Float[Array, "rows terms"]]:
    """The fit by Breslow's rule, and each row's influence on the score for a unit of weight. Standardise x first.

    Unless subjects enter `late`, g is the Kaplan-Meier curve of censoring just before t, and the influence allows for
    its estimation. If they do, g is the number at risk over S(t−), as in Geskus (2011), and is taken as known.
    """
    x, risk, weights, opens = data.covariates, data.risk, data.weights, data.risk.opens
    at_risk, exits, _ = exact_totals(weights, risk)
    lost = _by_slot(weights * data.censored, risk)
    if late:
        observed = quotient(at_risk, just_before(product_limit(at_risk, exits, opens).survival, opens, 1.0))
    else:
        observed = just_before(product_limit(at_risk, lost, opens).survival, opens, 1.0)
    other = risk.event & ~data.own
    stay = jnp.where(other, take(quotient(1.0, observed), risk.exit), 0.0)
    events, event_covariates = _by_slot(weights * data.own, risk), (weights * data.own) @ x
    columns = jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1)
    cell = 2 * risk.exit + other.astype(risk.exit.dtype)

    def sums_at(beta: Array) -> _Sums:
        risks = jnp.exp(x @ beta)
        values = (weights * risks)[:, None] * columns
        cells = segment_sums(values, cell, 2 * opens.size).reshape(opens.size, 2, -1)
        leaving = cells[:, 0] + cells[:, 1]
        if risk.entry is not None:
            leaving -= segment_sums(values, risk.entry, opens.size)
        carried = just_before(running_sums(cells[:, 1] * quotient(1.0, observed)[:, None], opens), opens, 0.0)
        sums = running_sums(leaving, opens, reverse=True) + observed[:, None] * carried
        total = jnp.where(events > 0, sums[:, 0], 1.0)
        return _Sums(risks, total, sums[:, 1:] / total[:, None], carried)

    def derivatives(beta: Array) -> Derivatives:
        at = sums_at(beta)
        hazard = events / at.total
        later = just_after(running_sums(observed * hazard, opens, reverse=True), opens)
        expected = weights * at.risks * (_while_at_risk(hazard, risk) + stay * take(later, risk.exit))
        information = cross_product(x, expected) - cross_product(at.mean, events)
        value = event_covariates @ beta - events @ jnp.log(at.total)
        return Derivatives(value, event_covariates - expected @ x, information)

    fit = newton(derivatives, jnp.zeros(x.shape[1]), events.sum(), tolerance)
    at = sums_at(fit.estimate)
    hazard = (events / at.total)[:, None] * jnp.concatenate([jnp.ones_like(at.mean[:, :1]), at.mean], axis=1)
    onwards = running_sums(observed[:, None] * hazard, opens, reverse=True)
    accrued = _while_at_risk(hazard, risk) + stay[:, None] * take(just_after(onwards, opens), risk.exit)
    scores = data.own[:, None] * (x - take(at.mean, risk.exit))
    scores -= at.risks[:, None] * (x * accrued[:, :1] - accrued[:, 1:])
    if late:
        return fit, scores
    # Fine and Gray's q(u) / π(u), integrated over each row's censoring martingale.
    pull = (at.carried[:, 1:] * onwards[:, :1] - at.carried[:, :1] * onwards[:, 1:]) * quotient(1.0, at_risk)[:, None]
    compensator = _while_at_risk(pull * quotient(lost, at_risk)[:, None], risk)
    return fit, scores + data.censored[:, None] * take(pull, risk.exit) - compensator
