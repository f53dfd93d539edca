"""Weighted cross-products, and small symmetric systems that may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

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


class Design(NamedTuple):
    """Covariates laid out for many weighted cross-products."""

    columns: Float[Array, "rows 1+terms"]
    """A column of ones, then the covariates."""
    products: Float[Array, "rows pairs"] | None
    """Each pair of columns multiplied, so that a whole batch needs one matrix product. None unless it is small."""


def make_design(covariates: Float[Array, "rows terms"]) -> Design:
    """Prepare `covariates` for `gram`. Call it outside the loop that iterates."""
    rows = covariates.shape[0]
    columns = jnp.concatenate([jnp.ones((rows, 1), covariates.dtype), covariates], axis=1)
    first, second = np.triu_indices(columns.shape[1])
    small = rows * first.size <= _LARGEST_PRODUCT_TABLE
    return Design(columns, columns[:, first] * columns[:, second] if small else None)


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


def gram(design: Design, weights: Float[Array, " rows"]) -> Float[Array, "1+terms 1+terms"]:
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
