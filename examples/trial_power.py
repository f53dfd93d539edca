"""How much power has a trial if those who drop out of treatment do worse, and the analysis allows for that?"""

from pathlib import Path

import jax
import jax.numpy as jnp

from jaxsurv import estimands
from jaxsurv.simulation import Design, generators, methods, run


def trial(key, n, gamma):
    """A hazard ratio of 0.7 on treatment, and two years of follow-up in which about a fifth drop out."""
    keys, arm = jax.random.split(key), jnp.arange(n) % 2
    dropout = generators.proportional_times(keys[0], jnp.full(n, jnp.log(0.15)))
    failure = generators.proportional_times(keys[1], jnp.log(0.4 * 0.7**arm))
    failure = generators.shift_after(failure, dropout, gamma * arm)
    return generators.observe(failure, dropout, end=2.0) | {"covariates": arm, "gamma": gamma * arm}


# The true hazard ratio is 0.7 only at γ = 0, so it is computed from data in which nobody drops out.
design = Design(trial, estimands.HazardRatio("x0"), {"n": [400, 800], "gamma": [0.0, 0.5, 1.0]}, "Power")
analyses = {"Cox": methods.Cox(), "γ imputation": methods.GammaImputation(), "No dropout": methods.Cox(uncensored=True)}
study = run(design, analyses, replicates=300)
columns = ["n", "gamma", "method", "truth", "bias", "coverage", "power", "power_mc_error"]
print(study.summary()[columns].round(3).to_string(index=False))

Path("jaxsurv-examples").mkdir(exist_ok=True)
study.plot(measure="power").figure.savefig("jaxsurv-examples/power.png")
