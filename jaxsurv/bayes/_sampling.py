"""Sampling the model, in coordinates in which Laplace's approximation to its posterior is a standard normal."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import special

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.bayes._model import Inputs, proportional_hazards
from jaxsurv.errors import ConvergenceError, in_python, spelt, warn
from jaxsurv.numerics import Derivatives, Fit, Hazard, newton
from jaxsurv.runtime import Chunk, compiled, float64, map_chunks, on_device, require_memory, to_host

Inference = Literal["nuts", "svi"]
_SVI_STEPS = 600


class Posterior(NamedTuple):
    """Everything has chains and draws on its first two axes."""

    sites: dict[str, AnyArray]
    hazard: Hazard
    statistics: dict[str, AnyArray]


def _flatten(
    inputs: Inputs,
) -> tuple[int, Callable[[Array], Array], Callable[[Array], tuple[dict[str, Array], Hazard]]]:
    """The number of parameters; and of their unconstrained vector, the potential and the (sites, hazard)."""
    trace = handlers.trace(handlers.seed(proportional_hazards, 0)).get_trace(inputs)
    free = {name: site["value"] for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    flat, unravel = ravel_pytree(free)

    def values(vector: Array) -> tuple[dict[str, Array], Hazard]:
        sites = constrain_fn(proportional_hazards, (inputs,), {}, unravel(vector))
        return sites, handlers.substitute(proportional_hazards, sites)(inputs)

    return flat.size, lambda vector: potential_energy(proportional_hazards, (inputs,), {}, unravel(vector)), values


@compiled()
def _laplace(inputs: Inputs) -> Fit:
    size, potential, _ = _flatten(inputs)

    def derivatives(vector: Array) -> Derivatives:
        (value, slope), along = jax.linearize(jax.value_and_grad(potential), vector)
        # A user's priors can make the density curve upwards; Newton's method then needs the curvature's size alone.
        curvature, directions = jnp.linalg.eigh(jax.lax.map(lambda direction: along(direction)[1], jnp.eye(size)))
        return Derivatives(-value, -slope, directions * jnp.maximum(jnp.abs(curvature), 1e-3) @ directions.T)

    return newton(derivatives, jnp.zeros(size), jnp.float64(1), 1e-6, 30, longest_step=2.0)


@compiled("warmup", "draws", "adapt")
def run_chain(
    key: Array, inputs: Inputs, mode: Array, root: Array, accept: Array, warmup: int, draws: int, adapt: bool
) -> Posterior:
    """One chain of NumPyro's NUTS, from a start twice as spread out as the approximation."""
    _, potential, values = _flatten(inputs)
    begin, advance = hmc(lambda white: potential(mode + root @ white), algo="NUTS")
    first, rest = jax.random.split(key)
    start = 2 * jax.random.normal(first, mode.shape)
    state = begin(start, warmup, step_size=0.5, adapt_mass_matrix=adapt, target_accept_prob=accept, rng_key=rest)

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
        state = advance(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state, (state.z, statistics)

    white, statistics = jax.tree.map(lambda leaf: leaf[warmup:], jax.lax.scan(step, state, length=warmup + draws)[1])
    sites, hazard = jax.vmap(values)(mode + white @ root.T)
    return Posterior(sites, hazard, statistics)


@compiled("chains", "draws")
def _approximate(inputs: Inputs, mode: Array, root: Array, key: Array, chains: int, draws: int) -> Posterior:
    _, potential, values = _flatten(inputs)

    def whitened() -> None:
        white = numpyro.sample("white", numpyro.distributions.Normal().expand(mode.shape).to_event(1).mask(False))
        with handlers.block():
            density = -potential(mode + root @ white)
        numpyro.factor("posterior", density)

    guide = AutoMultivariateNormal(whitened, init_loc_fn=init_to_value(values={"white": 0 * mode}), init_scale=1.0)
    fitting = SVI(whitened, guide, optax.adam(optax.cosine_decay_schedule(0.02, _SVI_STEPS)), Trace_ELBO(4))
    first, rest = jax.random.split(key)
    state = jax.lax.scan(lambda state, _: fitting.stable_update(state), fitting.init(first), length=_SVI_STEPS)[0]
    white = guide.get_posterior(fitting.get_params(state)).sample(rest, (chains, draws))
    sites, hazard = jax.vmap(jax.vmap(values))(mode + white @ root.T)
    return Posterior(sites, hazard, {})


def sample_posterior(
    inputs: Inputs, inference: Inference, size: tuple[int, int, int], accept: float, seed: int, progress: bool
) -> Posterior:
    """`size` is the chains, and the warm-up and the draws of each. Chains run in threads."""
    chains, warmup, draws = size
    adapt = any(
        name == "coefficients" or (name == "smoothing" and not np.isscalar(prior))
        for name, prior in inputs.priors.items()
    )
    parameters = inputs.scale.size + inputs.strata.size * (inputs.data.starts.size + 1)
    require_memory(
        80 * chains * (warmup + draws) * parameters, f"Keeping {chains * draws:,} draws", f"Lower {spelt('draws')}."
    )
    inputs = on_device(inputs)
    found = to_host(_laplace(inputs))
    if not np.isfinite(found.log_likelihood):
        suspect = in_python("`priors`", "the times and the terms for extreme values")
        raise ConvergenceError(f"The model's density is 0 or undefined where the search starts. Check {suspect}.")
    spreads, directions = np.linalg.eigh(found.covariance)
    root = directions * np.sqrt(np.abs(spreads)) @ directions.T
    keys = np.random.default_rng(seed % 2**64).integers(2**32, size=(chains, 2), dtype=np.uint32)
    if inference == "svi":
        return to_host(_approximate(inputs, found.estimate, root, keys[0], chains=chains, draws=draws))

    start = inputs, found.estimate, root, np.float64(accept)
    with float64():  # NumPyro's handlers are global, so the model is traced here and not in the threads
        program = run_chain.__wrapped__.lower(keys[0], *start, warmup=warmup, draws=draws, adapt=adapt).compile()  # type: ignore[attr-defined]

    def chain(chunk: Chunk) -> Posterior:
        with float64():
            return to_host(program(keys[chunk.members[0]], *start))

    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *map_chunks(chain, chains, 1, "Sampling" if progress else None)
    )


