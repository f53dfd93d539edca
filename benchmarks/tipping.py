"""A tipping point and a 15 × 15 map against the 14-γ sweep on 1,000 simulated subjects, and a count on 20,000."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks import timing


def count() -> pd.DataFrame:
    """The trial 25 times over, with its times moved a little so that they do not tie."""
    data = pd.concat([js.datasets.trial().drop(columns="id")] * 25, ignore_index=True)
    data[["time", "end"]] = data[["time", "end"]].mul(np.random.default_rng(0).uniform(1, 1.01, len(data)), axis=0)
    return js.tipping_count("Surv(time, event) ~ arm + severity", data, arm="arm", reference=0, end="end").summary()


def main() -> None:
    data = pd.concat([js.datasets.trial(), js.datasets.trial().head(200)], ignore_index=True).drop(columns="id")
    given: Any = "Surv(time, event) ~ arm + age + severity", data
    groups, options = ("arm == 0", "arm == 1"), dict[str, Any](end="end", progress=False)
    print(f"\nTipping: {len(data):,} rows, m = 200")
    sweep = timing.warm(lambda: js.gamma_sensitivity(*given, applies_to=groups[1], **options).summary(), 5)[1]
    timing.row("the sweep, warm", sweep)
    for name, function, whom in (("a tipping point", js.tipping_point, groups[1]), ("a map", js.tipping_map, groups)):
        first, warm = timing.warm(
            lambda f=function, w=whom: f(*given, term="arm", applies_to=w, **options).summary(), 3
        )
        timing.row(f"{name}, warm", warm, timing.compiling(first, warm))
        timing.ratio("  its cost, against the sweep's", warm, sweep)
    ours, before = timing.beside_release(count, "from benchmarks.tipping import count", "count()", 1)
    timing.row("`tipping_count` on 20,000 rows, warm", ours)
    timing.ratio("  against the last release", before, ours)
