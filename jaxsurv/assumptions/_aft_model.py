"""What the assumptions that rest on a model of log time share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.core import Cohort, Drawn, Subjects, settle
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.standard import AftDesign
from jaxsurv.numerics import BATCH_TOLERANCE, EXACT_TOLERANCE, Accrual, Distribution, Fit, Status, log_survival, take
from jaxsurv.runtime import concrete, member, on_device, repeated


class LogTimes(NamedTuple):
    """What a draw needs. Log time is standardised, and −∞ at time 0."""

    cohort: Cohort
    covariates: Array
    log_time: Array
    centre: Array
    unit: Array

    @classmethod
    def of(cls, subjects: Subjects, design: AftDesign) -> "LogTimes":
        xp, cohort = subjects.xp, subjects.cohort
        logs = xp.where(cohort.time > 0, design.log_time(cohort.time), -xp.inf)
        return on_device(cls(cohort, design.matrix, logs, xp.asarray(design.log_centre), xp.asarray(design.log_unit)))

    def accrual(
        self, offset: Array, shape: Array, edges: Array, dist: Distribution, log_multiple: Array | None = None
    ) -> Accrual:
        """The hazard after censoring of subjects whose error is `offset` + `shape` × log time, times any multiple."""
        cohort = self.cohort

        def accrued(some: Array) -> Array:
            time = jnp.clip(edges, take(cohort.time, some)[:, None], take(cohort.end, some)[:, None])
            logs = (jnp.log(jnp.where(time > 0, time, 1.0)) - self.centre) / self.unit
            hazard = jnp.where(time > 0, -log_survival(take(offset, some)[:, None] + shape * logs, dist), 0.0)
            return (hazard - hazard[:, :1]) * (
                1.0 if log_multiple is None else jnp.exp(take(log_multiple, some))[:, None]
            )

        return Accrual(accrued, edges.size - 1)

    def completed(self, logs: Array, gamma: Array) -> Drawn:
        """From draws on the standardised scale."""
        time = jnp.exp(self.centre + self.unit * logs)
        return Drawn(*settle(self.cohort, gamma, time, time < jnp.inf))


class AftLine(NamedTuple):
    """A fit's parameters, and their gradient in each subject's weight."""

    estimate: Array
    changes: Array

    def at(self, weights: Array) -> Array:
        """To first order."""
        return self.estimate + (weights - 1) @ self.changes


class AftFitter:
    """One model of log time, fitted to some `members` of the subjects."""

    def __init__(self, subjects: Subjects, design: AftDesign, members: AnyArray, name: str) -> None:
        self._subjects, self._design, self._name = subjects, design, name
        self._members = subjects.cohort.weighting.weighed(members)

    def _fit(self, counts: AnyArray, start: AnyArray = None, tolerance: float = BATCH_TOLERANCE) -> Fit:
        cohort = self._subjects.cohort
        return self._design.fit(cohort.time, cohort.event, concrete(counts) * self._members, start, tolerance)

    def begin(self, batch: int) -> AnyArray:
        """See `Model.begin`. The observed fit goes through the program that the resamples will use."""
        everyone = concrete(repeated(self._subjects.cohort.weight, batch))
        fits = concrete(self._fit(everyone, tolerance=EXACT_TOLERANCE))
        self.observed = jax.tree.map(lambda leaf: leaf[0], fits)
        if self._subjects.sample is not None and self.observed.status != Status.CONVERGED:
            raise ConvergenceError(
                f"{self._name} cannot be fitted: {self.explain(fits, everyone, 0)}. Use fewer terms."
            )
        return self.observed.status != Status.CONVERGED.value

    def fit(self, counts: AnyArray) -> Fit:
        """From the observed fit."""
        return self._fit(counts, start=self.observed.estimate)

    def line(self) -> AftLine:
        """Of the observed fit."""
        cohort = self._subjects.cohort
        changes = self._design.changes(self.observed, cohort.time, cohort.event)
        return AftLine(self.observed.estimate, changes * (self._members * (cohort.time > 0))[:, None])

    def explain(self, fits: Fit, counts: Floats, place: int) -> str:
        """See `Model.explain`."""
        event = self._subjects.cohort.event & (counts[place] * self._members > 0)
        return self._design.explain(member(fits, place), event[: len(self._subjects.sample or event)])
