"""Gradients through a whole analysis equal finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.estimands import RMST, CumulativeIncidence, HazardRatio, TimeRatio
from jaxsurv.simulation import generators, methods
from tests.support import MODEL, close, quietly, refused, simulated

DATA = simulated(0).assign(cause=lambda data: data["event"] * (1 + (np.arange(60) % 3 == 0)))
CAUSES = "Competing(time, cause) ~ arm + x"


def slopes_agree(function, point):
    """Along one direction, for each of the two numbers that the function gives."""
    direction, step = np.random.default_rng(1).normal(size=point.shape), 1e-5
    both = jax.jit(lambda point: jnp.concatenate(function(point)[:2]))
    differences = (both(point + step * direction) - both(point - step * direction)) / (2 * step)
    slopes = np.sum(np.reshape(jax.jit(jax.jacrev(both))(point) * direction, (2, -1)), axis=1)
    assert np.abs(differences).min() > 1e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "estimand"),
    [
        (MODEL, HazardRatio("arm")),
        (MODEL, TimeRatio("arm")),
        (CAUSES, CumulativeIncidence(8, "arm", cause=1, adjust=True, method="doubly_robust")),
    ],
)
def test_the_function_of_each_subjects_gamma(formula, estimand, x64):
    with quietly():
        analysis = js.analyse(formula, DATA, end="end", engine="analytic")
        function = analysis.function(estimand)
    slopes_agree(function, np.tile(0.3 * DATA["x"].to_numpy(), (1 + (formula == CAUSES), 1)))


def test_the_function_gives_the_estimates_under_vmap_and_asks_for_float64():
    analysis, ratio = js.analyse(MODEL, DATA, end="end", engine="analytic"), HazardRatio("arm")
    function, gammas = analysis.function(ratio), np.array([-np.inf, 1.0, np.inf])
    table = analysis.sweep(ratio, applies_to=1, gammas=gammas).summary()
    with jax.enable_x64(True):
        close(
            np.hstack(jax.vmap(function)(gammas)), np.column_stack([table["estimate"], table["std_error"] ** 2]), 1e-7
        )
    with refused("float64", "jax.enable_x64"):
        jax.jit(function)(1.0)
    with refused("shape (3,)"):
        function(gammas)
    with refused(".function(estimand)"):
        jax.grad(lambda gamma: analysis.estimate(ratio, gamma))(1.0)


def trial(key):
    keys, arm = jax.random.split(key), jnp.arange(80) % 2
    failure, dropout = (
        generators.proportional_times(key, log) for key, log in zip(keys, (-0.5 * arm, 0.0 * arm - 1), strict=True)
    )
    covariates = jnp.column_stack([arm, jnp.sin(jnp.arange(80.0))])
    return generators.observe(failure, dropout, 1.5) | {"covariates": covariates, "gamma": 0.5 * arm}


@pytest.mark.long
@pytest.mark.parametrize(("entry", "estimand"), [("gamma", RMST(1.0, "x0")), ("sampling_weight", HazardRatio("x0"))])
def test_a_simulations_method_in_gamma_and_in_the_weights(entry, estimand, x64):
    key, method = jax.random.key(0), methods.Analysis(estimand, gamma="gamma", engine="analytic")
    slopes_agree(lambda values: method(key, trial(key) | {entry: values}), np.linspace(0.5, 1.5, 80))
