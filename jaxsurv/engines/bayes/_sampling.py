"""Sampling the model before censoring, which is done when its posterior is first needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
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
from numpyro.distributions.transforms import biject_to
from numpyro.infer import SVI, Trace_ELBO, init_to_feasible, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import special

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.core import Report
from jaxsurv.data import real_number, whole_number
from jaxsurv.engines.bayes._model import SITES, Inputs, OwnModel, SurvivalModel, proportional_hazards
from jaxsurv.errors import ConvergenceError, DataError, in_python, one_of, spelt, warn
from jaxsurv.estimators.standard import group_seed
from jaxsurv.numerics import Derivatives, Fit, HazardParameters, newton
from jaxsurv.runtime import Chunk, compiled, float64, map_chunks, on_device, require_memory, to_host

Inference = Literal["nuts", "svi"]
Program = Callable[[Inputs], HazardParameters]
_SVI_STEPS = 600
_OWN_SCALE = 0.5
"""The first guess at the spread of a site of the user's, which the warm-up corrects."""


class Sampler(NamedTuple):
    """How the posterior is drawn."""

    inference: Inference
    chains: int
    warmup: int
    draws: int
    accept: float

    @classmethod
    def read(cls, inference: Inference, chains: int, warmup: int, draws: int, target_accept: float) -> "Sampler":
        one_of("inference", inference, ("nuts", "svi"))
        size = whole_number("warmup", warmup, 1, 100_000), whole_number("draws", draws, 4, 100_000)
        accept = real_number("target_accept", target_accept, 0, 1)
        return cls(inference, whole_number("chains", chains, 1, 64), *size, accept)


class Posterior(NamedTuple):
    """Everything has chains and draws on its first two axes."""

    sites: dict[str, AnyArray]
    hazard: HazardParameters
    derived: dict[str, AnyArray]
    """The deterministic sites."""
    statistics: dict[str, AnyArray]


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def run_once(program: Program, inputs: Inputs) -> Posterior:
    """Run the model once, under the handlers that give its sites their values."""
    with handlers.trace() as trace:
        hazard = program(inputs)
    sites = {name: site["value"] for name, site in trace.items() if _is_latent(site)}
    derived = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
    return Posterior(sites, hazard, derived, {})


def free_sites(program: Program, inputs: Inputs | None) -> dict[str, Array]:
    """A value for each latent site, of its unconstrained shape."""
    feasible = handlers.substitute(handlers.seed(program, 0), substitute_fn=init_to_feasible)
    latent = {name: site for name, site in handlers.trace(feasible).get_trace(inputs).items() if _is_latent(site)}
    for name in (name for name, site in latent.items() if site["fn"].support.is_discrete):
        raise DataError(f"The site {name!r} is discrete, which NUTS cannot sample. Sum it out of the model.")
    return {name: 1.0 * biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()}


