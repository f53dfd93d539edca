"""The ready methods give the public functions' answers, and the generators their stated distributions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.simulation import Design, generators, methods, run
from tests.support import close, quietly, refused

TIMES, FORMULA = [0.3, 0.8], "Surv(time, event) ~ x0 + x1"


def generate(key):
    keys = jax.random.split(key, 3)
    x = jax.numpy.stack([jax.random.normal(keys[0], (60,)), np.arange(60) % 2], axis=1)
    failure = generators.proportional_times(keys[1], x @ np.array([0.5, -0.5]))
    return generators.dependent_censoring(keys[2], failure, 0.5 * x[:, 0] - 1) | {
        "covariates": x,
        "times": np.array(TIMES),
    }


def curve(function, formula=FORMULA, **options):
    return lambda frame, seed: function(formula, frame, **options).summary(times=TIMES)


def pooled_curve(impute, **options):
    return lambda frame, seed: impute(FORMULA, frame, **options).kaplan_meier().summary(times=TIMES)


def slopes(function, **options):
    return lambda frame, seed: function(FORMULA, frame, **options).summary().iloc[-2:]


PAIRS = {
    "cox": (methods.Cox(), slopes(js.cox)),
    "aft": (methods.Aft("loglogistic", report=(1, 2)), slopes(js.aft, dist="loglogistic")),
    "presmoothed": (methods.Presmoothed(report=(1, 2)), slopes(js.presmoothed_regression, resamples=2)),
    "buckley_james": (methods.BuckleyJames(report=(1, 2)), slopes(js.buckley_james, resamples=2)),
    "kaplan_meier": (methods.KaplanMeier(), curve(js.kaplan_meier, "Surv(time, event) ~ 1")),
    "weighted": (methods.WeightedKaplanMeier(column=1), curve(js.weighted_kaplan_meier, "Surv(time, event) ~ x1")),
    "ipcw": (methods.Ipcw(), curve(js.ipcw)),
    "ipcw_aft": (methods.Ipcw("lognormal", resamples=0), curve(js.ipcw, model="lognormal", resamples=2)),
    "aipcw": (methods.Aipcw(), curve(js.aipcw)),
    "presmoothed_curve": (methods.PresmoothedKaplanMeier(), curve(js.presmoothed_kaplan_meier, resamples=2)),
}
# With no resamples, these give no errors.
BOOTSTRAPPED = {"presmoothed", "buckley_james", "ipcw_aft", "presmoothed_curve"}


@pytest.mark.long
@pytest.mark.parametrize("name", PAIRS)
def test_a_ready_method_is_the_public_function(name):
    ready, public = PAIRS[name]
    with quietly():
        table = run(
            Design(generate, {"a": 0, "b": 0}), {"ready": ready, "public": methods.on_frame(public)}, 3
        ).to_frame()
    ours, theirs = (rows for _, rows in table.groupby("method", observed=True))
    close(ours["estimate"], theirs["estimate"], 2e-3 if name == "buckley_james" else 1e-6)
    assert not ours["failed"].any()
    if name in BOOTSTRAPPED:
        assert ours["std_error"].isna().all()
    else:
        assert (ours["std_error"] > 0).all()
        close(ours["std_error"], theirs["std_error"], 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ready", "public"),
    [
        (methods.PresmoothedKaplanMeier(resamples=999), curve(js.presmoothed_kaplan_meier, resamples=999)),
        (methods.Parametric(m=400), pooled_curve(js.impute_parametric, m=400)),
        (methods.RiskScore(m=400), pooled_curve(js.impute_risk_score, m=400)),
    ],
    ids=["bootstrap", "parametric", "donors"],
)
def test_a_ready_method_that_resamples_is_the_public_function_within_monte_carlo_error(ready, public):
    """With 400 imputations the two estimates differ by under √(2 / 400) = 0.07 of an error, in standard deviation."""
    with quietly():
        study = run(Design(generate, {"a": 0, "b": 0}), {"ready": ready, "public": methods.on_frame(public)}, 2)
    ours, theirs = (rows.reset_index() for _, rows in study.to_frame().groupby("method", observed=True))
    close((ours["estimate"] - theirs["estimate"]) / theirs["std_error"], 0, 0.2)
    close(ours["std_error"] / theirs["std_error"], 1, 0.12)


@pytest.mark.long
def test_jump_to_reference_recovers_its_truth_with_errors_above_its_spread():
    def trial(key):
        keys, arm = jax.random.split(key), np.arange(300) % 2
        dropout = generators.proportional_times(keys[0], np.zeros(300))
        failure = generators.shift_after(generators.proportional_times(keys[1], -0.8 * arm), dropout, 0.8 * arm)
        return generators.observe(failure, dropout, 1.0) | {"covariates": arm}

    chosen = {"whole": methods.Cox(uncensored=True), "jump": methods.JumpToReference(), "plain": methods.Cox()}
    table = run(Design(trial, {"arm": 0}), chosen, 200).summary().set_index("method")
    gaps = (table["mean"] - table["mean"]["whole"]) / np.hypot(table["mean_mc_error"], table["mean_mc_error"]["whole"])
    assert abs(gaps["jump"]) < 3 < abs(gaps["plain"])
    assert table["model_se"]["jump"] > 1.1 * table["empirical_se"]["jump"]


def test_generators(x64):
    key, zeros, grid = jax.random.key(0), np.zeros(5000), np.linspace(0, 2, 21)
    samples = [
        (generators.proportional_times(key, zeros + np.log(8), 3), stats.weibull_min(3, scale=0.5)),
        (generators.accelerated_times(key, zeros + 1, 0.5, "loglogistic"), stats.fisk(2, scale=np.e)),
        (
            generators.shift_after(generators.proportional_times(key, zeros, 2), zeros, np.log(4), 2),
            stats.weibull_min(2, scale=0.5),
        ),
        (generators.marker_paths(key, grid, zeros + 1, 0.5, 2.0)[:, -1], stats.norm(2, 8**0.5)),
        (generators.times_from_hazards(key, grid, np.full((5000, 21), 0.5)), stats.expon(scale=2)),
    ]
    assert max(stats.kstest(sample, truth.cdf).statistic for sample, truth in samples) < 0.025
    hidden = generators.hide_indicators(key, {"event": zeros == 0}, np.log(3))
    close([hidden["known"].mean(), hidden["event"].mean()], 0.25, 0.02)


def projection_error_by_sums(time, event, x, at):
    """Martingale sums on a subjects × times table, for data without ties."""
    order = np.argsort(time)
    time, event, x = time[order], event[order], x[order]
    frame = pd.DataFrame({"time": time, "left": ~event, "x0": x[:, 0], "x1": x[:, 1]})
    fit = js.cox("Surv(time, left) ~ x0 + x1", frame)
    rate, present = np.exp(x @ fit.summary()["estimate"].to_numpy()), np.tri(time.size)
    total = rate @ present
    jumps, mean = ~event / total, present.T @ (rate[:, None] * x) / total[:, None]
    information = (x.T * rate * (present @ jumps)) @ x - (mean.T * ~event) @ mean
    weights = present * np.exp(present * rate[:, None] * (np.cumsum(jumps) - jumps))
    counted = event & (time <= at)
    hazard = counted * np.diag(weights) / weights.sum(axis=0)
    steps = weights * (np.diag(counted) - hazard) / weights.sum(axis=0)
    later = rate[:, None] * (np.cumsum(steps[:, ::-1], axis=1)[:, ::-1] - steps)
    slope = (later @ jumps) @ x - (later.sum(axis=0) * jumps) @ mean
    explained = np.sum((later.sum(axis=0) * jumps) ** 2) + slope @ np.linalg.solve(information, slope)
    return np.prod(1 - hazard) * np.sqrt(np.sum(steps.sum(axis=1) ** 2) - explained)


def test_the_papers_errors_for_ipcw(x64):
    data = jax.device_get(jax.jit(generate)(jax.random.key(0)))
    errors = jax.jit(methods.Ipcw(errors="projection"))(jax.random.key(0), data)[1]
    close(errors, [projection_error_by_sums(data["time"], data["event"], data["covariates"], t) for t in TIMES], 1e-7)


def test_ready_methods_check_their_numbers_and_take_an_empty_model(x64):
    for method, options in [
        (methods.Ipcw, {"truncate": 0}),
        (methods.RiskScore, {"neighbors": 0}),
        (methods.RiskScore, {"censoring_weight": 5}),
        (methods.Parametric, {"m": 1}),
    ]:
        with refused(*options):
            method(**options)
    data = jax.device_get(jax.jit(generate)(jax.random.key(0)))
    frame = pd.DataFrame(data["covariates"], columns=["x0", "x1"]).assign(time=data["time"], event=data["event"])
    with quietly():
        public = js.aipcw(FORMULA, frame, censoring="1").summary(times=TIMES)
    close(jax.jit(methods.Aipcw(censoring_columns=()))(jax.random.key(0), data)[0], public["estimate"], 1e-6)
