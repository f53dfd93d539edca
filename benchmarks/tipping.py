"""A tipping point and a 15 × 15 map against the 14-γ sweep: 1,000 simulated subjects, m = 200."""

from typing import Any

import pandas as pd

import jaxsurv as js
from benchmarks import timing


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
