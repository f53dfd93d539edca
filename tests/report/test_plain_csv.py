"""The manual's plan for a plain CSV, which imputes."""

import html
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import run_plan
from tests.cli.running import FORMULA
from tests.support import close, quietly

MANUAL = (Path(__file__).parents[2] / "docs/report.md").read_text(encoding="utf-8")
(PLAN,) = [each for each in re.findall(r"```toml\n(version = 3.*?)```", MANUAL, re.DOTALL) if "trial.csv" in each]
OPTIONS = {"where": "reason in ['withdrew', 'lost']", "end": "end", "m": 50}
RATIO = js.estimands.HazardRatio("arm")


@pytest.fixture(scope="module")
def data():
    """Its identifiers are not the rows' numbers."""
    trial = js.datasets.trial()
    return trial.assign(id=9000 - trial["id"])


@pytest.fixture(scope="module")
def report(tmp_path_factory, data):
    data.to_csv((folder := tmp_path_factory.mktemp("plain")) / "trial.csv", index=False)
    with quietly():
        return run_plan(PLAN.encode(), "plan.toml", folder)


def table_of(report, name):
    return pd.read_csv(io.BytesIO(report.files[f"{name}.csv"]))


@pytest.mark.long
@pytest.mark.parametrize(("subgroup", "rows"), [("All", "age > 0"), ("Under 65", "age < 65")])
def test_each_tipping_point_is_the_librarys(report, data, subgroup, rows):
    ours, found = table_of(report, "results").query("subgroup == @subgroup"), []
    jumping = {
        "reason == 'withdrew'": js.assumptions.JumpToReference("arm", 0),
        "reason == 'lost'": js.assumptions.Independent(),
    }
    takers = data.query(rows).query(OPTIONS["where"])["reason"].unique()
    jumping = {key: jumping[key] for key in (f"reason == '{each}'" for each in takers)}
    for name, assume in {"tipping_point": js.assumptions.Independent(), "scenario_tipping_point": jumping}.items():
        with quietly():
            analysis = js.analyse(FORMULA, data.query(rows), assume=assume, **OPTIONS)
            found += [analysis.tipping_point(RATIO, applies_to=f"arm == {arm}") for arm in (1, 0)]
        own = ours[ours["analysis"] == name]
        assert own["outcome"].tolist() == [each.outcome for each in found[-2:]]
        close(own["hazard_multiple"], [each.hazard_ratio for each in found[-2:]], 1e-6)
    assert subgroup != "All" or [each.outcome for each in found] == ["tips"] * 4


@pytest.mark.long
def test_the_first_page_has_a_scenario_that_is_more_fragile(report):
    points = table_of(report, "results").query("subgroup == 'All' and outcome == 'tips'")
    nearest = points.loc[np.log(points["hazard_multiple"]).abs().idxmin()]
    assert nearest["analysis"] == "scenario_robustness"
    said = f"scenario Withdrawals as controls, with a robustness value of {nearest['hazard_multiple']:.3g}"
    assert said in " ".join(report.conclusion)
    page = html.unescape(report.files["report.html"].decode())
    assert "In the scenario Withdrawals as controls, the hazard ratio" in page and "Endpoint: Relapse." in page
    assert report.files["survival-1.png"] != report.files["survival-2.png"]


@pytest.mark.long
def test_a_subgroups_completed_data_name_their_comparison_and_their_subjects(report, data):
    completed, young = table_of(report, "completed-independent-2"), data.query("age < 65").set_index("id")
    labels = completed[["MIENDPT", "MICOMP", "MISUBGRP", "MIANALYS"]].drop_duplicates().to_numpy().tolist()
    assert labels == [["Relapse", "arm = 1 against arm = 0", "Under 65", "independent"]]
    assert completed["USUBJID"].tolist() == completed["id"].tolist() == young.index.tolist() * 50
    unchanged = completed[completed["DTYPE"].isna()]
    close(unchanged["AVAL"], young.loc[unchanged["id"], "time"], 1e-12)
    assert set(young.loc[completed.dropna(subset="DTYPE")["id"], "reason"]) == {"withdrew", "lost"}


@pytest.mark.parametrize(
    ("point", "scenario", "margin"),
    [
        ("margin = 1.3", "", 1.3),
        ("margin = 1.3", "margin = 1.1", 1.1),
        ("margin = 1.3", 'estimand = "time_ratio"', None),
        ('test = "rmst"\ntau = 24\nmargin = -1', 'estimand = "rmst"\nat = 24', -1),
        ('test = "rmst"\ntau = 24\nmargin = -1', 'estimand = "rmst"\nat = 12', None),
    ],
)
def test_a_scenario_takes_the_plans_margin_only_for_the_same_estimand(point, scenario, margin):
    plan = parse_plan((PLAN.replace("tipping_point]", f"tipping_point]\n{point}") + scenario).encode(), "plan")[0]
    assert plan.margin_of(plan.analyses.scenarios[0]) == margin
