"""What the estimands that are read off survival curves share."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.arrays import AnyArray
from jaxsurv.core._cohort import Grouping
from jaxsurv.core._estimator import Answer, Completed, Estimator, Quantity
from jaxsurv.core._subjects import Subjects
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimands._base import Estimand, contrast_names
from jaxsurv.numerics._curves import product_limit
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, risk_set_sums
from jaxsurv.runtime._scope import compiled, concrete

Contrast = Literal["difference", "ratio"] | None
_MOST_GROUPS = 200


class Curve(NamedTuple):
    """One group's Kaplan-Meier curve. It starts at 1 at time 0, and spare steps have an infinite time."""

    time: Float[Array, " steps"]
    survival: Float[Array, " steps"]
    log_variance_jumps: Float[Array, " steps"]
    """Greenwood's."""
    last: Float[Array, ""]
    """How long the group was followed."""

    def step_at(self, time: Array) -> Array:
        """The step in force."""
        return jnp.sum(self.time <= time * (1 + TIE_TOLERANCE)) - 1

    def known_at(self, time: Array) -> Array:
        """Whether the curve reaches so far."""
        return (time <= self.last * (1 + TIE_TOLERANCE)) | (self.survival[-1] == 0)


Reading = Callable[[Curve, Array], tuple[Array, Array]]
"""From a curve and a setting to a number, which is NaN if the curve does not give it, and that number's variance."""


def group_curves(data: Completed, group: Array, groups: int) -> Curve:
    """Of one data set, with the groups on the first axis. They share their times."""
    assert data.risk is not None
    members = jnp.where(group[:, None] == jnp.arange(groups), data.weight[:, None], 0.0)
    limits = jax.vmap(product_limit, in_axes=(1, 1, None))(*risk_set_sums(members, data.risk), data.risk.opens)
    return Curve(
        jnp.tile(jnp.append(0.0, data.slot_time), (groups, 1)),
        jnp.pad(limits.survival, ((0, 0), (1, 0)), constant_values=1.0),
        jnp.pad(limits.log_variance_jumps, ((0, 0), (1, 0))),
        jnp.max(jnp.where(members > 0, data.time[:, None], -1.0), axis=0),
    )


def contrasted(values: Array, variances: Array, contrast: Contrast) -> tuple[Array, Array]:
    """Estimates and their covariance, from independent groups."""
    if contrast is None:
        return values, jnp.diag(variances)
    if contrast == "ratio":
        values, variances = jnp.log(values), variances / values**2
    return values[1:] - values[0], jnp.diag(variances[1:]) + variances[0]


@compiled("groups", "read", "contrast")
def read_batch(data: Completed, group: Array, setting: Array, groups: int, read: Reading, contrast: Contrast) -> Answer:
    """The detail is each group's own value, and how long it was followed."""

    def one(data: Completed) -> Answer:
        curves = group_curves(data, group, groups)
        values, variances = jax.vmap(read, in_axes=(0, None))(curves, setting)
        return Answer(*contrasted(values, variances, contrast), detail=(values, curves.last))

    return jax.vmap(one)(data)


def compared_groups(subjects: Subjects, by: Sequence[str], least: int) -> Grouping:
    """Refuse too few, and too many."""
    groups = subjects.groups(by)
    if groups.count < least:
        raise DataError(
            f"A comparison needs two groups, and `by` ({listing(by) or 'none'}) makes one. Name a column such as the "
            "arm; or, for a curve's own value, pass contrast=None."
        )
    if groups.count > min(_MOST_GROUPS, max(subjects.cohort.time.size / 2, 12)):
        raise DataError(
            f"`by` ({listing(by)}) makes {groups.count:,} groups. Use HazardRatio for a continuous variable."
        )
    return groups


class FromEachCurve(Estimand):
    """A number from each group's curve. It has the fields `by` and `contrast`."""

    contrast: Contrast

    def __post_init__(self) -> None:
        if self.contrast is not None:
            one_of("contrast", self.contrast, ("difference", "ratio"))

    def _estimator(self, subjects: Subjects, name: str, read: Reading, setting: float, remedy: str) -> Estimator:
        """`name` is the number's, and `remedy` says what to do if a curve does not give it."""
        subjects = subjects.complete_in(None, self._by)
        groups = compared_groups(subjects, self._by, least=1 if self.contrast is None else 2)
        if self.contrast is None:
            quantity = Quantity(label=name, terms=tuple(map(groups.name, range(groups.count))), null=None)
        elif self.contrast == "ratio":
            quantity = Quantity(label=f"ratio of {name}", terms=contrast_names(groups, "over"), ratio=True)
        else:
            quantity = Quantity(label=f"difference in {name}", terms=contrast_names(groups, "minus"))
        return _CurveEstimator(subjects, groups, quantity, (read, self.contrast), setting, remedy)


class _CurveEstimator(Estimator):
    def __init__(
        self,
        subjects: Subjects,
        groups: Grouping,
        quantity: Quantity,
        rule: tuple[Reading, Contrast],
        setting: float,
        remedy: str,
    ) -> None:
        self.subjects, self.strata, self.quantity = subjects, subjects.groups(()), quantity
        self._groups, self._rule, self._setting, self._remedy = groups, rule, np.float64(setting), remedy

    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        groups, (read, contrast) = self._groups, self._rule
        return concrete(
            read_batch(data, groups.codes, self._setting, groups=groups.count, read=read, contrast=contrast)
        )

    def explain(self, answer: Answer, data: Completed, place: int) -> str:
        values, last = (part[place] for part in answer.detail)
        for group in np.flatnonzero(np.isnan(values)).tolist():
            followed = f"is followed only to {show(last[group])}" if last[group] >= 0 else "has nobody"
            return f"{self._groups.name(group)} {followed}, and its curve does not give it. {self._remedy}"
        if self.quantity.ratio and (values == 0).any():
            return f"it is 0 in {self._groups.name(int(np.argmin(values)))}, and has no log. Use a difference."
        return "a curve has too few steps there to give its variance."
