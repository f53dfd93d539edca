"""To first order an estimate is a sum of payoffs, one for each row. That gives any estimand weights and a sandwich."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core._cohort import Weights
from jaxsurv.core._estimator import Answer, Completed, Estimator, Functional
from jaxsurv.numerics import Fractional, segment_sums
from jaxsurv.runtime import compiled, concrete


class Payoffs(NamedTuple):
    """A row gets its `columns` times the `table`'s entries for its fate."""

    columns: Array
    table: Array
    of_ties: Array
    """What one more tied event adds in each slot, whatever its weight."""

    @classmethod
    def of(cls, functional: Functional, answer: Answer, term: Array, data: Fractional, tied: Array) -> "Payoffs":
        """For one term."""
        columns = functional.columns(answer, term)
        slopes, of_ties = jax.grad(functional.local, argnums=(3, 4))(answer, term, data, data.sums(columns), tied)
        return cls(columns, data.payoffs(slopes), of_ties)

    def before_entry(self, data: Fractional) -> Array:
        """What each row would have got before it entered."""
        return jnp.sum(self.columns * data.before_entry(self.table), axis=1)


def by_subject(values: Array, subject: Array | None) -> Array:
    """Add up the rows, on the last axis, in each subject's last."""
    return values if subject is None else segment_sums(values.T, subject, subject.size).T


@compiled("robust")
def _whole_batch(
    functional: Functional,
    data: Completed,
    start: Array,
    shapes: tuple[Weights, Array | None, Array | None],
    robust: bool,
) -> Answer:
    weighting, subject, focus = shapes

    def one(own: Completed, start: Array) -> Answer:
        assert own.risk is not None
        share = None if focus is None or own.status is None else focus[own.status - 1]
        weight, whole = weighting.weighed(own.weight), jnp.ones_like(own.time)
        counts = None if weighting.scale is None else weighting.counted(own.weight)
        data = Fractional(own.risk, own.slot_time, weight, own.time, whole, (), share, counts)
        answer = functional.solve(data, start)
        if not robust:
            return answer

        def influence(term: Array) -> Array:
            paid = Payoffs.of(functional, answer, term, data, data.tied())
            each = jnp.sum(paid.columns * data.if_staying(paid.table), axis=1) - paid.before_entry(data)
            return by_subject(jnp.where(weight > 0, weighting.weighed(each), 0.0), subject)

        changes = jax.lax.map(influence, jnp.arange(answer.estimate.size))
        return answer._replace(covariance=(changes * own.weight) @ changes.T)

    return jax.vmap(one)(data, start)


def analyse_completed(estimator: Estimator, data: Completed, start: AnyArray | None) -> Answer:
    """Each data set of a batch, whatever their shape."""
    cohort, terms = estimator.subjects.cohort, estimator.cox_terms
    if not estimator.robust and estimator.cause is None:
        return estimator.estimate(data._replace(status=None), start)
    start = np.zeros((len(data.time), 0 if terms is None else len(terms.names))) if start is None else start
    functional, shapes = (
        estimator.functional(lambda values: values),
        (cohort.weighting, cohort.subject, estimator.focus),
    )
    return concrete(_whole_batch(functional, data, start, shapes, robust=estimator.robust))
