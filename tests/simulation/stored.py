"""The study whose checkpoint release 0.2.0 wrote in checkpoint_v2. Its functions must stay as they are."""

import jax.numpy as jnp

from jaxsurv.simulation import Design, generators, methods


def trial(key):
    arm, leaves = jnp.arange(40) % 2, jnp.linspace(0.1, 4, 40)
    failure = generators.proportional_times(key, -0.5 * arm)
    return generators.observe(failure, leaves, end=2.0) | {"covariates": arm, "gamma": 1.0}


def events(key, data):
    return data["event"].mean(), None


DESIGN = Design(trial, {"arm": -0.5})
METHODS = {"events": events, "Cox": methods.Cox(), "Gamma": methods.GammaImputation(m=3)}
