"""The steps of γ imputation on a chunk: fit bootstrap samples, then draw completed data for any γ."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsurv.data._groups import read_groups
from jaxsurv.data._outcome import is_later
from jaxsurv.data._sample import Sample
from jaxsurv.data._slots import assign_slots, row_counts
from jaxsurv.data._table import Table
from jaxsurv.data._wording import plural
from jaxsurv.errors import ConvergenceError
from jaxsurv.imputation._draws import Draws, Stored
from jaxsurv.imputation._follow_up import FollowUp
from jaxsurv.imputation._profile import Profile
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._cox import cox_data
from jaxsurv.kernels._gamma import Lifetimes, draw_slots, draw_slots_with_profile, lifetimes
from jaxsurv.kernels._newton import Status
from jaxsurv.kernels._resampling import replicate_key
from jaxsurv.kernels._risk_sets import RiskSets
from jaxsurv.kernels._ties import Ties
from jaxsurv.models._batches import Outcomes, member_bytes, read_chunk_size
from jaxsurv.models._bootstrap import Bootstrap, Redraws
from jaxsurv.models._cox_design import CoxDesign
from jaxsurv.runtime._chunks import Chunk, join, map_chunks
from jaxsurv.runtime._padding import pad
from jaxsurv.runtime._scope import compiled, member, on_device, to_host

Parameters = Literal["bootstrap", "normal"]
_MOST_STORED = 2**26
"""Imputations × imputed subjects. Beyond it, imputations are drawn again whenever they are needed."""
Positions = tuple[Any, Any]
"""A chunk of completed data sets, as each row's last slot at risk and whether it has an event there."""
_PROFILE_CELLS = 2**20


@compiled("ties")
def lifetimes_batch(
    covariates: Array, risk: RiskSets, beta: Array, counts: Array, uniform: Array, after: Array | None, ties: Ties
) -> Any:
    """The baseline hazard and the random part of each imputation in a chunk."""

    def one(beta: Array, counts: Array, uniform: Array) -> Lifetimes:
        return lifetimes(beta, cox_data(covariates, risk, counts), uniform[:, 0], ties, after)

    return jax.vmap(one)(beta, counts, uniform)


@compiled("ties")
def normal_lifetimes_batch(
    covariates: Array, risk: RiskSets, counts: Array, fit: Any, seed: Array, members: Array, ties: Ties
) -> Any:
    """The same with β from its normal approximation, and the hazard at the mean covariates held at its estimate."""

    def one(index: Array) -> Lifetimes:
        first, second = jax.random.split(replicate_key(seed, index, 0 * index))
        change = jnp.linalg.cholesky(fit.covariance) @ jax.random.normal(first, fit.estimate.shape, jnp.float64)
        uniform = jax.random.uniform(second, counts.shape, jnp.float64, minval=2.0**-60)
        drawn = lifetimes(fit.estimate, cox_data(covariates, risk, counts), uniform, ties)
        return drawn._replace(log_reserve=drawn.log_reserve - covariates @ change)

    return jax.vmap(one)(members)


@compiled()
def draw_batch(drawn: Lifetimes, gammas: Array, risk: RiskSets, last: Array) -> Positions:
    """Complete each imputation of a chunk under each row of `gammas`, which has a γ for every subject."""
    over_imputations = jax.vmap(draw_slots, in_axes=(0, None, None, None))
    slot, failed = jax.vmap(over_imputations, in_axes=(None, 0, None, None))(drawn, gammas, risk.exit, last)
    return slot, failed | risk.event


@compiled()
def _scenario(positions: Positions, place: Array) -> Positions:
    """One row's share of those. An output of `draw_batch` for each would take longer to compile than the draw."""
    return positions[0][place], positions[1][place]


_draw_with_profile = compiled()(jax.vmap(draw_slots_with_profile, in_axes=(0, 0, None, None)))


