"""Mendonça and de Uña-Álvarez 2011: Section 3, its appendix, and the PBC illustration."""

import functools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, special

from jaxsurv.arrays import AnyArray
from jaxsurv.datasets import pbc
from jaxsurv.simulation import generators
from jaxsurv.simulation._design import Design, Scenario
from jaxsurv.simulation._method import Methods
from jaxsurv.simulation._performance import mean_and_error
from jaxsurv.simulation._study import Study
from jaxsurv.simulation.methods import Presmoothed
from jaxsurv.simulation.papers.comparison import Cell, Experiment, cell

# By the percentage censored. The paper's appendix swaps the two sets.
SLOPES = {"exponential": {10: 6.9, 28: 2.0, 45: 0.4, 62: -1.0}, "uniform": {10: 3.2, 28: 0.3, 45: -0.91, 62: -2.25}}
# Table 1: the log odds of being missing, on 1, x and z, for 33% missing. For 67% they change sign.
_ODDS: dict[str, dict[int, tuple[float, float, float]]] = {
    "c": {10: (-1, 0, 2.8), 28: (-1, 0, 1), 45: (-0.5, 0, -0.5), 62: (0, 0, -1.35)},
    "d": {10: (0, -2, 2), 28: (0, -0.92, -0.92), 45: (0, -4, 2.3), 62: (0, 1, -2.55)},
}
_CASES, _DRAWS = "abcd", tuple(range(1, 26))
_MEASURES = {"Bias": "bias", "SD": "empirical_se", "MSE": "mse"}
_IMPUTED = tuple(f"K = {count}" for count in _DRAWS)


def generate(
    key: Array, n: int, dist: str, slope: Array, base: Array, on_x: Array, on_z: Array, **_: object
) -> dict[str, Array]:
    """Draw an exponential time with log rate slope × x, independent censoring, and indicators missing at random."""
    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (n,))
    censoring = (
        jax.random.exponential(keys[1], (n,)) if dist == "exponential" else 3 * jax.random.uniform(keys[1], (n,))
    )
    data = generators.observe(generators.proportional_times(keys[2], slope * x), censoring) | {"covariates": x[:, None]}
    return generators.hide_indicators(keys[3], data, base + on_x * x + on_z * data["time"])


def truth(slope: float, **_: object) -> dict[str, float]:
    """Return the mean of log time."""
    return {"intercept": -np.euler_gamma, "slope": -slope}


def scenario(dist: str, n: int, censored: int, case: str, missing: int) -> Scenario:
    """Return the parameters of one row. The labels are floats, so that they share a compiled program."""
    odds: Any = {"a": (special.logit(0.33), 0, 0), "b": (0, -1.4436, 0)}.get(case) or _ODDS[case][censored]
    odds = np.array(odds, float) * (1 if missing == 33 else -1) if missing else (-np.inf, 0.0, 0.0)
    labels = {"censored": float(censored), "missing": float(missing), "case": float(_CASES.index(case))}
    return {
        "n": n,
        "dist": dist,
        "slope": SLOPES[dist][censored],
        **dict(zip(("base", "on_x", "on_z"), odds, strict=True)),
        **labels,
    }


def _cells(first_table: int, study: Study) -> Iterator[Cell]:
    summary = study.summary()
    for (n, censored, case, missing, estimand), rows in summary.groupby(
        ["n", "censored", "case", "missing", "estimand"]
    ):
        rows, label = rows.set_index("method"), f"n = {n}, CP = {censored:g}"
        if "Kaplan-Meier" in rows.index:
            for name, measure in _MEASURES.items():
                yield cell(rows.iloc[0], str(first_table + 8), label, "Kaplan-Meier", f"{estimand} {name}", measure)
            continue
        table, best = str(first_table + int(case) + 4 * (estimand == "slope")), rows["mse"][list(_IMPUTED)].idxmin()
        for method, options in (
            ("Presmoothed", "Presmoothed"),
            ("Best imputation", best),
            ("Worst imputation", _IMPUTED[0]),
        ):
            for name, measure in _MEASURES.items():
                yield cell(rows.loc[options], table, f"{label}, MP = {missing:g}", method, name, measure)


