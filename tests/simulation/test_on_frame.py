"""`on_frame` with each public function, and entries that are missing."""

import inspect
import typing

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.results import Result
from jaxsurv.simulation import Design, generators, methods, run
from tests.support import close, quietly, refused, warned

F, ARM, RIVALS = "Surv(time, event) ~ x0", {"arm": "x0", "reference": 0}, "Competing(time, cause) ~ x0"
RATIO, FEW = js.estimands.HazardRatio("x0"), {"m": 4, "end": "end"}
SHIFT = {"applies_to": "x0 == 1"}


def trial(key):
    arm = np.arange(120) % 2
    rates = np.column_stack([0.3 - 1.2 * arm, np.full(120, -2)])
    data = generators.competing_risks(key, rates, np.linspace(0.01, 2.5, 120), end=1.5)
    return data | {"covariates": arm, "times": 0.8}


def call(function, formula=F, **options):
    return methods.on_frame(function, formula, **options)


def then(function, ask, **options):
    return methods.on_frame(lambda frame, seed: ask(function(F, frame, seed=seed, **FEW, **options)))


def coefficient(imputations):
    return imputations.cox("x0")


HAZARD, SURVIVAL, TEST = "log hazard ratio", "survival at 0.8", "normal deviate"
# By public function: a method, how many rows it gives, and what it says that they are.
CASES = {
    "aft": (call(js.aft), 1, "log time ratio for x0"),
    "aipcw": (call(js.aipcw), 1, SURVIVAL),
    "analyse": (then(js.analyse, lambda analysis: analysis.estimate(js.estimands.RMST(1, "x0"))), 1, "difference in"),
    "analyse, curves": (then(js.analyse, lambda analysis: analysis.curves(by="x0")), 2, SURVIVAL),
    "analyse, sweep": (then(js.analyse, lambda analysis: analysis.sweep(RATIO, gammas=[0, 1], **SHIFT)), 2, HAZARD),
    "analyse, average": (then(js.analyse, lambda analysis: analysis.average(RATIO, prior=1, **SHIFT)), 1, HAZARD),
    "analyse, tipping": (then(js.analyse, lambda analysis: analysis.tipping_point(RATIO, **SHIFT)), 1, "tipping γ"),
    "bayesian_sensitivity": (call(js.bayesian_sensitivity, prior=0, inference="svi", **SHIFT, **FEW), 1, HAZARD),
    "buckley_james": (call(js.buckley_james, resamples=4), 1, "log time ratio"),
    "compare_methods": (call(js.compare_methods, times=[0.8], methods=["kaplan_meier", "aipcw"]), 2, SURVIVAL),
    "cox": (call(js.cox), 1, HAZARD),
    "cumulative_incidence": (call(js.cumulative_incidence, RIVALS), 4, "cumulative incidence at 0.8"),
    "event_at_next_visit": (call(js.event_at_next_visit, visits=[0.5, 1, 1.5], end="end", **ARM), None, HAZARD),
    "extreme_cases": (call(js.extreme_cases, end="end", **ARM), None, HAZARD),
    "fine_gray": (call(js.fine_gray, RIVALS, cause=1), 1, "log subdistribution hazard ratio"),
    "gamma_sensitivity": (call(js.gamma_sensitivity, gammas=[0, 1], **SHIFT, **FEW), 2, HAZARD),
    "gray_test": (call(js.gray_test, RIVALS, cause=1), 1, TEST),
    "impute_gamma": (then(js.impute_gamma, coefficient, gamma=0), 1, HAZARD),
    "impute_parametric": (then(js.impute_parametric, coefficient), 1, HAZARD),
    "impute_reference": (then(js.impute_reference, coefficient, **ARM), 1, HAZARD),
    "impute_risk_score": (then(js.impute_risk_score, lambda found: found.logrank("x0")), 1, TEST),
    "ipcw": (call(js.ipcw), 1, SURVIVAL),
    "kaplan_meier": (call(js.kaplan_meier), 2, SURVIVAL),
    "logrank": (call(js.logrank), 1, TEST),
    "pool": (methods.on_frame(lambda frame, seed: js.pool(frame["time"][:3].to_numpy(), np.ones(3))), 1, None),
    "presmoothed_kaplan_meier": (call(js.presmoothed_kaplan_meier, resamples=4), 1, SURVIVAL),
    "presmoothed_regression": (call(js.presmoothed_regression, resamples=4), 1, "log time ratio"),
    "tipping_count": (call(js.tipping_count, **ARM, **FEW), 2, "tipping count"),
    "tipping_map": (call(js.tipping_map, term="x0", applies_to=("x0 == 0", "x0 == 1"), **FEW), None, HAZARD),
    "tipping_percentile": (call(js.tipping_percentile, **ARM, **FEW), 2, "tipping percentile"),
    "tipping_point": (call(js.tipping_point, term="x0", **SHIFT, **FEW), 1, "tipping γ"),
    "weighted_kaplan_meier": (call(js.weighted_kaplan_meier), 1, SURVIVAL),
}


