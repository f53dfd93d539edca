"""An analytic estimate is smooth in γ, so a few scenarios stand for a fine map, or for a whole prior."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from jaxsurv.arrays import Floats

_SIDES = (25, 49)
_LARGEST_ERROR = 1e-6
"""Of an interpolated value, as a share of its scale."""
_NODES = {1: 16, 2: 9, 3: 5, 4: 4}
"""On each axis of a prior, by how many axes it has."""
_PRIOR_POINTS, _EVEN_POINTS = 2**16, 512


def route(size: int) -> np.ndarray:
    """The cells of a square, back and forth along its rows, so that each fit starts from its neighbour's."""
    cells = np.arange(size**2).reshape(size, size)
    cells[1::2] = cells[1::2, ::-1]
    return cells.ravel()


def interpolated(evaluate: Callable[[Floats], tuple[Floats, Floats]], pairs: Floats) -> Floats | None:
    """Values at many pairs of γ from a Chebyshev grid; None if that would save nothing, or is not accurate.

    `evaluate` gives (scenarios, values), and the scale against which each value's error is to be judged.
    """
    low, high = pairs.min(axis=0), pairs.max(axis=0)
    for side in _SIDES:
        if 1.5 * side**2 > len(pairs) or (low == high).any():
            return None
        nodes, order = chebyshev.chebpts2(side), route(side)
        grid = np.column_stack([nodes[order // side], nodes[order % side]])
        values, scales = evaluate(low + (high - low) * (grid + 1) / 2)
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, side - 1))
        series = np.einsum("ai,bj,ijv->abv", inverse, inverse, values[order].reshape(side, side, -1), optimize=True)
        last = np.maximum(np.abs(series[-2:]).max(axis=(0, 1)), np.abs(series[:, -2:]).max(axis=(0, 1)))
        if (last <= _LARGEST_ERROR * scales).all():
            first, second = (chebyshev.chebvander(each, side - 1) for each in (2 * (pairs - low) / (high - low) - 1).T)
            return np.einsum("pb,pbv->pv", second, np.tensordot(first, series, 1))
    return None


def _gauss_nodes(points: Floats, most: int) -> Floats:
    """Of the rule for equally likely points, by Lanczos's recurrence. With no more distinct points, they are exact."""
    if (distinct := np.unique(points)).size <= most:
        return distinct
    basis, diagonal, beside = [np.full(points.size, points.size**-0.5)], [], []
    for _ in range(most):
        diagonal.append(basis[-1] @ (points * basis[-1]))
        rest = points * basis[-1]
        for each in basis:
            rest -= each * (each @ rest)
        beside.append(np.linalg.norm(rest))
        basis.append(rest / beside[-1])
    return linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])


def quadrature(prior: Callable[[int], Floats]) -> tuple[Floats, Floats]:
    """Scenarios and their weights: Gauss's nodes for each γ, in a variable that stays bounded under any tail."""
    points = prior(_PRIOR_POINTS)
    varying = int(np.sum(np.ptp(points, axis=0) > 0))
    if varying > max(_NODES):
        return prior(_EVEN_POINTS), np.full(_EVEN_POINTS, 1 / _EVEN_POINTS)
    middle, axes, shares = np.median(points, axis=0), [], np.ones((len(points), 1))
    for place, column in enumerate(np.tanh(np.clip((points - middle) / 6, -8, 8)).T):
        nodes = _gauss_nodes(column, _NODES[max(varying, 1)])
        others = [np.delete(nodes, k) for k in range(nodes.size)]
        basis = [
            np.prod((column[:, None] - rest) / (node - rest), axis=1) for node, rest in zip(nodes, others, strict=True)
        ]
        shares = (shares[:, :, None] * np.column_stack(basis)[:, None]).reshape(len(points), -1)
        axes.append(middle[place] + 6 * np.arctanh(nodes))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)), shares.mean(axis=0)
