"""The time by which a share of the subjects have had the event."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core import Estimator, Subjects
from jaxsurv.data import Columns, real_number
from jaxsurv.estimands._curves import Contrast, Curve
from jaxsurv.estimands._each_curve import FromEachCurve
from jaxsurv.estimands._survival_at import height

_FLAT, _REACH = 1e-11, 0.05


def _crossing(curve: Curve, level: Array) -> tuple[Array, Array]:
    """As `Curves.quantile` has it: the variance is the curve's over the square of its slope."""

    def first(holds: Array) -> Array:
        return jnp.min(jnp.where(holds, curve.time, jnp.inf))

    reached, passed = first(curve.survival <= level + _FLAT), first(curve.survival < level - _FLAT)
    time = (reached + jnp.where(passed < jnp.inf, passed, jnp.maximum(curve.last, reached))) / 2
    above = curve.survival >= jnp.minimum(level + _REACH, 1.0) - _FLAT
    begin = jnp.max(jnp.where(above & (jnp.diff(curve.survival, prepend=1.0) < 0), curve.time, 0.0))
    finish = jnp.minimum(first(curve.survival <= level - _REACH + _FLAT), curve.last)
    fall = jnp.min(jnp.where(above, curve.survival, 1.0)) - height(curve, finish)[0]
    there, variance = height(curve, jnp.minimum(time, curve.last))
    per_height = jax.lax.stop_gradient((finish - begin) / fall)
    # The time itself jumps from step to step. What is differentiated is the curve's height over that same slope.
    time += jnp.where(jnp.isfinite(per_height), per_height, 0.0) * (there - jax.lax.stop_gradient(there))
    return jnp.where(reached < jnp.inf, time, jnp.nan), variance * per_height**2


@dataclass(frozen=True)
class Quantile(FromEachCurve):
    """When each group's Kaplan-Meier curve falls to 1 − p. Every completed data set must reach that.

    Args:
        p: The share who have had the event: 0.5 for the median.
        by: The columns that make the groups.
        contrast: As in `RMST`.
        adjust, method: As in `RMST`.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> bool(analysis.estimate(js.estimands.Quantile(0.25, "arm")).estimates.item() > 0)
        True
    """

    p: float
    by: Columns | None
    contrast: Contrast = "difference"
    _at_a_time = False

    def lay_out(self, subjects: Subjects) -> Estimator:
        p = real_number("p", self.p, 0, 1)
        name = "median time" if p == 0.5 else f"time to {100 * p:g}% events"
        return self._estimator(
            subjects, name, _crossing, 1 - p, "It is not reached: ask for a smaller share of events, or use RMST."
        )
