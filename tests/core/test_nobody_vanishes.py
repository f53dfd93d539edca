"""Nobody is counted, dropped or recoded unless the user has said so."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import MODEL, close, quietly, refused, simulated, warned

DATA, RATIO, ARMS = simulated(0, 120), estimands.HazardRatio("arm"), {"arm": "arm", "reference": 0}
WITH_GAMMA = {
    "a question": lambda *given, **own: js.analyse(*given, m=2, **own).estimate(RATIO, gamma=1),
    "impute_gamma": partial(js.impute_gamma, gamma=1, m=2),
    "impute_parametric": partial(js.impute_parametric, gamma=1, m=2),
    "impute_reference": partial(js.impute_reference, m=2, **ARMS),
    "a copula": partial(js.analyse, assume=assumptions.Copula("clayton", 0.3)),
    "gamma_sensitivity": partial(js.gamma_sensitivity, applies_to=1, gammas=[0, 1], m=2),
    "tipping_point": partial(js.tipping_point, term="arm", applies_to=1, m=2),
    "extreme_cases": partial(js.extreme_cases, **ARMS),
    "event_at_next_visit": partial(js.event_at_next_visit, visits=1, **ARMS),
    "tipping_count": partial(js.tipping_count, m=2, **ARMS),
    "tipping_percentile": partial(js.tipping_percentile, m=2, **ARMS),
    "bayesian_sensitivity": partial(js.bayesian_sensitivity, prior=1, applies_to=1),
}


@pytest.mark.parametrize("name", WITH_GAMMA)
def test_whatever_applies_a_gamma_needs_the_end(name):
    with refused("Give `end`", "end='max(time)'"):
        WITH_GAMMA[name](MODEL, DATA)


@pytest.mark.parametrize("name", WITH_GAMMA)
def test_a_missing_covariate_is_refused_with_the_way_on(name):
    with refused("x (1)", "missing='drop'"):
        WITH_GAMMA[name](MODEL, DATA.assign(x=DATA["x"].mask(DATA.index == 3)), end="end")


@pytest.mark.parametrize("name", WITH_GAMMA)
def test_a_subjects_several_rows_are_refused(name):
    with refused("id repeats"):
        WITH_GAMMA[name](MODEL, DATA.assign(id=DATA.index // 2), end="end")


def test_the_advice_on_the_end_can_be_followed_and_independence_needs_none():
    plain, told = (js.impute_gamma(MODEL, DATA, gamma=0, m=2, **end) for end in ({}, {"end": "max(time)"}))
    close(plain.time, told.time)
    assert js.impute_risk_score(MODEL, DATA, m=2).imputed.any()


def test_a_column_that_only_a_question_reads_is_refused_too_unless_rows_may_be_dropped():
    data = DATA.assign(group=DATA["site"].mask(DATA.index < 5))
    area, options = estimands.RMST(6, "group"), {"end": "end", "engine": "analytic"}
    with refused("group (5)", "missing='drop'"):
        js.analyse(MODEL, data, **options).estimate(area)
    with refused("group (5)"):
        js.impute_gamma(MODEL, data, gamma=0, m=2).kaplan_meier("group")
    with warned("5 of 120 rows are dropped"):
        dropped = js.analyse(MODEL, data, missing="drop", **options).estimate(area)
    close(dropped.estimates, js.analyse(MODEL, data[5:], **options).estimate(area).estimates)


def test_a_blank_cause_is_refused_with_the_way_to_keep_it():
    data = DATA.assign(cause=(DATA["event"] * (1 + DATA.index % 2)).mask(DATA.index == 0))
    with refused("cause (1)", "unknown="):
        js.analyse("Competing(time, cause, censored=0) ~ x", data, end="end", missing="impute")


@pytest.mark.parametrize("engine", ["analytic", "imputation"])
def test_whoever_leaves_as_they_enter_is_a_dropout(engine):
    data = DATA.assign(entry=DATA["time"] / 4)
    at_once = (data["event"] == 0) & (data["time"] < data["end"]) & (data["arm"] == 1)
    same_day, just_before = (data.assign(entry=data["entry"].mask(at_once, data["time"] - gap)) for gap in (0, 1e-6))
    found = [
        js.analyse("Surv(entry, time, event) ~ arm + x", each, end="end", engine=engine, m=5)
        for each in (same_day, just_before)
    ]
    assert found[0].summary().equals(found[1].summary()) and found[0].summary()["subjects"].item() == 120
    sweeps = [each.sweep(RATIO, applies_to="arm == 1", gammas=[0, 2, np.inf]).summary()["estimate"] for each in found]
    close(*sweeps)


def test_rows_of_several_endpoints_are_refused_until_the_formula_tells_them_apart():
    data = pd.concat([DATA.assign(PARAMCD=code, USUBJID=DATA.index) for code in ("OS", "PFS")])
    with refused("OS and PFS", "several endpoints"):
        js.cox(MODEL, data)
    close(js.cox(f"{MODEL} + strata(PARAMCD)", data).estimates, js.cox(MODEL, DATA).estimates)
    with refused("USUBJID repeats", "cluster(USUBJID)"):
        js.cox(MODEL, data.drop(columns="PARAMCD"))
    with quietly():
        clustered = js.cox(f"{MODEL} + cluster(USUBJID)", data.drop(columns="PARAMCD"), ties="breslow")
    close(clustered.covariance, js.cox(MODEL, DATA, robust=True, ties="breslow").covariance)


@pytest.mark.parametrize("name", ["id", "pid", "PatNo", "subject_id"])
def test_a_standard_analysis_refuses_a_subjects_differing_rows_but_takes_whole_copies(name):
    with refused(f"{name} repeats"):
        js.kaplan_meier("Surv(time, event) ~ arm", DATA.assign(**{name: DATA.index // 2}))
    assert js.cox(MODEL, pd.concat([DATA.assign(**{name: DATA.index})] * 2)).n == 240
