"""Registry sizes: 10 columns, from the frame to the table. SCALE_ROWS, such as "1e4,1e5", limits the sizes."""

import importlib.util
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

COLUMNS = [f"x{k}" for k in range(10)]
FORMULA = f"Surv(time, event) ~ {' + '.join(COLUMNS)}"
CALLS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "cox": lambda data: js.cox(FORMULA, data).summary(),
    "aft": lambda data: js.aft(FORMULA, data).summary(),
    "γ imputation and pooled Cox, m = 4": lambda data: (
        js.impute_gamma(FORMULA, data, gamma=1, end="max(time)", m=4).cox().summary()
    ),
    "ipcw at two times": lambda data: js.ipcw(FORMULA, data).summary(times=[0.5, 1]),
    "presmoothing, 20 resamples": lambda data: js.presmoothed_regression(FORMULA, data, resamples=20).summary(),
    "risk-score imputation, m = 2": lambda data: js.impute_risk_score(FORMULA, data, m=2).summary(),
}


def simulated_registry(rows: int, columns: int = 10) -> pd.DataFrame:
    """Simulated, with about half censored and no ties."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, columns))
    failure = random.exponential(np.exp(x @ np.linspace(-0.3, 0.3, columns)))
    censoring = random.exponential(np.exp(0.2 * x[:, 0]))
    frame = pd.DataFrame(x, columns=[f"x{k}" for k in range(columns)])
    return frame.assign(time=np.minimum(failure, censoring), event=(failure <= censoring).astype(int))


def _python_peers(data: pd.DataFrame, ours: float) -> None:
    def lifelines() -> None:
        importlib.import_module("lifelines").CoxPHFitter().fit(data, "time", "event")

    def sksurv() -> None:
        outcome = np.rec.fromarrays([data["event"] == 1, data["time"]])
        importlib.import_module("sksurv.linear_model").CoxPHSurvivalAnalysis(ties="efron").fit(data[COLUMNS], outcome)

    for peer in (lifelines, sksurv):
        if importlib.util.find_spec(peer.__name__) is None:
            print(f"  {peer.__name__} is not installed, so it is not compared.")
            continue
        begin = time.perf_counter()
        peer()
        timing.row(peer.__name__, seconds := time.perf_counter() - begin)
        timing.ratio(f"  warm, against {peer.__name__}", seconds, ours)


def main() -> None:
    warnings.simplefilter("ignore", js.JaxsurvWarning)
    sizes = [int(float(size)) for size in os.environ.get("SCALE_ROWS", "1e4,1e5,1e6").split(",")]
    before = dict[str, float]()
    for rows in sizes:
        data = simulated_registry(rows)
        print(f"\n{rows:,} rows, warm", flush=True)
        for name, call in CALLS.items():
            first, warm = timing.warm(lambda call=call, data=data: call(data), 1 if rows > 1e5 and name != "cox" else 3)
            growth = f"; {warm / before[name]:.1f} times the last size" if name in before else ""
            timing.row(name, warm, f"{timing.compiling(first, warm)}{growth}")
            before[name] = warm
    for seconds in timing.run_r("scale.R", registry=data).values():
        timing.row("R coxph", seconds)
        timing.ratio("  warm, against coxph", seconds, before["cox"])
    _python_peers(data, before["cox"])
    call = f"js.impute_gamma(FORMULA, simulated_registry({rows}), gamma=1, end='max(time)', m=20).cox()"
    code = f"from benchmarks.scale import *; {call}"
    seconds, memory = timing.cold(code, 1)
    timing.row("γ imputation and pooled Cox, m = 20, a cold process", seconds, f"peak memory {memory:,.0f} MiB")
    wide, sites = simulated_registry(100_000, 100), simulated_registry(100_000).assign(site=np.arange(100_000) % 5000)
    formula = f"Surv(time, event) ~ {' + '.join(wide.columns[:100])}"
    timing.row("cox, 100,000 rows and 100 columns", timing.warm(lambda: js.cox(formula, wide), 1)[1])
    timing.row(
        "cox, 100,000 rows in 5,000 strata", timing.warm(lambda: js.cox(f"{FORMULA} + strata(site)", sites), 1)[1]
    )
