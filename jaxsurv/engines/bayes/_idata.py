"""The posterior for ArviZ, with data as they might have been observed."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.core import Cohort
from jaxsurv.data import show
from jaxsurv.engines.bayes._model import Inputs, SurvivalModel
from jaxsurv.engines.bayes._prior import GammaPrior
from jaxsurv.engines.bayes._rows import recorded
from jaxsurv.engines.bayes._sampling import Posterior, Program, Sampled, run_once
from jaxsurv.errors import DataError
from jaxsurv.numerics import Exposure, HazardParameters, time_to_accrue
from jaxsurv.runtime import compiled, join, pad, to_host


@compiled("program")
def sample_prior(keys: Array, inputs: Inputs, program: Program) -> Posterior:
    """Draw from the model's prior, in the shape of one chain."""
    return jax.vmap(jax.vmap(lambda key: run_once(handlers.seed(program, key), inputs)))(keys[None])


@compiled()
def _event_times(hazards: HazardParameters, data: Exposure, uniform: Array) -> Array:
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
    """Return each subject's `time` and `event` as they might have been observed under each draw.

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
    latent = np.minimum(np.asarray(_event_times(hazards, data, uniform)), 1e100).reshape(count, cohort.causes, -1, size)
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


InferenceData: TypeAlias = Any
"""ArviZ 0.x's own class, or an xarray `DataTree`."""
Group = dict[str, AnyArray]
_MOST_LOG_LIKELIHOODS = 2**27
_PRIOR_DRAWS, _AT_ONCE = 500, 100


class EstimandDraws(NamedTuple):
    """An estimand under every draw."""

    name: str
    terms: tuple[str, ...]
    values: Floats
    prior: GammaPrior | None


def _times(model: SurvivalModel) -> Floats:
    """At which the baseline is given: where each interval starts, or for a Weibull, the deciles of the events."""
    if model.settings.baseline != "weibull":
        return model.clock.starts
    sample = model.subjects.sample
    return np.unique(np.quantile(sample.time[sample.event], np.linspace(0.1, 1, 10)))


def _baseline_hazard(model: SurvivalModel, hazard: HazardParameters) -> Floats:
    """In events for each unit of the user's time, where every column, offset and departure is 0."""
    data, terms, strata = model.inputs.data, model.layout.terms, np.arange(model.inputs.strata.size)
    baselines = model.inputs.baseline
    used = np.array([data.covariates[baselines[data.stratum] == stratum].any(axis=0) for stratum in strata])
    cells = (baselines == strata[:, None]) / np.bincount(baselines)[:, None]
    at_zero = hazard.beta @ (used * np.tile(terms.centre / terms.scale, model.subjects.cohort.causes)).T
    logs = cells @ hazard.log_rate - at_zero[..., None] - model.subjects.design().offset_centre - np.log(model.unit)
    if hazard.shape is not None:
        shape = cells @ hazard.shape[..., None]
        logs = logs + np.log(shape) + (shape - 1) * np.log(_times(model) / model.unit)
    return np.exp(logs.clip(max=700))


def _parameters(model: SurvivalModel, drawn: Posterior) -> Group:
    hidden = ("beta_standardised", "beta")
    return {
        **({"beta": drawn.hazard.beta / model.inputs.scale} if model.terms else {}),
        "baseline_hazard": _baseline_hazard(model, drawn.hazard),
        **{name: values for name, values in (drawn.sites | drawn.derived).items() if name not in hidden},
    }


def _for_each(hazards: HazardParameters, function: Callable[[HazardParameters], Group]) -> Group:
    """Apply a function to every draw, a few at a time."""
    shape = hazards.beta.shape[:2]
    parts = np.split(np.arange(np.prod(shape)), range(_AT_ONCE, int(np.prod(shape)), _AT_ONCE))

    def some(part: np.ndarray) -> Group:
        chosen = np.unravel_index(pad(part, _AT_ONCE), shape)
        return to_host(function(jax.tree.map(lambda leaf: leaf[chosen], hazards)), part.size)

    return {name: values.reshape(*shape, -1) for name, values in join(list(map(some, parts))).items()}


