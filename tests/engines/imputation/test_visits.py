"""Measurements over time, as imputation and weighting read them."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, quietly, refused, simulated, simulated_visits, warned

FORMULA = "Surv(time, event) ~ marker"


@pytest.fixture
def tables():
    data = simulated(0).assign(id=range(60))
    return data, simulated_visits(data)


def impute(data, visits, formula=FORMULA, **options):
    return js.impute_risk_score(formula, data, visits=visits, id="id", visit_time="day", m=5, **options)


def test_each_recipient_is_matched_on_the_values_in_force_when_they_leave(tables):
    data, visits = tables
    found = impute(data, visits, neighbors=1, bootstrap=False)
    for row in np.flatnonzero(found.imputed):
        known = visits[visits["day"] <= data["time"][row]].groupby("id")["marker"].last()
        nearest = (known[data["time"] > data["time"][row]] - known[row]).abs().idxmin()
        assert (found.time[:, row] == data["time"][nearest]).all()


def test_the_models_are_refitted_on_those_still_at_risk():
    data = simulated(4).assign(id=range(60))
    visits = simulated_visits(data)
    found = impute(data, visits, FORMULA + " + x", neighbors=1, bootstrap=False, censoring_weight=0)
    for row in data[found.imputed].sort_values("time").index:
        now = data.assign(marker=visits[visits["day"] <= data["time"][row]].groupby("id")["marker"].last())
        later = now[now["time"] > now["time"][row]]
        if len(later) >= 20:
            beta = js.cox(FORMULA + " + x", later).estimates
        score = now[["marker", "x"]] @ beta
        assert found.time[0, row] == data["time"][(score[later.index] - score[row]).abs().idxmin()]


def test_untidy_visits_give_the_same_draws(tables):
    data, visits = tables
    tidy = impute(data, visits)
    extra = pd.DataFrame({"id": [999, 3, 4, 5], "day": [0, 500, -7, 1e-3], "marker": [1, 9, 9, np.nan]})
    with warned("not in `data` (999)", "1 visit after the subject's last time", "id 3"):
        untidy = impute(data, pd.concat([visits, visits.head(3), extra]).sample(frac=1, random_state=0))
    assert (untidy.time == tidy.time).all()
    names = ["visits_of_unknown_subjects", "repeated_visits", "values_carried_forward", "visits_after_last_time"]
    assert [untidy.diagnostics[name] for name in names] == [1, 3, 1, 1]
    assert list(untidy.dataset(0).columns) == [*data.columns, "imputed_time", "imputed_event"]


def test_refusals(tables):
    data, visits = tables
    with refused("id 0", "no baseline visit"):
        impute(data, visits.iloc[1:])
    with refused("marker is missing at baseline for id 0"):
        impute(data, visits.assign(marker=visits["marker"].mask(visits.index == 0)))
    with refused("id 0 has repeated visits at time 0", "marker"):
        impute(data, pd.concat([visits, visits.head(1).assign(marker=7)]))
    with refused("id repeats"):
        impute(pd.concat([data, data.head(1)]), visits)
    with refused("No id in `visits`"):
        impute(data, visits.astype({"id": str}))
    with refused("No column of `visits`"):
        impute(data, visits, "Surv(time, event) ~ x")
    with refused("needs `id`"):
        js.impute_risk_score(FORMULA, data, visits=visits)


def test_pbcseq_finishes():
    visits = js.datasets.pbcseq()
    data, formula = visits.drop_duplicates("id"), "Surv(futime, status == 2) ~ age + log(bili) + albumin"
    found = js.impute_risk_score(formula, data, by="trt", visits=visits, id="id", visit_time="day", m=100)
    with quietly():
        ours = found.kaplan_meier("trt").summary(times=[2000])
    close(
        ours["estimate"], js.kaplan_meier("Surv(futime, status == 2) ~ trt", data).summary(times=[2000]).estimate, 0.02
    )
