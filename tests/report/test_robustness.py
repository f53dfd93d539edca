"""Robustness values, bounds, adjusted curves and clusters, in plans and in the command."""

import html
import io

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report._run import run_plan
from tests.cli.running import FORMULA, command
from tests.support import close, quietly

pytestmark = pytest.mark.long
TRIAL = js.datasets.trial().assign(
    clinic=lambda data: 2 * (data["id"] % 15) + data["arm"], late=lambda data: data["id"] // 401
)
RATIO = js.estimands.HazardRatio("arm")
PLAN = f"""
version = 3
engine = "analytic"
data = {{file = "trial.csv"}}
model = {{formula = "{FORMULA}", arm = "arm", reference = 0}}
dropout = {{who = "time < end", end = "end"}}
[analyses.tipping_point]
"""
ADJUSTED = """
[analyses.bounds]
limits = [2, inf]
[[analyses.scenarios]]
name = "Risk"
estimand = "survival"
at = 24
adjust = true
method = "doubly_robust"
"""


def reported(folder, plan):
    TRIAL.to_csv(folder / "trial.csv", index=False)
    with quietly():
        files = run_plan(plan.encode(), "plan.toml", folder).files
    tables = {name[:-4]: pd.read_csv(io.BytesIO(files[name])) for name in files if name.endswith(".csv")}
    return html.unescape(files["report.html"].decode()), tables


def test_a_report_leads_with_the_robustness_value_and_has_the_librarys_numbers(tmp_path):
    (page, tables), analysis = (
        reported(tmp_path, PLAN + ADJUSTED),
        js.analyse(FORMULA, TRIAL, end="end", engine="analytic"),
    )
    results, value = tables["results"].groupby("analysis").first(), analysis.robustness(RATIO).limit
    close(results.loc["robustness", "hazard_multiple"], value, 1e-6)
    assert page.index(f"Robustness value {value:.2f}") < page.index("in dropouts from")
    bounds = analysis.bounds(RATIO, limit=[1, 2, np.inf]).summary(exponentiate=True)
    close(tables["bounds"][bounds.columns], bounds, 1e-6)
    risk = analysis.estimate(js.estimands.SurvivalAt(24, "arm", adjust=True, method="doubly_robust"))
    close(results.loc["scenario", "estimate"], risk.estimates.item(), 1e-6)
    assert "doubly robust over the terms of the model" in page and "Not computed" not in page


def test_every_interval_of_a_clustered_plan_allows_for_the_clusters(tmp_path):
    page, tables = reported(
        tmp_path, PLAN.replace("reference = 0", 'reference = 0, cluster = "clinic"') + "[analyses.extremes]"
    )
    errors = tables["results"].query("estimand == 'hazard_ratio'").groupby("analysis")["std_error"].first()
    with quietly():
        primary = (
            js.analyse(FORMULA, TRIAL, where=False, cluster="clinic").estimate(RATIO).summary()["std_error"].item()
        )
    close(errors["primary"], primary, 1e-6)
    plain = js.cox(f"{FORMULA} + cluster(clinic)", TRIAL).summary()["std_error"]
    columns = TRIAL[plain.index].assign(intercept=1).to_numpy(float)
    pulls = np.linalg.pinv(columns)[0, :, None] * pd.get_dummies(TRIAL["clinic"]).to_numpy()
    residuals = pulls - columns @ np.linalg.pinv(columns) @ pulls
    close(primary / plain.iloc[0], np.linalg.norm(pulls) / np.linalg.norm(residuals), 1e-6)
    analysis = js.analyse(FORMULA, TRIAL, end="end", engine="analytic", cluster="clinic")
    close(errors["independent"], analysis.estimate(RATIO).summary()["std_error"].item(), 1e-6)
    worst = analysis.estimate(RATIO, np.where(TRIAL["arm"] == 1, np.inf, -np.inf)).summary()["std_error"].item()
    close(errors["worst_case"], worst, 1e-5)
    assert "30 clusters" in page and "Not computed" not in page


def test_a_clustered_primary_test_is_the_same_by_each_engine_and_the_files_name_the_clusters(tmp_path):
    plan = PLAN.replace("reference = 0", 'reference = 0, cluster = "clinic"').replace("[analyses.tipping_point]", "")
    analytic = reported(tmp_path, plan)[1]
    imputed = reported(
        tmp_path, plan.replace('engine = "analytic"', "imputations = 4") + "[output]\ncompleted = 'csv'"
    )[1]
    close(*(tables["results"].query("analysis == 'primary'")["p_value"] for tables in (analytic, imputed)), 1e-5)
    assert "clinic" in imputed["completed-independent"]


