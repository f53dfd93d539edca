"""Drawing with Matplotlib, which is imported only when a picture is asked for."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias
from weakref import WeakSet

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsurv.arrays import Floats, Rows
from jaxsurv.errors import DataError
from jaxsurv.results._inference import Columns
from jaxsurv.results._labels import choose_fonts, fit_labels, height, width, wrap

Panels: TypeAlias = Any
"""One Axes, or an array of them, as `plt.subplots` gives."""

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
_unfinished: WeakSet[Figure] = WeakSet()
"""Figures that we made, and so may resize to their labels."""


def literal(text: object) -> str:
    """Return a user's text with dollar signs escaped, so it is not read as mathematics, and tabs as spaces."""
    kept = (letter if letter.isprintable() or letter in "\n\u200c\u200d" else " " for letter in str(text))
    return "".join(kept).replace("$", r"\$")


def style(index: int) -> dict[str, Any]:
    """Return the colour and the dash of a picture's line of this number, so that lines differ in print too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def panels(count: int, ax: Panels | None, size: tuple[float, float] = (4.2, 3.4)) -> list[Axes]:
    """Return `count` axes: the caller's, or a new grid of at most three across. End the picture with `finished`."""
    if ax is None:
        across = 2 if count == 4 else min(count, 3)
        down = -(-count // across)
        figure = plt.figure(figsize=(max(size[0] * across, 6.0), max(size[1] * down, 2.2)), layout="constrained")
        axes = [figure.add_subplot(down, across, place + 1) for place in range(count)]
        _unfinished.add(figure)
    else:
        axes = list(np.ravel(ax))
        if len(axes) < count:
            raise DataError(f"This picture has {count} panels and `ax` has {len(axes)}. Pass more, or choose `term=`.")
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def paired_panels(rows: int, ax: Panels | None, titles: tuple[str, str]) -> Panels:
    """Return a (rows, 2) array of axes, for showing the same thing in two data sets."""
    if ax is None:
        size = 9, 0.4 + 2.3 * rows
        figure, ax = plt.subplots(rows, 2, figsize=size, sharex=True, sharey="row", layout="constrained")
        _unfinished.add(figure)
    axes = np.reshape(np.array(panels(2 * rows, ax)), (rows, 2))
    for panel, title in zip(axes[0], titles, strict=True):
        panel.set_title(title)
    return axes


def finished(ax: Axes, *others: Axes) -> Axes:
    """Fit the labels of these panels, which is the last step of every picture, and return the first panel."""
    axes, ours = [ax, *others], next((figure for figure in _unfinished if figure is ax.figure), None)
    if ours is not None and len(axes) == len(ours.axes):
        _unfinished.discard(ours)
    fit_labels(axes, ours)
    return ax


def one_or_all(axes: Sequence[Axes]) -> Panels:
    """Finish the panels, and return one Axes or an array of them, as `plt.subplots` does."""
    finished(*axes)
    return axes[0] if len(axes) == 1 else np.array(axes)


def ratio_axis(ax: Axes, which: str) -> None:
    """Give the "x" or the "y" axis a log scale, with plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    axis, (low, high) = (ax.xaxis, ax.get_xlim()) if which == "x" else (ax.yaxis, ax.get_ylim())
    axis.set_major_locator(
        MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])  # each of these steps lands on 1
        if high / low < 6
        else LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def forest(table: pd.DataFrame, label: str, ratios: bool, ax: Axes | None) -> Axes:
    """Draw an estimate and its interval for each row of a table."""
    (ax,) = panels(1, ax, (6.4, 1.0 + 0.4 * len(table)))
    places = np.arange(len(table))
    finite = np.isfinite(table["conf_high"].to_numpy())
    ax.hlines(places[finite], table["conf_low"][finite], table["conf_high"][finite], color=COLOURS[0])
    ax.plot(table["estimate"][finite], places[finite], "s", color=COLOURS[0])
    ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=label)
    if ratios:
        ratio_axis(ax, "x")
    return finished(ax)


def _table_at_risk(ax: Axes, rows: Sequence[tuple[str, Rows]], ticks: Sequence[float]) -> float:
    """Write the numbers at risk under the axis, and return the points of height that long names add.

    Names go to the left of their counts, or above them if any is long.
    """

    def write(text: str, time: float, down: float, across: float = 0, **look: Any) -> Annotation:
        where = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "annotation_clip": False}
        return ax.annotate(text, (time, 0), (across, -down), fontsize=9, va="top", **where, **look)  # type: ignore[arg-type]

    heading, names, cells = write("At risk", 0, 0, ha="right", fontweight="bold"), [], []
    for index, (name, counts) in enumerate(rows):
        names.append(write(literal(name), 0, 0, ha="right", color=style(index)["color"]))
        cells.append([write(f"{count:,}", tick, 0, ha="center") for tick, count in zip(ticks, counts, strict=True)])
    choose_fonts([*names, ax.xaxis.label, *(legend.texts if (legend := ax.get_legend()) else ())])
    room = ax.bbox.width * 72 / ax.figure.dpi
    above = any(width(name) > 120 or "\n" in name.get_text() for name in names)
    down = 41 + wrap(ax.xaxis.label, room if above else room - 100)
    for label, written in zip([heading, *names], [[], *cells], strict=True):
        label.set(position=(-12 if above else -22, -down), horizontalalignment="left" if above else "right")
        if above and written:
            wrap(label, room)
            down += height(label) + 1
        for cell in written:
            cell.set_y(-down)
        down += 15 if above else 13
    return down - 54 - 13 * len(rows)


def _step_with_band(ax: Axes, columns: Columns, name: str, look: dict[str, Any]) -> None:
    """Draw one step curve with its confidence band."""
    ax.step(columns["time"], columns["estimate"], where="post", label=literal(name), **look)
    band = columns["time"], columns["conf_low"], columns["conf_high"]
    ax.fill_between(*band, step="post", color=look["color"], alpha=0.14, linewidth=0)


def _add_at_risk(ax: Axes, groups: Sequence[tuple[str, Any, Callable[[Floats], Rows]]], longest: float) -> None:
    """Add the table of numbers at risk at the axis's ticks, and make a figure of ours taller if it must be."""
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= longest])
    ax.set_xticks(ticks)
    added = _table_at_risk(ax, [(name, counts(ticks)) for name, _, counts in groups], ticks.tolist())
    if isinstance(ax.figure, Figure) and ax.figure in _unfinished:
        ax.figure.set_figheight(ax.figure.get_figheight() + added / 72)


