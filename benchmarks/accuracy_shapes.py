"""Bias and coverage with a known γ in each shape of data: simulated registries of about 400 subjects.

SHAPES, such as "weights,late entry", limits it to some.
"""

import importlib
import os
import warnings

from jaxsurv.simulation import run

CHOSEN = os.environ.get("SHAPES", "")


def main() -> None:
    shapes = importlib.import_module("tests.simulation.shapes")
    for shape in CHOSEN.split(",") if CHOSEN else shapes.SHAPES:
        truths, replicates = shapes.truths(shape), 1000 if shape == "missing covariates" else 2000
        for name, estimand in shapes.questions(shape).items():
            methods = {engine: shapes.method(shape, estimand, engine) for engine in ("imputation", "analytic")}
            if shape == "missing covariates":
                methods = {way: shapes.method(shape, estimand, "imputation", way) for way in ("impute", "drop")}
            with warnings.catch_warnings(action="ignore"):
                found = run(shapes.design(shape, truths[name]), methods, replicates=replicates, progress=False)
            for row in found.summary().reset_index().itertuples():
                bias = f"bias {row.bias / row.empirical_se:+.3f} standard errors"
                print(
                    f"  {shape}, {name}, {row.method}: {bias}, coverage {row.coverage:.1%}, {row.failed} failed",
                    flush=True,
                )