def _normal_scores(draws: Floats) -> Floats:
    flat = draws.reshape(-1, draws.shape[2])
    return special.ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.625) / (len(flat) + 0.25)).reshape(draws.shape)


def check_chains(posterior: Posterior) -> dict[str, float]:
    """Rank-normalised R-hat and effective draws (Vehtari et al. 2021), at their worst; warn where they fall short."""
    draws = np.concatenate([values.reshape(*values.shape[:2], -1) for values in posterior.sites.values()], axis=2)
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    r_hat = float(max(split_gelman_rubin(bulk).max(), split_gelman_rubin(folded).max()))
    effective = effective_sample_size(bulk)
    effective = float(np.where(effective > 0, effective, np.inf).min())  # a negative sum of correlations: antithetic
    divergences = int(posterior.statistics["diverging"].sum())
    if divergences:
        also = in_python(", or tighten `priors`", ", to 0.95 or more")
        warn(f"NUTS had {divergences:,} divergences, which can bias it. Raise {spelt('target_accept')}{also}.")
    if not r_hat <= 1.01:
        warn(f"The chains disagree: R-hat is {r_hat:.3f}, above 1.01. Raise {spelt('warmup')} and {spelt('draws')}.")
    if effective < 400:
        warn(f"There are only {effective:.0f} effective draws, under 400. Raise {spelt('draws')}.")
    return {"divergences": divergences, "r_hat": r_hat, "effective_draws": effective}
