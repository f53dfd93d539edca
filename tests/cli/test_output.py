"""Output folders: refused before the work, never stale, and read as release 0.1.0 wrote them."""

import errno
import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli import _reports, _reproduce
from jaxsurv.cli._output import LEDGER, as_written, write_files
from jaxsurv.report._run import WrittenReport
from jaxsurv.results._export import as_csv
from tests.cli.running import FORMULA, command, contents
from tests.support import close, refused

STORED = Path(__file__).with_name("output_v1")
"""Part of what `jaxsurv demo` wrote in release 0.1.0. Its trial is simulated."""
MODEL = "trial.csv", "--formula", FORMULA
COMMANDS = [
    ("demo", "--out"),
    ("run", "mine.toml", "--out"),
    ("report", "trial.csv", "--out"),
    ("init", "trial.csv", "--out"),
    ("sensitivity", *MODEL, "--applies-to", "arm", "--out"),
    ("tipping", *MODEL, "--applies-to", "arm", "--term", "arm", "--out"),
    ("compare", *MODEL, "--times", "12", "--out"),
    ("presmooth", *MODEL, "--out"),
    ("bayes", *MODEL, "--applies-to", "arm", "--hazard-ratios", "0.8", "1.5", "3", "--out"),
    ("reproduce", "jackson2014", "--out"),
    ("reproduce", "jackson2014", "--checkpoint"),
]


@pytest.fixture
def no_work(monkeypatch):
    for name in ("report._keys.DataKeys.read", "cli._demo.pbc", "cli._reproduce.compare"):
        monkeypatch.setattr(f"jaxsurv.{name}", None)


@pytest.fixture
def quick_report(monkeypatch):
    """What becomes of a folder does not depend on what the report says."""
    files = {"report.html": b"new", "sensitivity.csv": b"new", "manifest.json": b'{"outputs": {"sensitivity.csv": ""}}'}
    monkeypatch.setattr(_reports, "run_plan", lambda *_: WrittenReport(files, []))
    return {*files, LEDGER}


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0] + words[-1])
def test_a_bad_folder_is_refused_before_any_work(here, no_work, words, capsys, monkeypatch):
    before = contents(here)
    for place, cause in {
        "trial.csv/out": "is a file",
        f"new/{'x' * 300}": "too long",
        "trial.csv": "trial.csv",
    }.items():
        assert command(*words, place) == 2
        said = capsys.readouterr().err
        assert cause in said and words[-1] in said and "Errno" not in said

    def forbidden(*_, **__):
        raise OSError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("tempfile.mkdtemp", forbidden)  # modes do not bind the superuser, who may be running this
    assert command(*words, "new/out") == 2 and "no permission" in capsys.readouterr().err
    assert contents(here) == before


def test_a_full_disk_leaves_earlier_output_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a.csv": b"1", "b.csv": b"2"})
    before, write = contents(tmp_path), Path.write_bytes

    def until_full(path, content):
        if content == b"4":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", until_full)
    with refused("the disk is full"):
        write_files(tmp_path, {"a.csv": b"3", "b.csv": b"4"})
    assert contents(tmp_path) == before


def test_a_draft_is_saved_in_a_new_folder_and_finds_its_data(here, quick_report):
    assert command("init", "trial.csv", "--out", "plans/a.toml") == 0
    assert (
        list(contents(here / "plans")) == ["a.toml"] and b'file = "../trial.csv"' in contents(here / "plans")["a.toml"]
    )


def test_an_earlier_plan_goes_unless_it_is_the_one_run_or_the_users(here, quick_report, capsys):
    plan = here / "out/plan.toml"
    assert command("report", "trial.csv", "--out", "out") == 0
    drafted = plan.read_text()
    assert command("run", plan, "--out", "out") == 0 and plan.read_text() == drafted
    assert command("run", "mine.toml", "--out", "out") == 0 and set(contents(plan.parent)) == quick_report

    assert command("report", "trial.csv", "--out", "out") == 0
    plan.write_text(edited := drafted.replace("seed = 0", "seed = 1"))
    capsys.readouterr()
    assert command("run", plan, "--out", "out") == 0 and capsys.readouterr().err == ""
    assert command("run", "mine.toml", "--out", "out") == 0
    assert "plan.toml is not the plan of this report, which is mine.toml" in capsys.readouterr().err
    assert command("report", "trial.csv", "--out", "out") == 2 and plan.read_text() == edited


