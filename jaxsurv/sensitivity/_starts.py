"""Where each Cox fit of a sweep starts. A start changes the number of iterations, and not the answer."""

import numpy as np

from jaxsurv.results._steps import Floats


class Starts:
    """Each imputation starts from its fit in the scenario before, since neighbouring values of γ give similar data.

    On a map the two γ act almost additively, so a step along a row also repeats what it changed in the row before.
    """

    def __init__(self, estimates: Floats) -> None:
        self._estimates = estimates
        self._gamma: Floats | None = None
        self._changes: dict[tuple[float, float], Floats] = {}

    def _step(self, gamma: Floats) -> tuple[float, float] | None:
        if self._gamma is None or np.size(gamma) != 2 or gamma[0] != self._gamma[0]:
            return None
        return float(self._gamma[1]), float(gamma[1])

    def at(self, gamma: Floats) -> Floats:
        """The starts for the next scenario, as (imputations, terms)."""
        step = self._step(gamma)
        return self._estimates if step is None else self._estimates + self._changes.get(step, 0.0)

    def record(self, gamma: Floats, estimates: Floats) -> None:
        """Keep where that scenario's fits ended."""
        if step := self._step(gamma):
            change = estimates - self._estimates
            self._changes |= {step: change, (step[1], step[0]): -change}
        self._gamma, self._estimates = gamma, estimates
