"""A plan with engine = "bayesian" gives the numbers of `js.analyse`, and says what it did or why it cannot."""

import html
import io
import json

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report import DataKeys, draft_plan, parse_plan, run_plan
from tests.cli.running import FORMULA
from tests.support import close, quietly, refused

PLAN = f"""version = 3
seed = 5
imputations = 100
engine = "bayesian"
sampler = {{chains = 2, warmup = 200, draws = 100}}
data.file = "trial.csv"
model = {{formula = "{FORMULA}", arm = "arm", reference = 0}}
dropout = {{who = "reason == 'withdrew'", end = "end"}}
output.completed = "csv"

[analyses]
gamma.values = [1]
tipping_point = {{test = "logrank"}}
reference = {{}}
scenarios = [{{name = "Linked", assume = "copula", kendall_tau = 0.2, tipping_point = false}}]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bayesian")
    js.datasets.trial().to_csv(folder / "trial.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def files(folder):
    with quietly():
        return run_plan(PLAN.encode(), "plan.toml", folder).files


@pytest.mark.long
def test_the_numbers_are_the_librarys(files, trial):
    results, columns = pd.read_csv(io.BytesIO(files["results.csv"])), ["estimate", "conf_low", "conf_high", "p_value"]
    assert "not_fitted" not in set(results["outcome"])
    ratios = results[results["estimand"] == "hazard_ratio"].groupby("analysis").first()
    options = {"where": "reason == 'withdrew'", "end": "end", "seed": 5, "m": 100, "reference": {"arm": 0}}
    sampler, ratio = {"engine": "bayesian", "chains": 2, "warmup": 200, "draws": 100}, js.estimands.HazardRatio("arm")
    with quietly():
        independent = js.analyse(FORMULA, trial, **options, **sampler)
        jump = js.analyse(FORMULA, trial, assume=js.assumptions.JumpToReference("arm", 0), **options, **sampler)
        linked = js.analyse(FORMULA, trial, assume=js.assumptions.Copula("clayton", 0.2, "arm"), **options)
        expected = {
            "independent": independent.estimate(ratio),
            "gamma": independent.estimate(ratio, gamma="arm"),
            "jump_to_reference": jump.estimate(ratio),
            "scenario": linked.estimate(ratio),
        }
        point = independent.tipping_point(js.estimands.LogRank("arm"), applies_to="arm")
    for name, estimate in expected.items():
        close(ratios.loc[name, columns].astype(float), estimate.summary(exponentiate=True)[columns].iloc[0], 1e-5)
    close(ratios.loc["tipping_point", "hazard_multiple"], point.hazard_ratio, 1e-5)
    assert pd.read_csv(io.BytesIO(files["completed-independent.csv"]))["IMPNUM"].max() == 100


@pytest.mark.long
def test_the_report_says_what_was_done(files):
    page, manifest = html.unescape(files["report.html"].decode()), json.loads(files["manifest.json"])
    assert "in 2 chains of 200 warm-up steps and 100 draws" in page and "central credible interval" in page
    assert "cannot take the scenario Linked, for which the dropouts' times were imputed 100 times" in page
    assert "by the Bayesian model" in page and "Intervals use Rubin's variance" not in page
    assert "largest R-hat" in page and "effective draws, under 400. Raise sampler.draws" in page
    assert (manifest["engine"], manifest["variance"]) == ("bayesian", "posterior")


@pytest.mark.parametrize(
    ("old", "new", "fact"),
    [
        ("seed = 5", 'variance = "sampling"', 'variance is not for engine = "bayesian"'),
        ('end = "end"', 'end = "end", tail = "zero"', 'dropout.tail cannot be "zero"'),
        ("reference = 0", 'reference = 0, weights = "age"', "cannot take model.weights"),
        ("reference = 0", 'reference = 0, missing = "impute"', 'cannot take model.missing = "impute"'),
        ("Surv(time, event)", "Competing(time, event, censored=0, unknown=9)", "cannot take events of unknown cause"),
        ('"bayesian"', '"analytic"', 'sampler is only for engine = "bayesian"'),
        ("draws = 100", "draw = 100", "sampler.draw is not a key. Did you mean 'draws'?"),
    ],
)
def test_what_it_cannot_take_is_refused_before_any_fit(folder, old, new, fact, monkeypatch):
    monkeypatch.setattr("jaxsurv.report._run.find", None)
    with refused(fact):
        run_plan(PLAN.replace(old, new).encode(), "plan.toml", folder)


def test_a_draft_can_ask_for_it(trial):
    text = draft_plan(trial, DataKeys(file="trial.csv"), {"engine": "bayesian"})
    assert parse_plan(text.encode(), "plan.toml")[0].engine == "bayesian"
