"""Dropouts keep the benefit that they have had, and gain no more."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxsurv.assumptions._cox_layout import Move, Proportional, lay_out
from jaxsurv.assumptions._log_time import LogTimeBased, LogTimes
from jaxsurv.assumptions._reference_based import ArmBased
from jaxsurv.core import Cohort, Continuous, Estimated, Modelled, Prepared, Subjects, modelled_columns
from jaxsurv.data import Level, Sample


@dataclass(frozen=True)
class CopyIncrements(ArmBased, LogTimeBased):
    """After censoring at c, the hazard h_ref(t) × h_arm(c) / h_ref(c), from a Weibull model in each arm.

    A dropout keeps the hazard that they had reached, and it then changes as the reference arm's does. The formula may
    have no `strata()`. With competing risks that holds for each cause.

    Args:
        arm: The column of the arms.
        reference: Its control level, whose own dropouts keep their hazard. Contrasts are against it too.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.CopyIncrements("arm", "Placebo").describe()
        'Copy increments (reference arm = Placebo)'
    """

    arm: str
    reference: object

    def describe(self) -> str:
        return f"Copy increments{self._against}"

    def _modelled(self, sample: Sample) -> Modelled:
        return modelled_columns([sample.right], [self.arm], sample.table)

    def _checked_reference(self, subjects: Subjects) -> int:
        base, sample = self._reference_group(subjects), subjects.sample
        if sample is not None:
            sample.right.refuse_specials()
            sample.right.require_plain("Copy increments")
            sample.require_logs(sample.event | subjects.cohort.imputed[: len(sample)])
        return base

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        layout = lay_out(subjects, [self.arm], move=Move(self.arm, self._checked_reference(subjects)))
        return [Proportional(subjects, layout, "weibull", continuous=True)]

    def lay_out(self, subjects: Subjects) -> Prepared:
        """The arms' models have the columns that vary in the reference arm, and the bootstrap stays within the arms."""
        base, arms, terms = self._checked_reference(subjects), subjects.groups([self.arm]), subjects.terms()
        real = slice(None if subjects.sample is None else len(subjects.sample))
        levels = [Level(arms.name(arm), arms.codes[real] == arm) for arm in range(arms.count)]
        shared, name = terms.keep(subjects.estimable(terms, arms, base)), "The Weibull model"
        return Prepared([self._model(subjects, shared, "weibull", arms, base, pools=arms.by, levels=levels, name=name)])

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> Continuous:
        """Return the reference arm's hazard, scaled to meet each subject's own at their censoring."""
        design: LogTimes = cohort.design
        offsets, shapes = jax.vmap(design.lines)(fitted.start.estimate)
        logs = (
            offsets + shapes * jnp.where(cohort.time > 0, design.scale.standardised(cohort.time), 0.0) + jnp.log(shapes)
        )
        gap = jnp.sum(design.members[:, None] * logs, axis=0) - logs[design.reference]
        return design.hazard(fitted.start.estimate[design.reference], cohort, jnp.exp(gap))
