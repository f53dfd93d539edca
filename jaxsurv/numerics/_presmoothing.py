"""Presmoothed weights, and the linear and nonlinear regressions that use them (Mendonça 2011)."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import Tree
from jaxsurv.numerics._newton import (
    BATCH_TOLERANCE,
    Derivatives,
    Fit,
    GramDesign,
    Status,
    gram,
    invert,
    make_design,
    newton,
)
from jaxsurv.numerics._platform import by_platform, previous
from jaxsurv.numerics._risk_sets import RiskSets, running_sums, segment_sums, take

_ROWS_AT_ONCE, _MOST_VALIDATED = 64, 1024
_BANDWIDTHS = (0.03, 0.06, 0.1, 0.17, 0.3, 0.5, 0.9, 2.0, 10.0)
_TOLERANCE = 1e-7
"""The step that follows a Newton decrement this small leaves an error of about 1e-7 standard errors."""
_SEPARATED = 9.0
"""In a fit whose likelihood has no maximum, log odds beyond this are on their way to infinity."""


def _log1p(x: Array) -> Array:
    """For x from 0 to 1, by the series of atanh, which XLA vectorises; its own logarithm runs an element at a time."""
    z = x / (2 + x)
    return 2 * z * functools.reduce(lambda total, k: total * (z * z) + 1 / k, range(31, 0, -2), jnp.zeros_like(x))


def fit_logistic(
    design: GramDesign,
    outcome: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    start: Float[Array, " 1+terms"],
    tolerance: Float[Array, ""] | float = BATCH_TOLERANCE,
) -> Fit:
    """Logistic regression on standardised columns."""

    def derivatives(beta: Array) -> Derivatives:
        odds = design.columns @ beta
        small = jnp.exp(-jnp.abs(odds))
        large = 1 / (1 + small)
        value = outcome * odds - jnp.maximum(odds, 0.0) - _log1p(small)
        residual = jnp.where(odds > 0, outcome - 1 + small * large, outcome - small * large)
        return Derivatives(
            weights @ value, (weights * residual) @ design.columns, gram(design, weights * small * large**2)
        )

    return newton(derivatives, start, jnp.maximum(weights.sum(), 1.0), tolerance, longest_step=1e6)


def fitted_probabilities(design: GramDesign, fit: Fit) -> Float[Array, " rows"]:
    """Return the logistic model's probabilities. Under separation they are at their limit, exactly 0 or 1."""
    odds = design.columns @ fit.estimate
    return jnp.where(
        (fit.status != Status.CONVERGED.value) & (jnp.abs(odds) > _SEPARATED), odds > 0, jax.nn.sigmoid(odds)
    )


def smooth(
    at: Float[Array, "points terms"],
    leave_out: bool,
    columns: Float[Array, "rows terms"],
    outcome: Float[Array, " rows"],
    weights: Float[Array, " rows"],
) -> Float[Array, " points"]:
    """Nadaraya and Watson's mean with a Gaussian kernel of bandwidth 1, a few points at a time.

    With `leave_out` the points are the first rows, and each is left out of its own mean.
    """
    both, rows = jnp.stack([weights, weights * outcome], axis=1), jnp.arange(outcome.size)

    def one(point: tuple[Array, Array]) -> Array:
        closeness = jnp.exp(-jnp.minimum(0.5 * jnp.sum((columns - point[0]) ** 2, axis=1), 600.0))
        return (jnp.where(rows == point[1], 0.0, closeness) if leave_out else closeness) @ both

    totals = lax.map(one, (at, rows[: len(at)]), batch_size=_ROWS_AT_ONCE)
    return jnp.clip(totals[:, 1] / jnp.maximum(totals[:, 0], 1e-300), 0.0, 1.0)


def choose_bandwidths(
    columns: Float[Array, "rows terms"], outcome: Float[Array, " rows"], weights: Float[Array, " rows"]
) -> Float[Array, " terms"]:
    """One for the last column, which is time, and one for the rest: those of the least leave-one-out Brier score."""
    terms, first = columns.shape[1], slice(_MOST_VALIDATED)
    pairs = np.stack(np.meshgrid(_BANDWIDTHS if terms > 1 else [1.0], _BANDWIDTHS), axis=-1).reshape(-1, 2)
    candidates = jnp.asarray(pairs[:, (np.arange(terms) == terms - 1).astype(int)])

    def loss(bandwidth: Array) -> Array:
        scaled = columns / bandwidth
        return weights[first] @ (smooth(scaled[first], True, scaled, outcome, weights) - outcome[first]) ** 2

    return candidates[jnp.argmin(lax.map(loss, candidates))]


class Indicators(NamedTuple):
    """The censoring indicators, and what predicts them."""

    columns: Float[Array, "rows terms"]
    """Standardised; for the kernel presmoother, also divided by their bandwidths."""
    event: Float[Array, " rows"]
    known: Bool[Array, " rows"]
    start: Float[Array, " 1+terms"]
    shift: Float[Array, ""]
    """Added to the log odds of each unknown indicator."""
    uniform: Float[Array, "rows draws"] | None = None
    """For imputed weights. A row keeps its uniforms in every bootstrap sample, as it keeps its other data."""
    used: Int[Array, " known"] | None = None
    """Rows that include every known one, each once, so that the logistic fit can pass over the rest."""


