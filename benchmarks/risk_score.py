"""Risk-score imputation, from the frame to the completed data: 600 rows, and 400 rows with visits; m = 200."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing

IMPUTATIONS = 200
FORMULA = "Surv(time, event) ~ z1 + z2 + z3 + z4 + z5"


def simulated_subjects(rows: int) -> pd.DataFrame:
    """Simulated from the design of Hsu 2015, Table IV, in two arms."""
    random = np.random.default_rng(0)
    z = random.random((rows, 5))
    failure, censoring = np.exp(z @ [-2.5, 0.5, -2, 2, 2] + 0.8 * random.normal(size=(2, rows)))
    frame = pd.DataFrame(z, columns=[f"z{k}" for k in range(1, 6)])
    time, event = np.minimum(failure, censoring), (failure <= censoring).astype(int)
    return frame.assign(id=range(rows), arm=np.arange(rows) % 2, time=time, event=event)


def simulated_visits(subjects: pd.DataFrame) -> pd.DataFrame:
    """A marker that starts at z1 and drifts, measured up to four times."""
    visits = subjects.merge(pd.DataFrame({"start": [0, 0.3, 0.8, 2]}), how="cross").query("start < time")
    stop = visits.groupby("id")["start"].shift(-1).fillna(visits["time"])
    drift = np.random.default_rng(1).normal(size=len(visits)) * 0.1 * visits["start"]
    return visits.assign(stop=stop, marker=visits["z1"] + drift)[["id", "start", "stop", "marker"]]


def each(formula: str, data: pd.DataFrame, repeats: int, **options: Any) -> tuple[float, float]:
    """Seconds for compiling, and for one imputation once warm."""
    first, warm = timing.warm(
        lambda: js.impute_risk_score(formula, data, by="arm", m=IMPUTATIONS, progress=False, **options).time, repeats
    )
    return first - warm, warm / IMPUTATIONS


def main() -> None:
    fixed, followed = simulated_subjects(600), simulated_subjects(400)
    visits = simulated_visits(followed)
    print(f"\nRisk-score imputation in two arms, m = {IMPUTATIONS}: seconds for each imputation")
    varying = {"visits": visits, "id": "id", "visit_time": "start"}
    ours = {
        "kmi": each(FORMULA, fixed, 10),
        "corrected": each(FORMULA, fixed, 10, method="corrected"),
        "visits": each("Surv(time, event) ~ marker + z3 + z4", followed, 3, **varying),
    }
    labels = {"kmi": "KMI, 600 rows", "corrected": "corrected, 600 rows", "visits": "KMI, 400 rows with visits"}
    for name, (compiling, warm) in ours.items():
        timing.row(f"jaxsurv {labels[name]}", warm, f"and {compiling:.1f} s, once, to compile")
    timing.ratio("  the corrected method's cost, against KMI's", ours["corrected"][1], ours["kmi"][1])
    peer = timing.run_r("risk_score.R", fixed=fixed, followed=followed, visits=visits)
    if not peer:
        print("  R cannot load InformativeCensoring, so it is not compared.")
    for name, seconds in peer.items():
        timing.row(f"R ScoreImpute, {labels[name]}", seconds, "from 5 imputations")
        timing.ratio("  warm, against ScoreImpute", seconds, ours[name][1])
