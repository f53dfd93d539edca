"""Bias and coverage at γ = 0 with no option set, whether hazards are proportional or not; and strata of noise."""

import functools
import importlib
import warnings

import numpy as np

import jaxsurv as js
from jaxsurv.simulation import Design, methods, run

designs = importlib.import_module("tests.core.designs")
TRIALS, NOISY_TRIALS, STRATUM_SIZES = 2000, 40, (100, 50, 20, 8)


def coverage(design: str, tied: bool) -> None:
    generate, truths = functools.partial(designs.generate, design=design, tied=tied), designs.truths(design, tied)
    for name, estimand in designs.QUESTIONS.items():
        ways = {
            engine: methods.Analysis(estimand, terms="arm + x", engine=engine) for engine in ("imputation", "analytic")
        }
        study = run(Design(generate, {"arm": truths[name]}), ways, replicates=TRIALS, progress=False)
        for row in study.summary().reset_index().itertuples():
            found = f"bias {row.bias / row.empirical_se:+.3f} standard errors, coverage {row.coverage:.1%}"
            print(
                f"  {design}{', tied' if tied else ''}, {name}, {row.method}: {found}, {row.failed} failed", flush=True
            )


def tipping_gamma(data: object, terms: str, engine: str, analysed: str | None = None) -> float:
    analysis = js.analyse(f"Surv(time, event) ~ {terms}", data, end=designs.END, engine=engine, m=100, progress=False)
    return analysis.tipping_point(js.estimands.HazardRatio("arm", analysed), applies_to="arm == 1").gamma


def noisy_strata() -> None:
    """Compare the mean tipping points of trials that are clearly significant, so that each has one."""
    trials = (designs.trial("proportional", seed=seed, n=400) for seed in range(10 * NOISY_TRIALS))
    clear = [data for data in trials if js.cox("Surv(time, event) ~ arm + x", data).summary()["p_value"]["arm"] < 2e-4]
    for engine in ("analytic", "imputation"):
        plain = np.mean([tipping_gamma(data, "arm + x", engine) for data in clear[:NOISY_TRIALS]])
        for size in STRATUM_SIZES:
            centres = [data.assign(centre=np.arange(400) // size) for data in clear[:NOISY_TRIALS]]
            model, both = (
                np.mean(
                    [np.nan_to_num(tipping_gamma(data, "arm + x + strata(centre)", engine, own)) for data in centres]
                )
                for own in ("arm + x", None)
            )
            print(
                f"  {engine}, {len(centres)} trials, strata of {size}: γ = {plain:.3f} moves by "
                f"{model / plain - 1:+.1%} with strata in the model, {both / plain - 1:+.1%} in the estimand too",
                flush=True,
            )


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        for design in designs.RATES:
            for tied in (False, True):
                coverage(design, tied)
        noisy_strata()
