"""Dropouts keep the benefit that they have had, and gain no more."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions._aft_model import AftFitter, AftLine, LogTimes
from jaxsurv.assumptions._cox_layout import Move, Proportional, lay_out
from jaxsurv.assumptions._reference_based import ArmBased
from jaxsurv.core import (
    CELLS,
    WEIGHTS,
    Drawn,
    Expected,
    Model,
    Modelled,
    Prepared,
    Replicates,
    Report,
    Scheme,
    Subjects,
    cells,
    modelled_columns,
)
from jaxsurv.data import Level, Sample
from jaxsurv.numerics import Accrual, Fit, Status, draw_log_times, error_line
from jaxsurv.runtime import compiled, concrete


@dataclass(frozen=True)
class CopyIncrements(ArmBased):
    """After censoring at c, the hazard h_ref(t) × h_arm(c) / h_ref(c), from a Weibull model in each arm.

    A dropout keeps the hazard that they had reached, and it then changes as the reference arm's does. The formula may
    have no `strata()`.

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

    _takes = (WEIGHTS,)
    _fits_formula = True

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

    def _prepare(self, subjects: Subjects) -> Prepared:
        base = self._checked_reference(subjects)
        return Prepared([_IncrementsModel(subjects, self.arm, base)], lambda tallies, m: Report({}))


class _Arms(NamedTuple):
    rows: LogTimes
    arm: AnyArray
    reference: AnyArray

    def gap(self, parameters: Array) -> Array:
        """The log of each subject's own hazard at their censoring over the reference arm's, from each arm's model."""
        log_time = jnp.where(self.rows.cohort.time > 0, self.rows.log_time, 0.0)
        offsets, shapes = jax.vmap(lambda each: error_line(each, self.rows.covariates, "weibull"))(parameters)
        log_hazards = offsets + shapes[:, None] * log_time + jnp.log(shapes)[:, None]
        return log_hazards[self.arm, jnp.arange(self.arm.size)] - log_hazards[self.reference]


@compiled()
def increments_batch(estimates: list[Array], arms: _Arms, uniform: Array, gamma: Array) -> Drawn:
    """Times under the reference arm's Weibull hazard, scaled to meet each subject's own at their censoring."""
    rows = arms.rows

    def one(parameters: Array, gamma: Array, uniform: Array) -> Array:
        shift = gamma + arms.gap(parameters)
        return draw_log_times(parameters[arms.reference], rows.covariates, rows.log_time, shift, uniform, "weibull")

    finite = jnp.broadcast_to(gamma.clip(-600, 600), uniform.shape[:2])
    return rows.completed(jax.vmap(one)(jnp.stack(estimates, axis=1), finite, uniform[..., 0]), gamma)


class _IncrementsLaw(NamedTuple):
    lines: list[AftLine]
    arms: _Arms
    edges: AnyArray

    def pieces(self, weights: Array) -> list[Accrual]:
        parameters, rows = jnp.stack([line.at(weights) for line in self.lines]), self.arms.rows
        offset, shape = error_line(parameters[self.arms.reference], rows.covariates, "weibull")
        return [rows.accrual(offset, shape, self.edges, "weibull", self.arms.gap(parameters))]


class _IncrementsModel(Model):
    def __init__(self, subjects: Subjects, arm: str, base: int) -> None:
        arms, terms = subjects.groups([arm]), subjects.terms()
        shared = terms.keep(subjects.estimable(terms, arms, base))
        design, members = subjects.aft(shared, "weibull"), [arms.codes == group for group in range(arms.count)]
        real = slice(None if subjects.sample is None else len(subjects.sample))
        self.subjects, self.width = subjects, len(shared.names)
        self.scheme = Scheme((arm,), [Level(arms.name(group), own[real]) for group, own in enumerate(members)])
        self._fitters = [
            AftFitter(subjects, design, own, f"The Weibull model for {arms.name(group)}")
            for group, own in enumerate(members)
        ]
        self._arms = _Arms(LogTimes.of(subjects, design), arms.codes, np.int32(base))

    def begin(self, batch: int) -> AnyArray:
        return self.subjects.xp.stack([fitter.begin(batch) for fitter in self._fitters]).any()

    def fit(self, counts: AnyArray) -> list[Fit]:
        return [fitter.fit(counts) for fitter in self._fitters]

    def failed(self, fits: list[Fit]) -> AnyArray:
        return (self.subjects.xp.stack([concrete(fit.status) for fit in fits]) != Status.CONVERGED.value).any(axis=0)

    def explain(self, fits: list[Fit], counts: Floats, place: int) -> str:
        arm = max(arm for arm, fit in enumerate(fits) if np.asarray(fit.status)[place] != Status.CONVERGED)
        return self._fitters[arm].explain(fits[arm], counts, place)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        return increments_batch([fit.estimate for fit in lifetimes.fits], self._arms, lifetimes.uniform, gamma)

    def expected(self, landmark: float | None) -> Expected:
        edges, support = cells(self.subjects, CELLS, landmark)
        return Expected(_IncrementsLaw([fitter.line() for fitter in self._fitters], self._arms, edges), [support])
