"""The Cox partial likelihood under either rule for ties: its derivatives, its maximum and its baseline hazard.

With d tied events whose risks total D, in a risk set whose risks total S, Efron's rule gives the events the
denominators S − D + (i / d) D for i = 1, ..., d, and Breslow's gives each of them S. The sums over i are taken in
closed form: the cost does not depend on d, so a bootstrap sample is fitted from its counts without repeating any row.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsurv.native import fit_cox as fused_fit
from jaxsurv.native import obstacle
from jaxsurv.numerics._newton import (
    BATCH_TOLERANCE,
    MAX_ITERATIONS,
    Derivatives,
    Fit,
    GramDesign,
    cross_product,
    gram,
    make_design,
    newton,
)
from jaxsurv.numerics._platform import by_platform
from jaxsurv.numerics._risk_sets import RiskSets, at_risk_sums, event_sums, risk_set_sums, sums_while_at_risk, take

Ties = Literal["efron", "breslow"]
TIES = ("efron", "breslow")

# The first terms are added one by one and the rest by the midpoint Euler-Maclaurin formula, to 1e-14.
_EXACT_TERMS = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_AT_HALF = {2 * k: (2.0 ** (1 - 2 * k) - 1) * number for k, number in enumerate(_BERNOULLI, start=1)}
_LOG_SERIES = [number / (order * (order - 1)) for order, number in _AT_HALF.items()]
_INVERSE_SERIES = [-number / order for order, number in _AT_HALF.items()]
_SQUARE_SERIES = [-number for number in _AT_HALF.values()]


class TieSums(NamedTuple):
    """Sums over a slot's denominators. All are 0 in a slot with no event."""

    log: Float[Array, " slots"]
    inverse: Float[Array, " slots"]
    inverse_square: Float[Array, " slots"]
    own_inverse: Float[Array, " slots"]
    """As `inverse`, with each term times the share i / d for which one of the tied events is still at risk."""
    own_inverse_square: Float[Array, " slots"]


@partial(jax.jit, static_argnames="ties")
def tie_sums(
    at_risk: Float[Array, " slots"], dying: Float[Array, " slots"], count: Float[Array, " slots"], ties: Ties
) -> TieSums:
    """The sums for `count` events with total risk `dying`, out of a total risk `at_risk`."""
    occupied = count > 0
    at_risk = jnp.where(occupied, at_risk, 1.0)
    reciprocal = 1 / at_risk
    if ties == "breslow":
        inverse = count * reciprocal
        return TieSums(count * jnp.log(at_risk), inverse, inverse * reciprocal, inverse, inverse * reciprocal)
    dying = jnp.where(occupied, dying, 1.0)
    share = jnp.minimum(dying * reciprocal, 1.0)
    log, inverse, square = _progression_sums(1 - share, share / jnp.maximum(count, 1.0), count)
    return TieSums(
        log + count * jnp.log(at_risk),
        inverse * reciprocal,
        square * reciprocal**2,
        (count - (1 - share) * inverse) / dying,
        (inverse - (1 - share) * square) * reciprocal / dying,
    )


