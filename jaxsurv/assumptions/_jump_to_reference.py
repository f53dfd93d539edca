"""Dropouts lose their treatment's effect at once."""

from dataclasses import dataclass

from jaxsurv.assumptions._cox_layout import Move, Proportional, lay_out
from jaxsurv.assumptions._cox_model import Tail
from jaxsurv.assumptions._reference_based import ArmBased
from jaxsurv.assumptions._rival_model import hazard_model
from jaxsurv.core import SHAPES, Prepared, Subjects
from jaxsurv.data import Columns


@dataclass(frozen=True)
class JumpToReference(ArmBased):
    """After censoring, the hazard of a like subject in the reference arm, by the formula's Cox model.

    Args:
        arm: The column of the arms. It is added to the formula's terms if it is not among them.
        reference: Its control level, whose own dropouts keep their hazard. Contrasts are against it too.
        by: Fit a model in each level of these columns. With the arm among them, the hazard comes from the reference
            arm's own model, and the arms' hazards need not be proportional.
        tail: As in `Independent`.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.JumpToReference("arm", "Placebo").describe()
        'Jump to reference (reference arm = Placebo)'
    """

    arm: str
    reference: object
    by: Columns | None = None
    tail: Tail = "zero"

    _takes = SHAPES
    _baseline = "of like subjects in the reference arm"

    def describe(self) -> str:
        return f"Jump to reference{self._against}{self._within}"

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        return [Proportional(subjects, lay_out(subjects, self._by, Move(self.arm, self._reference_group(subjects))))]

    def _prepare(self, subjects: Subjects) -> Prepared:
        return hazard_model(subjects, self._proportional(subjects)[0].layout, self.tail, [self.arm]).prepared()
