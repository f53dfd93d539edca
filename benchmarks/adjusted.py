"""A standardised risk difference beside riskRegression's, and on a million rows; and a robustness value's cost."""

import warnings

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing


def confounded(rows: int) -> pd.DataFrame:
    """A simulated cohort with no ties, in which x0 bears on both the group and the event."""
    random = np.random.default_rng(0)
    x = random.normal(size=(rows, 3))
    arm = 1 * (random.logistic(size=rows) < 0.8 * x[:, 0])
    failure = random.exponential(np.exp(0.3 * arm - x @ [0.5, 0.3, -0.2]))
    censoring = np.minimum(random.exponential(3, rows), 2)
    outcome = {"arm": arm, "time": np.minimum(failure, censoring), "event": 1 * (failure < censoring)}
    return pd.DataFrame(x, columns=["x0", "x1", "x2"]).assign(**outcome)


def risk_difference(data: pd.DataFrame, gamma: float | None = None) -> pd.Series:
    """With no γ, nobody is imputed."""
    whom = {"where": False} if gamma is None else {"end": 2}
    with warnings.catch_warnings(action="ignore"):
        analysis = js.analyse("Surv(time, event) ~ arm + x0 + x1 + x2", data, engine="analytic", progress=False, **whom)
        return analysis.estimate(js.estimands.CumulativeIncidence(1, "arm", adjust=True), gamma or 0).summary().iloc[0]


def main() -> None:
    data = confounded(20_000)
    print("\nA standardised risk difference with its error: 20,000 rows", flush=True)
    first, warm = timing.warm(lambda: risk_difference(data), 5)
    timing.row("jaxsurv, warm", warm, timing.compiling(first, warm))
    if peer := timing.run_r("adjusted.R", cohort=data):
        ours = risk_difference(data)
        gaps = [f"{name} {abs(ours[name] - peer[name]):.0e}" for name in ("estimate", "std_error")]
        timing.row("R riskRegression::ate", peer["ate"], f"differences: {', '.join(gaps)}")
        timing.ratio("  warm, against ate", peer["ate"], warm)
        timing.ratio("  with compiling, against ate", peer["ate"], first)
    seconds, peak = timing.cold("from benchmarks.adjusted import *; risk_difference(confounded(10**6), 1.0)", 1)
    timing.row("1,000,000 rows with γ = 1, from a cold process", seconds, f"peak memory {peak:,.0f} MiB")
    print("\nA robustness value on the bundled trial, warm")
    trial, ratio = js.datasets.trial(), js.estimands.HazardRatio("arm")
    for engine in ("imputation", "analytic"):
        analysis = js.analyse("Surv(time, event) ~ arm + severity", trial, end="end", engine=engine, progress=False)
        point = timing.warm(lambda one=analysis: one.tipping_point(ratio, applies_to="arm == 1"), 5)[1]
        value = timing.warm(lambda one=analysis: one.robustness(ratio), 5)[1]
        timing.row(engine, value, f"{value / point:.1f} tipping points")