def test_a_subgroup_does_not_adjust_for_what_is_constant_in_it(tmp_path):
    scenario = ADJUSTED.partition("inf]")[2].replace("true", '"severity + late"')
    page, _ = reported(tmp_path, f"{PLAN}{scenario}[[subgroups]]\nname = 'Late'\nrows = 'late == 1'")
    assert "leaves out what is constant in it: late" in page and "Not computed" not in page


@pytest.mark.parametrize("engine", ["analytic", "imputation"])
def test_a_subgroup_with_no_dropouts_still_has_its_adjusted_estimate(tmp_path, engine):
    stayed = "event == 1 or time >= end"
    plan = PLAN.replace("analytic", engine).replace("[analyses.tipping_point]", ADJUSTED.partition("inf]")[2])
    page, tables = reported(tmp_path, f"{plan}[[subgroups]]\nname = 'Stayed'\nrows = '{stayed}'")
    row = tables["results"].query("subgroup == 'Stayed' and analysis == 'scenario'")
    with quietly():
        analysis = js.analyse(FORMULA, TRIAL.query(stayed), where=False, engine=engine)
        risk = analysis.estimate(js.estimands.SurvivalAt(24, "arm", adjust=True, method="doubly_robust")).summary()
    close(row[["estimate", "std_error"]], risk[["estimate", "std_error"]], 1e-6)
    assert "Not computed" not in page and "nothing to impute" not in page


def test_a_scenario_that_holds_with_no_dropouts_is_no_reassurance(tmp_path):
    plan = PLAN.replace("time < end", "time < end and id < 20").replace("[analyses.tipping_point]", "")
    plan += "[[analyses.scenarios]]\nname = 'Ratio'\nestimand = 'time_ratio'\n"
    page, tables = reported(tmp_path, f"{plan}[[subgroups]]\nname = 'Later'\nrows = 'id >= 20'")
    assert tables["results"].query("subgroup == 'Later' and analysis == 'scenario'")["conf_low"].item() > 1
    assert "No dropouts, so not tested" in page


def test_the_headlines_say_that_a_subgroup_had_no_dropouts(tmp_path):
    page, _ = reported(
        tmp_path,
        f"{PLAN}[[subgroups]]\nname = 'Stayed'\nrows = 'event == 1 or time >= end'\n".replace(
            "[analyses.tipping_point]", "[analyses.tipping_point]\nmargin = 3"
        ),
    )
    assert "Nobody dropped out, so no assumption about dropouts was tested, in" in page


def test_a_conclusion_speaks_once_of_the_censored_who_are_not_shifted(tmp_path):
    TRIAL.to_csv(tmp_path / "trial.csv", index=False)
    with quietly():
        said = run_plan(
            PLAN.replace("time < end", "time < end and id < 400").encode(), "plan.toml", tmp_path
        ).conclusion
    assert " ".join(said).count("stay censored and were not shifted") == 1 < " ".join(said).count("hazard ratio for")


def test_the_command_gives_the_librarys_bounds(tmp_path, capfd):
    TRIAL.to_csv(tmp_path / "trial.csv", index=False)
    flags = "--term arm --end end --engine analytic --estimand rmst --at 24 --adjust standardised --limits 1 2"
    status = command("robustness", tmp_path / "trial.csv", "--formula", FORMULA, "--format", "csv", *flags.split())
    analysis = js.analyse(FORMULA, TRIAL, end="end", engine="analytic")
    assert status == 0
    close(
        pd.read_csv(io.StringIO(capfd.readouterr().out)),
        analysis.bounds(js.estimands.RMST(24, "arm", adjust=True), limit=[1, 2]).summary(),
    )


@pytest.mark.parametrize(
    ("flags", "advice"),
    [("--term arm --limits 2 --margin 1.2", "no margin"), ("--term site --estimand logrank", "Keep two with --rows")],
)
def test_the_command_refuses_what_it_cannot_answer(tmp_path, capfd, flags, advice):
    TRIAL.to_csv(tmp_path / "trial.csv", index=False)
    assert command("robustness", tmp_path / "trial.csv", "--formula", FORMULA, "--end", "end", *flags.split()) == 2
    assert advice in capfd.readouterr().err
