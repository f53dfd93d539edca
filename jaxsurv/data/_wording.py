"""Phrases that messages share, and finding the labels that are only another spelling of a given one."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np


def show(value: object) -> str:
    """Return a value as a person would write it, so that 3.0 is "3" and a long id keeps its digits."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1e10 <= abs(float(value)) <= 2**53 and value % 1 == 0 else f"{value:.10g}"


def three_digits(value: float) -> str:
    """Round a number to three significant digits, and write it with no exponent."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def listing(items: Iterable[object], most: int = 6) -> str:
    """Return items in words, as in "a, b and c", cut short after `most` of them."""
    words = [show(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[object]) -> str:
    """Return a sentence that asks whether the nearest choice was meant or, if none is near, lists the choices."""
    known = {str(choice).strip().lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(word.strip().lower(), known, n=1)
    if nearest:
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"The choices are {listing(known.values(), 12)}." if known else "There are none to choose from."


_CENSORED = re.compile(r"(?<!not )(?<!non )(?<!non-)\bcens(?:\b|o|u)")


def _words(label: str) -> list[str]:
    """Return a label's words in lower case. A short code, such as Aa, keeps its case, and HER2+ keeps its sign."""
    text = unicodedata.normalize("NFKC", label).strip().rstrip(".")
    if re.fullmatch(r"\d+(?:\.0*)?", text):
        return [str(int(text.partition(".")[0]))]
    return re.split(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", text.casefold() if len(text) > 3 else text)


def _is_slip(word: str, other: str) -> bool:
    """Return whether one is the other with a letter or so mistyped. A prefix, as in asymptomatic, is no slip."""
    short, long = sorted((word, other), key=len)
    if not (word + other).isalpha() or len(short) < 4 or len(long) > len(short) + 1 or long.endswith(short):
        return word == other
    return difflib.SequenceMatcher(None, word, other).ratio() >= 0.8


def reads_as_censored(label: object) -> bool:
    """Return whether a label says that the subject had no event."""
    return isinstance(label, str) and (bool(_CENSORED.search(" ".join(_words(label)))) or _words(label) == ["alive"])


def other_spellings(label: str, labels: Iterable[object], *, slips: bool) -> list[str]:
    """Return the labels that differ from `label` only in case and spacing or, with `slips`, by a typing error."""
    words = _words(label)

    def is_alike(other: list[str]) -> bool:
        if "".join(other) == "".join(words) or not slips:
            return "".join(other) == "".join(words)
        if len(other) == len(words) == 1 and _CENSORED.match(other[0]) and _CENSORED.match(words[0]):
            return True
        return len(other) == len(words) and all(map(_is_slip, words, other))

    return [other for other in labels if isinstance(other, str) and other != label and is_alike(_words(other))]
