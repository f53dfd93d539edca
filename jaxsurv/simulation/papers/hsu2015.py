"""Hsu, Taylor and Hu 2015, Section 6, with −2.5 Z₁ in both models."""

import functools
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy import optimize, special

from jaxsurv.arrays import Floats
from jaxsurv.numerics import Distribution
from jaxsurv.simulation import generators
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._method import Method
from jaxsurv.simulation._study import Study
from jaxsurv.simulation.methods import Aipcw, Ipcw, KaplanMeier, Parametric, RiskScore
from jaxsurv.simulation.papers.comparison import Cell, Experiment, cell

SLOPES = np.array([-2.5, 0.5, -2, 2, 2])
THREE, FIVE = (0, 1, 2), (0, 1, 2, 3, 4)
_ERRORS: dict[str, tuple[Distribution, float]] = {
    "III": ("lognormal", 2.0),
    "IV": ("lognormal", 0.8),
    "V": ("loglogistic", 1.0),
}
_MEASURES = {"Bias": "bias", "SD": "empirical_se", "SE": "model_se", "CR": "coverage"}
_RESAMPLES = 50


def predictor_grid(slopes: Iterable[float]) -> Floats:
    """Return the linear predictor on a midpoint grid over independent uniform covariates."""
    return functools.reduce(np.add.outer, [slope * (np.arange(14) + 0.5) / 14 for slope in slopes]).ravel()


@functools.cache
def _quartiles(table: str) -> Floats:
    """Return the true times at which survival is 0.5 and 0.25."""
    (dist, scale), location = _ERRORS[table], 0.1 + predictor_grid(SLOPES)
    cdf = special.ndtr if dist == "lognormal" else special.expit
    return np.exp([optimize.brentq(lambda y, s=s: cdf((location - y) / scale).mean() - s, -9, 9) for s in (0.5, 0.25)])


def generate(key: Array, table: str, n: int) -> Mapping[str, ArrayLike]:
    """Draw five uniform covariates, on which failure and censoring depend alike."""
    keys, (dist, scale) = jax.random.split(key, 3), _ERRORS[table]
    z = jax.random.uniform(keys[0], (n, 5))
    failure = generators.accelerated_times(keys[1], 0.10 + z @ SLOPES, scale, dist)
    censoring = generators.accelerated_times(keys[2], 0.08 + z @ SLOPES, scale, dist)
    return generators.observe(failure, censoring) | {"covariates": z, "times": _quartiles(table)}


def _cells(study: Study) -> Iterator[Cell]:
    for row in study.summary().to_dict("records"):
        for name, measure in _MEASURES.items():
            place = row["table"], f"N = {row['n']}", row["method"], f"{name} at {row['estimand']}"
            yield cell(row, *place, measure, 100 if name == "CR" else 1)


def _experiment(table: str) -> Experiment:
    dist = _ERRORS[table][0]
    methods: dict[str, Method] = {"FO": KaplanMeier(uncensored=True), "PO": KaplanMeier()}
    for label, first, second in (("55", FIVE, FIVE), ("53", FIVE, THREE), ("35", THREE, FIVE)):
        methods[f"KMIBJ{label}"] = RiskScore(model="buckley_james", columns=first, censoring_columns=second)
        methods[f"KMIPH{label}"] = RiskScore(columns=first, censoring_columns=second)
    methods |= {f"IPCW{dist.title()}": Ipcw(dist, resamples=_RESAMPLES), "IPCWPH": Ipcw(errors="projection")}
    methods |= {f"PMI{dist.title()}": Parametric(dist), "PMIWeibull": Parametric("weibull")}
    methods |= {
        "Corrected55": RiskScore("corrected", columns=FIVE, censoring_columns=FIVE),
        "Corrected35": RiskScore("corrected", columns=THREE, censoring_columns=FIVE),
        "AIPCW": Aipcw(),
        "IPCWPH, our errors": Ipcw(),
    }
    design = Design(generate, {"0.50": 0.5, "0.25": 0.25}, {"table": [table], "n": [200, 400]}, f"Hsu 2015, {table}")
    return Experiment((table,), design, methods, 500, _cells)


def experiments() -> list[Experiment]:
    """Return the experiments of Tables III to V."""
    return [_experiment(table) for table in _ERRORS]
