"""Curves that are weighted by the inverse chance of staying under observation, and their variances.

The rows are those of one group, and share one grid with a slot for every event and every censoring. An event's slot
comes before that of a censoring at the same time, and slot 0 is empty. A subject with visits has a row for each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._aft import Distribution, error_line, inverse_log_survival, log_survival
from jaxsurv.numerics._cox import cox_data, derivatives, hazard_jumps
from jaxsurv.numerics._platform import by_platform, previous, recurrence
from jaxsurv.numerics._risk_sets import RiskSets, event_sums, risk_set_sums, running_sums, segment_sums, take

LARGEST_LOG_WEIGHT = 200.0
NODES = 12
_CHEBYSHEV = np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)


class CensoringWeights(NamedTuple):
    """Row j's probability of being uncensored just before slot t is a function of offset[j] + rate[j] × position[t].

    The function is exp(−u) for a Cox model, and the survival function of the errors for an AFT model.
    """

    offset: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    position: Float[Array, " slots"]


class Blocks(NamedTuple):
    """Runs of slots over which every weight is so smooth that a sum of them can be interpolated."""

    first: Int[Array, " blocks"]
    last: Int[Array, " blocks"]
    of_slot: Int[Array, " slots"]


def _weight(argument: Array, dist: Distribution | None, log_cap: Array | float = LARGEST_LOG_WEIGHT + 10) -> Array:
    if dist == "lognormal":  # a weight within the cap needs none of the care that the far tail's log does
        return 1 / jnp.maximum(0.5 * lax.erfc(argument * 0.5**0.5), jnp.exp(-log_cap))
    if dist == "loglogistic":
        return jnp.minimum(1 + jnp.exp(jnp.minimum(argument, log_cap)), jnp.exp(log_cap))
    return jnp.exp(jnp.minimum(argument if dist is None else -log_survival(argument, dist), log_cap))


def weights_at(model: CensoringWeights, slot: Int[Array, "..."], log_cap: Array, dist: Distribution | None) -> Array:
    """Each row's weight in one slot, or in a slot of its own."""
    return _weight(model.offset + model.rate * take(model.position, slot), dist, log_cap)


def cox_hazard(
    beta: Float[Array, " terms"],
    covariates: Float[Array, "rows terms"],
    risk: RiskSets,
    counts: Float[Array, " rows"],
    weights: Float[Array, " rows"] | None = None,
) -> tuple[Float[Array, " rows"], Float[Array, " slots"]]:
    """Relative risks, and the jumps of the baseline hazard. With no covariate the jumps are Kaplan-Meier's."""
    if covariates.shape[1] == 0:
        at_risk, events = risk_set_sums(counts if weights is None else counts * weights, risk)
        return jnp.ones_like(counts), -jnp.log1p(-jnp.minimum(events / jnp.maximum(at_risk, 0.5), 1 - 1e-16))
    predictor = covariates @ beta
    return jnp.exp(predictor), hazard_jumps(predictor, cox_data(covariates, risk, counts, weights), "efron")


def cox_weights(rate: Array, jumps: Array, risk: RiskSets, opens: Bool[Array, " rows"] | None) -> CensoringWeights:
    """Return the weights from a censoring model's `cox_hazard`. With visits, `opens` marks each subject's first row."""
    position = running_sums(jumps, risk.opens)
    if opens is None or risk.entry is None:
        return CensoringWeights(jnp.zeros_like(rate), rate, position)
    before = rate * take(position, risk.entry)
    earlier = jnp.where(opens, 0.0, jnp.roll(running_sums(rate * take(position, risk.exit) - before, opens), 1))
    return CensoringWeights(earlier - before, rate, position)


def aft_weights(
    parameters: Array, covariates: Array, log_time: Float[Array, " slots"], dist: Distribution
) -> CensoringWeights:
    """Return the weights from an AFT model of censoring. `log_time` is finite and ascending."""
    offset, shape = error_line(parameters, covariates, dist)
    return CensoringWeights(offset, jnp.ones_like(offset), shape * log_time)


def _exact_totals(
    model: CensoringWeights, counts: Array, entry: Array, exit: Array, dist: Distribution | None, until: Array | None
) -> Array:
    def total(slot: Array) -> Array:
        present = (entry < slot) & (slot <= exit)
        return jnp.where(present, _weight(model.offset + model.rate * model.position[slot], dist), 0.0) @ counts

    slots = jnp.arange(model.position.size)

    def looped() -> Array:
        if until is None:
            return lax.map(jax.checkpoint(total), slots, batch_size=32)
        empty = jnp.ones_like(model.position)
        return lax.fori_loop(0, until + 1, lambda slot, found: found.at[slot].set(total(slot)), empty)

    return by_platform(looped, lambda: jax.vmap(jax.checkpoint(total))(slots))


