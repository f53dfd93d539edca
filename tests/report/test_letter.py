"""A whole letter from one plan. letter_in_r.csv has R survival's coxph and survdiff on the simulated trial."""

import io
import json
import os
import shutil
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from examples.letter.simulate import write_adam
from jaxsurv.report._comparisons import StepWarnings, read_comparisons
from jaxsurv.report._document import Document, Section
from jaxsurv.report._keys import DataKeys
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import checksum, run_plan
from jaxsurv.report._writers import as_docx, as_html, as_rtf
from tests.cli.running import command
from tests.support import close, quietly, refused

ROOT = Path(__file__).parents[2]
PLAN = (ROOT / "examples/letter/plan.toml").read_text(encoding="utf-8")
KEYS = ["endpoint", "treatment", "subgroup", "analysis"]
NUMBERS = ["estimate", "conf_low", "conf_high", "p_value"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_adam(folder := tmp_path_factory.mktemp("letter"))
    return folder


def table_of(report, name="results"):
    return pd.read_csv(io.BytesIO(report.files[f"{name}.csv"]))


@pytest.mark.long
def test_the_letters_numbers_are_rs(folder):
    plan = PLAN + '[[subgroups]]\nname = "Nobody"\nrows = "AGE > 200"\n'
    report = run_plan(plan.encode(), "plan.toml", folder)
    ours, theirs = table_of(report), pd.read_csv(Path(__file__).with_name("letter_in_r.csv")).set_index(KEYS)
    ratios, tests = (ours[ours["estimand"] == each].set_index(KEYS) for each in ("hazard_ratio", "logrank"))
    close(ratios.loc[theirs.index, NUMBERS], theirs[NUMBERS], 1e-6)
    close(tests.loc[theirs.index, "p_value"] / theirs["logrank"], 1, 1e-6)
    assert ours.query("subgroup == 'Nobody'")["outcome"].tolist() == ["not_fitted"] * 4
    assert "PFS, Low dose against Placebo, Nobody could not be fitted" in " ".join(report.conclusion)
    points = ratios.xs("tipping_point", level="analysis").query("subgroup != 'Nobody'")
    assert len(points) == 24 and points["hazard_multiple"].notna().equals(points["outcome"] == "tips")
    close(points.query("outcome == 'tips'")["conf_high"], 1, 1e-6)
    manual = " ".join((ROOT / "docs/report.md").read_text(encoding="utf-8").split())
    assert [each for each in report.conclusion if "Nobody" not in each and each not in manual] == []
    follow_up = ours.query("endpoint == 'OS' and subgroup == 'All' and estimand == 'median_follow_up'")
    assert follow_up["estimate"].tolist() == [585, 626, 585, 631]  # R's survfit, with censoring as the event
    windows, counts = table_of(report, "censoring_windows"), table_of(report, "censoring")
    assert windows["subjects"].sum() == counts.query("outcome != 'Event'")["subjects"].sum()
    word = docx.Document(io.BytesIO(report.files["report.docx"]))
    first = [cell.text for cell in word.tables[0].rows[1].cells]
    assert first[0] == "PFS, Low dose against Placebo, all subjects"
    assert "{:.2f} ({:.2f}, {:.2f})".format(*theirs.iloc[0][NUMBERS]) in first
    assert {f"survival-{place}.png" for place in (1, 2, 3)} | {"tipping_curves-7.png"} <= set(report.files)
    captions = [each.text for each in word.paragraphs if each.style.name == "Caption"]
    assert len(captions) > 12 and all("Endpoint: " in each and "Time in days" in each for each in captions)


@pytest.mark.parametrize(
    ("old", "new", "facts"),
    [
        ('name = "OS"', 'name = "PFS"', ["a name of its own"]),
        ('name = "Under 65"', 'name = "All"', ["other than 'All'"]),
        ('paramcd = "OS"', 'paramcd = "OS"\nformla = "x"', ["endpoint OS", "Did you mean 'formula'?"]),
        ('paramcd = "OS"', 'paramcd = "0S"', ["In the endpoint OS", "no PARAMCD '0S'"]),
        ('rows = "AGE < 65"', 'rows = "AEG < 65"', ["AEG"]),
        ('rows = "AGE < 65"', 'row = "AGE < 65"', ["Did you mean 'rows'?"]),
        ('"Low dose", ', '"Lo dose", ', ["model.treatments", "Did you mean 'Low dose'?"]),
        ("2024-03-31", '"DCUTD"', ["Did you mean 'DCUTDT'?"]),
        ('ties = "breslow"', "level = 0.9\none_sided_alpha = 0.05", ["Keep one"]),
        ("[output]", '[[analyses.scenarios]]\nname = "a"\nestimand = "rmst"\n[output]', ["at is missing"]),
        ("[output]", '[[analyses.scenarios]]\nname = "a"\nmargin = -1\n[output]', ["must be above 0"]),
        ("[output]", '[[analyses.scenarios]]\nname = "a"\nmargin = 2\ntipping_point = false\n[output]', ["= true"]),
        ("[output]", '[[analyses.scenarios]]\nname = "a"\nkendall_tau = 0.2\n[output]', ["only for copula"]),
        ("[output]", '[[analyses.scenarios]]\nname = "a"\nby_reason.Lost = "independent"\n[output]', ["'Lost'"]),
    ],
)
def test_a_bad_letter_stops_before_any_work(folder, old, new, facts, monkeypatch):
    monkeypatch.setattr("jaxsurv.report._run.find", None)
    with refused(*facts):
        run_plan(PLAN.replace(old, new).encode(), "plan.toml", folder)


def test_an_endpoint_overrides_keys_alone_or_under_their_table():
    own = 'ties = "efron"\ndropout.who = "CNSR == 2"\ntreatment = "Low dose"\nextremes = false\n'
    own += "tipping_point.margin = 1.3"
    first, second = parse_plan(PLAN.replace('paramcd = "OS"', own).encode(), "plan")[0].endpoints.values()
    assert (first.model.ties, first.dropout.who, first.margin) == ("breslow", "CNSR > 1", None)
    assert (second.model.ties, second.dropout.who, second.margin) == ("efron", "CNSR == 2", 1.3)
    assert first.analyses.extremes and not second.analyses.extremes and second.model.treatments is None


def test_a_subgroup_leaves_out_the_covariate_that_defines_it(folder):
    text = PLAN.replace("strata(STRAT1)", "STRAT1 + log(AGE + 1)").replace("AGE < 65", "STRAT1 == 'A'")
    whole, within, *_ = read_comparisons(parse_plan(text.encode(), "plan")[0], folder, StepWarnings())
    assert whole.trial.sample.right.text.strip() == "TRTP + STRAT1 + log(AGE + 1)" and not whole.warnings
    assert within.trial.sample.right.text.strip() == "TRTP + log(AGE + 1)" and "STRAT1" in next(iter(within.warnings))


def test_a_column_of_cut_offs_gives_each_subject_their_own_end(tmp_path):
    (tmp_path / "a.csv").write_text(
        "USUBJID,AVAL,CNSR,STARTDT,ADT,DCUTDT\n"
        "a,10,1,2024-01-01,2024-01-10,2024-01-31\nb,5,0,2024-01-01,2024-01-05,2024-02-10\n"
    )
    assert DataKeys(file="a.csv", cutoff="DCUTDT").read(tmp_path)["end"].tolist() == [31, 41]


def test_a_draft_from_adam_takes_every_endpoint_and_shows_its_dropouts(folder, capsys):
    flags = "--engine", "analytic", "--unit", "study days"
    assert command("init", folder / "adtte.csv", "--adsl", folder / "adsl.csv", *flags) == 0
    said = capsys.readouterr()
    plan, records = parse_plan(said.out.encode(), "plan")[0], pd.read_csv(folder / "adtte.csv")
    assert list(plan.endpoints) == ["PFS", "OS"] and plan.model.treatments == ["High dose", "Low dose"]
    assert (plan.engine, plan.data.cutoff, plan.dropout.reason) == ("analytic", "DCUTDT", "EVNTDESC")
    assert plan.data.unit == "study days"
    left = records.query("PARAMCD == 'OS' and CNSR > 1")["TRTP"].value_counts()
    line = [each for each in said.err.splitlines() if each.startswith("Dropout")][1]
    assert line.split()[1::2] == [str(left[arm]) for arm in ("Placebo", "High dose", "Low dose")]
    assert "Warning" not in said.err


def test_users_text_stays_text_in_each_format():
    text, section = r"<b>{\b x}</b> a_b^c >= é 試 😀", Section("Title")
    section.say(text + "\x07")
    section.grid("Caption", [text, "n"], [[text, "1"]])
    document = Document("Report", "", [], [section], "")
    word = docx.Document(io.BytesIO(as_docx(document)))
    assert text + " " in [each.text for each in word.paragraphs] and word.tables[0].cell(1, 0).text == text
    escaped = rb"<b>\'7b\'5cb x\'7d</b> a_b^c >= \u233\'3f \u-30106\'3f \u-10179\'3f\u-8704\'3f"
    rtf = as_rtf(document)
    assert rtf.count(escaped) == 3 and rtf.count(b"{") == rtf.count(b"}") and b"<b>" not in as_html(document)


def test_pages_are_numbered_and_a_key_stays_with_the_end_of_its_table():
    section = Section("Title")
    section.grid("Long", ["n"], [[str(line)] for line in range(40)], note="The key")
    section.grid("Short", ["n"], [["1"], ["2"]])
    document = Document("Report", "", [], [section], "")
    word, rtf = docx.Document(io.BytesIO(as_docx(document))), as_rtf(document).decode()
    kept = [[True, *[False] * 38, True, True], [True, True, False]]
    rows = [[row.cells[0].paragraphs[0] for row in table.rows] for table in word.tables]
    assert [[each.paragraph_format.keep_with_next for each in some] for some in rows] == kept
    assert [r"\keepn" in row.partition(r"\row")[0] for row in rtf.split(r"\trowd")[1:]] == kept[0] + kept[1]
    key = next(each for each in word.paragraphs if each.text == "The key").paragraph_format
    assert key.keep_together and key.space_before.pt > 0
    assert word.sections[0].footer._element.xpath(".//w:fldSimple/@w:instr") == ["PAGE", "NUMPAGES"]
    assert r"\fldinst PAGE" in rtf.partition(r"{\footer")[2]


ONE = """version = 3
engine = "analytic"
imputations = 20
data = {file = "trial.csv", unit = "months"}
model = {formula = "Surv(time, event) ~ arm + severity", arm = "arm", reference = 0, one_sided_alpha = 0.025}
dropout = {who = "reason in ['withdrew', 'lost']", reason = "reason", end = "end"}
"""


@pytest.mark.long
def test_every_kind_of_entry_gives_the_librarys_numbers(tmp_path, trial):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    plan = f"""{ONE}variance = "sampling"
    output.completed = "xpt"
    [analyses]
    gamma.values = [1]
    tipping_point = {{}}
    next_visit.visits = 3
    tipping_count = {{}}
    tipping_percentile = {{}}
    scenarios = [
        {{name = "By reason", estimand = "rmst", at = 24, margin = -1, by_reason.withdrew = "jump_to_reference"}},
        {{name = "Too late", estimand = "rmst", at = 2400}},
    ]"""
    with quietly():
        report = run_plan(plan.encode(), "plan.toml", tmp_path)
    ours, formula = table_of(report), "Surv(time, event) ~ arm + severity"
    whom = {"where": "reason in ['withdrew', 'lost']", "end": "end"}
    options, ratio = whom | {"engine": "analytic", "variance": "sampling"}, js.estimands.HazardRatio("arm")
    analysis = js.analyse(formula, trial, **options)
    for arm in (0, 1):
        row = ours.query(f"analysis == 'tipping_point' and shifted_arm == {arm}")
        close(row["hazard_multiple"], analysis.tipping_point(ratio, applies_to=f"arm == {arm}").hazard_ratio, 1e-5)
        close(row[["conf_high", "p_one_sided", "mc_error"]], [[1, 0.025, 0]], 1e-5)
    assume = {
        "reason == 'withdrew'": js.assumptions.JumpToReference("arm", 0),
        "reason == 'lost'": js.assumptions.Independent(),
    }
    by_reason = js.analyse(formula, trial, assume=assume, **options)
    wanted = by_reason.estimate(js.estimands.RMST(24, "arm")).summary()
    close(ours.query("analysis == 'scenario' and description == 'By reason'")[NUMBERS], wanted[NUMBERS], 1e-6)
    point = by_reason.tipping_point(js.estimands.RMST(24, "arm"), applies_to="arm == 1", margin=-1)
    row = ours.query("analysis == 'scenario_tipping_point' and shifted_arm == 1")
    assert row["outcome"].item() == point.outcome == "tips"
    close(row[["hazard_multiple", "conf_low"]], [[point.hazard_ratio, -1]], 1e-5)
    assert ours.query("description == 'Too late'")["outcome"].item() == "not_fitted"
    counts = js.tipping_count(formula, trial, arm="arm", reference=0, m=20, **whom).summary()["count"]
    close(ours.query("analysis == 'tipping_count'")["count"], counts)
    page = report.files["report.html"].decode()
    assert (
        "Too late could not be computed" in page and "sampling variance" in page and "Monte Carlo error (" not in page
    )
    (tmp_path / "a.xpt").write_bytes(report.files["completed-next_visit.xpt"])
    refitted = js.cox("Surv(AVAL, CNSR == 0) ~ arm + severity", js.read_table(tmp_path / "a.xpt")).estimates["arm"]
    close(ours.query("analysis == 'next_visit' and estimand == 'hazard_ratio'")["estimate"], np.exp(refitted), 1e-6)
    assert "completed-tipping_point_reference.xpt" in report.files and "tipping_curves.png" in report.files


@pytest.mark.long
def test_verify_finds_each_kind_of_change(tmp_path, trial, capsys):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    (plan := tmp_path / "mine.toml").write_text(ONE + 'analyses.extremes = {}\noutput.formats = ["docx"]')
    out = tmp_path / "a/out"
    assert command("run", plan, "--out", out) == 0
    assert command("verify", out) == 0 and "bytes differ" not in capsys.readouterr().out
    other = shutil.copytree(out, tmp_path / "a/other")
    table = pd.read_csv(other / "results.csv")
    table.assign(estimate=table["estimate"] * 1.001).to_csv(other / "results.csv", index=False)
    assert command("verify", other) == 1 and "results.csv is not the file" in capsys.readouterr().out
    manifest = json.loads((other / "manifest.json").read_text())
    manifest["outputs"]["results.csv"] = checksum(other / "results.csv")
    (other / "manifest.json").write_text(json.dumps(manifest))
    assert command("verify", other) == 1 and "differs from the rerun in estimate" in capsys.readouterr().out
    plan = plan.rename(tmp_path / "moved.toml")
    assert command("verify", out) == 2 and "--plan" in capsys.readouterr().err
    trial[1:].to_csv(tmp_path / "trial.csv", index=False)
    assert command("verify", out, "--plan", plan) == 1 and "input trial.csv is not" in capsys.readouterr().out
    plan.write_text(ONE)
    assert command("run", plan, "--out", out) == 0
    assert not (out / "report.docx").exists()


@pytest.mark.skipif("JAXSURV_CDISC_PILOT" not in os.environ, reason="needs the CDISC pilot study's files")
def test_the_cdisc_pilots_draft_finds_its_dropouts(capsys):
    folder = Path(os.environ["JAXSURV_CDISC_PILOT"])
    assert command("init", folder / "adtte.xpt", "--adsl", folder / "adsl.xpt") == 0
    plan = parse_plan(capsys.readouterr().out.encode(), "plan")[0]
    assert (plan.version, plan.model.arm, plan.dropout.reason) == (3, "TRTP", "DCREASCD")
    assert "'Completed'" not in plan.dropout.who and "'Death'" in plan.dropout.who and plan.dropout.end == "198"


@pytest.mark.long
@pytest.mark.skipif("JAXSURV_CDISC_PILOT" not in os.environ, reason="needs the CDISC pilot study's files")
def test_the_cdisc_pilots_draft_runs_whole(tmp_path):
    folder = Path(os.environ["JAXSURV_CDISC_PILOT"])
    assert command("report", folder / "adtte.xpt", "--adsl", folder / "adsl.xpt", "--out", tmp_path) == 0
    ours, records = pd.read_csv(tmp_path / "results.csv"), js.read_table(folder / "adtte.xpt")
    assert "not_fitted" not in set(ours["outcome"]) and ours["treatment"].nunique() == 2
    for treatment, rows in ours.groupby("treatment"):
        pair = records[records["TRTP"].isin(["Placebo", treatment])]
        fit = js.cox("Surv(AVAL, CNSR == 0) ~ dosed", pair.assign(dosed=1.0 * (pair["TRTP"] == treatment)))
        primary = rows.query("analysis == 'primary' and estimand == 'hazard_ratio'")
        close(primary[NUMBERS], fit.summary(exponentiate=True)[NUMBERS], 1e-6)
        assert set(rows.query("analysis == 'tipping_point'")["shifted_arm"]) == {"Placebo", treatment}
    assert "significantly higher hazard with treatment" in (tmp_path / "report.html").read_text(encoding="utf-8")
