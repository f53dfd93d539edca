"""What the assumptions that name an arm share (Atkinson, Kenward, Clayton and Carpenter 2019)."""

from jaxsurv.assumptions._base import Assumption, Needs
from jaxsurv.core import Subjects
from jaxsurv.data import Frame, Table, as_factor_term, columns_read, parse_formula, show
from jaxsurv.errors import DataError, spelt


class ArmBased(Assumption):
    """It has the fields `arm` and `reference`. The arm is added to the formula's terms if it is not among them."""

    arm: str | None
    reference: object

    @property
    def _against(self) -> str:
        return "" if self.reference is None else f" (reference {self.arm} = {show(self.reference)})"

    def _references(self) -> dict[str, object]:
        return {} if self.arm is None or self.reference is None else {self.arm: self.reference}

    def _arms(self) -> list[str]:
        return [] if self.arm is None else [self.arm]

    def _needs(self, formula: str, data: Frame) -> Needs:
        arm, table, right = self.arm, Table.of(data), parse_formula(formula)[1]
        if arm is None:
            return super()._needs(formula, data)
        table.require(arm)
        if arm not in self._by and any(arm in columns_read(text, table) for text in right.strata):
            raise DataError(f"{arm} is in strata(), and must be a term: the arms' hazards have to be comparable.")
        if arm not in right.columns(table):
            formula += f" + {as_factor_term(arm, table)}"
        return super()._needs(formula, data)

    def _reference_group(self, subjects: Subjects) -> int:
        """Return the reference's place among the arms, and refuse a covariate that only describes the treatment."""
        arm, sample = str(self.arm), subjects.sample
        base = subjects.level(arm, self.reference)
        if sample is not None:
            members = subjects.groups([arm]).codes[: len(sample)] == base
            for name in sample.right.columns(sample.table):
                column = sample.table.column(name)
                if name != arm and column[members].nunique() == 1 < column.nunique() < len(sample):
                    raise DataError(
                        f"{name} is constant in the reference arm, and so describes the treatment: dropouts cannot "
                        "keep it and take the reference's hazard. Remove it from the formula, or give it as "
                        f"{spelt('arm')}."
                    )
        return base
