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
        return f"{self.quantity.label} for {contrast or self.term}"

    @property
    def claim(self) -> str:
        """What may be lost."""
        if self.margin is None:
            return f"significant at the {100 * (1 - self.level):.3g}% level"
        return f"{'above' if self.side > 0 else 'below'} the margin {self.margin:g} at {100 * self.level:g}% confidence"

    def facing(self, unshifted: Evaluated) -> "Criterion":
        """With its side. A margin is to be cleared towards no difference; it warns if the other way seems meant."""
        null, estimate = self.quantity.null, unshifted.estimates.value[0, self.place]
        towards = estimate if self.margin is None or null is None else null
        chosen = dataclasses.replace(self, side=float(np.sign(towards - self.null) or 1.0))
        if self.margin is not None and dataclasses.replace(self, side=-chosen.side).judge(unshifted).room[0] > 0:
            warn(
                f"With no shift, the whole interval lies {'below' if chosen.side > 0 else 'above'} the margin "
                f"{self.margin:g}. A margin is the largest loss allowed, of the later level against the reference, "
                "and is to be cleared towards no difference. Check its direction."
            )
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
