"""The probability of surviving past a time."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core import Estimator, Subjects
from jaxsurv.data import Columns, in_days, real_number
from jaxsurv.estimands._curves import Contrast, Curve, further_on
from jaxsurv.estimands._each_curve import FromEachCurve


def height(curve: Curve, time: Array) -> tuple[Array, Array]:
    """Return a curve's height at one time, and Greenwood's variance S² Σ d / (n (n − d))."""
    step = curve.step_at(time)
    spread = jnp.sum(jnp.where(jnp.arange(curve.time.size) <= step, curve.log_variance_jumps, 0.0))
    return jnp.where(curve.known_at(time), curve.survival[step], jnp.nan), curve.survival[step] ** 2 * spread


@dataclass(frozen=True)
class SurvivalAt(FromEachCurve):
    """The height of each group's Kaplan-Meier curve at one time. It is pooled as a probability.

    Args:
        time: Each group must be followed so long in the completed data.
        by: The columns that make the groups.
        contrast: As in `RMST`.
        adjust, method: As in `RMST`.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.SurvivalAt(24, "arm", contrast=None)).estimates.round(1).to_dict()
        {'arm = 0': 0.6, 'arm = 1': 0.6}
    """

    time: float
    by: Columns | None
    contrast: Contrast = "difference"

    def lay_out(self, subjects: Subjects) -> Estimator:
        time = real_number("time", in_days("time", self.time), 0, closed=True)
        remedy = f"Ask at an earlier time. {further_on()}"
        return self._estimator(subjects, f"survival at {time:g}", height, time, remedy)