def test_every_function_of_data_has_a_case():
    functions = {name: each for name in js.__all__ if inspect.isfunction(each := getattr(js, name))}
    of_data = {name for name, each in functions.items() if "data" in inspect.signature(each).parameters}
    returns = {name: typing.get_type_hints(functions[name])["return"] for name in of_data - set(CASES)}
    assert not [name for name, kind in returns.items() if issubclass(kind, Result)]


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_each_public_function(name, x64):
    method, rows, said = CASES[name]
    with quietly():
        rows = rows or len(method.function(jax.random.key(0), jax.device_get(trial(jax.random.key(0)))).rows)
        study = run(Design(trial, {"x0": 0.0}), {tuple(map(str, range(rows))): method}, 2)
    table = study.to_frame()
    assert study.targets["0"][0].startswith(said) if said else not study.targets
    assert not table["failed"].any() or any("no tipping point" in str(each) for each in study.warnings)


def test_a_test_gives_the_signed_root_of_its_statistic():
    def root(frame, seed):
        return -(js.logrank(F, frame).statistic ** 0.5)

    table = run(Design(trial, {"z": 0.0}), {"test": call(js.logrank), "root": methods.on_frame(root)}, 2).to_frame()
    close(*(rows["estimate"] for _, rows in table.groupby("method", observed=True)))
    with warned("'test' estimates the normal deviate of a test, but the truth 'hr'"):
        run(Design(trial, {"hr": 0.0}), {"test": call(js.logrank)}, 2)


def test_what_is_missing_is_named_in_words():
    def bare(key):
        return generators.observe(np.arange(1.0, 9))

    def answering(answer):
        return methods.on_frame(lambda frame, seed: answer)

    for method, said in [
        (methods.Cox(), "looked for an entry 'covariates', and found none. The data set has 'end', 'event'"),
        (methods.KaplanMeier(), "looked for an entry 'times'"),
        (methods.on_frame(lambda frame, seed: frame["age"]), "looked for an entry 'age'"),
        (call(js.kaplan_meier, "Surv(time, event) ~ 1"), "no entry 'times' at which to read them"),
        (call(js.analyse, "Surv(time, event) ~ 1"), "Ask it a question first"),
        (answering(pd.DataFrame({"coef": [1.0]})), "no column 'estimate', but 'coef'"),
        (answering(pd.DataFrame({"estimate": [1.0, 2.0]}, ["b", "c"])), "returned 2 rows (b and c), and needs 1"),
        (answering(None), "holds no estimate"),
        (lambda key, data: {"coef": 1.0}, "no entry 'estimate', but 'coef'"),
        (lambda key, data: ({"b": 1.0}, None), "no value for the estimand 'a'"),
    ]:
        with refused(said):
            run(Design(bare, {"a": 0.0}), {"method": method}, 2)
    with refused("a public function and its formula"):
        methods.on_frame(js.cox)


@pytest.mark.parametrize("terms", ["x0 + z", "x0 + strata(z > 0)"])
def test_a_cox_model_says_what_it_is_adjusted_for(terms):
    def marked(key):
        return trial(key) | {"z": np.sin(np.arange(trial(key)["time"].size))}

    both = {"Plain": methods.on_frame(js.cox, F), "Adjusted": methods.on_frame(js.cox, f"Surv(time, event) ~ {terms}")}
    with warned("adjusted for z", "adjusted for nothing"):
        run(Design(marked, {"x0": 0.0}), both, 2)
