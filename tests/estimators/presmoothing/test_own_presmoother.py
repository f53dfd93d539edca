"""A presmoother of the user's own."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxsurv as js
from tests.estimators.presmoothing.test_presmoothing import FORMULA, by_the_paper, fit, registry
from tests.support import close, refused, warned

DATA = registry(0).set_axis(np.arange(60)[::-1] + 100)


def logistic(frame):
    """The default presmoother, written apart."""
    design = np.column_stack([np.ones(len(frame)), frame["x"], np.log(frame["time"])])
    known, beta = frame["event"].notna().to_numpy(), np.zeros(3)
    x, event = design[known], frame["event"].to_numpy()[known]
    for _ in range(20):
        p = special.expit(x @ beta)
        beta += np.linalg.solve((x.T * p * (1 - p)) @ x, (event - p) @ x)
    return special.expit(design @ beta)


@pytest.mark.parametrize("options", [{}, pytest.param({"method": "imputed", "shift": 1}, marks=pytest.mark.long)])
def test_a_function_is_refitted_in_each_sample_as_ours_is(options):
    own, ours = fit(DATA, presmoother=logistic, **options), fit(DATA, **options)
    close(own.summary(), ours.summary(), 1e-6)
    close(own.calibration(5).statistic, ours.calibration(5).statistic)
    close(own.sensitivity([2]).summary()["std_error"], ours.sensitivity([2]).summary()["std_error"], 1e-6)
    assert own.diagnostics["censoring_p_value"] == ours.diagnostics["censoring_p_value"]
    assert "leave out" not in repr(own)


@pytest.mark.long
def test_curves_by_group():
    data = registry(1, rows=200).assign(arm=np.arange(200) % 2)
    own, ours, fixed = (
        js.presmoothed_kaplan_meier(FORMULA, data, by="arm", resamples=20, presmoother=each)
        for each in (logistic, None, logistic(data))
    )
    close(own.summary(times=[0.2, 0.5]), ours.summary(times=[0.2, 0.5]), 1e-6)
    assert "leave out" in " ".join(fixed.notes)


def test_probabilities_stay_with_their_rows_and_say_what_is_left_out():
    chances = pd.Series(np.random.default_rng(0).uniform(0.3, 1, 60), DATA.index)
    gapped = DATA.assign(x=DATA["x"].mask(DATA.index == 150))
    for given in (chances.to_numpy(), chances.sort_values()):
        found = fit(gapped, presmoother=given)
        close(found.estimates, by_the_paper(DATA.drop(150), chances.drop(150)))
    assert "leave out the doubt" in " ".join(found.notes) and "leave out" in " ".join(found.sensitivity([1]).notes)
    looked_up = fit(gapped.assign(p=chances), presmoother=lambda frame: frame["p"])
    close(looked_up.summary(), found.summary())


def test_a_sample_with_no_probabilities_is_drawn_again():
    def choosy(frame):
        return logistic(frame) * (np.nan if (frame["time"] == DATA["time"].max()).sum() > 1 else 1)

    with warned("the presmoother gave no probabilities"):
        js.presmoothed_regression(FORMULA, DATA, presmoother=choosy, resamples=20)


@pytest.mark.parametrize(
    ("given", "fact"),
    [
        (np.full(59, 0.5), "each of the 60 rows"),
        (np.full(60, 1.5), "from 0 to 1"),
        (pd.Series(np.full(60, 0.5)), "index"),
        (lambda frame: frame["event"], "missing"),
        (lambda frame: np.full((len(frame), 2), 0.5), "shape (60, 2)"),
        (lambda frame: logistic(DATA), "belong to other rows"),
    ],
)
def test_refusals(given, fact):
    with refused(fact):
        fit(DATA, presmoother=given)
