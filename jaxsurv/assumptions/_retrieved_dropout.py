"""Dropouts fare as those who stopped treatment and stayed in follow-up."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._cox import CoxBased
from jaxsurv.assumptions._cox_layout import CoxLayout, Move, split_at_stopping
from jaxsurv.assumptions._reference_based import ArmBased
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import Prepared, Subjects
from jaxsurv.data import evaluate, is_later, listing
from jaxsurv.errors import DataError, spelt
from jaxsurv.runtime import pad


@dataclass(frozen=True)
class RetrievedDropout(ArmBased, CoxBased):
    """After censoring, the hazard off treatment, by the formula's Cox model with a term for being off it.

    Args:
        stopped: The column with each subject's time of stopping treatment; missing if they did not.
        arm: The column of the arms, each of which gets its own term for being off treatment. By default it is the
            formula's term that has a few values, if only one does. With none, all subjects share one term.
        reference: The control level. If nobody in it was followed off treatment, its dropouts keep their hazard. By
            default it is the first level.
        tail, proportional: As in `Independent`.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.RetrievedDropout("stopped", arm="arm", reference=0).describe()
        'Retrieved dropout (reference arm = 0)'
    """

    stopped: str
    arm: str | None = None
    reference: object = None
    tail: Tail = "followed"
    proportional: bool = field(default=False, kw_only=True)

    def describe(self) -> str:
        return f"Retrieved dropout{self._against}{self._within}"

    def _stopping_times(self, subjects: Subjects) -> AnyArray:
        sample, cohort = subjects.sample, subjects.cohort
        if sample is None:
            return subjects.numbers("stopped", self.stopped, cohort.weight < 0)
        value = evaluate(self.stopped, sample.table) if isinstance(self.stopped, str) else None
        if value is None or value.kind != "number":
            raise DataError(
                f"Retrieved dropout needs {spelt('stopped')}: a column with the time of stopping treatment, or missing."
            )
        sample.table.refuse(
            value.data < 0, f"{spelt('stopped')} ({self.stopped}) is negative", "It is on the outcome's clock."
        )
        problem = f"The column {sample.outcome.time} is 0"
        sample.table.refuse(sample.time == 0, problem, "Nobody can be at risk for no time.")
        return pad(np.asarray(value.data), cohort.time.size, np.nan)

    def _arms_among(self, subjects: Subjects) -> list[str]:
        candidates = subjects.factors() if self.arm is None else [self.arm]
        if len(candidates) > 1:
            raise DataError(f"Any of {listing(candidates)} could be the arm. Name it with {spelt('arm')}.")
        return candidates

    def _layout(self, subjects: Subjects, move: Move | None = None) -> CoxLayout:
        cohort, stopped = subjects.cohort, self._stopping_times(subjects)
        arm = next(iter(self._arms_among(subjects)), None)
        arms, off = subjects.groups([arm] if arm else []), is_later(cohort.time, stopped)
        base = 0 if arm is None or self.reference is None else subjects.level(arm, self.reference)
        groups = {}
        for group in range(arms.count):
            members = arms.codes == group
            if subjects.sample is None or (off & members).any():
                groups[f"off treatment, {arms.name(group)}"] = members
            elif (group != base or arm is None) and (cohort.imputed & members).any():
                raise DataError(
                    f"In {arms.name(group)} nobody was followed after stopping treatment, so there is no hazard to "
                    "take."
                )
        return split_at_stopping(subjects, super()._layout(subjects), stopped, off, groups)

    def lay_out(self, subjects: Subjects) -> Prepared:
        (models, report, _), arms = super().lay_out(subjects), self._arms_among(subjects)
        note = f"Each level of {arms[0]} has its own" if arms else "All subjects share one"
        return Prepared(
            models, lambda *counts: report(*counts).with_note(f"{note} hazard ratio for being off treatment.")
        )
