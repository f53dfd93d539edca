"""An assumption of your own: constant rates, and a benefit that lasts six months after dropout. Data are simulated."""

import jax

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods, run


class Washout(js.assumptions.Assumption):
    by = "arm"

    def fit(self, cohort):
        members = cohort.weight * jax.nn.one_hot(cohort.group, cohort.groups).T
        return members @ cohort.event / (members @ cohort.time)

    def cumulative_hazard(self, rates, cohort, time):
        washed_out = (time - cohort.time - 6).clip(0)
        return rates[cohort.group] * (time - washed_out) + rates[0] * washed_out


def no_effect(key):
    return generators.observe(*40 * jax.random.exponential(key, (2, 200)), end=24) | {"arm": jax.numpy.arange(200) % 2}


ratio = js.estimands.HazardRatio("arm")
analysis = js.analyse("Surv(time, event) ~ arm", js.datasets.trial(), assume=Washout(), end="end")
print(analysis.estimate(ratio), end="\n\n")
print(analysis.tipping_point(ratio, applies_to="arm == 1", margin=1.25).conclusion(), end="\n\n")
print(run(Design(no_effect, {"arm": 0.0}), [methods.Analysis(ratio, assume=Washout(), terms="arm")], replicates=500))
