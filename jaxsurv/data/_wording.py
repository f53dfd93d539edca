"""Phrases that messages share."""

import difflib
from collections.abc import Iterable

import numpy as np


def show(value: object) -> str:
    """A value as a person would write it."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1e10 <= abs(float(value)) <= 2**53 and value % 1 == 0 else f"{value:.10g}"


def three_digits(value: float) -> str:
    """Round a number to three significant digits, and write it with no exponent."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def listing(items: Iterable[object], most: int = 6) -> str:
    """ "a, b and c", cut short after `most`."""
    words = [show(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def plural(count: int, noun: str) -> str:
    """ "1 row", "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[object]) -> str:
    """The nearest choice as a question, or else the choices."""
    known = {str(choice).strip().lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(word.strip().lower(), known, n=1)
    if nearest:
        return f"Did you mean {known[nearest[0]]!r}?"
    return f"The choices are {listing(known.values(), 12)}." if known else "There are none to choose from."
