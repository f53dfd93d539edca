"""A weighted curve whose variances are computed when they are asked for, since each costs a pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.numerics import TIE_TOLERANCE, Blocks, CoxCensoring, areas_after, influence_variances
from jaxsurv.results import StepCurve
from jaxsurv.runtime import Chunk, compiled, join, map_chunks, to_host

variances_batch = compiled()(influence_variances)


@dataclass(frozen=True)
class InfluenceCurve(StepCurve):
    """`variance` is NaN at the steps that nobody has yet asked about."""

    hazard: Floats
    """At each step."""
    steps: Rows
    """The slot of each step."""
    data: tuple[CoxCensoring, Flags, Floats, float]
    """The kernel's arguments before the slopes."""
    blocks: Blocks | None

    @property
    def detail(self) -> int:
        return int(np.clip(2**22 // self.data[2].size, 32, 2000))

    def _through_hazard(self, count: int, change: Callable[[Codes], Floats]) -> Floats:
        """The variances of `count` quantities, of which `change(members)` gives the derivatives in log(1 − hazard)."""
        slots = self.data[0].risk.opens.size

        def task(chunk: Chunk) -> Floats:
            slopes = np.zeros((chunk.members.size, slots))
            slopes[:, self.steps] = change(chunk.members) / np.where(self.hazard < 1, 1 - self.hazard, np.inf)
            return to_host(variances_batch(*self.data, slopes, self.blocks), chunk.size)

        return join(map_chunks(task, count, 8 if slots < 2**15 else 1))

    def variances(self, times: Floats) -> Floats:
        asked = np.unique(np.searchsorted(self.time[0], times * (1 + TIE_TOLERANCE), side="right") - 1)
        new, places = asked[np.isnan(self.variance[0, asked])], np.arange(self.hazard.size)
        if new.size:
            self.variance[0, new] = self._through_hazard(
                new.size, lambda members: (places <= new[members, None]) * self.survival[0, new[members], None]
            )
        return super().variances(times)

    def area(self, tau: float) -> tuple[Floats, Floats]:
        area, after = areas_after(self.time, self.survival, tau)
        return area, self._through_hazard(1, lambda _: after)
