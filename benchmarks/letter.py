"""A whole letter from one plan, by a new process with no compiled programs, and how that grows with the trial."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jaxsurv as js
from benchmarks import timing
from examples.letter.simulate import write_adam


def _cold(arguments: list[str], folder: str, package: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": str(package)}
        command, begin = [sys.executable, "-m", "jaxsurv", *arguments], time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return time.perf_counter() - begin


def _letter(subjects: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_adam(Path(folder), subjects)
        shutil.copy(timing.HERE.parent / "examples/letter/plan.toml", folder)
        return _cold(["run", "plan.toml"], folder, timing.HERE.parent)


def _one_comparison(package: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        js.datasets.trial().to_csv(Path(folder, "trial.csv"), index=False)
        return _cold(["report", "trial.csv"], folder, package)


def main(sizes: Sequence[int] = (900, 3000, 30_000)) -> None:
    print("\nA letter: 12 comparisons by the analytic engine, with the page and the Word file, from a cold process")
    seconds = {}
    for subjects in sizes:
        seconds[subjects] = _letter(subjects)
        timing.row(f"{subjects:,} subjects", seconds[subjects])
    if len(sizes) > 1:
        timing.ratio(f"{sizes[-1]:,} subjects over {sizes[-2]:,}", seconds[sizes[-1]], seconds[sizes[-2]])
    with timing.released() as release:
        one = _one_comparison(release)
    timing.row("one comparison's default report, by the last release", one)
    timing.ratio(f"that over the letter on {sizes[0]:,}", one, seconds[sizes[0]])
