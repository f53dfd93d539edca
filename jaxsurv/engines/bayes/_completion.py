"""The hazard after censoring under a posterior draw."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions import Proportional, Reach
from jaxsurv.core import Cohort, Continuous, Fitted, Model
from jaxsurv.engines.bayes._fitted import Sampled
from jaxsurv.engines.bayes._rows import exposure, recorded
from jaxsurv.engines.imputation import Ready
from jaxsurv.numerics import Exposure, HazardParameters, cumulative_hazards, log_hazards, replicate_key, time_to_accrue
from jaxsurv.runtime import compiled


class _Dropouts(NamedTuple):
    """The subjects, once for each cause, on the model's clock."""

    unit: AnyArray
    after: Exposure
    """Each subject as they are from their censoring on."""
    before: Exposure | None
    """As they were, if their hazard is to carry on from there."""
    visits: AnyArray | None


@dataclass(frozen=True)
class _AtVisits(Continuous):
    """A hazard whose events are recorded at the next visit, if the data have heavy ties."""

    visits: Array | None = None

    def recorded(self, time: Array) -> Array:
        return recorded(self.visits, time)


def _hazard(drawn: HazardParameters, cohort: Cohort) -> Continuous:
    """Return the hazard under one draw, scaled to meet each subject's own as they leave if it is to carry on."""
    unit, after, before, visits = cohort.design
    gap = jnp.zeros_like(after.time) if before is None else log_hazards(drawn, before) - log_hazards(drawn, after)
    multiples = jnp.exp(gap).reshape(cohort.causes, -1)

    def cumulative(rows: Array, time: Array) -> Array:
        times = jnp.tile(jnp.zeros_like(cohort.time).at[rows].set(time / unit), cohort.causes)
        return (multiples * cumulative_hazards(drawn, after.at(times)).reshape(multiples.shape))[:, rows]

    def inverse(amount: Array) -> Array:
        return unit * time_to_accrue(drawn, after, (amount / multiples).ravel()).reshape(multiples.shape)

    return _AtVisits(cumulative, inverse, False, visits)


@compiled("shape")
def ready_batch(draws: HazardParameters, numbers: Array, seed: Array, turn: Array, shape: tuple[int, int]) -> Ready:
    """Give each posterior draw its (rows, draws) random numbers.

    The uniforms are moved round the unit circle by `turn`, so that repeats of one draw are evenly spaced.
    """

    def one(draw: HazardParameters, number: Array) -> Ready:
        uniform = jax.random.uniform(replicate_key(seed, number, 0 * number), shape, np.float64, 2.0**-60)
        return Ready(
            Fitted(draw), -jnp.log(jnp.maximum((uniform + turn * (1 + 6 * np.arange(shape[1]))) % 1, 2.0**-60))
        )

    return jax.vmap(one)(draws, numbers)


def posterior_model(assumed: Proportional, sampled: Sampled) -> Model:
    """Return the model of one assumption's dropouts. The engine gives it its parameters, so it is never fitted."""
    subjects, layout, clock = assumed.subjects, assumed.layout, sampled.model.clock
    cohort, (strata, later) = dataclasses.replace(subjects.cohort, entry=None), layout.baselines.cells()
    reach = cohort.end
    # A Weibull or a constant hazard is a parametric model, which the user has chosen to extrapolate.
    if assumed.tail == "followed" and clock.starts.size > 1:
        reach = Reach.of(subjects, layout.cohort, strata, later).of_subjects(cohort, later)
    before, after = (exposure(cohort, layout.by_cell(moved), clock, cohort.time.size) for moved in (False, True))

    def effects(cause: int | None) -> pd.DataFrame | None:
        means = sampled.posterior.hazard.beta.mean(axis=(0, 1)).reshape(cohort.causes, -1)
        return None if cause is None and cohort.causes > 1 else layout.effects(subjects.cohort, means[(cause or 1) - 1])

    design = _Dropouts(np.float64(clock.unit), after, before if assumed.continuous else None, clock.visits)
    width = cohort.causes * len(layout.terms.names)
    return Model(subjects=subjects, fit=None, hazard=_hazard, design=design, reach=reach, width=width, effects=effects)
