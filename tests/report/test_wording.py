"""What a report must not lead its reader to believe. The data are simulated."""

import html
import io

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import run_plan
from jaxsurv.report._trial import Trial
from tests.cli.running import FORMULA, PLAN
from tests.support import quietly, refused


def page_of(folder, data, plan):
    """The page's text, and the conclusion."""
    data.to_csv(folder / "trial.csv", index=False)
    with quietly():
        report = run_plan(plan.encode(), "plan.toml", folder)
    return html.unescape(report.files["report.html"].decode()), " ".join(report.conclusion)


@pytest.mark.long
def test_the_conclusion_leads_with_the_controls_when_only_they_tip_it(tmp_path, trial):
    treated = trial.index[(trial["arm"] == 1) & (trial["reason"] == "withdrew")]
    data = trial.assign(left=(trial["arm"] == 0) | (trial.index == treated[0]))
    plan = PLAN.replace("reason == 'withdrew'", "left") + "analyses.tipping_point = {}"
    page, said = page_of(tmp_path, data, plan)
    point = js.tipping_point(FORMULA, data, term="arm", applies_to="arm == 0", where="left", end="end", m=20)
    assert "never tips" not in said and "most fragile to the dropouts from arm = 0" in said
    assert said.index(f"have {point.hazard_ratio:.3g} times") < said.index("dropouts from arm = 1")
    assert f"The hazard ratio is then {np.exp(point.estimate):.2f} (" in said
    assert "the treatment's own effect" in said and "The curves at the tipping point, where" in page
    assert "The model's only covariate, severity," in said and "strongest" not in said


@pytest.mark.long
def test_harm_is_named_and_nothing_is_put_to_a_vote(tmp_path, trial):
    plan = PLAN.replace("reason == 'withdrew'", "True").replace('"end"', '"end", tail = "constant"')
    plan += 'analyses = {gamma.values = [-1, 0, 8], tipping_point = {test = "rmst", tau = 24}}'
    page, said = page_of(tmp_path, trial, plan.replace("data.file", 'data.unit = "months"\ndata.file'))
    assert "agree" not in said and "significantly higher, which suggests harm, under: γ = 8" in said
    own = js.kaplan_meier("Surv(time, event) ~ arm", trial).rmst(24)["estimate"]
    assert f"restricted mean time to 24 months is {own[1]:.1f} with arm = 1 and {own[0]:.1f} with arm = 0" in said
    assert "and events from the column event). Population: all subjects. Time in months." in page


@pytest.mark.long
def test_a_third_arm_is_kept_out_of_the_pairs_test_and_few_dropouts_reassure_nobody(tmp_path, trial):
    few = trial[trial["reason"] == "withdrew"].groupby("arm").sample(6, random_state=0).index
    data = trial.assign(arm=np.where(trial["arm"] == 1, "C", np.where(trial.index % 2, "A", "B")))
    data = data.assign(few=data.index.isin(few))
    plan = PLAN.replace("reference = 0", 'reference = "A", treatment = "B", all_arms = true').replace(
        "reason == 'withdrew'", "few"
    )
    page, said = page_of(tmp_path, data, plan.replace(" + severity", "") + "analyses.reference = {}")
    pair, every = (js.logrank("Surv(time, event) ~ arm", each).p_value for each in (data.query("arm != 'C'"), data))
    assert f">{pair:.3f}<" in page.partition("test of the two arms")[2][:150]
    assert f"all 3 arms together, which is not of this comparison, gives p = {every:.3f}" in page
    assert "take no shift" not in said and "move the dropouts of every arm" in said
    assert "The 12 dropouts cannot settle" in page and "no clear evidence" not in page


@pytest.mark.parametrize("term", ["as.factor(arm)", "relevel(factor(arm), ref = '1')", "C(arm)"])
def test_the_arm_may_be_written_as_r_writes_it(tmp_path, trial, term):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    plan = PLAN.replace("~ arm", f"~ {term}")
    found = Trial.read(parse_plan(plan.replace("reference = 0", "reference = 1").encode(), "plan")[0], tmp_path)
    assert found.term.endswith("[T.0]")
    if "relevel" in term:
        with refused("another reference than model.reference"):
            Trial.read(parse_plan(plan.encode(), "plan")[0], tmp_path)


@pytest.mark.long
def test_with_a_delayed_effect_a_plan_starts_from_kaplan_meier_whatever_comes_first_in_its_formula(tmp_path):
    random, arm = np.random.default_rng(0), np.arange(1200) % 2
    untreated, leaves = random.exponential(10, arm.size), np.minimum(random.exponential(12, arm.size), 24)
    fails = np.where((arm == 1) & (untreated > 6), 6 + 5 * (untreated - 6), untreated)
    data = pd.DataFrame({"time": np.minimum(fails, leaves), "event": 1 * (fails < leaves), "arm": arm, "end": 24})
    data.assign(sex=random.choice(["F", "M"], arm.size)).to_csv(tmp_path / "trial.csv", index=False)
    plan = PLAN.replace("arm + severity", "sex + arm").replace("reason == 'withdrew'", "True")
    plan += 'engine = "analytic"\nanalyses.scenarios = [{name = "Mean", estimand = "rmst", at = 24}]'
    standard = js.kaplan_meier("Surv(time, event) ~ arm", data).rmst_difference(24).iloc[0]

    def run(text):
        report = run_plan(text.encode(), "plan.toml", tmp_path)
        found = pd.read_csv(io.BytesIO(report.files["results.csv"])).drop_duplicates("analysis").set_index("analysis")
        errors = abs(found["estimate"]["scenario"] - standard["estimate"]) / standard["std_error"]
        return errors, found["estimate"], html.unescape(report.files["report.html"].decode())

    errors, estimates, page = run(plan)
    assert errors < 0.1 and "gave each arm its own baseline hazard" in page
    assert estimates["independent"] < estimates["primary"] - 0.05  # the late benefit now has more weight
    assert f"is {estimates['independent']:.2f} (" in page and f"against {estimates['primary']:.2f} as observed" in page
    errors, _, page = run(plan.replace('end = "end"', 'end = "end", proportional = true'))
    assert errors > 1 and "one baseline hazard for all arms" in page


@pytest.mark.long
@pytest.mark.parametrize("margin", [0.95, 5])
def test_no_map_is_drawn_where_nothing_tips(tmp_path, trial, margin):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    plan = PLAN.replace("reference = 0", "reference = 0, level = 0.999")
    plan += f"analyses = {{tipping_point.margin = {margin}, tipping_map.values = [-1, 0, 1]}}"
    files = run_plan(plan.encode(), "plan.toml", tmp_path).files
    assert "tipping_map.png" not in files and b"no map" in files["report.html"]
