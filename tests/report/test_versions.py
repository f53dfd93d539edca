"""Plans of earlier versions, and the subjects whom a plan may not lose. The data are simulated.

plan_v1.toml is as commit 557dcbc stored it, and plan_v2.toml is the letter's plan as commit 8b9865f stored it.
"""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxsurv.report._comparisons import StepWarnings, read_comparisons
from jaxsurv.report._plan import parse_plan
from tests.cli.running import PLAN
from tests.support import refused


def comparisons_of(folder, data, text):
    data.to_csv(folder / "trial.csv", index=False)
    return read_comparisons(parse_plan(text.encode(), "plan")[0], folder, StepWarnings())


def holds(whole, part):
    """Whether every key of `part`, at any depth, has the same value in `whole`."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_plan_opens_whole_and_its_conversion_is_the_same_plan(version):
    content = Path(__file__).with_name(f"plan_v{version}.toml").read_bytes()
    plan, text = parse_plan(content, "plan")
    assert plan.converted_from == version
    assert holds(tomllib.loads(text), tomllib.loads(content.decode()) | {"version": 3})
    again = parse_plan(text.encode(), "plan")[0]
    assert again.converted_from is None and list(again.endpoints) == list(plan.endpoints)
    for ours, theirs in zip(plan.endpoints.values(), again.endpoints.values(), strict=True):
        assert ours.model_dump() == theirs.model_dump() and ours.model.missing == "drop"


def test_each_endpoint_of_an_earlier_plan_keeps_its_own_end_and_its_dropping():
    text = PLAN.replace("version = 3", "version = 2").replace(', end = "end"', "")
    text += """endpoints = [
        {name = "A"},
        {name = "B", formula = "Surv(`last seen`, event) ~ arm", missing = "impute"},
        {name = "C", model.formula = "Competing(entry, days / 7, cause) ~ arm", model.missing = "impute"},
        {name = "D", end = 24},
    ]"""
    plans = parse_plan(parse_plan(text.encode(), "plan")[1].encode(), "plan")[0].endpoints.values()
    assert [each.dropout.end for each in plans] == ["max(time)", "max(`last seen`)", "max(days / 7)", 24]
    assert [each.model.missing for each in plans] == ["drop", "impute_or_drop", "impute_or_drop", "drop"]


def test_version_1_keeps_its_model_of_every_arm_and_its_subjects(tmp_path, trial):
    data = trial.assign(arm=trial.index % 3, severity=trial["severity"].mask(trial.index < 9))
    text = PLAN.replace("version = 3", "version = 1").replace("reference = 0", "reference = 0, treatment = 2")
    (found,) = comparisons_of(tmp_path, data, text.replace(', end = "end"', ""))
    assert (found.trial.arms, found.trial.size, found.trial.left_out) == ([0, 1, 2], 791, 9)
    assert found.trial.dropout.sum() == (data.dropna(subset="severity")["reason"] == "withdrew").sum()


@pytest.mark.parametrize("column", ["arm", "time", "event", "severity"])
def test_a_subject_who_lacks_a_value_is_refused_until_the_plan_says_what_to_do(tmp_path, trial, column):
    data = trial.assign(**{column: trial[column].mask(trial.index < 3)})
    ways = ['model.missing = "drop"', *['model.missing = "impute"'] * (column == "severity")]
    with refused(f"{column} (3 rows)", *ways):
        comparisons_of(tmp_path, data, PLAN)
    (found,) = comparisons_of(tmp_path, data, PLAN.replace("reference = 0", 'reference = 0, missing = "drop"'))
    assert (found.whole.size, found.whole.left_out) == (797, 3)


def test_nobody_is_lost_or_counted_twice_by_accident(tmp_path, trial):
    with refused("dropout.end is missing"):
        comparisons_of(tmp_path, trial, PLAN.replace(', end = "end"', ""))
    with refused("id repeats"):
        comparisons_of(tmp_path, pd.concat([trial, trial[:2]]), PLAN)
    with refused("several endpoints"):
        comparisons_of(tmp_path, trial.assign(paramcd=np.where(trial.index % 3, "OS", "PFS")), PLAN)
    with refused("age < 65", "is missing"):
        aged = trial.assign(age=trial["age"].mask(trial.index == 0))
        comparisons_of(tmp_path, aged, PLAN + 'subgroups = [{name = "Young", rows = "age < 65"}]')
    with refused("arm (1 row)", '"impute_or_drop"'):
        unassigned = trial.assign(arm=trial["arm"].mask(trial.index == 0))
        comparisons_of(tmp_path, unassigned, PLAN.replace("reference = 0", 'reference = 0, missing = "impute"'))
    with refused("cause (1 row)"):
        causes = trial.assign(cause=(trial["event"] * (1 + trial.index % 2)).mask(trial.index == 0))
        competing = PLAN.replace("Surv(time, event)", "Competing(time, cause)")
        comparisons_of(tmp_path, causes, competing.replace("reference = 0", "reference = 0, cause = 1"))


def test_a_dropout_who_leaves_on_entering_is_counted(tmp_path, trial):
    late = trial.assign(entry=trial["time"] * (trial.index == (trial["reason"] == "withdrew").idxmax()))
    (found,) = comparisons_of(tmp_path, late, PLAN.replace("Surv(time", "Surv(entry, time"))
    assert (found.trial.size, found.trial.dropout.sum()) == (800, (trial["reason"] == "withdrew").sum())


def test_an_earlier_plan_that_imputes_still_drops_what_cannot_be_imputed(tmp_path, trial):
    gaps = {name: trial[name].mask(trial.index == row) for row, name in enumerate(["arm", "time", "site", "severity"])}
    text = PLAN.replace("version = 3", "version = 2").replace("reference = 0", 'reference = 0, missing = "impute"')
    (found,) = comparisons_of(tmp_path, trial.assign(**gaps), text.replace("+ severity", "+ severity + strata(site)"))
    assert (found.trial.left_out, found.trial.gaps) == (3, ["severity"])
