"""A smooth proportional-hazards model of events that were seen only at visits, by penalised likelihood.

The log hazard is xβ plus a level for the subject's cell in each piece of time. A subject who was last seen free with
the cumulative hazard B, and had failed after a further A, has the likelihood exp(−B) (1 − exp(−A)).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._newton import Derivatives, Fit, invert, newton
from jaxsurv.numerics._risk_sets import group_sums, segment_sums, take

_BINS = 512
_EVEN_SHARE = 0.25
"""How far the pieces are from having equally many events, towards being equally long. That resolves a plateau."""


def piece_starts(seen_free: AnyArray, time: AnyArray, events: AnyArray, count: int) -> AnyArray:
    """Return when each of so many pieces begins. An event counts as spread evenly over its interval."""
    xp, edges = time.__array_namespace__(), np.linspace(0, 1, _BINS + 1)
    first, last = (xp.minimum(part / time.max() * _BINS, _BINS - 1).astype(np.int32) for part in (seen_free, time))
    rate = events / (last + 1 - first) / events.sum()
    shares = xp.cumsum(group_sums(xp.append(rate, -rate), xp.append(first, last + 1), _BINS + 1))[:-1]
    reached = (1 - _EVEN_SHARE) * xp.cumsum(xp.append(0.0, shares)) + _EVEN_SHARE * edges
    return time.max() * xp.interp(np.arange(count) / count, reached, edges)


def time_in_pieces(time: Array, starts: Array) -> Float[Array, "... pieces"]:
    """Return how much of the time from 0 lies in each piece. The last has no end."""
    return jnp.clip(time[..., None] - starts, 0.0, jnp.append(jnp.diff(starts), jnp.inf))


class PiecewiseModel(NamedTuple):
    """The data and the prior. A subject whose covariates change has a row for each round of values, the last first."""

    covariates: Float[Array, "rounds rows terms"]
    offset: Float[Array, "rounds rows"]
    entry: Float[Array, "rounds rows"]
    seen_free: Float[Array, "rounds rows"]
    time: Float[Array, "rounds rows"]
    event: Bool[Array, " rows"]
    cell: Int[Array, " rows"]
    starts: Float[Array, " pieces"]
    basis: Float[Array, "cells pieces effects"]
    """The levels are these columns times effects, each of which is penalised as a standard normal."""

    def split(self, parameters: Array) -> tuple[Float[Array, " terms"], Float[Array, "cells pieces"]]:
        """Return β and the levels."""
        terms = self.covariates.shape[2]
        return parameters[:terms], self.basis @ parameters[terms:]

    def _precisions(self) -> Array:
        """The penalty on β only keeps it finite where a level has no event."""
        return jnp.append(jnp.full(self.covariates.shape[2], 1e-4), jnp.ones(self.basis.shape[2]))

    def derivatives(self, parameters: Array, weights: Array) -> Derivatives:
        """Return the penalised log likelihood and its derivatives.

        It is concave only near its maximum. Elsewhere the information leaves out the part that makes it otherwise.
        """
        (beta, levels), x, cells = self.split(parameters), self.covariates, len(self.basis)
        logs = jnp.where(weights > 0, x @ beta + self.offset, 0.0)[..., None] + take(levels, self.cell)
        entry, seen, time = (time_in_pieces(part, self.starts) for part in (self.entry, self.seen_free, self.time))
        before, within = jnp.exp(logs) * (seen - entry), jnp.exp(logs) * (time - seen)
        placed, by_piece = self.seen_free[0] < self.time[0], within.sum(axis=0)
        piece = jnp.sum(self.starts[1:] < self.time[0, :, None], axis=1, keepdims=True)
        exact = (weights * (self.event & ~placed))[:, None] * (piece == jnp.arange(self.starts.size))
        total = jnp.where(placed, by_piece.sum(axis=1), 1.0)
        odds = placed / jnp.expm1(total)
        value = (weights * placed) @ jnp.log(-jnp.expm1(-total)) + jnp.sum(
            exact * logs[0] - weights[:, None] * before.sum(0)
        )

        expected = (weights * odds)[:, None] * within
        net = weights[:, None] * before - expected
        of_levels = segment_sums(exact - net.sum(axis=0), self.cell, cells)
        of_beta = exact.sum(axis=1) @ x[0] - jnp.einsum("ri,rip->p", net.sum(axis=2), x)
        score = jnp.append(of_beta, jnp.einsum("ck,ckf->f", of_levels, self.basis))

        bend, through_beta = weights * odds * (1 + odds), jnp.sum(within.sum(axis=2)[..., None] * x, axis=0)

        def in_cell(cell: Array) -> tuple[Array, Array]:
            bent, own = by_piece.T * (bend * (self.cell == cell)), x * (self.cell == cell)[:, None]
            return bent @ by_piece, bent @ through_beta + jnp.einsum("rik,rip->kp", net, own)

        square, crossed = lax.map(in_cell, jnp.arange(cells))
        flat = self.basis.reshape(-1, self.basis.shape[2])
        crossed = flat.T @ crossed.reshape(len(flat), -1)
        plain = jnp.einsum("rip,ri,riq->pq", x, net.sum(axis=2), x) + (through_beta.T * bend) @ through_beta

        def information(diagonal: Array) -> Array:
            weighed = square @ self.basis + segment_sums(diagonal, self.cell, cells)[..., None] * self.basis
            whole = jnp.block([[plain, crossed.T], [crossed, flat.T @ weighed.reshape(flat.shape)]])
            return whole + jnp.diag(self._precisions())

        observed, pull = information(net.sum(axis=0)), self._precisions() * parameters
        concave = invert(observed, 0.0)[1].all()
        safe = information((net + expected).sum(axis=0))
        return Derivatives(value - pull @ parameters / 2, score - pull, jnp.where(concave, observed, safe))

    def fit(self, weights: Array, start: Array) -> Fit:
        """Maximise the penalised likelihood."""
        return newton(lambda parameters: self.derivatives(parameters, weights), start, jnp.minimum(weights.sum(), 1e6))
