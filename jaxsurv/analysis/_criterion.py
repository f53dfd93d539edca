"""The conclusion that may be lost: one contrast, clear of no difference or of a margin."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.core import Evaluated, Quantity
from jaxsurv.data import listing, real_number
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.results import Columns, critical_value, find_term, wald_columns


class Verdicts(NamedTuple):
    """The contrast in some scenarios."""

    columns: Columns
    """Those of a pooled table; the test is against the criterion's null."""
    room: Floats
    """How far the interval lies from the null. It is negative if it holds the null, or lies on the far side of it."""
    room_error: Floats
    """The Monte Carlo error of `room`."""


def side_of(bound: float, null: float | None, estimate: float, benefit: int) -> float:
    """Return +1 if the claim is that the estimand lies above the `bound`, and −1 if below.

    A margin of non-inferiority is to be cleared towards `null`, which is no difference. One on the side of `benefit`
    that the estimate has passed is a margin of superiority, and is to be cleared away from it.
    """
    superior = null is not None and benefit * (bound - null) > 0 and benefit * (estimate - bound) > 0
    towards = estimate if null is None or bound == null or superior else null
    return float(np.sign(towards - bound) or 1.0)


def warn_of_far_side(margin: float | None, side: float, beyond: bool) -> None:
    """Warn if the whole interval lies `beyond` the margin, which is what a margin with the wrong sign looks like."""
    if beyond:
        warn(
            f"With no shift, the whole interval lies {'below' if side > 0 else 'above'} the margin {margin:g}. It is "
            "read as the largest loss allowed, of the later level against the reference, and is to be cleared towards "
            "no difference. Check its direction."
        )


@dataclass(frozen=True)
class Criterion:
    """`side` is +1 if the claim is that the estimate lies above the null."""

    quantity: Quantity
    place: int
    margin: float | None
    level: float
    side: float = 1.0

    @classmethod
    def read(cls, quantity: Quantity, term: str | None, margin: float | None, level: float) -> "Criterion":
        """A margin of no difference is no margin."""
        if term is None and len(quantity.terms) > 1:
            raise DataError(
                f"There are several contrasts: {listing(map(repr, quantity.terms), 12)}. Choose with {spelt('term')}."
            )
        if margin is not None and quantity.score:
            raise DataError(f"The {quantity.label} has no margin. Use a hazard ratio or a restricted mean.")
        if margin is None and quantity.null is None:
            raise DataError(
                f"The {quantity.label} compares nothing, so it needs a {spelt('margin')} that it is to stay clear of."
            )
        if margin is not None:
            margin = real_number("margin", margin, 0 if quantity.ratio else -np.inf)
            margin = None if quantity.null is not None and margin == quantity.readable(quantity.null) else margin
        place = 0 if term is None else find_term(term, quantity.terms)
        return cls(quantity, place, margin, real_number("level", level, 0, 1))

    @property
    def term(self) -> str:
        return self.quantity.terms[self.place]

    @property
    def null(self) -> float:
        """What the interval must exclude, on the scale of the estimate."""
        if self.margin is None:
            return float(self.quantity.null or 0.0)
        return float(np.log(self.margin)) if self.quantity.ratio else self.margin

    def subject(self, contrast: str | None = None) -> str:
        """Such as "hazard ratio for arm"."""
        return f"{'unadjusted ' if self.quantity.unadjusted else ''}{self.quantity.label} for {contrast or self.term}"

    @property
    def claim(self) -> str:
        """What may be lost."""
        if self.margin is None:
            return f"significant at the {100 * (1 - self.level):.3g}% level"
        return f"{'above' if self.side > 0 else 'below'} the margin {self.margin:g} at {100 * self.level:g}% confidence"

    def facing(self, unshifted: Evaluated) -> "Criterion":
        """Return the criterion with its side, which `side_of` takes from the estimate with no shift."""
        estimate = unshifted.estimates.value[0, self.place]
        chosen = dataclasses.replace(self, side=side_of(self.null, self.quantity.null, estimate, self.quantity.benefit))
        if self.margin is not None:
            beyond = dataclasses.replace(self, side=-chosen.side).judge(unshifted).room[0] > 0
            warn_of_far_side(self.margin, chosen.side, beyond)
        return chosen

    def judge(self, found: Evaluated, level: float | None = None) -> Verdicts:
        """Measure the room."""
        level, (estimates, noise, *_) = level or self.level, found.of_term(self.place)
        columns = wald_columns(estimates.less(self.null), level)
        multiple = critical_value(level, estimates.df)
        room = columns["conf_low"] if self.side > 0 else -columns["conf_high"]
        slope = multiple / np.maximum(2 * columns["std_error"], 1e-100)
        error = noise.of_estimate - 2 * self.side * slope * noise.between + slope**2 * noise.of_variance
        columns |= {name: columns[name] + self.null for name in ("estimate", "conf_low", "conf_high")}
        return Verdicts(columns, room, np.sqrt(np.maximum(error, 0.0)))
