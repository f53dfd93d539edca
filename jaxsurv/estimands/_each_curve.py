"""What the estimands that read one number off each group's curve share."""

from dataclasses import replace

import numpy as np

from jaxsurv.arrays import Flags
from jaxsurv.core import Answer, Estimator, Quantity, Subjects
from jaxsurv.data import show
from jaxsurv.errors import one_of
from jaxsurv.estimands._adjustment import OfCurves
from jaxsurv.estimands._base import contrast_names
from jaxsurv.estimands._curves import (
    Contrast,
    Contrasted,
    Reading,
    SumsEstimator,
    check_entry,
    common_start,
    compared_groups,
    group_curves,
    group_curves_of_cause,
)


class FromEachCurve(OfCurves):
    """A number from each group's curve. It has the fields `by` and `contrast`."""

    contrast: Contrast
    _at_a_time = True
    """Whether the setting is a time, and not a height."""
    _is_area = False
    """Whether it counts the time before the curve begins, which must then be the same in every group."""
    _benefit = 1

    def __post_init__(self) -> None:
        if self.contrast is not None:
            one_of("contrast", self.contrast, ("difference", "ratio"))

    def _estimator(
        self, subjects: Subjects, name: str, read: Reading, setting: float, remedy: str, cause: int | None = None
    ) -> Estimator:
        """`name` is the number's, and `remedy` says what to do if a curve does not give it."""
        subjects = self._complete(subjects)
        groups = compared_groups(subjects, self._by, least=1 if self.contrast is None else 2)
        if self.contrast is None:
            quantity = Quantity(label=name, terms=tuple(map(groups.name, range(groups.count))), null=None)
        elif self.contrast == "ratio":
            quantity = Quantity(label=f"ratio of {name}", terms=contrast_names(groups, "over"), ratio=True)
        else:
            quantity = Quantity(label=f"difference in {name}", terms=contrast_names(groups, "minus"))
        together, until = self.contrast is not None or self._is_area, setting if self._at_a_time else None
        quantity = replace(quantity, notes=check_entry(subjects, groups, until, together))
        rule = Contrasted(read, self.contrast, group_curves if cause is None else group_curves_of_cause)
        estimator = _CurveEstimator(subjects, groups, quantity, rule, setting)
        estimator.cause, estimator.has_variance = cause, cause is None
        estimator.remedy, estimator.smooth, estimator.landmark = remedy, self._at_a_time, until
        if together:
            estimator.start = common_start(subjects, groups)
        return self._adjusted(estimator, self._at_a_time and not self._is_area)


class _CurveEstimator(SumsEstimator):
    remedy = ""

    def sides_decide(self, place: int) -> bool:
        return True

    def explain(self, answer: Answer, event: Flags) -> str:
        values, last = answer.detail
        for group in np.flatnonzero(np.isnan(values)).tolist():
            followed = f"is followed only to {show(last[group])}" if last[group] >= 0 else "has nobody"
            return f"{self.groups.name(group)} {followed}, and its curve does not give it. {self.remedy}"
        if self.quantity.ratio and (values == 0).any():
            return f"it is 0 in {self.groups.name(int(np.argmin(values)))}, and has no log. Use a difference."
        return "a curve has too few steps there to give its variance."
