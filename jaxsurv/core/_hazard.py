"""The forms that a hazard after censoring can take, and how a dropout's outcome is drawn from each.

An assumption only says what the hazard is. γ, its profile in time, the causes, the tail and the bounds on a time are
applied here, for every assumption alike. Jackson's draw is `Steps.draw`.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.core._cohort import Cohort, Grid
from jaxsurv.numerics import (
    TINY,
    Accrual,
    Baseline,
    ProportionalSteps,
    cut_at,
    draw_cause,
    first_slot,
    running_sums,
    take,
)

LARGEST_GAMMA = 200.0
_CERTAIN = 40.0
"""A hazard that leaves no chance of surviving, to rounding error."""
_HALVINGS, _HALVINGS_FOR_CAUSE = 64, 24
"""A time is found to rounding error. Its cause is read off a wider bracket, in which the hazards can be measured."""
PerCause = Float[Array, "causes rows"]
Index = Int[Array, "..."] | slice


class Draw(NamedTuple):
    """What a form draws for each subject, before `end` and an infinite γ are applied."""

    time: AnyArray
    event: AnyArray
    chances: AnyArray = None
    """With several causes, (causes, rows) weights in proportion to which an event is of each."""
    slot: Array | None = None
    """The time as a position among the steps, if the form has them."""
    detail: Tree = None
    """Anything that the assumption counts for its diagnostics."""


class Hazard(ABC):
    """Each subject's hazard of each cause after their censoring, at γ = 0, under one fit of an assumption."""

    @abstractmethod
    def draw(self, cohort: Cohort, exponentials: Float[Array, "rows draws"], multiples: PerCause) -> Draw:
        """Draw each subject's outcome from standard exponentials, with each cause's hazard times its multiple."""

    @abstractmethod
    def mix(self, cohort: Cohort) -> PerCause:
        """Return weights for the causes of a dropout who fails on leaving, as they do at γ = +∞."""

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Accrual | ProportionalSteps]:
        """Return the hazard in each run of a model's cells. A model whose form has none says that it `draws_only`."""
        raise NotImplementedError

    def recorded(self, time: Array) -> Array:
        """Return the time at which an event would be recorded."""
        return time


class Span(NamedTuple):
    """Where the subjects stand on a grid of slots, each of which is one time in one stratum."""

    slot_time: Float[Array, " slots"]
    opens: Bool[Array, " slots"]
    """Marks the first slot of each stratum."""
    stratum: Int[Array, " rows"]
    """Each subject's stratum after censoring."""
    left: Int[Array, " rows"]
    """The slot in which they were censored."""
    last: Int[Array, " rows"]
    """The last slot in which they may fail. It is `left` for a subject who is not imputed."""

    @classmethod
    def on(cls, grid: Grid, cohort: Cohort, stratum: AnyArray, until: AnyArray) -> "Span":
        """Return the span of subjects who are followed `until` these times, in these strata of the grid."""
        left = grid.locate(stratum, cohort.time)
        last = left.__array_namespace__().where(cohort.imputed, grid.locate(stratum, until), left)
        return cls(grid.time, grid.risk.opens, stratum, left, last)


def _at(table: Float[Array, "causes slots"], slot: Array) -> Array:
    return table.at[:, slot].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclass(frozen=True)
