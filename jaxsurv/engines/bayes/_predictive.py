"""Draws from the prior, and data sets as they might have been observed under any draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from jaxsurv.arrays import Floats
from jaxsurv.core import Cohort
from jaxsurv.engines.bayes._model import Inputs, SurvivalModel
from jaxsurv.engines.bayes._rows import recorded
from jaxsurv.engines.bayes._sampling import Posterior, Program, run_once
from jaxsurv.numerics import Exposure, HazardParameters, time_to_accrue
from jaxsurv.runtime import compiled


@compiled("program")
def sample_prior(keys: Array, inputs: Inputs, program: Program) -> Posterior:
    """As one chain."""
    return jax.vmap(jax.vmap(lambda key: run_once(handlers.seed(program, key), inputs)))(keys[None])


@compiled()
def _times(hazards: HazardParameters, data: Exposure, uniform: Array) -> Array:
    start = data.at(jnp.zeros_like(data.time) if data.entry is None else data.entry)
    return jax.vmap(lambda hazard, own: time_to_accrue(hazard, start, -jnp.log(own)))(hazards, uniform)


class _Censoring(NamedTuple):
    """The reverse Kaplan-Meier curve, as minus its log. Whatever it leaves over is censored at the last time."""

    times: Floats
    cumulative: Floats

    @classmethod
    def of(cls, cohort: Cohort, censored: np.ndarray) -> "_Censoring":
        times, leaving = np.unique(cohort.time[censored], return_counts=True)
        entered = cohort.time.size if cohort.entry is None else np.searchsorted(np.sort(cohort.entry), times)
        at_risk = np.maximum(entered - np.searchsorted(np.sort(cohort.time), times), leaving)
        jumps = -np.log1p(-np.minimum(leaving / at_risk, 1 - 1e-12))
        return cls(np.append(times, cohort.time.max()), np.append(0.0, np.cumsum(jumps)))

    def after(self, time: Floats, uniform: Floats) -> Floats:
        passed = self.cumulative[np.searchsorted(self.times[:-1], time)]
        return self.times[np.searchsorted(self.cumulative[1:], passed - np.log(uniform))]


def replicate(model: SurvivalModel, hazards: HazardParameters, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each subject's `time` and `event` under each draw.

    One who was censored is censored at the same time again. One who had an event is given a later time of censoring,
    from the reverse Kaplan-Meier curve (Davison and Hinkley 1997, section 3.5).
    """
    cohort, data, count = model.subjects.cohort, model.inputs.data, len(hazards.beta)
    size, final = cohort.time.size, np.flatnonzero(model.subjects.final)
    subject = np.arange(size) if cohort.subject is None else cohort.subject
    censored = np.isin(np.arange(size), final) & ~cohort.event
    later = _Censoring.of(cohort, censored).after(cohort.time, 1 - random.random((count, size)))
    limit = np.where(cohort.event, later, cohort.time)

    uniform = 1 - random.random((count, data.time.size))
    latent = np.minimum(np.asarray(_times(hazards, data, uniform)), 1e100).reshape(count, cohort.causes, -1, size)
    # A second round of rows is for an earlier part of the same follow-up.
    ends = np.repeat(data.time.reshape(latent.shape[1:])[None, :1], count, axis=0)
    ends[:, 0, 0] = limit / model.unit
    latent = np.where((latent <= ends) & (data.counts > 0).reshape(latent.shape[1:]), latent, np.inf).min(axis=2)
    first = np.full((size, count, cohort.causes), np.inf)
    np.minimum.at(first, subject, np.moveaxis(latent, 2, 0))
    time, cause = first[final].min(axis=2).T * model.unit, 1 + first[final].argmin(axis=2).T
    return {
        "time": np.minimum(recorded(model.clock.visits, time), limit[:, final]),
        "event": (cause * (time < np.inf)).astype(np.int8),
    }
