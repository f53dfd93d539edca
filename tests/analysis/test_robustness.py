"""Bounds and the robustness value, against every pattern that the dropouts could have."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy

import jaxsurv as js
from jaxsurv.estimands import RMST, CumulativeIncidence, HazardRatio
from tests.support import close, quietly, refused, simulated

RATIO, TRIAL = HazardRatio("arm"), "Surv(time, event) ~ arm + severity"
SIGNS = np.array(list(itertools.product([-1.0, 1.0], repeat=12)))


def few_dropouts(count):
    """The arm goes with x, so that it does not alone say which way a dropout moves the hazard ratio."""
    data = simulated(3, 90).assign(x=lambda data: data["x"] + 1.5 * data["arm"])
    data["time"] *= np.exp(0.45 * data["arm"])
    data["end"] = 1.6 * data["end"]
    data["cause"] = data["event"] * (1 + (np.arange(90) % 5 == 0))
    left = np.flatnonzero((data["event"] == 0) & (data["time"] < 8))[:count]
    assert left.size == count
    return data.assign(left=np.isin(np.arange(90), left)), left


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("outcome", "estimand", "count"),
    [
        ("Surv(time, event)", RATIO, 12),
        ("Surv(time, event)", RMST(10, "arm"), 12),
        ("Competing(time, cause)", CumulativeIncidence(10, "arm", cause=1), 12),
        ("Competing(time, cause)", CumulativeIncidence(10, "arm", cause=1, adjust=True), 6),
    ],
)
def test_they_are_those_of_all_4096_patterns(outcome, estimand, count, x64):
    """With two causes, 12 dropouts differ in the first, and 6 in both."""
    data, left = few_dropouts(count)
    causes = 1 + ("Competing" in outcome)
    patterns = np.zeros((4096, causes, len(data)))
    patterns[:, : 12 // count, left] = SIGNS.reshape(4096, -1, count)
    whom = {"applies_to": {1: 1}} if (causes, count) == (2, 12) else {}
    with quietly():
        analysis = js.analyse(f"{outcome} ~ arm + x", data, where="left", end="end", engine="analytic")
        function, bounds = analysis.function(estimand), analysis.bounds(estimand, limit=3, **whom).summary().iloc[0]
    every = jax.jit(lambda gammas: jax.lax.map(function, gammas))

    def ends(limit):
        estimates, variances = (np.asarray(part)[:, 0] for part in every(np.log(limit) * patterns))
        reach = scipy.special.ndtri(0.975) * np.sqrt(variances)
        return [estimates.min(), estimates.max(), (estimates - reach).min(), (estimates + reach).max()]

    close(bounds.iloc[1:], ends(3), 1e-7)
    # A margin that the widest interval reaches at a limit of 3 has that as its robustness value.
    side = "conf_high" if bounds["conf_high"] > 0 else "conf_low"
    with quietly():
        value = analysis.robustness(estimand, margin=np.exp(bounds[side]) if estimand.ratio else bounds[side], **whom)
        again = analysis.estimate(estimand, value.pattern).summary().iloc[0]
    close([value.limit, again[side], again["estimate"]], [3, bounds[side], value.estimate], 1e-6)


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_with_no_limit_the_bounds_hold_the_worst_and_the_best_case(trial, engine):
    bounds = js.analyse(TRIAL, trial, end="end", engine=engine, m=20).bounds(RATIO, limit=[1, 2, np.inf])
    table, cases = bounds.summary(), js.extreme_cases(TRIAL, trial, arm="arm", reference=0, end="end").summary()
    best, worst = cases.loc[["best_case", "worst_case"], "estimate"]
    assert table["low"].iloc[-1] <= best + 1e-8 and worst - 1e-8 <= table["high"].iloc[-1]
    assert (
        table["low"][0] == table["high"][0] and (np.diff(table["high"]) > 0).all() and (np.diff(table["low"]) < 0).all()
    )
    assert "Whatever happened" in bounds.conclusion() and bounds.plot().has_data()


def test_both_arms_together_tip_the_trial_sooner_than_either(trial):
    analysis = js.analyse(TRIAL, trial, end="end")
    value, alone = analysis.robustness(RATIO), analysis.tipping_point(RATIO, applies_to="arm == 1")
    opposed = analysis.tipping_point(RATIO, applies_to="2 * arm - 1")
    assert value.outcome == "tips" and 1 < value.limit < alone.hazard_ratio
    close(np.log(value.limit), opposed.gamma, 5e-3)
    assert f"is {value.limit:.2f}" in value.conclusion() and value.plot().has_data()
    assert analysis.robustness(RATIO, applies_to="arm == 1").conclusion().endswith("other dropouts were not shifted.")


def test_the_outcomes_that_have_no_value(trial):
    analysis = js.analyse(TRIAL, trial, end="end", m=20)
    assert analysis.robustness(RATIO, level=0.99999).outcome == "never_significant"
    firm = analysis.robustness(RATIO, margin=5)
    assert (firm.outcome, firm.limit) == ("never_tips", np.inf) and "whatever happened" in firm.conclusion()
    with quietly():
        assert analysis.robustness(RATIO, applies_to=0).outcome == "nobody_shifted"


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_late_events_in_a_thin_risk_set_are_among_whatever_may_have_happened(engine):
    """Six treated dropouts are 3% of their arm as they leave, and 6 of the 16 who are at risk at the horizon."""
    treated = np.concatenate([np.full(6, 1.0), np.linspace(2, 3, 40), np.linspace(4, 9, 144), np.full(10, 12.0)])
    control = np.concatenate([np.linspace(2, 3, 90), np.full(110, 12.0)])
    time = np.append(treated, control)
    data = pd.DataFrame({"time": time, "event": (time >= 2) & (time <= 3), "arm": np.repeat([1, 0], 200)})
    analysis = js.analyse("Surv(time, event) ~ arm", data, where="time == 1", end=12, engine=engine, m=4)
    risk = js.estimands.SurvivalAt(10, "arm")
    at_once = analysis.estimate(risk, np.inf).summary().iloc[0]
    close(at_once["estimate"], 154 / 200 - 110 / 200)
    assert at_once["conf_low"] > 0
    close(analysis.bounds(risk, limit=np.inf).summary()["low"], [160 / 200 * 10 / 16 - 110 / 200])
    value = analysis.robustness(risk)
    assert (value.outcome, value.delay) == ("tips_at_infinity", 10) and "as near to time 10" in value.conclusion()
    close(value.estimate, 160 / 200 * 10 / 16 - 110 / 200)
    # A mean loses most just after some censoring, so each of those moments is tried here.
    mean, moments = RMST(12, "arm"), np.linspace(4, 9, 144) + 1e-9
    at_risk = 16 + np.arange(144)[::-1]
    spared = analysis.estimate(mean, -np.inf).estimates.item()
    close(
        analysis.bounds(mean, limit=np.inf).summary()["low"],
        [spared - np.max(0.8 * 6 / at_risk * (12 - moments))],
        1e-5,
    )


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
@pytest.mark.parametrize("by", ["arm", None])
def test_a_dropout_with_no_slope_may_still_fail_of_either_cause(engine, by):
    """Nobody fails between the dropouts' leaving at 6 and the horizon, so no finite γ moves the estimate."""
    time = np.concatenate([np.linspace(1, 5, 30), np.linspace(1, 4, 20), np.repeat([11.0, 6, 12], [10, 40, 100])])
    arm = pd.DataFrame({"time": time, "cause": np.repeat([1, 2, 1, 2, 0], [30, 20, 5, 5, 140])})
    data = pd.concat([arm.assign(arm=0), arm.assign(arm=1)], ignore_index=True)
    analysis = js.analyse("Competing(time, cause) ~ arm", data, end=12, engine=engine, m=4)
    bounds = analysis.bounds(CumulativeIncidence(10, by, *([] if by else [None]), cause=1), limit=np.inf).summary()
    close(bounds[["low", "high"]], [[-40 / 200, 40 / 200] if by else [30 / 200, 70 / 200]])


