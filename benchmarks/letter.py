"""A whole letter from one plan, by a new process with no compiled programs, and how that grows with the trial."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jaxsurv as js
from benchmarks import timing
from examples.letter.simulate import write_adam


def _letter(subjects: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_adam(Path(folder), subjects)
        shutil.copy(timing.HERE.parent / "examples/letter/plan.toml", folder)
        return timing.uncached(["-m", "jaxsurv", "run", "plan.toml"], folder, timing.HERE.parent)


def _one_comparison(package: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        js.datasets.trial().to_csv(Path(folder, "trial.csv"), index=False)
        return timing.uncached(["-m", "jaxsurv", "report", "trial.csv"], folder, package)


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
