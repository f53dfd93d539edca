"""Gray's (1988) test that groups share one cumulative incidence."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._curves import LogRank
from jaxsurv.numerics._incidence import just_after, just_before, quotient
from jaxsurv.numerics._risk_sets import RiskSets, risk_set_sums, running_sums, segment_sums


def gray_scores(
    risk: RiskSets,
    own: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    group: Int[Array, " rows"],
    rho: Float[Array, ""],
    groups: int,
) -> tuple[LogRank, Bool[Array, ""]]:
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
    return LogRank(weight @ events, expected, covariance), defined
