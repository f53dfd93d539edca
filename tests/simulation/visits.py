"""Simulated trials of 400 that scan one arm every 6 weeks and the other every 12, with a known γ."""

import jax
import jax.numpy as jnp

import jaxsurv as js
from jaxsurv.simulation import generators, methods

SIZE, END, TAU = 400, 72.0, 60.0
ESTIMANDS = {"hazard ratio": js.estimands.HazardRatio("x0"), "RMST": js.estimands.RMST(TAU, "x0")}


def trial(key, shape, effect, gamma, size=SIZE):
    """The treated dropouts' hazard is multiplied by exp γ from their last visit."""
    failing, leaving, scanning = jax.random.split(key, 3)
    arm = 1.0 * (jnp.arange(size) % 2)
    visits = generators.visit_times(scanning, 6 + 6 * arm, 12, jitter=1.0)
    visits = jnp.where(visits > END - 2, jnp.where(visits < END + 2, END, jnp.inf), visits)
    censoring = 200 * jax.random.exponential(leaving, (size,))
    last = generators.observe_at_visits(jnp.full(size, jnp.inf), visits, censoring, END)["time"]
    rate, amount = jnp.exp(effect * arm), jax.random.exponential(failing, (size,))
    reached = rate * (last / 36) ** shape
    amount = jnp.where(amount > reached, reached + (amount - reached) * jnp.exp(-gamma * arm), amount)
    failure = 36 * (amount / rate) ** (1 / shape)
    return generators.observe_at_visits(failure, visits, censoring, END) | {"covariates": arm[:, None]}


def method(estimand, gamma, engine):
    return methods.Analysis(estimand, gamma=gamma, applies_to="x0", engine=engine)


def design(estimand, scenarios):
    return js.simulation.Design(trial, estimand, scenarios, name="Unequal schedules")
