"""Ctrl-C ends the command whatever it is doing, and long work shows progress in a log."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from jaxsurv.cli import main
from tests.cli.running import FORMULA, PLAN, contents

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends a signal")
PATIENCE = 30
"""Seconds. Each piece of work below would take minutes."""
PROGRESS = re.compile(r"(.+: \d+% done|Still working) after \d+ s")
LOG_SOON = "import jaxsurv.runtime._progress as progress; progress.LOG_EVERY = 0.5"
IN_COMPILED_CODE = """
import hashlib, sys, jaxsurv.cli._app as app
from jaxsurv.runtime._interrupt import scratch_folder
def work(*_, **__):
    with scratch_folder() as folder:
        print(folder, file=sys.stderr, flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # as in XLA, no handler of Python's can run
app.app = work
"""
WHILE_WRITING = """
import os, pathlib, sys, time, jaxsurv.cli._app as app, jaxsurv.cli._output as output
replace = os.replace
def slowly(*paths):
    replace(*paths)
    if paths[1].name == "a.csv":
        print("ready", file=sys.stderr, flush=True)
        time.sleep(1)
os.replace = slowly
app.app = lambda *_, **__: (output.write_files(pathlib.Path("out"), {"a.csv": b"1", "b.csv": b"2"}), time.sleep(600))
"""


@contextmanager
def started(setup, *words):
    """The command in a process of its own, once it has written a line on its standard error."""
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += f"{setup}\nfrom jaxsurv.cli import main\nmain()"
    environment = dict(os.environ)
    if LOG_SOON in setup:
        del environment["JAXSURV_PROGRESS"]
    arguments = [sys.executable, "-c", script, *words]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, encoding="utf-8", env=environment) as child:
        try:
            yield child, child.stderr.readline()
        finally:
            child.kill()


def interrupt(child):
    child.send_signal(signal.SIGINT)
    assert child.wait(PATIENCE) == 130
    assert [line for line in child.stderr.read().splitlines() if not PROGRESS.fullmatch(line)] == ["Interrupted."]


def test_in_compiled_code():
    with started(IN_COMPILED_CODE) as (child, folder):
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(0.3)
        assert os.path.isdir(folder.strip())
        interrupt(child)
    assert not os.path.exists(folder.strip())


def test_files_that_are_being_moved_into_place_all_arrive(here):
    with started(WHILE_WRITING) as (child, _):
        interrupt(child)
    assert set(contents(here / "out")) == {"a.csv", "b.csv", ".jaxsurv-files.json"}


SHIFT = "trial.csv", "--formula", FORMULA, "--applies-to", "arm", "--end", "end", "--out", "out"
LONG_WORK = {
    "Imputing": ("sensitivity", *SHIFT, "--imputations", "50000", "--gammas", "0:5:0.1"),
    "Sampling": ("bayes", *SHIFT, "--hazard-ratios", "0.8", "1.5", "3", "--warmup", "100000"),
    "Analyses": ("run", "long.toml", "--out", "out"),
    "jackson2014": ("reproduce", "jackson2014", "--replicates", "100000", "--out", "out", "--checkpoint", "kept"),
}


@pytest.mark.long
@pytest.mark.parametrize("label", LONG_WORK)
@pytest.mark.optimised
def test_long_work_shows_in_a_log_and_stops(here, label):
    (here / "long.toml").write_text(PLAN.replace("= 20", "= 100000") + "[analyses.tipping_map]")
    with started(LOG_SOON, *LONG_WORK[label]) as (child, first):
        assert PROGRESS.fullmatch(first.strip()), first
        assert any(line.startswith(f"{label}: ") for line in child.stderr)
        interrupt(child)
    assert not (here / "out").exists() and list(here.rglob("*.partial")) == []


def test_work_with_no_measure_shows_in_a_log():
    with started(LOG_SOON + IN_COMPILED_CODE) as (child, first):
        assert any(line.startswith("Still working after") for line in (first, child.stderr.readline()))
        interrupt(child)


def test_the_process_is_left_as_it_was_found(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jaxsurv", "--version"])
    monkeypatch.delenv("JAXSURV_PROGRESS")
    before = signal.getsignal(signal.SIGINT), dict(os.environ)
    with pytest.raises(SystemExit):
        main()
    assert (signal.getsignal(signal.SIGINT), dict(os.environ)) == before and signal.set_wakeup_fd(-1) == -1
