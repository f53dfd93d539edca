"""An accelerator's forms hold no loop over rows or slots, and on a CPU they give the CPU's numbers."""

import re
from contextlib import contextmanager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core import _model
from jaxsurv.engines.analytic import _problem
from jaxsurv.estimators.presmoothing import _regression
from jaxsurv.estimators.standard import _buckley_james, _cox_design, _kaplan_meier, _logrank
from jaxsurv.estimators.weighting import _ipcw
from jaxsurv.numerics import _decay, _platform
from jaxsurv.simulation import Design, generators, methods, run
from tests.support import MODEL, close, exported_for, quietly, simulated

DATA = simulated(0).assign(entry=lambda frame: 0.3 * frame["time"] * (frame.index % 3 == 0))
STRATIFIED = "Surv(entry, time, event) ~ x + strata(arm)"


def expected(**options):
    analysis = js.analyse(MODEL, DATA, end="end", engine="analytic", **options)
    return analysis.estimate(js.estimands.HazardRatio(None), gamma=1).summary()


CALLS = {
    "cox": (_cox_design, "fit_one", lambda: js.cox(STRATIFIED, DATA).summary()),
    "curves": (_kaplan_meier, "product_limits", lambda: js.kaplan_meier("Surv(time, event) ~ 1", DATA).summary()),
    "logrank": (_logrank, "_log_rank", lambda: js.logrank("Surv(time, event) ~ arm", DATA).summary()),
    "gamma": (_model, "fit_batch", lambda: js.impute_gamma(MODEL, DATA, gamma=1, end="end", m=5).time),
    "profile": (
        _model,
        "draw_block",
        lambda: js.impute_gamma(MODEL, DATA, gamma=1, end="end", m=5, profile=np.sqrt, clock="study").time,
    ),
    "donors": (
        _model,
        "complete_batch",
        lambda: js.impute_risk_score("Surv(time, event) ~ I(x > 0)", DATA, m=5).time,
    ),
    "buckley_james": (_buckley_james, "fit_batch", lambda: js.buckley_james(MODEL, DATA, resamples=10).summary()),
    "presmoothing": (_regression, "fit_batch", lambda: js.presmoothed_regression(MODEL, DATA, resamples=10).summary()),
    "ipcw": (_ipcw, "_hazard", lambda: js.ipcw(MODEL, DATA).summary(times=[1, 2])),
    "aipcw": (_ipcw, "_augmented", lambda: js.aipcw(MODEL, DATA).summary(times=[1, 2])),
    "analytic": (_problem, "solve", expected),
}
QUICK = ("cox", "gamma")
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.long) for name in CALLS]


@contextmanager
def parallel_forms():
    jax.clear_caches()
    with (
        mock.patch.object(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments)),
        mock.patch.object(_platform, "only_for_cpu", mock.Mock(value=False)),
    ):
        yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _small_data_may_warn():
    with quietly():
        yield


def longest_loop(program):
    """The largest fixed number of steps. Loops that run until something settles have none."""
    constants, longest = {}, 0
    for name, value, bound in re.findall(
        r"(%\w+) = stablehlo.constant dense<(\d+)>|compare +LT, %iterArg\w*, (%\w+)", program
    ):
        constants[name] = int(value or 0)
        longest = max(longest, constants.get(bound, 0) if bound else 0)
    return longest


@pytest.mark.parametrize("name", NAMES)
def test_no_loop_over_rows_or_slots_is_lowered_for_cuda(name, monkeypatch):
    """On these 900 rows only such a loop has over 200 steps. The analytic engine sums at nodes, as on larger data."""
    monkeypatch.setattr(_decay, "MOST_IN_TABLE", 2**16)
    module, kernel, call = CALLS[name]
    with mock.patch.dict(globals(), DATA=simulated(0, 900).assign(entry=0.0)):
        cpu, cuda = exported_for(module, kernel, call, "cpu", "cuda")
    looped, parallel = (longest_loop(each.mlir_module()) for each in (cpu, cuda))
    # A profile is drawn by cumulative sums on every platform, so its form for CPUs has no such loop either.
    fused = "jaxsurv_draw_donors" if name == "donors" else "jaxsurv_fit_cox"
    assert looped > 200 or name == "profile" or fused in cpu.mlir_module()
    assert parallel <= 200 and "@jaxsurv_" not in cuda.mlir_module()


@pytest.mark.parametrize("name", NAMES)
def test_the_parallel_form_gives_the_same_numbers(name, monkeypatch):
    monkeypatch.setattr(_decay, "MOST_IN_TABLE", 500)
    looped = CALLS[name][2]()
    with parallel_forms():
        close(CALLS[name][2](), looped, 1e-8)


@pytest.mark.parametrize("size", [1, 2, 7, 64, 65])
def test_a_recurrence_is_its_loop_and_stops_an_infinity_at_a_zero(size, x64):
    random = np.random.default_rng(size)
    factor, term = random.random(size) * (np.arange(size) % 5 != 1), random.normal(size=(size, 2))
    term[0, 0], state, loop = np.inf, np.zeros(2), []
    for own, added in zip(factor, term, strict=True):
        loop.append(state := added + (own * state if own else 0))
    close(jax.jit(_platform.recurrence)(factor, term), loop, 1e-12)
    close(jax.jit(lambda *pair: _platform.recurrence(*pair, reverse=True))(factor[::-1], term[::-1])[::-1], loop, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("method", [methods.GammaImputation(m=12), methods.RiskScore(m=3)], ids=["gamma", "donors"])
def test_a_study_is_the_same_in_turn_and_under_vmap(method):
    def trial(key):
        x = jnp.linspace(-1, 1, 40)
        seen = generators.observe(generators.proportional_times(key, x), 0.1 + jnp.arange(40) % 7)
        return seen | {"covariates": x, "gamma": 0.5, "times": 1.0}

    def numbers():
        return run(Design(trial, {"value": 1.0}), [method], 6).to_frame()[["estimate", "std_error"]]

    in_turn = numbers()
    assert np.isfinite(in_turn).all(axis=None)
    with parallel_forms():
        close(numbers(), in_turn, 1e-8)
