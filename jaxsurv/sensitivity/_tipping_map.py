"""Where a conclusion holds when γ varies in two groups at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.data._options import Columns, PerSubject, read_numbers
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.imputation._gamma_imputer import Parameters
from jaxsurv.kernels._ties import Ties
from jaxsurv.results._base import Result
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.sensitivity._contrast import Contrast, Test
from jaxsurv.sensitivity._sweeper import Floats, Sweep, Sweeper

MOST_MAP_VALUES = 100
_DEFAULT = tuple(np.linspace(-3.5, 3.5, 15))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingMap(Result):
    """The comparison at each pair of γ. The conclusion is that found at (0, 0)."""

    gammas: Floats
    diagnostics: Diagnostics
    _contrast: Contrast
    _sweep: Sweep
    _side: float
    _holds_at_zero: bool
    _names: tuple[str, str]

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each `gamma_1` and `gamma_2`, and whether the conclusion `holds`, at the map's level or this."""
        found, size = self._contrast.judge(self._sweep, self._side, level), self.gammas.size
        grid = {"gamma_1": np.repeat(self.gammas, size), "gamma_2": np.tile(self.gammas, size)}
        return pd.DataFrame(grid | found.columns | {"holds": found.room > 0})

    def _rooms(self) -> Floats:
        return self._contrast.judge(self._sweep, self._side).room.reshape(self.gammas.size, -1)

    def boundary(self) -> pd.DataFrame:
        """Points at which the conclusion tips, interpolated along each line of the grid."""
        rooms, grid, points = self._rooms(), self.gammas, list[Any]()
        for table, order in ((rooms, 1), (rooms.T, -1)):
            for line, place in np.argwhere(np.diff(table > 0, axis=1)):
                before, after = table[line, place : place + 2]
                points.append(
                    (grid[line], grid[place] + (grid[place + 1] - grid[place]) * before / (before - after))[::order]
                )
        return pd.DataFrame(sorted(points), columns=["gamma_1", "gamma_2"], dtype=float)

    def conclusion(self) -> str:
        """The result in plain words."""
        holds, span = self._rooms() > 0, f"from {self.gammas[0]:g} to {self.gammas[-1]:g}"
        count = "every one" if holds.all() else f"{holds.sum():,}" if holds.any() else "none"
        quantity, claim = self._contrast.quantity, self._contrast.claim
        pairs = f"{count} of the {holds.size:,} pairs of γ {span}"
        if self._holds_at_zero:
            return f"The conclusion that the {quantity} is {claim} holds at {pairs}."
        direction = ", in the direction of the estimate there," * (self._contrast.margin is None)
        return f"The {quantity} is not {claim} with no shift. It becomes so{direction} at {pairs}."

    def plot(self, ax: Any = None, *, labels: tuple[str, str] | None = None) -> Any:
        """Where the conclusion holds, its boundary, and contours of the estimate."""
        from matplotlib.patches import Patch

        from jaxsurv.results._drawing import GREY, literal, panels

        (ax,), grid, rooms = panels(1, ax, (6.2, 5.8)), self.gammas, self._rooms().T
        estimates = self.summary()["estimate"].to_numpy().reshape(rooms.shape).T
        shades, reach = ["#FBE3D3", "#CFE6F5"], np.abs(rooms).max() + 1
        ax.contourf(grid, grid, rooms, [-reach, 0, reach], colors=shades)
        if rooms.min() < 0 < rooms.max():
            ax.contour(grid, grid, rooms, [0], colors="black", linewidths=2)
        if np.ptp(estimates) > 0:
            values = np.exp(estimates) if self._contrast.test == "cox" else estimates
            ax.clabel(ax.contour(grid, grid, values, 7, colors=GREY, linewidths=0.7, linestyles="solid"), fontsize=8)
        (origin,) = ax.plot(0, 0, "k+", markersize=10, label="No shift")
        first, second = (literal(f"γ for {name}") for name in labels or self._names)
        ax.set(xlabel=first, ylabel=second)
        ax.set_title(literal(f"Contours: the estimate of the {self._contrast.quantity}"), fontsize="medium")
        areas = [Patch(color=shade, label=name) for shade, name in zip(shades, ("Lost", "Holds"), strict=True)]
        ax.legend(handles=[*areas[::-1], origin], loc="upper left", fontsize="small")
        return ax

    def _shown(self) -> pd.DataFrame:
        return self.summary().pivot(index="gamma_2", columns="gamma_1", values="p_value").round(3).iloc[::-1]

    def _footer(self) -> list[str]:
        return [f"p-values, with gamma_1 across and gamma_2 down. {self.conclusion()}", *super()._footer()]


@keeps_warnings
def tipping_map(
    formula: str,
    data: pd.DataFrame,
    *,
    term: str,
    applies_to: tuple[PerSubject, PerSubject],
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 200,
    seed: int = 0,
    gammas: ArrayLike = _DEFAULT,
    gamma_offset: PerSubject = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    parameters: Parameters = "bootstrap",
    chunk_size: int | None = None,
    progress: bool = True,
) -> TippingMap:
    """Vary γ in two groups, such as each arm's dropouts, and find where the conclusion holds.

    `applies_to` says who is in each group, and `gammas` are the values that each takes: by default 15, from −3.5 to
    3.5. The other arguments are those of `tipping_point`.
    """
    grid = read_numbers("gammas", gammas)
    if not isinstance(applies_to, tuple | list) or len(applies_to) != 2:
        raise DataError('`applies_to` must be a pair, such as ("arm == 0", "arm == 1").')
    if not 2 <= grid.size <= MOST_MAP_VALUES or np.isinf(grid).any():
        raise DataError(f"`gammas` has {grid.size:,} values; a map takes from 2 to {MOST_MAP_VALUES}, all finite.")
    sweeper = Sweeper.read(
        formula,
        data,
        applies_to,
        gamma_offset=gamma_offset,
        where=where,
        end=end,
        m=m,
        seed=seed,
        analysis=analysis,
        ties=ties,
        bootstrap_by=bootstrap_by,
        progress=progress,
        parameters=parameters,
        chunk_size=chunk_size,
    )
    contrast = Contrast.read(sweeper, term, test, tau, margin, level)
    # Back and forth along the rows, so that each fit starts from its neighbour's.
    route = np.arange(grid.size**2).reshape(grid.size, -1)
    route[1::2] = route[1::2, ::-1]
    pairs = np.column_stack([grid[route.ravel() // grid.size], grid[route.ravel() % grid.size]])
    sweep, redraws = contrast.evaluate(np.vstack([np.zeros(2), pairs]))
    entries, notes = sweeper.imputer.report(redraws, sweeper.m)
    side = contrast.side_at(sweep, 0)
    first, second = (each if isinstance(each, str) else f"group {k}" for k, each in enumerate(applies_to, start=1))
    return TippingMap(
        title="Tipping map",
        notes=(sweeper.describe(), *notes),
        gammas=grid,
        diagnostics=Diagnostics(entries),
        _contrast=contrast,
        _sweep=Sweep(*(values[:, 1 + route.ravel()] for values in sweep)),
        _side=side,
        _holds_at_zero=bool(contrast.judge(sweep, side).room[0] > 0),
        _names=(first, second),
    )
