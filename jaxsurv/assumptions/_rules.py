"""Censoring rules: a dropout has the event at a stated time, or does not have it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._cox_layout import Proportional, groups_apart, lay_out
from jaxsurv.core import Cohort, Continuous, Model, Modelled, Prepared, Subjects
from jaxsurv.data import PerSubject, Sample, is_later, label

_Subjects = TypeVar("_Subjects", bound=Subjects)


@dataclass(frozen=True)
class _NoHazard(Continuous):
    """Nothing happens until `end`. The design has the weights of the causes for an event there."""

    def mix(self, cohort: Cohort) -> Array:
        return cohort.design[:, None] * jnp.ones_like(cohort.time)


class _Rule(Assumption):
    """It has no hazard, so a finite γ changes nothing. At γ = +∞ a dropout still fails on leaving."""

    _takes_intervals = True

    @staticmethod
    def fit(cohort: Cohort) -> tuple[()]:
        """There is nothing to estimate."""
        return ()

    @staticmethod
    def hazard_after_censoring(fitted: object, cohort: Cohort) -> Continuous:
        """Return a hazard of 0."""
        return _NoHazard(lambda rows, time: jnp.zeros((cohort.causes, rows.size)), lambda amount: amount + jnp.inf)

    def _ruled(self, subjects: Subjects) -> AnyArray:
        return subjects.cohort.imputed

    def _causes(self, subjects: Subjects) -> AnyArray:
        return np.ones(subjects.cohort.causes)

    def lay_out(self, subjects: Subjects) -> Prepared:
        hazard = self.hazard_after_censoring
        return Prepared([Model(subjects=subjects, fit=self.fit, hazard=hazard, design=self._causes(subjects))])

    def _modelled(self, sample: Sample) -> Modelled:
        """A rule is meant to ignore the terms, so nothing counts as omitted."""
        return (frozenset(sample.table.frame.columns),)

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        layout = lay_out(subjects, (), groups_apart(subjects, []))
        return [Proportional(subjects, layout, rule=self.lay_out(subjects).models[0])]


@dataclass(frozen=True, eq=False)
class Event(_Rule):
    """The dropout has the event at a stated time.

    Args:
        at: The time: a number, an array, a column or an expression. By default it is when they left. Where it is
            missing they stay censored, and where it is after their `end` they are free of the event until then.
        cause: With competing risks, the cause of that event.

    Example:
        >>> import jaxsurv as js
        >>> rules = {"reason == 'withdrew'": js.assumptions.Event(), "reason == 'lost'": js.assumptions.NoEvent()}
        >>> analysis = js.analyse("Surv(time, event) ~ arm", js.datasets.trial(), assume=rules, end="end")
        >>> float(analysis.estimate(js.estimands.HazardRatio("arm")).summary()["mc_error"].item())
        0.0
    """

    at: PerSubject | None = None
    cause: object = field(default=None, kw_only=True)

    def describe(self) -> str:
        when = "on leaving" if self.at is None else f"at {self.at if np.ndim(self.at) == 0 else 'a given time'}"  # type: ignore[arg-type]
        return f"An event {when}"

    def _causes(self, subjects: Subjects) -> AnyArray:
        return np.eye(subjects.cohort.causes)[subjects.cause(self.cause)[0] - 1]

    def _settled(self, subjects: _Subjects, chosen: AnyArray) -> _Subjects:
        xp, time = subjects.xp, subjects.cohort.time
        at = time if self.at is None else subjects.times("at", self.at)
        problem = f"In Event(), {label('at', self.at)} is before the dropout left"
        subjects.refuse(chosen & is_later(time, at), problem, "Check that both have the same unit and origin.")
        return subjects.only(~(chosen & xp.isnan(at))).failing_by(xp.where(chosen, at, np.nan))


@dataclass(frozen=True)
class NoEvent(_Rule):
    """The dropout is free of the event until `end`, or until it is known to have happened, by `event_by`."""

    def describe(self) -> str:
        return "No event before the planned end"
