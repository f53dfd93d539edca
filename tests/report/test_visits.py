"""Reports on progression-free survival: unequal schedules, censoring rules, known deaths and two readers."""

import html
import io

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report._draft import draft_plan
from jaxsurv.report._keys import DataKeys
from jaxsurv.report._run import run_plan
from jaxsurv.report._visits import _STRONG_RHYTHM, rhythm
from tests.support import close, quietly, refused

PFS = js.datasets.pfs()
PLAN = """
version = 3
imputations = 10
data = {file = "pfs.csv", unit = "weeks"}
model = {formula = "Surv(time, event) ~ arm", arm = "arm", reference = "Control", previous_visit = "left"}
dropout = {who = "reason != 'ongoing'", reason = "reason", end = "end", event_by = "death"}
"""
RULES = """
[[analyses.scenarios]]
name = "New therapy is an event"
assume = "event_when_known"
by_reason = {"new therapy" = "event"}
"""


def reported(folder, plan, data=PFS):
    data.to_csv(folder / "pfs.csv", index=False)
    with quietly():
        files = run_plan(plan.encode(), "plan.toml", folder).files
    tables = {name[:-4]: pd.read_csv(io.BytesIO(files[name])) for name in files if name.endswith(".csv")}
    return html.unescape(files["report.html"].decode()), tables


def scanned(seed, gaps, size=400):
    """No effect, and each arm's own time between scans."""
    random, arm = np.random.default_rng(seed), np.arange(size) % 2
    gap, failure, leaving = np.take(gaps, arm), 30 * random.weibull(1.3, size), random.exponential(150, size)
    time = np.ceil(np.minimum(failure, leaving) / gap) * gap + random.uniform(-1, 1, size)
    return np.minimum(time, 72), (failure < leaving) & (time < 72), arm == 1


@pytest.mark.long
def test_the_primary_analysis_stands_beside_other_datings_and_rules(tmp_path):
    page, tables = reported(tmp_path, PLAN + RULES)
    results = tables["results"].query("estimand == 'hazard_ratio'").set_index("analysis")["estimate"]
    known, therapy = (PFS["reason"] == "withdrew") & (PFS["death"] <= PFS["end"]), PFS["reason"] == "new therapy"
    by_hand = {
        "midpoints": ("Surv((left + time) / 2, event)", PFS),
        "intervals": ("Interval(left, right)", PFS),
        "scenario": (
            "Surv(time, event)",
            PFS.assign(time=PFS["time"].mask(known, PFS["death"]), event=PFS["event"] | known | therapy),
        ),
    }
    for name, (outcome, data) in by_hand.items():
        close(results[name], np.exp(js.cox(f"{outcome} ~ arm", data).estimates.item()), 1e-6)
    gaps = (PFS["right"] - PFS["left"]).replace(0, np.nan).groupby(PFS["arm"], observed=True).median()
    close(tables["assessments"]["median"], gaps)
    assert "not assessed alike" in page[: page.index("The time between assessments")]


@pytest.mark.long
def test_the_first_page_warns_of_unequal_schedules_from_the_scan_dates_alone(tmp_path):
    time, event, treated = scanned(0, [6, 12], 800)
    data = pd.DataFrame({"time": time, "event": 1 * event, "arm": np.where(treated, "Active", "Control"), "end": 72})
    plan = (
        PLAN.replace(', previous_visit = "left"', "").rpartition("dropout")[0]
        + 'dropout = {who = "time < 72", end = 72}'
    )
    page, _ = reported(tmp_path, plan, data)
    assert "May be biased: the arms were not assessed alike" in page and "model.previous_visit" in page


def test_events_bunch_differently_only_if_the_schedules_differ():
    alike, unlike = ([rhythm(*scanned(seed, gaps)) for seed in range(40)] for gaps in ([6, 6], [6, 12]))
    assert max(strength for _, strength in alike) < _STRONG_RHYTHM < min(strength for _, strength in unlike)
    assert np.median([period for period, _ in unlike]) == pytest.approx(12, rel=0.05)


