"""What the assumptions that rest on the formula's Cox model share."""

from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._cox_layout import CoxLayout, Move, Proportional, lay_out
from jaxsurv.assumptions._cox_model import Parameters
from jaxsurv.assumptions._rival_model import hazard_model
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import SHAPES, Prepared, Subjects


class CoxBased(Assumption):
    """It has the fields `tail` and `proportional`. A subclass says where a dropout stands after leaving."""

    tail: Tail
    proportional: bool
    parameters: Parameters = "bootstrap"
    _takes = SHAPES
    _fits_formula = True

    def _arms_among(self, subjects: Subjects) -> list[str]:
        """Return the column of the arms that the assumption itself tells apart, if there is one."""
        return self._arms()

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        if self.proportional:
            return ()
        arms = self._arms_among(subjects)
        asked = subjects.compared or subjects.named or (() if arms else subjects.presumed_arm())
        others = [name for name in asked if not any(subjects.reads(name, arm) for arm in arms)]
        return tuple(name for name in (*arms, *others) if name not in self._by)

    def _layout(self, subjects: Subjects, move: Move | None = None) -> CoxLayout:
        return lay_out(subjects, self._by, None if self.proportional else self._apart(subjects), move)

    def _prepare(self, subjects: Subjects) -> Prepared:
        layout = self._layout(subjects)
        return hazard_model(subjects, layout, self.tail, self._arms_among(subjects), self.parameters).prepared()

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        return [Proportional(subjects, self._layout(subjects), tail=self.tail)]
