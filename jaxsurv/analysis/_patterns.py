"""The search for the worst pattern of γ among the dropouts, when each may differ by up to a limit in their own way.

A pattern puts each dropout at one end of the range, for each cause. It starts from the signs of the estimate's slopes,
which are taken again at the pattern until they settle. With no limit, those who fail may also do so late.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.analysis._criterion import Criterion, Outcome
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.core import ONCE, ByCause, Engine, Estimator, Evaluated, Shift
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.errors import ConvergenceError, DataError, gathering_warnings, spelt
from jaxsurv.numerics import TIE_TOLERANCE

Score = Callable[[Evaluated], float]
"""What a pattern is to make as low as it can."""
_RUNGS = (1.0, 2.0, 4.0, 30.0)
_MOST_TURNS = 20
_FEW, _MOST_FLIPS = 24, 6
"""Of so few dropouts each is tried at the other end; and of more, those whose slopes are the smallest."""
_FLAT_BEYOND = 3.0
"""At a larger γ the slopes vanish, so the signs are taken here."""
_DELAYS, _ZOOMS = 6, 3
"""How many times of failing are tried at once, and in how many rounds, each around the worst of the last."""


class Least(NamedTuple):
    """The log of the least limit that loses a conclusion, and the pattern that does so, with any `Shift.delay`."""

    outcome: Outcome
    size: float
    signs: Floats
    delay: float = 0.0


def _key(size: float, signs: Floats, delay: float) -> tuple[float, float, bytes]:
    return size, delay, np.packbits(signs > 0).tobytes() if size else b""


class Patterns:
    """Patterns for one contrast. A pattern is an array of signs, laid out as a `Shift` is."""

    def __init__(self, study: Study, estimator: Estimator, applies_to: ByCause, place: int) -> None:
        self.shift = Shift.read(study.subjects, [applies_to])
        if self.shift.targets[0].odds:
            raise DataError(f"A limit is on the dropouts' hazards, so {spelt('applies_to')} cannot have 'unknown'.")
        if not np.isin(self.shift.loadings, (0, 1)).all():
            raise DataError(f"Under a limit, {spelt('applies_to')} only says who may differ, so it is true or false.")
        self._study, self._estimator, self._place = study, estimator, place
        self._free, self._known = self.shift.loadings[0], dict[tuple[float, float, bytes], Evaluated]()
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

    def _evaluate(self, engine: Engine, size: float, signs: Floats, delay: float = 0.0) -> Evaluated:
        """Evaluate one pattern, and keep the few numbers that the analysis's own engine gives."""
        fixed = dataclasses.replace(self.shift, loadings=self.gammas(size, signs)[None], swept=False, delay=delay)
        found = engine.evaluate(self._estimator, fixed, ONCE)
        if engine is self._study.engine:
            self._known[_key(size, signs, delay)] = Evaluated(*found[:3])
        return found

    def at(self, size: float, signs: Floats, delay: float = 0.0) -> Evaluated:
        """Return the estimates under one pattern."""
        return self._known.get(_key(size, signs, delay)) or self._evaluate(self._study.engine, size, signs, delay)

    def _slopes(self, size: float, signs: Floats) -> Floats:
        assert self._guide is not None
        found = self._evaluate(self._guide, size, signs)
        assert found.fates is not None
        slopes, rounding = found.fates.slope[:, self._place], 1e-12 * np.sqrt(found.estimates.variance[0, self._place])
        return np.where(np.abs(slopes) < rounding, 0.0, slopes) * self._free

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

        def reach(signs: Floats) -> float:
            return direction * self.at(size, signs).estimates.value[0, self._place]

        signs = max(tried, key=reach) if len(tried) > 1 else signs
        for block in self._blocks() if self._guide and size > near else ():
            signs = max([signs, *(np.where(block, fate, signs) for fate in self._fates())], key=reach)
        return signs

    def _blocks(self) -> list[Flags]:
        """Return the sets of dropouts whom slopes may mislead under a large limit: each side, and those with none.

        A dropout has no slope if the hazard has no step between their leaving and the horizon, and yet may fail.
        """
        causes, rows = self.shift.causes, self._free.size // self.shift.causes
        flat = np.tile(~self.rising.reshape(causes, rows).any(axis=0), causes)
        side = np.tile(np.zeros(rows) if self._sides is None else self._sides[:rows], causes)
        blocks = [(side == way) & among for among in (True, flat) for way in (1, -1, 0)]
        return [chosen for block in blocks if (chosen := block & (self._free > 0)).any()]

    def _fates(self) -> Floats:
        """Return the patterns in which everyone is spared, or fails of one cause."""
        causes = self.shift.causes
        return np.repeat(2 * np.eye(causes + 1, causes) - 1, self._free.size // causes, axis=1)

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

    def worst_delay(self, signs: Floats, score: Score) -> float:
        """Return the time at which an unlimited pattern's events give the lowest score, or 0 if that is on leaving.

        A late event can count for more than an early one, above all where censoring has thinned the risk set. So
        the times that are tried follow a censoring, and lie closer as fewer are left.
        """
        cohort, scores = self._study.subjects.cohort, {0.0: score(self.at(np.inf, signs))}
        failing = cohort.imputed & (signs * self._free > 0).reshape(self.shift.causes, -1).any(axis=0)
        if not failing.any():
            return 0.0

        def score_at(delay: float) -> float:
            # Such fates may leave nobody at risk, or too few, which is no fault of the user's data.
            with contextlib.suppress(ConvergenceError), gathering_warnings():
                scores[delay] = score(self.at(np.inf, signs, delay))
            return scores.get(delay, np.inf)

        last, ends = min(cohort.end[failing].max(), self._estimator.landmark or np.inf), cohort.end[~cohort.event]
        after_censoring = np.unique(ends[(ends > cohort.time[failing].min()) & (ends < last)]) * (1 + 4 * TIE_TOLERANCE)
        latest_first = np.append(last, after_censoring[::-1]).tolist()
        low, high = 1, len(latest_first)
        for _ in range(_ZOOMS):
            places = np.unique(np.geomspace(low, high, _DELAYS).round().astype(int))
            best = int(np.argmin([score_at(latest_first[place - 1]) for place in places]))
            low, high = places[max(best - 1, 0)], places[min(best + 1, places.size - 1)]
        return min(scores, key=scores.__getitem__)

    def least_limit(self, criterion: Criterion) -> Least:
        """Find the least limit at which a pattern loses the conclusion."""
        signs = self.first(direction := -criterion.side)

        def room(found: Evaluated) -> float:
            return float(criterion.judge(found).room[0])

        def room_at(size: float, signs: Floats) -> float:
            return room(self.at(size, signs))

        if room_at(0.0, signs) <= 0:
            return Least("never_significant", np.nan, 0 * signs)
        if not self.shift.shifted:
            return Least("nobody_shifted", np.nan, signs)
        for size in _RUNGS:
            signs = self.settled(size, signs, direction)
            if room_at(size, signs) <= 0 or room_at(size, signs := self.polished(size, signs, room)) <= 0:
                break
        else:
            signs = self.polished(np.inf, self.settled(np.inf, signs, direction), room)
            if room_at(np.inf, signs) <= 0:
                return Least("tips_at_infinity", np.inf, signs)
            if room(self.at(np.inf, signs, delay := self.worst_delay(signs, room))) <= 0:
                return Least("tips_at_infinity", np.inf, signs, delay)
            return Least("never_tips", np.inf, signs)
        for _ in range(_MOST_TURNS):
            size = scipy.optimize.brentq(room_at, 0.0, size, (signs,), xtol=self._study.engine.precision)
            worse = self.polished(size, self.settled(size, signs, direction), room)
            if room_at(size, worse) >= min(room_at(size, signs), 0.0):
                break
            signs = worse
        return Least("tips", float(size), signs)

    def extremes(self, size: float, criterion: Criterion) -> dict[str, float]:
        """Return the range of the estimate under a limit of exp `size`, and the widest reach of the intervals."""
        found = {}
        for name, direction in (("low", -1.0), ("high", 1.0)):
            signs = self.settled(size, self.first(direction), direction)
            for label, column in ((name, "estimate"), (f"conf_{name}", f"conf_{name}")):

                def score(found: Evaluated, column: str = column, direction: float = direction) -> float:
                    return -direction * float(criterion.judge(found).columns[column][0])

                signs = self.polished(size, signs, score)
                delay = self.worst_delay(signs, score) if size == np.inf else 0.0
                found[label] = -direction * score(self.at(size, signs, delay))
        return found
