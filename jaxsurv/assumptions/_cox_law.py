"""A Cox model's hazard after censoring, as a function of the subjects' weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Cohort, Weights
from jaxsurv.numerics import Accrual, Clock, CoxData, Fit, RiskSets, Steps, Ties, baseline, cox_data, influence, take
from jaxsurv.runtime import compiled

TAIL_CELLS = 64


class CoxRows(NamedTuple):
    """The rows of the fit, of which the first are the subjects, and those subjects' columns after censoring."""

    matrix: Array
    offset: Array | None
    risk: RiskSets
    clock: Clock
    after: Array
    observed: Array
    """Each row's count in the observed data."""
    weighting: Weights

    def scaled(self, weights: Array | None) -> Array | None:
        """The rows' sampling weights, with each subject's times their own of these `weights`."""
        if weights is None:
            return self.weighting.scale
        weights = jnp.tile(weights, len(self.matrix) // weights.size)
        return weights if self.weighting.scale is None else weights * self.weighting.scale

    def data(self, counts: Array, weights: Array | None = None) -> CoxData:
        return cox_data(self.matrix, self.risk, self.weighting.counted(counts), self.scaled(weights), self.offset)

    def predictors(self, beta: Array) -> tuple[Array, Array]:
        """Before censoring, and after it."""
        offset = jnp.zeros(len(self.matrix)) if self.offset is None else self.offset
        return self.matrix @ beta + offset, self.after @ beta + offset[: len(self.after)]


@compiled("ties", effort="least")
def coefficient_changes(rows: CoxRows, fit: Fit, ties: Ties) -> Array:
    """The gradient of β in each row's weight."""
    weight = rows.weighting.weighed(rows.observed)[:, None]
    return (
        jnp.where(weight > 0, weight * influence(fit.estimate, rows.data(rows.observed), ties).score, 0.0)
        @ fit.covariance
    )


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
    ties: Ties = field(metadata={"static": True})

    def pieces(self, weights: Array) -> list[Steps | Accrual]:
        rows, (own, last), cohort, edges = self.rows, self.span, self.cohort, self.edges
        moved = jnp.tile(weights, len(rows.matrix) // weights.size) - 1
        before, after = rows.predictors(self.beta + moved @ self.changes)
        hazard = baseline(before, rows.data(rows.observed, weights), rows.clock, self.ties)
        steps = Steps(jnp.exp(after), hazard.jumps, hazard.cumulative, own, last)
        if edges is None:
            return [steps]
        rate, begins = steps.rate * take(hazard.late_rate, own), jnp.maximum(take(hazard.last_event, own), cohort.time)
        return [steps, Accrual(tail_accrual(rate, begins, cohort.end, edges), edges.size - 1)]
