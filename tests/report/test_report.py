"""From a plan to its report, and the commands around it."""

import hashlib
import io
import json
import os
import random
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.data import check_formula, parse_right_side
from jaxsurv.data._covariates import read_covariates
from jaxsurv.data._table import Table
from jaxsurv.report._document import Section
from jaxsurv.report._draft import draft_plan
from jaxsurv.report._keys import DataKeys
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import run_plan
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import terms_in_words
from tests.cli.running import FORMULA, command, contents
from tests.support import close, quietly, refused, warned

PLAN = Path(__file__).with_name("plan_v1.toml")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, trial = tmp_path_factory.mktemp("report"), js.datasets.trial()
    saved = trial.assign(arm=trial["arm"].map({0: "=cmd|control", 1: "$<b>new</b>^$"})).rename(columns=str.upper)
    saved.to_csv(folder / "trial.csv", index=False, sep=";", decimal=",")
    trial.to_csv(folder / "clean.csv", index=False)
    assert command("run", shutil.copy(PLAN, folder), "--out", folder / "out") == 0
    return folder


def test_a_stored_plan_gives_the_librarys_numbers_and_the_same_files_twice(folder, trial):
    table = pd.read_csv(folder / "out/sensitivity.csv")
    options = {"where": "reason in ['withdrew', 'lost']", "end": "end", "m": 20, "seed": 7}
    fits = js.cox(FORMULA, trial), js.impute_gamma(FORMULA, trial, gamma="arm", **options).cox()
    close(table["hazard_ratio"][[0, 2]], [fit.summary(exponentiate=True)["estimate"]["arm"] for fit in fits], 1e-6)
    first = contents(folder / "out")
    assert command("run", folder / PLAN.name, "--out", folder / "out") == 0 and contents(folder / "out") == first
    manifest = json.loads(first["manifest.json"])
    assert manifest["inputs"] == {"trial.csv": hashlib.sha256((folder / "trial.csv").read_bytes()).hexdigest()}
    assert set(manifest["outputs"]) == set(first) - {"manifest.json", ".jaxsurv-files.json"}


def test_users_text_stays_text(folder):
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "&lt;b&gt;new" in page
    assert pd.read_csv(folder / "out/censoring.csv")["arm"][0] == "'=cmd|control"


@pytest.mark.skipif("JAXSURV_BROWSER" not in os.environ, reason="needs the path of Chromium")
def test_the_report_opens_in_a_browser_with_no_network(folder):
    from playwright.sync_api import sync_playwright

    requests, errors, address = [], [], (folder / "out/report.html").as_uri()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=os.environ["JAXSURV_BROWSER"]).new_page()
        page.on("request", lambda request: requests.append(request.url))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda error: errors.append(error))
        page.goto(address)
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert len(widths) == len(list((folder / "out").glob("*.png"))) == 9 and min(widths) > 500
        assert page.locator("table").count() >= 6 and page.title() == "<script>alert(1)</script> & co"
        assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    assert [url for url in requests if not url.startswith("data:")] == [address] and errors == []


@pytest.mark.parametrize(
    ("old", "new", "fact"),
    [
        ("imputations", "imputatons", "imputatons is not a key. Did you mean 'imputations'?"),
        ("analyses.tipping_map", "analyses.tiping_map", "Did you mean 'tipping_map'?"),
        ("+ severity", "+ sevrity", "Did you mean 'SEVERITY'?"),
        ("+ severity", "+ I(__import__('os').getpid())", "is not allowed"),
        ("version = 1", "version = 4", "reads versions 1 to 3"),
        ("seed = 7", "seed = 'x'", "seed is 'x'"),
        ('test = "cox"', 'test = "rmst"', 'goes with analyses.tipping_point.test = "rmst"'),
        ('["jump_to_reference"]', '["retrieved_dropout"]', "needs analyses.reference.stopped"),
        ('["jump_to_reference"]', '["jump_to_reference"]\nstopped = "age"', "which is not listed"),
        ("age >= 30", "open('x')", "cannot call"),
        ('"=cmd|control"', '"placebo"', "not a level of the arm"),
    ],
)
def test_a_bad_plan_stops_before_any_work_and_leaves_earlier_output(folder, old, new, fact, capsys, monkeypatch):
    monkeypatch.setattr("jaxsurv.report._run.find", None)
    before = contents(folder / "out")
    (folder / "bad.toml").write_text(PLAN.read_text().replace(old, new))
    assert command("run", folder / "bad.toml", "--out", folder / "out") == 2
    assert fact in capsys.readouterr().err and contents(folder / "out") == before


