"""The Cox model of interval-censored data, with a free baseline (Finkelstein 1986), or with no terms Turnbull's curve.

A row's likelihood is S(left) − S(right), where S = exp(−exp(a + xβ)), and a is the log of the cumulative baseline
hazard. Only the levels of a between the innermost intervals matter. The log likelihood is concave in those and β, and
the levels must rise. Newton's method keeps them rising with a logarithmic barrier, which it lowers until no digit
feels it.

The Hessian in the levels is never written out. Each row ties two levels, so a product with it takes linear time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.numerics._newton import Fit, Status, invert
from jaxsurv.numerics._platform import previous
from jaxsurv.numerics._risk_sets import running_sums, segment_sums, take

_LOWEST_BARRIER = 1e-9
"""The barrier acts as this many events in each innermost interval."""
_MOST_STEPS, _MOST_PRODUCTS = 100, 1000


class Brackets(NamedTuple):
    """Each row's two levels. It has none at an end where its survival is 1 or 0."""

    low: Int[Array, " rows"]
    high: Int[Array, " rows"]
    has_low: Bool[Array, " rows"]
    has_high: Bool[Array, " rows"]
    opens: Bool[Array, " levels"]
    """Marks the first level of each stratum, and every spare one."""

    def sums(self, at_low: Array, at_high: Array) -> Array:
        """Add up, for each level, the values of the rows that end there."""
        return segment_sums(jnp.concatenate([at_low, at_high]), jnp.append(self.low, self.high), self.opens.size)

    def gaps(self, levels: Array) -> Array:
        """Return each level's rise from the one before. The first of a stratum rises from 0."""
        return levels - jnp.where(self.opens[:, None], 0.0, previous(levels, 0))


class _Terms(NamedTuple):
    """The rows' log likelihoods and slopes. Minus their second differential is Σ p dl² + r dh² + q (dh − dl)²."""

    value: Array
    slope_low: Array
    slope_high: Array
    p: Array
    r: Array
    q: Array


def _terms(rows: Brackets, weights: Array, levels: Array, predictor: Array) -> _Terms:
    low, high = (jnp.exp(take(levels, index) + predictor) for index in (rows.low, rows.high))
    low, within = low * rows.has_low, jnp.where(rows.has_high, high - low * rows.has_low, 1.0)
    odds = rows.has_high / jnp.expm1(within)
    value = jnp.where(rows.has_high, jnp.log(-jnp.expm1(-within)), 0.0) - low
    leaving, arriving = low * (1 + odds), high * odds
    curvatures = leaving * (1 - odds * within), arriving * ((1 + odds) * within - 1), leaving * arriving
    return _Terms(*(weights * part for part in (value, -leaving, arriving, *curvatures)))


def _solve(rows: Brackets, terms: _Terms, stiffness: Array, targets: Array) -> Array:
    """Divide columns by the information in the levels, with conjugate gradients. The barrier's `stiffness` ties each
    level to the one before. The preconditioner keeps the ties between neighbours, and of the others only the diagonal.
    """
    p, r, q = (part[:, None] for part in terms[3:])
    diagonal = rows.sums(terms.p + terms.q, terms.r + terms.q) + stiffness + previous(stiffness, 0, reverse=True)
    beside = stiffness + segment_sums(terms.q * (rows.high == rows.low + 1), rows.high, stiffness.size)
    bands = -beside, jnp.where(diagonal > 0, diagonal, 1.0), -previous(beside, 0, reverse=True)

    def times(columns: Array) -> Array:
        low, high = take(columns, rows.low), take(columns, rows.high)
        pull, held = q * (high - low), stiffness[:, None] * rows.gaps(columns)
        return rows.sums(p * low - pull, r * high + pull) + held - previous(held, 0, reverse=True)

    def over(numerator: Array, denominator: Array) -> Array:
        return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1.0), 0.0)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, direction, size = state
        product = times(direction)
        step = over(size, jnp.sum(direction * product, axis=0))
        residual -= step * product
        guess = lax.linalg.tridiagonal_solve(*bands, residual)
        new_size = jnp.sum(residual * guess, axis=0)
        return count + 1, solution + step * direction, residual, guess + over(new_size, size) * direction, new_size

    first = lax.linalg.tridiagonal_solve(*bands, targets)
    size = jnp.sum(targets * first, axis=0)
    start: tuple[Array, ...] = jnp.int32(0), 0 * targets, targets, first, size
    return lax.while_loop(lambda state: (state[0] < _MOST_PRODUCTS) & jnp.any(state[4] > 1e-10 * size), improve, start)[
        1
    ]


class Profiled(NamedTuple):
    """What the data say of some coefficients, once the levels have taken up all that they can."""

    scores: Float[Array, "rows terms"]
    information: Float[Array, "terms terms"]
    taken_up: Float[Array, "levels terms"]
    """How far the levels fall for a unit of each coefficient."""
    step: Float[Array, " levels"]
    """Newton's step for the levels alone, given their slope."""


