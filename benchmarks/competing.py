"""Competing risks: 5 columns, from the frame to the table.

COMPETING_ROWS, such as "1e4,1e5", limits the sizes, and COMPETING_PEER_ROWS sets that of the comparison with R,
which had not finished 20,000 rows after 460 seconds.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

COLUMNS = [f"x{k}" for k in range(5)]
OUTCOME = "Competing(time, cause, censored=0)"
FORMULA = f"{OUTCOME} ~ {' + '.join(COLUMNS)}"
CALLS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "fine_gray": lambda data: js.fine_gray(FORMULA, data, cause=1).summary(),
    "cumulative_incidence": lambda data: js.cumulative_incidence(f"{OUTCOME} ~ arm", data).summary(times=[0.5, 1]),
    "gray_test": lambda data: js.gray_test(f"{OUTCOME} ~ arm", data, cause=1).summary(),
    "cause-specific cox": lambda data: js.cox(FORMULA, data, cause=1).summary(),
    "γ by cause, 10 imputations": lambda data: _shifted(data, m=10),
    "γ by cause, analytic": lambda data: _shifted(data, engine="analytic"),
}


def _shifted(data: pd.DataFrame, **options: Any) -> pd.DataFrame:
    analysis = js.analyse(f"{FORMULA} + arm", data, where="time < 0.3", end=1, progress=False, **options)
    return analysis.estimate(js.estimands.CumulativeIncidence(1, "arm", cause=1), {1: 1}).summary()


def simulated_registry(rows: int) -> pd.DataFrame:
    """Simulated, with about a third each censored and of two causes, and no ties."""
    random = np.random.default_rng(0)
    x, effects = random.normal(size=(rows, len(COLUMNS))), np.linspace(-0.3, 0.3, len(COLUMNS))
    latent = random.exponential(np.exp(np.outer(x @ effects, [0, 1, -0.5])))
    frame = pd.DataFrame(x, columns=COLUMNS)
    return frame.assign(arm=np.arange(rows) % 2, time=latent.min(axis=1), cause=latent.argmin(axis=1))


def _beside_crr(rows: int) -> None:
    data = simulated_registry(rows)
    print(f"\nFine and Gray's model: {rows:,} rows", flush=True)
    first, warm = timing.warm(lambda: CALLS["fine_gray"](data))
    timing.row("jaxsurv, warm", warm, timing.compiling(first, warm))
    if peer := timing.run_r("competing.R", registry=data):
        ours = CALLS["fine_gray"](data).iloc[0]
        gap = max(abs(ours[name] - peer[name]) for name in ("estimate", "std_error"))
        timing.row("R cmprsk::crr", peer["crr"], f"the first estimate and its error agree to {gap:.0e}")
        timing.ratio("  warm, against crr", peer["crr"], warm)
        timing.ratio("  with compiling, against crr", peer["crr"], first)


def main() -> None:
    _beside_crr(int(float(os.environ.get("COMPETING_PEER_ROWS", "4e3"))))
    before = dict[str, float]()
    for rows in (int(float(size)) for size in os.environ.get("COMPETING_ROWS", "1e4,1e5,1e6").split(",")):
        data = simulated_registry(rows)
        print(f"\nCompeting risks: {rows:,} rows, warm", flush=True)
        for name, call in CALLS.items():
            first, warm = timing.warm(lambda call=call, data=data: call(data), 1 if rows > 1e5 else 5)
            growth = f"; {warm / before[name]:.1f} times the last size" if name in before else ""
            timing.row(name, warm, f"{timing.compiling(first, warm)}{growth}")
            before[name] = warm
