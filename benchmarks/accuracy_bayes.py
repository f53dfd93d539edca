"""Coverage of the Bayesian γ model on Jackson 2014's design, with the true γ drawn from the prior in each replicate."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxsurv as js
from jaxsurv.simulation import Design, methods, run
from jaxsurv.simulation.papers import jackson2014

PRIOR = dist.Normal(2.0, 1.5)


def generate(key: Any) -> dict[str, Any]:
    first, second = jax.random.split(key)
    gamma = PRIOR.sample(first)
    return jackson2014.generate(second, gamma) | {"truth": jackson2014.true_coefficients(gamma)}


def intervals(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each credible interval as its midpoint and the error that spans it, since it need not be symmetric."""
    options: dict[str, Any] = {"chains": 2, "warmup": 100, "draws": 150, "m": 100, "seed": seed, "progress": False}
    table = js.bayesian_sensitivity(
        "Surv(time, event) ~ x0 + x1", frame, prior=PRIOR, applies_to=1, end="end", **options
    ).summary()
    low, high = table["conf_low"], table["conf_high"]
    return pd.DataFrame({"estimate": (low + high) / 2, "std_error": (high - low) / (2 * 1.959964)})


def unshifted(key: Any, data: dict[str, Any]) -> Any:
    return methods.GammaImputation(m=10, most_events=160)(key, data | {"gamma": np.float64(0)})


def main() -> None:
    chosen = {"the prior": methods.on_frame(intervals), "γ = 0": unshifted}
    table = run(Design(generate, {"first": 0, "second": 0}), chosen, 1000).summary()
    print(table[["method", "estimand", "failed", "coverage", "coverage_mc_error"]].round(4).to_string(index=False))
