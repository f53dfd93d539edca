"""Hsu et al. 2006, Section 5."""

import functools
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import optimize, special

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.simulation import generators
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._method import Method
from jaxsurv.simulation._performance import ratio_of_means
from jaxsurv.simulation._study import Study
from jaxsurv.simulation.methods import Aipcw, Ipcw, KaplanMeier, RiskScore, WeightedKaplanMeier
from jaxsurv.simulation.papers.comparison import Cell, Experiment, cell
from jaxsurv.simulation.papers.hsu2015 import FIVE, THREE, predictor_grid

_FAILURE, _CENSORING = np.array([-2, 0.5, -2, 2, 2]), np.array([-3, 0.5, -2, 1.5, 2])
_MEASURES = {"average": "mean", "SD": "empirical_se", "SE": "model_se", "CR": "coverage"}
_PLAIN = {"FO": KaplanMeier(uncensored=True), "PO": KaplanMeier()}
_IPCW = Ipcw(errors="projection")
_DAYS, _VISITS = np.arange(730.0), np.arange(8) * 91
_ASKED = {"5(a)": 365, "5(b)": 182}
# (φ₀, φ₁, ψ₀, ψ₁). Those of 5(a) are calibrated to the paper's FO, PO and censoring rates; the printed ones miss them.
_HAZARDS = {
    ("5(a)", "independent"): (0.0024, -1.5, np.exp(-5.8), 0.0),
    ("5(a)", "dependent"): (0.0024, -1.5, np.exp(-5.3), -0.5),
    ("5(b)", "independent"): (5e8, -1.0, 0.0025, 0.0),
    ("5(b)", "dependent"): (8.0, -0.3, 1.0, -0.2),
}


def _median(rates: Floats, shape: float) -> float:
    return optimize.brentq(lambda t: np.exp(-rates * t**shape).mean() - 0.5, 0, 50)


def binary(key: Array, censoring: str) -> Mapping[str, ArrayLike]:
    """Table 2: 80 subjects in two groups, with exponential times.

    The paper says 40 in each, but its standard deviation with no censoring, 0.055, is √(0.25 / 80), that of groups
    drawn at random. Fixed groups give 0.041.
    """
    keys, rates = jax.random.split(key, 3), np.array([1.0, 0.1])
    group = jax.random.bernoulli(keys[2], 0.5, (80,)) * 1
    dropout = [0.5, 0.2] if censoring == "dependent" else [0.28] * 2
    failure = generators.proportional_times(keys[0], jnp.log(rates)[group])
    data = generators.dependent_censoring(keys[1], failure, jnp.log(np.array(dropout))[group])
    return data | {"covariates": group[:, None], "times": _median(rates, 1)}


def five_covariates(key: Array, n: int) -> Mapping[str, ArrayLike]:
    """Tables 3 and 4, with the printed hazards read as cumulative ones."""
    keys = jax.random.split(key, 3)
    z = jax.random.uniform(keys[0], (n, 5))
    data = generators.dependent_censoring(
        keys[1], generators.proportional_times(keys[2], z @ _FAILURE, 4), z @ _CENSORING, 3
    )
    return data | {"covariates": z, "times": _five_median()}


@functools.cache
def _five_median() -> float:
    return _median(np.exp(predictor_grid(_FAILURE)), 4)


def _marker(key: Array, table: str, normal: Array, days: AnyArray) -> tuple[Array, Array]:
    """Return daily values of the marker, and of the function of it that the hazards follow."""
    if table == "5(a)":
        paths = 3 * normal[:, None] + 0.005 * jax.random.normal(key, (normal.size, 1)) * days
        return paths, paths
    paths = generators.marker_paths(key, days, 5.1696 + np.sqrt(0.3) * normal, -0.2 / 365, np.sqrt(0.05 / 365))
    return paths, paths**2


def markers(key: Array, table: str, censoring: str) -> Mapping[str, ArrayLike]:
    """Table 5: 300 subjects, with a marker measured every three months for two years."""
    keys, (rate, slope, dropout_rate, dropout_slope) = jax.random.split(key, 4), _HAZARDS[table, censoring]
    paths, level = _marker(keys[0], table, jax.random.normal(keys[1], (300,)), _DAYS)
    failure = generators.times_from_hazards(keys[2], _DAYS, rate * jnp.exp(slope * level))
    dropout = generators.times_from_hazards(keys[3], _DAYS, dropout_rate * jnp.exp(dropout_slope * level))
    measured: dict[str, ArrayLike] = {
        "covariates": paths[:, _VISITS, None],
        "visit_times": _VISITS * 1.0,
        "times": float(_ASKED[table]),
    }
    return generators.observe(failure, dropout, 730.0) | measured


