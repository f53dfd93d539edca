"""Where a conclusion tips, along each line of a map's grid."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import interpolate, optimize

from jaxsurv.arrays import Floats

Room = Callable[[float, float], float]
"""How far the conclusion is from being lost, at a pair of γ."""
_FINE = 0.1
"""On a grid with no wider step, a spline is as good as the engine itself."""


def _crossings(grid: Floats, rooms: Floats, exact: Callable[[float], float] | None) -> list[float]:
    """Along one line."""
    places, known = np.flatnonzero(np.diff(rooms > 0)), dict(zip(grid.tolist(), rooms.tolist(), strict=True))
    if exact is None:
        return list(grid[places] + np.diff(grid)[places] * rooms[places] / (rooms[places] - rooms[places + 1]))
    return [
        optimize.brentq(
            lambda gamma: known[gamma] if gamma in known else exact(gamma), *grid[place : place + 2], xtol=1e-7
        )
        for place in places
    ]


def boundary_of(grid: Floats, rooms: Floats, exact: Room | None, smooth: bool) -> Floats:
    """Sorted pairs of γ. They are solved for if `exact` is given, and otherwise interpolated linearly."""
    if exact is not None and smooth and grid.size > 6 and np.diff(grid).max() <= _FINE:
        exact = interpolate.RectBivariateSpline(grid, grid, rooms, kx=5, ky=5).ev
    points = []
    for line, fixed in enumerate(grid.tolist()):
        down = None if exact is None else partial(exact, fixed)
        across = None if exact is None else partial(lambda second, first: exact(first, second), fixed)
        points += [(fixed, gamma) for gamma in _crossings(grid, rooms[line], down)]
        points += [(gamma, fixed) for gamma in _crossings(grid, rooms[:, line], across)]
    return np.reshape(sorted(points), (-1, 2))


def refined(grid: Floats, *tables: Floats) -> tuple[Floats, ...]:
    """A grid and its smooth tables, with so many points that their contours look smooth."""
    fine, degree = np.linspace(grid[0], grid[-1], 200), min(3, grid.size - 1)
    return fine, *(
        interpolate.RectBivariateSpline(grid, grid, each, kx=degree, ky=degree)(fine, fine) for each in tables
    )
