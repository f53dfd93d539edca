"""The hazard after censoring from a Cox model (Jackson 2014). Every Cox-based assumption draws through this."""

import dataclasses
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.assumptions._baselines import within_cells
from jaxsurv.assumptions._cox_law import TAIL_CELLS, CoxLaw, CoxRows, SmallStrata, coefficient_changes, observed_effects
from jaxsurv.assumptions._cox_layout import CoxLayout
from jaxsurv.assumptions._tail import Reach, Tail
from jaxsurv.core import (
    Cohort,
    Drawn,
    Expected,
    Model,
    Prepared,
    Profile,
    Replicates,
    Report,
    Scheme,
    Subjects,
    Support,
    Tally,
    Terms,
    cells,
    is_weighted,
    settle,
)
from jaxsurv.data import is_later
from jaxsurv.errors import ConvergenceError, DataError, spelt
from jaxsurv.estimators.standard import explain_failure, fit_batch, remedy_for
from jaxsurv.numerics import (
    BATCH_TOLERANCE,
    Baseline,
    Clock,
    Fit,
    RiskSets,
    Status,
    draw_slots_with_profile,
    draw_times,
    excused,
    group_maxima,
    replicate_key,
    reserve_under,
)
from jaxsurv.runtime import compiled, concrete, member, on_device, pad, repeated, to_host

Parameters = Literal["bootstrap", "normal"]
_PROFILE_CELLS = 2**20
_REFITS = 2
"""How often β is fitted again, with the small strata's effects at the last β as an offset."""


class Lifetimes(NamedTuple):
    """All that is random in an imputation."""

    hazard: Baseline
    log_reserve: Array
    """The log of the baseline hazard that each subject can absorb after censoring at γ = 0: log(−log U) − xβ."""


class Placing(NamedTuple):
    """From the slots of the model's baselines to those of the formula's strata, on which an analysis needs no sort."""

    of_slot: AnyArray
    left: AnyArray
    reached: AnyArray
    ended: AnyArray


class Drawing(NamedTuple):
    """What every draw needs to know of the subjects."""

    cohort: Cohort
    span: tuple[AnyArray, AnyArray]
    """The slot in which each left, and the last in which they may fail."""
    slot_time: AnyArray
    reach: AnyArray
    placing: Placing | None

    def settled(self, gamma: AnyArray, time: AnyArray, slot: AnyArray) -> Drawn:
        """Complete the data from the dropouts' times of failure, which may be infinite, and from their slots."""
        xp, cohort = time.__array_namespace__(), self.cohort
        time, event = settle(cohort, gamma, time, time < np.inf, self.reach)
        if self.placing is None:
            return Drawn(time, event)
        of_slot, left, reached, ended = self.placing
        slot = xp.where(event, of_slot[slot], xp.where(gamma == -np.inf, ended, reached))
        return Drawn(time, event, xp.where(cohort.imputed & (gamma != np.inf), slot, left))


def _lifetimes(rows: CoxRows, beta: Array, counts: Array, uniform: Array) -> Lifetimes:
    hazard, after = rows.hazard(beta, counts)
    return Lifetimes(hazard, jnp.log(-jnp.log(uniform)) - after)


@compiled()
def lifetimes_batch(rows: CoxRows, beta: Array, counts: Array, uniform: Array) -> Lifetimes:
    """From the fit to each bootstrap sample."""
    return jax.vmap(lambda *own: _lifetimes(rows, own[0], own[1], own[2][:, 0]))(beta, counts, uniform)


@compiled()
def normal_lifetimes_batch(rows: CoxRows, fit: Fit, seed: Array, members: Array) -> Lifetimes:
    """With β from its normal approximation, and the hazard at the mean covariates held at its estimate."""
    root = jnp.linalg.cholesky(fit.covariance + jnp.diag(1.0 * rows.absorbed))

    def one(index: Array) -> Lifetimes:
        first, second = jax.random.split(replicate_key(seed, index, 0 * index))
        change = root @ jax.random.normal(first, fit.estimate.shape, jnp.float64)
        uniform = jax.random.uniform(second, (len(rows.after),), jnp.float64, minval=2.0**-60)
        drawn = _lifetimes(rows, fit.estimate, rows.observed, uniform)
        return drawn._replace(log_reserve=drawn.log_reserve - rows.after @ change)

    return jax.vmap(one)(members)


