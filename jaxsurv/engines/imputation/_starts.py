"""Where each Cox fit of a sweep starts. A start changes the number of iterations, and not the answer."""

from jaxsurv.arrays import AnyArray, Floats


class Starts:
    """Each imputation starts from its fit in the scenario before, since neighbouring values of γ give similar data.

    On a map the two γ act almost additively, so a step along a row also repeats what it changed in the row before.
    """

    def __init__(self, estimates: Floats | None) -> None:
        self._estimates: AnyArray = estimates
        self._gamma: Floats | None = None
        self._changes: dict[tuple[float, float], Floats] = {}

    def _step(self, gamma: Floats) -> tuple[float, float] | None:
        if self._gamma is None or gamma.shape != (2,) or gamma[0] != self._gamma[0]:
            return None
        return float(self._gamma[1]), float(gamma[1])

    def at(self, gamma: Floats) -> Floats | None:
        """The starts for the next scenario, as (imputations, terms)."""
        step = self._step(gamma)
        return self._estimates + self._changes[step] if step in self._changes else self._estimates

    def record(self, gamma: Floats, estimates: Floats | None) -> None:
        """Keep where that scenario's fits ended. An estimand that needs no iteration has nothing to keep."""
        if estimates is None:
            return
        if step := self._step(gamma):
            change = estimates - self._estimates
            self._changes |= {step: change, (step[1], step[0]): -change}
        self._gamma, self._estimates = gamma, estimates
