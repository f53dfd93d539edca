"""The search for the worst pattern of γ among the dropouts, when each may differ by up to a limit in their own way.

A pattern puts each dropout at one end of the range, for each cause. It starts from the signs of the estimate's slopes,
which are taken again at the pattern until they settle.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from jaxsurv.analysis._criterion import Criterion, Outcome
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.core import ONCE, ByCause, Engine, Estimator, Evaluated, Shift
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.errors import DataError, spelt

Score = Callable[[Evaluated], float]
"""What a pattern is to make as low as it can."""
_RUNGS = (1.0, 2.0, 4.0, 30.0)
_MOST_TURNS = 20
_FEW, _MOST_FLIPS = 24, 6
"""Of so few dropouts each is tried at the other end; and of more, those whose slopes are the smallest."""
_FLAT_BEYOND = 3.0
"""At a larger γ the slopes vanish, so the signs are taken here."""


def _key(size: float, signs: Floats) -> tuple[float, bytes]:
    return size, np.packbits(signs > 0).tobytes() if size else b""


class Patterns:
    """Patterns for one contrast. A pattern is an array of signs, laid out as a `Shift` is."""

    def __init__(self, study: Study, estimator: Estimator, applies_to: ByCause, place: int) -> None:
        self.shift = Shift.read(study.subjects, [applies_to])
        if self.shift.targets[0].odds:
            raise DataError(f"A limit is on the dropouts' hazards, so {spelt('applies_to')} cannot have 'unknown'.")
        if not np.isin(self.shift.loadings, (0, 1)).all():
            raise DataError(f"Under a limit, {spelt('applies_to')} only says who may differ, so it is true or false.")
        self._study, self._estimator, self._place = study, estimator, place
        self._free, self._known = self.shift.loadings[0], dict[tuple[float, bytes], Evaluated]()
        self._exact = isinstance(study.engine, AnalyticEngine)
        self._sides = self._whole(estimator.sides(place))
        rising = None if self._exact else estimator.raising(place)
        self._guide = None if rising is not None else study.differentiable()
        self.rising = self._slopes(0.0, self._free) if rising is None else self._whole(rising) * self._free
        """How fast each dropout's γ raises the estimate, at first."""

    def _whole(self, values: AnyArray) -> Floats:
        return self._estimator.lifted(values, self._free.size)

    def gammas(self, size: float, signs: Floats) -> Floats:
        """Return each subject's γ at a limit of exp `size`."""
        return self.along(signs).gammas(np.array([size]))

    def along(self, signs: Floats) -> Shift:
        """Return the shift whose γ is the log of the limit."""
        return dataclasses.replace(self.shift, loadings=(signs * self._free)[None])

    def _evaluate(self, engine: Engine, size: float, signs: Floats) -> Evaluated:
        """Evaluate one pattern, and keep the few numbers that the analysis's own engine gives."""
        fixed = dataclasses.replace(self.shift, loadings=self.gammas(size, signs)[None], swept=False)
        found = engine.evaluate(self._estimator, fixed, ONCE)
        if engine is self._study.engine:
            self._known[_key(size, signs)] = Evaluated(*found[:3])
        return found

    def at(self, size: float, signs: Floats) -> Evaluated:
        """Return the estimates under one pattern."""
        return self._known.get(_key(size, signs)) or self._evaluate(self._study.engine, size, signs)

    def _slopes(self, size: float, signs: Floats) -> Floats:
        assert self._guide is not None
        fates = self._evaluate(self._guide, size, signs).fates
        assert fates is not None
        return fates.slope[:, self._place] * self._free

    def first(self, direction: float) -> Floats:
        """Return the pattern that moves the estimate in this direction under a small limit."""
        return np.where(self.rising < 0, -direction, direction) * (self._free > 0)

    def settled(self, size: float, signs: Floats, direction: float) -> Floats:
        """Return the pattern whose slopes would push each dropout no further, unless one on the way was worse."""
        tried, near = [signs], min(size, _FLAT_BEYOND)
        for _ in range(_MOST_TURNS if self._guide and size else 0):
            slopes = direction * self._slopes(near, tried[-1])
            signs = np.where(np.abs(slopes) > 1e-9 * np.abs(self.rising).max(), np.sign(slopes), tried[-1])
            if any(np.array_equal(signs, earlier) for earlier in tried):
                break
            tried.append(signs)
        if self._guide and size > near and self.shift.causes == 1 and self._sides is not None:
            tried += [np.where(self._sides != 0, way * self._sides, signs) for way in (1, -1)]
        if len(tried) == 1:
            return signs
        return max(tried, key=lambda signs: direction * self.at(size, signs).estimates.value[0, self._place])

    def polished(self, size: float, signs: Floats, score: Score) -> Floats:
        """Move single dropouts to the other end while that lowers the score, which allows for the variance too.

        Only the analytic engine can tell such small differences.
        """
        free = np.flatnonzero(self._free if self._exact and size else [])
        if free.size > _FEW:
            free = free[self.rising[free] != 0]
            free = free[np.argsort(np.abs(self.rising[free]))[:_MOST_FLIPS]]
        for _ in range(_MOST_TURNS):
            before = signs
            for place in free:
                flipped = np.where(np.arange(signs.size) == place, -signs, signs)
                if score(self.at(size, flipped)) < score(self.at(size, signs)) - 1e-12:
                    signs = flipped
            if signs is before:
                break
        return signs

    def least_limit(self, criterion: Criterion) -> tuple[Outcome, float, Floats]:
        """Return the outcome, the log of the least limit at which a pattern loses the conclusion, and that pattern."""
        signs = self.first(direction := -criterion.side)

        def room(found: Evaluated) -> float:
            return float(criterion.judge(found).room[0])

        def room_at(size: float, signs: Floats) -> float:
            return room(self.at(size, signs))

        if room_at(0.0, signs) <= 0:
            return "never_significant", np.nan, 0 * signs
        if not self.shift.shifted:
            return "nobody_shifted", np.nan, signs
        for size in _RUNGS:
            signs = self.settled(size, signs, direction)
            if room_at(size, signs) <= 0 or room_at(size, signs := self.polished(size, signs, room)) <= 0:
                break
        else:
            signs = self.polished(np.inf, self.settled(np.inf, signs, direction), room)
            return "tips_at_infinity" if room_at(np.inf, signs) <= 0 else "never_tips", np.inf, signs
        for _ in range(_MOST_TURNS):
            size = scipy.optimize.brentq(room_at, 0.0, size, (signs,), xtol=self._study.engine.precision)
            worse = self.polished(size, self.settled(size, signs, direction), room)
            if room_at(size, worse) >= min(room_at(size, signs), 0.0):
                break
            signs = worse
        return "tips", float(size), signs

    def extremes(self, size: float, criterion: Criterion) -> dict[str, float]:
        """Return the range of the estimate under a limit of exp `size`, and the widest reach of the intervals."""
        found = {}
        for name, direction in (("low", -1.0), ("high", 1.0)):
            signs = self.settled(size, self.first(direction), direction)
            for label, column in ((name, "estimate"), (f"conf_{name}", f"conf_{name}")):

                def score(found: Evaluated, column: str = column, direction: float = direction) -> float:
                    return -direction * float(criterion.judge(found).columns[column][0])

                signs = self.polished(size, signs, score)
                found[label] = -direction * score(self.at(size, signs))
        return found
