"""The picture of a γ sweep (Jackson 2014, Figures 2 and 3)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsurv.results._drawing import COLOURS, GREY, literal, one_or_all, panels, ratio_axis


def _point(ax: Axes, place: float, row: Any, **look: Any) -> None:
    reach = [[row["estimate"] - row["conf_low"]], [row["conf_high"] - row["estimate"]]]
    ax.errorbar(place, row["estimate"], reach, linestyle="none", capsize=2.5, markersize=5, **look)


def draw_sweep(
    curve: pd.DataFrame, standard: pd.DataFrame, extremes: pd.DataFrame, ax: Any, level: float, exponentiate: bool
) -> Any:
    """A panel for each term in `curve`."""
    terms = list(dict.fromkeys(curve["term"]))
    axes = panels(len(terms), ax, (4.4, 3.9))
    finite = curve[np.isfinite(curve["gamma"])]
    low, high = finite["gamma"].to_numpy().min(initial=0.0), finite["gamma"].to_numpy().max(initial=0.0)
    gap = 0.14 * (high - low) or 1.0
    ticks = [tick for tick in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    for each, term in zip(axes, terms, strict=True):
        rows = finite[finite["term"] == term]
        each.axhline(1 if exponentiate else 0, color=GREY, linewidth=0.8, linestyle=":")
        each.fill_between(rows["gamma"], rows["conf_low"], rows["conf_high"], color=COLOURS[0], alpha=0.18, linewidth=0)
        each.plot(rows["gamma"], rows["estimate"], ".-", color=COLOURS[0], label=f"Imputed, {100 * level:g}% band")
        _point(each, 0, standard.loc[term], marker="o", color=COLOURS[1], label="Standard analysis")
        never, at_once = (row for _, row in extremes[extremes["term"] == term].iterrows())
        _point(each, low - gap, never, marker="v", color="black", label="Never fail (−∞)")
        _point(each, high + gap, at_once, marker="^", color="black", label="Fail at once (+∞)")
        each.set_xticks([low - gap, *ticks, high + gap], ["−∞", *(f"{t:g}".replace("-", "−") for t in ticks), "+∞"])
        each.set(title=literal(term), xlabel="γ, the log hazard ratio after censoring")
        each.set_ylabel("Hazard ratio" if exponentiate else "Log hazard ratio")
        if exponentiate:
            ratio_axis(each, "y")
    if ax is None:
        entries = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*entries, loc="outside lower center", ncols=4 if len(terms) > 1 else 2, frameon=False)
    else:
        axes[0].legend(frameon=False, fontsize="small")
    return one_or_all(axes)
