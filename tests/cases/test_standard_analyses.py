"""Invented inputs on which other packages fail or mislead, with the answers of R's survival package."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import MODEL, case_data, close, expected, refused, warned

CURVE = "Surv(time, event) ~ 1"


def assert_fit(fit, name, check, sizes=True):
    answer = expected(name, check)
    table = fit.summary().rename(index=lambda term: term.replace("[T.", "").replace("]", "")).loc[list(answer["coef"])]
    close(table["estimate"], list(answer["coef"].values()), 1e-6)
    close(table["std_error"], list(answer["se"].values()), 1e-6)
    close(fit.log_likelihood, answer["loglik"], 1e-6)
    assert not sizes or (fit.n, fit.events) == (answer["n"], answer["events"])


def assert_curve(curves, name, check):
    answer = expected(name, check)
    table = curves.summary(times=answer["time"]).join(curves.at_risk(answer["time"])["at_risk"])
    names = {"surv": "estimate", "se": "std_error", "lower": "conf_low", "upper": "conf_high", "n_risk": "at_risk"}
    for theirs in names.keys() & answer.keys():
        close(table[names[theirs]], np.array(answer[theirs], float, ndmin=1), 1e-10)


def assert_test(test, name):
    answer = expected(name, "logrank")
    close(test.summary(), [[answer["chisq"], answer["df"], answer["p"]]], 1e-10)


def test_near_tied_times():
    data = case_data(name := "near_tied_times")
    assert_fit(js.cox(MODEL, data), name, "cox")
    assert_test(js.logrank("Surv(time, event) ~ arm", data), name)
    assert_curve(js.kaplan_meier(CURVE, data), name, "km")


def test_zero_and_negative_times():
    data = case_data(name := "time_zero_negative")
    assert_curve(js.kaplan_meier(CURVE, data), name, "km_zero")
    assert_fit(js.cox(MODEL, data), name, "cox_zero")
    for analysis in (js.cox, js.kaplan_meier, js.logrank):
        with refused("time_neg", "negative time", "id 5"):
            analysis("Surv(time_neg, event) ~ arm", data)


@pytest.mark.parametrize(
    ("check", "column", "values", "code"),
    [
        ("one_two", "status12", "1 and 2", "2"),
        ("zero_one_two", "status012", "0, 1 and 2", "1"),
        ("text", "status_text", "Alive and Dead", "'Dead'"),
    ],
)
def test_event_coding(check, column, values, code):
    data = case_data("event_coding")
    with refused(column, values, f"{column} == "):
        js.cox(f"Surv(time, {column}) ~ arm + x", data)
    assert_fit(js.cox(f"Surv(time, {column} == {code}) ~ arm + x", data), "event_coding", check)


def test_a_subset_with_no_events_stays_censored():
    data = case_data("event_coding").query("status12 == 1")
    assert js.kaplan_meier("Surv(time, status12 == 2) ~ 1", data).summary(times=[10])["estimate"].item() == 1


def test_adam_censoring_flag():
    data = case_data(name := "adtte_cnsr_xpt")
    one, formula = data.query("PARAMCD == 'OS'"), "Surv(AVAL, CNSR == 0) ~ TRTPN"
    assert_fit(js.cox(formula, one), name, "cnsr")
    with refused("CNSR", "1 means censored"):
        js.cox("Surv(AVAL, CNSR) ~ TRTPN", one.query("CNSR <= 1"))
    assert_fit(js.cox(formula, one.query("CNSR <= 1")), name, "inverted")
    with refused("PARAMCD", "OS and PFS"):
        js.cox(formula, data)
    with refused("USUBJID repeats"):
        js.cox(formula, data.drop(columns="PARAMCD"))


def test_an_arm_with_no_events():
    data = case_data(name := "monotone_arm_no_events")
    with warned("no events where arm = 1", "arm is -infinity"):
        fit = js.cox(MODEL, data)
    assert_fit(fit, name, "cox", sizes=False)
    arm = fit.summary().loc["arm"]
    assert arm["estimate"] == -np.inf
    assert arm.drop("estimate").isna().all()
    with refused("arm", "infinite"):
        fit.residuals("score")
    with refused("no events where arm = 1"):
        js.impute_gamma(MODEL, data, gamma=0, m=5).cox()
    assert_test(js.logrank("Surv(time, event) ~ arm", data), name)


@pytest.mark.parametrize(
    ("check", "terms", "facts"),
    [
        ("sum", "x + z + total", ["total is a linear combination of x and z"]),
        ("constant", "x + const", ["const is constant"]),
        ("dummy_trap", "arm + control + x", ["control is a linear combination of arm"]),
    ],
)
def test_collinear_columns(check, terms, facts):
    data = case_data(name := "collinear_constant")
    with refused(*facts):
        js.cox(f"Surv(time, event) ~ {terms}", data)
    assert_fit(js.cox(f"Surv(time, event) ~ {' + '.join(expected(name, check)['coef'])}", data), name, check)


def test_a_level_absent_from_a_resample():
    data, formula = case_data(name := "bootstrap_level_vanishes"), "Surv(time, event) ~ arm + site"
    assert_fit(js.cox(formula, data), name, "full")
    with warned("site", "level A has no rows"):
        fit = js.cox(formula, data.astype({"site": "category"}), weights="inbag", weight_type="frequency")
    assert_fit(fit, name, "resample")


def test_categorical_labels():
    data = case_data(name := "categorical_labels")
    data["therapy"] = pd.Categorical(data["therapy"], ["None", "Low", "High"])
    fit = js.cox("Surv(time, event) ~ therapy + region", data)
    assert_fit(fit, name, "labels")
    assert fit.references == {"therapy": "None", "region": "AP"}
    data["therapy"] = data["therapy"].cat.set_categories(["Placebo", "None", "Low", "High"])
    with warned("therapy", "level Placebo has no rows", "reference, is None"):
        fit = js.cox("Surv(time, event) ~ therapy + x", data)
    assert_fit(fit, name, "unused_level")
    with refused("therapy", "Medium was not seen in fitting"):
        fit.predict_survival(pd.DataFrame({"therapy": ["Medium"], "x": [0.0]}), [5])


@pytest.mark.parametrize("interval", ["log-log", "log", "plain"])
def test_kaplan_meier_intervals(interval):
    name = "km_interval_and_tail"
    curves = js.kaplan_meier(CURVE, case_data(name).query("group == 'ends_event'"), interval=interval)
    assert_curve(curves, name, f"ci_{interval}")
    median = list(expected(name, f"ci_{interval}")["median"].values())
    close(curves.median()[["estimate", "conf_low", "conf_high"]], [median])
    assert f"Intervals are {interval}." in repr(curves)
    assert_curve(curves, name, "at_zero")


def test_beyond_the_last_follow_up():
    curves = js.kaplan_meier("Surv(time, event) ~ group", case_data("km_interval_and_tail"))
    with warned("30 is beyond the last follow-up, 21", "ends_censored"):
        close(curves.summary(times=[30])["estimate"], [np.nan, 0])


def test_restricted_means():
    curves = js.kaplan_meier("Surv(time, event) ~ arm", case_data(name := "rmst_se_and_tau"))
    for tau in (12, 14):
        answer = expected(name, f"tau{tau}")
        close(curves.rmst(tau)[["estimate", "std_error"]].T, [answer["rmst"], answer["se"]], 1e-10)
        difference = curves.rmst_difference(tau)[["estimate", "std_error", "p_value"]]
        close(difference, [[answer["diff"], answer["diff_se"], answer["p"]]], 1e-10)
    with refused("arm = 0", "largest usable horizon is 14"):
        curves.rmst(20)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_heavy_ties(ties):
    data = case_data(name := "heavy_ties_residuals").set_index("id")
    fit = js.cox(MODEL, data, ties=ties)
    assert_fit(fit, name, ties)
    assert ties.title() in repr(fit)
    assert_fit(js.cox(MODEL, data, ties=ties, robust=True), name, f"{ties}_robust")
    close(fit.residuals("schoenfeld").reset_index(), pd.DataFrame(expected(name, f"{ties}_schoenfeld")), 1e-6)


def test_proportional_hazards_under_heavy_ties():
    answer = expected(name := "heavy_ties_residuals", "zph")
    table = js.cox(MODEL, case_data(name)).check_ph().summary()
    assert list(table.index) == list(answer["chisq"])
    close(table[["statistic", "p_value"]], pd.DataFrame(answer), 1e-6)


def test_weights():
    data = case_data(name := "case_weights")
    assert_fit(js.cox(MODEL, data, weights="w_frac"), name, "fractional")
    assert_fit(js.cox(MODEL, data, weights="w_int", weight_type="frequency", ties="breslow"), name, "frequency")
    assert_fit(js.cox(MODEL, data, weights="w_int", robust=False), name, "frequency_efron")
    assert_fit(js.cox(MODEL, data, weights="w_zero"), name, "zero")
    with refused("w_neg", "negative weight", "id 7"):
        js.cox(MODEL, data, weights="w_neg")


def test_start_stop_boundaries():
    data, formula = case_data(name := "start_stop_boundaries"), "Surv({}, stop, event) ~ treated + x"
    fit = js.cox(formula.format("start"), data, id="id")
    assert_fit(fit, name, "cox")
    close(fit.baseline_hazard([5, 10, 15])["cumulative_hazard"], expected(name, "baseline")["efron_form"], 1e-6)
    assert_curve(js.kaplan_meier("Surv(start, stop, event) ~ 1", data), name, "km")
    with refused("start equals stop", "id 5", "holds an event"):
        js.cox(formula.format("start_zero_len"), data)
    with refused("14 subjects have overlapping intervals", "id 2"):
        js.cox(formula.format("start_overlap"), data, id="id")