def _profiled(rows: Brackets, terms: _Terms, stiffness: Array, at_low: Array, at_high: Array, slope: Array) -> Profiled:
    p, r, q = (part[:, None] for part in terms[3:])
    crossed = rows.sums(p * at_low - q * (at_high - at_low), r * at_high + q * (at_high - at_low))
    solved = _solve(rows, terms, stiffness, jnp.column_stack([slope, crossed]))
    taken = solved[:, 1:]
    low, high = at_low - take(taken, rows.low), at_high - take(taken, rows.high)
    parts = (p, low), (r, high), (q, high - low), (stiffness[:, None], rows.gaps(taken))
    information = jnp.stack([columns.T @ (weights * columns) for weights, columns in parts]).sum(axis=0)
    return Profiled(terms.slope_low[:, None] * low + terms.slope_high[:, None] * high, information, taken, solved[:, 0])


class Semiparametric(NamedTuple):
    """A maximum. The covariance is the inverse of the curvature of the profile likelihood."""

    fit: Fit
    levels: Float[Array, " levels"]
    stiffness: Float[Array, " levels"]


def fit_semiparametric(
    rows: Brackets, weights: Array, covariates: Array, offset: Array, levels: Array
) -> Semiparametric:
    """Maximise the likelihood from β = 0 and these rising levels. The weights must average about 1."""
    bounded, size = ~rows.opens, weights.sum()

    def objective(gaps: Array, beta: Array, barrier: Array) -> Array:
        values = _terms(rows, weights, running_sums(gaps, rows.opens), covariates @ beta + offset).value
        return values.sum() + barrier * jnp.log(jnp.where(bounded, gaps, 1.0)).sum()

    def within_bounds(values: Array, change: Array) -> Array:
        return jnp.min(jnp.where(bounded & (change < 0), -0.995 * values / change, 1.0), initial=1.0)

    def iterate(state: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, gaps, forces, barrier = state
        terms = _terms(rows, weights, running_sums(gaps, rows.opens), covariates @ fit.estimate + offset)
        push, stiffness = (jnp.where(bounded, part / gaps, 0.0) for part in (barrier, forces))
        slope = rows.sums(terms.slope_low, terms.slope_high) + push - previous(push, 0, reverse=True)
        profiled = _profiled(rows, terms, stiffness, covariates, covariates, slope)
        score = (terms.slope_low + terms.slope_high) @ covariates - slope @ profiled.taken_up
        covariance, informed = invert(profiled.information, 1e-9 * size)
        step = covariance @ score
        widening = rows.gaps((profiled.step - profiled.taken_up @ step)[:, None])[:, 0]
        decrement, before = slope @ profiled.step + score @ step, objective(gaps, fit.estimate, barrier)

        def worse(share: Array) -> Array:
            after = objective(gaps + share * widening, fit.estimate + share * step, barrier)
            return ~(after >= before - 1e-13 * size) & (share > 1e-9)

        share = lax.while_loop(worse, lambda share: share / 2, within_bounds(gaps, widening))
        change = push - forces - stiffness * widening
        gaps, forces = gaps + share * widening, forces + within_bounds(forces, change) * change
        settled = (barrier <= _LOWEST_BARRIER) & (decrement < 1e-12 * jnp.maximum(size, 100))
        settled &= jnp.max(jnp.abs(step), initial=0.0) < 1e-5
        ending = jnp.where(informed.all(), Status.CONVERGED.value, Status.SINGULAR.value)
        status = jnp.where(settled, ending, Status.NOT_CONVERGED.value).astype(jnp.int32)
        drift = jnp.where(jnp.max(jnp.abs(step), initial=0.0) > 1e-2, step, fit.drift) * (jnp.abs(fit.estimate) > 5)
        fit = Fit(
            fit.estimate + share * step, covariance, terms.value.sum(), status, fit.iterations + 1, informed, drift
        )
        mean_product = jnp.sum(bounded * gaps * forces) / jnp.maximum(bounded.sum(), 1)
        return fit, gaps, forces, jnp.maximum(mean_product * jnp.where(share > 0.5, 0.1, 0.5), _LOWEST_BARRIER)

    gaps, zeros = rows.gaps(levels[:, None])[:, 0], jnp.zeros(covariates.shape[1])
    barrier, unfinished = 0.1 * size / jnp.maximum(bounded.sum(), 1), jnp.int32(Status.NOT_CONVERGED.value)
    blank = Fit(zeros, jnp.diag(zeros), jnp.zeros(()), unfinished, jnp.int32(0), zeros == 0, zeros)
    fit, gaps, forces, _ = lax.while_loop(
        lambda state: (state[0].status == unfinished) & (state[0].iterations < _MOST_STEPS),
        iterate,
        (blank, gaps, jnp.where(bounded, barrier / gaps, 0.0), barrier),
    )
    return Semiparametric(fit, running_sums(gaps, rows.opens), jnp.where(bounded, forces / gaps, 0.0))


def efficient_scores(
    rows: Brackets, weights: Array, maximum: Semiparametric, predictor: Array, at_low: Array, at_high: Array
) -> Profiled:
    """Return the weighted scores of terms that add these columns to the rows' two levels, and their information."""
    terms = _terms(rows, weights, maximum.levels, predictor)
    return _profiled(rows, terms, maximum.stiffness, at_low, at_high, 0 * maximum.levels)
