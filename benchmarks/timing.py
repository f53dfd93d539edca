"""Timing our own calls, a cold process, and an R script."""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent
RELEASE = "8b9865f"
"""Version 0.2.0."""


def _once(call: Callable[[], object]) -> float:
    begin = time.perf_counter()
    call()
    return time.perf_counter() - begin


def warm(call: Callable[[], object], repeats: int = 15) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of the later ones."""
    seconds = [_once(call) for _ in range(1 + repeats)]
    return seconds[0], statistics.median(seconds[1:])


def cold(code: str, repeats: int = 3) -> tuple[float, float]:
    """The median seconds of a new process that runs `code`, and its largest peak memory in MiB."""
    report = "\nimport resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    if Path("/proc/self/status").exists():  # on Linux, ru_maxrss would include the parent's memory before the exec
        report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    seconds, peaks = [], []
    for _ in range(repeats):
        begin = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", code + report], cwd=HERE.parent, capture_output=True, text=True, check=True
        )
        seconds.append(time.perf_counter() - begin)
        peaks.append(int(done.stdout.split()[-1]) / (2**20 if sys.platform == "darwin" else 2**10))
    return statistics.median(seconds), max(peaks)


def uncached(arguments: list[str], folder: str, package: Path) -> float:
    """The seconds of a new Python with these arguments, which finds jaxsurv in `package` and no compiled programs."""
    compileall.compile_dir(package / "jaxsurv", quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONPATH": str(package)}
        command = [sys.executable, *arguments]
        return _once(lambda: subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True))


@contextmanager
def released() -> Iterator[Path]:
    """A folder from which Python imports the last release, and these benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "jaxsurv", "examples"], cwd=HERE.parent, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        shutil.copytree(HERE, Path(folder, "benchmarks"))
        yield Path(folder)


def beside_release(ours: Callable[[], object], setup: str, call: str, repeats: int) -> tuple[float, float]:
    """The median warm seconds of our call, and of one under the last release. They take turns, to share the noise."""
    code = f"{setup}\nimport sys\nfor _ in sys.stdin:\n    {call}\n    print(flush=True)"
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with released() as folder, subprocess.Popen([sys.executable, "-c", code], cwd=folder, **pipes) as other:

        def theirs() -> None:
            assert other.stdin and other.stdout
            other.stdin.write(b"\n")
            if not other.stdout.readline():
                raise RuntimeError("The release failed.")

        seconds = [[_once(each) for each in (ours, theirs)] for _ in range(1 + repeats)]
    first, second = map(statistics.median, zip(*seconds[1:], strict=True))
    return first, second


def run_r(script: str, **tables: pd.DataFrame) -> Mapping[str, float]:
    """The named numbers that an R script prints as "name value" lines. It is given each table as a CSV file."""
    if shutil.which("Rscript") is None:
        print("  R is not installed, so there is no peer.")
        return {}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        done = subprocess.run(["Rscript", str(HERE / script)], cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"  {script} failed: {done.stderr.strip()}")
    return {name: json.loads(value) for name, value in map(str.split, done.stdout.splitlines())}


def row(label: str, seconds: float, note: str = "") -> None:
    """One timing."""
    print(f"  {label:<52}{seconds:>12.4g} s  {note}".rstrip(), flush=True)


def compiling(first: float, warm: float) -> str:
    """A row's note of what the first call took beyond a warm one. Noise can make that less than nothing."""
    return f"and {max(first - warm, 0):.1f} s, once, to compile"


def ratio(label: str, peer: float, ours: float) -> None:
    """How many times faster we are."""
    print(f"  {label:<52}{peer / ours:>12,.{0 if peer / ours > 100 else 1}f} times")


def growth(label: str, call_for: Callable[[int], Callable[[], object]], sizes: Sequence[int]) -> None:
    """Print the warm time at each size, beside that at the size before."""
    before = None
    for rows in sizes:
        first, later = warm(call_for(rows), 1 if rows > 50_000 or "bayes" in label else 3)
        grown = "" if before is None else f"; {later / before:.1f} times the last size"
        row(f"{label}, {rows:,} rows", later, compiling(first, later) + grown)
        before = later
