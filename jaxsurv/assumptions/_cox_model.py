"""The hazard after censoring from a Cox model (Jackson 2014). Every Cox-based assumption draws through this."""

import copy
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
from jaxsurv.assumptions._cox_law import TAIL_CELLS, CoxLaw, CoxRows, coefficient_changes
from jaxsurv.assumptions._cox_layout import CoxLayout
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
from jaxsurv.data import is_later, plural
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.models import explain_failure, fit_batch, remedy_for
from jaxsurv.numerics import (
    BATCH_TOLERANCE,
    Baseline,
    Clock,
    Fit,
    Status,
    Ties,
    baseline,
    draw_slots_with_profile,
    draw_times,
    replicate_key,
    reserve_under,
)
from jaxsurv.runtime import compiled, concrete, member, on_device, pad, repeated, to_host

Tail = Literal["zero", "constant"]
Parameters = Literal["bootstrap", "normal"]
_PROFILE_CELLS = 2**20


class Lifetimes(NamedTuple):
    """All that is random in an imputation."""

    hazard: Baseline
    log_reserve: Array
    """The log of the baseline hazard that each subject can absorb after censoring at γ = 0: log(−log U) − xβ."""


def _lifetimes(rows: CoxRows, beta: Array, counts: Array, uniform: Array, ties: Ties) -> Lifetimes:
    before, after = rows.predictors(beta)
    return Lifetimes(baseline(before, rows.data(counts), rows.clock, ties), jnp.log(-jnp.log(uniform)) - after)


@compiled("ties")
def lifetimes_batch(rows: CoxRows, beta: Array, counts: Array, uniform: Array, ties: Ties) -> Lifetimes:
    """From the fit to each bootstrap sample."""
    return jax.vmap(lambda *own: _lifetimes(rows, own[0], own[1], own[2][:, 0], ties))(beta, counts, uniform)


@compiled("ties")
def normal_lifetimes_batch(rows: CoxRows, fit: Fit, seed: Array, members: Array, ties: Ties) -> Lifetimes:
    """With β from its normal approximation, and the hazard at the mean covariates held at its estimate."""

    def one(index: Array) -> Lifetimes:
        first, second = jax.random.split(replicate_key(seed, index, 0 * index))
        change = jnp.linalg.cholesky(fit.covariance) @ jax.random.normal(first, fit.estimate.shape, jnp.float64)
        uniform = jax.random.uniform(second, (len(rows.after),), jnp.float64, minval=2.0**-60)
        drawn = _lifetimes(rows, fit.estimate, rows.observed, uniform, ties)
        return drawn._replace(log_reserve=drawn.log_reserve - rows.after @ change)

    return jax.vmap(one)(members)


@compiled()
def draw_batch(
    drawn: Lifetimes, gamma: Array, cohort: Cohort, span: tuple[Array, Array], slot_time: Array, goes_on: Array
) -> Drawn:
    """Complete each imputation of a batch."""
    over_imputations = jax.vmap(lambda *own: draw_times(own[0], own[1], span, slot_time, cohort.time, goes_on))
    time, slot = over_imputations(drawn.hazard, reserve_under(drawn.log_reserve, gamma))
    return Drawn(*settle(cohort, gamma, time, time < jnp.inf), jnp.where(gamma == jnp.inf, span[0], slot))


_draw_with_profile = compiled()(jax.vmap(draw_slots_with_profile, in_axes=(0, 0, None, None)))


