"""The posterior in ArviZ's form, for both its 0.x and its 1.x interface."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.data import show
from jaxsurv.engines.bayes._fitted import Sampled
from jaxsurv.engines.bayes._model import SurvivalModel
from jaxsurv.engines.bayes._predictive import replicate, sample_prior
from jaxsurv.engines.bayes._prior import GammaPrior
from jaxsurv.engines.bayes._sampling import Posterior
from jaxsurv.errors import DataError
from jaxsurv.numerics import HazardParameters
from jaxsurv.runtime import compiled, join, pad, to_host

InferenceData: TypeAlias = Any
"""ArviZ 0.x's own class, or an xarray `DataTree`."""
Group = dict[str, AnyArray]
_MOST_LOG_LIKELIHOODS = 2**27
_PRIOR_DRAWS, _AT_ONCE = 500, 100


class Target(NamedTuple):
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
    own = model.inputs.baseline
    used = np.array([data.covariates[own[data.stratum] == stratum].any(axis=0) for stratum in strata])
    cells = (own == strata[:, None]) / np.bincount(own)[:, None]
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
    """Of every draw, a few at a time."""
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


def inference_data(fitted: Sampled, target: Callable[[], Target] | None = None) -> InferenceData:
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
            each = () if prior.by is None else (-1,)
            added["gamma"] = prior.draw(fitted.total, fitted.seed).reshape(*shape, *each)
            coords["level"], dims["gamma"] = [show(level) for level in prior.levels], ["level"] * len(each)
            if "prior" in groups:
                groups["prior"]["gamma"] = prior.draw(_PRIOR_DRAWS, fitted.seed).reshape(1, _PRIOR_DRAWS, *each)
        for clash in added.keys() & groups["posterior"].keys():
            raise DataError(f"`model` has a site named {clash!r}, which `idata` needs for its own. Rename it.")
        groups["posterior"] = added | groups["posterior"]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)  # type: ignore[arg-type]
    return arviz.from_dict(groups, coords=coords, dims=dims)
