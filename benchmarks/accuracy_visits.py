"""Bias and coverage when events are seen only at visits, on unequal schedules and with a known γ."""

import importlib
import os

from jaxsurv.simulation import run

REPLICATES = int(os.environ.get("VISITS_REPLICATES", "2000"))


def main() -> None:
    visits = importlib.import_module("tests.simulation.visits")
    scenarios = {"shape": [1.5, 0.7], "effect": [-0.4], "gamma": [1.0]}
    for name, estimand in visits.ESTIMANDS.items():
        methods = {engine: visits.method(estimand, 1.0, engine) for engine in ("imputation", "analytic")}
        study = run(visits.design(estimand, scenarios), methods, replicates=REPLICATES, progress=False)
        for row in study.summary().reset_index().itertuples():
            bias = f"bias {row.bias / row.empirical_se:+.3f} standard errors"
            hazard = "rising" if row.shape > 1 else "falling"
            print(f"  {name}, {hazard}, {row.method}: {bias}, coverage {row.coverage:.1%}, {row.failed} failed")
