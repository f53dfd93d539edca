"""Fitting the analysis model to the imputations of many values of γ, which share their random numbers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data._wording import show
from jaxsurv.imputation._gamma_imputer import GammaImputer, Positions
from jaxsurv.imputation._profile import Profile
from jaxsurv.kernels._gamma import Lifetimes
from jaxsurv.models._batches import DataSets
from jaxsurv.models._bootstrap import Redraws
from jaxsurv.models._cox import fit_completed
from jaxsurv.models._cox_design import CoxDesign
from jaxsurv.runtime._chunks import Chunk, join, map_chunks
from jaxsurv.runtime._scope import to_host

Floats = NDArray[np.float64]
_MOST_DRAWN_AT_ONCE = 2**19
"""Rows × imputations × values of γ in one call of the drawing kernel."""


class Sweep(NamedTuple):
    """Fits in the user's units, with imputations on the first axis and γ on the second."""

    estimates: Floats
    variances: Floats
    events: Floats


@dataclass(frozen=True)
class Sweeper:
    """Subject i gets offset[i] + γ × loading[i]."""

    imputer: GammaImputer
    analysis: CoxDesign
    offset: Floats
    loading: Floats
    profile: Profile | None
    m: int
    progress: bool

    def _shift(self, gamma: float) -> Floats:
        """γ × loading, where a loading of 0 wins over an infinite γ."""
        return np.where(self.loading != 0, gamma, 0.0) * self.loading

    def _gammas(self, gamma: float) -> Floats:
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
        drawn, redraws = imputer.lifetimes(chunk)
        same_strata = np.array_equal(analysis.strata.codes, imputer.design.strata.codes)
        start = imputer.repeated(imputer.observed_fit.estimate if analysis is imputer.design else 0 * analysis.scale)
        results = []
        at_once = max(_MOST_DRAWN_AT_ONCE // (imputer.chunk_size * len(imputer.sample)), 1)
        for group in np.array_split(gammas, -(-gammas.size // at_once)):
            for gamma, (slot, event) in zip(group, self._draws(drawn, group), strict=True):
                instant, context = self._gammas(gamma) == np.inf, f" at γ = {show(gamma)}"
                if instant.any() or not same_strata:
                    results.append(self._refit_off_grid(chunk, (slot, event), instant, context))
                    continue
                # Neighbouring values of γ give similar data, so each fit starts from the one before.
                fits = analysis.fit(imputer.batch_risk._replace(exit=slot, event=event), imputer.batch_counts, start)
                start = fits.estimate
                analysis.require_converged(fits, event, chunk.members, context)
                events = np.count_nonzero(np.asarray(event), axis=1)
                results.append(to_host((fits.estimate, fits.covariance, events), chunk.size))
        estimates, covariances, events = (np.stack(part, axis=1) for part in zip(*results, strict=True))
        estimates, covariances = analysis.in_units(estimates, covariances)
        return Sweep(estimates, np.diagonal(covariances, axis1=2, axis2=3).copy(), events), redraws

    def run(self, gammas: Floats) -> tuple[Sweep, list[Redraws]]:
        """Impute and analyse at each of these ascending values of γ."""
        label = "Imputing" if self.progress else None
        outputs = map_chunks(lambda chunk: self._chunk(chunk, gammas), self.m, self.imputer.chunk_size, label)
        return join([sweep for sweep, _ in outputs]), [redraws for _, redraws in outputs]

    def extremes(self) -> Sweep:
        """γ = −∞ and +∞, where no profile applies."""
        return replace(self, profile=None).run(np.array([-np.inf, np.inf]))[0]
