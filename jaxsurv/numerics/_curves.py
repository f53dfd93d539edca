"""The Kaplan-Meier curve, the area under it, and the log-rank test."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._risk_sets import RiskSets, risk_set_sums, running_sums


class ProductLimit(NamedTuple):
    """A curve in each stratum, slot by slot."""

    survival: Float[Array, " slots"]
    variance: Float[Array, " slots"]
    """Greenwood's. It is 0 once the curve is."""
    log_variance_jumps: Float[Array, " slots"]
    events: Float[Array, " slots"]


def product_limit(
    at_risk: Float[Array, " slots"], events: Float[Array, " slots"], opens: Bool[Array, " slots"]
) -> ProductLimit:
    """The curve from the numbers at risk and the numbers of events, which may be weighted."""
    occupied, survivors = events > 0, at_risk - events
    hazard = jnp.minimum(events / jnp.where(occupied, at_risk, 1.0), 1.0)
    spread = jnp.where(occupied & (survivors > 0), hazard / jnp.where(survivors > 0, survivors, 1.0), 0.0)
    falls = jnp.where(hazard < 1, jnp.log1p(-jnp.where(hazard < 1, hazard, 0.0)), -jnp.inf)
    running = running_sums(jnp.stack([falls, spread], axis=1), opens)
    survival = jnp.exp(running[:, 0])
    return ProductLimit(survival, survival**2 * running[:, 1], spread, events)


def kaplan_meier(risk: RiskSets, counts: Float[Array, " rows"]) -> ProductLimit:
    """The Kaplan-Meier curve of each stratum."""
    at_risk, events = risk_set_sums(counts, risk)
    # Late entry subtracts weights, whose rounding error must not pass for a survivor.
    return product_limit(jnp.where(at_risk - events > 1e-9 * events, at_risk, events), events, risk.opens)


def areas_after(time: AnyArray, survival: AnyArray, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The area under a step curve up to `tau`, and the part of it after each step.

    The steps run along the last axis, and spare ones have an infinite time. Takes NumPy or JAX arrays.
    """
    xp = survival.__array_namespace__()
    edges = xp.minimum(time, tau)
    widths = xp.concat([edges[..., 1:], xp.full_like(edges[..., :1], tau)], axis=-1) - edges
    after = xp.flip(xp.cumulative_sum(xp.flip(survival * widths, axis=-1), axis=-1), axis=-1)
    return edges[..., 0] + after[..., 0], after


def restricted_mean(
    time: AnyArray, survival: AnyArray, log_variance_jumps: AnyArray, tau: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The area under a Kaplan-Meier curve up to `tau`, and its variance. Takes NumPy or JAX arrays."""
    area, after = areas_after(time, survival, tau)
    return area, (after**2 * log_variance_jumps).sum(axis=-1)


def mixture(values: AnyArray, variances: AnyArray, sizes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean of the categories on the last axis, with a variance that allows for their random sizes."""
    shares = sizes / sizes.sum()
    mean = values[..., 0] + (values - values[..., :1]) @ shares
    mean = mean * (values @ shares > 0)
    return mean, variances @ shares**2 + (values - mean[..., None]) ** 2 @ shares / sizes.sum()


class LogRankTotals(NamedTuple):
    """Weighted totals by group, summed over the strata."""

    observed: Float[Array, " groups"]
    expected: Float[Array, " groups"]
    covariance: Float[Array, "groups groups"]


def log_rank(
    risk: RiskSets, counts: Float[Array, " rows"], group: Int[Array, " rows"], powers: Float[Array, " 2"], groups: int
) -> LogRankTotals:
    """Fleming and Harrington's family: a time weighs S^rho (1 − S)^late, with S its stratum's curve just before.

    The `powers` are rho and late.
    """
    members = jnp.where(group[:, None] == jnp.arange(groups), counts[:, None], 0.0)
    return log_rank_of_sums(*risk_set_sums(members, risk), risk.opens, powers)


def log_rank_of_sums(
    at_risk: Float[Array, "slots groups"],
    events: Float[Array, "slots groups"],
    opens: Bool[Array, " slots"],
    powers: Float[Array, " 2"],
) -> LogRankTotals:
    """The same from the numbers at risk and of events, which may be fractions."""
    everyone, deaths = at_risk.sum(axis=1), events.sum(axis=1)
    before = jnp.where(opens, 1.0, jnp.roll(product_limit(everyone, deaths, opens).survival, 1))
    weight = jnp.where((deaths > 0) & (before > 0), jnp.where(before > 0, before, 1.0) ** powers[0], 0.0)
    weight *= jnp.where(before < 1, jnp.where(before < 1, 1 - before, 1.0) ** powers[1], powers[1] == 0)
    share = at_risk / jnp.where(everyone > 0, everyone, 1.0)[:, None]
    spread = weight**2 * deaths * (everyone - deaths) / jnp.maximum(everyone - 1, 1.0)
    return LogRankTotals(
        weight @ events, (weight * deaths) @ share, jnp.diag(spread @ share) - (share.T * spread) @ share
    )
