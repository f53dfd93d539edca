"""Fitting the analysis model to the imputations of many values of γ, which share their random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data._formula import parse_right_side
from jaxsurv.data._options import Columns, PerSubject, read_columns, read_seed
from jaxsurv.data._sample import read_sample
from jaxsurv.data._wording import listing, plural
from jaxsurv.imputation._congeniality import analysis_design
from jaxsurv.imputation._follow_up import read_follow_up, read_imputations, read_loading
from jaxsurv.imputation._gamma_imputer import GammaImputer, Parameters, Positions
from jaxsurv.imputation._profile import Profile
from jaxsurv.kernels._gamma import Lifetimes
from jaxsurv.kernels._ties import Ties
from jaxsurv.models._batches import DataSets
from jaxsurv.models._bootstrap import Redraws
from jaxsurv.models._cox import fit_completed
from jaxsurv.models._cox_design import CoxDesign
from jaxsurv.runtime._chunks import Chunk, join, map_chunks
from jaxsurv.runtime._memory import require_memory
from jaxsurv.runtime._scope import to_host
from jaxsurv.sensitivity._starts import Starts

Floats = NDArray[np.float64]
_MOST_KEPT = 2**23
_MOST_DRAWN_AT_ONCE = 2**19
"""Rows × imputations × values of γ in one call of the drawing kernel."""


class Sweep(NamedTuple):
    """Fits in the user's units, with imputations on the first axis and γ on the second."""

    estimates: Floats
    variances: Floats
    events: Floats