def test_a_limit_under_1_is_refused(trial):
    with refused("`limit` must be at least 1"):
        js.analyse(TRIAL, trial, end="end").bounds(RATIO, limit=0.5)


def test_a_gamma_that_varies_in_time_does_hardly_worse_than_the_worst_case(trial):
    """Each treated dropout in turn takes the event time that adds most to the score. The specification quotes this."""
    dropout = ((trial["event"] == 0) & (trial["time"] < trial["end"])).to_numpy()
    treated = dropout & (trial["arm"] == 1).to_numpy()
    data = trial.assign(time=trial["time"].mask(dropout & ~treated, trial["end"]), event=trial["event"] | treated)
    worst = fit = js.cox("Surv(time, event) ~ arm", data)
    for _ in range(3):
        times = np.sort(data["time"][data["event"] == 1])
        risks = (data["time"].to_numpy() >= times[:, None]) * np.exp(fit.estimates.item() * data["arm"].to_numpy())
        controls = 1 - risks @ data["arm"].to_numpy() / risks.sum(axis=1)
        score = controls - np.cumsum(controls * np.exp(fit.estimates.item()) / risks.sum(axis=1))
        allowed = (times >= trial["time"].to_numpy()[treated, None]) & (times <= trial["end"].to_numpy()[treated, None])
        data.loc[treated, "time"] = np.where(allowed.any(axis=1), times[np.argmax(np.where(allowed, score, -9), 1)], 0)
        data["time"] = data["time"].clip(lower=trial["time"])
        fit = js.cox("Surv(time, event) ~ arm", data)
    assert -1e-4 < fit.estimates.item() - worst.estimates.item() < 1e-3


def test_a_scaled_limit_is_refused(trial):
    with refused("`applies_to` only says who may differ"):
        js.analyse(TRIAL, trial, end="end").robustness(RATIO, applies_to=0.5)


def test_the_sentence_says_whom_a_rule_holds(trial):
    rules = {"reason == 'withdrew'": js.assumptions.NoEvent(), "reason == 'lost'": js.assumptions.Independent()}
    value = js.analyse(TRIAL, trial, assume=rules, end="end", m=20).robustness(RATIO)
    assert f"For {np.sum(trial['reason'] == 'withdrew')} of them a rule holds" in value.conclusion()


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimand", "limit"), [(js.estimands.LogRank("group", late=1), np.inf), (HazardRatio("group"), 5)]
)
def test_with_three_arms_the_bounds_hold_every_pattern_by_arm(trial, estimand, limit):
    data = trial.assign(group=np.where(trial["arm"] == 0, 0, 1 + trial["id"] % 2).astype(str))
    analysis = js.analyse("Surv(time, event) ~ group + severity", data, end="end", m=20)
    found = analysis.bounds(estimand, limit=limit, term=analysis.estimate(estimand).terms[0]).summary().iloc[0]
    for signs in itertools.product([-1, 1], repeat=3):
        gamma = np.log(limit) * np.array(signs)[data["group"].astype(int)]
        assert found["low"] - 1e-9 <= analysis.estimate(estimand, gamma).estimates.iloc[0] <= found["high"] + 1e-9