def _interpolated_totals(
    model: CensoringWeights, counts: Array, entry: Array, exit: Array, dist: Distribution | None, blocks: Blocks
) -> Array:
    """The same in time linear in the rows: weights are summed at each block's Chebyshev nodes, and not at each slot."""
    low, high = model.position[blocks.first], model.position[blocks.last]
    middle, half = (low + high) / 2, (high - low) / 2
    nodes = middle[:, None] + half[:, None] * _CHEBYSHEV
    begins, ends, counts = take(blocks.of_slot, entry + 1), take(blocks.of_slot, exit), counts * (entry < exit)

    def at_nodes(points: Array, present: Array) -> Array:
        weights = _weight(model.offset[:, None] + model.rate[:, None] * points, dist)
        return jnp.where(present[:, None], weights * counts[:, None], 0.0)

    def throughout(block: Array) -> Array:
        return at_nodes(nodes[block], (begins <= block) & (block < ends)).sum(axis=0)

    slots, opens = model.position.size, jnp.diff(blocks.of_slot, prepend=-1) != 0
    leaving = segment_sums(at_nodes(take(nodes, ends), entry < exit), exit, slots)
    leaving -= segment_sums(at_nodes(take(nodes, begins), take(blocks.of_slot, entry) == begins), entry, slots)
    totals = take(lax.map(jax.checkpoint(throughout), jnp.arange(low.size)), blocks.of_slot)
    totals += running_sums(leaving, opens, reverse=True)
    place = (model.position - take(middle, blocks.of_slot)) / take(jnp.where(half > 0, half, 1.0), blocks.of_slot)
    polynomials = [jnp.ones_like(place), place]
    while len(polynomials) < NODES:
        polynomials.append(2 * place * polynomials[-1] - polynomials[-2])
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(_CHEBYSHEV, NODES - 1))
    return jnp.sum((jnp.stack(polynomials, axis=1) @ basis) * totals, axis=1)


def weighted_hazard(
    model: CensoringWeights,
    risk: RiskSets,
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    dist: Distribution | None,
    blocks: Blocks | None = None,
    until: Int[Array, ""] | None = None,
) -> Float[Array, " slots"]:
    """In each slot, the weight of its events over that of everyone at risk (Hsu 2015, Section 3.1).

    With `until`, later slots are not computed, and hold nothing of use.
    """
    entry = jnp.zeros_like(risk.exit) if risk.entry is None else risk.entry
    limit = log_cap if dist is None else inverse_log_survival(-log_cap, dist)
    reach = jnp.searchsorted(model.position, lax.stop_gradient((limit - model.offset) / model.rate), side="right") - 1
    free = jnp.clip(reach.astype(entry.dtype), entry, risk.exit)
    if blocks is None:
        totals = _exact_totals(model, counts, entry, free, dist, until)
    else:
        totals = _interpolated_totals(model, counts, entry, free, dist, blocks)
    totals += jnp.exp(log_cap) * risk_set_sums(counts * (free < risk.exit), risk._replace(entry=free))[0]
    failing = event_sums(counts * weights_at(model, risk.exit, log_cap, dist), risk)
    at_risk, events = risk_set_sums(lax.stop_gradient(counts), risk)
    partly = (events > 0) & (events < at_risk)
    return jnp.where(partly, jnp.minimum(failing / jnp.where(partly, totals, 1.0), 1.0), events > 0)


class CoxCensoring(NamedTuple):
    """A fitted censoring model and its data."""

    beta: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    covariates: Float[Array, "rows terms"]
    risk: RiskSets
    subject: Int[Array, " rows"] | None
    """With visits, whose each row is."""

    def weights(self, counts: Array, emphasis: Array | None = None) -> CensoringWeights:
        """Under sampling weights `emphasis` near 1, the coefficients take the Newton step that those call for."""
        beta = self.beta
        if emphasis is not None and beta.size:
            data = cox_data(self.covariates, self.risk, counts, emphasis)
            beta += self.covariance @ derivatives(beta, data, "efron").score
        return cox_weights(*cox_hazard(beta, self.covariates, self.risk, counts, emphasis), self.risk, self.opens)

    @property
    def opens(self) -> Bool[Array, " rows"] | None:
        """With visits, marks each subject's first row."""
        return None if self.subject is None else jnp.diff(self.subject, prepend=-1) != 0

    def by_row(self, values: Array) -> Array:
        """Put each subject's value on each of their rows."""
        return values if self.subject is None else take(values, self.subject)


