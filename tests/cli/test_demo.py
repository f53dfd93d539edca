"""The command, in a process of its own."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.cli._output import write_files
from tests.support import HERE, close, refused


def run(*arguments, cwd, start=("-m", "jaxsurv")):
    command = [sys.executable, *start, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", check=False)


COUNTING = """
from jaxsurv.cli import main
from tests.support import Path, compiling
with compiling() as names:
    try:
        main()
    finally:
        Path("programs").write_text(" ".join(names))
"""


@pytest.mark.long
def test_the_demo(tmp_path, pbc, monkeypatch):
    for name in ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYTHONPATH", str(HERE.parent))
    done = run("demo", cwd=tmp_path, start=("-c", COUNTING))
    assert (done.returncode, done.stderr) == (0, "")
    programs = (tmp_path / "programs").read_text().split()
    assert "run_chain" in programs and len(programs) <= 25, programs
    assert "whatever happened to the 19 transplanted" in " ".join(done.stdout.split())
    assert len(done.stdout.splitlines()) < 60
    assert {"plan.toml", "simulated_trial.csv"} < {path.name for path in (tmp_path / "jaxsurv-demo").iterdir()}
    assert (tmp_path / "jaxsurv-demo/gamma_sensitivity.png").read_bytes().startswith(b"\x89PNG")
    assert "simulated trial" in (tmp_path / "jaxsurv-demo/report.html").read_text(encoding="utf-8")
    saved = pd.read_csv(tmp_path / "jaxsurv-demo/gamma_sensitivity.csv")
    formula = "Surv(time, status == 2) ~ older + log(bili) + albumin"
    options = {"applies_to": "status == 1", "where": "status == 1", "end": "max(time)", "gammas": saved["gamma"]}
    table = js.gamma_sensitivity(formula, pbc.assign(older=1 * (pbc["age"] >= 50)), **options).summary(term="older")
    close(saved["estimate"], table["estimate"])
    for row in np.exp(table[["estimate", "conf_low", "conf_high"]]).to_numpy():
        assert "{:.2f}  ({:.2f} to {:.2f})".format(*row) in done.stdout


def test_bad_input_exits_with_2_and_harms_nothing(tmp_path):
    (mine := tmp_path / "gamma_sensitivity.csv").write_text("mine")
    done = run("demo", "--out", ".", cwd=tmp_path)
    assert (done.returncode, done.stdout, mine.read_text()) == (2, "", "mine")
    assert done.stderr.startswith("Error: gamma_sensitivity.csv exists")


def test_help_answers_without_loading_jax():
    code = (
        "import sys, atexit; atexit.register(lambda: print(sorted(sys.modules))); from jaxsurv.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "run", "--help"], capture_output=True, encoding="utf-8", check=True
    )
    assert "Run a plan" in done.stdout and "'typer'" in done.stdout and "'jax'" not in done.stdout


def test_only_untouched_output_is_replaced(tmp_path):
    write_files(tmp_path, {"a.csv": b"1"})
    write_files(tmp_path, {"a.csv": b"2"})
    assert (tmp_path / "a.csv").read_bytes() == b"2"
    (tmp_path / "a.csv").write_bytes(b"edited")
    with refused("a.csv", "not as jaxsurv wrote it"):
        write_files(tmp_path, {"a.csv": b"3"})


@pytest.mark.parametrize("ledger", ["{", '{"version": 2, "sha256": {}}'])
def test_an_unreadable_ledger_is_left_alone(tmp_path, ledger):
    (path := tmp_path / ".jaxsurv-files.json").write_text(ledger)
    with refused("damaged, or from a later jaxsurv"):
        write_files(tmp_path, {"a.csv": b"1"})
    assert path.read_text() == ledger
