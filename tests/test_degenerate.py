"""Degenerate data gets an answer or a JaxsurvError from every function: never another exception, or a silent NaN."""

import warnings

import numpy as np
import pytest

import jaxsurv as js
from tests.support import MODEL, close, simulated

DRAWS = {"m": 3, "end": "max(time)"}
SHIFT = {"applies_to": 1, **DRAWS}
CALLS = {
    "kaplan_meier": lambda data: js.kaplan_meier("Surv(time, event) ~ arm", data),
    "logrank": lambda data: js.logrank("Surv(time, event) ~ arm", data),
    "cox": lambda data: js.cox(MODEL, data),
    "cumulative_incidence": lambda data: js.cumulative_incidence(*competing("arm", data)),
    "gray_test": lambda data: js.gray_test(*competing("arm", data), cause=1),
    "fine_gray": lambda data: js.fine_gray(*competing("arm + x", data), cause=1),
    "aft": lambda data: js.aft(MODEL, data),
    "buckley_james": lambda data: js.buckley_james(MODEL, data, resamples=10),
    "impute_gamma": lambda data: js.impute_gamma(MODEL, data, gamma=1, **DRAWS).cox(),
    "normal draws": lambda data: js.impute_gamma(MODEL, data, gamma=1, **DRAWS, parameters="normal").logrank("arm"),
    "impute_risk_score": lambda data: js.impute_risk_score(MODEL, data, m=3).kaplan_meier(),
    "corrected": lambda data: js.impute_risk_score(MODEL, data, m=3, method="corrected").kaplan_meier(),
    "impute_parametric": lambda data: js.impute_parametric(MODEL, data, m=3).aft(),
    "jump_to_reference": lambda data: js.impute_reference(MODEL, data, arm="arm", reference=0, **DRAWS).cox(),
    "copy_increments": lambda data: js.impute_reference(
        MODEL, data, arm="arm", reference=0, method="copy_increments", **DRAWS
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
        MODEL, data, term="x", applies_to=("arm", "1 - arm"), gammas=[0, 1], **DRAWS
    ),
    "presmoothed_regression": lambda data: js.presmoothed_regression(MODEL, data, resamples=10),
    "presmoothed_kaplan_meier": lambda data: js.presmoothed_kaplan_meier(MODEL, data, resamples=10),
    "bayesian_sensitivity": lambda data: js.bayesian_sensitivity(
        MODEL, data, prior=1, intervals=1, chains=2, warmup=20, draws=20, **SHIFT
    ),
}


def competing(terms, data):
    """The formula and the data, with the events of each site as a cause."""
    cause = data["event"] * np.where(data["site"] == "a", 1, 2)
    return f"Competing(time, cause, censored={None if cause.all() else 0}) ~ {terms}", data.assign(cause=cause)


def degenerate(seed):
    data = simulated(seed, 40)
    return {f"{rows} rows": data.head(rows) for rows in (1, 2, 4)} | {
        "no events": data.assign(event=0),
        "only events": data.assign(event=1),
        "one event": data.assign(event=data.index == 0),
        "events in one arm": data.assign(event=data["arm"]),
        "one time": data.assign(time=3.0),
        "only time 0": data.assign(time=0.0),
        "some at time 0": data.assign(time=data["time"] * (data.index > 3)),
        "censored first": data.assign(time=1.0 + data["event"]),
        "constant x": data.assign(x=1.0),
        "x is the time": data.assign(x=data["time"]),
        "huge x": data.assign(x=data["x"] * 1e200),
        "outlying x": data.assign(x=data["x"].mask(data.index == 0, 1e9)),
        "times far apart": data.assign(time=10.0 ** np.random.default_rng(seed).uniform(-30, 30, 40)),
    }


ON_LOG_TIME = {"aft", "buckley_james", "corrected", "impute_parametric", "copy_increments", "ipcw_aft"}
ON_LOG_TIME |= {"presmoothed_regression", "presmoothed_kaplan_meier"}


def has_an_answer(name):
    """The cases in which a function's estimate exists, so that a refusal would be a fault."""
    cases = {"only events", "times far apart"}
    if name in ("kaplan_meier", "weighted_kaplan_meier"):
        return set(degenerate(0))
    if name == "cumulative_incidence":
        return {case for case, data in degenerate(0).items() if data["event"].any()}
    if name != "copy_increments":  # it fits a Weibull model to each arm of 20
        cases.add("outlying x")
    return cases if name in ON_LOG_TIME else cases | {"some at time 0"}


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
    refusals = {}
    for case, data in degenerate(0).items():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", js.JaxsurvWarning)
            try:
                found = numbers(CALLS[name](data), data).to_numpy(float)
            except js.JaxsurvError as error:
                refusals[case] = str(error)
                continue
        assert np.isfinite(found).all() or any("infinity" in str(each.message) for each in said), (case, found)
    assert {case: refusals[case] for case in has_an_answer(name) & refusals.keys()} == {}


@pytest.mark.parametrize("name", CALLS)
def test_huge_and_tiny_units_change_no_answer(name):
    data, found = simulated(1, 60), []
    for unit in (1, 1e40, 1e-40):
        with warnings.catch_warnings(action="ignore", category=js.JaxsurvWarning):
            scaled = data.assign(time=data["time"] * unit)
            found.append(numbers(CALLS[name](scaled), scaled).drop("Intercept", errors="ignore"))
    close(found[1:], [found[0]] * 2, 1e-4)
