"""Pictures against γ (Jackson 2014, Figures 2 and 3). Their axes read as multiples of the hazard."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxsurv.analysis._criterion import Criterion
from jaxsurv.arrays import Floats
from jaxsurv.core import Quantity, Target
from jaxsurv.data import three_digits
from jaxsurv.results import (
    COLOURS,
    GREY,
    Columns,
    Panels,
    as_ratios,
    capitalised,
    finished,
    literal,
    one_or_all,
    panels,
    ratio_axis,
)


def _axis(target: Target) -> str:
    if target.cause is None:
        return "Hazard multiple after censoring, exp γ"
    return literal(f"Multiple of {target.words}{'' if target.odds else ' after censoring'}, exp γ")


def _multiples(low: float, high: float) -> tuple[list[float], list[str]]:
    """Round multiples of the hazard within a range of γ: where each stands, and its label."""
    bounds = np.exp(np.clip([low, high], -600, 600))
    if high - low < 1.4:
        values = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(*bounds)
    elif high - low < 5.6:
        values = LogLocator(subs=(1, 2, 5), numticks=20).tick_values(*bounds)
    else:
        stride = int(np.ceil((high - low) / np.log(10) / 5))
        values = [10.0 ** (stride * power) for power in range(-(260 // stride), 260 // stride + 1)]
    kept = [value for value in values if bounds[0] * (1 - 1e-9) <= value <= bounds[1] * (1 + 1e-9)]
    return np.log(kept).tolist(), [f"{value:,g}" for value in kept]


def _legend_below(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Put the legend under the label of the x axis, where it covers nothing."""
    entries = ax.get_legend_handles_labels()[0] if handles is None else handles
    across = 3 if len(entries) == 3 else 2
    ax.legend(
        handles=entries, ncols=across, frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.8
    )