class GammaImputer:
    """Model (2) of Jackson 2014, fitted to the observed data and ready to be refitted to their resamples."""

    def __init__(
        self,
        sample: Sample,
        follow_up: FollowUp,
        ties: Ties,
        bootstrap_by: Sequence[str],
        seed: int,
        chunk_size: int | None,
        parameters: Parameters = "bootstrap",
        after: Table | None = None,
        subject: NDArray[np.intp] | None = None,
    ) -> None:
        """`after` holds the covariates after censoring. With (start, stop] rows, the subjects' last rows come first."""
        one_of("parameters", parameters, ("bootstrap", "normal"))
        sample.require_events()
        self._seed, self._normal = np.int64(seed), parameters == "normal"
        self.sample, self.follow_up, self.rows = sample, follow_up, np.flatnonzero(follow_up.imputed)
        self.design = design = CoxDesign.of(sample.right, sample.table, ties)
        self.chunk_size = read_chunk_size(chunk_size, member_bytes(len(sample), len(design.terms)))
        self.slots = member(
            assign_slots(sample.time, sample.event, design.strata.codes, start=sample.start, marks=follow_up.end), 0
        )
        self._risk, self._last = on_device((self.slots.risk, self.slots.marks))
        self.batch_risk, self.batch_counts = self.repeated((self.slots.risk, row_counts(len(sample))))
        self.observed_fit = member(design.fit(self.batch_risk, self.batch_counts, self.repeated(0 * design.scale)), 0)
        if self.observed_fit.status != Status.CONVERGED:
            raise ConvergenceError(
                f"The imputation model cannot be fitted: {design.explain(self.observed_fit, sample.event)}. "
                "Remove or recode that term, or move it into strata()."
            )
        self._start = self.repeated(self.observed_fit.estimate)
        groups = read_groups([*sample.right.strata, *bootstrap_by], sample.table)
        size, self._after, self._subject = self._last.size, None, None
        if after is not None:
            self._after = on_device(pad((design.covariates.encode(after) - design.centre) / design.scale, size, axis=0))
        if subject is None:
            self._bootstrap = Bootstrap(groups.codes, sample.event, design.covariates.levels, seed)
        else:
            self._subject, first = pad(subject, size), slice(subject.max() + 1)
            self._bootstrap = Bootstrap(groups.codes[first], sample.event[first], (), seed)

    def _by_row(self, counts: Any) -> Any:
        return counts if self._subject is None else np.asarray(counts)[:, self._subject] * row_counts(len(self.sample))

    def repeated(self, tree: Any) -> Any:
        """The same arrays for each member of a chunk, on the device."""
        return on_device(jax.tree.map(lambda leaf: np.repeat(leaf[None], self.chunk_size, axis=0), tree))

    def _fit(self, counts: Any) -> tuple[Any, dict[int, str]]:
        counts = self._by_row(counts)
        fits = self.design.fit(self.batch_risk, counts, self._start)
        failed = np.flatnonzero(np.asarray(fits.status) != Status.CONVERGED).tolist()
        event = self.slots.risk.event
        return fits, {k: self.design.explain(member(fits, k), event & (member(counts, k) > 0)) for k in failed}

    def lifetimes(self, chunk: Chunk) -> tuple[Lifetimes, Redraws]:
        """All that is random in a chunk of imputations."""
        if self._normal:
            observed = self.design.matrix, self._risk, row_counts(len(self.sample)), self.observed_fit
            return normal_lifetimes_batch(*observed, self._seed, chunk.members, ties=self.design.ties), Redraws()
        counts, uniform, fits, redraws = self._bootstrap.draw(chunk, self._fit)
        uniform = uniform if self._subject is None else np.asarray(uniform)[:, self._subject]
        drawn = fits.estimate, self._by_row(counts), uniform
        return lifetimes_batch(self.design.matrix, self._risk, *drawn, self._after, ties=self.design.ties), redraws

    def draw(self, drawn: Lifetimes, gammas: NDArray[np.float64]) -> list[Positions]:
        """The chunk's completed data under each row of `gammas`, which is (scenarios, subjects)."""
        every = draw_batch(drawn, pad(gammas, self._last.size), self._risk, self._last)
        return [_scenario(every, np.uint32(place)) for place in range(len(gammas))]

    def draw_with_profile(
        self, drawn: Lifetimes, offset: NDArray[np.float64], scale: NDArray[np.float64], profile: Profile
    ) -> Positions:
        """The same when γᵢ(t) = offsetᵢ + scaleᵢ × profile(t). Subjects go in blocks, to bound the memory."""
        own, last = self.slots.risk.exit, self.slots.marks
        slot, event = (np.tile(values, (self.chunk_size, 1)) for values in (own, self.slots.risk.event))
        grid, log_reserve = np.arange(self.slots.time.size)[:, None], np.asarray(drawn.log_reserve)
        width = min(own.size, max(_PROFILE_CELLS // grid.size, 1))
        for first in range(0, self.rows.size, width):
            rows = self.rows[first : first + width]
            when, who = np.nonzero((grid > own[rows]) & (grid <= last[rows]))
            shape = profile.at(self.slots.time[when], self.sample.time[rows[who]])
            multiplier = np.zeros((grid.size, width))
            multiplier[when, who] = np.exp(np.minimum(offset[rows[who]] + scale[rows[who]] * shape, 600.0))
            block = drawn.jumps, pad(log_reserve[:, rows], width), multiplier, pad(last[rows], width)
            slot[:, rows], event[:, rows] = (part[:, : rows.size] for part in to_host(_draw_with_profile(*block)))
        return slot, event

    def outcomes(self, positions: Positions, instant: NDArray[np.bool_]) -> Outcomes:
        """The imputed subjects' times and events. Those marked `instant` (γ = +∞) fail as they are censored."""
        slot, event = (np.asarray(part)[:, self.rows] for part in positions)
        end, instant = self.follow_up.end[self.rows], instant[self.rows]
        time = np.where(event, np.minimum(self.slots.time[slot], end), end)
        return np.where(instant, self.sample.time[self.rows], time), event | instant

    def _outcomes(self, chunk: Chunk, gamma: NDArray[np.float64], profile: Profile | None) -> tuple[Outcomes, Redraws]:
        drawn, redraws = self.lifetimes(chunk)
        if profile is None:
            (positions,) = self.draw(drawn, gamma[None])
        else:
            positions = self.draw_with_profile(drawn, np.zeros_like(gamma), gamma, profile)
        return to_host(self.outcomes(positions, gamma == np.inf), chunk.size), redraws

    def _again(self, gamma: NDArray[np.float64], profile: Profile | None, members: NDArray[Any]) -> Outcomes:
        parts = np.split(members.astype(np.int32), range(self.chunk_size, members.size, self.chunk_size))
        chunks = [Chunk(pad(part, self.chunk_size, part[-1]), part.size) for part in parts]
        return join([self._outcomes(chunk, gamma, profile)[0] for chunk in chunks])

    def impute(
        self, gamma: NDArray[np.float64], profile: Profile | None, m: int, progress: bool
    ) -> tuple[Draws, dict[str, Any], tuple[str, ...]]:
        """The imputed subjects' outcomes under one γ for each, with the diagnostics and the notes."""
        stored, followed = m * self.rows.size <= _MOST_STORED, self.tail()[1]

        def task(chunk: Chunk) -> Any:
            (time, event), redraws = self._outcomes(chunk, gamma, profile)
            return (time, event) if stored else None, event.sum(axis=1), int((~event & followed).sum()), redraws

        parts, events, past, redraws = zip(
            *map_chunks(task, m, self.chunk_size, "Imputing" if progress else None), strict=True
        )
        take = Stored(*join(parts)) if stored else partial(self._again, gamma, profile)
        entries, notes = self.report(redraws, m)
        draws = Draws(take, np.concatenate(events), int(np.sum(gamma == np.inf)))
        return draws, entries | {"draws_past_last_event": sum(past)}, notes

    def tail(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which imputed subjects are censored after their stratum's last event, and which are followed past it."""
        sample, strata = self.sample, self.design.strata
        last_event = np.full(len(strata), -np.inf)
        np.maximum.at(last_event, strata.codes[sample.event], sample.time[sample.event])
        limit = last_event[strata.codes[self.rows]]
        return ~is_later(limit, sample.time[self.rows]), is_later(self.follow_up.end[self.rows], limit)

    def report(self, redraws: Sequence[Redraws], m: int) -> tuple[dict[str, Any], tuple[str, ...]]:
        """Diagnostics, and a note on the subjects for whom the fitted hazard runs out."""
        remedy = "Merge rare levels, remove the term, or resample within it with `bootstrap_by`."
        censored, followed = (int(mask.sum()) for mask in self.tail())
        note = (
            f"There is no hazard after the last event. That touches {plural(followed, 'imputed subject')} whose "
            f"follow-up ends later, of whom {censored:,} were censored too late to fail at any finite γ."
        )
        entries = {"subjects_followed_past_last_event": followed, "subjects_censored_after_last_event": censored}
        shortcut = "β is drawn from its normal approximation, and the baseline hazard's uncertainty is left out."
        notes = (note,) * bool(followed) + (shortcut,) * self._normal
        return Redraws.total(redraws, m, remedy).entries() | entries, notes
