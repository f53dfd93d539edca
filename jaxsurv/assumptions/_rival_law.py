"""A Cox model for each cause, and a model for the causes that are unknown: their fit, and the hazards they give."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._cox_law import CoxRows, tail_accrual
from jaxsurv.core import Cohort
from jaxsurv.numerics import (
    LARGEST_GAMMA,
    TINY,
    Baseline,
    Fit,
    Rivals,
    cause_chances,
    cause_score,
    excused,
    fit_causes,
    fit_fractional_cox,
    fractional_scores,
    running_sums,
    take,
)


class RivalFit(NamedTuple):
    """Of one sample."""

    hazards: Fit
    """With the causes on the first axis."""
    odds: Fit | None


class Hazards(NamedTuple):
    """With the causes on the first axis."""

    baselines: Baseline
    rates: Float[Array, "causes subjects"]
    """The hazard ratios after censoring."""

    def going_on(self, slot_time: Array, opens: Array) -> "Hazards":
        """After its own last event, each cause has its late rate in a step at each later event of another cause."""
        jumps, _, rate, last_event = self.baselines
        final = last_event.max(axis=0)
        time = jnp.minimum(slot_time, final)
        jumps += jnp.where(time > last_event, rate * (time - jnp.roll(time, 1)), 0.0)
        cumulative = running_sums(jumps.T, opens).T
        return self._replace(baselines=Baseline(jumps, cumulative, rate, jnp.broadcast_to(final, rate.shape)))

    def at_once(self, gamma: Array, own: Array, opens: Array) -> Float[Array, "subjects causes"]:
        """The chances of each cause for a dropout who fails as they leave: by the whole hazard of those at γ = +∞."""
        later = running_sums(self.baselines.jumps.T, opens, reverse=True) - self.baselines.jumps.T
        whole = self.rates.T * take(self.baselines.cumulative.T + later, own)
        weights = jnp.where((gamma == gamma.max(axis=0)).T, whole + TINY**0.25, 0.0)
        return weights / weights.sum(axis=1, keepdims=True)


class RivalRows(NamedTuple):
    """An event of unknown cause is shared out among the causes, which is presmoothing."""

    cox: CoxRows
    known: Float[Array, "rows causes"]
    """1 under each row's own cause."""
    features: Float[Array, "rows columns"] | None
    """Of the model for the cause, if any is unknown."""

    def shares(self, odds: Array | None, gamma: Array) -> Float[Array, "rows causes"]:
        """The chance that each row's event is of each cause."""
        if self.features is None or odds is None:
            return self.known
        shift = jnp.tile(gamma.T.clip(-LARGEST_GAMMA, LARGEST_GAMMA), (len(self.known) // gamma.shape[1], 1))
        unknown = self.cox.risk.event & (self.known.sum(axis=1) == 0)
        return jnp.where(unknown[:, None], cause_chances(odds, self.features, shift), self.known)

    def fit_odds(self, counts: Array, start: Array) -> Fit | None:
        """To the events whose cause is known."""
        weighed = self.known * self.cox.fractional(counts, None).weight[:, None]
        return None if self.features is None else fit_causes(self.features, weighed, start)

    def fit_hazards(self, counts: Array, shares: Array, start: Array) -> Fit:
        """Fit each cause's Cox model."""
        cox, data = self.cox, self.cox.fractional(counts, None)

        def one(cause: Array, share: Array, start: Array) -> Fit:
            known = cox.known(cause)
            offset = 0.0 if known is None else known
            return fit_fractional_cox(data._replace(share=share), cox.matrix, offset, start, cox.ties)

        return excused(jax.vmap(one)(jnp.arange(len(start)), shares.T, start), cox.absorbed)

    def refitted(self, fit: RivalFit, counts: Array, gamma: Array) -> RivalFit:
        """To the unknown causes, as this γ shares them out."""
        if fit.odds is None:
            return fit
        shares = self.shares(fit.odds.estimate, gamma)
        return fit._replace(hazards=self.fit_hazards(counts, shares, fit.hazards.estimate))

    def hazards(self, betas: Array, shares: Array, counts: Array, weights: Array | None) -> Hazards:
        """A cause's late window is from its own events, and any of unknown cause."""
        possible = self.known.T + (self.known.sum(axis=1) == 0)
        baselines, after = self.cox.hazards(betas, shares.T, possible, counts, weights)
        return Hazards(baselines, jnp.exp(after))

    def moved(self, fit: RivalFit, weights: Array, gamma: Array) -> tuple[Array, Array]:
        """The observed fit's coefficients and shares under other weights, by one Newton step from its root."""
        cox, data, odds = self.cox, self.cox.fractional(self.cox.observed, weights), None
        if fit.odds is not None and self.features is not None:
            score = cause_score(fit.odds.estimate, self.features, self.known * data.weight[:, None])
            odds = fit.odds.estimate + fit.odds.covariance @ score
        shares = self.shares(odds, gamma)

        def one(cause: Array, own: Fit, share: Array) -> Array:
            known = cox.known(cause)
            predictor = cox.matrix @ own.estimate + (0.0 if known is None else known)
            score = fractional_scores(data._replace(share=share), cox.matrix, predictor, cox.ties)
            return own.estimate + own.covariance @ score

        return jax.vmap(one)(jnp.arange(shares.shape[1]), fit.hazards, shares.T), shares


def multiples(gamma: Array) -> Array:
    """exp γ, which is finite, and is 0 at −∞."""
    return jnp.where(gamma == -jnp.inf, 0.0, jnp.exp(gamma.clip(-LARGEST_GAMMA, LARGEST_GAMMA)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxRivals:
    """See `RivalLaw`. There is a `tail` if the hazards go on."""

    rows: RivalRows
    fit: RivalFit
    cohort: Cohort
    span: tuple[AnyArray, AnyArray]
    stratum: AnyArray
    edges: AnyArray
    tail: AnyArray | None

    def refitted(self, gamma: Array) -> "CoxRivals":
        return dataclasses.replace(self, fit=self.rows.refitted(self.fit, self.rows.cox.observed, gamma))

    def rivals(self, weights: Array, gamma: Array, focus: Array) -> tuple[list[Rivals], Array]:
        rows, (own, last), cohort = self.rows, self.span, self.cohort
        betas, shares = rows.moved(self.fit, weights, gamma)
        hazards = rows.hazards(betas, shares, rows.cox.observed, weights)
        baselines, rates = hazards if self.tail is None else hazards.going_on(rows.cox.clock.slot, rows.cox.risk.opens)

        def accrued(some: Array) -> Array:
            first = take(own, some)[:, None]
            slots = jnp.clip(take(self.edges, take(self.stratum, some)), first, take(last, some)[:, None])
            return rates[:, some, None] * (baselines.cumulative[:, slots] - baselines.cumulative[:, first])

        pieces = [Rivals(accrued, self.edges.shape[1] - 1, focus)]
        if self.tail is not None:
            begins = jnp.maximum(take(baselines.last_event[0], own), cohort.time)
            late = tail_accrual(rates * baselines.late_rate[:, own], begins, cohort.end, self.tail)
            pieces.append(Rivals(late, self.tail.size - 1, focus))
        at_once = hazards.at_once(gamma, own, rows.cox.risk.opens)
        return pieces, jnp.where(cohort.imputed[:, None], at_once, shares[: own.size]) @ focus
