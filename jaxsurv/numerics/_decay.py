"""The chances of dropouts whose hazards are proportional, summed in linear time.

A dropout with the rate r, who is at risk after slot l, survives slot k with the chance Sₖ = exp(−r (Hₖ − Hₗ)), and
fails in it with the chance Sₖ₋₁ − Sₖ. Few dropouts have these in a table. Otherwise S is interpolated in log r, so that
all who share a node decay together, in one pass over the slots. Neither way is differentiated, since every slope is
another such sum.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsurv.native import NODES, decay_sums, obstacle
from jaxsurv.numerics._masses import Masses, positive
from jaxsurv.numerics._newton import only_slope
from jaxsurv.numerics._platform import by_platform, previous, recurrence
from jaxsurv.numerics._risk_sets import segment_sums, take

MOST_IN_TABLE = 2**17
"""Dropouts × slots."""
_PANELS, _WIDEST = 16, 3.25
"""Log rates are cut into panels at most so wide. On one, the nodes interpolate exp(−rate × hazard) to 1e-9."""
_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES


class ProportionalSteps(NamedTuple):
    """Proportional hazards: a subject has `rate` times the jump in each slot after `own`, up to `last`."""

    rate: Float[Array, " rows"]
    jumps: Float[Array, " slots"]
    cumulative: Float[Array, " slots"]
    own: Int[Array, " rows"]
    last: Int[Array, " rows"]

    def masses(self, rows: Int[Array, " dropouts"], multiple: Float[Array, "1 dropouts"], kinds: None) -> Masses:
        """Return the chances when each dropout's hazard is multiplied. There is only one cause."""
        rate, own, last = multiple[0] * take(self.rate, rows), take(self.own, rows), take(self.last, rows)
        hazard = rate * positive(take(self.cumulative, last) - take(self.cumulative, own))
        # A large rate would magnify the rounding in a slope. So each dropout starts just before their first jump, and
        # no rate exceeds that at which the smallest jump takes everyone.
        jumps, slots = lax.stop_gradient(self.jumps), jnp.arange(self.jumps.size, dtype=own.dtype)
        before_jump = lax.cummin(jnp.where(jnp.roll(jumps, -1) > 0, slots, slots.size), reverse=True)
        own = jnp.where(hazard > 0, jnp.minimum(take(before_jump, own), last), last)
        rate = jnp.minimum(rate, 55 / jnp.min(jnp.where(jumps > 0, jumps, 1e100)))
        steps = ProportionalSteps(rate, jumps, self.cumulative, own, last)
        way = _Table if rows.size * jumps.size <= MOST_IN_TABLE else Nodes
        return _Proportional(hazard, steps, way.of(lax.stop_gradient(steps)))


class _Table(NamedTuple):
    failing: Float[Array, "dropouts slots"]
    surviving: Float[Array, "dropouts slots"]

    @classmethod
    def of(cls, steps: ProportionalSteps) -> "_Table":
        rate, jumps, cumulative, own, last = steps
        within = (jnp.arange(jumps.size) > own[:, None]) & (jnp.arange(jumps.size) <= last[:, None])
        survival = jnp.exp(-jnp.where(within, rate[:, None] * (cumulative - take(cumulative, own)[:, None]), 0.0))
        earlier = jnp.pad(survival, ((0, 0), (1, 0)), constant_values=1.0)[:, :-1]
        return cls(jnp.where(within, earlier - survival, 0.0), jnp.where(within, survival, 0.0))

    def sums(self, values: Array, *, failing: bool, by_slot: bool) -> Array:
        chances = self.failing if failing else self.surviving
        return chances.T @ values if by_slot else chances @ values


