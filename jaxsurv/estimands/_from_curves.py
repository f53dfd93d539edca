"""Any smooth function of the groups' survival curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags
from jaxsurv.core import Answer, Estimator, Quantity, Subjects
from jaxsurv.data import Columns
from jaxsurv.errors import DataError, users_code
from jaxsurv.estimands._adjustment import OfCurves
from jaxsurv.estimands._base import sides_of
from jaxsurv.estimands._curves import (
    Curve,
    CurveRule,
    GroupSums,
    SumsEstimator,
    check_entry,
    common_start,
    compared_groups,
    further_on,
    group_curves,
)
from jaxsurv.numerics import TIE_TOLERANCE
from jaxsurv.runtime import Static, float64

CurveFunction = Callable[[Array, Array], Array | Mapping[str, Array]]


@dataclass(frozen=True)
class FromCurves(OfCurves):
    """A function of your own of the groups' Kaplan-Meier curves. Its variance comes by differentiation.

    Args:
        function: `function(times, survival)` in `jax.numpy` returns a number, or a dict of them. `survival` has shape
            (groups, times), with the reference group first, and is right-continuous. `times` runs from 0 to the end
            of follow-up; its length is padded, so a time may repeat. A test or a tipping point takes 0 as no effect.
        by: The columns that make the groups; None for one curve.
        adjust, method: As in `RMST`.

    Example:
        >>> import jax.numpy as jnp, jaxsurv as js
        >>> def gain_in_second_year(times, survival):
        ...     return (survival[1] - survival[0])[:-1] @ jnp.diff(times.clip(12, 24))
        >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
        >>> analysis.estimate(js.estimands.FromCurves(gain_in_second_year, "arm")).terms
        ('gain_in_second_year',)
    """

    function: CurveFunction
    by: Columns | None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise DataError("`function` must be a function of (times, survival), such as lambda t, s: s[1, -1].")

    def lay_out(self, subjects: Subjects) -> Estimator:
        return self._adjusted(_FunctionEstimator(self, self._complete(subjects)))


def _named(function: CurveFunction, times: Array, survival: Array) -> dict[str, Array]:
    returned = function(times, survival)
    name = getattr(function, "__name__", "")
    values = returned if isinstance(returned, Mapping) else {name if name.isidentifier() else "estimate": returned}
    numbers = {str(key): jnp.asarray(value, jnp.float64) for key, value in values.items()}
    if not numbers or any(value.size != 1 for value in numbers.values()):
        raise DataError("`function` must return a number, or a dict of numbers.")
    return {key: value.reshape(()) for key, value in numbers.items()}


@dataclass(frozen=True)
class _Differentiated(CurveRule):
    """A `Rule`. Its detail says which values have a slope, and whether any has one beyond a group's follow-up."""

    function: Static[CurveFunction]
    curves: Callable[[GroupSums], Curve] = group_curves

    def of_curves(self, curves: Curve, setting: Array) -> Answer:
        times = jnp.minimum(jnp.append(curves.time[0], jnp.inf), curves.last.max())
        survival = jnp.pad(curves.survival, ((0, 0), (0, 1)), mode="edge")

        def values(survival: Array) -> tuple[Array, Array]:
            with users_code("`function`"):
                return (jnp.stack(list(_named(self.function.value[0], times, survival).values())),) * 2

        slopes, estimate = jax.jacrev(values, has_aux=True)(survival)
        in_logs = jnp.where(survival > 0, slopes * survival, 0.0)
        later = jnp.cumsum(in_logs[..., ::-1], axis=-1)[..., :0:-1]
        covariance = jnp.einsum("agt,bgt,gt->ab", later, later, curves.log_variance_jumps)
        beyond = ((in_logs != 0) & (times > curves.last[:, None] * (1 + TIE_TOLERANCE))).any()
        return Answer(jnp.where(beyond, jnp.nan, estimate), covariance, detail=((slopes != 0).any(axis=(1, 2)), beyond))


class _FunctionEstimator(SumsEstimator):
    smooth = False

    def __init__(self, estimand: FromCurves, subjects: Subjects) -> None:
        groups, names = compared_groups(subjects, estimand._by, least=1), list[str]()
        with float64(), users_code("`function`"):
            example = np.zeros(66), np.zeros((groups.count, 66))
            jax.eval_shape(lambda *curves: names.extend(_named(estimand.function, *curves)), *example)
        order = f"The curves: {'; '.join(map(groups.name, range(groups.count)))}."
        quantity = Quantity(
            label="function of the curves",
            terms=tuple(names),
            notes=(order, *check_entry(subjects, groups, None, together=True)),
        )
        super().__init__(subjects, groups, quantity, _Differentiated(Static(estimand.function)))
        self.start = common_start(subjects, groups)

    def sides(self, place: int) -> AnyArray | None:
        return sides_of(self.groups, 0) if self.groups.count == 2 else None

    def explain(self, answer: Answer, event: Flags) -> str:
        if not answer.detail[1]:
            return super().explain(answer, event)
        return f"`function` reads a curve after its group's last follow-up. Read it earlier. {further_on()}"

    def doubts(self, answer: Answer) -> list[str]:
        return [
            f"`function` has no slope in the curves for {term}, so its interval leaves out their sampling error and is "
            "too narrow. Make it smooth in `survival`; for the time at which a curve crosses, use Quantile."
            for term, moves in zip(self.quantity.terms, np.atleast_2d(answer.detail[0]).max(axis=0), strict=True)
            if not moves
        ]
