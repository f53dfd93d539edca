"""A Cox model's hazard after censoring, as a function of the subjects' weights."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Cohort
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

    def data(self, counts: Array, weights: Array | None = None) -> CoxData:
        return cox_data(self.matrix, self.risk, counts, weights, self.offset)

    def predictors(self, beta: Array) -> tuple[Array, Array]:
        """Before censoring, and after it."""
        offset = jnp.zeros(len(self.matrix)) if self.offset is None else self.offset
        return self.matrix @ beta + offset, self.after @ beta + offset[: len(self.after)]


@compiled("ties")
def coefficient_changes(rows: CoxRows, fit: Fit, ties: Ties) -> Array:
    """The gradient of β in each row's weight."""
    observed = rows.clock.observed
    return (
        jnp.where(observed[:, None] > 0, influence(fit.estimate, rows.data(observed), ties).score, 0.0) @ fit.covariance
    )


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
        weights = jnp.tile(weights, len(rows.matrix) // weights.size)
        before, after = rows.predictors(self.beta + (rows.clock.observed * (weights - 1)) @ self.changes)
        hazard = baseline(before, rows.data(rows.clock.observed, weights), rows.clock, self.ties)
        steps = Steps(jnp.exp(after), hazard.jumps, hazard.cumulative, own, last)
        if edges is None:
            return [steps]
        rate, begins = steps.rate * take(hazard.late_rate, own), jnp.maximum(take(hazard.last_event, own), cohort.time)

        def accrued(some: Array) -> Array:
            lived = jnp.minimum(edges, take(cohort.end, some)[:, None]) - take(begins, some)[:, None]
            return take(rate, some)[:, None] * jnp.maximum(lived, 0.0)

        return [steps, Accrual(accrued, edges.size - 1)]
