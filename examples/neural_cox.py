"""A neural Cox model imputes the dropouts: a bootstrap ensemble, through to a tipping point. Data are simulated."""

import jax
import jax.numpy as jnp
import optax

import jaxsurv as js

trial = js.datasets.trial()
x, time, event = (jnp.asarray(trial[name].to_numpy(float)) for name in (["arm", "severity"], "time", "event"))
x, times, n, optimiser = (x - x.mean(0)) / x.std(0), jnp.unique(time[event == 1]), len(trial), optax.adam(0.02)


def network(layers):
    return jnp.tanh(x @ layers[0] + layers[1]) @ layers[2]


def member(key):
    """Train on one bootstrap sample. Gives Breslow's cumulative hazard, and each subject's log risk."""
    sample, *keys = jax.random.split(key, 4)
    counts = jnp.bincount(jax.random.randint(sample, (n,), 0, n), length=n)
    layers = [0.3 * jax.random.normal(each, shape) for each, shape in zip(keys, [(2, 8), (8,), (8,)], strict=True)]
    gradient = jax.grad(lambda at: -js.kernels.cox_log_likelihood(1.0, network(at), time, event, counts, "breslow") / n)

    def step(_, state):
        updates, memory = optimiser.update(gradient(state[0]), state[1])
        return optax.apply_updates(state[0], updates), memory

    score = network(jax.lax.fori_loop(0, 100, step, (layers, optimiser.init(layers)))[0])
    deaths, at_risk = (counts * event) @ (time[:, None] == times), (counts * jnp.exp(score)) @ (time[:, None] >= times)
    return jnp.cumsum(jnp.where(deaths > 0, deaths / at_risk, 0)), score


hazards, scores = jax.jit(jax.vmap(member))(jax.random.split(jax.random.key(0), 50))
ensemble = js.assumptions.Supplied(times, hazards, log_risk=scores, interpolation="step")
analysis = js.analyse("Surv(time, event) ~ arm", trial, assume=ensemble, end="end", m=50)
ratio = js.estimands.HazardRatio("arm")
print(analysis.estimate(ratio), end="\n\n")
print(analysis.tipping_point(ratio, applies_to="arm == 1", margin=1.25).conclusion())
