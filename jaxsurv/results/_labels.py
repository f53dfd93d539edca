"""Fitting a picture's labels: a font that has their characters, line breaks, and room. Lengths are in points."""

import functools
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator

from jaxsurv.errors import warn

LINE = 1.25
"""The height of a line, in font sizes."""
_MOST_LINES = 6
_TICK_ROOM, _USUAL_TICK = 210.0, 60.0
_MARGINS = 58.0
"""What the ticks and label of one axis take from a panel."""
_DOLLAR = "\0"
"""One character that stands for an escaped dollar sign, so that no line breaks between the two."""


@functools.lru_cache(maxsize=64)
def _characters(path: str) -> frozenset[int]:
    """Return the code points that a font can draw. Last Resort, which has only placeholders, counts as none."""
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable and "Last Resort" not in font.family_name else ())


@functools.cache
def _families_for(wanted: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Return families from Matplotlib's list that have these characters, and the characters that none has."""
    families = []
    upright = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda font: (font.weight != 400, "Sans" not in font.name, font.fname)):
        if wanted and (offered := wanted & _characters(font.fname)):
            families.append(font.name)
            wanted -= offered
    return families, wanted


def _lacking(text: Text) -> set[int]:
    """Return the visible characters of a text that its own fonts cannot draw."""
    codes = {ord(letter) for letter in text.get_text() if not letter.isascii() and unicodedata.category(letter) != "Cf"}
    for family in text.get_fontfamily() if codes else ():
        font = text.get_fontproperties().copy()
        font.set_family(family)
        codes -= _characters(font_manager.findfont(font))
    return codes


def choose_fonts(texts: Iterable[Text]) -> None:
    """Give each text the fonts that it needs. What no font has becomes a box, with one warning for them all."""
    needy = {text: codes for text in texts if (codes := _lacking(text))}
    families, absent = _families_for(frozenset().union(*needy.values()))
    for text in needy:
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_text(text.get_text().translate(dict.fromkeys(absent, "□")))
    if absent:
        warn(
            "A font is missing: some characters in the labels are in no font that Matplotlib lists, and figures show "
            "them as boxes. Install one for their script, such as Noto Sans CJK, delete fontlist-*.json in "
            "Matplotlib's cache folder, and run again. Tables are not affected."
        )


def _width(line: str, text: Text) -> float:
    """Return the width of one line in the font of `text`."""
    return text_to_path.get_text_width_height_descent(line, text.get_fontproperties(), ismath=False)[0]


def width(text: Text) -> float:
    """Return the width of a text's longest line."""
    return max(_width(line, text) for line in text.get_text().split("\n"))


def height(text: Text) -> float:
    """Return the height of all the lines of a text."""
    return (text.get_text().count("\n") + 1) * LINE * text.get_fontproperties().get_size_in_points()


def wrap(text: Text, room: float) -> float:
    """Break a text that is wider than `room` into lines, and return the height that this adds.

    Past six lines the middle is left out, since names that begin alike tend to differ at their ends.
    """
    if width(text) <= room:
        return 0.0
    before = height(text)
    words = text.get_text().replace("\\$", _DOLLAR)
    longest = max(map(len, words.splitlines()))
    # textwrap counts characters, which differ in width, so the lines are shortened until they all fit.
    for columns in range(int(longest * max(room, 0) / width(text)) + 2, 0, -1):
        lines = [line.replace(_DOLLAR, "\\$") for line in textwrap.wrap(words, columns)]
        if all(_width(line, text) <= room for line in lines):
            break
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 3], "…", *lines[-2:]]
    text.set_text("\n".join(lines))
    return height(text) - before


def _wrap_legend(legend: Legend | None, room: float) -> float:
    """Wrap a legend's entries if its columns are wider than `room`, and return the height that this adds."""
    if legend is None:
        return 0.0
    columns = getattr(legend, "_ncols", 1)
    texts = legend.get_texts()
    if sum(sorted(width(text) + 45 for text in texts)[-columns:]) <= room:
        return 0.0
    return sum(wrap(text, max(room / columns - 45, 60)) for text in texts)


def _wrap_bottom(ax: Axes, room: float) -> float:
    """Wrap the label of the x axis, move down any legend that hangs under it, and return the added height."""
    added, legend = wrap(ax.xaxis.label, room), ax.get_legend()
    if legend is not None and np.isclose(legend.get_bbox_to_anchor().y1, ax.bbox.y0):
        legend.borderaxespad += added / legend.prop.get_size_in_points()
    return added


def _row_names(ax: Axes) -> list[Text]:
    """Return the labels of the y axis if they name rows, as in a forest plot, and not numbers."""
    return ax.get_yticklabels() if isinstance(ax.yaxis.get_major_locator(), FixedLocator) else []


def _wrap_rows(ax: Axes, names: list[Text], tall: float) -> tuple[float, float]:
    """Wrap the names of the rows, and return the width and height that they need beyond the usual."""
    if not names:
        return 0.0, 0.0
    wrapped = sum(wrap(name, _TICK_ROOM) for name in names)
    widest, tallest = max(map(width, names)), max(map(height, names))
    if wrapped or not all(name.get_text().isascii() for name in names):
        ax.set_yticklabels([name.get_text() for name in names])  # or the axis would put the old ones back
    needed = (tallest + 5) * abs(np.ptp(ax.get_ylim())) if wrapped else 0.0
    return max(widest - _USUAL_TICK, 0.0) if widest > 2 * _USUAL_TICK else 0.0, max(needed - tall, 0.0)


def fit_labels(axes: Sequence[Axes], figure: Figure | None) -> None:
    """Wrap every label to its panel, in a font that has its characters.

    A `figure` is given only if we made it. It then grows by what the labels take, so that the panels keep their size.
    """
    legends = [legend for ax in axes if (legend := ax.get_legend())] + (figure.legends if figure else [])
    rows = [_row_names(ax) for ax in axes]
    texts = [text for ax in axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts)]
    choose_fonts(
        [*texts, *(name for names in rows for name in names), *(text for legend in legends for text in legend.texts)]
    )
    extra, grid = np.zeros(2), np.ones(2)
    for ax, names in zip(axes, rows, strict=True):
        room = np.array(ax.bbox.size) * 72 / ax.figure.dpi
        if figure and (place := ax.get_subplotspec()):
            grid = np.array(place.get_geometry()[1::-1])
            room = figure.get_size_inches() * 72 / grid - _MARGINS
        wider, taller = _wrap_rows(ax, names, room[1])
        across = room[0] - (max(map(width, names)) - wider - 20 if figure and names else 0)
        taller += wrap(ax.title, across) + _wrap_bottom(ax, across) + _wrap_legend(ax.get_legend(), 0.95 * across)
        wider += wrap(ax.yaxis.label, room[1] * (0.8 if ax.get_legend() else 1.0))  # a legend may hang below
        extra = np.maximum(extra, [wider, taller])
    if figure:
        extra = extra * grid + [0, sum(_wrap_legend(legend, figure.get_figwidth() * 72) for legend in figure.legends)]
        figure.set_size_inches(*np.minimum(figure.get_size_inches() + extra / 72, 200))
