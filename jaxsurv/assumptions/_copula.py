"""Failure and dropout depend on each other, to a stated degree."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._base import Assumption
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
from jaxsurv.data import Columns, Sample, is_later, plural, real_number
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import Accrual, Family, Margins, RiskSets, first_slot, log_density, margins, reserve_under, take
from jaxsurv.runtime import compiled, on_device

_STRONGEST = 0.95


@dataclass(frozen=True)
class Copula(Assumption):
    """The times of failure and of dropout are joined by an Archimedean copula (Rivest and Wells 2001).

    The formula's terms play no part: each group has the copula-graphic curve. Censoring at `end`, and that of anyone
    who is not imputed, is independent of both. There is no hazard after a group's last event.

    Args:
        family: "clayton" (the dependence is strongest late), "gumbel" (early) or "frank" (throughout).
        tau: Kendall's τ, up to 0.95. Above 0, those who leave early would have failed early; 0 gives Kaplan-Meier's
            curve. Only "frank" can be negative.
        by: The columns whose levels each have their own curve, such as the arm, as the formula's `strata()` do.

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

    def _prepare(self, subjects: Subjects) -> Prepared:
        if subjects.sample is not None:
            subjects.sample.right.refuse_specials()
        model = _CopulaModel(subjects, list(dict.fromkeys([*self._by, *subjects.strata])), *self._generator())
        return Prepared([model], model.report)


@compiled("family")
def margins_batch(risk: RiskSets, failed: Array, counts: Array, theta: Array, family: Family) -> Margins:
    """Of each bootstrap sample."""
    return jax.vmap(lambda each: margins(risk, failed, each, theta, family))(counts)


@compiled("family")
def draw_batch(
    fits: Margins, uniform: Array, gamma: Array, fixed: tuple[Cohort, Array, Array, Array, Array], family: Family
) -> Drawn:
    """Complete each imputation of a batch."""
    cohort, own, last, slot_time, theta = fixed

    def one(fit: Margins, reserve: Array) -> tuple[Array, Array]:
        def density(slot: Array) -> Array:
            return log_density(
                take(fit.failure, slot), take(fit.dropout, own), take(fit.dropout_jump, own), theta, family
            )

        def accrued(slot: Array) -> Array:
            return jnp.where(take(fit.failure, slot) > take(fit.failure, own), at_dropout - density(slot), 0.0)

        at_dropout = density(own)
        return first_slot(accrued, reserve, own, last)

    slot, failed = jax.vmap(one)(fits, reserve_under(jnp.log(-jnp.log(uniform[..., 0])), gamma))
    return Drawn(*settle(cohort, gamma, jnp.where(failed, take(slot_time, slot), jnp.inf), failed))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _CopulaLaw:
    risk: RiskSets
    fixed: tuple[Cohort, Array, Array, Array, Array]
    group: AnyArray
    edges: AnyArray
    """By group, the slot that each cell ends with, after one that lies before them all."""
    family: Family = dataclasses.field(metadata={"static": True})

    def pieces(self, weights: Array) -> list[Accrual]:
        cohort, own, last, _, theta = self.fixed
        fit = margins(self.risk, cohort.event, weights, theta, self.family)

        def accrued(some: Array) -> Array:
            first = take(own, some)[:, None]
            slots = jnp.clip(take(self.edges, take(self.group, some)), first, take(last, some)[:, None])
            dropout = take(fit.dropout, first), take(fit.dropout_jump, first)
            density = log_density(take(fit.failure, slots), *dropout, theta, self.family)
            return density[:, :1] - density

        return [Accrual(accrued, self.edges.shape[1] - 1)]


class _CopulaModel(Model):
    new_times = False

    def __init__(self, subjects: Subjects, by: Sequence[str], family: Family, theta: float) -> None:
        cohort, self._groups = subjects.cohort, subjects.groups(by)
        self.subjects, self.scheme, self._family = subjects, Scheme(tuple(by)), family
        grid = subjects.grid(dataclasses.replace(cohort, status=cohort.event | cohort.imputed), self._groups)
        last = subjects.xp.where(cohort.imputed, grid.locate(self._groups.codes, cohort.end), grid.risk.exit)
        self._grid = grid
        self._risk, self._fixed = on_device((grid.risk, (cohort, grid.risk.exit, last, grid.time, np.float64(theta))))

    def fit(self, counts: AnyArray) -> Margins:
        return margins_batch(self._risk, self.subjects.cohort.event, counts, self._fixed[-1], family=self._family)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        return draw_batch(lifetimes.fits, lifetimes.uniform, gamma, self._fixed, family=self._family)

    def expected(self, landmark: float | None) -> Expected:
        edges, support = event_cells(self.subjects, self._grid, self._groups.count, landmark)
        return Expected(_CopulaLaw(self._risk, self._fixed, self._groups.codes, edges, self._family), [support])

    def report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        cohort, last_event = self.subjects.cohort, np.full(self._groups.count, -np.inf)
        np.maximum.at(last_event, self._groups.codes[cohort.event], cohort.time[cohort.event])
        followed = int(np.sum(cohort.imputed & is_later(cohort.end, last_event[self._groups.codes])))
        note = f"There is no hazard after the last event. That touches {plural(followed, 'imputed subject')}."
        return Report({"subjects_followed_past_last_event": followed}, (note,) * bool(followed))
