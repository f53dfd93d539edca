"""Advice can be followed where it is shown, and a user's own names stay as they are."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.report import _document
from jaxsurv.report._keys import Plan
from jaxsurv.report._plan import parse_plan
from tests.cli.running import FORMULA, PLAN, command
from tests.support import close, quietly, refused, warned

SWEEP = (
    "sensitivity",
    "trial.csv",
    "--formula",
    FORMULA,
    "--applies-to",
    "arm",
    "--gammas",
    "1",
    "--m",
    "20",
    "--end",
    "end",
)
POINT = "tipping", *SWEEP[1:6], "--term", "arm", *SWEEP[-4:]
PYTHON = re.compile(r"`|pd\.|js\.|\w='|(cox|logrank|ipcw|_regression)\(\)")


def run(plan):
    Path("mine.toml").write_text(plan, encoding="utf-8")
    return command("run", "mine.toml", "--out", "out")


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (SWEEP[:-2], "use --end 'max(time)'"),
        ((*SWEEP, "--m", "1"), "Raise --imputations"),
        ((*SWEEP, "--end", "3"), "--end (3) puts the cut-off"),
        ((*SWEEP, "--rows", "age > 500"), "--rows (age > 500) keeps no row"),
        ((*SWEEP, "--encoding", "nonsense"), "--encoding is 'nonsense'"),
        ((*SWEEP, "--formula", "Surv(reason, event) ~ arm"), "Correct or empty those cells in the file"),
        (("presmooth", "trial.csv", "--formula", f"{FORMULA} + offset(age)"), "offset(age). Remove it."),
        ((*POINT, "--tau", "12"), "--tau, the horizon of the restricted mean, goes with --test rmst"),
        ((*POINT, "--term", "agee"), "'agee'"),
        (("compare", "trial.csv", "--formula", FORMULA, "--times", "12", "--method", "x"), "--method is 'x'"),
        (("bayes", *SWEEP[1:6], "--hazard-ratios", "2", "--probabilities", "0.5"), "--hazard-ratios needs"),
    ],
)
def test_a_command_names_its_flags(here, words, advice, capsys):
    command(*words)
    said = capsys.readouterr().err
    assert advice in said and not PYTHON.search(said), said


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        (', end = "end"', "", "dropout.end is missing. Give each subject's"),
        ('end = "end"', "end = 3", "dropout.end puts the cut-off"),
        ("data.file", 'data.delimiter = "ab"\ndata.file', "data.delimiter must be one character"),
        ("data.file", 'bootstrap_by = "sight"\ndata.file', "Did you mean 'site'?"),
        ("+ severity", "+ I(event == 0)", "Merge rare levels with ifelse()"),
    ],
)
def test_a_plan_names_its_keys(here, old, new, advice, capsys):
    run(PLAN.replace(old, new))
    said = capsys.readouterr().err
    assert advice in said and not PYTHON.search(said) and "--" not in said, said


def test_every_key_that_advice_can_name_is_a_key():
    for key in parse_plan(PLAN.encode(), "plan")[0].spellings().values():
        schema = part = Plan.model_json_schema()
        for name in key.split("."):
            if reference := re.search(r"\$defs/(\w+)", json.dumps(part) if "properties" not in part else ""):
                part = schema["$defs"][reference[1]]
            part = part["properties"][name]
        assert "properties" not in part, key


def test_python_keeps_its_own_names_after_a_command(here, trial):
    assert command(*SWEEP, "--m", "1") == 2
    with refused("Give `end`"):
        js.impute_gamma(FORMULA, trial, gamma=1, where="reason == 'lost'", m=20)


def test_the_users_names_are_never_rewritten(here, trial, capsys):
    trial.assign(end=trial["end"].mask(trial["reason"] == "withdrew"), rows=1).to_csv("trial.csv", index=False)
    assert run(PLAN.replace('end = "end"', 'end = "`end` * `rows`"')) == 2
    assert "dropout.end (`end` * `rows`) is missing" in capsys.readouterr().err
    assert command(*SWEEP, "--end", "`end` * `rows`") == 2
    assert "--end (`end` * `rows`) is missing" in capsys.readouterr().err
    data = trial.assign(prior_events=(trial["event"] == 1) & (trial["id"] % 7 == 0))
    with warned("no censorings where prior_events = 1"):
        js.ipcw("Surv(time, event) ~ prior_events", data.astype({"prior_events": int}))


def test_the_advice_on_a_missing_value_can_be_pasted(here, trial, capsys):
    trial.assign(**{"last day": trial["end"].mask(trial["reason"] == "lost")}).to_csv("trial.csv", index=False)
    assert command(*SWEEP, "--end", "last day") == 2
    pasted = re.search(r"ifelse\(.*\)", capsys.readouterr().err)[0].replace("VALUE", "end")
    assert command(*SWEEP, "--end", pasted) == 0


def test_the_options_that_advice_names_reach_the_analysis(here, trial, capsys):
    data = trial.assign(time=np.ceil(trial["time"]), end=np.ceil(trial["end"]) + 12)
    data.to_csv("trial.csv", index=False)
    own = {"ties": "breslow", "tail": "constant", "bootstrap_by": "site", "proportional": True}

    def library(**options):
        with quietly():
            whom = {"applies_to": "arm", "where": "reason == 'withdrew'", "end": "end"}
            return js.gamma_sensitivity(FORMULA, data, gammas=1, m=20, **whom, **options).summary(term="arm")[
                "estimate"
            ]

    wanted = library(**own).item()
    assert all(abs(library(**{k: v for k, v in own.items() if k != name}).item() - wanted) > 1e-5 for name in own)
    flags = "--ties", "breslow", "--tail", "constant", "--bootstrap-by", "SITE", "--proportional", "--format", "json"
    assert command(*SWEEP, "--where", "reason == 'withdrew'", "--end", "end", *flags) == 0
    close(pd.read_json(io.StringIO(capsys.readouterr().out))["estimate"][0], wanted)
    plan = PLAN.replace("reference = 0", 'reference = 0, ties = "breslow"').replace(
        '"end"', '"end", tail = "constant", proportional = true'
    )
    assert run(plan + 'bootstrap_by = "site"\nanalyses.gamma.values = [1]') == 0
    primary = js.cox(FORMULA, data, ties="breslow").estimates["arm"]
    close(np.log(pd.read_csv("out/sensitivity.csv")["hazard_ratio"][:2]), [primary, wanted], 1e-6)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Breslow" in page and "drawn within site" in page and "late rate" in page


def test_a_missing_value_is_refused_until_the_advice_is_taken(here, trial, capsys):
    trial.assign(severity=trial["severity"].mask(trial.index < 3)).to_csv("trial.csv", index=False)
    for words in (SWEEP, POINT, ("bayes", *SWEEP[1:6], "--end", "end", "--hazard-ratios", "0.8", "1.5", "3")):
        assert command(*words) == 2
        said = capsys.readouterr().err
        assert "--missing drop" in said and not PYTHON.search(said), said
    assert command(*SWEEP, "--missing", "drop") == 0 and "3 of 800 rows are dropped" in capsys.readouterr().err


def test_a_draft_that_fails_says_how_to_edit_it(here, capsys):
    assert command("report", "trial.csv", "--dropouts", "True", "--end", "3") == 2
    said = capsys.readouterr().err
    assert "dropout.end (--end)" in said and "init in place of report" in said


def test_figures_name_terms_as_the_page_does(here, trial, monkeypatch):
    labels, draw = [], _document.as_png

    def spy(axes):
        labels.extend(text.replace("\n", " ") for ax in np.ravel(axes) for text in (ax.get_ylabel(), ax.get_title()))
        return draw(axes)

    monkeypatch.setattr(_document, "as_png", spy)
    assert run(PLAN + "analyses = {tipping_point = {}, tipping_map.values = [0, 1]}") == 0
    assert {"β(t) for arm = 1", "Hazard ratio for arm = 1 against arm = 0"} <= set(labels)
    assert not any("[T." in label for label in labels)


@pytest.mark.parametrize("bayesian", [False, pytest.param(True, marks=pytest.mark.long)])
def test_no_conclusion_is_about_nobody(here, bayesian, capsys):
    plan = PLAN.replace("reason == 'withdrew'", "(reason == 'withdrew') & (arm == 0)")
    plan += "[analyses.gamma]\n[analyses.tipping_point]\n[analyses.reference]\n"
    assert run(plan + "[analyses.bayesian]\nhazard_ratios = [0.8, 1.5, 3]\ndraws = 600" * bayesian) == 0
    said, page = capsys.readouterr(), Path("out/report.html").read_text(encoding="utf-8")
    conclusion = " ".join(said.out.split())
    assert "Nobody dropped out from arm = 1" in conclusion and "dropouts from arm = 0" in conclusion
    assert "agree with" not in conclusion and not re.search(r"\b0 (dropouts|shifted|censored)", page)
    assert ("for the prior to act on" in conclusion) == bayesian and not PYTHON.search(said.err), said.err
