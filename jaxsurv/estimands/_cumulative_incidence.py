"""The probability of having had an event of one cause by a time."""

from __future__ import annotations

from dataclasses import dataclass, field

from jaxtyping import Array

from jaxsurv.core import Estimator, Subjects
from jaxsurv.data import Columns, in_days, real_number
from jaxsurv.estimands._base import chosen_cause
from jaxsurv.estimands._curves import Contrast, Curve, further_on
from jaxsurv.estimands._each_curve import FromEachCurve
from jaxsurv.estimands._survival_at import height


def _risen(curve: Curve, time: Array) -> tuple[Array, Array]:
    spared, variance = height(curve, time)
    return 1 - spared, variance


@dataclass(frozen=True)
class CumulativeIncidence(FromEachCurve):
    """Each group's Aalen-Johansen probability of an event of one cause by a time. It is pooled as a probability.

    Args:
        time: Each group must be followed so long in the completed data.
        by: The columns that make the groups.
        contrast: As in `RMST`.
        cause: Its label in `Competing()`. It may be left out where there is only one.
        adjust, method: As in `RMST`.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Competing(time, cause, censored=0) ~ sex + age", js.datasets.mgus2())
        >>> analysis.estimate(js.estimands.CumulativeIncidence(120, "sex", None, cause=1)).estimates.round(2).tolist()
        [0.07, 0.06]
    """

    time: float
    by: Columns | None
    contrast: Contrast = "difference"
    cause: object = field(default=None, kw_only=True)
    _benefit = -1

    def lay_out(self, subjects: Subjects) -> Estimator:
        time = real_number("time", in_days("time", self.time), 0, closed=True)
        cause, of = chosen_cause(subjects, self.cause)
        remedy = f"Ask at an earlier time. {further_on()}"
        return self._estimator(subjects, f"cumulative incidence{of} at {time:g}", _risen, time, remedy, cause)