class Steps(Hazard):
    """A hazard that rises in steps, at the slots of a grid."""

    span: Span
    since_censoring: Callable[[Index], Callable[[Array], Array]]
    """Gives, for some rows, the function from slots to the hazard of each cause that they have accrued by then."""

    def draw(self, cohort: Cohort, exponentials: Array, multiples: PerCause) -> Draw:
        """Draw as Jackson et al. (2014, Section 3.5) do.

        A subject censored at c fails at the first step T at which Σₖ exp(γₖ) [Hₖ(T) − Hₖ(c)] reaches −log U. Their
        cause is k in proportion to exp(γₖ) times the jump of Hₖ at T.
        """
        span, accrued = self.span, self.since_censoring(slice(None))

        def of_all_causes(slot: Array) -> Array:
            # Adding them one by one leaves each step of the search as one loop, where XLA's sum would split it.
            return functools.reduce(jnp.add, multiples * accrued(slot))

        slot, failed = first_slot(of_all_causes, exponentials[:, 0], span.left, span.last)
        jumps = multiples * (accrued(slot) - accrued(jnp.maximum(slot - 1, span.left)))
        return Draw(jnp.where(failed, take(span.slot_time, slot), jnp.inf), failed, jumps, slot)

    def mix(self, cohort: Cohort) -> PerCause:
        return self.since_censoring(slice(None))(self.span.last)

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Accrual | ProportionalSteps]:
        """The edges are slots, by stratum."""
        span, slots = self.span, edges[0]
        assert slots is not None

        def accrued(rows: Array) -> Array:
            column = rows[:, None]
            within = jnp.clip(take(slots, take(span.stratum, rows)), span.left[column], span.last[column])
            return self.since_censoring(column)(within)

        return [Accrual(accrued, slots.shape[1] - 1)]


@dataclass(frozen=True)
class ScaledSteps(Steps):
    """Steps that are a baseline times a rate for each subject, as a Cox model's are. They may go on in a tail.

    In the tail the baseline rises at its late rate, from its last event or from the subject's censoring if later.
    """

    rates: PerCause
    baseline: Baseline
    goes_on: bool

    @classmethod
    def of(cls, span: Span, rates: PerCause, baseline: Baseline, goes_on: bool) -> "ScaledSteps":
        """The rates and the baseline have the causes on their first axis."""

        def since_censoring(rows: Index) -> Callable[[Array], Array]:
            rate, so_far = rates[:, rows], _at(baseline.cumulative, span.left[rows])
            return lambda slot: rate * (_at(baseline.cumulative, slot) - so_far)

        return cls(span, since_censoring, rates, baseline, goes_on)

    def _tail(self, cohort: Cohort) -> tuple[Array, PerCause]:
        """Return when each subject's tail begins, and their hazards in it."""
        begins = jnp.maximum(take(self.baseline.last_event[0], self.span.left), cohort.time)
        return begins, self.rates * _at(self.baseline.late_rate, self.span.left)

    def draw(self, cohort: Cohort, exponentials: Array, multiples: PerCause) -> Draw:
        drawn = super().draw(cohort, exponentials, multiples)
        if not self.goes_on:
            return drawn
        begins, late = self._tail(cohort)
        rate = jnp.sum(multiples * late, axis=0)
        remaining = exponentials[:, 0] - jnp.sum(multiples * self.since_censoring(slice(None))(self.span.last), axis=0)
        time = jnp.where(drawn.event, drawn.time, begins + jnp.where(rate > 0, remaining / rate, jnp.inf))
        return Draw(time, time < jnp.inf, jnp.where(drawn.event, drawn.chances, multiples * late))

    def mix(self, cohort: Cohort) -> PerCause:
        """The weights are the causes' whole hazards, from the origin, so that a late dropout has some."""
        jumps, cumulative = self.baseline[:2]
        later = running_sums(jumps.T, self.span.opens, reverse=True).T - jumps
        return self.rates * _at(cumulative + later, self.span.left)

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Accrual | ProportionalSteps]:
        """With None for the first edges, each slot is a cell, and the sums take linear time. A tail's are times."""
        baseline, span = self.baseline, self.span
        steps: list[Accrual | ProportionalSteps]
        if edges[0] is None:
            steps = [ProportionalSteps(self.rates[0], baseline.jumps[0], baseline.cumulative[0], span.left, span.last)]
        else:
            steps = super().pieces(cohort, edges)
        if not self.goes_on:
            return steps
        (begins, late), times = self._tail(cohort), edges[1]
        assert times is not None

        def accrued(rows: Array) -> Array:
            lived = jnp.minimum(times, cohort.end[rows, None]) - begins[rows, None]
            return late[:, rows, None] * jnp.maximum(lived, 0.0)

        return [*steps, Accrual(accrued, times.size - 1)]