def influence_variances(
    censoring: CoxCensoring,
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    slopes: Float[Array, "quantities slots"],
    blocks: Blocks | None = None,
) -> Float[Array, " quantities"]:
    """The variances of quantities that have these derivatives in the weighted hazard.

    A subject's influence is the derivative in their own sampling weight, taken through the censoring model's
    coefficients and baseline as well. With no covariate the result is Greenwood's.
    """

    def hazard(emphasis: Array) -> Array:
        emphasis, risk = censoring.by_row(emphasis), censoring.risk._replace(event=event)
        return weighted_hazard(censoring.weights(counts, emphasis), risk, counts * emphasis, log_cap, None, blocks)

    pull_back = jax.vjp(hazard, jnp.ones_like(counts))[1]
    return jax.vmap(lambda slope: jnp.sum(pull_back(slope)[0] ** 2))(slopes)


def projection_variances(
    censoring: CoxCensoring,
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    slopes: Float[Array, "quantities slots"],
) -> Float[Array, " quantities"]:
    """The same as the variance under known weights, less the part that the censoring model's estimates explain.

    This form gives the errors that Hsu 2006 and 2015 print. The two agree in large samples. In small ones this is the
    lower, and where the difference would be negative it is 0.
    """

    def hazard(emphasis: Array, beta: Array, change: Array) -> Array:
        rate, jumps = cox_hazard(beta, censoring.covariates, censoring.risk, counts)
        model = cox_weights(rate, jumps * (1 + change), censoring.risk, censoring.opens)
        risk = censoring.risk._replace(event=event)
        return weighted_hazard(model, risk, counts * censoring.by_row(emphasis), log_cap, None)

    dropouts = jnp.maximum(event_sums(counts, censoring.risk), 1.0)
    pull_back = jax.vjp(hazard, jnp.ones_like(counts), censoring.beta, jnp.zeros_like(dropouts))[1]

    def variance(slope: Array) -> Array:
        by_subject, by_beta, by_jump = pull_back(slope)
        explained = by_beta @ censoring.covariance @ by_beta + jnp.sum(by_jump**2 / dropouts)
        return jnp.maximum(jnp.sum(by_subject**2) - explained, 0.0)

    return jax.vmap(variance)(slopes)


_MOST_AT_ONCE = 2**24
"""Slots × subjects that an accelerator holds together."""


class Augmented(NamedTuple):
    """The doubly robust curve, and the moments that give the variance of it and of any area under it."""

    survival: Float[Array, " slots"]
    variance: Float[Array, " slots"]
    area_variance: Float[Array, " slots"]
    area_covariance: Float[Array, " slots"]


def augmented_curve(
    failure: tuple[Float[Array, " rows"], Float[Array, " slots"]],
    model: CensoringWeights,
    risk: RiskSets,
    counts: Float[Array, " rows"],
    log_cap: Float[Array, ""],
    gaps: Float[Array, " slots"],
) -> Augmented:
    """The mean of φᵢ(t) = Sᵢ(t) [1 − Σ dMᵢ(u) / (Sᵢ(u) Gᵢ(u−))], where Mᵢ is the event's martingale.

    `failure` is the event model's `cox_hazard`, and `gaps` the time since the slot before. The curve is held within
    [0, 1] and kept from rising; the variances are those of φ.
    """
    (rate, jumps), size = failure, counts.sum()

    slots = jnp.arange(jumps.size)

    def step(slot: Array) -> tuple[Array, Array]:
        """Each subject's φ is multiplied by the first, and the second is added."""
        hazard = -jnp.expm1(-rate * jumps[slot])
        surprise = jnp.where(slot <= risk.exit, (risk.event & (slot == risk.exit)) - hazard, 0.0)
        return 1 - hazard, -surprise * weights_at(model, slot, log_cap, None)

    def moments(height: Array, area: Array) -> Array:
        mean, mean_area = counts @ height / size, counts @ area / size
        first, second = counts * (height - mean), counts * (area - mean_area)
        return jnp.append(mean, jnp.stack([first @ first, second @ second, first @ second]) / size**2)

    def advance(state: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], Array]:
        (height, area), (factor, term) = state, step(slot)
        state = height * factor + term, area + height * gaps[slot]
        return state, moments(*state)

    def looped() -> Array:
        return lax.scan(advance, (jnp.ones_like(counts), jnp.zeros_like(counts)), slots)[1]

    def parallel() -> Array:
        factor, term = jax.vmap(step)(slots)
        heights = recurrence(factor, term.at[0].add(factor[0]))
        return jax.vmap(moments)(heights, jnp.cumsum(previous(heights, 1) * gaps[:, None], axis=0))

    weighted = by_platform(looped, parallel) if slots.size * counts.size <= _MOST_AT_ONCE else looped()
    survival = lax.cummin(jnp.minimum(weighted[:, 0], 1.0))
    return Augmented(jnp.where(survival < 1e-13, 0.0, survival), *weighted[:, 1:].T)