def _illustration(key: Array, case: float, base: float, on_x: float, on_z: float, missing: float) -> dict[str, Array]:
    data = _pbc()
    return generators.hide_indicators(key, data, base + on_x * data["covariates"][:, 0] + on_z * jnp.log(data["time"]))


def _pbc() -> dict[str, AnyArray]:
    data = pbc()
    columns = {"time": data["time"] / 365, "event": data["status"] == 2, "covariates": np.log(data[["bili"]])}
    return {name: values.to_numpy() for name, values in columns.items()}


def _illustration_scenarios() -> list[dict[str, float]]:
    """The paper gives no model of missingness for PBC. Ours has slopes of 0.5, and is calibrated to each share."""
    data, rows = _pbc(), [{"case": 0.0, "base": -np.inf, "on_x": 0.0, "on_z": 0.0, "missing": 0.0}]
    for case, (on_x, on_z) in enumerate([(0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5)]):
        odds = on_x * data["covariates"][:, 0] + on_z * np.log(data["time"])
        for share in (33.0, 67.0):
            base = optimize.brentq(lambda b, x=odds, p=share: 100 * special.expit(b + x).mean() - p, -9, 9)
            rows.append({"case": float(case), "base": round(base, 4), "on_x": on_x, "on_z": on_z, "missing": share})
    return rows


def _illustration_cells(study: Study) -> Iterator[Cell]:
    for parameters, values in zip(study._grid, study._values[..., 0], strict=True):
        number, label = int(parameters["case"]) + 1, f"MP = {parameters['missing']:g}"
        estimates = {"KM": values[:, 0]} if len(study.methods) == 1 else {f"P{number}": values[:, 0]}
        if len(study.methods) > 1:
            estimates |= {f"MI{number} least": values[:, 1:].min(axis=1), f"MI{number} most": values[:, 1:].max(axis=1)}
        for method, both in estimates.items():
            for name, draws in zip(study.estimands, both.T, strict=True):
                mean, error = mean_and_error(draws)
                yield Cell("11", label, method, name, mean, error * np.sqrt(draws.size), draws.size)


def experiments() -> list[Experiment]:
    """Return the experiments of Tables 2 to 20."""

    def methods(clock: Literal["log", "plain"]) -> Methods:
        imputed = Presmoothed("imputed", clock=clock, draws=_DRAWS, impute="all")
        return {"Presmoothed": Presmoothed(clock=clock), _IMPUTED: imputed}

    studies, stute = [], {"Kaplan-Meier": Presmoothed("kaplan_meier")}
    for dist, first in (("exponential", 2), ("uniform", 12)):
        sizes = [(dist, n, share) for n in (100, 500) for share in SLOPES[dist]]
        cells = functools.partial(_cells, first)
        for place, case in enumerate(_CASES):
            grid = [
                scenario(*size, case, missing) for size in sizes for missing in (0, 33, 67) if missing or case == "a"
            ]
            design = Design(generate, truth, grid, f"Mendonça 2011, {first + place}")
            studies.append(
                Experiment((str(first + place), str(first + place + 4)), design, methods("plain"), 1000, cells)
            )
        design = Design(generate, truth, [scenario(*size, "a", 0) for size in sizes], f"Mendonça 2011, {first}")
        studies.append(Experiment((str(first + 8),), design, stute, 1000, cells))
    grid, unknown = _illustration_scenarios(), {"intercept": 0.0, "slope": 0.0}
    for some, chosen in ((grid[:1], stute), (grid, methods("log"))):
        studies.append(
            Experiment(
                ("11",), Design(_illustration, unknown, some, "Mendonça 2011, 11"), chosen, 1000, _illustration_cells
            )
        )
    return studies
