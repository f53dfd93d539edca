"""The posterior in ArviZ's form, for both its 0.x and its 1.x interface."""

from typing import Any

import jax
import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.bayes._completion import Completer
from jaxsurv.bayes._prior import GammaPrior
from jaxsurv.data import show
from jaxsurv.errors import DataError
from jaxsurv.numerics import log_likelihoods
from jaxsurv.runtime import Chunk, compiled, join, map_chunks, to_host

_log_likelihoods = compiled()(jax.vmap(log_likelihoods, (0, None)))
_MOST_LOG_LIKELIHOODS = 2**27


def inference_data(completer: Completer, prior: GammaPrior, spread: float) -> Any:
    """Complete the data under every draw, and take one draw from each fit's own normal approximation."""
    import arviz

    model, posterior, shape = completer.model, completer.posterior, completer.shape
    sample, total, strata = model.sample, shape[0] * shape[1], model.design.strata
    if total * len(sample) > _MOST_LOG_LIKELIHOODS:
        raise DataError(f"{total:,} draws of {len(sample):,} log likelihoods need over 1 GiB. Lower `draws`.")
    gammas = prior.draw(total, completer.seed)
    estimates, covariances = completer.fit(gammas, prior.codes, spread)
    noise = np.random.default_rng([completer.seed % 2**64, 1]).normal(size=(*estimates.shape, 1))
    coefficients = estimates + (np.linalg.cholesky(covariances) @ noise)[..., 0]
    hazards = completer.hazards(total)

    def pointwise(chunk: Chunk) -> Floats:
        chosen = jax.tree.map(lambda leaf: leaf[chunk.members], hazards)
        return to_host(_log_likelihoods(chosen, model.inputs.data), chunk.size)[:, : len(sample)]

    likelihoods = join(map_chunks(pointwise, total, 100)) - sample.event * np.log(model.unit)
    groups: dict[str, Any] = {
        "posterior": {
            "coefficient": coefficients.reshape(*shape, -1),
            "gamma": gammas.reshape(shape if prior.by is None else (*shape, -1)),
            **({"beta": posterior.hazard.beta / model.design.scale} if model.terms else {}),
            **{name: values for name, values in posterior.sites.items() if name != "beta_standardised"},
        },
        "log_likelihood": {"time": likelihoods.reshape(*shape, -1)},
        "observed_data": {"time": sample.time, "event": sample.event * 1},
        **({"sample_stats": posterior.statistics} if posterior.statistics else {}),
    }
    index = sample.table.frame.index.to_flat_index()
    coords = {
        "term": list(completer.analysis.terms),
        "model_term": list(model.terms),
        "level": [show(level) for level in prior.levels],
        "stratum": [strata.name(stratum) for stratum in range(len(strata))],
        "boundary": [float(f"{start:.12g}") for start in model.inputs.data.starts[1:] * model.unit],
        "subject": index.to_numpy() if index.is_unique else sample.table.positions,
    }
    dims = {"coefficient": ["term"], "beta": ["model_term"], "steps": ["stratum", "boundary"]}
    dims |= {"log_rate": ["stratum"], "log_shape": ["stratum"], "time": ["subject"], "event": ["subject"]}
    dims |= {} if prior.by is None else {"gamma": ["level"]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
