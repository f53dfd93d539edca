"""Presmoothed regression with 1,000 bootstrap fits on 500 rows, from the frame to the table."""

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

RESAMPLES = 1000


def simulated_registry(rows: int = 500) -> pd.DataFrame:
    """Simulated from Mendonça and de Uña-Álvarez's design, with 28% censored and 33% of the indicators missing."""
    random = np.random.default_rng(0)
    x = random.random(rows)
    failure, censoring = random.exponential(np.exp(-2 * x)), random.exponential(size=rows)
    event = np.where(random.random(rows) < 0.33, np.nan, failure <= censoring)
    return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, "x": x})


def main() -> None:
    data = simulated_registry()
    print(f"\nPresmoothed regression: {len(data)} rows, {RESAMPLES:,} bootstrap fits")
    first, warm = timing.warm(
        lambda: js.presmoothed_regression("Surv(time, event) ~ x", data, resamples=RESAMPLES, progress=False).summary()
    )
    timing.row("jaxsurv, warm", warm, timing.compiling(first, warm))
    for seconds in timing.run_r("presmoothing.R", registry=data).values():
        timing.row("R, a loop of glm.fit and lm.wfit", seconds)
        timing.ratio("  warm, against R", seconds, warm)
