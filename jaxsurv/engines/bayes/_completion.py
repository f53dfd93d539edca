"""Completing the data under posterior draws."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.assumptions import Proportional, Reach
from jaxsurv.core import Cohort, Drawn, Model, Profile, Terms, settle
from jaxsurv.engines.bayes._fitted import Fitted
from jaxsurv.engines.bayes._rows import exposure, recorded
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import Exposure, Hazard, draw_cause, draw_piecewise, log_hazards, replicate_key
from jaxsurv.runtime import compiled, on_device, repeated


class Lifetimes(NamedTuple):
    """All that is random in a batch of completed data sets."""

    hazards: Hazard
    members: AnyArray
    seed: AnyArray
    scatter: AnyArray | None
    """The standard deviation of each subject's own γ about the one that they are given."""
    turn: AnyArray
    """How far the uniforms are moved round the unit circle, so that repeats of one draw are evenly spaced."""


class _Dropouts(NamedTuple):
    cohort: Cohort
    unit: AnyArray
    after: Exposure
    """Each subject as they are from their censoring on."""
    before: Exposure | None
    """As they were, if their hazard is to carry on from there."""
    reach: AnyArray
    visits: AnyArray | None


@compiled()
def draw_batch(lifetimes: Lifetimes, gamma: Array, dropouts: _Dropouts) -> Drawn:
    """The time is the earliest of the causes' own, and the cause is drawn in proportion to their hazards then."""
    (cohort, unit, after, before, reach, visits), scatter = dropouts, lifetimes.scatter
    causes, size = cohort.causes, cohort.time.size

    def one(hazard: Hazard, gamma: Array, index: Array) -> Drawn:
        shape = size, causes + (causes > 1) + (scatter is not None)
        uniform = jax.random.uniform(replicate_key(lifetimes.seed, index, 0 * index), shape, np.float64, 2.0**-60)
        uniform = jnp.maximum((uniform + lifetimes.turn * (1 + 6 * np.arange(shape[1]))) % 1, 2.0**-60)
        shift = gamma if scatter is None else gamma + scatter * jnp.tile(special.ndtri(uniform[:, -1]), causes)
        if before is not None:
            shift += log_hazards(hazard, before) - log_hazards(hazard, after)
        latent = draw_piecewise(hazard, after, shift, uniform[:, :causes].T.ravel()).reshape(causes, size)
        first = jnp.clip(latent.min(axis=0), after.time[:size], 1e100)
        largest = gamma.reshape(causes, size).max(axis=0)
        time, event = settle(cohort, largest, recorded(visits, first * unit), jnp.array(True), reach)
        if causes == 1:
            return Drawn(time, event)
        logs = log_hazards(hazard, after.at(jnp.tile(first, causes))) + shift.clip(-600, 600)
        cause = 1 + draw_cause(jax.nn.softmax(logs.reshape(causes, size).T), uniform[:, causes])
        return Drawn(time, event, status=jnp.where(cohort.imputed, event * cause, cohort.status).astype(jnp.int8))

    gamma = jnp.broadcast_to(gamma, (lifetimes.members.size, causes * size))
    return jax.vmap(one)(lifetimes.hazards, gamma, lifetimes.members)


class PosteriorModel(Model):
    """The dropouts of one assumption. The engine gives it its `Lifetimes`, since there is no bootstrap to fit."""

    cheap = True

    def __init__(self, assumed: Proportional, fitted: Fitted) -> None:
        subjects, layout, clock = assumed.subjects, assumed.layout, fitted.model.clock
        self.subjects, self._layout, self._fitted = subjects, layout, fitted
        cohort, (strata, later) = dataclasses.replace(subjects.cohort, entry=None), layout.baselines.cells()
        self.width, self.reach = cohort.causes * len(layout.terms.names), cohort.end
        # A Weibull or a constant hazard is a parametric model, which the user has chosen to extrapolate.
        if assumed.tail == "followed" and clock.starts.size > 1:
            self.reach = Reach.of(subjects, layout.cohort, strata, later).of_subjects(cohort, later)
        before, after = (exposure(cohort, layout.by_cell(moved), clock, cohort.time.size) for moved in (False, True))
        carried = before if assumed.continuous else None
        self._dropouts = on_device(_Dropouts(cohort, np.float64(clock.unit), after, carried, self.reach, clock.visits))

    def _mean(self) -> AnyArray:
        return self._fitted.posterior.hazard.beta.mean(axis=(0, 1)).reshape(self.subjects.cohort.causes, -1)

    def begin(self, batch: int) -> AnyArray:
        self._start = repeated(self._mean()[0], batch)
        return False

    def draw(self, lifetimes: Lifetimes, gamma: AnyArray) -> Drawn:
        return draw_batch(lifetimes, gamma, self._dropouts)

    def draw_with_profile(self, lifetimes: object, offset: Floats, scale: Floats, profile: Profile) -> Drawn:
        raise DataError(f"The Bayesian engine takes no `profile`. Use {spelt('engine', 'imputation')}.")

    def start(self, terms: Terms) -> AnyArray | None:
        return self._start if terms is self._layout.terms and self.subjects.cohort.causes == 1 else None

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        if cause is None and self.subjects.cohort.causes > 1:
            return None
        return self._layout.effects(self.subjects.cohort, self._mean()[(cause or 1) - 1])