class Nodes(NamedTuple):
    """The dropouts' places among Chebyshev's nodes in the log rate."""

    nodes: Float[Array, "panels nodes"]
    panel: Int[Array, " dropouts"]
    """It is −1 for a dropout who cannot fail."""
    logs: Float[Array, " dropouts"]
    lived: Float[Array, " dropouts"]
    """The baseline hazard that each accrues in all."""
    own: Int[Array, " dropouts"]
    last: Int[Array, " dropouts"]
    jumps: Float[Array, " slots"]

    @classmethod
    def of(cls, steps: ProportionalSteps) -> "Nodes":
        """Cover the rates with the fewest panels. One at which nobody would fail is raised to the highest such."""
        rate, jumps, cumulative, own, last = steps
        active, slowest = own < last, -28 - jnp.log(jnp.maximum(cumulative.max(), 1e-100))
        logs = jnp.maximum(jnp.log(jnp.where(active, rate, 1.0)), slowest)
        low = jnp.where(active.any(), jnp.min(jnp.where(active, logs, jnp.inf)), 0.0) - 1e-3
        span = jnp.max(jnp.where(active, logs, low)) + 1e-3 - low
        width = span / jnp.minimum(jnp.ceil(span / _WIDEST), _PANELS)
        nodes = low + width * (np.arange(_PANELS)[:, None] + (1 + np.cos(_ANGLES)) / 2)
        panel = jnp.where(active, (logs - low) // width, -1).astype(jnp.int32)
        return cls(nodes, panel, logs, take(cumulative, last) - take(cumulative, own), own, last, jumps)

    def sums(self, values: Array, *, failing: bool, by_slot: bool) -> Array:
        """Sum the chances of `failing`, or else of surviving, times the values.

        The values are the dropouts' if the sums are `by_slot`, and otherwise the slots'.
        """
        defined = partial(_at_nodes, failing=failing, by_slot=by_slot)
        fused = partial(decay_sums, failing=failing, by_slot=by_slot)
        return defined(self, values) if obstacle() else by_platform(fused, defined, self, values)


def _before_each(factor: Array, term: Array, reverse: bool) -> Array:
    """Return x before each step of x ← factor × x + term."""

    def looped(factor: Array, term: Array) -> Array:
        return lax.scan(lambda x, step: (step[0] * x + step[1], x), 0 * term[0], (factor, term), reverse=reverse)[1]

    def parallel(factor: Array, term: Array) -> Array:
        return previous(recurrence(factor, term, reverse=reverse), 0, reverse=reverse)

    return by_platform(looped, parallel, factor, term)


@partial(jax.jit, static_argnames=("failing", "by_slot"))
def _at_nodes(places: Nodes, values: Array, *, failing: bool, by_slot: bool) -> Array:
    """Take one panel and one column at a time, which bounds the memory."""
    nodes, panel, logs, lived, own, last, jumps = places
    empty = jnp.zeros((values.shape[1], (jumps if by_slot else logs).size))

    def in_panel(number: Array) -> Array:
        gaps, rates = logs[:, None] - nodes[number], jnp.exp(nodes[number])
        basis = np.sin(_ANGLES) * (-1) ** np.arange(NODES) / jnp.where(gaps == 0, 1e-100, gaps)
        joining = jnp.where((panel == number)[:, None], basis / basis.sum(axis=1, keepdims=True), 0.0)
        leaving, dying = joining * jnp.exp(-rates * lived[:, None]), -jnp.expm1(-rates * jumps[:, None])
        share = dying if failing else 1 - dying

        def of_column(column: Array) -> Array:
            if by_slot:
                changes = segment_sums(column * joining, own, jumps.size).at[last].add(-column * leaving)
                return jnp.sum(share * _before_each(1 - dying, changes, False), axis=1)
            later = _before_each(1 - dying, share * column, True)
            return jnp.sum(joining * take(later, own) - leaving * take(later, last), axis=1)

        return lax.map(of_column, values.T[..., None])

    def add(total: Array, number: Array) -> tuple[Array, None]:
        return lax.cond((panel == number).any(), lambda: total + in_panel(number), lambda: total), None

    return lax.scan(add, empty, jnp.arange(len(nodes)))[0].T


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def _surviving(steps: ProportionalSteps, way: _Table | Nodes, values: Array, by_slot: bool) -> Array:
    """Sum the chances of surviving times the values, with slopes of every order in those and in the steps."""
    return lax.stop_gradient(way).sums(values, failing=False, by_slot=by_slot)


def _slopes_of_surviving(by_slot: bool, given: tuple, weights: Array) -> tuple[ProportionalSteps, None, Array]:
    """Return the slopes of Σᵢₖ vᵢ Sᵢₖ xₖ, since dSᵢₖ = −Sᵢₖ [drᵢ (Hₖ − Hₗ) + rᵢ (dHₖ − dHₗ)]."""
    steps, way, values = given
    rate, _, cumulative, own, _ = steps
    v, x = (values, weights) if by_slot else (weights, values)
    both = _surviving(steps, way, jnp.hstack([x, cumulative[:, None] * x]), False)
    plain, timed = (jnp.sum(v * sums, axis=1) for sums in jnp.split(both, 2, axis=1))
    of_cumulative = segment_sums(rate * plain, own, cumulative.size)
    of_cumulative -= jnp.sum(x * _surviving(steps, way, rate[:, None] * v, True), axis=1)
    of_steps = ProportionalSteps(take(cumulative, own) * plain - timed, None, of_cumulative, None, None)  # type: ignore[arg-type]
    return of_steps, None, _surviving(steps, way, weights, not by_slot)


_surviving.defvjp(lambda *arguments: (_surviving(*arguments), arguments[:3]), _slopes_of_surviving)


class _Proportional(NamedTuple):
    """`Masses`, whose slopes are those of the same sums taken by parts."""

    hazard: Array
    steps: ProportionalSteps
    way: _Table | Nodes

    def spread(self, values: Array) -> Array:
        steps, staying = self.steps, jnp.exp(-self.hazard)[:, None]
        after = _surviving(steps, self.way, values, True)
        changes = segment_sums(values, steps.own, len(after)).at[steps.last].add(-staying * values)
        sums = self.way.sums(lax.stop_gradient(values), failing=True, by_slot=True)
        return sums + only_slope(previous(after + changes, 0) - after)

    def expect(self, payoffs: Array) -> Array:
        steps, staying, following = self.steps, jnp.exp(-self.hazard)[:, None], previous(payoffs, 0, reverse=True)
        ends = take(following, steps.own) - staying * take(following, steps.last)
        sums = self.way.sums(lax.stop_gradient(payoffs), failing=True, by_slot=False)
        return sums + only_slope(ends + _surviving(steps, self.way, following - payoffs, False))
