"""A compiled program is shared only while all that the user's code reads is as it was."""

from dataclasses import dataclass
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.runtime import Static, compiled
from jaxsurv.simulation import Design, methods, run
from tests.support import close, compiling, quietly, refused, simulated

TAU, SETTINGS = 3.0, SimpleNamespace(tau=3.0)
FORMULA, DATA = "Surv(time, event) ~ arm + x", simulated(0)


def gain(times, survival, tau):
    return (survival[1] - survival[0])[:-1] @ jnp.diff(times.clip(0, tau))


def by_global(times, survival):
    return gain(times, survival, TAU)


def by_helper(times, survival):
    return by_global(times, survival)


def by_attribute(times, survival):
    return gain(times, survival, SETTINGS.tau)


@dataclass(frozen=True)
class Horizon(js.estimands.Estimand):
    null = None

    def estimate(self, cohort):
        return TAU, 1 / cohort.weight.sum()


@pytest.fixture
def set_tau(monkeypatch):
    def change(tau):
        monkeypatch.setitem(globals(), "TAU", tau)
        monkeypatch.setattr(SETTINGS, "tau", tau)

    return change


@pytest.mark.parametrize("function", [by_global, by_helper, by_attribute])
def test_a_function_of_the_curves_sees_a_variable_change(function, set_tau):
    analysis, estimand = js.analyse(FORMULA, DATA, end="end", m=4), js.estimands.FromCurves(function, "arm")
    for tau in 3.0, 6.0:
        set_tau(tau)
        with quietly():
            close(analysis.estimate(estimand).estimates, analysis.estimate(js.estimands.RMST(tau, "arm")).estimates)


def test_a_frozen_class_is_compiled_again_only_when_a_variable_has_changed(set_tau):
    for tau, new in (4.5, True), (4.5, False), (7.5, True):
        set_tau(tau)
        with compiling() as names:
            close(js.analyse(FORMULA, DATA, end="end", m=4).estimate(Horizon()).estimates, [tau])
        assert ("analyse_batch" in names) == new


def test_a_study_sees_a_variable_change_in_its_design_and_its_methods(set_tau):
    def generate(key):
        time = jnp.arange(1.0, 41)
        return {"time": time, "event": time % 2 == 0, "end": time, "covariates": time % 3, "y": jnp.array(TAU)}

    design = Design(generate, {"tau": 0.0})
    asked = {
        "design": lambda key, data: (data["y"], None),
        "function": lambda key, data: (SETTINGS.tau, None),
        "ready": methods.Analysis(Horizon(), m=2),
    }
    for tau in 3.0, 6.0:
        set_tau(tau)
        with quietly():
            close(run(design, asked, 2).to_frame()["estimate"], tau)


def test_a_class_that_may_change_is_not_compiled_for_each_imputation_of_the_covariates():
    class Rate(js.estimands.Estimand):
        null = None

        def estimate(self, cohort):
            return cohort.weight @ cohort.event / (cohort.weight @ cohort.time), 1.0

    data = DATA.assign(x=np.where(DATA.index % 7, DATA["x"], np.nan))
    with compiling() as names:
        js.analyse(FORMULA, data, end="end", missing="impute", m=4).estimate(Rate())
    assert names.count("analyse_batch") == 1


def test_a_subclass_with_an_attribute_of_its_own_is_told_apart():
    class Child(Horizon):
        def __init__(self, tau):
            self.tau = tau

        def estimate(self, cohort):
            return self.tau, 1 / cohort.weight.sum()

    analysis = js.analyse(FORMULA, DATA, end="end", m=4)
    close([analysis.estimate(Child(tau)).estimates.item() for tau in (3.0, 6.0)], [3, 6])


def test_a_program_that_is_traced_after_a_change_is_not_kept_for_the_earlier_value(set_tau):
    program = compiled("function")(lambda function: function.value[0]())

    def tau():
        return TAU

    early = Static(tau)
    set_tau(6.0)
    assert program(function=early).item() == 6
    set_tau(3.0)
    assert program(function=Static(tau)).item() == 3


def test_a_nonlinear_regression_sees_a_variable_change(set_tau):
    def line(x, theta):
        return theta[0] + theta[1] * x[:, 0] / TAU

    slopes = []
    for tau in 3.0, 6.0:
        set_tau(tau)
        with quietly():
            fit = js.presmoothed_regression("Surv(time, event) ~ x", DATA, function=line, start=[0, 0], resamples=20)
        slopes.append(fit.estimates.iloc[1] / tau)
    close(*slopes, 1e-6)


@pytest.mark.parametrize("generate", [lambda key: {"y": jnp.array(TAU)}, lambda key: {"y": jnp.array(SETTINGS.tau)}])
def test_a_study_is_neither_extended_nor_resumed_on_other_data_sets(generate, set_tau, tmp_path):
    design, method = Design(generate, {"tau": 0.0}), lambda key, data: (data["y"], None)
    study = run(design, {"first": method}, 2, checkpoint=tmp_path)
    set_tau(6.0)
    with refused("it would make other data sets"):
        study.extend({"second": method})
    with refused("is from another study"):
        run(design, {"first": method}, 4, checkpoint=tmp_path)
    set_tau(3.0)
    close(study.extend({"second": method}).to_frame()["estimate"], 3)
    close(run(design, {"first": method}, 4, checkpoint=tmp_path).to_frame()["estimate"], 3)
