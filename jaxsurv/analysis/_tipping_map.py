"""Where a conclusion holds when γ varies in two groups at once."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxsurv.analysis._criterion import Criterion
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import Estimator, Evaluated, Shift, Target
from jaxsurv.data import read_numbers
from jaxsurv.engines.analytic import route
from jaxsurv.errors import DataError
from jaxsurv.results import Diagnostics, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Room = Callable[[float, float], float]
"""How far the conclusion is from being lost, at a pair of γ."""
_FINE = 0.1
"""On a grid with no wider step, a spline is as good as the engine itself."""


def _crossings(grid: Floats, rooms: Floats, exact: Callable[[float], float] | None) -> list[float]:
    """Return the γ at which the conclusion tips along one line of the grid."""
    places, known = np.flatnonzero(np.diff(rooms > 0)), dict(zip(grid.tolist(), rooms.tolist(), strict=True))
    if exact is None:
        return list(grid[places] + np.diff(grid)[places] * rooms[places] / (rooms[places] - rooms[places + 1]))
    return [
        scipy.optimize.brentq(
            lambda gamma: known[gamma] if gamma in known else exact(gamma), *grid[place : place + 2], xtol=1e-7
        )
        for place in places
    ]


def boundary_of(grid: Floats, rooms: Floats, exact: Room | None, smooth: bool) -> Floats:
    """Sorted pairs of γ. They are solved for if `exact` is given, and otherwise interpolated linearly."""
    if exact is not None and smooth and grid.size > 6 and np.diff(grid).max() <= _FINE:
        exact = scipy.interpolate.RectBivariateSpline(grid, grid, rooms, kx=5, ky=5).ev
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
        scipy.interpolate.RectBivariateSpline(grid, grid, table, kx=degree, ky=degree)(fine, fine) for table in tables
    )


MOST_MAP_VALUES = 100
MAP_GAMMAS = tuple(np.linspace(-3.5, 3.5, 15))


def read_map(applies_to: object, gammas: ArrayLike) -> Floats:
    """The grid. There must be two groups."""
    grid = read_numbers("gammas", gammas)
    if not isinstance(applies_to, tuple | list) or len(applies_to) != 2:
        raise DataError('`applies_to` must be a pair, such as ("arm == 0", "arm == 1").')
    if not 2 <= grid.size <= MOST_MAP_VALUES or np.isinf(grid).any():
        raise DataError(f"`gammas` has {grid.size:,} values; a map takes from 2 to {MOST_MAP_VALUES}, all finite.")
    return grid


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingMap(Result):
    """A contrast at each pair of γ. The conclusion is that found at (0, 0).

    Attributes:
        gammas: The values that each γ takes.
        shifted: How many subjects each of the two applies to.
        diagnostics: What happened in the fits.
    """

    gammas: Floats
    shifted: tuple[int, int]
    diagnostics: Diagnostics
    _criterion: Criterion
    _found: Evaluated
    _holds_at_zero: bool
    _names: tuple[str, str]
    _boundary: Floats
    _smooth: bool
    _targets: tuple[Target, ...]

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """The map as a table.

        Args:
            level: Of the intervals; by default the map's own.

        Returns:
            A row for each `gamma_1` and `gamma_2`, with the columns of a pooled coefficient and whether the
            conclusion `holds`.
        """
        judged, size = self._criterion.judge(self._found, level), self.gammas.size
        grid = {"gamma_1": np.repeat(self.gammas, size), "gamma_2": np.tile(self.gammas, size)}
        return pd.DataFrame(grid | judged.columns | {"holds": judged.room > 0})

    def _rooms(self) -> Floats:
        return self._criterion.judge(self._found).room.reshape(self.gammas.size, -1)

    def _reversals(self) -> Floats:
        """The room for the opposite conclusion. With a margin there is none."""
        opposite = dataclasses.replace(self._criterion, side=-self._criterion.side)
        rooms = opposite.judge(self._found).room.reshape(self.gammas.size, -1)
        return rooms if self._criterion.margin is None else np.full_like(rooms, -1.0)

    def boundary(self) -> pd.DataFrame:
        """Where the conclusion tips.

        Returns:
            Points (`gamma_1`, `gamma_2`) on each line of the grid. The analytic engine solves for them, and with
            imputation they are interpolated.
        """
        return pd.DataFrame(self._boundary.copy(), columns=["gamma_1", "gamma_2"])

    def conclusion(self, *, contrast: str | None = None) -> str:
        """The result in plain words.

        Args:
            contrast: What to call the contrast; by default its term.

        Returns:
            One or two sentences.
        """
        if not any(self.shifted):
            return "Neither γ shifts any subject, so this map tests nothing."
        holds, span = self._rooms() > 0, f"from {self.gammas[0]:g} to {self.gammas[-1]:g}"
        count = "every one" if holds.all() else f"{holds.sum():,}" if holds.any() else "none"
        subject, claim = self._criterion.subject(contrast), self._criterion.claim
        pairs = f"{count} of the {holds.size:,} pairs of γ {span}."
        if reversals := np.sum(self._reversals() > 0):
            pairs += f" At {reversals:,} it is significant in the opposite direction."
        if not all(self.shifted):
            pairs += f" The {'second' if self.shifted[0] else 'first'} γ shifts nobody, so only the other was tested."
        if self._holds_at_zero:
            return f"The conclusion that the {subject} is {claim} holds at {pairs}"
        direction = ", in the direction of the estimate there," if self._criterion.margin is None else ""
        return f"The {subject} is not {claim} with no shift. It becomes so{direction} at {pairs}"

    def plot(
        self, ax: Axes | None = None, *, labels: tuple[str, str] | None = None, contrast: str | None = None
    ) -> Axes:
        """Where the conclusion holds, its boundary, and contours of the estimate, over the two multiples of the hazard.

        Args:
            ax: Matplotlib axes; by default a new figure.
            labels: What to call the two groups.
            contrast: What to call the contrast; by default its term.

        Returns:
            The axes. Their coordinates are γ.
        """
        from jaxsurv.analysis._pictures import draw_tipping_map

        rooms = self._rooms()
        tables = rooms.T, self._reversals().T, self.summary()["estimate"].to_numpy().reshape(rooms.shape).T
        shown = refined(self.gammas, *tables) if self._smooth else (self.gammas, *tables)
        return draw_tipping_map(shown, self._criterion, labels or self._names, contrast, ax, self._targets)

    def _shown(self) -> pd.DataFrame:
        return self.summary().pivot(index="gamma_2", columns="gamma_1", values="p_value").round(3).iloc[::-1]

    def _footer(self) -> list[str]:
        return [f"p-values, with gamma_1 across and gamma_2 down. {self.conclusion()}", *super()._footer()]


def tipping_map_of(
    study: Study, estimator: Estimator, shift: Shift, criterion: Criterion, grid: Floats, names: tuple[str, str]
) -> TippingMap:
    """Evaluate, and keep the numbers."""
    order = route(grid.size)
    pairs = np.column_stack([grid[order // grid.size], grid[order % grid.size]])
    evaluated = study.engine.evaluate(estimator, shift, np.vstack([np.zeros(2), pairs]))
    unshifted = evaluated.at(np.array([0]))
    criterion, (first, second) = criterion.facing(unshifted), shift.takers.sum(axis=1).tolist()
    evaluated, exact = evaluated.at(1 + order), study.engine.m == 0

    def room(first: float, second: float) -> float:
        return float(criterion.judge(study.engine.evaluate(estimator, shift, np.array([[first, second]]))).room[0])

    rooms = criterion.judge(evaluated).room.reshape(grid.size, -1)
    return TippingMap(
        title="Tipping map",
        gammas=grid,
        shifted=(first, second),
        _criterion=criterion,
        _found=evaluated,
        _boundary=boundary_of(grid, rooms, room if exact else None, estimator.smooth),
        _smooth=exact and estimator.smooth,
        _holds_at_zero=bool(criterion.judge(unshifted).room[0] > 0),
        _names=names,
        _targets=shift.targets,
        **study.context(estimator, shift)._asdict(),
    )
