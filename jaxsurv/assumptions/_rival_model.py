"""After censoring, the time comes from the sum of the causes' hazards, and the cause in proportion to them there."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions._cox_law import TAIL_CELLS
from jaxsurv.assumptions._cox_layout import CoxLayout
from jaxsurv.assumptions._cox_model import CoxModel, Drawing, Parameters
from jaxsurv.assumptions._rival_law import CoxRivals, Hazards, RivalFit, RivalRows, multiples
from jaxsurv.assumptions._tail import Tail
from jaxsurv.core import (
    Cohort,
    Drawn,
    Expected,
    Profile,
    Replicates,
    Report,
    Subjects,
    Tally,
    Terms,
    cells,
    event_cells,
    name_cause,
)
from jaxsurv.data import listing, plural
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.numerics import Status, draw_cause, first_slot, take
from jaxsurv.runtime import compiled, concrete, member, on_device, repeated

_MOST_STRATA = 50
"""That the model for an unknown cause takes."""


def hazard_model(
    subjects: Subjects, layout: CoxLayout, tail: Tail, pools: Sequence[str] = (), parameters: Parameters = "bootstrap"
) -> CoxModel:
    """A Cox model for the event, or one for each cause."""
    if subjects.cohort.causes > 1:
        return RivalModel(subjects, layout, tail, pools)
    return CoxModel(subjects, layout, tail, pools, parameters)


class Lifetimes(NamedTuple):
    """All that is random in an imputation. With unknown causes the hazards wait for γ."""

    fit: RivalFit
    counts: Array
    uniform: Array
    hazards: Hazards | None


@compiled()
def fit_batch(rows: RivalRows, counts: Array, start: tuple[Array, Array]) -> RivalFit:
    """To each bootstrap sample, with no shift."""

    def one(counts: Array) -> RivalFit:
        odds = rows.fit_odds(counts, start[1])
        shares = rows.shares(None if odds is None else odds.estimate, jnp.zeros(rows.known.shape[::-1]))
        return RivalFit(rows.fit_hazards(counts, shares, start[0]), odds)

    return jax.vmap(one)(counts)


@compiled()
def hazards_batch(rows: RivalRows, betas: Array, counts: Array) -> Hazards:
    """Where every cause is known."""
    return jax.vmap(lambda beta, own: rows.hazards(beta, rows.known, own, None))(betas, counts)


@compiled("goes_on")
def draw_batch(drawn: Lifetimes, gamma: Array, rows: RivalRows, fixed: Drawing, goes_on: bool) -> Drawn:
    """Complete each imputation of a batch."""
    cohort, (own, last), slot_time = fixed[:3]

    def one(drawn: Lifetimes, gamma: Array) -> Drawn:
        hazards, shares = drawn.hazards, rows.known
        if hazards is None:
            fit = rows.refitted(drawn.fit, drawn.counts, gamma)
            shares = rows.shares(None if fit.odds is None else fit.odds.estimate, gamma)
            hazards = rows.hazards(fit.hazards.estimate, shares, drawn.counts, None)
        baselines = (hazards.going_on(slot_time, rows.cox.risk.opens) if goes_on else hazards).baselines
        rates, reserve = (hazards.rates * multiples(gamma)).T, -jnp.log(drawn.uniform[:, 0])
        jumps, cumulative, late, last_event = (each.T for each in baselines)

        def accrued(slot: Array) -> Array:
            return jnp.sum(rates * (take(cumulative, slot) - take(cumulative, own)), axis=1)

        slot, failed = first_slot(accrued, reserve, own, last)
        tail, time = rates * take(late, own), jnp.where(failed, take(slot_time, slot), jnp.inf)
        if goes_on:
            wait = jnp.where(tail.sum(axis=1) > 0, (reserve - accrued(last)) / tail.sum(axis=1), jnp.inf)
            time = jnp.where(failed, time, jnp.maximum(take(last_event[:, 0], own), cohort.time) + wait)
        largest, weights = gamma.max(axis=0), jnp.where(failed[:, None], rates * take(jumps, slot), tail)
        weights = jnp.where((largest == jnp.inf)[:, None], hazards.at_once(gamma, own, rows.cox.risk.opens), weights)
        cause = 1 + draw_cause(jnp.where(cohort.imputed[:, None], weights, shares[: own.size]), drawn.uniform[:, 1])
        done = fixed.settled(largest, time, slot)
        return done._replace(status=jnp.where(done.event, cause, 0).astype(jnp.int8))

    lanes = gamma.reshape(len(gamma), cohort.causes, -1)
    return jax.vmap(one)(drawn, jnp.broadcast_to(lanes, (len(drawn.counts), *lanes.shape[1:])))


def _features(subjects: Subjects, cohort: Cohort, terms: Terms) -> AnyArray | None:
    """Return the columns of the model for an unknown cause: an intercept for each baseline, log time and the terms."""
    xp = subjects.xp
    if not subjects.unknown_causes:
        return None
    if terms.strata.count > _MOST_STRATA:
        raise DataError(
            f"With unknown causes the limit is {_MOST_STRATA} baselines. Merge strata, or make them a term."
        )
    least = xp.min(xp.where(cohort.event & (cohort.time > 0), cohort.time, xp.inf))
    logs = xp.log(xp.maximum(cohort.time, xp.minimum(least, 1e100)))
    centred = logs - xp.sum(logs * cohort.event) / cohort.event.sum()
    strata = terms.strata.codes[:, None] == xp.arange(terms.strata.count)
    return xp.column_stack([1.0 * strata, centred, concrete(terms.matrix)])


class RivalModel(CoxModel):
    """Its events of unknown cause are given one too."""

    rival_fit: RivalFit

    def __init__(self, subjects: Subjects, layout: CoxLayout, tail: Tail, pools: Sequence[str]) -> None:
        super().__init__(subjects, layout, tail, pools)
        causes, features, terms = subjects.cohort.causes, _features(subjects, layout.cohort, self._terms), self.width
        known = 1.0 * (layout.cohort.status[:, None] == subjects.xp.arange(1, causes + 1))
        self.scheme, self.width = self.scheme._replace(uniforms=2), causes * (terms + 4)
        self._causes = on_device((known, features))
        self._starts = np.zeros((causes, terms)), np.zeros(0 if features is None else (causes - 1) * features.shape[1])

    @property
    def _rivals(self) -> RivalRows:
        return RivalRows(self._rows, *self._causes)

    def _fit_observed(self, batch: int) -> tuple[AnyArray, AnyArray, AnyArray]:
        counts = repeated(self.subjects.cohort.weight, batch)
        fits = concrete(self.fit(counts))
        self.rival_fit, failed = jax.tree.map(lambda leaf: leaf[0], fits), self.failed(fits)[0]
        if self.subjects.sample is not None and failed:
            raise ConvergenceError(
                f"The imputation model cannot be fitted: {self.explain(fits, np.asarray(counts), 0)}. Merge a rare "
                "cause with another, or use fewer terms."
            )
        hazards, odds = self.rival_fit
        self._starts = hazards.estimate, self._starts[1] if odds is None else odds.estimate
        return failed, hazards.estimate, concrete(self._causes[0]).T

    def fit(self, counts: AnyArray) -> RivalFit:  # type: ignore[override]
        return fit_batch(self._rivals, self._by_row(counts), self._starts)

    def failed(self, fits: RivalFit) -> AnyArray:  # type: ignore[override]
        failed = (concrete(fits.hazards.status) != Status.CONVERGED.value).any(axis=1)
        return failed if fits.odds is None else failed | (concrete(fits.odds.status) != Status.CONVERGED.value)

    def explain(self, fits: RivalFit, counts: Floats, place: int) -> str:  # type: ignore[override]
        own, sample = member(fits.hazards, place), self.subjects.sample
        assert sample is not None
        for cause in np.flatnonzero(own.status != Status.CONVERGED).tolist():
            event = (self.subjects.cohort.status == cause + 1) & (counts[place] > 0)
            return f"for {name_cause(sample, cause + 1)}, {self._cause(member(own, cause), event)}"
        return "the model for the unknown causes has no estimate"

    def lifetimes(self, replicates: Replicates) -> Lifetimes:  # type: ignore[override]
        fits, counts, hazards = replicates.fits, self._by_row(replicates.counts), None
        if fits.odds is None:
            hazards = hazards_batch(self._rivals, fits.hazards.estimate, counts)
        return Lifetimes(fits, counts, replicates.uniform, hazards)

    def draw(self, lifetimes: Lifetimes, gamma: AnyArray) -> Drawn:  # type: ignore[override]
        return draw_batch(lifetimes, gamma, self._rivals, self._drawing, goes_on=self._tail == "constant")

    def draw_with_profile(self, lifetimes: object, offset: Floats, scale: Floats, profile: Profile) -> Drawn:
        raise DataError("`profile` cannot take competing risks. Give each cause a constant γ.")

    def expected(self, landmark: float | None) -> Expected:
        subjects, tail = self.subjects, None
        edges, support = event_cells(subjects, self._grid, self._terms.strata.count, landmark, self._later)
        supports = [support]
        if self._tail == "constant":
            tail, later = cells(subjects, TAIL_CELLS, landmark, self._first_tail())
            supports.append(later)
        places = self._span, self._stratum, edges, tail
        return Expected(CoxRivals(self._rivals, self.rival_fit, subjects.cohort, *places), supports)

    def start(self, terms: Terms) -> None:
        return None

    def _report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        report, sample = super()._report(tallies, m), self.subjects.sample
        assert sample is not None
        names = listing([name_cause(sample, 1 + k) for k in range(len(sample.causes))], 12)
        report = report.with_note(f"Each cause has a Cox model of its own: {names}.")
        if not (unknown := int(np.sum(sample.status < 0))):
            return report
        return Report({**report.entries, "events_of_unknown_cause": unknown}, report.notes).with_note(
            f"The cause of {plural(unknown, 'event')} is unknown. With no shift, it is like that of the known ones "
            "with the same terms and time, by a multinomial logit in those and log time."
        )
