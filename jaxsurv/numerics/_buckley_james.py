"""Buckley and James's (1979) least squares, with each censored response replaced by its conditional mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._newton import gram, invert, make_design
from jaxsurv.numerics._platform import by_platform, recurrence
from jaxsurv.numerics._risk_sets import events_first_order, take


class Effort(NamedTuple):
    """When to stop: on coming within `tolerance` of one of the last `memory` iterates, or after `iterations`."""

    tolerance: float
    memory: int
    iterations: int


EXACT = Effort(1e-11, 100, 2000)
RESAMPLE = Effort(1e-4, 16, 200)
WORKING = Effort(1e-3, 8, 60)
FOLLOWING = Effort(1e-2, 2, 12)
"""For a fit that starts from one to nearly the same data."""


class BuckleyJamesLine(NamedTuple):
    """The estimate at which the Buckley-James iteration stopped, and how it stopped."""

    estimate: Float[Array, " 1+terms"]
    """The intercept and the slopes, averaged over the cycle, or over the last iterates if there is none."""
    period: Int[Array, ""]
    """1 at a fixed point, and 0 if the iteration neither settled nor repeated itself."""
    spread: Float[Array, " 1+terms"]
    """The range of the iterates that were averaged."""
    informed: Bool[Array, " 1+terms"]


def completed_residuals(
    residual: Float[Array, " rows"], event: Bool[Array, " rows"], counts: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """A censored residual becomes the Kaplan-Meier mean of those beyond it. The largest counts as an event."""
    order = events_first_order(residual, event)

    def back(later: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (at_risk, mean), (value, signed_count) = later, row
        total = at_risk + jnp.abs(signed_count)
        hazard = jnp.where(at_risk > 0, jnp.maximum(signed_count, 0.0) / total, 1.0)
        mean += hazard * (value - mean)
        return (total, mean), mean

    def parallel(value: Array, signed_count: Array) -> Array:
        total = lax.cumsum(jnp.abs(signed_count), reverse=True)
        hazard = jnp.where(total > jnp.abs(signed_count), jnp.maximum(signed_count, 0.0) / total, 1.0)
        return recurrence(1 - hazard, hazard * value, reverse=True)

    rows = take(residual, order), take(jnp.where(event, counts, -counts), order)
    means = by_platform(lambda *rows: lax.scan(back, (jnp.float64(0),) * 2, rows, reverse=True)[1], parallel, *rows)
    return jnp.where(event, residual, jnp.zeros_like(means).at[order].set(means, unique_indices=True))


def fit_buckley_james(
    covariates: Float[Array, "rows terms"],
    response: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    effort: Effort,
    start: Float[Array, " terms"] | None = None,
) -> BuckleyJamesLine:
    """Iterate from least squares, or from slopes to `start` with, on columns of variance about 1.

    A column that others explain gets a slope of 0. Only the slopes are compared: they fix the next intercept.
    """
    design = make_design(covariates)
    size = jnp.maximum(counts.sum(), 1.0)
    inverse, informed = invert(gram(design, counts), 1e-10 * size)
    spread = jnp.sqrt(counts @ (response - counts @ response / size) ** 2 / size)

    def regress(values: Array) -> Array:
        return inverse @ ((counts * values) @ design.columns)

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        history, _, done = state
        estimate = history[0] + regress(completed_residuals(response - design.columns @ history[0], event, counts))
        repeats = jnp.max(jnp.abs(history - estimate)[:, 1:], axis=1, initial=0.0) <= effort.tolerance * spread
        period = jnp.where(repeats.any(), jnp.argmax(repeats) + 1, 0).astype(jnp.int32)
        return jnp.concatenate([estimate[None], history[:-1]]), period, done + 1

    first = jnp.full((effort.memory, design.columns.shape[1]), jnp.inf)
    first = first.at[0].set(regress(response) if start is None else jnp.append(0.0, start))
    history, period, _ = lax.while_loop(
        lambda state: (state[1] == 0) & (state[2] < effort.iterations), iterate, (first, jnp.int32(0), jnp.int32(0))
    )
    cycle = ((jnp.arange(effort.memory) < period) | (period == 0))[:, None]
    span = jnp.max(history, 0, where=cycle, initial=-jnp.inf) - jnp.min(history, 0, where=cycle, initial=jnp.inf)
    return BuckleyJamesLine(jnp.mean(history, axis=0, where=cycle), period, span, informed)
