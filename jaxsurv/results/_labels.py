"""Wrapping a picture's labels, and making room for them."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator

from jaxsurv.results._fonts import choose_fonts

# Lengths are in points.
LINE = 1.25
"""The height of a line, in font sizes."""
_MOST_LINES = 6
_TICK_ROOM, _USUAL_TICK = 210.0, 60.0
_MARGINS = 58.0
"""What the ticks and label of one axis take from a panel."""
_WORD = re.compile(r"[^\s_:,]*[_:,]*\s*")
_CHARACTER = re.compile(r"\\\$|.")


def _width(line: str, text: Text) -> float:
    return text_to_path.get_text_width_height_descent(line, text.get_fontproperties(), ismath=False)[0]


def width(text: Text) -> float:
    """That of its longest line."""
    return max(_width(line, text) for line in text.get_text().split("\n"))


def height(text: Text) -> float:
    """That of all its lines."""
    return (text.get_text().count("\n") + 1) * LINE * text.get_fontproperties().get_size_in_points()


def wrap(text: Text, room: float) -> float:
    """Break a text that is wider than `room`, between words if it can be. Returns the height that this adds.

    Past six lines the middle is left out, since names that begin alike tend to differ at their ends.
    """
    if width(text) <= room:
        return 0.0
    lines, before = [""], height(text)
    for word in _WORD.findall(text.get_text().replace("\n", " ")):
        for piece in [word] if _width(word, text) <= room else _CHARACTER.findall(word):
            if lines[-1] and _width((lines[-1] + piece).rstrip(), text) > room:
                lines.append("")
            lines[-1] += piece
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 3], "…", *lines[-2:]]
    text.set_text("\n".join(line.strip() for line in lines))
    return height(text) - before


def _wrap_legend(legend: Legend | None, room: float) -> float:
    if legend is None:
        return 0.0
    columns = getattr(legend, "_ncols", 1)
    texts = legend.get_texts()
    if sum(sorted(width(text) + 45 for text in texts)[-columns:]) <= room:
        return 0.0
    return sum(wrap(text, max(room / columns - 45, 60)) for text in texts)


def _wrap_bottom(ax: Axes, room: float) -> float:
    """The label of the x axis. A legend that hangs under the panel moves down with it."""
    added, legend = wrap(ax.xaxis.label, room), ax.get_legend()
    if legend is not None and np.isclose(legend.get_bbox_to_anchor().y1, ax.bbox.y0):
        legend.borderaxespad += added / legend.prop.get_size_in_points()
    return added


def _row_names(ax: Axes) -> list[Text]:
    return ax.get_yticklabels() if isinstance(ax.yaxis.get_major_locator(), FixedLocator) else []


def _wrap_rows(ax: Axes, names: list[Text], tall: float) -> tuple[float, float]:
    """The width and height that the names of the rows need, beyond the usual."""
    if not names:
        return 0.0, 0.0
    wrapped = sum(wrap(name, _TICK_ROOM) for name in names)
    widest, tallest = max(map(width, names)), max(map(height, names))
    if wrapped or not all(name.get_text().isascii() for name in names):
        ax.set_yticklabels([name.get_text() for name in names])  # or the axis would put the old ones back
    needed = (tallest + 5) * abs(np.ptp(ax.get_ylim())) if wrapped else 0.0
    return max(widest - _USUAL_TICK, 0.0) if widest > 2 * _USUAL_TICK else 0.0, max(needed - tall, 0.0)


def fit_labels(axes: Sequence[Axes], own: Figure | None) -> None:
    """Wrap every label to its panel, in a font that has its characters.

    A figure of our `own` grows by what the labels take, so that the panels keep their size. A caller's is not resized.
    """
    legends = [legend for ax in axes if (legend := ax.get_legend())] + (own.legends if own else [])
    rows = [_row_names(ax) for ax in axes]
    texts = [text for ax in axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts)]
    choose_fonts([*texts, *(name for names in rows for name in names), *(t for each in legends for t in each.texts)])
    extra, grid = np.zeros(2), np.ones(2)
    for ax, names in zip(axes, rows, strict=True):
        room = np.array(ax.bbox.size) * 72 / ax.figure.dpi
        if own and (place := ax.get_subplotspec()):
            grid = np.array(place.get_geometry()[1::-1])
            room = own.get_size_inches() * 72 / grid - _MARGINS
        wider, taller = _wrap_rows(ax, names, room[1])
        across = room[0] - (max(map(width, names)) - wider - 20 if own and names else 0)
        taller += wrap(ax.title, across) + _wrap_bottom(ax, across) + _wrap_legend(ax.get_legend(), 0.95 * across)
        wider += wrap(ax.yaxis.label, room[1] * (0.8 if ax.get_legend() else 1.0))  # a legend may hang below
        extra = np.maximum(extra, [wider, taller])
    if own:
        extra = extra * grid + [0, sum(_wrap_legend(each, own.get_figwidth() * 72) for each in own.legends)]
        own.set_size_inches(*np.minimum(own.get_size_inches() + extra / 72, 200))
