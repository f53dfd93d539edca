"""One group's survival curve as steps, in one data set or in each of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxsurv.kernels._curves import restricted_mean
from jaxsurv.kernels._risk_sets import TIE_TOLERANCE

Floats = NDArray[np.float64]
_SEARCH_GRID = 2000


@dataclass(frozen=True)
class StepCurve(ABC):
    """Arrays of shape (data sets, steps). Spare steps have an infinite time."""

    time: Floats
    survival: Floats
    variance: Floats
    last_time: float
    """How far every data set follows the group."""
    horizon: float
    """How far the curve is known: `last_time`, or for ever once it has reached 0."""
    exits: Floats
    """The observed times, sorted, for the numbers at risk."""
    entries: Floats | None

    @abstractmethod
    def area(self, tau: float) -> tuple[Floats, Floats]:
        """The restricted mean in each data set, and its variance."""

    def step_times(self) -> Floats:
        """Every time at which some data set's curve steps."""
        return np.unique(self.time[np.isfinite(self.time) & (self.time <= self.horizon)])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Each data set's survival and variance at these ascending times."""
        sets, width = len(self.time), times.size + 1
        reached_at = np.searchsorted(times * (1 + TIE_TOLERANCE), self.time) + width * np.arange(sets)[:, None]
        taken = np.bincount(reached_at.ravel(), minlength=sets * width).reshape(sets, width).cumsum(axis=1)[:, :-1]
        place = np.maximum(taken - 1, 0)
        survival, variance = (np.take_along_axis(values, place, axis=1) for values in (self.survival, self.variance))
        return np.where(taken > 0, survival, 1.0), np.where(taken > 0, variance, 0.0)

    def at_risk(self, times: Floats) -> NDArray[np.intp]:
        """How many were under observation just before each time."""
        before = times * (1 - TIE_TOLERANCE)
        entered = self.exits.size if self.entries is None else np.searchsorted(self.entries, before)
        if self.entries is not None:
            entered = np.where(times == 0, np.searchsorted(self.entries, 0.0, side="right"), entered)
        return entered - np.searchsorted(self.exits, before)


@dataclass(frozen=True)
class KaplanMeierCurve(StepCurve):
    """A curve whose variance is Greenwood's."""

    log_variance_jumps: Floats

    def area(self, tau: float) -> tuple[Floats, Floats]:
        return restricted_mean(self.time, self.survival, self.log_variance_jumps, tau)


def thinned(times: Floats, most: int = _SEARCH_GRID) -> Floats:
    """At most `most` of these times, evenly spaced by rank, with the first and the last."""
    return times if times.size <= most else times[np.linspace(0, times.size - 1, most).astype(int)]


def first_time(holds: Callable[[Floats], NDArray[np.bool_]], times: Floats) -> float:
    """The first of `times` at which a condition holds, or NaN. A long list is narrowed down on coarser grids."""
    while times.size:
        grid = thinned(times)
        found = np.flatnonzero(holds(grid))
        if found.size == 0:
            break
        if grid.size == times.size or found[0] == 0:
            return float(grid[found[0]])
        times = times[(times > grid[found[0] - 1]) & (times <= grid[found[0]])]
    return np.nan


def crossing(curve: Callable[[Floats], Floats], height: float, times: Floats, last_time: float) -> float:
    """When a step curve falls to `height`: the midpoint if it runs flat there, and NaN if it never does."""
    reached = first_time(lambda grid: curve(grid) <= height + 1e-11, times)
    passed = first_time(lambda grid: curve(grid) < height - 1e-11, times)
    return (reached + (max(last_time, reached) if np.isnan(passed) else passed)) / 2