class CoxModel(Model):
    """The bootstrap stays within the strata and `pools`."""

    cheap = True
    _changes: AnyArray | None = None
    _last = "the last event"

    def __init__(
        self,
        subjects: Subjects,
        layout: CoxLayout,
        tail: Tail,
        pools: Sequence[str] = (),
        parameters: Parameters = "bootstrap",
    ) -> None:
        cohort, terms = subjects.cohort, layout.terms
        self.subjects, self._layout, self._tail, self.width = subjects, layout, tail, len(terms.names)
        self.refits, self.new_times = parameters == "bootstrap", tail == "constant"
        self.scheme = Scheme((*terms.strata.by, *pools), terms.levels if self.refits else ())
        self._grid = grid = subjects.grid(layout.cohort, terms.strata)
        if layout.after_stratum is None and layout.extra is None:
            self.grid, self.strata = grid, terms.strata
        self._stratum = terms.strata.codes[: cohort.time.size] if layout.after_stratum is None else layout.after_stratum
        own = grid.risk.exit if self.grid is not None else grid.locate(self._stratum, cohort.time)
        self._span = own, subjects.xp.where(cohort.imputed, grid.locate(self._stratum, cohort.end), own)
        observed, weighting = layout.cohort.weight, layout.cohort.weighting
        clock = Clock(grid.time, layout.cohort.time, layout.cohort.entry, weighting.counted(observed))
        after = terms.matrix if layout.after is None else layout.after
        self._rows = on_device(CoxRows(terms.matrix, terms.offset, grid.risk, clock, after, observed, weighting))
        self._drawing = on_device((cohort, self._span, grid.time))

    def prepared(self) -> Prepared:
        """As the only model of an assumption."""
        return Prepared([self], self._report)

    def begin(self, batch: int) -> AnyArray:
        self._risk, self._start = repeated((self._grid.risk, np.zeros(self.width)), batch)
        counts = repeated(self.subjects.cohort.weight, batch)
        self.observed = jax.tree.map(lambda leaf: leaf[0], concrete(self._fit(counts)))
        self._start = repeated(self.observed.estimate, batch)
        if self.subjects.sample is not None and self.observed.status != Status.CONVERGED:
            event = self.subjects.sample.event
            remedy = remedy_for(self._layout.terms.levels, event)
            raise ConvergenceError(
                f"The imputation model cannot be fitted: {self._cause(self.observed, event)}. {remedy}"
            )
        return self.observed.status != Status.CONVERGED.value

    def _cause(self, fit: Fit, event: Flags) -> str:
        terms = self._layout.terms
        return explain_failure(fit, terms.levels, event[: len(self.subjects.sample or event)], terms.names)

    def _by_row(self, counts: AnyArray) -> AnyArray:
        if self._layout.extra is None:
            return concrete(counts) if is_weighted(self.subjects.cohort) else counts
        return self.subjects.xp.concatenate([concrete(counts), concrete(counts) * self._layout.extra], axis=1)

    def _fit(self, counts: AnyArray) -> Fit:
        tolerance, rows = np.float64(BATCH_TOLERANCE), self._rows
        return fit_batch(
            rows.matrix,
            self._risk,
            self._layout.cohort.weighting.counted(self._by_row(counts)),
            rows.weighting.scale,
            self._start,
            tolerance,
            ties=self.subjects.ties,
            offset=rows.offset,
        )

    def fit(self, counts: AnyArray) -> Fit | None:
        return self._fit(counts) if self.refits else None

    def failed(self, fits: Fit | None) -> AnyArray:
        return fits is not None and concrete(fits.status) != Status.CONVERGED.value

    def explain(self, fits: Fit, counts: Floats, place: int) -> str:
        return self._cause(member(fits, place), self.subjects.cohort.event & (counts[place] > 0))

    def lifetimes(self, replicates: Replicates) -> Lifetimes:
        members, seed, counts, uniform, fits = replicates
        if self.refits:
            return lifetimes_batch(self._rows, fits.estimate, self._by_row(counts), uniform, ties=self.subjects.ties)
        return normal_lifetimes_batch(self._rows, self.observed, seed, members, ties=self.subjects.ties)

    def draw(self, lifetimes: Lifetimes, gamma: AnyArray) -> Drawn:
        drawn = draw_batch(lifetimes, gamma, *self._drawing, np.bool_(self._tail == "constant"))
        return drawn if self._tail == "zero" and self.grid is not None else drawn._replace(slot=None)

    def draw_with_profile(self, lifetimes: Lifetimes, offset: Floats, scale: Floats, profile: Profile) -> Drawn:
        """Subjects go in blocks, to bound the memory."""
        if self._tail != "zero":
            raise DataError("`profile` is taken at the observed event times, so it needs tail='zero'.")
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
        time, event = settle(cohort, offset, np.where(event, slot_time[slot], np.inf), event)
        return Drawn(time, event, None if self.grid is None else slot)

    def expected(self, landmark: float | None) -> Expected:
        subjects, grid, strata = self.subjects, self._grid, self._layout.terms.strata
        if self._changes is None:
            self._changes = coefficient_changes(self._rows, self.observed, ties=subjects.ties)
        stratum = subjects.xp.minimum(subjects.xp.cumsum(grid.risk.opens) - 1, strata.count - 1)
        own_strata = None if self._layout.after_stratum is not None else strata
        supports, edges = [Support(grid.time, own_strata, stratum, observed=True)], None
        if self._tail == "constant":
            edges, tail = cells(subjects, TAIL_CELLS, landmark, self._first_tail())
            supports.append(tail)
        law = CoxLaw(
            self._rows, self.observed.estimate, self._changes, subjects.cohort, self._span, edges, subjects.ties
        )
        return Expected(law, supports)

    def _first_tail(self) -> AnyArray:
        """No dropout's tail begins before this."""
        if self.subjects.sample is None:
            return 0.0
        cohort = self.subjects.cohort
        last = self._last_events(self._layout.cohort.event)
        return np.min(np.maximum(last, cohort.time), where=cohort.imputed, initial=cohort.end.max())

    def with_tail(self) -> "CoxModel | None":
        if self._tail != "zero" or not self._past_last_event()[1].any():
            return None
        other = copy.copy(self)
        other._tail, other.new_times = "constant", True
        return other

    def start(self, terms: Terms) -> AnyArray | None:
        return self._start if terms is self._layout.terms else None

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        return self._layout.effects(self.subjects.cohort, self.observed.estimate)

    def _last_events(self, event: Flags) -> Floats:
        """The last of these in each subject's stratum after censoring."""
        rows, strata = self._layout.cohort, self._layout.terms.strata
        last_event = np.full(strata.count, -np.inf)
        np.maximum.at(last_event, strata.codes[event], rows.time[event])
        return last_event[self._stratum]

    def _first_to_stop(self) -> Floats:
        """The time after which one of each subject's hazards is 0."""
        return self._last_events(self._layout.cohort.event)

    def _past_last_event(self) -> tuple[Flags, Flags]:
        """Which imputed subjects are censored after their stratum's last event, and which are followed past it."""
        cohort, limit = self.subjects.cohort, self._first_to_stop()
        return cohort.imputed & ~is_later(limit, cohort.time), cohort.imputed & is_later(cohort.end, limit)

    def tally(self, drawn: Drawn, size: int) -> Tally:
        return {"past": np.sum(~np.asarray(drawn.event)[:size] & self._past_last_event()[1])}

    def _report(self, tallies: Sequence[Tally] | None, m: int) -> Report:
        censored, followed = (int(mask.sum()) for mask in self._past_last_event())
        entries = {"subjects_followed_past_last_event": followed, "subjects_censored_after_last_event": censored}
        touches, notes = f"That touches {plural(followed, 'imputed subject')} whose follow-up ends later", []
        if followed and self._tail == "constant":
            notes.append(f"After {self._last} the hazard goes on at its late rate, which no data test. {touches}.")
        elif followed:
            notes.append(
                f"There is no hazard after {self._last}. {touches}, of whom {censored:,} were censored too late to "
                "fail at any finite γ."
            )
        if tallies and self._tail == "zero":
            entries["draws_past_last_event"] = int(tallies[0].get("past", 0))
        if not self.refits and m:
            notes.append("β is drawn from its normal approximation, and the baseline hazard's uncertainty is left out.")
        return Report(entries, tuple(notes))
