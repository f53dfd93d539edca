"""How each engine's time grows with the rows, in an analysis and in a study; and a million rows beside the release."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxsurv as js
from benchmarks import competing, timing
from benchmarks.scale import simulated_registry
from jaxsurv.simulation import Design, generators, methods, run

_LARGE = {
    "one analytic hazard ratio": (
        "from benchmarks.scale import *; from benchmarks.analytic import *",
        "estimate(data)",
    ),
    "competing risks, 10 imputations": (
        "from benchmarks.competing import *",
        "CALLS['γ by cause, 10 imputations'](data)",
    ),
}


def _trial(key: Array, n: int) -> dict[str, Array]:
    keys, arm = jax.random.split(key), jnp.arange(n) % 2
    dropout = generators.proportional_times(keys[0], jnp.full(n, jnp.log(0.15)))
    failure = generators.proportional_times(keys[1], jnp.log(0.4 * 0.7**arm))
    return generators.observe(failure, dropout, end=2.0) | {"covariates": arm}


def _study(engine: str, rows: int) -> Callable[[], object]:
    design = Design(_trial, {"arm": -0.3567}, {"n": [rows]})
    method = methods.Analysis(js.estimands.HazardRatio("x0"), gamma=1, engine=engine)
    return functools.partial(run, design, [method], 100, progress=False)


def _analysis(engine: str, rows: int) -> Callable[[], object]:
    data = simulated_registry(rows, 3)
    options = {"engine": engine, "m": 10, "end": "max(time)", "progress": False}
    return lambda: js.analyse("Surv(time, event) ~ x0 + x1 + x2", data, **options).estimate(
        js.estimands.HazardRatio("x0"), gamma=1
    )


def _competing(engine: str, rows: int) -> Callable[[], object]:
    name = "γ by cause, analytic" if engine == "analytic" else "γ by cause, 10 imputations"
    return functools.partial(competing.CALLS[name], competing.simulated_registry(rows))


def main() -> None:
    warnings.simplefilter("ignore", js.JaxsurvWarning)
    print("\nTen times the rows, warm")
    for engine in ("imputation", "analytic"):
        timing.growth(engine, functools.partial(_analysis, engine), (10**4, 10**5, 10**6))
        timing.growth(f"{engine}, two causes", functools.partial(_competing, engine), (10**4, 10**5))
        timing.growth(f"{engine}, 100 replicates", functools.partial(_study, engine), (200, 2000, 20_000))
    timing.growth("bayesian", functools.partial(_analysis, "bayesian"), (1000, 10_000))
    print("\nA million rows, warm")
    for label, (imports, call) in _LARGE.items():
        setup, names = f"{imports}; data = simulated_registry(10**6)", dict[str, object]()
        exec(setup, names)
        ours, before = timing.beside_release(functools.partial(eval, call, names), setup, call, 1)
        memory = timing.cold(f"{setup}; {call}", 1)[1]
        timing.row(label, ours, f"peak memory {memory:,.0f} MiB; {before:.3g} s by the last release")
        timing.ratio("  against the last release", before, ours)
