"""Lollipop and zip plots."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurv.arrays import Floats
from jaxsurv.errors import DataError
from jaxsurv.results import COLOURS, GREY, Panels, critical_value, finished, literal, one_or_all, panels


def draw_lollipops(table: pd.DataFrame, scenarios: Sequence[str], measure: str, target: float, ax: Axes | None) -> Axes:
    """A stick from the target to each row's value. The rows run through the methods within each scenario."""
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


def draw_zips(parts: Mapping[str, Floats], estimand: str, level: float, ax: Panels | None) -> Panels:
    """A panel for each method's (error of the estimate, standard error, df)."""
    if not parts:
        raise DataError("A zip plot shows intervals, and no method gave a standard error.")
    axes = panels(len(parts), ax, (3.8, 4.2))
    for each, (name, values) in zip(axes, parts.items(), strict=True):
        miss, margin = values[:, 0], critical_value(level, values[:, 2]) * values[:, 1]
        order = np.argsort(np.abs(miss) / np.maximum(margin, 1e-300))
        miss, margin, centiles = miss[order], margin[order], np.linspace(0, 100, order.size)
        covers = np.abs(miss) <= margin
        each.hlines(centiles, miss - margin, miss + margin, np.where(covers, COLOURS[5], COLOURS[1]).tolist(), lw=0.6)
        each.axvline(0, color="black", linewidth=0.8)
        each.axhline(100 * level, color=GREY, linewidth=0.8, linestyle=":")
        each.set(title=literal(f"{name}: {covers.mean():.1%} cover"), ylim=(0, 100))
        each.set(xlabel=literal(f"Interval minus the true {estimand}"), ylabel="Centile of |z|")
    return one_or_all(axes)