def _groups(fitted: Sampled) -> dict[str, Group]:
    model, posterior, final = fitted.model, fitted.posterior, fitted.model.subjects.final
    time, status = model.subjects.sample.time[final], model.subjects.sample.status[final].astype(np.int64)
    random, pointwise = np.random.default_rng([fitted.seed % 2**64, 2]), compiled()(jax.vmap(model.pointwise))
    likelihoods = _for_each(posterior.hazard, lambda some: {"time": pointwise(some)})["time"]
    groups = {
        "posterior": _parameters(model, posterior),
        "log_likelihood": {"time": likelihoods - (status > 0) * np.log(model.unit)},
        "observed_data": {"time": time, "event": status},
        "posterior_predictive": _for_each(posterior.hazard, lambda some: replicate(model, some, random)),
        **({"sample_stats": posterior.statistics} if posterior.statistics else {}),
    }
    keys = random.integers(2**32, size=(_PRIOR_DRAWS, 2), dtype=np.uint32)
    with contextlib.suppress(NotImplementedError):  # an improper prior has no draws
        prior = to_host(sample_prior(keys, model.inputs, program=fitted.program))
        groups["prior"] = _parameters(model, prior)
        groups["prior_predictive"] = _for_each(prior.hazard, lambda some: replicate(model, some, random))
    return groups


def inference_data(fitted: Sampled, target: Callable[[], EstimandDraws] | None = None) -> InferenceData:
    """The model before censoring, and any estimand."""
    import arviz

    model, table, baselines = fitted.model, fitted.model.subjects.sample.table, fitted.model.layout.baselines
    strata = baselines.separate().cross(baselines.levels())
    if fitted.total * len(table) > _MOST_LOG_LIKELIHOODS:
        raise DataError(f"{fitted.total:,} draws of {len(table):,} log likelihoods need over 1 GiB. Lower `draws`.")
    groups, index = _groups(fitted), table.frame.index.to_flat_index()
    coords = {
        "model_term": list(model.terms),
        "stratum": list(model.for_each_cause(tuple(map(strata.name, range(strata.count))))),
        "boundary": [float(f"{start:.12g}") for start in model.clock.starts[1:]],
        "baseline_time": [float(f"{time:.12g}") for time in _times(model)],
        "subject": (index.to_numpy() if index.is_unique else table.positions)[model.subjects.final],
    }
    dims = {"beta": ["model_term"], "steps": ["stratum", "boundary"], "baseline_hazard": ["stratum", "baseline_time"]}
    dims |= {"log_rate": ["stratum"], "log_shape": ["stratum"], "time": ["subject"], "event": ["subject"]}
    if target is not None:
        (name, terms, values, prior), shape = target(), (fitted.sampler.chains, fitted.sampler.draws)
        added, coords["term"], dims[name] = {name: values.reshape(*shape, -1)}, list(terms), ["term"]
        if prior is not None:
            per_level = () if prior.by is None else (-1,)
            added["gamma"] = prior.draw(fitted.total, fitted.seed).reshape(*shape, *per_level)
            coords["level"], dims["gamma"] = [show(level) for level in prior.levels], ["level"] * len(per_level)
            if "prior" in groups:
                groups["prior"]["gamma"] = prior.draw(_PRIOR_DRAWS, fitted.seed).reshape(1, _PRIOR_DRAWS, *per_level)
        for clash in added.keys() & groups["posterior"].keys():
            raise DataError(f"`model` has a site named {clash!r}, which `idata` needs for its own. Rename it.")
        groups["posterior"] = added | groups["posterior"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)  # type: ignore[arg-type]
    return arviz.from_dict(groups, coords=coords, dims=dims)
