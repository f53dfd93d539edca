"""Inverse probability of censoring weighting."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.estimators.weighting import _follow_up, _ipcw
from tests.support import MODEL, close, lowers_for_cuda, quietly, refused, simulated, simulated_visits, warned

TIMES = [2, 5, 7]


def test_by_hand():
    """Censorings at 1 (x = 1) and 3 (x = 0), among 3 + 2 and then 1 + 2 subjects with x = 1 and x = 0.

    The score is 2 / (3r + 2) − r / (r + 2) = 0, so r² = 4/3. Only the event at 4 has weights that differ by both jumps.
    """
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "event": [0, 1, 0, 1, 1], "x": [1, 1, 0, 0, 1]})
    r = np.sqrt(4 / 3)
    first, second = 1 / (3 * r + 2), 1 / (r + 2)
    at_2 = 1 - np.exp(r * first) / (2 * np.exp(r * first) + 2 * np.exp(first))
    at_4 = at_2 * (1 - 1 / (1 + np.exp((r - 1) * (first + second))))
    close(js.ipcw("Surv(time, event) ~ x", data).summary(times=[2, 4])["estimate"], [at_2, at_4], 1e-12)


def product_limit(data, uncensored, weights=1.0, cap=np.inf):
    """Hsu 2015, Section 3.1. `uncensored(t)` is each subject's probability of that, just before t."""
    time, event = data["time"].to_numpy(), data["event"].to_numpy() == 1
    steps, factors = np.unique(time[event]), []
    for t in steps:
        weight = weights * np.minimum(1 / uncensored(t), cap)
        factors.append(1 - weight[event & (time == t)].sum() / weight[time >= t].sum())
    return np.array([np.prod(np.array(factors)[steps <= t]) for t in TIMES])


def cox_uncensored(data, covariate, weights):
    """A weighted Cox model with one covariate, `covariate(t)`, for censoring times that do not tie."""
    time, rows = data["time"].to_numpy(), np.flatnonzero((data["event"] == 0) & (data["time"] < data["end"]))
    values, present = np.array([covariate(time[row]) for row in rows]), time >= time[rows, None]

    def score(beta):
        risks = np.exp(beta * values) * present * weights
        return weights[rows] @ (values[np.arange(rows.size), rows] - (risks * values).sum(axis=1) / risks.sum(axis=1))

    risks = np.exp(optimize.brentq(score, -5, 5, xtol=1e-15) * values)
    jumps = risks * (weights[rows] / (risks * present * weights).sum(axis=1))[:, None]
    return lambda t: np.exp(-jumps[time[rows] < t].sum(axis=0))


@pytest.mark.parametrize(("with_visits", "cap"), [(False, None), (False, 1.3), (True, None)])
def test_the_curve_and_its_influence_match_a_plain_loop(with_visits, cap):
    data = simulated(2).assign(id=range(60))
    visits = simulated_visits(data) if with_visits else data.assign(day=0, marker=data["x"])
    times = data["time"][data["event"] == 0]
    latest = {t: visits[visits["day"] <= t].groupby("id")["marker"].last().to_numpy() for t in times}

    def estimate(weights):
        return product_limit(data, cox_uncensored(data, latest.get, weights), weights, cap or np.inf)

    options = {"visits": visits, "id": "id", "visit_time": "day"} if with_visits else {}
    frame = data if with_visits else visits
    curves = js.ipcw("Surv(time, event) ~ marker", frame, administrative="time == end", truncate=cap, **options)
    table = curves.summary(times=TIMES)
    close(table["estimate"], estimate(np.ones(60)), 1e-10)
    influence = np.array([estimate(1 + step) - estimate(1 - step) for step in 1e-5 * np.eye(60)]) / 2e-5
    close(table["std_error"], np.sqrt((influence**2).sum(axis=0)), 1e-7)


