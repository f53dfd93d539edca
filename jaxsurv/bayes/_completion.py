"""Completing the data under posterior draws, and fitting the analysis to each completed set."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from jaxsurv.arrays import Codes, Floats
from jaxsurv.bayes._model import SurvivalModel
from jaxsurv.bayes._sampling import Posterior
from jaxsurv.core import FollowUp
from jaxsurv.models import CoxDesign, DataSets, Outcomes, fit_each
from jaxsurv.numerics import Exposure, Hazard, cut_at, draw_piecewise, replicate_key
from jaxsurv.runtime import compiled, on_device, pad


@compiled()
def times_batch(
    hazards: Hazard, gammas: Array, members: Array, seed: Array, data: Exposure, rule: tuple[Array, Array, Array | None]
) -> Array:
    """A time for every row under each draw. `rule` is each subject's level, their loading, and the spread of γᵢ."""
    level, loading, spread = rule

    def one(hazard: Hazard, gamma: Array, index: Array) -> Array:
        key = replicate_key(seed, index, 0 * index)
        uniform = jax.random.uniform(key, (level.size, 1 if spread is None else 2), np.float64, minval=2.0**-60)
        own = gamma[level] if spread is None else gamma[level] + spread * special.ndtri(uniform[:, 1])
        return draw_piecewise(hazard, data, loading * own, uniform[:, 0])

    return jax.vmap(one)(hazards, gammas, members)


@dataclass(frozen=True)
class Completer:
    """All that stays the same when the prior on γ changes."""

    model: SurvivalModel
    posterior: Posterior
    analysis: CoxDesign
    follow_up: FollowUp
    loading: Floats
    seed: int
    progress: bool

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.hazard.beta.shape[:2]  # type: ignore[return-value]

    def hazards(self, count: int) -> Hazard:
        """So many draws, evenly spaced along the chains."""
        total = self.shape[0] * self.shape[1]
        chosen = np.arange(count) * total // count
        return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[chosen], self.posterior.hazard)

    def data_sets(self, gammas: Floats, levels: Codes, spread: float) -> DataSets:
        """A completed data set for each row of `gammas`. Each is drawn afresh, and the same, whenever it is needed."""
        sample, rows, hazards = self.model.sample, np.flatnonzero(self.follow_up.imputed), self.hazards(len(gammas))
        size = self.model.inputs.data.time.size
        fixed = on_device((self.model.inputs.data, (pad(levels, size), pad(self.loading, size), spread or None)))

        def completed(members: Codes) -> Outcomes:
            chosen: Hazard = jax.tree.map(lambda leaf: leaf[members], hazards)
            drawn = np.asarray(times_batch(chosen, gammas[members], members, np.int64(self.seed), *fixed))[:, rows]
            drawn = np.maximum(np.minimum(drawn, 1e100) * self.model.unit, sample.time[rows])
            return sample.completed(rows, *cut_at(self.follow_up.end[rows], drawn, np.True_))

        return DataSets(sample, completed, len(gammas), int(sample.event.sum()) + rows.size, self.progress)

    def fit(self, gammas: Floats, levels: Codes, spread: float) -> tuple[Floats, Floats]:
        """The analysis of each of those data sets: its estimates and their covariance."""
        start = self.posterior.hazard.beta.mean(axis=(0, 1)) if self.analysis is self.model.design else 0.0
        return fit_each(self.data_sets(gammas, levels, spread), self.analysis, start)[:2]
