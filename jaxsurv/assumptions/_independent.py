"""Dropouts fare as like subjects who stayed."""

from dataclasses import dataclass, field

from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._cox_layout import Proportional, lay_out
from jaxsurv.assumptions._cox_model import Parameters, Tail
from jaxsurv.assumptions._rival_model import hazard_model
from jaxsurv.core import SHAPES, Prepared, Subjects
from jaxsurv.data import Columns


@dataclass(frozen=True)
class Independent(Assumption):
    """After censoring, the hazard of like subjects who stayed, by the formula's Cox model (Jackson et al. 2014).

    Args:
        by: Fit a model in each level of these columns.
        tail: After the last event the hazard is "zero", or "constant" at the rate of the last fifth of the events.
        parameters: "normal" is a shortcut for very large data: β is drawn from its normal approximation and the
            baseline hazard is held fixed, so the baseline's uncertainty is left out and intervals are a little narrow.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Independent(by="arm", tail="constant").describe()
        'Independent censoring, by a Cox model, within arm'
    """

    by: Columns | None = None
    tail: Tail = "zero"
    parameters: Parameters = field(default="bootstrap", kw_only=True)

    _takes = SHAPES
    _baseline = "of like subjects who stayed"

    def describe(self) -> str:
        return f"Independent censoring, by a Cox model{self._within}"

    def _prepare(self, subjects: Subjects) -> Prepared:
        return hazard_model(subjects, lay_out(subjects, self._by), self.tail, parameters=self.parameters).prepared()

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        return [Proportional(subjects, lay_out(subjects, self._by))]
