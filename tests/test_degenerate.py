"""Degenerate data gets an answer or a JaxsurvError from every function: never another exception, or a silent NaN."""

import warnings

import numpy as np
import pytest

import jaxsurv as js
from tests.support import MODEL, close, simulated

SHIFT = {"applies_to": 1, "m": 3}
CALLS = {
    "kaplan_meier": lambda data: js.kaplan_meier("Surv(time, event) ~ arm", data),
    "logrank": lambda data: js.logrank("Surv(time, event) ~ arm", data),
    "cox": lambda data: js.cox(MODEL, data),
    "aft": lambda data: js.aft(MODEL, data),
    "buckley_james": lambda data: js.buckley_james(MODEL, data, resamples=10),
    "impute_gamma": lambda data: js.impute_gamma(MODEL, data, gamma=1, m=3).cox(),
    "normal draws": lambda data: js.impute_gamma(MODEL, data, gamma=1, m=3, parameters="normal").logrank("arm"),
    "impute_risk_score": lambda data: js.impute_risk_score(MODEL, data, m=3).kaplan_meier(),
    "corrected": lambda data: js.impute_risk_score(MODEL, data, m=3, method="corrected").kaplan_meier(),
    "impute_parametric": lambda data: js.impute_parametric(MODEL, data, m=3).aft(),
    "jump_to_reference": lambda data: js.impute_reference(MODEL, data, arm="arm", reference=0, m=3).cox(),
    "copy_increments": lambda data: js.impute_reference(
        MODEL, data, arm="arm", reference=0, method="copy_increments", m=3
    ).cox(),
    "ipcw": lambda data: js.ipcw(MODEL, data),
    "ipcw_aft": lambda data: js.ipcw(MODEL, data, model="lognormal", resamples=10),
    "aipcw": lambda data: js.aipcw(MODEL, data),
    "weighted_kaplan_meier": lambda data: js.weighted_kaplan_meier("Surv(time, event) ~ arm", data),
    "compare_methods": lambda data: js.compare_methods(
        MODEL, data, times=[data["time"].min()], methods=["kmi_cox", "aipcw"], m=3
    ),
    "gamma_sensitivity": lambda data: js.gamma_sensitivity(MODEL, data, gammas=[0, 1], **SHIFT),
    "tipping_point": lambda data: js.tipping_point(MODEL, data, term="x", **SHIFT),
    "tipping_map": lambda data: js.tipping_map(
        MODEL, data, term="x", applies_to=("arm", "1 - arm"), gammas=[0, 1], m=3
    ),
    "presmoothed_regression": lambda data: js.presmoothed_regression(MODEL, data, resamples=10),
    "presmoothed_kaplan_meier": lambda data: js.presmoothed_kaplan_meier(MODEL, data, resamples=10),
    "bayesian_sensitivity": lambda data: js.bayesian_sensitivity(
        MODEL, data, prior=1, intervals=1, chains=2, warmup=20, draws=20, **SHIFT
    ),
}


def degenerate(seed):
    data = simulated(seed, 40)
    yield from (data.head(rows) for rows in (1, 2, 4))
    yield from (data.assign(event=event) for event in (0, 1, data.index == 0, data["arm"]))
    yield from (data.assign(time=time) for time in (3.0, 0.0, data["time"] * (data.index > 3), 1.0 + data["event"]))
    yield from (data.assign(x=x) for x in (1.0, data["time"], data["x"] * 1e200, data["x"].mask(data.index == 0, 1e9)))
    yield data.assign(time=10.0 ** np.random.default_rng(seed).uniform(-30, 30, 40))


def numbers(result, data):
    table = result.summary(times=[data["time"].min()]) if isinstance(result, js.Curves) else result.summary()
    if isinstance(result, js.TippingPoint):
        return table[["gamma", "mc_error"]] if result.outcome == "tips" else table[["shifted"]]
    # Where a curve is 0 its error is undefined, and documented as NaN.
    return (
        table[table["estimate"] != 0].filter(["estimate", "std_error"]) if "estimate" in table else table[["p_value"]]
    )


@pytest.mark.parametrize("name", CALLS)
def test_an_answer_or_an_error_of_ours(name):
    answered = 0
    for place, data in enumerate(degenerate(0)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", js.JaxsurvWarning)
            try:
                found = numbers(CALLS[name](data), data).to_numpy(float)
            except js.JaxsurvError:
                continue
        answered += 1
        assert np.isfinite(found).all() or any("infinity" in str(each.message) for each in said), (place, found)
    assert answered


@pytest.mark.parametrize("name", CALLS)
def test_huge_and_tiny_units_change_no_answer(name):
    data, found = simulated(1, 60), []
    for unit in (1, 1e40, 1e-40):
        with warnings.catch_warnings(action="ignore", category=js.JaxsurvWarning):
            scaled = data.assign(time=data["time"] * unit)
            found.append(numbers(CALLS[name](scaled), scaled).drop("Intercept", errors="ignore"))
    close(found[1:], [found[0]] * 2, 1e-4)
