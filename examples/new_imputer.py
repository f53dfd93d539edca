"""A new imputer against γ and risk-score imputation, on one target whose truth is computed. Data are simulated."""

import jax
import jax.numpy as jnp

from jaxsurv import assumptions, estimands
from jaxsurv.simulation import Design, generators, methods, run


class ConstantRates(assumptions.Assumption):
    """Dropouts fail at the constant rate of those who share their marker."""

    by = "marker"

    def fit(self, cohort):
        members = cohort.weight * jax.nn.one_hot(cohort.group, cohort.groups).T
        return members @ cohort.event / (members @ cohort.time)

    def cumulative_hazard(self, rates, cohort, time):
        return rates[cohort.group] * time


def registry(key, shape, gamma):
    """Those with the marker fail sooner and drop out sooner, and dropping out multiplies the hazard by exp γ."""
    keys, marker = jax.random.split(key), jnp.arange(200) % 2
    dropout = generators.proportional_times(keys[0], marker - 1.0)
    failure = generators.proportional_times(keys[1], marker - 1.0, shape)
    return generators.observe(generators.shift_after(failure, dropout, gamma, shape), dropout, 1.5) | {"marker": marker}


target = estimands.SurvivalAt(1.0, by=None, contrast=None)
imputers = {
    "Constant rates": methods.Analysis(target, assume=ConstantRates(), terms="marker"),
    "Cox": methods.Analysis(target, gamma=[0, 1], terms="marker"),
    "Risk score": methods.Analysis(target, assume=assumptions.RiskScore(), terms="marker"),
}
study = run(Design(registry, {"S(1)": target}, {"shape": [3.0], "gamma": [0.0, 1.0]}), imputers, replicates=200)
columns = ["gamma", "method", "truth", "truth_mc_error", "bias", "bias_mc_error", "coverage"]
print(study.summary()[columns].round(4).to_string(index=False))
