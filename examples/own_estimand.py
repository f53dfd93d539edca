"""An estimand of your own: the ratio of events per month of follow-up. The data are simulated."""

import jax.numpy as jnp

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods, run


class RateRatio(js.estimands.Estimand):
    by, label, ratio = "arm", "rate ratio", True

    def estimate(self, cohort):
        members = cohort.weight * (cohort.group == jnp.arange(cohort.groups)[:, None])
        events = members @ cohort.event
        log_rates = jnp.log(events / (members @ cohort.time))
        return log_rates[1:] - log_rates[0], 1 / events[1:] + 1 / events[0]


def trial(key):
    arm, dropout = jnp.arange(200) % 2, jnp.linspace(0.1, 5, 200)
    return generators.observe(generators.proportional_times(key, -0.4 * arm), dropout, end=1.0) | {"arm": arm}


analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
print(analysis.estimate(RateRatio()), end="\n\n")
print(analysis.tipping_point(RateRatio(), applies_to="arm == 1", margin=1.25).conclusion(), end="\n\n")
print(run(Design(trial, {"arm": -0.4}), [methods.Analysis(RateRatio(), terms="arm")], replicates=500))
