"""Analyses that give dropouts a fate by a rule, against data that are completed by hand."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.analysis._fixed_fates import TwoArms
from jaxsurv.analysis._tipping_rules import _by_count, _by_percentile
from tests.support import close, refused

FORMULA = "Surv(time, event) ~ arm + severity"
OPTIONS = {"arm": "arm", "reference": 0, "where": "reason == 'withdrew'", "end": "end"}


def test_the_extremes_are_an_infinite_gamma_by_arm(trial):
    worst = np.where(trial["arm"] == 1, np.inf, -np.inf)
    table = js.extreme_cases(FORMULA, trial, **OPTIONS).summary()
    for case, gamma in (("worst_case", worst), ("best_case", -worst)):
        fit = js.impute_gamma(FORMULA, trial, gamma=gamma, where=OPTIONS["where"], end="end", m=20).cox()
        close(table.loc[case, ["estimate", "std_error"]], fit.summary().loc["arm", ["estimate", "std_error"]], 1e-6)


@pytest.mark.parametrize("visits", [6, [6, 12, 18, 24, 30, 36, 42, 48, 54, 60]])
def test_an_event_at_the_next_visit(trial, visits):
    data = trial.assign(time=np.ceil(trial["time"]), end=np.ceil(trial["end"]))
    visit = 6 * (data["time"] // 6 + 1)
    due = (data["reason"] == "withdrew") & (visit <= data["end"])
    table = js.event_at_next_visit(FORMULA, data, visits=visits, **OPTIONS).summary()
    for case, fails in (("next_visit", due), ("next_visit_treated", due & (data["arm"] == 1))):
        by_hand = data.assign(time=data["time"].mask(fails, visit), event=data["event"] | fails)
        close(table.loc[case, "estimate"], js.cox(FORMULA, by_hand).estimates["arm"])


def test_the_count_is_the_first_at_which_significance_is_lost(trial):
    point = js.tipping_count(FORMULA, trial, m=20, **OPTIONS).summary().iloc[0]
    left = np.flatnonzero((trial["reason"] == "withdrew") & (trial["arm"] == 1))
    orders = np.random.default_rng([0, 1]).random((20, left.size)).argsort(axis=1)

    def pooled(count):
        events = (trial["event"] | trial.index.isin(left[order[:count]]) for order in orders)
        fits = pd.DataFrame([js.cox(FORMULA, trial.assign(event=event)).summary().loc["arm"] for event in events])
        spread = np.mean(fits["std_error"] ** 2) + 1.05 * fits["estimate"].var()
        return fits["estimate"].mean(), np.sqrt(spread)

    before, there = pooled(int(point["count"]) - 1), pooled(int(point["count"]))
    close(point[["estimate", "std_error"]], there, 1e-6)
    assert before[0] + 1.96 * before[1] < 0 < point["conf_high"]


def test_the_rules_on_six_rows():
    """After the dropout at 1.5, a quarter fail at each of 2, 3 and 4."""
    data = pd.DataFrame({"time": [1, 1.5, 2, 3, 4, 5], "event": [1, 0, 1, 1, 1, 0], "arm": [0, 1, 0, 1, 0, 1]})
    arms = TwoArms.read("Surv(time, event) ~ arm", data, "arm", 0, end=5)
    uniform = np.array([[0.1], [0.4], [0.6], [0.9]])
    for worse, percent, times in ((True, 100, [2, 3, 4, 5]), (True, 50, [2, 2, 3, 3]), (False, 50, [5, 5, 4, 4])):
        time, event = _by_percentile(arms, arms.dropout, worse, percent, uniform)
        assert time[:, 1].tolist() == times and event[:, 1].tolist() == [each < 5 for each in times]
    free = np.broadcast_arrays(*_by_count(arms, arms.dropout, False, 1, uniform))
    assert (free[0][0, 1], free[1][0, 1]) == (5, False)


def test_a_percentile_tips_in_each_arms_own_direction(trial):
    table = js.tipping_percentile(FORMULA, trial, m=20, **OPTIONS).summary()
    assert table["fare"].tolist() == ["worse", "better"] and (table["conf_high"] > 0).all()


def test_bad_input_is_refused(trial):
    with refused("compares two arms"):
        js.extreme_cases("Surv(time, event) ~ site", trial, arm="site", reference="A", end="end")
    with refused("a term of its own"):
        js.extreme_cases("Surv(time, event) ~ arm * severity", trial, **OPTIONS)
    with refused("`visits` is in the unit"):
        js.event_at_next_visit(FORMULA, trial, visits=900, **OPTIONS)
