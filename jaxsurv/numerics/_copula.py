"""Failure and dropout joined by an Archimedean copula: P(T > t, C > c) = ψ(φ(S(t)) + φ(G(c))), where ψ inverts φ."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsurv.numerics._risk_sets import RiskSets, risk_set_sums, running_sums

Family = Literal["independent", "clayton", "frank", "gumbel"]
_LEAST_LOG_SHARE = -300.0


def _log_abs_expm1(x: Array) -> Array:
    """log |exp(−x) − 1|, to full precision for small and for large x."""
    size = jnp.abs(x)
    near, far = jnp.minimum(size, 0.7), jnp.maximum(size, 0.7)
    return jnp.where(size < 0.7, jnp.log(-jnp.expm1(-near)), jnp.log1p(-jnp.exp(-far))) + jnp.maximum(-x, 0.0)


def generator(log_share: Array, theta: Array, family: Family) -> Array:
    """φ, of a probability given by its log. A probability of 0 stands as one so small that φ is still finite."""
    log_share = jnp.maximum(log_share, _LEAST_LOG_SHARE)
    if family == "clayton":
        return jnp.expm1(jnp.minimum(-theta * log_share, 600.0)) / theta
    if family == "frank":
        return jnp.maximum(_log_abs_expm1(theta) - _log_abs_expm1(theta * jnp.exp(log_share)), 0.0)
    return (-log_share) ** theta if family == "gumbel" else -log_share


def log_inverse(total: Array, theta: Array, family: Family) -> Array:
    """log ψ."""
    if family == "clayton":
        return -jnp.log1p(theta * total) / theta
    if family == "frank":
        product = jnp.exp(-total) * jnp.expm1(-theta)
        near_one = jnp.log(-jnp.expm1(-total) + jnp.exp(-total - theta))
        return jnp.log(-jnp.where(product < -0.5, near_one, jnp.log1p(jnp.maximum(product, -0.5))) / theta)
    return -(total ** (1 / theta)) if family == "gumbel" else -total


class Margins(NamedTuple):
    """φ of the copula-graphic curves (Rivest and Wells 2001), after each slot."""

    failure: Float[Array, " slots"]
    dropout: Float[Array, " slots"]
    dropout_jump: Float[Array, " slots"]


def margins(risk: RiskSets, failed: Bool[Array, " rows"], counts: Array, theta: Array, family: Family) -> Margins:
    """`risk.event` marks failures and dropouts alike. Any other censoring is independent of both."""
    at_risk, leaving = risk_set_sums(jnp.stack([counts, counts * failed], axis=1), risk)
    shares = jnp.minimum(leaving / jnp.where(leaving[:, :1] > 0, at_risk[:, :1], 1.0), 1.0)
    steps = jnp.where(shares < 1, jnp.log1p(-jnp.where(shares < 1, shares, 0.0)), _LEAST_LOG_SHARE)
    after = running_sums(steps[:, 0], risk.opens)
    before = jnp.where(risk.opens, 0.0, jnp.roll(after, 1))
    first, between, last = (generator(logs, theta, family) for logs in (before, before + steps[:, 1], after))
    jumps = jnp.maximum(jnp.stack([between - first, last - between], axis=1), 0.0)
    jumps = jnp.where(jnp.stack([leaving[:, 1], leaving[:, 0] - leaving[:, 1]], axis=1) > 0, jumps, 0.0)
    totals = running_sums(jumps, risk.opens)
    return Margins(totals[:, 0], totals[:, 1], jumps[:, 1])


def log_density(failure: Array, dropout: Array, jump: Array, theta: Array, family: Family) -> Array:
    """The log of P(T > t, dropout at c), up to a factor that does not depend on t.

    It is ψ's mean slope over the step that the dropouts at c make, so that the completed data have exactly the
    copula-graphic curve. For a step too small to measure, as in a resample that has no dropout at c, it is the slope.
    """
    low = jnp.maximum(failure + jnp.maximum(dropout - jump, 0.0), 1e-100)
    height = log_inverse(low, theta, family)
    fall = log_inverse(low + jump, theta, family) - height
    middle, slope = jax.jvp(lambda total: log_inverse(total, theta, family), (low + jump / 2,), (jnp.ones_like(low),))
    measured = fall < -1e-5
    across = height + jnp.log(-jnp.expm1(jnp.where(measured, fall, -1.0))) - jnp.log(jnp.where(measured, jump, 1.0))
    return jnp.where(measured, across, middle + jnp.log(-slope))
