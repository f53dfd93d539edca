"""Newton's method with step halving, and the linear algebra that it needs, on standardised covariates."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._platform import by_platform

_BLOCK = 2048
_LARGEST_PRODUCT_TABLE = 2**17  # 1 MiB, which stays in a core's cache


def standardise(covariates: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Columns with mean 0 and variance 1, their means and their scales. Takes NumPy or JAX arrays."""
    xp = covariates.__array_namespace__()
    centre = xp.mean(covariates, axis=0)
    centred = covariates - centre
    scale = xp.sqrt(xp.einsum("ij,ij->j", centred, centred) / len(centred))
    constant = scale <= 1e-13 * xp.abs(centre)
    scale = xp.where(constant, 1.0, scale)
    centred *= xp.where(constant, 0.0, 1 / scale)
    return centred, centre, scale


class GramDesign(NamedTuple):
    """Covariates laid out for many weighted cross-products."""

    columns: Float[Array, "rows 1+terms"]
    """A column of ones, then the covariates."""
    products: Float[Array, "rows pairs"] | None
    """Each pair of columns multiplied, so that a whole batch needs one matrix product. None unless it is small."""


def make_design(covariates: Float[Array, "rows terms"]) -> GramDesign:
    """Prepare `covariates` for `gram`. Call it outside the loop that iterates."""
    rows = covariates.shape[0]
    columns = jnp.concatenate([jnp.ones((rows, 1), covariates.dtype), covariates], axis=1)
    first, second = np.triu_indices(columns.shape[1])
    small = rows * first.size <= _LARGEST_PRODUCT_TABLE
    return GramDesign(columns, columns[:, first] * columns[:, second] if small else None)


