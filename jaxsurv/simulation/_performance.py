"""A study's measures of performance and their Monte Carlo errors (Morris, White and Crowther 2019), and their plots."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats
from jaxsurv.errors import DataError
from jaxsurv.results import critical_value

if TYPE_CHECKING:  # Matplotlib is slow to load, so only a plot imports it
    from matplotlib.axes import Axes

    from jaxsurv.results import Panels


def succeeded(values: Floats) -> Flags:
    """Return which answers are usable, from estimates, errors and df on the last axis."""
    estimate, error, df = np.moveaxis(values, -1, 0)
    return np.isfinite(estimate) & (np.isnan(df) & np.isnan(error) | np.isfinite(error) & (error >= 0) & (df > 0))


def mean_and_error(values: Floats) -> tuple[float, float]:
    """Return a mean and its standard error, with NaN where there are too few values."""
    mean = float(values.mean()) if values.size else np.nan
    return mean, float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else np.nan


def ratio_of_means(first: Floats, second: Floats) -> tuple[float, float]:
    """Return the ratio of the means of paired values, with the delta method's error."""
    if second.size < 2 or not second.any():
        return np.nan, np.nan
    ratio = first.mean() / second.mean()
    return float(ratio), mean_and_error((first - ratio * second) / second.mean())[1]


def squares(values: Floats) -> Floats:
    """Return values whose mean is the sample variance."""
    return (values - values.mean()) ** 2 * values.size / (values.size - 1) if values.size > 1 else values[:0]


def measures(values: Floats, truth: Floats, level: float, null: float) -> dict[str, tuple[float, float]]:
    """Return each measure and its Monte Carlo error, from the estimates, errors and df of the usable replicates."""
    estimate, error, df = values.T
    miss, given = estimate - truth, ~np.isnan(df)
    margin = (critical_value(level, df[given]) * error[given]) if given.any() else error[given]
    variance, variance_error = mean_and_error(squares(miss))
    return {
        "mean": mean_and_error(estimate),
        "bias": mean_and_error(miss),
        "empirical_se": (variance**0.5, variance_error / (2 * variance**0.5) if variance else 0.0),
        "model_se": mean_and_error(error[given]),
        "mse": mean_and_error(miss**2),
        "coverage": mean_and_error(1.0 * (np.abs(miss[given]) <= margin)),
        "power": mean_and_error(1.0 * (np.abs(estimate[given] - null) > margin)),
    }


def draw_lollipops(
    table: pd.DataFrame, scenarios: Sequence[str], measure: str, target: float, ax: "Axes | None"
) -> "Axes":
    """Draw a stick from the target to each row's value. The rows run through the methods within each scenario."""
    from jaxsurv.results import COLOURS, GREY, finished, literal, panels

    methods = len(table) // len(scenarios)
    (ax,) = panels(1, ax, (7.5, min(1.2 + 0.24 * (len(table) + len(scenarios)), 60)))
    rows = np.arange(len(table))
    places, colours = rows + rows // methods, [COLOURS[row % methods % len(COLOURS)] for row in rows]
    values, margin = table[measure].to_numpy(), 1.96 * table[f"{measure}_mc_error"].to_numpy()
    ax.hlines(places, target, values, colors=colours, linewidth=1)
    ax.scatter(values, places, c=colours, s=22)
    ax.scatter(values - margin, places, c=colours, marker="|")
    ax.scatter(values + margin, places, c=colours, marker="|")
    ax.axvline(target, color=GREY, linewidth=0.8, linestyle=":")
    names = [f"{scenarios[row // methods]}:  {name}".removeprefix(":") for row, name in enumerate(table["method"])]
    ax.set_yticks(places, [literal(name) for name in names], fontsize="small")
    label = f"{measure.replace('_', ' ').capitalize()} for {table['estimand'].iloc[0]}, with its Monte Carlo interval"
    ax.set(ylim=(places[-1] + 1, -1), xlabel=literal(label))
    return finished(ax)


def draw_zips(parts: Mapping[str, Floats], estimand: str, level: float, ax: "Panels | None") -> "Panels":
    """Draw a zip plot for each method, from its columns of estimate minus truth, standard error and df."""
    from jaxsurv.results import COLOURS, GREY, literal, one_or_all, panels

    if not parts:
        raise DataError("A zip plot shows intervals, and no method gave a standard error.")
    axes = panels(len(parts), ax, (3.8, 4.2))
    for panel, (name, values) in zip(axes, parts.items(), strict=True):
        miss, margin = values[:, 0], critical_value(level, values[:, 2]) * values[:, 1]
        order = np.argsort(np.abs(miss) / np.maximum(margin, 1e-300))
        miss, margin, centiles = miss[order], margin[order], np.linspace(0, 100, order.size)
        covers = np.abs(miss) <= margin
        panel.hlines(centiles, miss - margin, miss + margin, np.where(covers, COLOURS[5], COLOURS[1]).tolist(), lw=0.6)
        panel.axvline(0, color="black", linewidth=0.8)
        panel.axhline(100 * level, color=GREY, linewidth=0.8, linestyle=":")
        panel.set(title=literal(f"{name}: {covers.mean():.1%} cover"), ylim=(0, 100))
        panel.set(xlabel=literal(f"Interval minus the true {estimand}"), ylabel="Centile of |z|")
    return one_or_all(axes)
