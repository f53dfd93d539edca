"""A new design and a new estimator of survival at t = 1, beside three of the library's."""

from pathlib import Path

import jax
import jax.numpy as jnp

from jaxsurv.simulation import Design, generators, methods, run


def frail(key, n, dependence):
    """An exponential frailty, so that S(t) = 1 / (1 + t). The frail also drop out sooner."""
    keys = jax.random.split(key, 3)
    risk = jnp.log(jax.random.exponential(keys[0], (n,)))
    failure = generators.proportional_times(keys[1], risk)
    data = generators.dependent_censoring(keys[2], failure, dependence * risk - 0.5)
    return data | {"covariates": risk[:, None], "times": 1.0}


def complete_cases(key, data):
    """The share who survive, among those whose state at t = 1 is known."""
    known = data["event"] | (data["time"] > 1)
    share = jnp.sum(data["time"] > 1) / known.sum()
    return share, jnp.sqrt(share * (1 - share) / known.sum())


design = Design(frail, truth={"S(1)": 0.5}, scenarios={"n": [200], "dependence": [0.0, 1.0]})
rivals = {"Kaplan-Meier": methods.KaplanMeier(), "IPCW": methods.Ipcw(), "Doubly robust": methods.Aipcw()}
study = run(design, rivals | {"Complete cases": complete_cases}, replicates=500)
print(study.summary()[["dependence", "method", "bias", "coverage"]])
print(study.to_frame().head().to_string())

Path("jaxsurv-examples").mkdir(exist_ok=True)
study.plot().figure.savefig("jaxsurv-examples/lollipop.png")
study.plot_zip(scenario=1)[0].figure.savefig("jaxsurv-examples/zip.png")