@compiled("goes_on")
def draw_batch(drawn: Lifetimes, gamma: Array, fixed: Drawing, goes_on: bool) -> Drawn:
    """Complete each imputation of a batch."""

    def one(hazard: Baseline, reserve: Array) -> tuple[Array, Array]:
        return draw_times(hazard, reserve, fixed.span, fixed.slot_time, fixed.cohort.time, goes_on)

    return fixed.settled(gamma, *jax.vmap(one)(drawn.hazard, reserve_under(drawn.log_reserve, gamma)))


_draw_with_profile = compiled()(jax.vmap(draw_slots_with_profile, in_axes=(0, 0, None, None)))


class CoxModel(Model):
    """The bootstrap stays within `pools`, and within the strata unless some are small."""

    cheap = True
    _changes: AnyArray | None = None

    def __init__(
        self,
        subjects: Subjects,
        layout: CoxLayout,
        tail: Tail,
        pools: Sequence[str] = (),
        parameters: Parameters = "bootstrap",
    ) -> None:
        xp, cohort, rows, baselines = subjects.xp, subjects.cohort, layout.cohort, layout.baselines
        strata, self._stratum = baselines.cells()
        self._terms, self._absorbed = terms, absorbed = within_cells(subjects, rows, layout.terms, strata)
        self.subjects, self._layout, self._tail, self.width = subjects, layout, tail, len(terms.names)
        self.refits = parameters == "bootstrap"
        within = (*(baselines.strata.by if baselines.small is None else ()), *baselines.levels().by, *pools)
        self.scheme = Scheme(within, terms.levels if self.refits else ())

        reach, followed = Reach.of(subjects, rows, strata, self._stratum), tail == "followed"
        if followed and not subjects.reads_curves and baselines.groups.count > 1:
            reach = reach.smoothed(cohort, rows, strata, self._stratum)
        self._reach = reach
        self._later, later_strata = reach.points() if followed else (xp.zeros(0), strata.codes[:0])
        self.reach = reach.of_subjects(cohort, self._stratum) if followed else cohort.end
        self.new_times = sys.maxsize if tail == "constant" else self._later.size
        self._grid = grid = subjects.grid(rows, strata, (self._later, later_strata))
        own = grid.locate(self._stratum, cohort.time)
        self._span = own, xp.where(cohort.imputed, grid.locate(self._stratum, self.reach), own)
        self._drawing = on_device(Drawing(cohort, self._span, grid.time, self.reach, self._placing(later_strata)))

        small = None
        if baselines.small is not None:
            codes = xp.where(baselines.small[baselines.strata.codes], baselines.strata.codes, baselines.strata.count)
            effects = xp.zeros((rows.causes, rows.time.size))
            small = SmallStrata(codes, effects, xp.zeros(rows.causes), baselines.strata.count)
        self._rows = on_device(
            CoxRows(
                matrix=terms.matrix,
                offset=terms.offset,
                risk=grid.risk,
                clock=Clock(grid.time, rows.time, rows.entry, rows.weighting.counted(rows.weight)),
                after=terms.matrix if layout.after is None else concrete(layout.after) * ~absorbed,
                observed=rows.weight,
                weighting=rows.weighting,
                absorbed=absorbed,
                stretch=reach.stretch(grid, xp.max(baselines.kinds()) + 1) if followed else None,
                small=small,
                ties=subjects.ties if layout.proportional else "efron",
                product_limit=not layout.proportional,
            )
        )

    def _placing(self, later_strata: AnyArray) -> Placing | None:
        """Offer a grid in the formula's strata, if each baseline lies within one and all draws fall on slots."""
        subjects, layout, own = self.subjects, self._layout, self._terms.strata
        leaves_stratum = layout.move is not None and layout.move.arm in subjects.strata
        if self._tail == "constant" or layout.baselines.small is not None or leaves_stratum:
            return None
        cohort, self.strata = subjects.cohort, subjects.terms().strata
        within = group_maxima(self.strata.codes, own.codes[: cohort.time.size], own.count)
        self.grid = grid = subjects.grid(cohort, self.strata, (self._later, within[later_strata]))
        times = subjects.xp.minimum(self._grid.time, cohort.end.max())
        ends = (grid.locate(self.strata.codes, time) for time in (self.reach, cohort.end))
        return Placing(grid.locate(within[self._grid.strata(own.count)], times), grid.risk.exit, *ends)

    @property
    def smoothed(self) -> bool:  # type: ignore[override]
        return bool(is_later(self._reach.last_seen, self._reach.thin).any())

    def prepared(self) -> Prepared:
        """As the only model of an assumption."""
        return Prepared([self], self._report)

    def _fit_observed(self, batch: int) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return whether the fit failed, and each cause's coefficients and its share of each event."""
        self._risk, self._start = repeated((self._grid.risk, np.zeros(self.width)), batch)
        fits = self._fit(repeated(self.subjects.cohort.weight, batch))
        self.observed = jax.tree.map(lambda leaf: leaf[0], fits)
        self._start = repeated(self.observed.estimate, batch)
        if self.subjects.sample is not None and self.observed.status != Status.CONVERGED:
            event = self.subjects.sample.event
            remedy = remedy_for(self._terms.levels, event)
            raise ConvergenceError(
                f"The imputation model cannot be fitted: {self._cause(self.observed, event)}. {remedy}"
            )
        failed = self.observed.status != Status.CONVERGED.value
        return failed, self.observed.estimate[None], 1.0 * self._layout.cohort.event[None]

    def begin(self, batch: int) -> AnyArray:
        self._batch = batch
        failed, betas, shares = self._fit_observed(batch)
        for _ in range(0 if self._rows.small is None else _REFITS):
            effects, variances = observed_effects(self._rows, betas, shares)
            small = dataclasses.replace(self._rows.small, effects=effects, variances=variances)
            self._rows = dataclasses.replace(self._rows, small=small)
            failed, betas, shares = self._fit_observed(batch)
        return failed

    def _cause(self, fit: Fit, event: Flags) -> str:
        terms = self._terms
        return explain_failure(fit, terms.levels, event[: len(self.subjects.sample or event)], terms.names)

    def _by_row(self, counts: AnyArray) -> AnyArray:
        if self._layout.extra is None:
            return concrete(counts) if is_weighted(self.subjects.cohort) else counts
        return self.subjects.xp.concatenate([concrete(counts), concrete(counts) * self._layout.extra], axis=1)

    def _fit_to(self, matrix: AnyArray, offset: AnyArray, risk: RiskSets, counts: AnyArray, start: AnyArray) -> Fit:
        counts, rows = self._layout.cohort.weighting.counted(self._by_row(counts)), self._rows
        tolerance, scale = np.float64(BATCH_TOLERANCE), rows.weighting.scale
        return concrete(fit_batch(matrix, risk, counts, scale, start, tolerance, ties=rows.ties, offset=offset))

    def _fit(self, counts: AnyArray) -> Fit:
        known = concrete(self._rows).known() if self._rows.small is not None else self._rows.offset
        return excused(self._fit_to(self._rows.matrix, known, self._risk, counts, self._start), self._absorbed)

    @cached_property
    def _proportional(self) -> AnyArray:
        """Each cause's coefficients if the compared groups shared their baseline, so that they have one too."""
        subjects, layout, batch = self.subjects, self._layout, self._batch
        strata, found = layout.baselines.strata.cross(layout.baselines.levels()), []
        for cause in range(1, layout.cohort.causes + 1):
            rows = dataclasses.replace(layout.cohort, status=layout.cohort.status == cause)
            risk, counts, start = repeated(
                (subjects.grid(rows, strata).risk, subjects.cohort.weight, np.zeros(len(layout.terms.names))), batch
            )
            fit = self._fit_to(layout.terms.matrix, layout.terms.offset, risk, counts, start)
            found.append(np.where(fit.status[0] == Status.CONVERGED, fit.estimate[0], np.nan))
        return np.stack(found)

    def fit(self, counts: AnyArray) -> Fit | None:
        return self._fit(counts) if self.refits else None

    def failed(self, fits: Fit | None) -> AnyArray:
        return fits is not None and fits.status != Status.CONVERGED.value

    def explain(self, fits: Fit, counts: Floats, place: int) -> str:
        return self._cause(member(fits, place), self.subjects.cohort.event & (counts[place] > 0))

    def lifetimes(self, replicates: Replicates) -> Lifetimes:
        members, seed, counts, uniform, fits = replicates
        if self.refits:
            return lifetimes_batch(self._rows, fits.estimate, self._by_row(counts), uniform)
        return normal_lifetimes_batch(self._rows, self.observed, seed, members)

    def draw(self, lifetimes: Lifetimes, gamma: AnyArray) -> Drawn:
        return draw_batch(lifetimes, gamma, self._drawing, goes_on=self._tail == "constant")

    def draw_with_profile(self, lifetimes: Lifetimes, offset: Floats, scale: Floats, profile: Profile) -> Drawn:
        """Subjects go in blocks, to bound the memory."""
        if self._tail == "constant":
            raise DataError(f"`profile` is taken at the hazard's steps, and {spelt('tail', 'constant')} has none.")
        cohort, (own, last), slot_time = self.subjects.cohort, self._span, self._grid.time
        log_reserve, imputed = np.asarray(lifetimes.log_reserve), np.flatnonzero(cohort.imputed)
        slot, event = (np.tile(values, (len(log_reserve), 1)) for values in (own, cohort.event))
        grid, width = np.arange(slot_time.size)[:, None], min(own.size, max(_PROFILE_CELLS // slot_time.size, 1))
        for first in range(0, imputed.size, width):
            rows = imputed[first : first + width]
            when, who = np.nonzero((grid > own[rows]) & (grid <= last[rows]))
            shape = profile.at(slot_time[when], cohort.time[rows[who]])
            multiplier = np.zeros((grid.size, width))
            multiplier[when, who] = np.exp(np.minimum(offset[rows[who]] + scale[rows[who]] * shape, 600.0))
            block = lifetimes.hazard.jumps, pad(log_reserve[:, rows], width), multiplier, pad(last[rows], width)
            slot[:, rows], event[:, rows] = (part[:, : rows.size] for part in to_host(_draw_with_profile(*block)))
        return to_host(self._drawing).settled(offset, np.where(event, slot_time[slot], np.inf), slot)

    def expected(self, landmark: float | None) -> Expected:
        subjects, grid, strata = self.subjects, self._grid, self._terms.strata
        if self._changes is None:
            self._changes = coefficient_changes(self._rows, self.observed)
        if self._layout.move is not None:  # a dropout's baseline then lies in their own stratum, but not in their arm
            strata = dataclasses.replace(strata, by=tuple(name for name in strata.by if name != self._layout.move.arm))
        supports, edges = [Support(grid.time, strata, grid.strata(strata.count), self._later)], None
        if self._tail == "constant":
            edges, tail = cells(subjects, TAIL_CELLS, landmark, self._first_tail())
            supports.append(tail)
        law = CoxLaw(self._rows, self.observed.estimate, self._changes, subjects.cohort, self._span, edges)
        return Expected(law, supports)

    def _first_tail(self) -> AnyArray:
        """No dropout's tail begins before this."""
        if self.subjects.sample is None:
            return 0.0
        cohort, last = self.subjects.cohort, self._reach.last_event.max(axis=0)[self._stratum]
        return np.min(np.maximum(last, cohort.time), where=cohort.imputed, initial=cohort.end.max())

    def start(self, terms: Terms) -> AnyArray | None:
        return self._start if terms is self._layout.terms else None

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        if cause is None and self.subjects.cohort.causes > 1:
            return None
        return self._layout.effects(self.subjects.cohort, self._proportional[(cause or 1) - 1])

    def tally(self, drawn: Drawn, size: int) -> Tally:
        followed = self._reach.past_last_event(self.subjects.cohort, self._stratum)[1]
        return {"past": np.sum(~np.asarray(drawn.event)[:size] & followed)}

    def _report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        entries, notes = self._reach.report(self.subjects.cohort, self._stratum, self._tail)
        if tallies and self._tail == "zero":
            entries = {**entries, "draws_past_last_event": int(tallies[0].get("past", 0))}
        if not self.refits and m:
            notes += ("β is drawn from its normal approximation, and the baseline hazard's uncertainty is left out.",)
        return Report(entries, (*self._layout.baselines.describe(), *notes))
