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
TRIAL = js.datasets.trial().assign(clinic=lambda data: 2 * (data["id"] % 15) + data["arm"])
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
    small = np.sqrt(30 / 28)
    close(errors["primary"], small * js.cox(f"{FORMULA} + cluster(clinic)", TRIAL).summary()["std_error"].iloc[0], 1e-6)
    analysis = js.analyse(FORMULA, TRIAL, end="end", engine="analytic", cluster="clinic")
    close(errors["independent"], analysis.estimate(RATIO).summary()["std_error"].item(), 1e-6)
    worst = analysis.estimate(RATIO, np.where(TRIAL["arm"] == 1, np.inf, -np.inf)).summary()["std_error"].item()
    close(errors["worst_case"], worst, 1e-5)
    assert "30 clusters" in page and "Not computed" not in page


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
