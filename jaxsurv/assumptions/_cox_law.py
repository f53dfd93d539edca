"""A Cox model's hazard after censoring, as a function of the subjects' weights."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._tail import Stretch
from jaxsurv.core import Cohort, Weights
from jaxsurv.numerics import (
    Accrual,
    Baseline,
    Clock,
    CoxData,
    Fit,
    Fractional,
    RiskSets,
    Steps,
    Ties,
    cox_data,
    fractional_jumps,
    influence,
    jump_of_one_event,
    late_rate,
    product_limit_jumps,
    running_sums,
    stratum_effects,
    take,
)
from jaxsurv.runtime import compiled

TAIL_CELLS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallStrata:
    """The strata that share a baseline, and their effects in the observed data, with the causes on the first axis."""

    stratum: AnyArray
    """Each row's, or `count` for a row whose stratum has a baseline of its own."""
    effects: AnyArray
    variances: AnyArray
    count: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxRows:
    """The rows of the fit, of which the first are the subjects, and those subjects' columns after censoring."""

    matrix: Array
    offset: Array | None
    risk: RiskSets
    clock: Clock
    after: Array
    observed: Array
    """Each row's count in the observed data."""
    weighting: Weights
    absorbed: Array
    """The columns of zeros, whose effects the baselines have taken over."""
    stretch: Stretch | None
    small: SmallStrata | None
    ties: Ties = field(metadata={"static": True})
    product_limit: bool = field(metadata={"static": True})
    """Whether the jumps give the product-limit curve. Otherwise they are those that belong to the rule for ties."""

    def scaled(self, weights: Array | None) -> Array | None:
        """The rows' sampling weights, with each subject's times their own of these `weights`."""
        if weights is None:
            return self.weighting.scale
        weights = jnp.tile(weights, len(self.matrix) // weights.size)
        return weights if self.weighting.scale is None else weights * self.weighting.scale

    def known(self, cause: Array | int = 0) -> Array | None:
        """Return the part of each row's log hazard ratio that a fit takes as known."""
        if self.small is None:
            return self.offset
        return self.small.effects[cause] if self.offset is None else self.small.effects[cause] + self.offset

    def data(self, counts: Array) -> CoxData:
        """Return one sample for the fit of a single cause."""
        return cox_data(self.matrix, self.risk, self.weighting.counted(counts), self.weighting.scale, self.known())

    def fractional(self, counts: Array, weights: Array | None) -> Fractional:
        """Return one sample in which an event may be shared among the causes."""
        scale, counts = self.scaled(weights), self.weighting.counted(counts)
        weight, tied = (counts, None) if scale is None else (counts * scale, counts)
        return Fractional(self.risk, self.clock.slot, weight, self.clock.exit, jnp.ones_like(weight), (), None, tied)

    def _predictors(self, betas: Array) -> tuple[Array, Array]:
        """Return each cause's log hazard ratios before censoring and after it, without the strata's effects."""
        offset = jnp.zeros(len(self.matrix)) if self.offset is None else self.offset
        return betas @ self.matrix.T + offset, betas @ self.after.T + offset[: len(self.after)]

    def effects(self, before: Array, shares: Array, weight: Array, variances: Array | None) -> tuple[Array, Array]:
        """Return the small strata's effects on each cause, and their variances, which are estimated unless given."""
        small = self.small
        assert small is not None

        def one(before: Array, share: Array, variance: Array | None) -> tuple[Array, Array]:
            return stratum_effects(
                weight * _rates(before, weight), weight * share, self.risk, small.stratum, small.count, variance
            )

        return jax.vmap(one)(before, shares, variances)

    def hazards(
        self, betas: Array, shares: Array, possible: Array, counts: Array, weights: Array | None = None
    ) -> tuple[Baseline, Array]:
        """Return each cause's baseline, and the subjects' log hazard ratios after censoring.

        The causes are on the first axis. `shares` divide each row's event among them, and a cause's late window is set
        by the events that are `possible` for it.
        """
        data, (before, after) = self.fractional(counts, weights), self._predictors(betas)
        if self.small is not None:
            effects = self.effects(before, shares, data.weight, self.small.variances)[0]
            before, after = before + effects, after + effects[:, : after.shape[1]]
        rates = _rates(before, data.weight)
        if self.product_limit:
            jumps = product_limit_jumps(data.weight, rates.T, shares.T, self.risk).T
        else:
            jumps = jax.vmap(lambda own, share: fractional_jumps(data._replace(share=share), own, self.ties))(
                before, shares
            )

        def one(jumps: Array, rates: Array, share: Array, possible: Array, stretched: AnyArray) -> Baseline:
            risks, events = data.weight * rates, data.weight * share
            late, last = late_rate(
                risks, events, self.risk, self.clock._replace(observed=self.clock.observed * possible)
            )
            if self.stretch is not None:
                counted = self.weighting.counted(counts) * share
                tail = stretched * jump_of_one_event(risks, events, counted, self.risk) + self.stretch.time * late
                jumps = jnp.where(self.stretch.kept, jumps, 0.0) + tail
            return Baseline(jumps, running_sums(jumps, self.risk.opens), late, last)

        return jax.vmap(one)(jumps, rates, shares, possible, self.stretch and self.stretch.events), after

    def hazard(self, beta: Array, counts: Array, weights: Array | None = None) -> tuple[Baseline, Array]:
        """Return the same where there is one cause."""
        events = 1.0 * self.risk.event[None]
        return jax.tree.map(lambda leaf: leaf[0], self.hazards(beta[None], events, events, counts, weights))


def _rates(predictor: Array, weight: Array) -> Array:
    """Return exp(predictor), which is 1 for a row that is left out, even if the exponential would overflow."""
    return jnp.exp(jnp.where(weight > 0, predictor, 0.0))


@compiled(effort="least")
def observed_effects(rows: CoxRows, betas: Array, shares: Array) -> tuple[Array, Array]:
    """Return the small strata's effects on each cause in the observed data, and their variances."""
    return rows.effects(rows._predictors(betas)[0], shares, rows.weighting.weighed(rows.observed), None)


@compiled(effort="least")
def coefficient_changes(rows: CoxRows, fit: Fit) -> Array:
    """The gradient of β in each row's weight."""
    weight = rows.weighting.weighed(rows.observed)[:, None]
    scores = influence(fit.estimate, rows.data(rows.observed), rows.ties).score
    return jnp.where(weight > 0, weight * scores, 0.0) @ fit.covariance


def tail_accrual(rate: Array, begins: Array, end: Array, edges: Array) -> Callable[[Array], Array]:
    """Of a constant rate, which has the rows on its last axis, from when it `begins`."""

    def accrued(some: Array) -> Array:
        lived = jnp.minimum(edges, take(end, some)[:, None]) - take(begins, some)[:, None]
        return rate[..., some, None] * jnp.maximum(lived, 0.0)

    return accrued


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxLaw:
    """See `Law`. There are `edges` if the hazard has a tail."""

    rows: CoxRows
    beta: AnyArray
    changes: AnyArray
    cohort: Cohort
    span: tuple[AnyArray, AnyArray]
    edges: AnyArray | None

    def pieces(self, weights: Array) -> list[Steps | Accrual]:
        rows, (own, last), cohort, edges = self.rows, self.span, self.cohort, self.edges
        moved = jnp.tile(weights, len(rows.matrix) // weights.size) - 1
        hazard, after = rows.hazard(self.beta + moved @ self.changes, rows.observed, weights)
        steps = Steps(jnp.exp(after), hazard.jumps, hazard.cumulative, own, last)
        if edges is None:
            return [steps]
        rate, begins = steps.rate * take(hazard.late_rate, own), jnp.maximum(take(hazard.last_event, own), cohort.time)
        return [steps, Accrual(tail_accrual(rate, begins, cohort.end, edges), edges.size - 1)]