@dataclass(frozen=True)
class Continuous(Hazard):
    """A hazard that is given by its integral, at any time.

    Args:
        cumulative: From the positions of some subjects, and a time for each, to their cumulative hazards, of shape
            (causes, subjects). Only the rise after a subject's censoring matters.
        inverse: From (causes, subjects) amounts of hazard to the times by which each subject has accrued them, counted
            from their censoring. Without it, times are found by bisection.
        divisible: Whether `cumulative` costs less for a few subjects than for all of them.

    Example:
        >>> import jaxsurv as js
        >>> class Exponential(js.assumptions.Assumption):
        ...     def fit(self, cohort):
        ...         return cohort.events @ cohort.weight / (cohort.weight @ cohort.time)
        ...
        ...     def hazard_after_censoring(self, rates, cohort):
        ...         rates = rates[:, None]
        ...         return Continuous(lambda rows, time: rates * time, lambda amount: cohort.time + amount / rates)
        >>> js.analyse("Surv(time, event) ~ 1", js.datasets.trial(), assume=Exponential(), end="end").imputations().m
        200
    """

    cumulative: Callable[[Array, Array], Array]
    inverse: Callable[[PerCause], PerCause] | None = None
    divisible: bool = True

    def everyones(self, time: Array) -> PerCause:
        """Return every subject's cumulative hazards, at a time for each."""
        return self.cumulative(jnp.arange(time.size), time)

    def draw(self, cohort: Cohort, exponentials: Array, multiples: PerCause) -> Draw:
        """With an inverse, each cause draws a time and the earliest counts. Otherwise their sum is inverted."""
        if self.inverse is not None:
            times = self.inverse(exponentials[:, : len(multiples)].T / multiples)
            time = times.min(axis=0)
            return Draw(self.recorded(time), time < jnp.inf, multiples * (times == time))
        so_far = self.everyones(cohort.time)

        def fails_by(time: Array) -> Array:
            return jnp.sum(multiples * (self.everyones(time) - so_far), axis=0) >= exponentials[:, 0]

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            early = fails_by(middle)
            return jnp.where(early, bracket[0], middle), jnp.where(early, middle, bracket[1])

        wide = jax.lax.fori_loop(0, _HALVINGS_FOR_CAUSE, halve, (cohort.time, cohort.end))
        time = jax.lax.fori_loop(_HALVINGS_FOR_CAUSE, _HALVINGS, halve, wide)[1]
        return Draw(time, fails_by(cohort.end), multiples * (self.everyones(wide[1]) - self.everyones(wide[0])))

    def mix(self, cohort: Cohort) -> PerCause:
        first, last = self.everyones(cohort.time), self.everyones(cohort.end)
        # A fused multiply and add can leave a rounding error, of either sign, between two equal values.
        return jnp.where(jnp.abs(last - first) < 1e-14 * jnp.abs(first), 0.0, last - first)

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Accrual | ProportionalSteps]:
        """The edges are times."""
        (times,) = edges
        assert times is not None

        def accrued(rows: Array) -> Array:
            within = jnp.clip(times[:, None], cohort.time[rows], cohort.end[rows])
            # Whoever is not imputed is asked about a time that is surely valid, so that no gradient is undefined.
            within = jnp.where(cohort.imputed[rows], within, cohort.end.max())
            hazards = jax.vmap(lambda time: self.cumulative(rows, time), out_axes=2)(within)
            return hazards - hazards[..., :1]

        return [Accrual(accrued, times.size - 1, self.divisible)]


