"""Each group's curve had everyone been in it, as a function of fractional data: standardised, or doubly robust."""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.core import Answer, SumPayoffs
from jaxsurv.estimands._curves import Curve, CurveRule, GroupSums, group_curves, group_curves_of_cause, last_followed
from jaxsurv.estimands._hazard_ratio import CoxFunctional
from jaxsurv.numerics import (
    NOTHING,
    TIE_TOLERANCE,
    Fit,
    Fractional,
    Status,
    Sums,
    Ties,
    baseline_jumps,
    cause_chances,
    cause_score,
    fit_causes,
    following,
    fractional_score,
    mean_incidence,
)


class Models(NamedTuple):
    """The fits on which adjusted curves rest, or their estimates."""

    hazards: list[Tree]
    """Of the cause of interest, and then of any others together."""
    propensity: Tree = None


def with_intercept(matrix: AnyArray) -> Array:
    """Return the columns of the propensity model."""
    return jnp.column_stack([jnp.ones(len(matrix)), matrix])


def fit_propensities(matrix: AnyArray, members: AnyArray) -> Fit:
    """Fit a multinomial logit. `members` has each row's weight under its own group."""
    return fit_causes(with_intercept(matrix), members, jnp.zeros((members.shape[1] - 1) * (matrix.shape[1] + 1)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class AdjustedFunctional:
    """A rule of the adjusted curves, as a `Functional`. The risk sets are within the groups."""

    group: AnyArray
    matrix: AnyArray
    varying: AnyArray
    """Those of the columns whose effects differ by group."""
    counted: AnyArray
    """1 for each subject's last row, by which they count in the population."""
    setting: AnyArray
    start: AnyArray
    """See `SumsFunctional.start`."""
    until: AnyArray
    """The curves are flat after this time."""
    groups: int = field(metadata={"static": True})
    rule: CurveRule = field(metadata={"static": True})
    cells: int = field(metadata={"static": True})
    ties: Ties = field(metadata={"static": True})
    competing: bool = field(metadata={"static": True})
    doubly_robust: bool = field(metadata={"static": True})

    def _members(self) -> Array:
        return 1.0 * (self.group[:, None] == jnp.arange(self.groups))

    def _design(self) -> Array:
        by_group = self._members()[:, 1:, None] * self.matrix[:, None, self.varying]
        return jnp.hstack([self.matrix, by_group.reshape(len(self.matrix), -1)])

    def _cox(self) -> CoxFunctional:
        size = (design := self._design()).shape[1]
        return CoxFunctional(design, None, np.ones(size), np.arange(size), self.ties, False)

    def _kinds(self, data: Fractional) -> list[Fractional]:
        return [data, data.of_rivals()] if self.competing else [data]

    def _rates(self, beta: Array) -> Array:
        """Return each row's multiple of each group's baseline, as (groups, rows)."""
        shared, own = jnp.split(beta, [self.matrix.shape[1]])
        own = jnp.pad(own.reshape(self.groups - 1, self.varying.size), ((1, 0), (0, 0)))
        return jnp.exp(self.matrix @ shared + own @ self.matrix[:, self.varying].T)

    def _columns(self, estimates: Models) -> Array:
        """Return what is summed over risk sets: 1, the rate of each kind, and for double robustness 1 / propensity."""
        columns = [jnp.ones(len(self.matrix)), *(jnp.exp(self._design() @ beta) for beta in estimates.hazards)]
        if self.doubly_robust:
            chances = cause_chances(estimates.propensity, with_intercept(self.matrix))
            columns.append(1 / jnp.sum(chances * self._members(), axis=1))
        return jnp.column_stack(columns)

    def _slot_groups(self, data: Fractional) -> Array:
        """Mark each slot's group, as (slots, groups)."""
        stratum = jnp.cumsum(data.risk.opens) - 1
        present = jnp.where(data.weight > 0, self.group, -1).astype(stratum.dtype)
        owner = jnp.full_like(stratum, -1).at[stratum[data.risk.exit]].max(present)
        return owner[stratum, None] == jnp.arange(self.groups)

    def _read(self, data: Fractional, estimates: Models, weight: Array, sums: Sums, tied: Array) -> Answer:
        """`weight` is each row's in the population, and `tied` counts the events of interest in each slot."""
        order, last = jnp.argsort(data.slot_time), last_followed(data, self._members())
        time, mine = data.slot_time[order], self._slot_groups(data)[order]
        mine &= (time[:, None] > self.start * (1 + TIE_TOLERANCE)) & (sums.at_risk[order, :1] > NOTHING)
        jumps = baseline_jumps(sums, tied, len(estimates.hazards), self.ties)[:, None, order] * mine.T
        weight = weight * self.counted
        population, spared = jnp.broadcast_to(weight / weight.sum(), (self.groups, weight.size)), jnp.ones(())
        if self.doubly_robust:
            balanced = weight * self._columns(estimates)[:, -1] * self._members().T
            population -= balanced / balanced.sum(axis=1, keepdims=True)
            at_risk, dying, rivals = jax.tree.map(lambda totals: totals[order, -1:] * mine, sums)
            curves = group_curves_of_cause if self.competing else group_curves
            spared = curves(GroupSums(at_risk, dying, data.risk.opens, time, last, rivals)).survival
        used = jnp.sum((time <= self.until * (1 + TIE_TOLERANCE)) & (time < jnp.inf))
        rates = jnp.stack([self._rates(beta) for beta in estimates.hazards])
        spared -= jnp.pad(mean_incidence(jumps, rates, population, used, self.cells), ((0, 0), (1, 0)))
        times = jnp.tile(jnp.append(0.0, time), (self.groups, 1))
        return self.rule.of_curves(Curve(times, spared, jnp.zeros_like(times), last), self.setting)

    def _answer(self, data: Fractional, fits: Models) -> Answer:
        """An infinite coefficient does no harm, since it only predicts that a level has no event."""
        estimates = _estimates(fits)
        answer = self._read(data, estimates, data.weight, data.sums(self._columns(estimates)), data.tied())
        failed = jnp.stack([fit.status == Status.NOT_CONVERGED.value for fit in fits.hazards]).any()
        return answer._replace(estimate=jnp.where(failed, jnp.nan, answer.estimate), models=fits)

    def _known(self, weight: Array) -> Array:
        return (weight * self.counted)[:, None] * self._members()

    def solve(self, data: Fractional, start: Array) -> Answer:
        cox = self._cox()
        hazards = [cox.solve(kind, jnp.zeros(cox.places.size)).detail for kind in self._kinds(data)]
        propensity = fit_propensities(self.matrix, self._known(data.weight)) if self.doubly_robust else None
        return self._answer(data, Models(hazards, propensity))

    def moved(self, answer: Answer, data: Fractional) -> Answer:
        (hazards, propensity), cox = answer.models, self._cox()
        hazards = [cox.moved_fit(fit, kind) for fit, kind in zip(hazards, self._kinds(data), strict=True)]
        if propensity is not None:
            features, known = with_intercept(self.matrix), self._known(data.weight)
            propensity = following(propensity, lambda at: cause_score(at, features, known))
        return self._answer(data, Models(hazards, propensity))

    def payoffs(self, answer: Answer, term: Array, data: Fractional) -> SumPayoffs:
        """A row acts through the sums, through each model's score, and as one of the population."""
        fits: Models = answer.models
        estimates, kinds = _estimates(fits), range(len(fits.hazards))
        sums, through_sums = jax.vjp(lambda estimates: data.sums(self._columns(estimates)), estimates)
        direct, own, of_sums, of_tied = jax.grad(
            lambda *parts: self._read(data, *parts).estimate[term], argnums=(0, 1, 2, 3)
        )(estimates, data.weight, sums, data.tied())
        slopes: Models = jax.tree.map(jnp.add, direct, *through_sums(of_sums))
        if self.doubly_robust:
            features, along = with_intercept(self.matrix), fits.propensity.covariance @ slopes.propensity
            own += jax.grad(lambda w: along @ cause_score(estimates.propensity, features, self._known(w)))(data.weight)
        columns, size = self._columns(estimates), sums.at_risk.shape[1]
        for kind in kinds:
            column = self._design() @ (fits.hazards[kind].covariance @ slopes.hazards[kind])
            columns = jnp.column_stack([columns, column, columns[:, 1 + kind] * column])

        def linear(sums: Sums, tied: Array) -> Array:
            total = of_tied @ tied
            total += sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b[:, :size]), of_sums, sums)))
            for kind in kinds:
                places = np.array([0, size + 2 * kind, 1 + kind, size + 2 * kind + 1])
                events = data.of_rivals().tied() if kind else tied
                at_risk, *endings = jax.tree.map(itemgetter((slice(None), places)), sums)
                total += fractional_score(Sums(at_risk, endings[kind]), events, self.ties)
            return total

        return replace(SumPayoffs.of(linear, columns, data, False), in_any_fate=own)


def _estimates(fits: Models) -> Models:
    return Models([fit.estimate for fit in fits.hazards], fits.propensity and fits.propensity.estimate)