class Scheme(NamedTuple):
    """The choices that shape the compiled program."""

    smoother: Literal["logistic", "kernel", "own"] | None
    """None takes the indicators as they are, and "own" takes probabilities that were found elsewhere."""
    keep_known: bool = False


def event_probabilities(
    data: Indicators, counts: Float[Array, " rows"], scheme: Scheme, own: Float[Array, " rows"] | None = None
) -> Float[Array, " rows"]:
    """What stands in for each row's indicator."""
    if scheme.smoother is None:
        return data.event
    weights = counts * data.known
    if own is not None:
        fitted = own
    elif scheme.smoother == "kernel":
        fitted = smooth(data.columns, False, data.columns, data.event, weights)
    else:
        rows = (data.columns, data.event, weights)
        if (used := data.used) is not None:
            rows = jax.tree.map(lambda values: take(values, used), rows)
        fit = fit_logistic(make_design(rows[0]), rows[1], rows[2], data.start, _TOLERANCE)
        fitted = fitted_probabilities(make_design(data.columns), fit)
    tilted = fitted * jnp.exp(data.shift)
    fitted = jnp.where(data.known, fitted, tilted / (tilted + (1 - fitted)))
    if data.uniform is not None:
        fitted = jnp.mean(data.uniform < fitted[:, None], axis=1, dtype=fitted.dtype)
    return jnp.where(data.known, data.event, fitted) if scheme.keep_known else fitted


def jumps(
    risk: RiskSets, counts: Float[Array, " rows"], probability: Float[Array, " rows"]
) -> tuple[Float[Array, " rows"], Float[Array, " slots"]]:
    """Return each row's weight, its copies included, and the curve. Every distinct time needs a slot."""
    slots = risk.opens.size
    at_risk = jnp.maximum(running_sums(segment_sums(counts, risk.exit, slots), risk.opens, reverse=True), 1.0)
    staying = (at_risk - segment_sums(counts * probability, risk.exit, slots)) / at_risk
    before = by_platform(
        lambda: lax.scan(lambda survival, share: (survival * share, survival), jnp.float64(1), staying)[1],
        lambda: previous(lax.cumprod(staying), 1),
    )
    return take(before / at_risk, risk.exit) * counts * probability, before * staying


def least_squares(
    covariates: Float[Array, "rows terms"], response: Float[Array, " rows"], weights: Float[Array, " rows"]
) -> tuple[Float[Array, " 1+terms"], Bool[Array, " 1+terms"]]:
    """The intercept and the slopes on standardised columns, and which of them the weighted rows determine."""
    design = make_design(covariates)
    inverse, informed = invert(gram(design, weights), 1e-11 * weights.sum())
    return inverse @ ((weights * response) @ design.columns), informed


Regression = Callable[[Array, Array], Array]
"""From the columns and the parameters to each row's mean."""

MOST_ITERATIONS = 500
_LINE_SEARCH_TOLERANCE = 1e-13
"""The fit stops when a full step would lower the sum of squares by less than this share, and takes that step."""


class NonlinearFit(NamedTuple):
    """The estimate at which the search for a nonlinear regression stopped, and how it stopped."""

    estimate: Array
    informed: Array
    """False for a parameter whose effect the others can mimic."""
    converged: Array
    iterations: Array


def fit_nonlinear(function: Regression, x: Array, response: Array, weights: Array, start: Array) -> NonlinearFit:
    """Minimise Σ w (y − f(x, θ))². The directions are free of the parameters' units."""
    import optax

    def loss(theta: Array) -> Array:
        value = weights @ jnp.where(weights > 0, response - function(x, theta), 0.0) ** 2
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=40, decrease_factor=0.5, increase_factor=4)
    noise = 1e-14 * (weights @ response**2)

    def iterate(state: tuple[NonlinearFit, Tree, Array]) -> tuple[NonlinearFit, Tree, Array]:
        (theta, _, _, done), memory, _ = state
        slopes = jnp.where(weights[:, None] > 0, jax.jacfwd(function, 1)(x, theta), 0.0)
        pull = (weights * jnp.where(weights > 0, response - function(x, theta), 0.0)) @ slopes
        curvature, value = (slopes.T * weights) @ slopes, loss(theta)
        inverse, informed = invert(curvature, 1e-12 * jnp.diag(curvature))
        direction = inverse @ pull
        converged = jnp.isfinite(value) & (direction @ pull <= _LINE_SEARCH_TOLERANCE * (value + noise))
        step, memory = search.update(direction, memory, theta, value=value, grad=-2 * pull, value_fn=loss)
        step = jnp.where(converged, direction, step)
        stuck = ~jnp.isfinite(step).all() | ~step.any()
        return NonlinearFit(jnp.where(stuck, theta, theta + step), informed, converged, done + 1), memory, stuck

    first = NonlinearFit(start, start == start, jnp.bool_(False), jnp.int32(0))
    return jax.lax.while_loop(
        lambda state: ~state[0].converged & ~state[2] & (state[0].iterations < MOST_ITERATIONS),
        iterate,
        (first, search.init(start), jnp.bool_(False)),
    )[0]
