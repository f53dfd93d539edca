"""Finding installed fonts for characters that the default one lacks."""

import functools
import unicodedata
from collections.abc import Iterable, Iterator

from matplotlib import font_manager
from matplotlib.text import Text

from jaxsurv.errors import warn

_BOX = "□"


@functools.lru_cache(maxsize=64)
def _characters(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    # Last Resort has a placeholder for every character.
    return frozenset(font.get_charmap() if font.scalable and "Last Resort" not in font.family_name else ())


def _installed() -> Iterator[str]:
    """Paths of fonts, plain sans-serif ones first, and last any that came after Matplotlib made its list."""
    known = sorted(
        font_manager.fontManager.ttflist,
        key=lambda font: (font.style != "normal", font.weight != 400, "Sans" not in font.name, font.fname),
    )
    yield from (paths := dict.fromkeys(font.fname for font in known))
    yield from sorted(set(font_manager.findSystemFonts()) - paths.keys())


@functools.cache
def _families_for(wanted: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Families that have these characters, one alone if there is one, and the characters that none has."""
    offers: dict[str, frozenset[int]] = {}
    for path in _installed():
        offers[path] = wanted & _characters(path)
        if offers[path] == wanted:
            break
    families = []
    for path in sorted(offers, key=lambda path: -len(offers[path])):
        if wanted & offers[path]:
            if all(font.fname != path for font in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            families.append(font_manager.get_font(path).family_name)
            wanted -= offers[path]
    return families, wanted


def _lacking(text: Text) -> set[int]:
    codes = {ord(each) for each in text.get_text() if not each.isascii() and unicodedata.category(each) != "Cf"}
    for family in text.get_fontfamily() if codes else ():
        font = text.get_fontproperties().copy()
        font.set_family(family)
        codes -= _characters(font_manager.findfont(font))
    return codes


def choose_fonts(texts: Iterable[Text]) -> None:
    """Give each text the fonts that it needs. What no font has becomes a box, with one warning for them all."""
    needy = {text: codes for text in texts if (codes := _lacking(text))}
    if not needy:
        return
    families, absent = _families_for(frozenset().union(*needy.values()))
    for text in needy:
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_text(text.get_text().translate(dict.fromkeys(absent, _BOX)))
    if absent:
        warn(
            "A font is missing: some characters in the labels are in no installed font, and figures show them as "
            "boxes. Install one for their script, such as Noto Sans CJK, and draw again. Tables are not affected."
        )
