"""Standard analyses of events in intervals: against R's survreg and icenReg, and against those of exact times."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, quietly, reference, reference_data, refused, simulated

R, DATA = reference("visits"), reference_data("visits")
OUTCOME = "Interval(left, right)"


@pytest.mark.parametrize("dist", R["aft"])
def test_aft(dist):
    fit, theirs = js.aft(f"{OUTCOME} ~ arm + x", DATA, dist=dist), R["aft"][dist]
    close(fit.summary()[["estimate", "std_error"]].T.iloc[:, :3], [theirs["estimate"], theirs["error"]], 1e-6)
    close([fit.scale, fit.log_likelihood], [theirs["scale"], theirs["log_likelihood"]], 1e-6)


@pytest.mark.parametrize(("name", "options"), [("cox", {}), ("weighted_cox", {"weights": "weight"})])
def test_cox(name, options):
    fit = js.cox(f"{OUTCOME} ~ arm + x", DATA, **options)
    close(fit.estimates, R[name]["estimate"], 1e-4)
    close(fit.log_likelihood, R[name]["log_likelihood"], 1e-6)


def test_the_cox_error_is_the_curvature_of_the_profile_likelihood():
    fit, step = js.cox(f"{OUTCOME} ~ arm + x", DATA), 0.05
    estimate, error = fit.summary().loc["arm", ["estimate", "std_error"]]
    held = [js.cox(f"{OUTCOME} ~ x + offset({estimate + change} * arm)", DATA) for change in (-step, step)]
    drop = fit.log_likelihood - np.mean([each.log_likelihood for each in held])
    close(step / np.sqrt(2 * drop), error, 1e-3)


def test_turnbulls_curves_and_their_picture():
    curves = js.kaplan_meier(f"{OUTCOME} ~ arm", DATA)
    for arm, theirs in enumerate(R["curves"]):
        times = np.round(theirs["time"], 6)
        with quietly():  # the other arm is not followed so long
            table = curves.summary(times=times)
        close(table["estimate"][table["arm"] == arm], theirs["survival"], 1e-4)
    assert len(curves.plot().lines) >= 2


def test_rs_spelling_and_an_infinite_right_end_mean_the_same():
    expected = js.cox(f"{OUTCOME} ~ arm", DATA).summary()
    close(js.cox('Surv(left, right, type="interval2") ~ arm', DATA).summary(), expected)
    close(js.cox(f"{OUTCOME} ~ arm", DATA.fillna({"left": 0, "right": np.inf})).summary(), expected)


@pytest.mark.parametrize("analysis", [js.cox, js.aft, js.logrank, js.kaplan_meier])
def test_intervals_that_are_all_points_give_the_results_of_exact_times(analysis):
    data = simulated(0, tied=True)
    data["right"] = data["time"].where(data["event"] == 1)
    exact = analysis("Surv(time, event) ~ arm", data).summary()
    pd.testing.assert_frame_equal(analysis("Interval(time, right) ~ arm", data).summary(), exact)


def test_very_short_intervals_give_nearly_the_results_of_exact_times():
    data = simulated(1, 400)
    data = data.assign(left=data["time"] - 1e-5 * data["event"], right=data["time"].where(data["event"] == 1))
    both = ("Surv(time, event)", OUTCOME)
    exact, short = (js.cox(f"{y} ~ arm + x + strata(site)", data).summary() for y in both)
    close(short["p_value"], exact["p_value"], 0.01)
    exact, short = (js.logrank(f"{y} ~ arm", data, rho=1) for y in both)
    close(*(test.counts["observed"] - test.counts["expected"] for test in (short, exact)), 1e-6)
    assert js.logrank(f"{OUTCOME} ~ arm", data, late=1).df == 1


def test_the_log_rank_test_is_near_the_cox_models_wald_test():
    test, fit = js.logrank(f"{OUTCOME} ~ arm", DATA), js.cox(f"{OUTCOME} ~ arm", DATA)
    assert test.statistic == pytest.approx(fit.summary()["statistic"].item() ** 2, rel=0.05)


def test_the_late_weight_by_hand():
    data = pd.DataFrame({"time": [1, 2, 3, 4], "event": 1, "arm": [0, 1, 0, 1]})
    weights, excess, variances = np.array([0, 1 / 4, 1 / 2]), np.array([-1 / 2, 1 / 3, -1 / 2]), [1 / 4, 2 / 9, 1 / 4]
    test = js.logrank("Surv(time, event) ~ arm", data, late=1)
    close(test.statistic, (weights @ excess) ** 2 / (weights**2 @ variances))


@pytest.mark.parametrize(
    ("change", "facts"),
    [
        (lambda data: data.assign(right=data["right"].mask(data.index == 3, 0.01)), ["right end is before", "row 3"]),
        (lambda data: data.assign(right=30 * data["right"]), ["one unit", "rows"]),
        (lambda data: data.assign(left=data["left"].mask(data.index == 5, -1)), ["negative", "row 5"]),
    ],
)
def test_bad_intervals_are_refused_by_row(change, facts):
    with refused(*facts):
        js.cox(f"{OUTCOME} ~ arm", change(DATA.fillna({"left": 0.05})))


@pytest.mark.parametrize("analysis", [js.buckley_james, js.ipcw, js.impute_risk_score])
def test_an_analysis_of_exact_times_refuses_intervals(analysis):
    with refused("Interval()"):
        analysis(f"{OUTCOME} ~ arm", DATA)
