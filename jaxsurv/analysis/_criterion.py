"""What it takes for a conclusion to hold, and the search for the γ at which it stops holding."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import numpy as np
import scipy

from jaxsurv.arrays import Floats
from jaxsurv.core import Engine, Estimator, Evaluated, Quantity, Shift
from jaxsurv.data import listing, real_number
from jaxsurv.errors import ConvergenceError, DataError, spelt, warn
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
    def of_term(cls, quantity: Quantity, term: str | None, level: float) -> "Criterion":
        """Choose one contrast, with no margin."""
        if term is None and len(quantity.terms) > 1:
            raise DataError(
                f"There are several contrasts: {listing(map(repr, quantity.terms), 12)}. Choose with {spelt('term')}."
            )
        place = 0 if term is None else find_term(term, quantity.terms)
        return cls(quantity, place, None, real_number("level", level, 0, 1))

    @classmethod
    def read(cls, quantity: Quantity, term: str | None, margin: float | None, level: float) -> "Criterion":
        """A margin of no difference is no margin."""
        chosen = cls.of_term(quantity, term, level)
        if margin is not None and quantity.score:
            raise DataError(f"The {quantity.label} has no margin. Use a hazard ratio or a restricted mean.")
        if margin is None and quantity.null is None:
            raise DataError(
                f"The {quantity.label} compares nothing, so it needs a {spelt('margin')} that it is to stay clear of."
            )
        if margin is not None:
            margin = real_number("margin", margin, 0 if quantity.ratio else -np.inf)
            margin = None if quantity.null is not None and margin == quantity.readable(quantity.null) else margin
        return dataclasses.replace(chosen, margin=margin)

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
        """Name what is tested, such as "hazard ratio for arm"."""
        kind = "unadjusted" if self.quantity.unadjusted else self.quantity.adjusted
        return f"{kind} {self.quantity.label} for {contrast or self.term}".lstrip()

    @property
    def claim(self) -> str:
        """What may be lost."""
        if self.margin is None:
            return f"significant at the {100 * (1 - self.level):.3g}% level"
        return f"{'above' if self.side > 0 else 'below'} the margin {self.margin:g} at the {100 * self.level:g}% level"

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


Outcome = Literal["tips", "tips_at_infinity", "tips_if_opposed", "never_tips", "never_significant", "nobody_shifted"]
_RUNGS = (0.0, 1.0, 2.0, 4.0, 30.0)
_STEP = 0.2
"""The slope behind the Monte Carlo error is taken this far to each side."""


class Solution(NamedTuple):
    outcome: Outcome
    gamma: float = np.nan
    mc_error: float = np.nan
    extra_events: float = np.nan


class Search:
    """It keeps what it has evaluated, for the picture."""

    def __init__(self, engine: Engine, estimator: Estimator, shift: Shift, criterion: Criterion) -> None:
        self._engine, self._estimator, self._shift, self._known = engine, estimator, shift, dict[float, Evaluated]()
        with contextlib.suppress(ConvergenceError):  # then each is evaluated only if it is needed
            self.at([-4, -2, -1, 0, 1, 2, 4])
        self.criterion = criterion.facing(self.at([0]))

    def at(self, gammas: Sequence[float] | Floats) -> Evaluated:
        """The estimates there."""
        if new := [float(gamma) for gamma in gammas if gamma not in self._known]:
            evaluated = self._engine.evaluate(self._estimator, self._shift, np.array(new)[:, None])
            self._known |= {gamma: evaluated.at(np.array([place])) for place, gamma in enumerate(new)}
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(self._known[gamma] for gamma in gammas))

    def visited(self, low: float, high: float) -> tuple[Floats, Verdicts]:
        """Return all that has been evaluated in this range."""
        gammas = np.array(sorted(gamma for gamma in self._known if low <= gamma <= high))
        return gammas, self.criterion.judge(self.at(gammas))

    def _room(self, gamma: float) -> float:
        return float(self.criterion.judge(self.at([gamma])).room[0])

    def _extra_events(self, gamma: float) -> float:
        return float(np.diff(self.at([0, gamma]).events)[0])

    def _root_between(self, inner: float, outer: float) -> float | None:
        roots, failures = [], []
        for way in (1, -1):
            try:
                if self._room(way * outer) <= 0:
                    roots.append(
                        scipy.optimize.brentq(self._room, way * inner, way * outer, xtol=self._engine.precision)
                    )
            except ConvergenceError as error:
                failures.append(error)
        if failures and not roots:
            raise failures[0]
        if failures:
            warn(f"Only one side of γ = 0 could be searched as far as the tipping point. {failures[0]}")
        return min(roots, key=abs, default=None)

    def solve(self) -> Solution:
        """Outwards from 0, a rung at a time, and then at the two infinities."""
        if self._room(0) <= 0:
            return Solution("never_significant")
        opposed = self._opposed()
        if not self._shift.shifted or (opposed is not None and not opposed.any()):
            return Solution("nobody_shifted")
        for inner, outer in itertools.pairwise(_RUNGS):
            if (gamma := self._root_between(inner, outer)) is not None:
                near = self.criterion.judge(self.at(gamma + np.array([-_STEP, 0, _STEP])))
                slope = max(abs(near.room[2] - near.room[0]) / (2 * _STEP), 1e-300)
                return Solution("tips", float(gamma), float(near.room_error[1] / slope), self._extra_events(gamma))
        for extreme in (np.inf, -np.inf):
            if self._room(extreme) <= 0:
                return Solution("tips_at_infinity", extreme, np.nan, self._extra_events(extreme))
        return Solution("tips_if_opposed" if self._tips_if_opposed(opposed) else "never_tips")

    def _opposed(self) -> Floats | None:
        """Return the loadings under which γ moves the two sides of the contrast in opposite ways, if it has sides."""
        estimator, shift = self._estimator, self._shift
        if (own := estimator.sides(self.criterion.place)) is None:
            return None
        sides = estimator.lifted(own, shift.offset.size // shift.causes)
        return np.abs(shift.loadings) * np.tile(sides, shift.causes)

    def _tips_if_opposed(self, opposed: Floats | None) -> bool:
        """Tell whether opposite extremes lose the conclusion. One γ for both sides may merely have cancelled out."""
        if opposed is None or not opposed.min() < 0 < opposed.max():
            return False
        shift, extremes = dataclasses.replace(self._shift, loadings=opposed), np.array([[np.inf], [-np.inf]])
        return bool((self.criterion.judge(self._engine.evaluate(self._estimator, shift, extremes)).room <= 0).any())
