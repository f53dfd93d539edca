"""The analytic engine gives what very many imputations would, and its intervals cover."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import Design, methods, run
from tests.analysis.test_every_pair import ASSUMPTIONS, ESTIMANDS, FORMULA
from tests.assumptions.test_coverage import END, JUMP, RMST, generate
from tests.support import PBC_MODEL, quietly, simulated


def gaps(formula, data, ask, m, **options):
    """The largest gap in an estimate, in standard errors, and the largest relative gap in an error."""
    with quietly():
        ours, imputed = (
            ask(js.analyse(formula, data, m=m, engine=each, **options)) for each in ("analytic", "imputation")
        )
    shift, ratio = (
        (ours["estimate"] - imputed["estimate"]) / imputed["std_error"],
        ours["std_error"] / imputed["std_error"],
    )
    print(f"{shift.abs().max():.3f} standard errors, {100 * (ratio - 1).abs().max():.1f}%")
    return shift.abs().max(skipna=False), (ratio - 1).abs().max(skipna=False)


@pytest.mark.long
@pytest.mark.parametrize("name", ["trial", "pbc"])
@pytest.mark.parametrize("estimand", ["hazard ratio", "rmst"])
@pytest.mark.optimised
def test_it_is_close_to_4000_imputations(name, estimand):
    if name == "trial":
        formula, data, options = "Surv(time, event) ~ arm + severity", js.datasets.trial(), {"end": "end"}
        rmst, applies_to = estimands.RMST(24, "arm"), "arm == 1"
    else:
        formula, data, options = PBC_MODEL, js.datasets.pbc(), {"end": "max(time)"}
        rmst, applies_to = estimands.RMST(3000, None, None), 1
    chosen = rmst if estimand == "rmst" else estimands.HazardRatio(None)
    shift, ratio = gaps(
        formula,
        data,
        lambda each: each.sweep(chosen, applies_to=applies_to, gammas=[-2, -1, 0, 1, 2]).summary(),
        4000,
        **options,
    )
    assert shift < 0.15 and ratio < 0.03


DATA = simulated(3, rows=600).assign(stopped=lambda data: (data["time"] / 2).where(data.index % 3 == 0))
PAIRS = [(name, "rmst") for name in ASSUMPTIONS if name not in ("risk score", "supplied")]
PAIRS += [("jump", name) for name in ESTIMANDS if name in ("hazard ratio", "log-rank", "survival", "function")]
PAIRS += [("parametric", "hazard ratio"), ("copula", "log-rank"), ("increments", "hazard ratio")]


@pytest.mark.long
@pytest.mark.parametrize(("assumption", "estimand"), PAIRS)
def test_every_assumption_and_estimand_is_close_to_imputation(assumption, estimand):
    def ask(analysis):
        return analysis.estimate(ESTIMANDS[estimand][0], "0.7 * arm").summary()

    shift, ratio = gaps(FORMULA, DATA, ask, 1000, assume=ASSUMPTIONS[assumption], end="end")
    assert shift < 0.15 and ratio < 0.03


@pytest.mark.long
def test_an_analysis_with_other_strata_and_fewer_rows_has_imputations_covariance():
    data = DATA.assign(z=DATA["x"] ** 2, site=DATA["site"].where(DATA.index % 9 > 0))
    estimand = estimands.HazardRatio(None, "arm + x + z + strata(site)")
    with quietly():
        ours, imputed = (
            js.analyse(FORMULA, data, end="end", m=1000, engine=each, missing="drop").estimate(estimand, "2 * arm")
            for each in ("analytic", "imputation")
        )
    errors = np.sqrt(np.diag(imputed.covariance))
    assert (abs(ours.estimates - imputed.estimates) < 0.15 * errors).all()
    assert (abs(ours.covariance - imputed.covariance) < 0.03 * np.outer(errors, errors)).all(axis=None)


@functools.cache
def truths(kind, gamma):
    """From two million subjects with no dropout."""
    with jax.enable_x64(True):
        data = jax.device_get(jax.jit(generate, static_argnums=(1, 2, 3))(jax.random.key(1), kind, 2_000_000, gamma))
    full = pd.DataFrame({name: data[name] for name in ("arm", "x")})
    full = full.assign(time=np.minimum(data["full_time"], END), event=data["full_time"] < END)
    rmst = np.diff(np.minimum(data["full_time"], 1.2).reshape(-1, 2).mean(axis=0)).item()
    return {"hazard ratio": js.cox("Surv(time, event) ~ arm + x", full).estimates["arm"], "rmst": rmst}


def coverage(kind, gamma, n, variance="sampling"):
    found = {}
    for name, truth in truths(kind, gamma).items():
        method = methods.Analysis(
            RMST if name == "rmst" else estimands.HazardRatio("arm"),
            assume=JUMP if kind == "jump" else assumptions.Independent(),
            gamma="gamma",
            engine="analytic",
            variance=variance,
            terms="arm + x",
        )
        design = Design(generate, {name: truth}, [{"kind": kind, "gamma": gamma, "n": n}])
        with quietly():
            found[name] = run(design, {"ours": method}, 2000).summary().iloc[0]["coverage"]
    print(kind, gamma, n, variance, found)
    return found


@pytest.mark.long
@pytest.mark.parametrize(("kind", "gamma"), [("shifted", 0.0), ("shifted", 1.5), ("jump", 0.0)])
@pytest.mark.optimised
def test_the_sampling_variance_covers(kind, gamma):
    assert {name: share for name, share in coverage(kind, gamma, 400).items() if not 0.94 <= share <= 0.96} == {}
