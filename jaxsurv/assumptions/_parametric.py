"""Dropouts fare as like subjects who stayed, by a parametric model (Hsu 2015, Section 3.2; Jackson 2014, 3.5)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions._aft_model import AftFitter, AftLine, LogTimes
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._cox_layout import Proportional, lay_out
from jaxsurv.assumptions._cox_model import Parameters
from jaxsurv.core import (
    CELLS,
    WEIGHTS,
    Drawn,
    Expected,
    Model,
    Part,
    Prepared,
    Replicates,
    Report,
    Scheme,
    Subjects,
    Tally,
    cells,
)
from jaxsurv.data import Columns
from jaxsurv.estimators.standard import NAMES
from jaxsurv.numerics import Accrual, Distribution, Fit, Status, draw_log_times, error_line, perturb
from jaxsurv.runtime import compiled, concrete


@dataclass(frozen=True)
class Parametric(Assumption):
    """After censoring, the hazard of like subjects who stayed, by an accelerated failure time model of the formula.

    Unlike a Cox model's, its hazard goes on after the last event.

    Args:
        dist: "weibull", "exponential", "lognormal" or "loglogistic".
        by: Fit a model in each level of these columns, as in each of the formula's `strata()`.
        parameters: Each imputation takes its own from a "bootstrap" sample, or from the "normal" approximation.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Parametric("lognormal", by="arm").describe()
        'Log-normal imputation, within arm'
    """

    dist: Distribution = "weibull"
    by: Columns | None = None
    parameters: Parameters = field(default="bootstrap", kw_only=True)

    _takes = (WEIGHTS,)
    _ignorable = _fits_formula = True
    _baseline = "of like subjects who stayed"

    def describe(self) -> str:
        return f"{NAMES[self.dist]} imputation{self._within}"

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        if self.dist != "weibull" and self.dist != "exponential":
            return super()._proportional(subjects)
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        layout = lay_out(subjects, list(dict.fromkeys([*self._by, *subjects.strata])))
        return [Proportional(subjects, layout, self.dist)]

    def _prepare(self, subjects: Subjects) -> Prepared:
        sample, cohort = subjects.sample, subjects.cohort
        if sample is not None:
            sample.require_logs()
        last_event = subjects.xp.where(cohort.event, cohort.time, 0.0).max()
        models = [
            _AftModel(part, group, self, last_event)
            for group, part in enumerate(subjects.within(list(dict.fromkeys([*self._by, *subjects.strata]))))
            if sample is None or part.subjects.cohort.imputed.any()
        ]

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            return Report(
                {} if tallies is None else {"draws_past_last_event": sum(int(one["past"]) for one in tallies)}
            )

        return Prepared(models, report)


@compiled("dist")
def draw_batch(fits: Fit, rows: LogTimes, uniform: Array, gamma: Array, dist: Distribution) -> Drawn:
    """From each member's own fit, or from normal draws about a single one."""
    parameters = fits.estimate
    if parameters.ndim == 1:
        normal = jax.scipy.special.ndtri(uniform[:, : parameters.size, 1])
        parameters = jax.vmap(lambda each: perturb(fits, each, dist))(normal)
    finite = jnp.broadcast_to(gamma.clip(-700, 700), uniform.shape[:2])
    draw = jax.vmap(lambda each, own, drawn: draw_log_times(each, rows.covariates, rows.log_time, own, drawn, dist))
    return rows.completed(draw(parameters, finite, uniform[..., 0]), gamma)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AftLaw:
    line: AftLine
    rows: LogTimes
    edges: AnyArray
    dist: Distribution = field(metadata={"static": True})

    def pieces(self, weights: Array) -> list[Accrual]:
        offset, shape = error_line(self.line.at(weights), self.rows.covariates, self.dist)
        return [self.rows.accrual(offset, shape, self.edges, self.dist)]


class _AftModel(Model):
    def __init__(self, part: Part, group: int, assumption: Parametric, last_event: float) -> None:
        self.subjects, self.width, self.refits = (
            part.subjects,
            len(part.terms.names) + 1,
            assumption.parameters == "bootstrap",
        )
        self.scheme = Scheme((), part.terms.levels, 1, group) if self.refits else Scheme((), (), 2, group)
        design = part.subjects.aft(part.terms, assumption.dist)
        self._fitter = AftFitter(
            part.subjects, design, part.subjects.cohort.weight, f"The imputation model for {part.name}"
        )
        self._rows, self._dist, self._last_event = LogTimes.of(part.subjects, design), assumption.dist, last_event

    def begin(self, batch: int) -> AnyArray:
        return self._fitter.begin(batch)

    def fit(self, counts: AnyArray) -> Fit:
        return self._fitter.fit(counts) if self.refits else self._fitter.observed

    def failed(self, fits: Fit) -> AnyArray:
        return concrete(fits.status) != Status.CONVERGED.value

    def explain(self, fits: Fit, counts: Floats, place: int) -> str:
        return self._fitter.explain(fits, counts, place)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        return draw_batch(lifetimes.fits, self._rows, lifetimes.uniform, gamma, dist=self._dist)

    def expected(self, landmark: float | None) -> Expected:
        edges, support = cells(self.subjects, CELLS, landmark)
        return Expected(_AftLaw(self._fitter.line(), self._rows, edges, self._dist), [support])

    def tally(self, drawn: Drawn, size: int) -> Tally:
        return {"past": np.sum((np.asarray(drawn.event) & (np.asarray(drawn.time) > self._last_event))[:size])}
