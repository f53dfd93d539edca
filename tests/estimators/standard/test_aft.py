"""Accelerated failure time models, beyond their agreement with R."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.numerics._aft import DISTRIBUTIONS, inverse_log_survival, log_survival
from tests.support import MODEL, close, quietly, refused, simulated


@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_the_public_likelihood_peaks_at_the_fit_and_is_finite_in_the_tails(dist, x64):
    data = simulated(0)
    fit = js.aft(MODEL, data, dist=dist)
    arrays = data[["arm", "x"]].to_numpy(), data["time"].to_numpy(), data["event"].to_numpy()
    both = jax.jit(jax.value_and_grad(lambda *at: js.kernels.aft_log_likelihood(*at, *arrays, dist=dist), (0, 1)))
    value, (slope, in_scale) = both(fit.estimates.to_numpy(), np.log(fit.scale))
    close([value, *slope, in_scale], [fit.log_likelihood, 0, 0, 0, 0])
    for intercept in (-2000.0, 2000.0):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both(np.array([intercept, 0, 0]), 0.0)))


@pytest.mark.parametrize(
    ("dist", "errors"), [("weibull", stats.gumbel_l), ("lognormal", stats.norm), ("loglogistic", stats.logistic)]
)
def test_survival_functions_and_their_inverses(dist, errors, x64):
    z = np.array([-30, -8, -1, 0, 0.5, 5, 19.9, 20.1, 35, 200])
    np.testing.assert_allclose(jax.jit(log_survival, static_argnums=1)(z, dist), errors.logsf(z), rtol=1e-12)
    close(jax.jit(inverse_log_survival, static_argnums=1)(errors.logsf(z), dist), z, 1e-11)


def test_units_and_row_order_change_nothing():
    data = simulated(1)
    other = data.assign(time=data["time"] * 1e7, x=data["x"] * 1e-5 + 3).sample(frac=1, random_state=0)
    for function in (js.aft, js.buckley_james):
        with quietly():
            first, second = function(MODEL, data).estimates, function(MODEL, other).estimates
        close([second["arm"], second["x"] * 1e-5], first[["arm", "x"]])


def test_buckley_james_errors_are_those_of_least_squares_without_censoring():
    random = np.random.default_rng(1)  # seed 0 would repeat x as the noise
    data = simulated(0, 300).assign(event=1, time=lambda frame: np.exp(frame["x"] + random.normal(size=300)))
    design = np.column_stack([np.ones(300), data[["arm", "x"]]])
    errors = js.buckley_james(MODEL, data).summary()["std_error"]
    inverse, logs = np.linalg.pinv(design), np.log(data["time"].to_numpy())
    sandwich = np.sqrt(inverse**2 @ (logs - design @ inverse @ logs) ** 2)  # what resampling subjects estimates
    np.testing.assert_allclose(errors, sandwich, rtol=3 / np.sqrt(2 * 500))  # 3 Monte Carlo errors


def test_the_pooled_fit_is_rubins_rules_on_single_fits():
    imputations = js.impute_parametric(MODEL, simulated(2), m=4)

    def single(data):
        fit = js.aft("Surv(imputed_time, imputed_event) ~ arm", data, dist="lognormal")
        return fit.estimates, fit.covariance

    close(imputations.aft("arm", dist="lognormal").summary(), imputations.apply(single).summary(), 1e-5)


def test_refusals():
    data = simulated(0)
    with refused("no strata", "C(site)"):
        js.aft(MODEL + " + strata(site)", data)
    with refused("always has an intercept"):
        js.aft(MODEL + " - 1", data)
    with refused("scale is 0"):
        js.aft(MODEL, data.assign(time=np.exp(data["x"]), event=1))
    with refused("`dist`", "'loglogistic'"):
        js.aft(MODEL, data, dist="gamma")