@dataclass(frozen=True)
class Truncated(Hazard):
    """One cause's hazard, given that the event happens by `end`. No γ shifts it.

    With A the whole hazard until then, the chance of surviving a part a of it is (exp(−a) − exp(−A)) / (1 − exp(−A)).
    """

    inner: Hazard

    def draw(self, cohort: Cohort, exponentials: Array, multiples: PerCause) -> Draw:
        chance = -jnp.expm1(-self.mix(cohort).T)
        return self.inner.draw(cohort, -jnp.log1p(chance * jnp.expm1(-exponentials)), multiples)

    def mix(self, cohort: Cohort) -> PerCause:
        return self.inner.mix(cohort)

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Accrual | ProportionalSteps]:
        (cells,) = self.inner.pieces(cohort, edges)
        assert isinstance(cells, Accrual)

        def accrued(rows: Array) -> Array:
            so_far = cells.accrued(rows)
            rest = so_far[..., -1:] - so_far
            logs = jnp.log(-jnp.expm1(-jnp.where(rest > 0, rest, 1.0)))
            return jnp.where(rest > 0, so_far + logs[..., :1] - logs, _CERTAIN * (so_far > 0))

        return [cells._replace(accrued=accrued)]


def multiples_of(gamma: AnyArray) -> AnyArray:
    """Return exp γ, which is kept finite, and is 0 at γ = −∞."""
    xp = gamma.__array_namespace__()
    return xp.where(gamma == -xp.inf, 0.0, xp.exp(gamma.clip(-LARGEST_GAMMA, LARGEST_GAMMA)))


def chances_on_leaving(hazard: Hazard, cohort: Cohort, gamma: PerCause) -> PerCause:
    """Return the chance of each cause for a dropout who fails on leaving. Only those with the largest γ can occur.

    It serves for a dropout who must fail too, whose cause no γ changes.
    """
    weights = ((gamma == gamma.max(axis=0)) | cohort.must_fail) * (hazard.mix(cohort) + TINY**0.25)
    return weights / weights.sum(axis=0)


def draw_in_cells(
    increments: Float[Array, "causes rows cells"], begins: Array, widths: Array, exponential: Float[Array, " rows"]
) -> Draw:
    """Draw from a hazard that is given cell by cell, as it is when γ changes in time. It is constant within a cell.

    `begins` and `widths` are those of each row's cells. A step is a cell of no width.
    """
    total, rows = jnp.cumsum(increments.sum(axis=0), axis=1), jnp.arange(exponential.size)
    passed = jnp.sum(total < exponential[:, None], axis=1)
    failed, cell = passed < total.shape[1], jnp.minimum(passed, total.shape[1] - 1)
    chances = increments[:, rows, cell]
    share = 1 - (total[rows, cell] - exponential) / jnp.where(failed, chances.sum(axis=0), 1.0)
    return Draw(jnp.where(failed, begins[rows, cell] + share * widths[rows, cell], jnp.inf), failed, chances)


def bounded(cohort: Cohort, drawn: Draw, gamma: PerCause, reach: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the completed times and events, after the rules that every draw keeps.

    Nothing happens before a dropout leaves or after their `reach`. At γ = +∞ they fail on leaving, and at γ = −∞ they
    are free of the event until `end`. Whoever must fail, and has not, does so at `end`. Whoever is not imputed stays as
    observed.
    """
    xp, largest = drawn.time.__array_namespace__(), gamma.max(axis=0)
    time, event = cut_at(reach, xp.maximum(drawn.time, cohort.time), drawn.event)
    time = xp.where(largest == xp.inf, cohort.time, xp.where(largest == -xp.inf, cohort.end, time))
    event = (event | (largest == xp.inf)) & (largest != -xp.inf)
    if cohort.ends_in_event is not None:
        time, event = xp.where(cohort.must_fail & ~event, cohort.end, time), event | cohort.must_fail
    return xp.where(cohort.imputed, time, cohort.time), xp.where(cohort.imputed, event, cohort.event)


def drawn_causes(
    hazard: Hazard, cohort: Cohort, drawn: Draw, gamma: PerCause, shares: PerCause, uniform: Array
) -> Array:
    """Return the cause, from 1, of each row's event, if it has one. `shares` are those of the observed events."""
    xp = drawn.time.__array_namespace__()
    chances = xp.where(
        (gamma.max(axis=0) == xp.inf) | cohort.must_fail, chances_on_leaving(hazard, cohort, gamma), drawn.chances
    )
    return 1 + draw_cause(xp.where(cohort.imputed, chances, shares).T, uniform)
