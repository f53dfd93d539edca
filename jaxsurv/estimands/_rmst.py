"""The restricted mean survival time."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core import Estimator, Subjects
from jaxsurv.data import Columns, real_number
from jaxsurv.errors import spelt
from jaxsurv.estimands._curves import Contrast, Curve, further_on
from jaxsurv.estimands._each_curve import FromEachCurve
from jaxsurv.numerics import restricted_mean


def area(curve: Curve, tau: Array) -> tuple[Array, Array]:
    """Return the area under a curve up to τ, and its variance Σ A(t)² d / (n (n − d))."""
    mean, variance = restricted_mean(curve.time, curve.survival, curve.log_variance_jumps, tau)
    return jnp.where(curve.known_at(tau), mean, jnp.nan), variance


@dataclass(frozen=True)
class RMST(FromEachCurve):
    """The area under each group's Kaplan-Meier curve up to `tau`.

    Args:
        tau: The horizon. Each group must be followed so long in the completed data.
        by: The columns that make the groups.
        contrast: Each later group's "difference" from the reference, its log "ratio" to it, or None for each
            group's own value.
        adjust: True to adjust each curve for the formula's other terms, or the terms as text, such as "age + sex".
            It is then the curve that all the subjects would have had in that group.
        method: "standardised" averages the predictions of a Cox model with a baseline for each group.
            "doubly_robust" adds a logistic model of the group, and is right if either model is.

    Example:
        >>> import jaxsurv as js
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.RMST(24, "arm")).terms
        ('arm = 1 minus arm = 0',)
    """

    tau: float
    by: Columns | None
    contrast: Contrast = "difference"
    _is_area = True

    def lay_out(self, subjects: Subjects) -> Estimator:
        tau = real_number("tau", self.tau, 0)
        return self._estimator(subjects, f"RMST to {tau:g}", area, tau, f"Lower {spelt('tau')}. {further_on()}")
