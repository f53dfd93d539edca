"""Corrected risk-score imputation against KMI, at a true survival of 0.5 and 0.25: n = 200, m = 10."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.runtime import float64
from jaxsurv.simulation import Design, generators, methods, run
from jaxsurv.simulation.papers.hsu2015 import FIVE, SLOPES, THREE


def draw(key: Any, kind: str, rows: int) -> dict[str, Any]:
    """Hsu 2015's Table IV, and departures from it."""
    keys = jax.random.split(key, 5)
    z = jax.random.uniform(keys[0], (rows, 5))
    line = z @ SLOPES
    line = line + 0.35 * (line**2 - 1.5) if kind == "curved" else line
    other = jax.random.uniform(keys[1], (rows, 5)) @ SLOPES if kind == "independent" else line
    failure = generators.accelerated_times(keys[2], 0.10 + line, 0.8 * jnp.exp(0.4 * line * (kind == "spread")))
    censoring = generators.accelerated_times(keys[3], 0.08 + other, 0.8)
    if kind == "cure":
        failure = jnp.where(jax.random.uniform(keys[4], (rows,)) < 0.4 * jax.nn.sigmoid(line), 1e9, failure)
    return generators.observe(failure, censoring) | {"covariates": z}


@functools.cache
def quartiles(kind: str) -> Any:
    with float64(), jax.ensure_compile_time_eval():
        return np.quantile(np.asarray(draw(jax.random.key(0), kind, 4_000_000)["full_time"]), [0.5, 0.75])


def generate(key: Any, kind: str) -> dict[str, Any]:
    return draw(key, kind, 200) | {"times": quartiles(kind)}


def main() -> None:
    chosen: dict[str, Any] = {"Kaplan-Meier": methods.KaplanMeier()}
    for name, columns in (("right", FIVE), ("wrong", THREE)):
        for method in ("kmi", "corrected"):
            chosen[f"{method}, {name} model"] = methods.RiskScore(method, columns=columns, censoring_columns=FIVE)
    for kinds, replicates in ((["table IV", "independent"], 2000), (["spread", "curved", "cure"], 500)):
        table = run(Design(generate, {"0.50": 0.5, "0.25": 0.25}, {"kind": kinds}), chosen, replicates).summary()
        columns = ["kind", "method", "estimand", "failed", "bias", "bias_mc_error", "rmse", "coverage"]
        print(table.assign(rmse=table["mse"] ** 0.5)[columns].round(4).to_string(index=False))