def test_an_aft_censoring_model_matches_a_plain_loop():
    data = simulated(3)
    fit = js.aft("Surv(time, event == 0) ~ arm + x", data, dist="lognormal")
    location = np.column_stack([np.ones(60), data[["arm", "x"]]]) @ fit.estimates
    table = js.ipcw(MODEL, data, model="lognormal").summary(times=TIMES)
    close(table["estimate"], product_limit(data, lambda t: stats.norm.sf(np.log(t), location, fit.scale)), 1e-10)
    np.testing.assert_allclose(table["std_error"], js.ipcw(MODEL, data).summary(times=TIMES)["std_error"], rtol=0.15)


@pytest.mark.parametrize("function", [js.ipcw, js.aipcw, js.weighted_kaplan_meier])
def test_with_no_covariate_it_is_kaplan_meier(function):
    data = simulated(1, tied=True)
    ours, plain = function("Surv(time, event) ~ 1", data, by="arm"), js.kaplan_meier("Surv(time, event) ~ arm", data)
    close(ours.summary(times=TIMES), plain.summary(times=TIMES), 1e-10)
    close(ours.rmst_difference(7.5).iloc[:, :-1], plain.rmst_difference(7.5).iloc[:, :-1], 1e-10)
    close(ours.median(), plain.median(), 1e-10)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["cox", "visits", "weibull"])
def test_interpolated_sums_match_exact_ones(kind, monkeypatch):
    data = simulated(0, 1000).assign(id=range(1000))
    data = data.assign(time=data["time"] * np.exp(0.5 * data["x"] * (data["event"] == 0)))
    visits = {"visits": simulated_visits(data), "id": "id", "visit_time": "day", "censoring": "marker + arm"}
    options = {"cox": {"truncate": 3}, "visits": visits, "weibull": {"model": "weibull", "resamples": 4}}[kind]
    tables = []
    for pairs in (2**40, 0):
        monkeypatch.setattr(_follow_up, "_MOST_EXACT_PAIRS", pairs)
        with quietly():
            curves = js.ipcw(MODEL, data, **options)
        tables.append(pd.concat([curves.summary(times=[*TIMES, 12]), curves.rmst(9)]))
    close(*tables, 1e-9)
    assert kind == "weibull" or curves._curves[0].blocks is not None


def test_extreme_weights_are_reported():
    data = simulated(0, 300)
    data = data.assign(event=data["event"] * (data["x"] < 0), time=data["time"] * np.exp(-data["x"].clip(0)))
    data.loc[data["x"].idxmax(), ["time", "event"]] = 8, 1
    with warned("falls near 0", "`truncate`"):
        curves = js.ipcw(MODEL, data)
    assert curves.diagnostics["probabilities_near_zero"] >= 1
    spread = js.ipcw(MODEL, data, truncate=10).diagnostics["weights"].iloc[0]
    assert spread["largest"] == pytest.approx(10) and spread["truncated"] >= 1
    assert curves.diagnostics["weights"]["effective_sample_size"][0] < spread["effective_sample_size"] < 300


@pytest.mark.parametrize("options", [{}, {"model": "weibull"}])
def test_an_arm_with_no_events_and_one_with_no_censoring(options):
    data = simulated(0).assign(event=lambda frame: frame["arm"])
    table = js.ipcw(MODEL, data, by="arm", **options).summary(times=[3])
    close(table["estimate"], [1, (data["time"][data["arm"] == 1] > 3).mean()], 1e-12)


def test_refusals():
    data = simulated(0).assign(id=range(60))
    with refused("no strata"):
        js.ipcw(MODEL + " + strata(site)", data)
    with refused("model='cox'"):
        js.ipcw(MODEL, data, model="weibull", visits=data, id="id", visit_time="time")
    with refused("a time of 0", "log time"):
        js.ipcw(MODEL, data.assign(time=data["time"] * (data.index > 0)), model="weibull")
    with refused("`truncate`"):
        js.ipcw(MODEL, data, truncate=0.99)


def test_lowers_for_cuda():
    assert lowers_for_cuda(_ipcw, "variances_batch", lambda: js.ipcw(MODEL, simulated(3)).rmst(3))
    assert lowers_for_cuda(_ipcw, "hazards_batch", lambda: js.ipcw(MODEL, simulated(3), model="lognormal"))
