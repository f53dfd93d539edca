"""The generators of a registry's shapes, and `methods.Analysis` on them."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.simulation import generators, methods, run
from tests.simulation import shapes


def test_competing_risks_have_the_chances_that_algebra_gives():
    rates, gamma, left = np.array([0.5, 1.0]), np.array([1.0, -1.0]), 0.4
    data = generators.competing_risks(jax.random.key(0), np.log(np.tile(rates, (200_000, 1))), left, gamma=gamma)
    stays, later = np.exp(-rates.sum() * left), rates * np.exp(gamma)
    assert np.mean(data["cause"] == 1) == pytest.approx((1 - stays) / 3, abs=0.004)
    assert np.mean(data["full_cause"] == 1) == pytest.approx(
        (1 - stays) / 3 + stays * later[0] / later.sum(), abs=0.004
    )


def test_a_method_that_would_ignore_a_shape_refuses_it():
    with pytest.raises(js.DataError, match="'sampling_weight', which this method would ignore"):
        run(shapes.design("weights", 0.0), {"curve": methods.KaplanMeier([1.0])}, replicates=2)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["analytic", "imputation"])
def test_every_shape_at_once_gives_what_a_frame_does(engine):
    estimand, gamma = js.estimands.CumulativeIncidence(2, "arm", cause=1), {1: 1.0, "unknown": {2: 1.0}}
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 3)
        data = generators.hide_causes(keys[0], shapes.simulate("late entry", 500)(keys[1]), -1.0)
        data = generators.split_rows(
            generators.sample_unequally(keys[2], data, 0.5 + 0.4 * data["arm"], 300), np.linspace(0.1, 2, 300)
        )
        method = methods.Analysis(estimand, gamma=gamma, engine=engine, terms="arm + changed", m=500)
        estimate, error, _ = (each.item() for each in jax.jit(method)(keys[0], data))
    frame = pd.DataFrame({name: np.asarray(values) for name, values in data.items() if values.ndim == 1})
    formula = "Competing(at_risk_from, time, cause, unknown=-1) ~ arm + changed"
    analysis = js.analyse(formula, frame, end="end", id="last_row", weights="sampling_weight", engine="analytic")
    expected = analysis.estimate(estimand, gamma).summary().iloc[0]
    assert estimate == pytest.approx(expected["estimate"], abs=error * (1e-6 if engine == "analytic" else 0.15))
    assert error == pytest.approx(expected["std_error"], rel=1e-6 if engine == "analytic" else 0.05)
