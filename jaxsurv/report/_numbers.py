"""Numbers as a report prints them: with even decimals, and never with an exponent."""

from collections.abc import Iterable

import numpy as np

_MOST_DECIMALS = 6
_LARGEST_RATIO = 1e6


def decimals_for(values: Iterable[float]) -> int:
    """Return the number of decimals that gives the largest of these values three digits."""
    largest = max((float(f"{abs(value):.3g}") for value in values if np.isfinite(value)), default=0.0)
    return int(np.clip(2 - np.floor(np.log10(largest)), 0, _MOST_DECIMALS)) if largest else 0


def fixed(value: float, decimals: int) -> str:
    """Return a number with these decimals, or a dash if there is none."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:z,.{decimals}f}"


def three_digits(value: float) -> str:
    """Return a number rounded to three digits, for a sentence."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def as_given(value: float) -> str:
    """Return one of the plan's own numbers, or one that follows from it, with no trailing zeros."""
    return np.format_float_positional(value, 10, fractional=False, trim="-")


def percent(share: float) -> str:
    """Return a level, as in "99.14%"."""
    return f"{as_given(100 * share)}%"


def as_ratio(value: float) -> str:
    """Return a ratio with two decimals."""
    return f"> {_LARGEST_RATIO:,.0f}" if _LARGEST_RATIO < value < np.inf else fixed(value, 2)


def as_multiple(value: float) -> str:
    """Return a multiple of a hazard, as in "× 1.29"."""
    return "× less than 0.01" if value < 0.005 else f"× {as_ratio(value)}"


def ratio_interval(estimate: float, low: float, high: float) -> str:
    """Return a ratio and its limits, as in "0.75 (0.61, 0.92)"."""
    return "{} ({}, {})".format(*map(as_ratio, (estimate, low, high)))


def intervals(rows: Iterable[Iterable[float]]) -> list[str]:
    """Return some estimates of one kind with their limits, all to the same decimals."""
    triples = [tuple(row) for row in rows]
    decimals = decimals_for(value for row in triples for value in row)
    return ["{} ({}, {})".format(*(fixed(value, decimals) for value in row)) for row in triples]


def p_value(value: float) -> str:
    """Return a p-value as a journal prints it."""
    return "–" if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def p_is(value: float) -> str:
    """Return a p-value for a sentence, as in "p = 0.012" and "p < 0.001"."""
    return f"p {p_value(value)}" if value < 0.001 else f"p = {p_value(value)}"


def share(count: int, total: int) -> str:
    """Return a count and its percentage, as in "12 (4.0)"."""
    return f"{count:,} ({100 * count / total:.1f})" if count else "0"
