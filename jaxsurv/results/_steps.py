"""One group's survival curve as steps, in one data set or in each of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import show
from jaxsurv.errors import DataError
from jaxsurv.numerics import TIE_TOLERANCE, areas_after, restricted_mean

_SEARCH_GRID = 2000


@dataclass(frozen=True)
class StepCurve(ABC):
    """One group's curve, as arrays of shape (data sets, steps). Spare steps have an infinite time."""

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

    @property
    def first_entry(self) -> float:
        """The time before which nobody was observed."""
        return 0.0 if self.entries is None else float(self.entries[0])

    def since(self, start: float) -> "StepCurve":
        """Return the curve of those who were still free of the event at a time by which it had begun."""
        return self

    @property
    def detail(self) -> int:
        """At how many times it is cheap to evaluate the curve with its variance."""
        return _SEARCH_GRID

    def step_times(self) -> Floats:
        """Every time at which some data set's curve steps."""
        return np.unique(self.time[np.isfinite(self.time) & (self.time <= self.horizon)])

    def falls_by(self) -> Floats:
        """The times at which a table shows it by default."""
        return self.step_times()

    def crossing(self, line: Callable[[Floats], Floats], height: float, detail: int) -> float:
        """When it, or a bound of its band, falls to `height`: the midpoint if it runs flat there, and NaN if never."""
        reached = first_time(lambda grid: line(grid) <= height + 1e-11, self.step_times(), detail)
        passed = first_time(lambda grid: line(grid) < height - 1e-11, self.step_times(), detail)
        return (reached + (max(self.last_time, reached) if np.isnan(passed) else passed)) / 2

    def _look_up(self, values: Floats, times: Floats, before: float) -> Floats:
        sets, width = len(self.time), times.size + 1
        reached_at = np.searchsorted(times * (1 + TIE_TOLERANCE), self.time) + width * np.arange(sets)[:, None]
        taken = np.bincount(reached_at.ravel(), minlength=sets * width).reshape(sets, width).cumsum(axis=1)[:, :-1]
        return np.where(taken > 0, np.take_along_axis(values, np.maximum(taken - 1, 0), axis=1), before)

    def heights(self, times: Floats) -> Floats:
        """Return each data set's survival at these ascending times."""
        return self._look_up(self.survival, times, 1.0)

    def variances(self, times: Floats) -> Floats:
        """The variances of those heights."""
        return self._look_up(self.variance, times, 0.0)

    def at_risk(self, times: Floats) -> Rows:
        """How many were under observation just before each time."""
        before = times * (1 - TIE_TOLERANCE)
        entered = self.exits.size if self.entries is None else np.searchsorted(self.entries, before)
        if self.entries is not None:
            entered = np.where(times == 0, np.searchsorted(self.entries, 0.0, side="right"), entered)
        return entered - np.searchsorted(self.exits, before)


class WeightedRows(NamedTuple):
    """One group's rows under sampling weights. The times and the events have the data sets on their first axis."""

    entry: Floats
    time: Floats
    event: Flags
    weight: Floats
    subject: NDArray[np.integer]