@pytest.mark.long
def test_one_command_drafts_and_runs_a_plan(folder, capsys):
    assert command("init", folder / "clean.csv") == 0
    assert 'who = "time < end"' in capsys.readouterr().out
    assert command("report", folder / "clean.csv", "--out", folder / "first") == 0
    assert "Dropouts: censored subjects for whom time is below end" in capsys.readouterr().err
    assert "This plan is a draft" in (folder / "first/report.html").read_text(encoding="utf-8")
    assert command("init", folder / "clean.csv", "--out", folder / "first/plan.toml") == 2


def test_a_draft_guesses_only_what_is_safe(trial, tmp_path):
    def drafted(frame, **given):
        return parse_plan(draft_plan(frame, DataKeys(file="trial.csv"), given).encode(), "plan")[0]

    arms, reasons = {0: "Placebo + SOC", 1: "Drug + SOC"}, {"withdrew": "Did not complete", "lost": "Incomplete"}
    data = trial.assign(reason=trial["reason"].replace(reasons), **{"Study arm": trial["arm"].map(arms)}).drop(
        columns="arm"
    )
    plan = drafted(data)
    assert plan.model.reference == "Placebo + SOC" and plan.dropout.who == "time < end"
    with refused("which column is the time"):
        drafted(trial.rename(columns={"time": "OS", "age": "age_years"}))
    with refused("which column is the event"):
        drafted(trial.rename(columns={"event": "pfs_event"}).assign(death=0))
    with refused("may flag the event or censoring"):
        drafted(trial.rename(columns={"event": "cens"}), event="cens")
    data.assign(age=data["age"].mask(data.index == 0)).to_csv(tmp_path / "trial.csv", index=False)
    model = plan.model.model_copy(update={"formula": "Surv(time, event) ~ age + C(`Study arm`)", "missing": "drop"})
    with warned("1 of 800 rows are dropped"):
        found = Trial.read(plan.model_copy(update={"model": model}), tmp_path)
    assert found.dropout.size == 799 and found.term.endswith("[T.Drug + SOC]")


def test_a_draft_warns_of_a_blind_guess_and_takes_the_users_word(trial):
    def drafted(frame, **given):
        return parse_plan(draft_plan(frame, DataKeys(file="trial.csv"), given).encode(), "plan")[0]

    data = trial.assign(arm=trial["site"]).rename(columns={"reason": "Censoring Reason"})
    with warned("which arm is the control"):
        assert drafted(data).dropout.reason == "Censoring Reason"
    plan = drafted(data, reference="C", treatment="B", end="36", reason="site")
    assert (plan.model.reference, plan.model.treatment, plan.dropout.end, plan.dropout.reason) == (
        "C",
        "B",
        "36",
        "site",
    )
    coded = trial.drop(columns="event").assign(**{"OS Status": trial["event"].map({0: "Alive", 1: "Dead"})})
    with pytest.raises(js.DataError) as caught:
        drafted(coded)
    assert shlex.split(str(caught.value).partition("as in: ")[2]) == ["--event", '`OS Status` == "Dead"']


def test_the_report_accounts_for_every_subject(trial, tmp_path):
    data = trial.assign(severity=trial["severity"].mask(trial.index < 9))
    data.to_csv(tmp_path / "clean.csv", index=False)
    files, kept = files_of(tmp_path, ""), data.dropna(subset="severity")
    subjects, medians = (pd.read_csv(io.BytesIO(files[name])) for name in ("subjects.csv", "medians.csv"))
    assert subjects["left_out"].tolist() == trial["arm"][:9].value_counts().sort_index().tolist()
    assert subjects["events"].tolist() == kept.groupby("arm")["event"].sum().tolist()
    close(medians["median"], js.kaplan_meier("Surv(time, event) ~ arm", kept).median()["estimate"])
    page = files["report.html"].decode()
    assert (
        f">{js.logrank('Surv(time, event) ~ arm', kept).p_value:.3f}<"
        in page.partition("test of the two arms")[2][:120]
    )
    assert f"9 rows: 1 (id {trial['id'][0]}), 2 " in page and "leaves out 9 of the 800 subjects" in page


def test_a_table_on_the_page_rounds_by_column_and_keeps_whole_numbers():
    section, nan = Section("Curves"), float("nan")
    columns = {"median": [3282.0, nan], "percent_of_arm": [6.0, 47.26], "time": [8.064, 29.0], "tiny": [2e-5, 0.0]}
    section.table("medians", "", pd.DataFrame({"arm": [0.0, 2.5]} | columns))
    assert section.blocks[0].rows == [
        ("0", "3,282", "6.0", "8.1", "0.000020"),
        ("2.5", "–", "47.3", "29.0", "0.000000"),
    ]


