"""Analyses of events that were seen only at visits, with known deaths and with censoring rules."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.simulation import generators, methods, run
from tests.simulation import visits
from tests.support import MODEL, close, quietly, refused, simulated, warned

PFS, RATIO = js.datasets.pfs(), estimands.HazardRatio("arm")
INTERVALS, DATED = "Interval(left, right) ~ arm + ecog", "Surv(time, event) ~ arm + ecog"
DROPOUT = PFS["reason"].isin(["withdrew", "new therapy"]).to_numpy()


def completed(analysis, gamma=0):
    frame = analysis.imputations(gamma).to_frame()
    return (frame[name].to_numpy().reshape(-1, len(PFS)) for name in ("imputed_time", "imputed_event"))


def test_each_event_falls_in_its_interval_whatever_gamma():
    analysis, seen = js.analyse(INTERVALS, PFS, end="end", m=5), PFS["event"].to_numpy() == 1
    time, event = completed(analysis)
    left, right = PFS["left"].to_numpy()[seen], PFS["right"].to_numpy()[seen]
    assert event[:, seen].all() and ((left <= time[:, seen]) & (time[:, seen] <= right)).all()
    assert (np.ptp(time[:, seen], axis=0) > 0).tolist() == (left < right).tolist()
    assert (time[:, DROPOUT] > PFS["left"].to_numpy()[DROPOUT]).all()
    close(next(completed(analysis, 3))[:, seen], time[:, seen])


@pytest.mark.parametrize("formula", [DATED, INTERVALS])
def test_no_completed_time_is_after_a_known_death(formula):
    analysis = js.analyse(formula, PFS, end="end", event_by="death", m=20)
    known = DROPOUT & (PFS["death"] <= PFS["end"]).to_numpy()
    assert known.sum() > 20
    for gamma, exactly in ((0, None), (-np.inf, "death"), (np.inf, "time")):
        time, event = completed(analysis, gamma)
        assert event[:, known].all() and (time[:, known] <= PFS["death"].to_numpy()[known]).all()
        if exactly:
            close(time[0, known], PFS[exactly][known])
    _, event = completed(analysis, -np.inf)
    assert not event[:, DROPOUT & ~known].any()


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_a_rule_for_each_reason_is_the_endpoint_derived_by_hand(engine):
    rules = {"reason == 'withdrew'": assumptions.NoEvent(), "reason == 'new therapy'": assumptions.Event("time + 6")}
    due = (PFS["reason"] == "new therapy") & (PFS["time"] + 6 <= PFS["end"])
    derived = PFS.assign(time=np.select([due, DROPOUT], [PFS["time"] + 6, PFS["end"]], PFS["time"]))
    expected = js.cox(DATED, derived.assign(event=PFS["event"] | due)).summary().iloc[0, :2]
    analysis = js.analyse(DATED, PFS, assume=rules, end="end", engine=engine, m=2)
    close(analysis.estimate(RATIO).summary().iloc[0, :2], expected, 1e-6)


def test_the_extreme_cases_take_competing_risks_late_entry_and_weights():
    data = simulated(2, 200).assign(entry=lambda data: 0.3 * data["time"] * (data["x"] > 0), weight=np.r_[1:2:200j])
    data["cause"] = data["event"] * (1 + (np.arange(200) % 3 == 0))
    formula, left = "Competing(entry, time, cause) ~ arm + x", (data["event"] == 0) & (data["time"] < data["end"])
    cases = js.extreme_cases(formula, data, arm="arm", reference=0, cause=2, end="end", weights="weight")
    worst = data.assign(
        time=data["time"].mask(left & (data["arm"] == 0), data["end"]),
        cause=data["cause"].mask(left & (data["arm"] == 1), 2),
    )
    expected = js.cox(formula, worst, cause=2, weights="weight").summary().loc["arm", ["estimate", "std_error"]]
    close(cases.summary().loc["worst_case", ["estimate", "std_error"]], expected, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("assume", "estimand", "options"),
    [
        (assumptions.Independent(), RATIO, {"event_by": "death"}),
        (assumptions.JumpToReference("arm", "Control"), estimands.RMST(48, "arm"), {}),
        (assumptions.CopyIncrements("arm", "Control"), estimands.LogRank("arm", late=1), {}),
        ({"reason == 'withdrew'": assumptions.Independent(), "reason != 'withdrew'": assumptions.Event()}, RATIO, {}),
    ],
)
def test_the_three_engines_agree_on_intervals(assume, estimand, options):
    scanned = PFS.query("time > 0")

    def answer(engine, **more):
        with quietly():
            analysis = js.analyse(INTERVALS, scanned, assume=assume, end="end", engine=engine, **options, **more)
            return analysis.estimate(estimand, "arm == 'Active'").summary().iloc[0]

    expected = answer("analytic")
    for other, gap in ((answer("imputation"), 0.1), (answer("bayesian", chains=1, warmup=200, draws=200), 0.25)):
        assert abs(other["estimate"] - expected["estimate"]) < 3 * other["mc_error"] + gap * expected["std_error"]
        assert other["std_error"] == pytest.approx(expected["std_error"], rel=0.1)


def test_with_no_shift_the_analysis_is_near_the_semiparametric_model():
    ours = js.analyse(INTERVALS, PFS, where=False, m=50).estimate(RATIO).summary().iloc[0]
    theirs, dated = (js.cox(formula, PFS).summary().iloc[0] for formula in (INTERVALS, DATED))
    assert (
        abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["std_error"] < theirs["estimate"] - dated["estimate"]
    )


@pytest.mark.long
@pytest.mark.optimised
def test_unequal_schedules_make_no_effect_where_there_is_none():
    ratio = estimands.HazardRatio("x0")
    design = js.simulation.Design(visits.trial, {"arm": 0.0}, {"shape": [1.5], "effect": [0.0], "gamma": [0.0]})
    dated = methods.Cox()
    both = {"intervals": methods.Analysis(ratio), "scan dates": lambda key, data: dated(key, generators.dated(data))}
    table = run(design, both, replicates=200, progress=False).summary().reset_index().set_index("method")
    assert abs(table.loc["intervals", "bias"]) < 3 * table.loc["intervals", "empirical_se"] / np.sqrt(200)
    assert table.loc["intervals", "coverage"] > 0.9
    assert table.loc["scan dates", "bias"] < -0.5 * table.loc["scan dates", "empirical_se"]


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"event_by": "time - 1"}, ["event_by", "before the last time", "rows"]),
        ({"event_by": "7 * death"}, ["one unit", "rows"]),
        ({"assume": assumptions.Event("time / 2")}, ["before the dropout left", "rows"]),
        ({"assume": assumptions.RiskScore()}, ["RiskScore", "Interval()"]),
        ({"assume": assumptions.Copula("clayton", 0.2)}, ["Copula", "Interval()"]),
        ({"assume": {"ecog == 1": assumptions.Copula("clayton", 0.2)}}, ["Copula", "Interval()"]),
    ],
)
def test_what_contradicts_the_data_or_would_ignore_the_intervals_is_refused(options, facts):
    with refused(*facts):
        js.analyse(INTERVALS, PFS, end="end", **options)


def test_intervals_that_are_all_points_give_the_analysis_of_exact_times():
    data = simulated(0).assign(right=lambda data: data["time"].where(data["event"] == 1))
    exact, points = (
        js.analyse(formula, data, end="end", m=5).estimate(RATIO, 1).summary()
        for formula in (MODEL, "Interval(time, right) ~ arm + x")
    )
    pd.testing.assert_frame_equal(exact, points)


def test_a_single_look_and_a_known_date_that_bounds_nobody_give_warnings():
    with warned("leans on the model's smooth hazard"):
        js.analyse(
            "Interval(left, right) ~ arm",
            PFS.assign(left=PFS["left"] * (1 - PFS["event"]), right=PFS["end"].where(PFS["event"] == 1)),
            end="end",
        )
    with warned("event_by", "changes nothing"):
        js.analyse(DATED, PFS, end="end", event_by="death + 90")


def test_robustness_names_those_whom_a_rule_leaves_censored():
    analysis = js.analyse(DATED, PFS, assume={"reason == 'withdrew'": assumptions.Independent()}, end="end", m=10)
    assert f"Another {np.sum(PFS['reason'] == 'new therapy')} stay censored" in analysis.robustness(RATIO).conclusion()


@pytest.mark.parametrize(
    "whom", [{"where": "reason == 'withdrew'"}, {"assume": {"reason == 'withdrew'": assumptions.Independent()}}]
)
def test_a_known_event_of_someone_who_stays_censored_gives_a_warning(whom):
    count = np.sum((PFS["reason"] == "new therapy") & (PFS["death"] <= PFS["end"]))
    with warned(f"for {count} censored subjects", "not counted"):
        js.analyse(DATED, PFS, end="end", event_by="death", **whom)


def test_a_rules_time_in_another_unit_is_refused():
    with refused("typically 30.4 times"):
        js.analyse(DATED, PFS, assume=assumptions.Event("30.4 * time"), end="end")


def test_turnbulls_intervals_allow_for_the_shape_between_rare_visits():
    """The arms are alike and exponential, and a straight line between yearly visits lies well above their curve."""
    time, arm = np.random.default_rng(0).exponential(0.7, 1000), np.arange(1000) % 2
    gap = np.where(arm, 1, 0.25)
    data = pd.DataFrame({"arm": arm, "left": np.minimum(time // gap * gap, 3)})
    curves = js.kaplan_meier("Interval(left, right) ~ arm", data.assign(right=(data["left"] + gap).where(time < 3)))
    median, difference = curves.median().iloc[1], curves.rmst_difference(3).iloc[0]
    assert median["conf_low"] < 0.7 * np.log(2) < median["estimate"] - 0.1
    assert difference["conf_low"] < 0 < difference["estimate"] - 0.05
