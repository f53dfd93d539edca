"""Events in intervals: the Cox model beside icenReg's, and how it and `analyse` grow with the rows."""

import functools

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

FORMULA = "Interval(left, right) ~ arm + x"


def simulated_study(rows: int) -> pd.DataFrame:
    """Simulated, with visits about every 42 days in one arm and 84 in the other, each up to a week off."""
    random = np.random.default_rng(0)
    arm, x = np.arange(rows) % 2, random.normal(size=rows)
    failure = 300 * (random.exponential(size=rows) / np.exp(0.4 * x - 0.3 * arm)) ** 0.8
    visits = 42 * (1 + arm[:, None]) * np.arange(1, 13) + random.integers(-7, 8, (rows, 12))
    held = visits < np.minimum(random.exponential(1500, rows), 512)[:, None]
    left = np.where(held & (visits < failure[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= failure[:, None]), visits, np.inf).min(axis=1)
    return pd.DataFrame({"arm": arm, "x": x, "left": left, "right": np.where(right < np.inf, right, np.nan)})


def _cox(data: pd.DataFrame) -> pd.DataFrame:
    return js.cox(FORMULA, data).summary()


def _analyse(data: pd.DataFrame) -> pd.DataFrame:
    analysis = js.analyse(FORMULA, data, where="left < 490", end=497, m=4, progress=False)
    return analysis.estimate(js.estimands.HazardRatio("arm"), gamma="arm").summary()


def main() -> None:
    data = simulated_study(10_000)
    print("\nThe Cox model of intervals, with its errors: 10,000 rows", flush=True)
    first, warm = timing.warm(lambda: _cox(data), 5)
    timing.row("jaxsurv, warm", warm, timing.compiling(first, warm))
    if peer := timing.run_r("visits.R", study=data):
        ours = _cox(data).iloc[0]
        gaps = f"estimates differ by {abs(ours['estimate'] - peer['estimate']):.0e}"
        gaps += f"; errors {ours['std_error']:.4f} and {peer['std_error']:.4f}"
        timing.row("R icenReg::ic_sp, 100 bootstrap samples", peer["ic_sp"], gaps)
        timing.ratio("  warm, against ic_sp", peer["ic_sp"], warm)
        timing.ratio("  with compiling, against ic_sp", peer["ic_sp"], first)
    print("\nTen times the rows, warm")
    for label, call in (("cox", _cox), ("analyse, 4 imputations", _analyse)):
        timing.growth(
            label, lambda rows, call=call: functools.partial(call, simulated_study(rows)), (10**4, 10**5, 10**6)
        )