def test_terms_in_words():
    levels = {"ECOG PS": [0.0, 1.0], "arm": ["B", "A[T.1.0]:x `y`"], "dose": [1, 2.05]}
    data = pd.DataFrame({name: values * 6 for name, values in levels.items()} | {"age": range(1, 13), "x[T.1]": 1.5})
    right = parse_right_side("factor(`ECOG PS`) + arm * age + log(age) + `x[T.1]` + C(dose) + poly(age, 1):C(dose)")
    arm = "arm = A[T.1.0]:x `y`"
    data["arm"] = pd.Categorical(data["arm"], levels["arm"])
    words = set(terms_in_words(read_covariates(right, Table.of(data))).values())
    assert words >= {"ECOG PS = 1", arm, f"{arm}:age", "log(age)", "x[T.1]", "dose = 2.05"}
    assert any(word.startswith("poly(age, 1)") and word.endswith(":dose = 2.05") for word in words)


def page_of(folder, analyses, formula=FORMULA):
    return files_of(folder, analyses, formula)["report.html"].decode()


def files_of(folder, analyses, formula=FORMULA):
    plan = f"""version = 3
    imputations = 20
    data.file = "clean.csv"
    model = {{formula = "{formula}", arm = "arm", reference = 0, missing = "drop"}}
    dropout = {{who = "True", end = "end"}}
    {analyses}"""
    with quietly():
        return run_plan(plan.encode(), "plan.toml", folder).files


@pytest.mark.long
def test_the_report_describes_only_what_ran(folder, trial, tmp_path):
    rare = trial.index.isin(trial.index[trial["event"] == 1][:3])
    trial.assign(rare=rare * 1).to_csv(tmp_path / "clean.csv", index=False)
    page, left = page_of(tmp_path, "", f"{FORMULA} + rare"), trial["reason"].isin(["withdrew", "lost"]).sum()
    assert f"the {left} of 800 subjects who dropped out" in page and "imputed" not in page
    assert "too few dropouts to estimate the effect of rare" in page
    page = page_of(folder, "analyses = {gamma.values = [0.5, 3], tipping_point.margin = 1.3}")
    assert "The margin is no longer cleared under: γ = 3" in page and "agree with" not in page
    assert "interval of the hazard ratio reaches the margin, 1.3" in page


def test_a_commands_messages_count_adam_rows_from_one(tmp_path):
    (tmp_path / "adtte.csv").write_text("USUBJID,PARAMCD,AVAL,CNSR\nA,PFS,1,0\nA,OS,2,0\nB,OS,-3,1\n")
    (tmp_path / "adsl.csv").write_text("USUBJID,ARM\nB,x\nA,y\n")
    with refused("row 3 (USUBJID B)"):
        DataKeys(file="adtte.csv", adsl="adsl.csv", paramcd="OS").read(tmp_path)


@pytest.mark.parametrize(
    "term",
    [
        "{open('f', 'w')}",
        "I(x.__class__)",
        "np.load('f')",
        "I(9 ** 9 ** 9)",
        "I('a' * 10000000000)",
        "bs(x, df=1000000000)",
        "I([c for c in x])",
        "C(x, levels=exec('1'))",
        "I(f'{x}')",
        "I(`a'` + exec(x) + `'`)",
        "(a + b + c + d) ** 40",
    ],
)
def test_a_formula_is_not_a_program(term):
    with refused():
        check_formula(f"Surv(time, event) ~ arm + {term}")


def test_the_formula_checker_passes_models_and_survives_noise():
    check_formula("Surv(t, s == 2) ~ a * log(b) + I(`x y` ** 2 / 10) + C(c, Treatment('u')) + bs(x, df=4) + strata(z)")
    generator, outcomes = random.Random(0), set()
    pieces = [*"()[]{}`'\"~+-*/:^|&,.=<\\ 012", "x", "arm", "log(", "C(", "I(", "strata(", "np.", "**", "%in%", "eval"]
    for _ in range(1500):
        formula = "Surv(time, event) ~ " + "".join(generator.choices(pieces, k=generator.randint(1, 7)))
        try:
            outcomes.add(check_formula(formula))
        except js.DataError:
            outcomes.add("refused")
    assert outcomes == {None, "refused"}