def _band(
    ax: Axes, gammas: Floats, columns: Columns | pd.DataFrame, level: float, null: float | None, line: str
) -> None:
    if null is not None:
        ax.axhline(null, color=GREY, linewidth=0.8, linestyle=":")
    ax.fill_between(gammas, columns["conf_low"], columns["conf_high"], color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(gammas, columns["estimate"], line, color=COLOURS[0], label=f"Estimate, {100 * level:g}% band")


def _point(ax: Axes, place: float, row: pd.Series, marker: str, colour: str, label: str) -> None:
    reach = [[row["estimate"] - row["conf_low"]], [row["conf_high"] - row["estimate"]]]
    ax.errorbar(place, row["estimate"], reach, fmt=marker, color=colour, label=label, capsize=2.5, markersize=5)


def draw_sweep(
    table: pd.DataFrame,
    standard: pd.DataFrame | None,
    quantity: Quantity,
    ratios: bool,
    upwards: bool,
    level: float,
    ax: Panels | None,
    target: Target,
) -> Panels:
    """A panel for each term in `table`, with any infinite γ at the sides. With `upwards`, no loading is negative."""
    terms = list(dict.fromkeys(table["term"]))
    axes, finite = panels(len(terms), ax, (4.6, 4.1)), table[np.isfinite(table["gamma"])]
    low, high = finite["gamma"].to_numpy().min(initial=0.0), finite["gamma"].to_numpy().max(initial=0.0)
    gap = 0.14 * (high - low) or 1.0
    never, at_once = (
        ("Never fail (−∞)", "Fail at once (+∞)") if upwards and target.cause is None else ("γ = −∞", "γ = +∞")
    )
    sides = {-np.inf: (low - gap, "0", "v", never), np.inf: (high + gap, "∞", "^", at_once)}
    null = quantity.readable(quantity.null) if ratios and quantity.null is not None else quantity.null
    for panel, term in zip(axes, terms, strict=True):
        rows, (places, labels) = finite[finite["term"] == term], _multiples(low, high)
        _band(panel, rows["gamma"].to_numpy(), rows, level, null, ".-")
        if standard is not None:
            _point(panel, 0, standard.loc[term], "o", COLOURS[1], "Standard analysis")
        for _, row in table[(table["term"] == term) & np.isinf(table["gamma"])].iterrows():
            place, tick, marker, name = sides[row["gamma"]]
            _point(panel, place, row, marker, "black", name)
            places, labels = [*places, place], [*labels, tick]
        panel.set_xticks(places, labels)
        panel.set(
            title=literal(term),
            xlabel=_axis(target),
            ylabel=literal(capitalised(quantity.label if ratios else quantity.scale)),
        )
        if ratios:
            ratio_axis(panel, "y")
    if ax is None and len(axes) > 1:
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    else:
        _legend_below(axes[0])
    return one_or_all(axes)


def draw_tipping_point(
    gammas: Floats,
    columns: Columns,
    criterion: Criterion,
    point: float | None,
    contrast: str | None,
    ax: Axes | None,
    target: Target,
) -> Axes:
    """The band, the line that it must not reach, and where it does."""
    (ax,), quantity = panels(1, ax, (6.4, 4.4)), criterion.quantity
    _band(
        ax,
        gammas,
        as_ratios(columns) if quantity.ratio else columns,
        criterion.level,
        quantity.readable(criterion.null),
        "-",
    )
    if point is not None:
        ax.axvline(
            point,
            color=COLOURS[1],
            linestyle="--",
            label=f"Tips at a multiple of {three_digits(np.exp(point))} (γ = {point:.2f})",
        )
    ax.set_xticks(*_multiples(gammas[0], gammas[-1]))
    ax.set(xlabel=_axis(target), ylabel=literal(capitalised(f"{quantity.noun} for {contrast or criterion.term}")))
    if quantity.ratio:
        ratio_axis(ax, "y")
    _legend_below(ax)
    return finished(ax)


def draw_bounds(
    table: pd.DataFrame, criterion: Criterion, value: float | None, contrast: str | None, ax: Axes | None
) -> Axes:
    """Draw the bounds against the limit, with an infinite one at the side, and mark any robustness `value`."""
    (ax,), quantity = panels(1, ax, (6.4, 4.4)), criterion.quantity
    ends, sizes = table.drop(columns="limit").map(quantity.readable), np.log(table["limit"].to_numpy())
    finite, reach = np.isfinite(sizes), sizes[np.isfinite(sizes)].max(initial=0.0)
    places, labels = _multiples(0.0, reach) if reach else ([0.0], ["1"])
    if quantity.null is not None or criterion.margin is not None:
        ax.axhline(quantity.readable(criterion.null), color=GREY, linewidth=0.8, linestyle=":")
    alone, aside = ~finite | (finite.sum() == 1), np.where(finite, sizes, 1.15 * reach or 1.0)
    for low, high, alpha, label in (
        ("conf_low", "conf_high", 0.18, f"Their {100 * criterion.level:g}% intervals"),
        ("low", "high", 0.55, "The estimates"),
    ):
        look: dict = {"color": COLOURS[0], "alpha": alpha}
        ax.fill_between(sizes[finite], ends[low][finite], ends[high][finite], linewidth=0, label=label, **look)
        ax.vlines(aside[alone], ends[low][alone], ends[high][alone], linewidth=8, **look)
    if value is not None:
        ax.axvline(np.log(value), color=COLOURS[1], linestyle="--", label=f"Robustness value {three_digits(value)}")
    ax.set_xticks([*places, *aside[~finite]], [*labels, *["∞"] * int(np.sum(~finite))])
    ax.set(
        xlabel="Limit on each dropout's hazard multiple, either way",
        ylabel=literal(capitalised(f"{quantity.noun} for {contrast or criterion.term}")),
    )
    if quantity.ratio:
        ratio_axis(ax, "y")
    _legend_below(ax)
    return finished(ax)


def draw_tipping_map(
    tables: Sequence[Floats],
    criterion: Criterion,
    names: tuple[str, str],
    contrast: str | None,
    ax: Axes | None,
    targets: Sequence[Target],
) -> Axes:
    """From the grid, the rooms for the conclusion and for its opposite, and the estimates. The first γ runs across."""
    grid, rooms, reversals, estimates = tables
    (ax,), shades, reach = panels(1, ax, (6.2, 6.2)), ["#FBE3D3", "#CFE6F5"], np.abs(rooms).max() + 1
    ax.contourf(grid, grid, rooms, [-reach, 0, reach], colors=shades)
    regions = [Patch(color=shades[1], label="Holds"), Patch(color=shades[0], label="Lost")]
    if reversals.max() > 0:
        regions.append(Patch(color="#F0A878", label="Reversed"))
        ax.contourf(grid, grid, reversals, [0, reversals.max() + 1], colors=["#F0A878"])
    if rooms.min() < 0 < rooms.max():
        ax.contour(grid, grid, rooms, [0], colors="black", linewidths=2)
    if np.ptp(estimates) > 0:
        values = np.exp(estimates) if criterion.quantity.ratio else estimates
        ax.clabel(ax.contour(grid, grid, values, 7, colors=GREY, linewidths=0.7, linestyles="solid"), fontsize=8)
    (origin,) = ax.plot(0, 0, "k+", markersize=10, label="No shift")
    ax.set_xticks(*_multiples(grid[0], grid[-1]))
    ax.set_yticks(*_multiples(grid[0], grid[-1]))
    scales = [f"a multiple of {target.words}" if target.cause else "a hazard multiple" for target in targets]
    first, second = (literal(f"γ for {name}, as {scale}") for name, scale in zip(names, scales, strict=True))
    ax.set(xlabel=first, ylabel=second)
    ax.set_title(
        literal(f"Contours: the {criterion.quantity.noun} for {contrast or criterion.term}"), fontsize="medium"
    )
    _legend_below(ax, [*regions, origin])
    return finished(ax)


def draw_key_dropouts(table: pd.DataFrame, estimate: float, quantity: Quantity, term: str, ax: Axes | None) -> Axes:
    """A line for each dropout, from one of their fates to the other."""
    (ax,), places = panels(1, ax, (6.8, 1.9 + 0.26 * len(table))), np.arange(len(table))
    failing, staying = (table[name].add(estimate).map(quantity.readable) for name in ("if_event", "if_no_event"))
    ax.axvline(quantity.readable(estimate), color=GREY, linewidth=0.8, linestyle=":", label="The estimate")
    ax.hlines(places, failing, staying, color=GREY, linewidth=1)
    ax.plot(failing, places, "o", color=COLOURS[1], label="If an event, on average")
    ax.plot(staying, places, "s", color=COLOURS[0], label="If none")
    names = table.index.map("row {}".format) if table.columns[0] == "left_at" else table.iloc[:, 0]
    ax.set_yticks(
        places, [literal(f"{name}, left at {left:.4g}") for name, left in zip(names, table["left_at"], strict=True)]
    )
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        xlabel=literal(capitalised(f"{quantity.noun} for {term}, if one dropout's fate were known")),
    )
    _legend_below(ax)
    return finished(ax)
