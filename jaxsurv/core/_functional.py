"""The forms that an estimand can take as a function of fractional data, and its linear part.

To first order an estimate is a sum of payoffs, one for each row, which depend on the row's fate. That gives any
estimand weights, a sandwich variance and a place in the analytic engine. An estimand of sums over risk sets has
`SumPayoffs`, which take linear time. Any other function of the rows is a `RowFunctional`.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.core._cohort import Cohort, with_outcomes
from jaxsurv.numerics import Fractional, Sums, segment_sums
from jaxsurv.runtime import Static

FEWEST_CELLS, _MOST_ROWS = 64, 2**17
"""A dropout becomes a row for each cell in which they may fail. There are more cells while the rows stay so few."""


class Answer(NamedTuple):
    """The analysis of one data set, or of each of a batch. An estimate that cannot be had is NaN."""

    estimate: AnyArray
    covariance: AnyArray
    """Shape (terms, terms), with NaN off the diagonal if only the variances are known."""
    start: AnyArray | None = None
    """Where to begin on similar data."""
    detail: Tree = None
    models: Tree = None
    """Any fits on which it rests, and which its payoffs need."""


class Payoffs(Protocol):
    """What each row adds to one estimate, for each unit of its weight, under each fate. It is a JAX pytree."""

    def expected(self, data: Fractional) -> tuple[Float[Array, ""], Float[Array, " rows"]]:
        """Return the weighted total of the mean payoffs in these data, and each row's, were it at risk from 0."""

    def if_staying(self, data: Fractional) -> Float[Array, " rows"]:
        """Return what each row gets if it does not fail after censoring."""

    def before_entry(self, data: Fractional) -> Float[Array, " rows"] | float:
        """Return the part of a payoff that a late entrant does not get."""

    def moment(self, other: Self, data: Fractional) -> Float[Array, " rows"]:
        """Return the mean product of each row's payoffs for two estimates."""


class Functional(Protocol):
    """An estimand as a function of fractional data, of which whole data are a case. It is a JAX pytree."""

    def solve(self, data: Fractional, start: Array) -> Answer:
        """Analyse one data set, as if it were complete."""

    def moved(self, answer: Answer, data: Fractional) -> Answer:
        """Return the same answer with its slopes in the data, which a search does not give."""

    def payoffs(self, answer: Answer, term: Array, data: Fractional) -> Payoffs:
        """Return the linear part of one estimate."""


def by_subject(values: Array, subject: Array | None) -> Array:
    """Add up the rows, on the last axis, in the row that stands for their subject or their cluster."""
    return values if subject is None else segment_sums(values.T, subject, subject.size).T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SumPayoffs:
    """A row gets its `columns` times the `table`'s entries for its fate."""

    columns: Float[Array, "rows columns"]
    table: Float[Array, "fates slots columns"]
    of_ties: Float[Array, " slots"]
    """What one more tied event adds in each slot, whatever its weight."""
    exclusive: bool = field(metadata={"static": True})
    """Whether each row has at most one column that is not 0."""
    in_any_fate: Float[Array, " rows"] | float = 0.0
    """What a row adds besides. It is left out of the means, and `before_entry` gives it back."""

    @classmethod
    def of(cls, estimate: Callable[[Sums, Array], Array], columns: Array, data: Fractional, exclusive: bool) -> Self:
        """Differentiate an estimate in the sums of these columns, and in the unweighted number of tied events."""
        slopes, of_ties = jax.grad(estimate, argnums=(0, 1))(data.sums(columns), data.tied())
        return cls(columns, data.payoffs(slopes), of_ties, exclusive)

    def expected(self, data: Fractional) -> tuple[Array, Array]:
        ties = jnp.zeros_like(self.table[..., :1]).at[1, :, 0].set(self.of_ties)
        means = data.expect(jnp.concatenate([self.table, ties], axis=2))
        mean = jnp.sum(self.columns * means[:, :-1], axis=1)
        return data.weight @ mean + (data.weight if data.counts is None else data.counts) @ means[:, -1], mean

    def if_staying(self, data: Fractional) -> Array:
        return jnp.sum(self.columns * data.if_staying(self.table), axis=1)

    def before_entry(self, data: Fractional) -> Array:
        return jnp.sum(self.columns * data.before_entry(self.table), axis=1) - self.in_any_fate

    def moment(self, other: Self, data: Fractional) -> Array:
        size = self.columns.shape[1]
        if self.exclusive:
            left = right = np.arange(size)
        else:
            left, right = np.triu_indices(size) if other is self else np.indices((size, size)).reshape(2, -1)
        twice = 1 + (left != right) * (other is self)
        products = data.expect(self.table[..., left] * other.table[..., right])
        return jnp.sum(twice * self.columns[:, left] * other.columns[:, right] * products, axis=1)


