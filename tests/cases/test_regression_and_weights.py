"""The invented inputs that concern AFT models, Buckley-James and IPCW."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import MODEL, case_data, close, expected, refused, warned


def assert_aft(fit, name, check):
    answer = expected(name, check)
    table = fit.summary().loc[list(answer["coef"])]
    close(table["estimate"], list(answer["coef"].values()), 1e-6)
    close([*table["std_error"], *fit.log_scale()["std_error"]], list(answer["se"].values()), 1e-6)
    close([fit.scale, fit.log_likelihood], [answer["scale"], answer["loglik"]], 1e-6)


@pytest.mark.parametrize("function", [js.aft, js.buckley_james, js.impute_parametric])
def test_an_event_at_time_zero_has_no_log(function):
    with refused("column time", "event at time 0", "id 1", "log time is undefined"):
        function(MODEL, case_data("time_zero_negative"))


def test_a_censored_zero_adds_nothing():
    with warned("censored at time 0", "id 2"):
        fit = js.aft("Surv(time_cens0, event) ~ arm + x", case_data("time_zero_negative"))
    assert_aft(fit, "time_zero_negative", "aft_censored_zero")


def test_an_arm_with_no_events():
    data = case_data("monotone_arm_no_events")
    with warned("no events where arm = 1", "coefficient of arm is +infinity"):
        fit = js.aft(MODEL, data)
    assert_aft(fit, "monotone_arm_no_events", "aft")
    assert fit.estimates["arm"] == np.inf and fit.summary().loc["arm"].iloc[1:].isna().all()
    with warned("Intercept is +infinity and control is -infinity"):
        js.aft("Surv(time, event) ~ control + x", data.assign(control=1 - data["arm"]))
    for function in (js.buckley_james, js.impute_parametric):
        with refused("no events where arm = 1"):
            function(MODEL, data)


@pytest.mark.parametrize("function", [js.aft, js.buckley_james])
def test_dependent_columns(function):
    with refused("total is a linear combination of x and z"):
        function("Surv(time, event) ~ x + z + total", case_data("collinear_constant"))


def test_a_buckley_james_cycle():
    data, answer = case_data("buckley_james_cycle"), expected("buckley_james_cycle", "cycle")
    with warned("did not converge to a point", "cycle of period 3", "mean is returned"):
        fit = js.buckley_james(MODEL, data)
    close(fit.estimates, list(answer["mean"].values()), 1e-6)
    assert fit.period == 3
    uncensored = js.buckley_james(MODEL, data.assign(event=1))
    close(uncensored.estimates, list(expected("buckley_james_cycle", "uncensored")["coef"].values()), 1e-10)


@pytest.mark.parametrize("check", ["weights", "no_last_tie"])
def test_weights_where_events_and_censorings_tie(check):
    data, answer = case_data("ipcw_ties_last_time"), expected("ipcw_ties_last_time", check)
    data = data if check == "weights" else data[data["id"] != 13]
    curves = js.ipcw("Surv(time, event) ~ 1", data)
    close(curves.weights, answer["weights"], 1e-10)
    close(1 - curves.summary(times=[data["time"].max()])["estimate"], answer["km_cdf_at_end"], 1e-10)
