"""Failure and dropout depend on each other, to a stated degree."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._base import Assumption
from jaxsurv.assumptions._tail import Reach
from jaxsurv.core import (
    Cohort,
    Drawn,
    Expected,
    Model,
    Modelled,
    Prepared,
    Replicates,
    Report,
    Scheme,
    Subjects,
    Tally,
    event_cells,
    grouping_columns,
    settle,
)
from jaxsurv.data import Columns, Sample, listing, real_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import (
    Accrual,
    Family,
    Margins,
    RiskSets,
    first_slot,
    jump_of_one_event,
    log_density,
    margins,
    reserve_under,
    running_sums,
    take,
)
from jaxsurv.runtime import compiled, on_device

_STRONGEST = 0.95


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

    def _prepare(self, subjects: Subjects) -> Prepared:
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        by = list(dict.fromkeys([*self._by, *self._apart(subjects), *subjects.strata]))
        model = _CopulaModel(subjects, by, *self._generator())
        return Prepared([model], model.report)


class _Fixed(NamedTuple):
    """What no bootstrap sample changes."""

    cohort: Cohort
    risk: RiskSets
    last: AnyArray
    """The last slot in which each dropout may fail."""
    slot_time: AnyArray
    reach: AnyArray
    stretch: AnyArray
    """See `Stretch.events`."""
    theta: AnyArray

    def fit(self, counts: Array, weights: Array, family: Family) -> tuple[Margins, Array]:
        """Return the margins, and the cumulative hazard after each group's last event."""
        failed = self.cohort.event
        jumps = self.stretch * jump_of_one_event(weights, weights * failed, counts * failed, self.risk)
        return margins(self.risk, failed, weights, self.theta, family), running_sums(jumps, self.risk.opens)

    def accrued(self, fit: tuple[Margins, Array], own: Array, slot: Array, family: Family) -> Array:
        """Return the hazard that a dropout who left in the slot `own` accrues up to a later slot."""
        (failure, dropout, dropout_jump), tail = fit
        at_dropout, later = (
            log_density(take(failure, each), take(dropout, own), take(dropout_jump, own), self.theta, family)
            for each in (own, slot)
        )
        falls = take(failure, slot) > take(failure, own)
        return jnp.where(falls, at_dropout - later, 0.0) + (take(tail, slot) - take(tail, own))


@compiled("family")
def margins_batch(fixed: _Fixed, counts: Array, family: Family) -> tuple[Margins, Array]:
    """Fit each bootstrap sample."""
    return jax.vmap(lambda each: fixed.fit(each, each, family))(counts)


@compiled("family")
def draw_batch(fits: tuple[Margins, Array], uniform: Array, gamma: Array, fixed: _Fixed, family: Family) -> Drawn:
    """Complete each imputation of a batch."""
    own = fixed.risk.exit

    def one(fit: tuple[Margins, Array], reserve: Array) -> tuple[Array, Array]:
        return first_slot(lambda slot: fixed.accrued(fit, own, slot, family), reserve, own, fixed.last)

    slot, failed = jax.vmap(one)(fits, reserve_under(jnp.log(-jnp.log(uniform[..., 0])), gamma))
    time = jnp.where(failed, take(fixed.slot_time, slot), jnp.inf)
    return Drawn(*settle(fixed.cohort, gamma, time, failed, fixed.reach))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _CopulaLaw:
    fixed: _Fixed
    group: AnyArray
    edges: AnyArray
    """By group, the slot that each cell ends with, after one that lies before them all."""
    family: Family = dataclasses.field(metadata={"static": True})

    def pieces(self, weights: Array) -> list[Accrual]:
        fixed = self.fixed
        fit = fixed.fit(fixed.cohort.weight, weights, self.family)

        def accrued(some: Array) -> Array:
            first = take(fixed.risk.exit, some)[:, None]
            slots = jnp.clip(take(self.edges, take(self.group, some)), first, take(fixed.last, some)[:, None])
            return fixed.accrued(fit, first, slots, self.family)

        return [Accrual(accrued, self.edges.shape[1] - 1)]


class _CopulaModel(Model):
    def __init__(self, subjects: Subjects, by: Sequence[str], family: Family, theta: float) -> None:
        cohort, groups = subjects.cohort, subjects.groups(by)
        self.subjects, self.scheme, self._family, self._groups = subjects, Scheme(tuple(by)), family, groups
        self._reach = reach = Reach.of(subjects, cohort, groups, groups.codes)
        points, self.reach = reach.points(), reach.of_subjects(cohort, groups.codes)
        self._later, self.new_times = points[0], points[0].size
        self._grid = grid = subjects.grid(
            dataclasses.replace(cohort, status=cohort.event | cohort.imputed), groups, points
        )
        last = subjects.xp.where(cohort.imputed, grid.locate(groups.codes, self.reach), grid.risk.exit)
        stretch = reach.stretch(grid, subjects.groups(subjects.strata).count).events[0]
        self._fixed = on_device(_Fixed(cohort, grid.risk, last, grid.time, self.reach, stretch, np.float64(theta)))

    def fit(self, counts: AnyArray) -> tuple[Margins, Array]:
        return margins_batch(self._fixed, counts, family=self._family)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        return draw_batch(lifetimes.fits, lifetimes.uniform, gamma, self._fixed, family=self._family)

    def expected(self, landmark: float | None) -> Expected:
        edges, support = event_cells(self.subjects, self._grid, self._groups.count, landmark, self._later)
        return Expected(_CopulaLaw(self._fixed, self._groups.codes, edges, self._family), [support])

    def report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        found = self._reach.report(self.subjects.cohort, self._groups.codes, "followed")
        by = listing(self._groups.by)
        return found.with_note(f"Each level of {by} has its own curve.") if by else found