def cross_product(columns: Float[Array, "rows size"], weights: Float[Array, " rows"]) -> Float[Array, "size size"]:
    """Zᵀ diag(weights) Z. Long columns go in blocks that stay in the cache."""
    rows, size = columns.shape

    def whole(columns: Array, weights: Array) -> Array:
        return (columns.T * weights) @ columns

    def in_blocks(columns: Array, weights: Array) -> Array:
        blocks = columns.reshape(rows // _BLOCK, _BLOCK, size), weights.reshape(-1, _BLOCK)
        return lax.scan(lambda total, part: (total + whole(*part), None), jnp.zeros((size, size)), blocks)[0]

    if rows < 16 * _BLOCK or rows % _BLOCK:
        return whole(columns, weights)
    return by_platform(in_blocks, whole, columns, weights)


def gram(design: GramDesign, weights: Float[Array, " rows"]) -> Float[Array, "1+terms 1+terms"]:
    """Zᵀ diag(weights) Z, where Z is the design's columns."""
    if design.products is None:
        return cross_product(design.columns, weights)
    size = design.columns.shape[1]
    first, second = np.triu_indices(size)
    position = np.empty((size, size), np.int32)
    position[first, second] = position[second, first] = np.arange(first.size)
    return (weights @ design.products)[position]


@jax.jit
def invert(
    matrix: Float[Array, "size size"], floor: Float[Array, "..."] | float
) -> tuple[Float[Array, "size size"], Bool[Array, " size"]]:
    """A generalised inverse of a positive semi-definite matrix, by the sweep operator, and which pivots were used.

    A pivot at or below `floor` belongs to a column that the earlier ones explain. Its row and column come back as 0.
    """
    size = matrix.shape[0]
    index = jnp.arange(size)
    floors = jnp.broadcast_to(floor, (size,))

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used = state
        row = table[k]
        usable = row[k] > floors[k]
        here = index == k
        row = jnp.where(here, -1.0, row)
        cleared = jnp.where(here[:, None] | here[None, :], 0.0, table)
        swept = cleared - jnp.outer(row, row) / jnp.where(usable, table[k, k], 1.0)
        return jnp.where(usable, swept, cleared), used | (here & usable)

    if size == 0:
        return matrix, jnp.zeros(0, bool)
    table, used = lax.fori_loop(0, size, sweep, (matrix, jnp.zeros(size, bool)))
    return -table, used


MAX_ITERATIONS = 60
BATCH_TOLERANCE = 1e-12
"""A fit stops once the Newton decrement is this small, a millionth of a standard error, and then takes that step."""
EXACT_TOLERANCE = 1e-20
"""The same, for single fits, where one more iteration costs nothing."""
_PIVOT_FLOOR = 1e-11
_SETTLED_STEP = 1e-4


class Status(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    SINGULAR = 1
    """The information vanished in some direction: a coefficient is infinite, or the data say nothing about it."""
    NOT_CONVERGED = 2
    INVALID = 3
    """A public kernel was traced with values that it would have refused."""


class Derivatives(NamedTuple):
    """A log likelihood, its gradient and its negative Hessian."""

    value: Float[Array, ""]
    score: Float[Array, " terms"]
    information: Float[Array, "terms terms"]


class Fit(NamedTuple):
    """The estimate at which Newton's method stopped, with its covariance and how it stopped."""

    estimate: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    informed: Bool[Array, " terms"]
    """False for a term whose pivot vanished."""
    drift: Float[Array, " terms"]
    """The last long step over a flat likelihood. In a singular fit it points to the infinite coefficients."""


def blank_fit(start: AnyArray) -> Fit:
    """Return the state of a search that is yet to leave `start`, or of one for each of its leading indices."""
    fits, terms = start.shape[:-1], start.shape[-1]
    status, zeros = np.full(fits, Status.NOT_CONVERGED.value, np.int32), np.zeros(start.shape)
    return Fit(start, np.zeros((*fits, terms, terms)), np.full(fits, -np.inf), status, 0 * status, zeros == 0, zeros)  # type: ignore[arg-type]


def newton(
    evaluate: Callable[[Array], Derivatives],
    start: Float[Array, " terms"],
    size: Float[Array, ""],
    tolerance: Float[Array, ""] | float = BATCH_TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    longest_step: float = 5.0,
) -> Fit:
    """Maximise from `start`. `size` is the order of magnitude of the information, such as the number of events.

    Under `vmap` each member stops by its own test, so its result does not depend on the rest of the batch.
    """

    def iterate(state: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, step = state
        trial = fit.estimate + step
        value, score, information = evaluate(trial)
        covariance, informed = invert(information, _PIVOT_FLOOR * size)
        proposal = jnp.sum(covariance * score, axis=1)
        decrement = jnp.sum(proposal * score)
        length = jnp.max(jnp.abs(proposal), initial=0.0)
        accept = (value >= fit.log_likelihood - 1e-10 * (size + jnp.abs(value))) & jnp.isfinite(value + decrement)
        # A step that loses a pivot while the likelihood still slopes along it has overshot onto a plateau.
        accept &= jnp.all(informed | (jnp.abs(score) < 1e-6 * size))
        settled = accept & (decrement < tolerance * jnp.maximum(1.0, 1e-4 * size)) & (length < _SETTLED_STEP)
        flat = accept & (length > 10 * _SETTLED_STEP) & (decrement < 1e-6 * size * length**2)
        ending = jnp.where(jnp.all(informed), Status.CONVERGED.value, Status.SINGULAR.value)
        fit = Fit(
            jnp.where(accept, trial, fit.estimate),
            jnp.where(accept, covariance, fit.covariance),
            jnp.where(accept, value, fit.log_likelihood),
            jnp.where(settled, ending, Status.NOT_CONVERGED.value).astype(jnp.int32),
            fit.iterations + 1,
            jnp.where(accept, informed, fit.informed),
            jnp.where(flat, proposal, fit.drift),
        )
        return fit, jnp.where(accept, proposal * (longest_step / jnp.maximum(length, longest_step)), step / 2)

    def unfinished(state: tuple[Fit, Array]) -> Array:
        return (state[0].status == Status.NOT_CONVERGED.value) & (state[0].iterations < max_iterations)

    fit, step = lax.while_loop(unfinished, iterate, (blank_fit(start), jnp.zeros_like(start)))
    return fit._replace(estimate=jnp.where(fit.status == Status.NOT_CONVERGED.value, fit.estimate, fit.estimate + step))


@jax.custom_jvp
def only_slope(values: Array) -> Array:
    """Return zeros that have the derivative of `values`. Unless that derivative is taken, nothing is computed."""
    return jnp.zeros_like(values)


only_slope.defjvp(lambda values, tangents: (only_slope(values[0]), tangents[0]))


def at_root(fit: Fit, score: Float[Array, "*fits terms"]) -> Fit:
    """Make a fit differentiable in whatever its score depends on, by the implicit function theorem: dθ = I⁻¹ dU."""
    fit = lax.stop_gradient(fit)
    return fit._replace(estimate=fit.estimate + only_slope(jnp.sum(fit.covariance * score[..., None, :], axis=-1)))


def following(fit: Fit, score: Callable[[Array], Array], information: Callable[[Array], Array] | None = None) -> Fit:
    """Give a fit its slopes in whatever its score depends on: two orders for the estimate, and one for the covariance.

    The information is by default minus the slope of the score.
    """
    fit = at_root(fit, score(lax.stop_gradient(fit.estimate)))
    estimate, covariance = fit.estimate, fit.covariance
    change = -jax.jacfwd(score)(estimate) if information is None else information(estimate)
    return fit._replace(
        estimate=estimate + only_slope(covariance @ score(estimate)),
        covariance=covariance - only_slope(covariance @ change @ covariance),
    )


def excused(fit: Fit, unneeded: Bool[Array, " terms"]) -> Fit:
    """Count as converged a fit, or each of a batch, that lacks information only on terms that are not needed."""
    xp, informed = fit.status.__array_namespace__(), fit.informed | unneeded
    whole = (fit.status == Status.SINGULAR.value) & informed.all(axis=-1)
    return fit._replace(status=xp.where(whole, Status.CONVERGED.value, fit.status), informed=informed)