class _Flat:
    """The model as a function of one unconstrained vector. Only the library's own sites, `known`, are approximated."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        free = free_sites(program, inputs)
        self._program, self._inputs, self._unravel = program, inputs, ravel_pytree(free)[1]
        ours = np.concatenate([np.full(free[name].size, name.split("/")[-1] in SITES) for name in sorted(free)])
        self.size, self.known = ours.size, np.flatnonzero(ours)

    def placed(self, white: Array, mode: Array, root: Array) -> Array:
        if self.known.size == self.size:
            return mode + root @ white
        return (_OWN_SCALE * white).at[self.known].set(mode + root @ white[self.known])

    def potential(self, vector: Array) -> Array:
        return potential_energy(self._program, (self._inputs,), {}, self._unravel(vector))

    def values(self, vector: Array) -> Posterior:
        sites = constrain_fn(self._program, (self._inputs,), {}, self._unravel(vector))
        return run_once(handlers.substitute(self._program, sites), self._inputs)


@compiled("program", effort="least")
def _laplace(inputs: Inputs, program: Program) -> Fit:
    flat = _Flat(program, inputs)
    size = flat.known.size

    def potential(vector: Array) -> Array:
        return flat.potential(jnp.zeros(flat.size).at[flat.known].set(vector))

    def derivatives(vector: Array) -> Derivatives:
        (value, slope), along = jax.linearize(jax.value_and_grad(potential), vector)
        # A user's priors can make the density curve upwards; Newton's method then needs the curvature's size alone.
        curvature, directions = jnp.linalg.eigh(jax.lax.map(lambda direction: along(direction)[1], jnp.eye(size)))
        return Derivatives(-value, -slope, directions * jnp.maximum(jnp.abs(curvature), 1e-3) @ directions.T)

    return newton(derivatives, jnp.zeros(size), jnp.float64(1), 1e-6, 30, longest_step=2.0)


@compiled("warmup", "draws", "adapt", "program")
def run_chain(
    key: Array,
    inputs: Inputs,
    mode: Array,
    root: Array,
    accept: Array,
    warmup: int,
    draws: int,
    adapt: bool,
    program: Program = proportional_hazards,
) -> Posterior:
    """One chain of NumPyro's NUTS, from a start twice as spread out as the approximation."""
    flat = _Flat(program, inputs)
    begin, advance = hmc(lambda white: flat.potential(flat.placed(white, mode, root)), algo="NUTS")
    first, rest = jax.random.split(key)
    start = 2 * jax.random.normal(first, (flat.size,))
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
    return jax.vmap(lambda each: flat.values(flat.placed(each, mode, root)))(white)._replace(statistics=statistics)


@compiled("chains", "draws")
def _approximate(inputs: Inputs, mode: Array, root: Array, key: Array, chains: int, draws: int) -> Posterior:
    flat = _Flat(proportional_hazards, inputs)

    def whitened() -> None:
        white = numpyro.sample("white", numpyro.distributions.Normal().expand(mode.shape).to_event(1).mask(False))
        with handlers.block():
            density = -flat.potential(mode + root @ white)
        numpyro.factor("posterior", density)

    guide = AutoMultivariateNormal(whitened, init_loc_fn=init_to_value(values={"white": 0 * mode}), init_scale=1.0)
    fitting = SVI(whitened, guide, optax.adam(optax.cosine_decay_schedule(0.02, _SVI_STEPS)), Trace_ELBO(4))
    first, rest = jax.random.split(key)
    state = jax.lax.scan(lambda state, _: fitting.stable_update(state), fitting.init(first), length=_SVI_STEPS)[0]
    white = guide.get_posterior(fitting.get_params(state)).sample(rest, (chains, draws))
    return jax.vmap(jax.vmap(flat.values))(mode + white @ root.T)


def sample_posterior(program: Program, inputs: Inputs, sampler: Sampler, seed: int, progress: bool) -> Posterior:
    """Chains run in threads."""
    (inference, chains, warmup, draws, accept), users = sampler, program is not proportional_hazards
    adapt = users or any(
        name == "coefficients" or (name == "smoothing" and not np.isscalar(prior))
        for name, prior in inputs.priors.items()
    )
    parameters = inputs.scale.size + inputs.strata.size * (inputs.data.starts.size + 1) + users * inputs.data.time.size
    require_memory(
        80 * chains * (warmup + draws) * parameters, f"Keeping {chains * draws:,} draws", f"Lower {spelt('draws')}."
    )
    inputs = on_device(inputs)
    laplace = to_host(_laplace(inputs, program=program))
    if not np.isfinite(laplace.log_likelihood):
        suspect = in_python(
            "`model` for a missing offset" if users else "`priors`", "the times and the terms for extreme values"
        )
        raise ConvergenceError(f"The model's density is 0 or undefined where the search starts. Check {suspect}.")
    spreads, directions = np.linalg.eigh(laplace.covariance)
    root = directions * np.sqrt(np.abs(spreads)) @ directions.T
    keys = np.random.default_rng(seed % 2**64).integers(2**32, size=(chains, 2), dtype=np.uint32)
    if inference == "svi":
        return to_host(_approximate(inputs, laplace.estimate, root, keys[0], chains=chains, draws=draws))

    start = inputs, laplace.estimate, root, np.float64(accept)
    # NumPyro's handlers are global, so the model is traced here and not in the threads.
    run = run_chain.ready(keys[0], *start, warmup, draws, adapt, program)

    def chain(chunk: Chunk) -> Posterior:
        with float64():
            return to_host(run(keys[chunk.members[0]], *start))

    return jax.tree.map(
        lambda *leaves: np.stack(leaves), *map_chunks(chain, chains, 1, "Sampling" if progress else None)
    )


