"""Dropouts lose their treatment's effect at once."""

from __future__ import annotations

from dataclasses import dataclass, field

from jaxsurv.assumptions._cox import CoxBased
from jaxsurv.assumptions._cox_layout import CoxLayout, Move
from jaxsurv.assumptions._reference_based import ArmBased
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import Subjects
from jaxsurv.data import Columns


@dataclass(frozen=True)
class JumpToReference(ArmBased, CoxBased):
    """After censoring, the hazard of a like subject in the reference arm, on that arm's own baseline.

    Args:
        arm: The column of the arms. It is added to the formula's terms if it is not among them.
        reference: Its control level, whose own dropouts keep their hazard. Contrasts are against it too.
        by: Fit a whole model in each level of these columns. With the arm among them, the reference arm has its own
            coefficients too.
        tail, proportional: As in `Independent`.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.JumpToReference("arm", "Placebo").describe()
        'Jump to reference (reference arm = Placebo)'
    """

    arm: str
    reference: object
    by: Columns | None = None
    tail: Tail = "followed"
    proportional: bool = field(default=False, kw_only=True)

    _baseline = "of like subjects in the reference arm"

    def describe(self) -> str:
        return f"Jump to reference{self._against}{self._within}"

    def _layout(self, subjects: Subjects, move: Move | None = None) -> CoxLayout:
        return super()._layout(subjects, Move(self.arm, self._reference_group(subjects)))
