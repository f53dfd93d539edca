"""Each limit is refused at once, in a process whose memory and time are capped; and similar data compiles nothing."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engines.imputation import _engine
from tests.support import HERE, MODEL, close, quietly, simulated

_CAPPED = """
import resource, signal, sys, numpy as np, pandas as pd, jaxsurv as js
from tests.support import MODEL, simulated
from tests.simulation.toy import DESIGN, METHODS
data, large = simulated(0), simulated(0, 120_000).assign(id=range(120_000), day=0)
large = large.assign(a=large["id"] % 60, b=large["id"] % 97)
js.gamma_sensitivity(MODEL, data, applies_to=1, end='end', m=2)
js.compare_methods, js.tipping_map, js.presmoothed_regression, js.read_table
with open(sys.argv[1], "wb") as file:
    file.truncate(2**32 + 1)
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**30, resource.RLIM_INFINITY))
for call in sys.argv[2:]:
    signal.setitimer(signal.ITIMER_VIRTUAL, 5)  # five seconds of processor time, which ends the process
    try:
        eval(call)
    except js.DataError as error:
        print(error)
"""
LIMITS = {
    "js.impute_gamma(MODEL, data, gamma=0, m=10**10)": "1,000,000",
    "js.impute_risk_score(MODEL, large, m=10**6)": "GiB is at hand. Lower `m`",
    "js.impute_parametric(MODEL, large, m=10**6)": "GiB is at hand. Lower `m`",
    "js.impute_gamma(MODEL, large, gamma=0, chunk_size=10**5)": "Lower `chunk_size`",
    "js.gamma_sensitivity(MODEL, data, applies_to=1, end='end', gammas=range(10**10))": "limit is",
    "js.gamma_sensitivity(MODEL, data, applies_to=1, end='end', gammas=range(10**4), m=10**6)": "GiB is at hand",
    "js.tipping_map(MODEL, data, term='x', applies_to=(1, 1), end='end', gammas=range(101))": "2 to 100",
    "js.cox('Surv(time, event) ~ C(id)', large)": "If it is an id",
    "js.cox('Surv(time, event) ~ C(a):C(b)', large)": "limit is 1,000",
    "js.cox('Surv(time, event) ~ bs(x, df=900)', large)": "GiB is at hand",
    "js.cox('Surv(time, event) ~ ' + 'log(' * 31 + 'x' + ')' * 31, data)": "limit is 30",
    "js.cox('Surv(time, event) ~ ' + '*'.join(f'v{k}' for k in range(40)), data)": "limit is 20,000",
    "js.cox('Surv(time, event) ~ ' + 'x + ' * 10**4 + 'x', data)": "limit is 20,000",
    "js.cox(MODEL, pd.DataFrame(index=range(10**9)))": "limit is 50,000,000",
    "js.aipcw(MODEL, large)": "100,000",
    "js.impute_risk_score(MODEL, large, visits=large, id='id', visit_time='day', m=2)": "20,000",
    "js.presmoothed_regression(MODEL, large, presmoother='kernel')": "50,000",
    "js.presmoothed_regression(MODEL, data, resamples=10**10)": "1,000,000",
    "js.read_table(sys.argv[1])": "limit is 4",
    "js.simulation.run(DESIGN, METHODS, 10**8)": "limit is 100,000,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_limit_is_refused_within_the_caps(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", _CAPPED, str(tmp_path / "huge.csv"), *LIMITS]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    for fact, message in zip(LIMITS.values(), done.stdout.splitlines(), strict=True):
        assert fact in message


def test_a_second_data_set_of_a_similar_size_compiles_nothing(caplog):
    def analyse(data):
        js.cox(MODEL, data), js.aft(MODEL, data), js.ipcw(MODEL, data).summary(), js.presmoothed_regression(MODEL, data)
        (
            js.gamma_sensitivity(MODEL, data, applies_to=1, end="end", m=len(data)),
            js.impute_risk_score(MODEL, data, m=5).kaplan_meier(),
        )

    with quietly():
        analyse(simulated(0, 55))
        with jax.log_compiles(True):
            jax.jit(lambda x: x + 1)(1)
            assert "Compiling" in caplog.text
        caplog.clear()
        jax.config.update("jax_log_compiles", True)  # the setting must reach the threads too
        try:
            analyse(simulated(1, 61))
        finally:
            jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text


def test_imputations_too_large_to_keep_are_drawn_again_and_the_same(monkeypatch):
    kept = js.impute_gamma(MODEL, simulated(0), gamma=1, end="end", m=60)
    monkeypatch.setattr(_engine, "_MOST_STORED", 0)
    again = js.impute_gamma(MODEL, simulated(0), gamma=1, end="end", m=60)
    close(again.dataset(-1)["imputed_time"], kept.time[-1], 0)
    close(again.cox().summary(), kept.cox().summary(), 1e-12)


def test_normal_draws_of_beta_agree_with_the_bootstrap(trial):
    options = {"formula": "Surv(time, event) ~ arm + severity", "data": trial, "gamma": "arm", "end": "end", "m": 400}
    short, full = js.impute_gamma(**options, parameters="normal"), js.impute_gamma(**options)
    first, second = short.cox().summary(), full.cox().summary()
    assert (np.abs(first["estimate"] - second["estimate"]) < 0.15 * second["std_error"]).all()
    np.testing.assert_allclose(first["std_error"], second["std_error"], rtol=0.05)
    assert "baseline hazard's uncertainty is left out" in " ".join(repr(short).split())


def test_the_path_for_many_rows_gives_the_same_fit(monkeypatch):
    data = simulated(0, tied=True).assign(entry=lambda frame: frame["time"] * (frame.index % 2) / 2)
    formula = "Surv(entry, time, event) ~ arm + x + strata(site)"
    usual = js.cox(formula, data, weights="end")
    monkeypatch.setattr("jaxsurv.estimators.standard._cox_design._MANY_ROWS", 0)
    close(js.cox(formula, data, weights="end").summary(), usual.summary(), 1e-6)
