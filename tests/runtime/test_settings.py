"""The caller's settings, compiling, and lowering for a GPU."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxsurv as js
from jaxsurv.core import _estimator, _model
from jaxsurv.estimators.standard import _bootstrap
from tests.support import MODEL, close, compiling, lowers_for_cuda, quietly, simulated


def sweep(data, **options):
    with quietly():
        return js.gamma_sensitivity(MODEL, data, applies_to="arm", gammas=[0, 1], end="end", **({"m": 4} | options))


def test_float64_does_not_leak():
    sweep(simulated(0))
    assert not jax.config.jax_enable_x64
    assert jnp.ones(1).dtype == jnp.float32


def test_the_callers_settings_change_no_result():
    expected = sweep(simulated(0)).summary().iloc[:, 2:]
    with jax.threefry_partitionable(False), jax.numpy_rank_promotion("raise"), jax.default_prng_impl("rbg"):
        close(sweep(simulated(0)).summary().iloc[:, 2:], expected, 0)


def test_new_data_of_a_similar_size_compiles_nothing():
    jax.clear_caches()
    with compiling() as first:
        sweep(simulated(0, rows=55))
    with compiling() as second:
        sweep(simulated(1, rows=63), m=70, seed=5)
    assert "complete_batch" in first and second == []


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (_bootstrap, "_resample_batch"),
        (_model, "fit_batch"),
        (_estimator, "analyse_batch"),
        (_model, "complete_batch"),
    ],
)
def test_the_sweep_lowers_for_cuda(module, name):
    assert lowers_for_cuda(module, name, lambda: sweep(simulated(0)))


def test_importing_loads_nothing_heavy():
    code = "import sys, jaxsurv.cli; print(sorted({'jax', 'pandas', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
