"""The doubly robust curve, the weighted Kaplan-Meier curve, and the comparison of methods."""

import numpy as np
import pandas as pd

import jaxsurv as js
from tests.support import MODEL, close, quietly, refused, simulated, warned


def test_the_augmented_curve_is_unbiased_when_either_model_is_right():
    random, rows, found = np.random.default_rng(0), 300, []
    truth = np.exp(-0.6 * np.exp(np.linspace(-1.5, 1.5, 10001))).mean()
    for _ in range(100):
        x, noise = random.uniform(-1, 1, (2, rows))
        failure, censoring = random.exponential(size=(2, rows)) / np.exp([1.5 * x, x - 0.3])
        data = pd.DataFrame({"time": np.minimum(failure, censoring), "event": failure < censoring, "x": x, "z": noise})
        with quietly():
            fits = [js.aipcw(f"Surv(time, event) ~ {a}", data, censoring=b) for a, b in ("xx", "xz", "zx", "zz")]
        found.append([fit.summary(times=[0.6]).loc[0, ["estimate", "std_error"]] for fit in fits])
    estimates, errors = np.moveaxis(np.array(found, float), 2, 0)
    distance = np.abs(estimates.mean(axis=0) - truth) / (estimates.std(axis=0) / 10)
    assert (distance[:3] < 3).all() and distance[3] > 6
    np.testing.assert_allclose(errors.mean(axis=0)[:3], estimates.std(axis=0)[:3], rtol=0.2)


def test_without_censoring_the_curves_are_the_sample_proportion():
    data = simulated(0).assign(event=1)
    share, kept = (data["time"] > 4).mean(), np.minimum(data["time"], 4)
    for curves in (js.aipcw(MODEL, data), js.weighted_kaplan_meier("Surv(time, event) ~ site", data)):
        close(curves.summary(times=[4]).loc[0, ["estimate", "std_error"]], [share, np.sqrt(share * (1 - share) / 60)])
        close(curves.rmst(4).loc[0, ["estimate", "std_error"]], [kept.mean(), kept.std(ddof=0) / np.sqrt(60)])


def test_the_weighted_curve_by_hand():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 1, 2], "event": [1, 0, 1, 1, 1, 0], "z": list("aaaabb")})
    curves = js.weighted_kaplan_meier("Surv(time, event) ~ z", data)
    with warned("beyond the last follow-up, 2"):
        table = curves.summary(times=[2, 3])
    within, between = (4 / 9) * (3 / 64) + (1 / 9) * (1 / 8), (2 / 9) * (3 / 4 - 1 / 2) ** 2 / 6
    close(table[["estimate", "std_error"]], [[2 / 3, np.sqrt(within + between)], [np.nan, np.nan]])
    with refused("60 categories"):
        js.weighted_kaplan_meier("Surv(time, event) ~ x", simulated(0))


def test_the_comparison_holds_each_methods_own_answer():
    data = simulated(3)
    with quietly():
        comparison = js.compare_methods(MODEL, data, times=[2, 5], m=10, seed=4)
    table = comparison.summary().set_index("method")
    assert table.index.nunique() == 10 and list(table.columns[:3]) == ["time", "estimate", "std_error"]
    alone = js.impute_risk_score(MODEL, data, m=10, seed=4).kaplan_meier().summary(times=[2, 5])
    close(table.loc["kmi_cox"], alone[table.columns], 1e-12)
    close(table.loc["aipcw"], js.aipcw(MODEL, data).summary(times=[2, 5]), 1e-12)
    assert len(comparison.plot().get_lines()) == 10 and "parametric_weibull" in repr(comparison)


def test_a_method_that_cannot_run_is_named():
    data = simulated(3)
    data.loc[data["event"].idxmax(), "time"] = 0
    with warned("parametric_weibull is left out", "time 0"):
        comparison = js.compare_methods(MODEL, data, times=[2], methods=["ipcw_cox", "parametric_weibull"])
    assert list(comparison.curves) == ["ipcw_cox"]
