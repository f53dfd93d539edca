"""The analytic engine on a fine map. Its sweep is in gamma_sweep.py, and its registry sizes are in engines.py."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing
from benchmarks.scale import FORMULA


def tipping_map(size: int, **options: Any) -> pd.DataFrame:
    """On the bundled trial, which has 800 rows."""
    options |= {"applies_to": ("arm == 0", "arm == 1"), "gammas": np.linspace(-3.5, 3.5, size), "progress": False}
    formula = "Surv(time, event) ~ arm + age + severity"
    return js.tipping_map(formula, js.datasets.trial(), term="arm", end="end", **options).summary()


def estimate(data: pd.DataFrame) -> pd.DataFrame:
    """One hazard ratio, adjusted for nine other columns, with everyone who is censored shifted."""
    analysis = js.analyse(FORMULA, data, end="max(time)", engine="analytic", progress=False)
    return analysis.estimate(js.estimands.HazardRatio("x0"), gamma=1).summary()


def main() -> None:
    warnings.simplefilter("ignore", js.JaxsurvWarning)
    print("\nThe analytic engine")
    fine = functools.partial(tipping_map, 100, engine="analytic")
    first = timing.warm(fine, 1)[0]
    warm, before = timing.beside_release(fine, "from benchmarks.analytic import *", "tipping_map(15)", 3)
    timing.row("a 100 × 100 map on 800 rows, warm", warm, timing.compiling(first, warm))
    timing.row("the last release's 15 × 15 map, m = 200", before)
    timing.ratio("  warm, against the last release", before, warm)