def _normal_scores(draws: Floats) -> Floats:
    flat = draws.reshape(-1, draws.shape[2])
    return special.ndtri((flat.argsort(axis=0).argsort(axis=0) + 0.625) / (len(flat) + 0.25)).reshape(draws.shape)


def measure_chains(posterior: Posterior) -> dict[str, float]:
    """Rank-normalised R-hat and effective draws (Vehtari et al. 2021), at their worst."""
    draws = np.concatenate([values.reshape(*values.shape[:2], -1) for values in posterior.sites.values()], axis=2)
    bulk, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    r_hat = float(max(split_gelman_rubin(bulk).max(), split_gelman_rubin(folded).max()))
    effective = effective_sample_size(bulk)
    effective = float(np.where(effective > 0, effective, np.inf).min())  # a negative sum of correlations: antithetic
    return {"divergences": int(posterior.statistics["diverging"].sum()), "r_hat": r_hat, "effective_draws": effective}


def warn_of_chains(divergences: float, r_hat: float, effective_draws: float) -> None:
    """Warn of chains that have diverged, have not mixed, or are too short."""
    if divergences:
        also = in_python(", or tighten `priors`", ", to 0.95 or more")
        warn(f"NUTS had {divergences:,} divergences, which can bias it. Raise {spelt('target_accept')}{also}.")
    if not r_hat <= 1.01:
        warn(f"The chains disagree: R-hat is {r_hat:.3f}, above 1.01. Raise {spelt('warmup')} and {spelt('draws')}.")
    if effective_draws < 400:
        warn(f"There are only {effective_draws:.0f} effective draws, under 400. Raise {spelt('draws')}.")


@dataclass(frozen=True, eq=False)
class Sampled:
    """`program` is what is sampled: `model` alone, or the user's `own` model, which calls it."""

    model: SurvivalModel
    own: OwnModel | None
    program: Program
    sampler: Sampler
    seed: int
    progress: bool

    @cached_property
    def posterior(self) -> Posterior:
        return sample_posterior(self.program, self.model.inputs, self.sampler, group_seed(self.seed, 0), self.progress)

    @property
    def total(self) -> int:
        """The draws of all the chains."""
        return self.sampler.chains * self.sampler.draws

    def hazards(self, members: Rows, count: int) -> HazardParameters:
        """Return some of `count` draws, which are evenly spaced along the chains."""
        chosen = divmod(members.astype(int) * self.total // count, self.sampler.draws)
        return jax.tree.map(lambda leaf: leaf[chosen], self.posterior.hazard)

    @cached_property
    def _checks(self) -> dict[str, float]:
        return measure_chains(self.posterior)

    def report(self) -> Report:
        """It warns of chains that fall short."""
        if self.sampler.inference == "svi":
            note = "The baseline and β are from SVI, a normal approximation: confirm with NUTS."
            return Report({"inference": "svi"}, (note,))
        checks = self._checks
        warn_of_chains(**checks)
        note = (
            f"NUTS: R-hat at most {checks['r_hat']:.3f}, and at least {checks['effective_draws']:,.0f} effective draws."
        )
        return Report({"inference": "nuts", **checks}, (note,))
