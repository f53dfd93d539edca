"""Schoenfeld residuals against time, and the test of proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.results._base import Result
from jaxsurv.results._coefficients import find_term
from jaxsurv.results._steps import thinned

if TYPE_CHECKING:
    from jaxsurv.results._drawing import Panels

_SPAN = 0.75
_MOST_POINTS = 3000


def smooth(x: Floats, y: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """A local linear fit with tricube weights (LOWESS without its robust passes): a grid, the fit and its error."""
    grid = np.linspace(x.min(), x.max(), 60)
    fitted, leverage = np.empty_like(grid), np.empty_like(grid)
    distinct = np.unique(x)
    for place, point in enumerate(grid):
        offset = x - point
        third_nearest = np.sort(np.abs(distinct - point))[:3][-1]
        reach = max(np.quantile(np.abs(offset), _SPAN), third_nearest, 1e-300) * 1.001
        nearness = np.maximum(1 - np.abs(offset / reach) ** 3, 0) ** 3
        basis = np.stack([np.ones_like(x), offset / reach])
        weights = np.linalg.pinv((basis * nearness * counts) @ basis.T)[0] @ basis * nearness
        fitted[place], leverage[place] = (weights * counts) @ y, weights**2 @ counts
    noise = counts @ (y - np.interp(x, grid, fitted)) ** 2 / max(counts.sum() - 2, 1)
    return grid, fitted, np.sqrt(noise * leverage)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProportionalHazardsCheck(Result):
    """Grambsch and Therneau's score test for a trend in each coefficient over time."""

    _table: pd.DataFrame
    _terms: tuple[str, ...]
    _estimate: Floats
    _time: Floats
    _residuals: Floats
    _counts: Floats
    _time_name: str

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The tests as a table.

        Args:
            level: It changes nothing.

        Returns:
            A chi-squared test for each term of the formula, and `GLOBAL` for all.
        """
        return self._table.copy()

    def _chosen(self, term: str | None) -> list[int]:
        return list(range(len(self._terms))) if term is None else [find_term(term, self._terms)]

    def plot(self, ax: Panels | None = None, *, term: str | None = None) -> Panels:
        """Scaled Schoenfeld residuals, which estimate β(t), with a smoother ± 2 standard errors.

        Args:
            ax: Matplotlib axes, one for each coefficient; by default a new figure.
            term: Only this coefficient.

        Returns:
            The axes, or an array of them.
        """
        from jaxsurv.results._drawing import COLOURS, GREY, literal, one_or_all, panels

        chosen = self._chosen(term)
        axes = panels(len(chosen), ax)
        shown = thinned(np.arange(self._time.size, dtype=float), _MOST_POINTS).astype(int)
        for panel, place in zip(axes, chosen, strict=True):
            residuals = self._residuals[:, place]
            grid, fitted, error = smooth(self._time, residuals, self._counts)
            panel.plot(self._time[shown], residuals[shown], ".", color=GREY, alpha=0.45, markersize=4)
            panel.fill_between(grid, fitted - 2 * error, fitted + 2 * error, color=COLOURS[0], alpha=0.2, linewidth=0)
            panel.plot(grid, fitted, color=COLOURS[0])
            panel.axhline(self._estimate[place], color=COLOURS[1], linestyle="--", linewidth=1)
            panel.set(xlabel=literal(self._time_name), ylabel=f"β(t) for {literal(self._terms[place])}")
        return one_or_all(axes)
