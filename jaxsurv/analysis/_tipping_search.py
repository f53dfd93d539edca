"""Finding the γ nearest 0 at which a conclusion is lost. Every γ has the same random numbers."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import numpy as np
from scipy import optimize

from jaxsurv.analysis._criterion import Criterion, Verdicts
from jaxsurv.arrays import Floats
from jaxsurv.core import Engine, Estimator, Evaluated, Shift
from jaxsurv.errors import ConvergenceError, warn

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
            found = self._engine.evaluate(self._estimator, self._shift, np.array(new)[:, None])
            self._known |= {gamma: found.at(np.array([place])) for place, gamma in enumerate(new)}
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(self._known[gamma] for gamma in gammas))

    def visited(self, low: float, high: float) -> tuple[Floats, Verdicts]:
        """All that has been evaluated in this range."""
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
                    roots.append(optimize.brentq(self._room, way * inner, way * outer, xtol=self._engine.precision))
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
        sides, rows = np.zeros(shift.offset.size // shift.causes), estimator.subjects.rows
        sides[slice(None) if rows is None else rows] = own if rows is None else own[: rows.size]
        return np.abs(shift.loadings) * np.tile(sides, shift.causes)

    def _tips_if_opposed(self, opposed: Floats | None) -> bool:
        """Tell whether opposite extremes lose the conclusion. One γ for both sides may merely have cancelled out."""
        if opposed is None or not opposed.min() < 0 < opposed.max():
            return False
        shift, extremes = dataclasses.replace(self._shift, loadings=opposed), np.array([[np.inf], [-np.inf]])
        return bool((self.criterion.judge(self._engine.evaluate(self._estimator, shift, extremes)).room <= 0).any())