def test_a_report_and_other_commands_in_one_folder(here, quick_report, no_work, capsys):
    write_files(here / "out", dict.fromkeys(["sensitivity.csv", "sensitivity.png", "compare.csv"], b"old"))
    assert command("run", "mine.toml", "--out", "out") == 0
    assert set(contents(here / "out")) == quick_report | {"compare.csv"}
    assert "from other commands: compare.csv." in capsys.readouterr().err
    assert command("sensitivity", *MODEL, "--applies-to", "arm", "--out", "out") == 2
    assert "belongs to the report" in capsys.readouterr().err


def test_reproduce_leaves_no_table_of_an_earlier_run(here, monkeypatch):
    cell = {"scenario": "a", "method": "b", "measure": "bias", "published": 1.0, "ours": 1.0, "z": 0.0, "note": ""}
    monkeypatch.setattr(_reproduce, "compare", lambda *given: pd.DataFrame([cell | {"table": given[4][0]}]))
    for table in ("I", "II"):
        assert command("reproduce", "jackson2014", "--table", table, "--out", "out") == 0
    assert set(contents(here / "out")) == {"table-II.csv", "comparison.csv", "comparison.png", LEDGER}


def test_a_folder_that_the_release_wrote_is_still_ours(here, quick_report):
    out = shutil.copytree(STORED, here / "out", ignore=shutil.ignore_patterns(".git*"))
    assert as_written(out) == {"manifest.json", "plan.toml", "primary.csv", "sensitivity.csv"}
    assert command("sensitivity", *MODEL, "--applies-to", "arm", "--out", out) == 2  # the manifest lists its table
    edited = shutil.copytree(out, here / "edited")
    (edited / "primary.csv").write_text("mine")
    assert command("run", "mine.toml", "--out", edited) == 2
    assert command("run", "mine.toml", "--out", out) == 0 and set(contents(out)) == quick_report


def test_the_manifest_keeps_the_releases_keys_and_meaning(here):
    assert command("run", "mine.toml", "--out", "out") == 0
    stored, ours = (json.loads((folder / "manifest.json").read_bytes()) for folder in (STORED, here / "out"))
    assert {key: type(value) for key, value in stored.items()}.items() <= {k: type(v) for k, v in ours.items()}.items()
    assert ours["version"] == stored["version"] and ours["versions"].keys() >= stored["versions"].keys()
    for manifest, plan, folder in ((stored, STORED / "plan.toml", STORED), (ours, here / "mine.toml", here / "out")):
        assert manifest["plan"] == {plan.name: hashlib.sha256(plan.read_bytes()).hexdigest()}
        assert manifest["outputs"]["primary.csv"] == hashlib.sha256((folder / "primary.csv").read_bytes()).hexdigest()


@pytest.mark.long
def test_the_releases_report_is_replayed_in_its_own_folder(tmp_path):
    out, trial = shutil.copytree(STORED, tmp_path / "out"), js.datasets.trial()
    (out / "simulated_trial.csv").write_bytes(as_csv(trial.assign(arm=trial["arm"].map({0: "Control", 1: "Active"}))))
    assert command("run", out / "plan.toml", "--out", out) == 0
    stored, ours = (json.loads((folder / "manifest.json").read_bytes()) for folder in (STORED, out))
    assert all(ours[key] == stored[key] for key in ("plan", "inputs", "seed", "imputations"))
    assert ours["outputs"].keys() >= stored["outputs"].keys()
    before = pd.read_csv(STORED / "primary.csv").select_dtypes("number")
    close(pd.read_csv(out / "primary.csv")[before.columns], before, 1e-6)
