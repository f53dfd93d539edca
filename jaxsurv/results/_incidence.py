"""Cumulative incidence curves by group and cause."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Codes, Floats, Rows
from jaxsurv.data import listing, name_group, place_of, read_times, show
from jaxsurv.errors import DataError, in_python, spelt
from jaxsurv.numerics import TIE_TOLERANCE
from jaxsurv.results._base import Result
from jaxsurv.results._curves import labelled_table, unobserved
from jaxsurv.results._inference import Columns, Estimates, Interval, survival_columns
from jaxsurv.results._steps import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class IncidenceSteps:
    """One group's curves, as arrays of shape (causes, steps), and its rows."""

    time: Floats
    incidence: Floats
    variance: Floats
    horizon: float
    """How far the curves are known: the last follow-up, or for ever once everyone has had an event."""
    exits: Floats
    entries: Floats | None
    counts: Floats
    status: Codes

    @property
    def first_entry(self) -> float:
        """The time before which nobody was observed."""
        return 0.0 if self.entries is None else float(self.entries.min())

    def at(self, place: int, times: Floats) -> Estimates:
        """The curve of the cause in this place."""
        steps = np.searchsorted(self.time, times * (1 + TIE_TOLERANCE), side="right")
        return Estimates(np.append(0.0, self.incidence[place])[steps], np.append(0.0, self.variance[place])[steps])

    def at_risk(self, times: Floats) -> Rows:
        """How many were under observation just before each of these ascending times."""

        def passed(moments: Floats, limits: Floats) -> Floats:
            return np.bincount(np.searchsorted(limits, moments, side="right"), self.counts, times.size + 1).cumsum()

        before = times * (1 - TIE_TOLERANCE)
        entries = np.zeros_like(self.exits) if self.entries is None else self.entries
        entered = passed(entries, np.maximum(before, np.finfo(float).tiny))
        return (entered - passed(self.exits, before))[:-1].astype(np.intp)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IncidenceCurves(Result):
    """The probability of having had each cause, over time, in each group."""

    interval: Interval
    """The scale on which intervals are symmetric."""
    causes: tuple[object, ...]
    _labels: pd.DataFrame
    _curves: tuple[IncidenceSteps, ...]
    _time_name: str = "time"

    def _columns(self, curve: IncidenceSteps, place: int, times: Floats, level: float) -> Columns:
        estimates = curve.at(place, times)
        columns = survival_columns(estimates, level, self.interval)
        return {name: np.where(estimates.value > 0, values, 0.0) for name, values in columns.items()}

    def _table(self, parts: list[Columns]) -> pd.DataFrame:
        """Stack the columns of each cause within each group into one table."""
        causes = pd.Series(self.causes).to_numpy()
        named = [
            {"cause": np.repeat(causes[[k % causes.size]], part["time"].size)} | part for k, part in enumerate(parts)
        ]
        return labelled_table(self._labels.iloc[np.repeat(np.arange(len(self._curves)), causes.size)], named)

    def summary(self, level: float = 0.95, *, times: ArrayLike | None = None) -> pd.DataFrame:
        """The curves as a table.

        Before a cause's first event its curve, error and bounds are 0. Before a group's first entry and past its last
        follow-up they are NaN, with a warning.

        Args:
            level: Of the intervals.
            times: Where to read the curves; by default at each group's event times, of any cause.

        Returns:
            A row for each group, cause and time.
        """
        if np.ndim(level):
            raise DataError("The first argument is the confidence level. Write .summary(times=[...]).")
        asked = None if times is None else read_times(times)
        parts = []
        for group, curve in enumerate(self._curves):
            grid = curve.time if asked is None else asked
            unseen = unobserved(grid, curve.first_entry, curve.horizon, name_group(self._labels, group))
            for place in range(len(self.causes)):
                columns = self._columns(curve, place, grid, level)
                parts.append(
                    {"time": grid} | {name: np.where(unseen, np.nan, values) for name, values in columns.items()}
                )
        return self._table(parts)

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """The numbers under observation, and free of every cause, just before each time. Only frequency weights count.

        Args:
            times: When to count.

        Returns:
            A row for each group and time.
        """
        grid = read_times(times)
        return labelled_table(self._labels, [{"time": grid, "at_risk": curve.at_risk(grid)} for curve in self._curves])

    def plot(self, ax: Axes | None = None, *, cause: object = None, level: float = 0.95, at_risk: bool = True) -> Axes:
        """The curves with their bands: a colour for each group, and a dash for each cause.

        Args:
            ax: Matplotlib axes; by default a new figure.
            cause: The one to draw; by default all.
            level: Of the bands.
            at_risk: Whether a table of the numbers at risk goes beneath.

        Returns:
            The axes.
        """
        from jaxsurv.results._drawing import incidence_curves

        places = list(range(len(self.causes)))
        if cause is not None:
            if (place := place_of(cause, self.causes)) is None:
                raise DataError(f"There is no cause {cause!r}. The causes are {listing(map(repr, self.causes), 12)}.")
            places = [place]
        groups = []
        for group, curve in enumerate(self._curves):
            grid = np.unique([curve.first_entry, *thinned(curve.time), curve.exits.max()])
            name = name_group(self._labels, group) if len(self._labels.columns) else "All"
            groups.append(
                (name, [{"time": grid} | self._columns(curve, k, grid, level) for k in places], curve.at_risk)
            )
        names = [label if isinstance(label, str) else f"cause {show(label)}" for label in self.causes]
        return incidence_curves(groups, [names[k] for k in places], self._time_name, ax, at_risk=at_risk)

    def _shown(self) -> pd.DataFrame:
        parts = []
        for curve in self._curves:
            last = curve.exits.max(keepdims=True)
            for place in range(len(self.causes)):
                events = np.array([int(curve.counts @ (curve.status == place + 1))])
                parts.append({"events": events, "time": last} | self._columns(curve, place, last, 0.95))
        return self._table(parts)

    def _footer(self) -> list[str]:
        way = in_python(".summary(times=[...])", spelt("times"))
        how = f"At each group's last follow-up, with {self.interval} intervals. For others, use {way}."
        return [how, *super()._footer()]