def _staying(data: Fractional) -> tuple[Array, Array]:
    """Return the (fates, rows) statuses that a row may have if it does not fail after censoring, and their chances."""
    event = data.risk.event
    if data.causes is None or not data.spreads:
        status = event if data.causes is None else event * (1 + jnp.argmax(data.causes, axis=0))
        return status[None].astype(jnp.int32), jnp.ones((1, event.size))
    causes = jnp.arange(len(data.causes), dtype=jnp.int32)[:, None]
    return event * (1 + causes), jnp.where(event, data.causes, causes == 0)


def _failing(data: Fractional, values: Float[Array, " slots"] | float) -> Float[Array, "fates rows"]:
    """Return, for each cause and cell, the sum of the slots' values times each row's chance of failing in them so."""
    rows, slots = data.weight.size, data.slot_time.size
    count, used = min(slots, max(FEWEST_CELLS, _MOST_ROWS // rows)), jnp.sum(data.slot_time < jnp.inf)
    cell = jnp.arange(slots) * jnp.minimum(count, used) // used
    table = jnp.where(
        (cell[:, None] == jnp.arange(count)) & (data.slot_time < jnp.inf)[:, None], jnp.reshape(values, (-1, 1)), 0.0
    )
    table = jnp.kron(jnp.eye(1 if data.causes is None else len(data.causes)), table)
    return sum((spread.expect(table, rows).T for spread in data.spreads), jnp.zeros((table.shape[1], rows)))


def _chances(data: Fractional) -> Float[Array, "fates rows"]:
    staying = data.stay * _staying(data)[1]
    return jnp.vstack([staying, _failing(data, 1.0)]) if data.spreads else staying


class RowPayoffs(NamedTuple):
    """A payoff for each fate of each row."""

    table: Float[Array, "fates rows"]
    at_entry: Float[Array, " rows"] | float

    def expected(self, data: Fractional) -> tuple[Array, Array]:
        mean = jnp.sum(_chances(data) * self.table, axis=0)
        return data.weight @ mean, mean

    def if_staying(self, data: Fractional) -> Array:
        chances = _staying(data)[1]
        return jnp.sum(chances * self.table[: len(chances)], axis=0)

    def before_entry(self, data: Fractional) -> Array | float:
        return self.at_entry

    def moment(self, other: Self, data: Fractional) -> Array:
        return jnp.sum(_chances(data) * self.table * other.table, axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowFunctional:
    """Any function of plain rows. A dropout is a row for each cell and cause, at their mean time of failing in it."""

    cohort: Cohort
    estimate: Static[Callable[[Cohort], Answer]] = field(metadata={"static": True})

    def _rows(self, data: Fractional) -> Cohort:
        (status, _), chances = _staying(data), _chances(data)
        time = jnp.broadcast_to(data.followed, status.shape)
        if data.spreads:
            failing, causes = chances[len(status) :], self.cohort.causes
            possible = failing > 1e-14
            cause = jnp.repeat(1 + jnp.arange(causes, dtype=jnp.int32), len(failing) // causes)
            time = jnp.vstack([time, possible * _failing(data, data.slot_time) / jnp.where(possible, failing, 1.0)])
            status = jnp.vstack([status, cause[:, None] * possible])
        return with_outcomes(self.cohort, time, status, data.weight * chances)

    def solve(self, data: Fractional, start: Array) -> Answer:
        return self.estimate.value[0](self._rows(data))

    def moved(self, answer: Answer, data: Fractional) -> Answer:
        return self.solve(data, answer.estimate)

    def payoffs(self, answer: Answer, term: Array, data: Fractional) -> RowPayoffs:
        """A payoff is the estimate's slope in a row's weight. If it has none in any, its variance is unknown."""
        rows = self._rows(data)

        def estimate(weight: Array) -> Array:
            return self.estimate.value[0](dataclasses.replace(rows, weight=weight)).estimate[term]

        slopes = jax.grad(estimate)(rows.weight)
        slopes = jnp.where((rows.weight == 0) & ~jnp.isfinite(slopes), 0.0, slopes)
        slopes = jnp.where(slopes.any(), slopes, jnp.nan).reshape(-1, data.weight.size)
        return RowPayoffs(slopes, 0.0) if self.cohort.entry is None else RowPayoffs(slopes[:-1], slopes[-1])
