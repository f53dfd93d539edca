"""Survival curves by group: their values, medians and restricted means."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import is_later, listing, name_group, read_times, real_number, show
from jaxsurv.errors import DataError, warn
from jaxsurv.numerics import bootstrap_pairs
from jaxsurv.results._base import Result
from jaxsurv.results._inference import (
    Columns,
    Estimates,
    Interval,
    critical_value,
    pool_estimates,
    posterior_estimates,
    survival_columns,
    wald_columns,
)
from jaxsurv.results._steps import KaplanMeierCurve, StepCurve, TurnbullCurve, first_time, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HOW_TO_READ = (
    "Intervals are {}. A median or bound that is not reached is NaN. For the curves themselves, use "
    ".summary(times=[...])."
)


def labelled_table(labels: pd.DataFrame, parts: Sequence[Columns]) -> pd.DataFrame:
    """Stack each group's columns beside its labels."""
    values = pd.DataFrame({name: np.concatenate([np.atleast_1d(part[name]) for part in parts]) for name in parts[0]})
    sizes = [np.size(next(iter(part.values()))) for part in parts]
    left = labels.iloc[np.repeat(np.arange(len(parts)), sizes)].reset_index(drop=True)
    left = left.rename(columns={name: f"{name}_group" for name in values if name in left})
    return pd.concat([left, values], axis=1)


