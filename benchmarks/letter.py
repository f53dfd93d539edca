"""A whole letter from one plan, by a new process with no compiled programs, and how that grows with the trial."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks import timing
from examples.letter.simulate import write_adam


def _letter(subjects: int, package: Path = timing.HERE.parent) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_adam(Path(folder), subjects)
        shutil.copy(package / "examples/letter/plan.toml", folder)
        return timing.uncached(["-m", "jaxsurv", "run", "plan.toml"], folder, package)


def main(sizes: Sequence[int] = (900, 3000, 30_000)) -> None:
    print("\nA letter: 12 comparisons by the analytic engine, with the page and the Word file, from a cold process")
    seconds = {}
    for subjects in sizes:
        seconds[subjects] = _letter(subjects)
        timing.row(f"{subjects:,} subjects", seconds[subjects])
    if len(sizes) > 1:
        timing.ratio(f"{sizes[-1]:,} subjects over {sizes[-2]:,}", seconds[sizes[-1]], seconds[sizes[-2]])
    with timing.released() as release:
        before = _letter(sizes[0], release)
    timing.row(f"{sizes[0]:,} subjects, by the last release", before)
    timing.ratio("  against the last release", before, seconds[sizes[0]])