@dataclass(frozen=True)
class KaplanMeierCurve(StepCurve):
    """A curve whose variance is Greenwood's, or under sampling weights the infinitesimal jackknife's."""

    log_variance_jumps: Floats
    """d / (n (n − d)), where n is at risk and d fails."""
    weighted: WeightedRows | None = None

    def area(self, tau: float) -> tuple[Floats, Floats]:
        """With A the area from a step to τ, a row's influence is Σ A d / (n (n − d)) while it is at risk, less
        A / (n − d) at its own event."""
        if (rows := self.weighted) is None:
            return restricted_mean(self.time, self.survival, self.log_variance_jumps, tau)
        areas, after = areas_after(self.time, self.survival, tau)
        before = np.pad(self.survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        steps = np.pad(after * self.log_variance_jumps, ((0, 0), (1, 0)))
        hazards = np.pad(1 - self.survival / np.where(before > 0, before, 1.0), ((0, 0), (1, 0)))
        at_event, variances = steps / np.where(hazards > 0, hazards, 1.0), []
        for k, accrued in enumerate(steps.cumsum(axis=1)):
            entry, exit = np.searchsorted(
                self.time[k], np.array([rows.entry, rows.time[k]]) * (1 + TIE_TOLERANCE), "right"
            )
            influence = accrued[exit] - accrued[entry] - rows.event[k] * at_event[k, exit]
            variances.append(np.sum(np.bincount(rows.subject, rows.weight * influence) ** 2))
        return areas, np.array(variances)

    def since(self, start: float) -> "KaplanMeierCurve":
        later, height = self.time > start * (1 + TIE_TOLERANCE), self.heights(np.array([start]))
        if not height.all():
            raise DataError(
                f"A curve has fallen to 0 by {show(start)}, when the last group is first seen. Start later."
            )
        survival, jumps = np.where(later, self.survival / height, 1.0), self.log_variance_jumps * later
        return replace(self, survival=survival, variance=survival**2 * jumps.cumsum(axis=1), log_variance_jumps=jumps)


@dataclass(frozen=True)
class MomentCurve(StepCurve):
    """One curve, with enough of its covariance to give that of any area: three moments at each step."""

    area_variance: Floats
    """Of the area up to the step."""
    area_covariance: Floats
    """Of that area with the height after the step."""

    def area(self, tau: float) -> tuple[Floats, Floats]:
        at = np.array([tau])
        since, area, cross, height = (
            self._look_up(values, at, 0.0)[:, 0]
            for values in (tau - self.time, self.area_variance, self.area_covariance, self.variance)
        )
        return areas_after(self.time, self.survival, tau)[0], np.maximum(area + since * (2 * cross + since * height), 0)


@dataclass(frozen=True)
class TurnbullCurve(StepCurve):
    """A curve that is straight between its times. Where a time repeats, it steps."""

    refits: Floats
    """The heights of each bootstrap sample's curve."""

    @classmethod
    def through(cls, time: Floats, heights: Floats, exits: Floats) -> "TurnbullCurve":
        """The first row of the heights is the estimate, and the others are its refits."""
        fields = single_curve(np.append(0.0, time), np.append(1.0, heights[0]), exits)
        refits = np.pad(heights[1:], ((0, 0), (1, 0)), constant_values=1.0)
        return cls(**fields, variance=np.nan * fields["survival"], refits=refits)

    def _along(self, heights: Floats, times: Floats) -> Floats:
        knots = self.time[0]
        before = np.searchsorted(knots, times * (1 + TIE_TOLERANCE), side="right") - 1
        after = np.minimum(before + 1, knots.size - 1)
        share = np.clip((times - knots[before]) / np.where(after > before, knots[after] - knots[before], np.inf), 0, 1)
        return heights[:, before] + share * (heights[:, after] - heights[:, before])

    def heights(self, times: Floats) -> Floats:
        return self._along(self.survival, times)

    def _doubt(self, times: Floats) -> Floats:
        """Return how far below the straight line a constant hazard would lie. The data cannot tell the two apart."""
        return (self.heights(times) - np.exp(self._along(np.log(self.survival.clip(1e-12)), times)))[0]

    def variances(self, times: Floats) -> Floats:
        return (self._along(self.refits, times).var(axis=0, ddof=1) + self._doubt(times) ** 2)[None]

    def falls_by(self) -> Floats:
        return np.unique(self.time[0, np.diff(self.survival[0], prepend=1.0) < -1e-6])

    def step_times(self) -> Floats:
        """Return its corners, and enough times between them for steps to look straight."""
        corners = self.time[0, np.abs(np.diff(self.survival[0], 2, prepend=1.0, append=self.survival[0, -1])) > 1e-6]
        return np.union1d(corners, np.linspace(0, self.last_time, _SEARCH_GRID // 2))

    def crossing(self, line: Callable[[Floats], Floats], height: float, detail: int) -> float:
        ends, grid = [], self.step_times()
        for bound in (height + 1e-7, height - 1e-7):
            time = first_time(lambda times, bound=bound: line(times) <= bound, grid, detail)  # type: ignore[misc]
            for _ in range(0 if np.isnan(time) else 4):
                earlier = grid[max(int(np.searchsorted(grid, time)) - 1, 0)]
                grid = np.union1d(grid, finer := np.linspace(earlier, time, 200))
                time = finer[np.argmax(line(finer) <= bound)]
            ends.append(time)
        return (ends[0] + (max(self.last_time, ends[0]) if np.isnan(ends[1]) else ends[1])) / 2

    def area(self, tau: float) -> tuple[Floats, Floats]:
        kept, heights = self.time[0] < tau, np.vstack([self.survival, self.refits])
        # Just before τ, since a step at τ itself takes no area away.
        last = self._along(heights, np.array([tau * (1 - 4 * TIE_TOLERANCE)]))
        areas = np.trapezoid(np.hstack([heights[:, kept], last]), knots := np.append(self.time[0, kept], tau))
        doubt = 2 / 3 * self._doubt((knots[:-1] + knots[1:]) / 2) @ np.diff(knots)  # Simpson's rule
        return areas[:1], areas[1:].var(ddof=1, keepdims=True) + doubt**2


def single_curve(time: Floats, survival: Floats, exits: Floats) -> dict[str, Any]:
    """The fields that every `StepCurve` of one data set has, apart from its variance."""
    last = float(exits.max())
    return {
        "time": time[None],
        "survival": survival[None],
        "last_time": last,
        "horizon": np.inf if survival[-1] == 0 else last,
        "exits": np.sort(exits),
        "entries": None,
    }


def replicate_sums(time: Floats, survival: Floats, replicates: Floats) -> Floats:
    """Totals over some (replicates, steps) bootstrap curves. Those of several chunks add up, for `bootstrap_curve`."""
    heights = replicates - survival
    areas = np.zeros_like(heights)
    np.cumsum(heights[:, :-1] * np.diff(time), axis=1, out=areas[:, 1:])
    return np.stack([values.sum(axis=0) for values in (heights, areas, heights**2, areas**2, heights * areas)])


def bootstrap_curve(time: Floats, survival: Floats, exits: Floats, sums: Floats, count: int) -> MomentCurve:
    """A curve whose covariance is that of `count` replicates."""
    height, area, heights, areas, cross = sums[:, None] / count
    unbiased = count / (count - 1)
    return MomentCurve(
        **single_curve(time, survival, exits),
        variance=np.maximum(heights - height**2, 0) * unbiased,
        area_variance=(areas - area**2) * unbiased,
        area_covariance=(cross - height * area) * unbiased,
    )


def thinned(times: Floats, most: int = _SEARCH_GRID) -> Floats:
    """At most `most` of these times, evenly spaced by rank, with the first and the last."""
    return times if times.size <= most else times[np.linspace(0, times.size - 1, most).astype(int)]


def first_time(holds: Callable[[Floats], Flags], times: Floats, detail: int = _SEARCH_GRID) -> float:
    """The first of `times` at which a condition holds, or NaN. A long list is narrowed down on coarser grids."""
    while times.size:
        grid = thinned(times, detail)
        holding = np.flatnonzero(holds(grid))
        if holding.size == 0:
            break
        if grid.size == times.size or holding[0] == 0:
            return float(grid[holding[0]])
        times = times[(times > grid[holding[0] - 1]) & (times <= grid[holding[0]])]
    return np.nan