def survival_curves(
    lines: Sequence[tuple[str, Columns, Callable[[Floats], Rows]]], time_name: str, ax: Axes | None, *, at_risk: bool
) -> Axes:
    """Draw survival curves with bands. A line is a name, its columns, and a function for its numbers at risk."""
    (ax,) = panels(1, ax, (7.0, 4.2 + (0.22 * len(lines) if at_risk else 0)))
    for index, (name, columns, _) in enumerate(lines):
        _step_with_band(ax, columns, name, style(index))
    longest = max(columns["time"][-1] for _, columns, _ in lines) or 1.0
    ax.set(xlim=(0, longest * 1.02), ylim=(0, 1.02), xlabel=literal(time_name), ylabel="Survival probability")
    if len(lines) > 1:
        ax.legend(frameon=False)
    if at_risk:
        _add_at_risk(ax, lines, longest)
    return finished(ax)


def incidence_curves(
    groups: Sequence[tuple[str, Sequence[Columns], Callable[[Floats], Rows]]],
    causes: Sequence[str],
    time_name: str,
    ax: Axes | None,
    *,
    at_risk: bool,
) -> Axes:
    """Draw cumulative incidence curves with bands. Each group has the columns of each of the named causes."""
    (ax,) = panels(1, ax, (7.0, 4.2 + (0.22 * len(groups) if at_risk else 0)))
    for index, (name, curves, _) in enumerate(groups):
        for place, (cause, columns) in enumerate(zip(causes, curves, strict=True)):
            if len(groups) == 1:
                _step_with_band(ax, columns, cause, style(place))
            elif len(causes) == 1:
                _step_with_band(ax, columns, name, style(index))
            else:
                _step_with_band(ax, columns, f"{name}: {cause}", style(place) | {"color": style(index)["color"]})
    longest = max(curves[0]["time"][-1] for _, curves, _ in groups) or 1.0
    label = "Cumulative incidence" + (f" of {literal(causes[0])}" if len(causes) == 1 else "")
    ax.set(xlim=(0, longest * 1.02), ylim=(0, min(ax.get_ylim()[1], 1.02)), xlabel=literal(time_name), ylabel=label)
    if len(groups) * len(causes) > 1:
        ax.legend(frameon=False)
    if at_risk:
        _add_at_risk(ax, groups, longest)
    return finished(ax)
