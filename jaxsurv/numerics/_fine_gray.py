"""Fine and Gray's (1999) model of the subdistribution hazard, in linear time.

A subject who has another cause at T stays in the risk set at a later t with the weight g(t) / g(T), where g is the
chance of being under observation. That is a function of t times one of the subject, so the sum over such subjects is
one more running sum, which runs forwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics._curves import product_limit
from jaxsurv.numerics._incidence import exact_totals, just_after, just_before, quotient
from jaxsurv.numerics._linear import cross_product
from jaxsurv.numerics._newton import Derivatives, Fit, newton
from jaxsurv.numerics._risk_sets import RiskSets, running_sums, segment_sums, take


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
