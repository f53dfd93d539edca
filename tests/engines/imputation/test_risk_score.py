"""Risk-score imputation with covariates that do not change."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.assumptions import _risk_score
from jaxsurv.core import _model
from jaxsurv.numerics._donors import DonorSample, Points, draw_donors
from tests.support import MODEL, PBC_MODEL, close, lowers_for_cuda, quietly, refused, simulated, warned


@pytest.mark.parametrize("neighbors", [1, 4, 40])
def test_donors_match_a_plain_loop(neighbors, x64):
    random = np.random.default_rng(neighbors)
    time, event = np.sort(random.integers(1, 30, 50) * 1.0), random.random(50) < 0.6
    event = event[np.lexsort((~event, time))]
    scores, counts = random.integers(0, 4, (2, 50)) * 0.3, random.poisson(1, 50) * 1.0
    points, uniform = Points(time, *scores), random.random(50)
    drawn = jax.jit(draw_donors, static_argnums=3)(DonorSample(points, event, counts), points, uniform, neighbors)
    for row in range(50):
        later = np.repeat(np.arange(50), (counts * (time > time[row])).astype(int))
        distance = np.hypot(*(scores[:, later] - scores[:, [row]]))
        chosen = later[distance <= np.sort(distance)[:neighbors].max(initial=0) + 1e-9]
        assert drawn.size[row] == chosen.size
        survival = np.cumprod(1 - event[chosen] / np.arange(chosen.size, 0, -1))
        assert drawn.donor[row] == [*chosen[survival < uniform[row]], *chosen[-1:], -1][0]


def test_result_1_of_hsu_2006():
    data = simulated(5, tied=True)
    formula, times = "Surv(time, event) ~ site", [2, 4, 7]
    options = {"neighbors": 1, "bootstrap": False, "m": 4000}
    ours = js.impute_risk_score(formula, data, **options).kaplan_meier().summary(times=times)
    weighted = js.weighted_kaplan_meier(formula, data).summary(times=times)
    assert (np.abs(ours["estimate"] - weighted["estimate"]) <= 4 * ours["mc_error"] + 1e-12).all()


@pytest.mark.parametrize(("method", "model"), [("kmi", "cox"), ("rsi", "buckley_james"), ("corrected", "cox")])
def test_properties(method, model):
    for seed in range(4):
        data = simulated(seed, tied=seed % 2)
        options = {"method": method, "model": model, "where": "x > -1", "m": 30, "seed": seed}
        found = js.impute_risk_score(MODEL, data, end="end", **options)
        time, fixed = data["time"].to_numpy(), ((data["event"] == 1) | (data["x"] <= -1)).to_numpy()
        assert (found.time[:, fixed] == time[fixed]).all()
        assert (found.event[:, fixed] == data["event"].to_numpy()[fixed]).all()
        assert (found.time >= time).all() and (found.time <= data["end"].to_numpy()).all()
        assert (found.time > time)[:, ~fixed][found.event[:, ~fixed]].all() and found.event[:, ~fixed].any()
        assert method == "corrected" or np.isin(found.time[found.event], time[data["event"] == 1]).all()
        rescaled = data.assign(time=time * 30, end=data["end"] * 30, z=data["x"] * 100 + 2000)
        other = js.impute_risk_score("Surv(time, event) ~ arm + z", rescaled, end="end", **options)
        close(other.time / 30, found.time, 1e-6)


def test_chunks_change_nothing_and_arms_keep_their_own_donors():
    data = simulated(0, 120)
    found = js.impute_risk_score(MODEL + " + site", data, by="arm", m=12)
    assert (js.impute_risk_score(MODEL + " + site", data, by="arm", m=12, chunk_size=5).time == found.time).all()
    for arm in (0, 1):
        rows = data["arm"].to_numpy() == arm
        assert np.isin(found.time[:, rows], data["time"][rows]).all()


def test_diagnostics_are_the_working_models(pbc):
    found = js.impute_risk_score(PBC_MODEL, pbc, censoring="age + albumin", m=10)
    failure, censoring = (
        js.cox(PBC_MODEL, pbc),
        js.cox("Surv(time + 0.5 * (status < 2), status < 2) ~ age + albumin", pbc),
    )
    table = found.diagnostics["working_models"].set_index("term")
    close(table[["failure_estimate", "failure_std_error"]], failure.summary()[["estimate", "std_error"]])
    close(table["censoring_estimate"].dropna(), censoring.estimates)
    close(table["failure_relative_importance"], failure.estimates / failure.estimates["log(bili)"])
    columns = pbc.assign(**{"log(bili)": np.log(pbc["bili"])})
    scores = pd.DataFrame([columns[list(fit.terms)] @ fit.estimates for fit in (failure, censoring)]).T
    share = (1 + abs(scores.corr().iloc[0, 1])) / 2
    close(found.diagnostics["scores"].iloc[0], [scores.corr("spearman").iloc[0, 1], share])
    assert found.plot().get_xlabel() == "Failure score" and "working_models" in repr(found.diagnostics)


def test_hard_input_is_handled_and_counted():
    data = simulated(1)
    with warned("flat has no variance"):
        flat = js.impute_risk_score("Surv(time, event) ~ flat", data.assign(flat=2), m=5, bootstrap=False, end=99)
    assert flat.diagnostics["scores_without_variance"] == 10
    last = data["time"] == data["time"].max()
    assert flat.diagnostics["draws_without_donors"] == 5 * last.sum() and not flat.event[:, last].any()
    donors = flat.diagnostics["donors"]
    close(donors["donors"], [(data["time"] > time).sum() for time in donors["time"]])
    with warned("no events in arm = 1"):
        found = js.impute_risk_score(MODEL, data.assign(event=1 - data["arm"]), by="arm", m=5)
    assert (found.event == (data["arm"].to_numpy() == 0)).all()
    separated = js.impute_risk_score(MODEL, data.assign(event=data["event"] * data["arm"]), m=5)
    assert separated.diagnostics["bounded_fits"] >= 5 and np.isfinite(separated.time).all()


def test_refusals():
    data = simulated(0)
    for option, value in {"method": "knn", "neighbors": 0, "censoring_weight": 1.5, "bootstrap": "no"}.items():
        with refused(f"`{option}`"):
            js.impute_risk_score(MODEL, data, **{option: value})
    with refused("event at time 0", "log time"):
        js.impute_risk_score(MODEL, data.assign(time=data["time"] * (data.index > 5)), method="corrected")


def test_under_independent_censoring_arms_compare_as_in_the_observed_data():
    data, formula = simulated(0, 120), "Surv(time, event) ~ arm"
    found = js.impute_risk_score(MODEL + " + site", data, by="arm", end="end")
    for rho in (0, 1):
        close(found.logrank("arm", rho=rho).statistic ** 0.5, js.logrank(formula, data, rho=rho).statistic ** 0.5, 0.3)
    for ours, plain in (
        (found.cox("arm").summary(), js.cox(formula, data).summary()),
        (found.kaplan_meier("arm").rmst_difference(8), js.kaplan_meier(formula, data).rmst_difference(8)),
    ):
        assert (np.abs(ours["estimate"] - plain["estimate"]) < 0.5 * plain["std_error"]).all()


def test_lowers_for_cuda():
    with quietly():
        call = lambda: js.impute_risk_score(MODEL, simulated(0), method="corrected", m=2)  # noqa: E731
        assert lowers_for_cuda(_model, "complete_batch", call)


@pytest.mark.long
@pytest.mark.parametrize(("terms", "method"), [("arm + x", "kmi"), ("arm + site", "kmi"), ("arm + x", "corrected")])
def test_the_index_gives_the_donors_of_brute_force(terms, method, monkeypatch):
    data, found = simulated(0, 1000, tied=terms.endswith("site")), []
    for most in (10**6, 0):
        monkeypatch.setattr(_risk_score, "MOST_COMPARED", most)
        found.append(
            js.impute_risk_score(f"Surv(time, event) ~ {terms}", data, method=method, end="end", m=4, chunk_size=1)
        )
    close(found[0].time, found[1].time, 1e-12)
    close(found[0].diagnostics["donors"], found[1].diagnostics["donors"], 1e-6)
