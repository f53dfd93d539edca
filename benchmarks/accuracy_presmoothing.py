"""Presmoothed regression on 500 rows with 33% of the indicators missing: its bootstrap, and its two presmoothers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.simulation import Design, generators, methods, run
from jaxsurv.simulation.papers import mendonca2011

COLUMNS = ["method", "estimand", "failed", "bias", "bias_mc_error", "empirical_se", "model_se", "coverage"]


def windowed(key: Any) -> dict[str, Any]:
    """Seven in ten subjects leave in one short window, so that the chance of an event dips and rises again."""
    keys = jax.random.split(key, 5)
    x = jax.random.uniform(keys[0], (500,))
    failure = generators.accelerated_times(keys[1], -2 * x, 0.5)
    censoring = jnp.where(
        jax.random.uniform(keys[2], (500,)) < 0.7, 0.25 + 0.15 * jax.random.uniform(keys[3], (500,)), np.inf
    )
    return generators.hide_indicators(
        keys[4], generators.observe(failure, censoring) | {"covariates": x}, np.log(0.33 / 0.67)
    )


def main() -> None:
    scenarios = [mendonca2011.scenario("exponential", 500, censored, "a", 33) for censored in (28, 62)]
    study = run(
        Design(mendonca2011.generate, mendonca2011.truth, scenarios),
        {"logistic": methods.Presmoothed(resamples=199)},
        1000,
    )
    print(study.summary()[["censored", *COLUMNS]].round(4).to_string(index=False))
    both = {"logistic": methods.Presmoothed(), "kernel": methods.Presmoothed(presmoother="kernel")}
    print(
        run(Design(windowed, {"intercept": 0, "slope": -2}), both, 200)
        .summary()[COLUMNS[:6]]
        .round(4)
        .to_string(index=False)
    )
