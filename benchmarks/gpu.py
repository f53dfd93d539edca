"""The main work on a GPU and on the CPU of the same machine: whether they agree, and how long each takes.

It needs neither R nor a network. Each device has a process for each piece of work, which is stopped at its time limit,
so that the whole ends within 8 minutes.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import analytic, gamma_sweep, presmoothing, risk_score, timing
from jaxsurv.simulation import Design, generators, methods

LIMIT = 90
"""Seconds for one piece of work, on both devices together."""
TOLERANCE = 1e-6


def _trial(key: jax.Array) -> dict[str, jax.Array]:
    arm, (first, second) = np.arange(200) % 2, jax.random.split(key)
    failure, dropout = (
        generators.proportional_times(first, -0.4 * arm),
        generators.proportional_times(second, arm - 1.5),
    )
    return generators.observe(failure, dropout, 2.0) | {
        "covariates": jax.numpy.asarray(arm),
        "gamma": jax.numpy.zeros(200),
    }


def _simulation() -> pd.DataFrame:
    ready = {"γ imputation": methods.GammaImputation(m=5)}
    return js.simulation.run(Design(_trial, {"log hazard ratio": -0.4}), ready, 10_000, progress=False).to_frame()


def _risk_score() -> pd.DataFrame:
    data = risk_score.simulated_subjects(600)
    return js.impute_risk_score(risk_score.FORMULA, data, by="arm", m=1000, progress=False).cox().summary()


def _presmoothing() -> pd.DataFrame:
    data = presmoothing.simulated_registry()
    return js.presmoothed_regression("Surv(time, event) ~ x", data, resamples=10_000, progress=False).summary()


WORK: dict[str, Callable[[], pd.DataFrame]] = {
    "The sweep, 14 γ × 200": lambda: gamma_sweep.sweep(gamma_sweep.simulated_trial()),
    "The analytic map, 30 × 30": lambda: analytic.tipping_map(30, engine="analytic"),
    "Risk-score imputation, m = 1,000": _risk_score,
    "Presmoothing, 10,000 resamples": _presmoothing,
    "A simulation, 10,000 replicates": _simulation,
}


def work(name: str) -> None:
    """Print a line for the first call, which compiles, and one for a second."""
    warnings.simplefilter("ignore", js.JaxsurvWarning)
    for _ in range(2):
        begin, table = time.perf_counter(), WORK[name]()
        seconds, numbers = time.perf_counter() - begin, table[["estimate", "std_error"]].to_numpy(float).ravel()
        print(json.dumps([seconds, numbers.tolist()]), flush=True)


def _on(platform: str, name: str, limit: float) -> list[tuple[float, list[float]]]:
    """The calls that ended in time."""
    command = [sys.executable, "-c", f"from benchmarks.gpu import work; work({name!a})"]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_PLATFORMS": platform}
    try:
        done = subprocess.run(
            command, cwd=timing.HERE.parent, env=settings, stdout=subprocess.PIPE, timeout=limit, check=False
        )
    except subprocess.TimeoutExpired as stopped:
        printed = stopped.stdout or b""
    else:
        if done.returncode:
            raise SystemExit(f"{name} failed, with the error above.")
        printed = done.stdout
    return [json.loads(line) for line in printed.split(b"\n")[:-1]]


def compare(platform: str, label: str) -> bool:
    """Whether every result on this platform is known to be the CPU's."""
    agreed = True
    for name in WORK:
        print(f"\n{name}")
        begin = time.perf_counter()
        theirs = _on(platform, name, 0.6 * LIMIT)
        ours = _on("cpu", name, LIMIT - (time.perf_counter() - begin))
        for device, calls in ((label, theirs), ("CPU", ours)):
            if len(calls) == 2:
                timing.row(f"{device}, warm", calls[1][0], timing.compiling(calls[0][0], calls[1][0]))
            else:
                print(f"  {device}: stopped at the time limit, after {len(calls)} of its 2 calls")
        if len(theirs) == len(ours) == 2:
            timing.ratio("  warm, against the CPU", ours[1][0], theirs[1][0])
        if not (theirs and ours):
            agreed = False
            continue
        same = np.isclose(theirs[0][1], ours[0][1], rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)
        print(f"  {same.sum():,} of {same.size:,} estimates and errors are the CPU's, to {TOLERANCE:g}")
        agreed &= bool(same.all())
    return agreed


def main() -> None:
    device = jax.devices()[0]
    if device.platform == "cpu":
        print("\nJAX finds no GPU, so none is timed. See docs/performance.md for how to install its CUDA build.")
    elif not compare(os.environ.get("JAX_PLATFORMS", ""), device.device_kind):
        raise SystemExit("Some results differ from the CPU's, or were not ready in time.")
