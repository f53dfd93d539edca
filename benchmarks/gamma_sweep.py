"""The γ sweep at the size of Jackson 2014's trial: 821 rows, 5 coefficients, 14 γ × 200 imputations, Efron's ties."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

GAMMAS, IMPUTATIONS = range(-3, 11), 200


def simulated_trial() -> pd.DataFrame:
    """Simulated, with the covariate shares of the paper's Table I and the effects of its Table II. Times are days."""
    random, rows = np.random.default_rng(0), 821
    age, moved = random.normal(27.4, 5.1, rows), random.random(rows) < 0.16
    drinks = random.choice(4, rows, p=[0.50, 0.33, 0.13, 0.04])
    risk = np.exp(-0.084 * (age - 27.4) + np.array([0, 0.684, 1.261, 1.118])[drinks] + 0.687 * moved)
    failure = 365 * random.exponential(size=rows) / (0.028 * risk)
    censoring = 365 * np.minimum(random.exponential(size=rows) / 0.2, random.uniform(2.4, 2.8, rows))
    return pd.DataFrame(
        {
            "time": np.ceil(np.minimum(failure, censoring)),
            "event": (failure <= censoring).astype(int),
            "age": age,
            "drinks": np.array(["d0", "d1", "d2", "d3"])[drinks],
            "moved": moved.astype(int),
        }
    )


def sweep(data: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """From the frame to the pooled table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsurvWarning)  # a few resamples lose the 4% category's events
        formula = "Surv(time, event) ~ age + drinks + moved"
        return js.gamma_sensitivity(
            formula, data, applies_to=1, gammas=GAMMAS, end=1095, m=IMPUTATIONS, progress=False, **options
        ).summary()


def main() -> None:
    data = simulated_trial()
    print(f"\nγ sweep: {len(data)} rows, {data['event'].sum()} events, {len(GAMMAS)} γ × {IMPUTATIONS} imputations")
    first, warm = timing.warm(lambda: sweep(data), repeats=30)
    cold, memory = timing.cold("from benchmarks.gamma_sweep import *; sweep(simulated_trial())")
    timing.row("jaxsurv, warm", warm)
    timing.row("jaxsurv, compiling and importing on the first call", first - warm)
    timing.row("jaxsurv, a cold process", cold, f"peak memory {memory:.0f} MiB")
    setup = "from benchmarks.gamma_sweep import *; data = simulated_trial()"
    ours, before = timing.beside_release(lambda: sweep(data), setup, "sweep(data)", 30)
    timing.row("the last release, warm", before, f"in turn with ours, at {ours:.3g} s")
    timing.ratio("  warm, against the last release", before, ours)
    first, analytic = timing.warm(lambda: sweep(data, engine="analytic"), repeats=30)
    timing.row("the same table by the analytic engine, warm", analytic, timing.compiling(first, analytic))
    peer = timing.run_r("gamma_sweep.R", trial=data)
    if "coxph_fit" in peer:
        timing.row("R coxph.fit, 3,000 fits alone", peer["coxph_fit"])
        timing.ratio("  warm, against coxph.fit", peer["coxph_fit"], warm)
    if "per_imputation" not in peer:
        print("  R cannot load InformativeCensoring, so it is not compared.")
        return
    whole = peer["per_imputation"] * len(GAMMAS) * IMPUTATIONS
    timing.row("R InformativeCensoring", whole, f"scaled up from {peer['imputations']:.0f} imputations")
    timing.ratio("  warm, against InformativeCensoring", whole, warm)
    timing.ratio("  cold, against InformativeCensoring", whole, cold)
    timing.ratio("  analytic, warm, against InformativeCensoring", whole, analytic)