@pytest.mark.long
def test_a_plan_of_intervals_runs_with_its_tipping_points(tmp_path):
    plan = PLAN.replace("Surv(time, event)", "Interval(left, right)").replace(', previous_visit = "left"', "")
    page, tables = reported(tmp_path, plan + "[analyses.tipping_point]\n[analyses.extremes]\n")
    results = tables["results"].query("estimand == 'hazard_ratio'").groupby("analysis")["estimate"].first()
    close(results["primary"], np.exp(js.cox("Interval(left, right) ~ arm", PFS).estimates.item()))
    assert results["best_case"] < results["independent"] < results["worst_case"]
    assert "Turnbull" in page and "Not computed" not in page


@pytest.mark.long
def test_two_readers_stand_side_by_side_with_their_discordance(tmp_path):
    missed = (PFS["reason"] == "progressed") & (PFS["arm"] == "Control") & (PFS["id"] % 5 == 0)
    plan = (
        f"{PLAN}[[endpoints]]\nname = 'Local'\n[[endpoints]]\nname = 'Central'\n"
        "formula = 'Surv(time, central) ~ arm'\nsecond_reader_of = 'Local'\n"
    )
    page, tables = reported(tmp_path, plan, PFS.assign(central=PFS["event"] * ~missed))
    assert tables["readers"][["first_only", "discordant"]].to_numpy().tolist() == [[missed.sum()] * 2, [0, 0]]
    assert "Two readers: Local and Central" in page


@pytest.mark.long
@pytest.mark.parametrize("named", ["", "id = 'RANDNO'\n"])
def test_readers_in_two_files_are_never_matched_by_row(tmp_path, named):
    data = PFS.rename(columns={"id": "RANDNO"})
    data[::-1].to_csv(tmp_path / "central.csv", index=False)
    plan = f"{PLAN}[[endpoints]]\nname = 'Local'\n{named}[[endpoints]]\nname = 'Central'\n{named}"
    page, tables = reported(tmp_path, plan + "file = 'central.csv'\nsecond_reader_of = 'Local'\n", data)
    assert ("cannot be matched subject by subject" in page) == (not named) == ("readers" not in tables)
    assert not named or tables["readers"]["discordant"].tolist() == [0, 0]


@pytest.mark.long
def test_a_scenario_shifts_only_those_who_follow_no_rule(tmp_path):
    scenario = '[[analyses.scenarios]]\nname = "Part"\nby_reason = {"new therapy" = "event"}\ntipping_point = true'
    counts = reported(tmp_path, PLAN + scenario)[1]["results"].groupby("analysis")["dropouts"].sum()
    assert counts["scenario_robustness"] == counts["scenario_tipping_point"] == np.sum(PFS["reason"] == "withdrew")


@pytest.mark.parametrize(("code", "taken"), [("PFS", True), ("OS", False), ("Recurrence-Free Interval", False)])
def test_a_draft_for_pfs_takes_the_date_of_death(code, taken):
    start = pd.Timestamp("2020-01-01")
    days = (7 * PFS[["time", "death", "end"]]).round()
    frame = pd.DataFrame({"USUBJID": PFS["id"], "PARAMCD": code, "AVAL": days["time"] + 1, "CNSR": 1 - PFS["event"]})
    frame = frame.assign(TRTP=PFS["arm"], STARTDT=start, end=days["end"] + 1)
    frame[["ADT", "DTHDT"]] = start + days[["time", "death"]].apply(pd.to_timedelta, unit="D")
    with quietly():
        plan = draft_plan(js.read_adam(frame), DataKeys(file="adtte.csv"), {"end": "END"})
    assert ('\nevent_by = "DTHDT"' in plan) == taken


def test_a_rule_that_needs_a_known_date_says_so(tmp_path):
    with refused("event_when_known needs dropout.event_by"):
        reported(tmp_path, PLAN.replace(', event_by = "death"', "") + RULES)


@pytest.mark.long
def test_a_scenario_with_a_rule_is_never_said_to_hold_whatever_happened(tmp_path):
    scenario = (
        '[[analyses.scenarios]]\nname = "Ruled"\nby_reason = {withdrew = "censored"}\nmargin = 3\ntipping_point = true'
    )
    page, tables = reported(tmp_path, PLAN + scenario)
    assert tables["robustness"]["outcome"].tolist() == ["never_tips"]
    assert "whatever happened to the dropouts" not in page and "those who follow a rule not varied" in page