def unobserved(times: Floats, first_entry: float, horizon: float, group: str) -> Flags:
    """Mark the times at which nobody in a group was observed, and warn of them."""
    early, late = is_later(np.array(first_entry), times), is_later(times, horizon)
    for chosen, where, limit in (
        (early, "before the first entry", first_entry),
        (late, "beyond the last follow-up", horizon),
    ):
        if chosen.any():
            warn(
                f"Time {listing(times[chosen])} is {where}, {show(limit)}, in {group}. The curve is unknown there, and "
                "given as NaN."
            )
    return early | late


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Curves(Result):
    """A survival curve for each group, from one data set or pooled over imputations."""

    interval: Interval
    """The scale on which intervals are symmetric."""
    _labels: pd.DataFrame
    _curves: tuple[StepCurve, ...]
    _pooling: Literal["rubin", "sampling", "posterior", "done"] | None = None
    """How the data sets' curves are combined. With "done" there is one curve, which an engine has combined."""
    _time_name: str = "time"

    def _combine(self, values: Floats, variances: Floats) -> Estimates:
        if self._pooling == "sampling":
            pooled = bootstrap_pairs(values, variances)
            return Estimates(pooled.estimate, pooled.variance, pooled)
        if self._pooling == "posterior":
            return posterior_estimates(values, variances)
        return pool_estimates(values, variances) if self._pooling == "rubin" else Estimates(values[0], variances[0])

    def _at(self, curve: StepCurve, times: Floats) -> Estimates:
        return self._combine(curve.heights(times), curve.variances(times))

    def _columns(self, curve: StepCurve, times: Floats, level: float) -> Columns:
        return survival_columns(self._at(curve, times), level, self.interval)

    def _band(self, estimates: Estimates, level: float) -> Columns:
        """Return the band for quantiles and pictures. It is plain where a log-log one would span 0 to 1."""
        transformed, plain = (survival_columns(estimates, level, interval) for interval in (self.interval, "plain"))
        slight = (self._pooling is not None) & (transformed["std_error"] > 2 * (1 - transformed["estimate"]))
        return transformed | {
            name: np.where(slight, plain[name], transformed[name]) for name in ("conf_low", "conf_high")
        }

    def _line(self, curve: StepCurve) -> tuple[Floats, Estimates]:
        """What a picture shows."""
        grid = np.unique([curve.first_entry, *thinned(curve.step_times(), self._detail(curve)), curve.last_time])
        return grid, self._at(curve, grid)

    def _drawn(self, columns: Columns) -> Columns:
        return columns

    def _detail(self, curve: StepCurve) -> int:
        return 100 if self._pooling == "posterior" else curve.detail

    def _default_times(self, curve: StepCurve) -> Floats:
        steps = curve.falls_by()
        return (
            steps
            if self._pooling is None and isinstance(curve, KaplanMeierCurve)
            else thinned(steps, self._detail(curve))
        )

    def summary(self, level: float = 0.95, *, times: ArrayLike | None = None) -> pd.DataFrame:
        """The curves as a table.

        Where a curve is 0 its error and interval are undefined, and NaN. So is the curve itself, with a warning,
        before a group's first entry and past its last follow-up.

        Args:
            level: Of the intervals.
            times: Where to read the curves; by default at their steps (at most 2,000 a group, except for plain
                Kaplan-Meier; and 100 from a posterior or the analytic engine).

        Returns:
            A row for each group and time.

        Example:
            >>> import jaxsurv as js
            >>> curves = js.kaplan_meier("Surv(time, event) ~ arm", js.datasets.trial())
            >>> curves.summary(times=[12]).columns.tolist()
            ['arm', 'time', 'estimate', 'std_error', 'conf_low', 'conf_high']
        """
        if np.ndim(level):
            raise DataError("The first argument is the confidence level. Write .summary(times=[...]).")
        asked = None if times is None else read_times(times)
        parts = []
        for group, curve in enumerate(self._curves):
            grid = self._default_times(curve) if asked is None else asked
            columns = self._columns(curve, grid, level)
            unseen = unobserved(grid, curve.first_entry, curve.horizon, name_group(self._labels, group))
            parts.append({"time": grid} | {name: np.where(unseen, np.nan, values) for name, values in columns.items()})
        return labelled_table(self._labels, parts)

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """The numbers under observation just before each time. Imputed follow-up does not count.

        Args:
            times: When to count.

        Returns:
            A row for each group and time.
        """
        grid = read_times(times)
        return labelled_table(self._labels, [{"time": grid, "at_risk": curve.at_risk(grid)} for curve in self._curves])

    def median(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's median survival time. See `quantile`.

        Args:
            level: Of the intervals.

        Returns:
            A row for each group.
        """
        return self.quantile(0.5, level)

    def quantile(self, probability: float, level: float = 0.95) -> pd.DataFrame:
        """When a share of each group has had the event.

        The bounds are where the curve's bands cross (Brookmeyer and Crowley). The standard error is the curve's own
        divided by its slope, taken between 0.05 above and 0.05 below. That of Turnbull's is from the bounds.

        Args:
            probability: That share.
            level: Of the intervals.

        Returns:
            A row for each group. A time or a bound that is not reached is NaN.
        """
        height = 1 - real_number("probability", probability, 0, 1)
        return labelled_table(self._labels, [self._quantile(curve, height, level) for curve in self._curves])

    def _quantile(self, curve: StepCurve, height: float, level: float) -> dict[str, Any]:
        steps = curve.step_times()

        def line(name: str) -> Callable[[Floats], Floats]:
            if name == "estimate":
                return lambda times: curve.heights(times).mean(axis=0)
            return lambda times: self._band(self._at(curve, times), level)[name]

        estimate, low, high = (
            curve.crossing(line(name), height, self._detail(curve)) for name in ("estimate", "conf_low", "conf_high")
        )
        there = self._columns(curve, np.array([np.nan_to_num(estimate)]), level)
        if np.isnan(estimate):
            return dict.fromkeys(there, np.nan) | {"conf_low": low, "conf_high": high}
        if isinstance(curve, TurnbullCurve):  # it falls in a few large steps, whose slope says nothing
            error = (high - low) / (2 * critical_value(level))
            return there | {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
        survival = line("estimate")
        falls = first_time(lambda times: survival(times) < min(height + 0.05, 1) - 1e-11, steps)
        ends = first_time(lambda times: survival(times) <= height - 0.05 + 1e-11, steps)
        span = np.array([np.append(0.0, steps)[np.searchsorted(steps, falls)], np.fmin(ends, curve.last_time)])
        top, bottom = survival(span)
        per_height = (span[1] - span[0]) / (top - bottom) if top > bottom else np.nan
        scaled = {name: there[name] * per_height for name in ("std_error", "mc_error") if name in there}
        return there | scaled | {"estimate": estimate, "conf_low": low, "conf_high": high}

    def _usable(self, tau: float) -> float:
        tau = real_number("tau", tau, 0)
        group = int(np.argmin([curve.horizon for curve in self._curves]))
        horizon = self._curves[group].horizon
        if is_later(np.array(tau), horizon):
            raise DataError(
                f"tau = {show(tau)} is beyond the follow-up of {name_group(self._labels, group)}, whose curve is "
                f"unknown there. The largest usable horizon is {show(horizon)}."
            )
        if self._start and not is_later(np.array(tau), self._start):
            raise DataError(f"tau = {show(tau)} is too early: not every group is observed until {show(self._start)}.")
        return tau

    @property
    def _start(self) -> float:
        """The time by which someone has entered in every group."""
        return max(curve.first_entry for curve in self._curves)

    def _areas(self, tau: float) -> tuple[Floats, Floats]:
        tau = self._usable(tau)
        areas, variances = zip(
            *((curve.since(self._start) if self._start else curve).area(tau) for curve in self._curves), strict=True
        )
        return np.stack(areas, axis=1), np.stack(variances, axis=1)

    def _differences(self, tau: float) -> Estimates:
        areas, variances = self._areas(tau)
        return self._combine(areas[:, 1:] - areas[:, :1], variances[:, 1:] + variances[:, :1])

    def _of_areas(self, labels: pd.DataFrame, columns: Columns) -> pd.DataFrame:
        given = {"event_free_at": np.array(self._start)} if self._start else {}
        return labelled_table(
            labels, [{name: columns[name][k] for name in columns} | given for k in range(len(labels))]
        )

    def rmst(self, tau: float, level: float = 0.95) -> pd.DataFrame:
        """Each group's restricted mean survival time: the area under its curve.

        With late entry it is the mean of those who are free of the event when every group has come under observation.
        The column `event_free_at` gives that time.

        Args:
            tau: The horizon, which every group's follow-up must reach.
            level: Of the intervals.

        Returns:
            A row for each group.
        """
        return self._of_areas(self._labels, wald_columns(self._combine(*self._areas(tau)), level, test=False))

    def rmst_difference(self, tau: float, level: float = 0.95) -> pd.DataFrame:
        """Each later group's restricted mean minus that of the first.

        Args:
            tau, level: As in `rmst`.

        Returns:
            A row for each later group. The column `reference` names the first.
        """
        if len(self._curves) < 2:
            raise DataError("A difference needs at least two groups, and these curves have one.")
        table = self._of_areas(self._labels.iloc[1:], wald_columns(self._differences(tau), level))
        return table.assign(reference=name_group(self._labels, 0))

    def plot(self, ax: Axes | None = None, *, level: float = 0.95, at_risk: bool = True) -> Axes:
        """The curves with their bands.

        Args:
            ax: Matplotlib axes; by default a new figure.
            level: Of the bands.
            at_risk: Whether a table of the numbers at risk goes beneath. They are those observed, with no imputing.

        Returns:
            The axes.
        """
        from jaxsurv.results._drawing import survival_curves

        lines = []
        for group, curve in enumerate(self._curves):
            grid, estimates = self._line(curve)
            name = name_group(self._labels, group) if len(self._labels.columns) else "All"
            lines.append((name, {"time": grid} | self._drawn(self._band(estimates, level)), curve.at_risk))
        return survival_curves(lines, self._time_name, ax, at_risk=at_risk)

    def _shown(self) -> pd.DataFrame:
        return self.median().rename(columns={"estimate": "median"})

    def _footer(self) -> list[str]:
        return [
            _HOW_TO_READ.format("central credible intervals" if self._pooling == "posterior" else self.interval),
            *super()._footer(),
        ]
