"""What most people wait for: one run by a new process, with no compiled programs, beside the last release."""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks import timing

_EXAMPLE = """
import jaxsurv as js
withdrew = "(reason == 'withdrew') & (arm == 1)"
trial = js.datasets.trial()
point = js.tipping_point("Surv(time, event) ~ arm + severity", trial, term="arm", applies_to=withdrew, end="end")
print(point.conclusion())
"""
_PICTURE = 'point.plot().figure.savefig("tipping-point.png")'
_STUDY = """
import jax, jax.numpy as jnp
from jaxsurv.simulation import Design, generators, methods, run

def trial(key, n, gamma):
    keys, arm = jax.random.split(key), jnp.arange(n) % 2
    dropout = generators.proportional_times(keys[0], jnp.full(n, jnp.log(0.15)))
    failure = generators.proportional_times(keys[1], jnp.log(0.4 * 0.7**arm))
    failure = generators.shift_after(failure, dropout, gamma * arm)
    return generators.observe(failure, dropout, end=2.0) | {"covariates": arm, "gamma": gamma * arm}

design = Design(trial, {"arm": -0.3567}, {"n": [400, 800], "gamma": [0.0, 0.5, 1.0]})
print(run(design, {"Cox": methods.Cox(), "γ": methods.GammaImputation()}, replicates=200).summary())
"""


def compare(label: str, arguments: list[str], repeats: int) -> None:
    """Medians, of runs that take turns."""

    def once(package: Path) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return timing.uncached(arguments, folder, package)

    with timing.released() as release:
        seconds = [[once(each) for each in (timing.HERE.parent, release)] for _ in range(repeats)]
    ours, before = map(statistics.median, zip(*seconds, strict=True))
    timing.row(label, ours, f"and {before:.3g} s by the last release")
    timing.ratio("  against the last release", before, ours)
    sys.stdout.flush()


def main() -> None:
    print("\nThe first run")
    compare("`jaxsurv demo`", ["-m", "jaxsurv", "demo"], 3)
    compare("`tipping_point` on 800 rows", ["-c", _EXAMPLE], 5)
    compare("the same, with its picture", ["-c", _EXAMPLE + _PICTURE], 5)
    compare("two ready methods, 6 scenarios, 200 replicates", ["-c", _STUDY], 3)