@dataclass(frozen=True)
class Sweeper:
    """In a scenario, which has a γ for each row of `loadings`, subject i gets offset[i] + Σ γ × loadings[:, i]."""

    imputer: GammaImputer
    analysis: CoxDesign
    offset: Floats
    loadings: Floats
    profile: Profile | None
    m: int
    progress: bool
    _kept: dict[int, tuple[Lifetimes, Redraws]] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        formula: str,
        data: pd.DataFrame,
        applies_to: Sequence[PerSubject],
        *,
        gamma_offset: PerSubject,
        where: PerSubject | None,
        end: PerSubject | None,
        m: int,
        seed: int,
        analysis: str | None,
        ties: Ties,
        bootstrap_by: Columns | None,
        progress: bool,
        profile: Profile | None = None,
        parameters: Parameters = "bootstrap",
        chunk_size: int | None = None,
    ) -> "Sweeper":
        """From the arguments of `gamma_sensitivity`, with an `applies_to` for each γ of a scenario."""
        m, seed, within = read_imputations(m, least=2), read_seed(seed), read_columns("bootstrap_by", bootstrap_by)
        right = None if analysis is None else parse_right_side(analysis, "`analysis`")
        sample = read_sample(formula, data, also=[right] if right else [], by=within)
        follow_up = read_follow_up(sample, where, end)
        offset = follow_up.of_imputed("gamma_offset", gamma_offset, sample)
        loadings = np.stack([read_loading(each, sample, follow_up) for each in applies_to])
        imputer = GammaImputer(sample, follow_up, ties, within, seed, chunk_size, parameters)
        design = analysis_design(right, imputer.design, sample.table)
        return cls(imputer, design, offset, loadings, profile, m, progress)

    @property
    def _is_shifted(self) -> NDArray[np.bool_]:
        return np.logical_and(self.loadings.any(axis=0), np.isfinite(self.offset))

    @property
    def shifted(self) -> int:
        """How many subjects some γ applies to."""
        return int(np.count_nonzero(self._is_shifted))

    def of_shifted(self, gamma: Any) -> Floats:
        """Each of those subjects' own log hazard ratio in a scenario, their offset included."""
        return self._gammas(gamma)[self._is_shifted]

    def describe(self) -> str:
        """Who is imputed and who is shifted, for a result's notes."""
        sample = self.imputer.sample
        return (
            f"{plural(len(sample), 'subject')} and {plural(sample.event.sum(), 'event')}. Of the "
            f"{np.sum(~sample.event):,} censored, {self.imputer.rows.size:,} are imputed {self.m:,} times, and "
            f"{self.shifted:,} of those are shifted by γ{self.profile.describe() if self.profile else ''}."
        )

    def _lifetimes(self, chunk: Chunk) -> tuple[Lifetimes, Redraws]:
        """Kept for later scenarios, if they are small."""
        found = self._kept.get(int(chunk.members[0])) or self.imputer.lifetimes(chunk)
        if self.m * self.offset.size <= _MOST_KEPT:
            self._kept[int(chunk.members[0])] = found
        return found

    def _shift(self, gamma: Any) -> Floats:
        """A loading of 0 wins over an infinite γ."""
        return (np.where(self.loadings != 0, np.reshape(gamma, (-1, 1)), 0.0) * self.loadings).sum(axis=0)

    def _gammas(self, gamma: Any) -> Floats:
        """Each subject's γ. An infinite offset wins over any shift."""
        return self.offset + np.where(np.isinf(self.offset), 0.0, self._shift(gamma))

    def _draws(self, drawn: Lifetimes, gammas: Floats) -> list[Positions]:
        if self.profile is None:
            return self.imputer.draw(drawn, np.stack([self._gammas(gamma) for gamma in gammas]))
        return [
            self.imputer.draw_with_profile(drawn, self.offset, self._shift(gamma), self.profile) for gamma in gammas
        ]

    def _refit_off_grid(self, chunk: Chunk, positions: Positions, instant: NDArray[np.bool_], context: str) -> Any:
        """An event at a censoring time, or an analysis with other strata, needs slots of its own."""
        imputer, sample = self.imputer, self.imputer.sample
        time, event = sample.completed(imputer.rows, *imputer.outcomes(positions, instant))
        sets = DataSets(sample, event_times=np.unique(sample.time[sample.event | instant]).size)
        return *fit_completed(self.analysis, sets, chunk, time, event, context), event[: chunk.size].sum(axis=1)

    def _chunk(self, chunk: Chunk, gammas: Floats) -> tuple[Any, Redraws]:
        imputer, analysis = self.imputer, self.analysis
        drawn, redraws = self._lifetimes(chunk)
        same_strata = np.array_equal(analysis.strata.codes, imputer.design.strata.codes)
        first = imputer.observed_fit.estimate if analysis is imputer.design else 0 * analysis.scale
        starts = Starts(np.tile(first, (imputer.chunk_size, 1)))
        results = []
        at_once = max(_MOST_DRAWN_AT_ONCE // (imputer.chunk_size * len(imputer.sample)), 1)
        for group in np.array_split(gammas, -(-len(gammas) // at_once)):
            for gamma, (slot, event) in zip(group, self._draws(drawn, group), strict=True):
                instant, context = self._gammas(gamma) == np.inf, f" at γ = {listing(np.ravel(gamma))}"
                if instant.any() or not same_strata:
                    results.append(self._refit_off_grid(chunk, (slot, event), instant, context))
                    continue
                risk = imputer.batch_risk._replace(exit=slot, event=event)
                fits = analysis.fit(risk, imputer.batch_counts, starts.at(gamma))
                starts.record(gamma, np.asarray(fits.estimate))
                analysis.require_converged(fits, event, chunk.members, context)
                events = np.count_nonzero(np.asarray(event), axis=1)
                results.append(to_host((fits.estimate, fits.covariance, events), chunk.size))
        estimates, covariances, events = (np.stack(part, axis=1) for part in zip(*results, strict=True))
        estimates, covariances = analysis.in_units(estimates, covariances)
        return Sweep(estimates, np.diagonal(covariances, axis1=2, axis2=3).copy(), events), redraws

    def run(self, gammas: Floats) -> tuple[Sweep, list[Redraws]]:
        """Impute and analyse in each scenario. It is quickest if each is near the one before."""
        needed = 8 * self.m * len(gammas) * (8 * len(self.analysis.terms) + 2)
        require_memory(needed, f"{self.m:,} imputations at {len(gammas):,} values of γ", "Lower `m`, or use fewer.")
        label = "Imputing" if self.progress else None
        outputs = map_chunks(lambda chunk: self._chunk(chunk, gammas), self.m, self.imputer.chunk_size, label)
        return join([sweep for sweep, _ in outputs]), [redraws for _, redraws in outputs]

    def completed(self, gamma: Any) -> tuple[DataSets, list[Redraws]]:
        """The completed data of one scenario, for an analysis other than Cox's."""
        imputer, sample = self.imputer, self.imputer.sample

        def task(chunk: Chunk) -> Any:
            drawn, redraws = self._lifetimes(chunk)
            (positions,) = self._draws(drawn, np.array([gamma]))
            return to_host(imputer.outcomes(positions, self._gammas(gamma) == np.inf), chunk.size), redraws

        parts, redraws = zip(*map_chunks(task, self.m, imputer.chunk_size), strict=True)
        time, event = join(parts)
        distinct = np.unique(sample.time[sample.event | (self._gammas(gamma) == np.inf)]).size
        sets = DataSets(sample, lambda some: sample.completed(imputer.rows, time[some], event[some]), self.m, distinct)
        return sets, list(redraws)

    def extremes(self) -> Sweep:
        """γ = −∞ and +∞, where no profile applies."""
        return replace(self, profile=None).run(np.array([-np.inf, np.inf]))[0]