def _marker_truth(table: str, censoring: str) -> dict[str, float]:
    """Return the mean survival over 32,768 paths, whose starting values are spread evenly."""
    rate, slope = _HAZARDS[table, censoring][:2]
    normal = special.ndtri((np.arange(2**15) + 0.5) / 2**15)
    level = _marker(jax.random.key(0), table, normal, _DAYS[: _ASKED[table]])[1]
    return {"survival": float(jnp.exp(-rate * jnp.exp(slope * level).sum(axis=1)).mean())}


def _cells(table: str, label: str, study: Study) -> Iterator[Cell]:
    """Yield the cells of one table, and for Table 3 the paper's ratio of squared distances from the full data."""
    for row in study.summary().to_dict("records"):
        for name, measure in _MEASURES.items():
            yield cell(row, table, label.format(**row), row["method"], name, measure, 100 if name == "CR" else 1)
    if table == "3":
        estimates = study._values[0, :, :, 0, 0]
        gaps = (estimates - estimates[:, :1]) ** 2
        for place, method in list(enumerate(study.methods))[2:]:
            good = np.isfinite(gaps[:, place])
            ratio, error = ratio_of_means(gaps[good, 1], gaps[good, place])
            yield Cell(table, label, method, "SDR", ratio, error * np.sqrt(good.sum()), good.sum(), (~good).sum())


def _experiment(table: str, label: str, design: Design, methods: Mapping[str, Method]) -> Experiment:
    return Experiment((table,), design, {**_PLAIN, **methods}, 500, functools.partial(_cells, table, label))


def _table_3(label: str, first: tuple[int, ...], second: tuple[int, ...], by_neighbors: bool = False) -> Experiment:
    """Return one panel of Table 3, whose working models have these columns."""
    one = functools.partial(RiskScore, columns=first, censoring_columns=second)
    kmi = {f"KMIB ({1 - w:.1f},{w:.1f})": one(censoring_weight=w) for w in (0.0, 0.2, 0.5, 1.0)}
    if by_neighbors:
        kmi = {f"KMIB {count}": one(neighbors=count, censoring_weight=0.0) for count in (5, 10, 20, 50)}
    # The paper's IPCW has the right censoring model in every panel.
    methods = {"IPCW": _IPCW, **kmi, "Corrected": one("corrected"), "AIPCW": Aipcw(first, second)}
    return _experiment(
        "3", label, Design(five_covariates, {"survival": 0.5}, {"n": [200]}, f"Hsu 2006, 3, {label}"), methods
    )


def experiments() -> list[Experiment]:
    """Return the experiments of Tables 2 to 5."""
    both, half = {"censoring": ["independent", "dependent"]}, {"survival": 0.5}
    exact = functools.partial(RiskScore, neighbors=1, m=50)
    second = {"WKM": WeightedKaplanMeier(), "IPCW": _IPCW, "RSI": exact("rsi", bootstrap=False)}
    second |= {"KMI": exact(bootstrap=False), "RSIB": exact("rsi"), "KMIB": exact()}
    second |= {"Corrected": exact("corrected"), "AIPCW": Aipcw()}
    wrong = functools.partial(RiskScore, columns=THREE, censoring_columns=FIVE)
    fourth = {"KMIB": wrong(), "Corrected": wrong("corrected"), "AIPCW": Aipcw(THREE, FIVE)}
    fifth = {"IPCW": _IPCW, "KMIB": RiskScore(), "Corrected": RiskScore("corrected")}
    return [
        _experiment("2", "{censoring}", Design(binary, half, both, "Hsu 2006, 2"), second),
        _table_3("neighbours", FIVE, FIVE, by_neighbors=True),
        _table_3("both right", FIVE, FIVE),
        _table_3("failure wrong", THREE, FIVE),
        _table_3("censoring wrong", FIVE, THREE),
        _experiment("4", "n = {n}", Design(five_covariates, half, {"n": [200, 400, 800, 2000]}, "Hsu 2006, 4"), fourth),
        *(
            _experiment(
                table,
                "{censoring}",
                Design(markers, _marker_truth, {"table": [table]} | both, f"Hsu 2006, {table}"),
                fifth,
            )
            for table in _ASKED
        ),
    ]