def efron_log(share: Float[Array, " slots"], count: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """Efron's `log` for a risk set of total 1 and a `count` of at least 1, in either precision.

    It is for automatic differentiation: XLA takes minutes to compile a third derivative of the unrolled sums below.
    """
    base, step, eps = 1 - share, share / count, jnp.finfo(share.dtype).eps
    first = jnp.arange(1, _EXACT_TERMS + 1)[:, None]
    exact = jnp.log(jnp.where(first <= count, base + first * step, 1.0)).sum(axis=0)
    rest = jnp.maximum(count - _EXACT_TERMS, 0.0)
    ends = base + step * (_EXACT_TERMS + 0.5 + jnp.stack([0 * rest, rest]))
    growth = jnp.maximum(rest * step / ends[0], eps)
    powers = jnp.exp(jnp.log(jnp.maximum(step / ends, eps))[..., None] * jnp.arange(1, 2 * len(_LOG_SERIES), 2))
    series = jnp.sum(powers * jnp.asarray(_LOG_SERIES), axis=-1)
    return exact + jnp.where(
        rest > 0, rest * (jnp.log(ends[1]) - 1 + jnp.log1p(growth) / growth) + series[1] - series[0], 0.0
    )


def _progression_sums(base: Array, step: Array, count: Array) -> tuple[Array, Array, Array]:
    """Σ log t, Σ 1/t and Σ 1/t² over t = base + i · step, for i = 1, ..., count."""
    # The product of the first terms, with its two derivatives in `base`, gives all three sums for one division.
    product, first, second = jnp.ones_like(base), jnp.zeros_like(base), jnp.zeros_like(base)
    # Unless it depends on `step`, XLA lifts each comparison out of Newton's loop, and compiles it apart.
    reach = count + 0 * step
    for i in range(1, _EXACT_TERMS + 1):
        present = i <= reach
        term, slope = lax.select(present, base + i * step, jnp.ones_like(base)), present.astype(base.dtype)
        product, first, second = product * term, first * term + product * slope, second * term + 2 * first * slope
    over_product = 1 / product
    inverse = first * over_product
    square = inverse * inverse - second * over_product

    rest = jnp.maximum(count - _EXACT_TERMS, 0.0)
    low = base + (_EXACT_TERMS + 0.5) * step
    high = low + rest * step
    over_low, over_high = 1 / low, 1 / high
    growth = jnp.maximum(rest * step * over_low, 1e-100)
    log_ratio = jnp.log1p(growth) / growth

    def correction(series: Sequence[float], power: int) -> Array:
        at_high, at_low = (_odd_series(series, step * over) * over**power for over in (over_high, over_low))
        return jnp.where(rest > 0, at_high - at_low, 0.0)

    return (
        jnp.log(product) + rest * (jnp.log(high) - 1 + log_ratio) + correction(_LOG_SERIES, 0),
        inverse + rest * over_low * log_ratio + correction(_INVERSE_SERIES, 1),
        square + rest * over_low * over_high + correction(_SQUARE_SERIES, 2),
    )


def _odd_series(coefficients: Sequence[float], x: Array) -> Array:
    """c₀ x + c₁ x³ + c₂ x⁵ + ..."""
    total: Array | float = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * (x * x) + coefficient
    return total * x


class CoxData(NamedTuple):
    """One data set, with the totals that do not depend on the coefficients."""

    covariates: Float[Array, "rows terms"]
    risk: RiskSets
    counts: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    """Counts times sampling weights."""
    events: Float[Array, " slots"]
    """The number of events, which is the number of denominators that Efron's rule makes."""
    event_weight: Float[Array, " slots"] | float
    """The mean sampling weight of those events."""
    event_covariates: Float[Array, " terms"]
    """The weighted sum of the covariates over all events."""
    design: GramDesign
    offset: Float[Array, " rows"] | None = None
    """A known part of each row's log hazard ratio."""


def cox_data(
    covariates: Float[Array, "rows terms"],
    risk: RiskSets,
    counts: Float[Array, " rows"],
    sampling_weights: Float[Array, " rows"] | None = None,
    offset: Float[Array, " rows"] | None = None,
) -> CoxData:
    """A row with count c equals c copies of it. Sampling weights follow R's `coxph`, and leave the ties as they are."""
    events = event_sums(counts, risk)
    weights = counts
    event_weight: Array | float = 1.0
    if sampling_weights is not None:
        weights = counts * sampling_weights
        event_weight = event_sums(weights, risk) / jnp.maximum(events, 1.0)
    event_covariates = jnp.where(risk.event, weights, 0.0) @ covariates
    design = make_design(covariates)
    return CoxData(covariates, risk, counts, weights, events, event_weight, event_covariates, design, offset)


def linear_predictor(beta: Float[Array, " terms"], data: CoxData) -> Float[Array, " rows"]:
    """Return xβ, plus any offset."""
    predictor = data.covariates @ beta
    return predictor if data.offset is None else predictor + data.offset


def weighted_risks(predictor: Float[Array, " rows"], data: CoxData) -> Float[Array, " rows"]:
    """Weight times exp(predictor), which is 0 for a row left out even if the exponential would overflow."""
    return data.weights * jnp.exp(jnp.where(data.weights > 0, predictor, 0.0))


def _tie_sums(predictor: Array, data: CoxData, ties: Ties) -> TieSums:
    return tie_sums(*risk_set_sums(weighted_risks(predictor, data), data.risk), data.events, ties)


def _log_likelihood(beta: Array, data: CoxData, sums: TieSums) -> Array:
    value = jnp.sum(data.event_covariates * beta) - jnp.sum(data.event_weight * sums.log)
    return value if data.offset is None else value + jnp.where(data.risk.event, data.weights, 0.0) @ data.offset


def hazard_jumps(predictor: Float[Array, " rows"], data: CoxData, ties: Ties) -> Float[Array, " slots"]:
    """The baseline hazard in each slot, in the form that belongs to `ties`."""
    return data.event_weight * _tie_sums(predictor, data, ties).inverse


class Moments(NamedTuple):
    """The risk sets at one β. The mean covariates under a denominator t are `event_mean` + `pull` / t."""

    risks: Float[Array, " rows"]
    sums: TieSums
    event_mean: Float[Array, "slots terms"]
    pull: Float[Array, "slots terms"]
    mean_total: Float[Array, "slots terms"]
    """The mean covariates, summed over the slot's denominators."""


def moments(beta: Float[Array, " terms"], data: CoxData, ties: Ties) -> Moments:
    """Everything that the derivatives and the residuals need from the risk sets."""
    risks = weighted_risks(linear_predictor(beta, data), data)
    at_risk, dying = risk_set_sums(risks[:, None] * data.design.columns, data.risk)
    sums = tie_sums(at_risk[:, 0], dying[:, 0], data.events, ties)
    event_mean = dying[:, 1:] * (1 / jnp.where(data.events > 0, dying[:, 0], 1.0))[:, None]
    pull = at_risk[:, 1:] - at_risk[:, :1] * event_mean
    return Moments(risks, sums, event_mean, pull, data.events[:, None] * event_mean + sums.inverse[:, None] * pull)


def slot_totals(data: CoxData, at: Moments, slot_weight: Float[Array, " slots"] | float) -> tuple[Array, Array]:
    """Weighted sums, over the events, of the risk sets' mean covariates and of their covariance matrices."""
    sums = at.sums
    expected = at.risks * sums_while_at_risk(slot_weight * sums.inverse, data.risk, slot_weight * sums.own_inverse)
    raw = gram(data.design, expected)
    share = 1 / jnp.maximum(data.events, 1.0)
    spread = sums.inverse_square - sums.inverse**2 * share
    between = cross_product(at.mean_total, slot_weight * share) + cross_product(at.pull, slot_weight * spread)
    return raw[0, 1:], raw[1:, 1:] - between


def _breslow_derivatives(beta: Array, data: CoxData) -> Derivatives:
    """A slot has one denominator, so its events need no sums of their own. That halves the passes over memory."""
    risks = weighted_risks(linear_predictor(beta, data), data)
    at_risk = at_risk_sums(risks[:, None] * data.design.columns, data.risk)
    sums = tie_sums(at_risk[:, 0], at_risk[:, 0], data.events, "breslow")
    jumps = data.event_weight * sums.inverse
    raw = gram(data.design, risks * sums_while_at_risk(jumps, data.risk, jumps))
    between = cross_product(at_risk, data.event_weight * sums.inverse_square)
    return Derivatives(_log_likelihood(beta, data, sums), data.event_covariates - raw[0, 1:], (raw - between)[1:, 1:])


def derivatives(beta: Float[Array, " terms"], data: CoxData, ties: Ties) -> Derivatives:
    """The log partial likelihood, the score and the observed information."""
    if ties == "breslow":
        return _breslow_derivatives(beta, data)
    at = moments(beta, data, ties)
    means, information = slot_totals(data, at, data.event_weight)
    return Derivatives(_log_likelihood(beta, data, at.sums), data.event_covariates - means, information)


def fit_cox(
    data: CoxData,
    start: Float[Array, " terms"],
    ties: Ties,
    tolerance: Float[Array, ""] | float = BATCH_TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """Maximise the partial likelihood. The covariates must be centred and scaled.

    On a CPU the native kernel takes the same steps, if it is there. Any derivative is that of the JAX form.
    """

    def defined(data: CoxData, start: Array, tolerance: Array | float) -> Fit:
        size = jnp.sum(data.events * data.event_weight)
        return newton(lambda beta: derivatives(beta, data, ties), start, size, tolerance, max_iterations)

    @jax.custom_jvp
    def fused(data: CoxData, start: Array, tolerance: Array) -> Fit:
        arrays = data.covariates, data.risk, data.counts, data.weights, data.offset, start, tolerance
        return Fit(*fused_fit(*arrays, efron=ties == "efron", max_iterations=max_iterations))

    fused.defjvp(partial(jax.jvp, defined))
    if obstacle() or data.covariates.dtype != jnp.float64:
        return defined(data, start, tolerance)
    return by_platform(fused, defined, data, start, tolerance)


class Influence(NamedTuple):
    """Residuals and baseline hazards at the estimate."""

    expected: Float[Array, " rows"]
    """Each row's cumulative hazard over its time at risk."""
    score: Float[Array, "rows terms"]
    schoenfeld: Float[Array, "rows terms"]
    """0 for a row with no event."""
    hazard: Float[Array, " slots"]
    hazard_variance: Float[Array, " slots"]
    hazard_mean: Float[Array, "slots terms"]
    """The hazard times the mean covariates: minus its derivative in β."""


def influence(beta: Float[Array, " terms"], data: CoxData, ties: Ties) -> Influence:
    """Residuals for one copy of each row, whatever its weight, under the same rule for ties as the likelihood."""
    at = moments(beta, data, ties)
    weight = jnp.broadcast_to(data.event_weight, data.events.shape)

    def jumps(inverse: Array, square: Array) -> Array:
        mean = at.event_mean * inverse[:, None] + at.pull * square[:, None]
        return weight[:, None] * jnp.concatenate([inverse[:, None], mean], axis=1)

    whole = jumps(at.sums.inverse, at.sums.inverse_square)
    accrued = sums_while_at_risk(whole, data.risk, jumps(at.sums.own_inverse, at.sums.own_inverse_square))
    accrued *= jnp.exp(linear_predictor(beta, data))[:, None]
    mean = take(at.mean_total / jnp.maximum(data.events, 1.0)[:, None], data.risk.exit)
    schoenfeld = jnp.where(data.risk.event[:, None], data.covariates - mean, 0.0)
    score = schoenfeld - data.covariates * accrued[:, :1] + accrued[:, 1:]
    return Influence(accrued[:, 0], score, schoenfeld, whole[:, 0], weight * at.sums.inverse_square, whole[:, 1:])


def trend_information(
    beta: Float[Array, " terms"], data: CoxData, trend: Float[Array, " slots"], ties: Ties
) -> Float[Array, "3 terms terms"]:
    """The blocks of the information when each coefficient becomes β + θ · trend(t): for (β, β), (β, θ) and (θ, θ)."""
    at = moments(beta, data, ties)
    powers = jnp.stack([jnp.ones_like(trend), trend, trend**2])
    return jax.vmap(lambda power: slot_totals(data, at, data.event_weight * power)[1])(powers)
