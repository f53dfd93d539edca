"""Failure and dropout depend on each other, to a stated degree."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._tail import Reach
from jaxsurv.core import (
    COMPETING,
    ENTRY,
    Cohort,
    Estimated,
    Model,
    Modelled,
    Prepared,
    Report,
    Span,
    Steps,
    Subjects,
    Tally,
    Timeline,
    grouping_columns,
)
from jaxsurv.data import Columns, Sample, listing, real_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import Family, RiskSets, jump_of_one_event, log_density, margins, running_sums, take

_STRONGEST = 0.95


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _CopulaRows:
    """What no bootstrap sample changes. The risk sets' events are the failures and the dropouts alike."""

    risk: RiskSets
    span: Span
    stretch: AnyArray
    """See `Stretch.events`."""
    theta: AnyArray
    family: Family = field(metadata={"static": True})


@dataclass(frozen=True)
class Copula(Assumption):
    """The times of failure and of dropout are joined by an Archimedean copula (Rivest and Wells 2001).

    The formula's terms play no part: each group has the copula-graphic curve. Censoring at `end`, and that of anyone
    who is not imputed, is independent of both. After a group's last event the hazard is as in `Independent`.

    Args:
        family: "clayton" (the dependence is strongest late), "gumbel" (early) or "frank" (throughout).
        tau: Kendall's τ, up to 0.95. Above 0, those who leave early would have failed early; 0 gives Kaplan-Meier's
            curve. Only "frank" can be negative.
        by: The columns whose levels each have their own curve, as the compared groups and the formula's `strata()` do.

    Example:
        >>> import jaxsurv as js
        >>> js.assumptions.Copula("clayton", 0.3, by="arm").describe()
        "A Clayton copula with Kendall's τ = 0.3, within arm"
    """

    family: Literal["clayton", "frank", "gumbel"]
    tau: float
    by: Columns | None = None

    _cannot_take: ClassVar = {
        ENTRY: "It joins the chances of failing and of leaving from the origin, which late entrants do not show.",
        COMPETING: "It joins two times, and says nothing of how dropout depends on each cause.",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("family", self.family, ("clayton", "frank", "gumbel"))
        if real_number("tau", self.tau, -_STRONGEST, _STRONGEST, closed=True) < 0 and self.family != "frank":
            raise DataError(
                f"`tau` is {self.tau:g}, and a {self.family.title()} copula's cannot be negative. Use 'frank'."
            )

    def describe(self) -> str:
        return f"A {self.family.title()} copula with Kendall's τ = {self.tau:g}{self._within}"

    def _generator(self) -> tuple[Family, float]:
        """The family, and its parameter θ."""
        tau = float(self.tau)
        if abs(tau) < 1e-6:
            return "independent", 1.0
        if self.family != "frank":
            return self.family, 2 * tau / (1 - tau) if self.family == "clayton" else 1 / (1 - tau)

        def excess(theta: float) -> float:
            return 1 - 4 * scipy.integrate.quad(lambda x: 1 - x / np.expm1(x), 0, theta)[0] / theta**2 - abs(tau)

        return "frank", float(np.sign(tau) * scipy.optimize.brentq(excess, abs(tau), 100.0, xtol=1e-13))

    def _modelled(self, sample: Sample) -> Modelled:
        return (frozenset[str]().union(*grouping_columns([*self._by, *sample.right.strata], sample.table).values()),)

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        return tuple(name for name in subjects.compared or subjects.presumed_arm() if name not in self._by)

    def lay_out(self, subjects: Subjects) -> Prepared:
        """Each group has a slot for each of its failures and dropouts, and for each step of its tail."""
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        cohort = subjects.cohort
        groups = subjects.groups(list(dict.fromkeys([*self._by, *self._apart(subjects), *subjects.strata])))
        reach = Reach.of(subjects, cohort, groups, groups.codes)
        points, until = reach.points(), reach.of_subjects(cohort, groups.codes)
        grid = subjects.grid(dataclasses.replace(cohort, status=cohort.event | cohort.imputed), groups, points)
        span, (family, theta) = Span.on(grid, cohort, groups.codes, until), self._generator()
        stretch = reach.stretch(grid, subjects.groups(subjects.strata).count).events[0]

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            tails = reach.report(cohort, groups.codes, "followed")
            return tails.with_note(f"Each level of {listing(groups.by)} has its own curve.") if groups.by else tails

        model = Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            design=_CopulaRows(grid.risk, span, stretch, np.float64(theta), family),
            timeline=Timeline(grid=grid, strata=groups, later=points[0]),
            reach=until,
            pools=groups.by,
            new_times=points[0].size,
        )
        return Prepared([model], report)

    @staticmethod
    def fit(cohort: Cohort) -> Estimated:
        """Find the copula-graphic margins, and the cumulative hazard after each group's last event."""
        design: _CopulaRows = cohort.design
        weight, failed = cohort.weight, cohort.event
        one_event = jump_of_one_event(weight, weight * failed, cohort.weighting.counted(1.0) * failed, design.risk)
        tail = running_sums(design.stretch * one_event, design.risk.opens)
        return Estimated(None, (margins(design.risk, failed, weight, design.theta, design.family), tail))

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> Steps:
        """Return −log P(T > t | T > c, dropout at c), and then the tail."""
        design: _CopulaRows = cohort.design
        (failure, dropout, jump), tail = fitted.derived

        def since_censoring(rows: Array | slice) -> Callable[[Array], Array]:
            left = design.span.left[rows]

            def density(slot: Array) -> Array:
                return log_density(take(failure, slot), dropout[left], jump[left], design.theta, design.family)

            def accrued(slot: Array) -> Array:
                falls = jnp.where(take(failure, slot) > failure[left], density(left) - density(slot), 0.0)
                return (falls + (take(tail, slot) - tail[left]))[None]

            return accrued

        return Steps(design.span, since_censoring)
