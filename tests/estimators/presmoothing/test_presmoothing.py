"""Regression and curves when censoring indicators are missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxsurv as js
from jaxsurv.estimators.presmoothing import _regression
from tests.support import case_data, close, expected, lowers_for_cuda, quietly, refused, simulated, warned

FORMULA = "Surv(time, event) ~ x"


def registry(seed, rows=60, missing=0.3):
    """Simulated, with E log T = −0.577 − 2x."""
    random = np.random.default_rng(seed)
    x = random.random(rows)
    failure, censoring = random.exponential(np.exp(-2 * x)), random.exponential(size=rows)
    event = np.where(random.random(rows) < missing, np.nan, failure <= censoring)
    return pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, "x": x})


def fit(data, formula=FORMULA, **options):
    with quietly():
        return js.presmoothed_regression(formula, data, **{"resamples": 20} | options)


def by_the_paper(data, probability):
    order = np.argsort(data["time"].to_numpy())
    hazard = np.asarray(probability)[order] / np.arange(len(data), 0, -1)
    weights = hazard * np.cumprod([1, *(1 - hazard[:-1])])
    return np.polyfit(data["x"].iloc[order], np.log(data["time"].iloc[order]), 1, w=np.sqrt(weights))[::-1]


def test_table_11(pbc):
    formula = "Surv(time / 365, status == 2) ~ log(bili)"
    with warned("weights sum to 0.73", "follow-up ends"):
        presmoothed = js.presmoothed_regression(formula, pbc)
    assert np.abs(presmoothed.estimates - [2.0482, -0.5691]).max() < 5e-4
    assert np.abs(fit(pbc, formula, method="kaplan_meier").estimates - [1.9308, -0.4909]).max() < 5e-4
    assert round(presmoothed.calibration().p_value, 2) == 0.62
    assert presmoothed.calibration().plot().get_ylabel() == "Observed share of events"


def test_each_set_of_weights_matches_the_papers_formula():
    data = registry(0)
    known, design = data["event"].notna().to_numpy(), np.column_stack([np.ones(60), data["x"], np.log(data["time"])])
    event = data["event"].to_numpy()
    beta = optimize.fsolve(
        lambda b: (event - special.expit(design @ b))[known] @ design[known], np.zeros(3), xtol=1e-12
    )
    fitted, found = special.expit(design @ beta), fit(data)
    close(found.presmoother.estimates, beta)
    close(found.estimates, by_the_paper(data, fitted))
    close(fit(data, method="imputed", draws=1000).estimates, by_the_paper(data, np.where(known, event, fitted)), 0.02)
    close(fit(data, method="imputed", draws=1000, impute="all").estimates, found.estimates, 0.03)
    sweep = found.sensitivity([0, 2])
    close(
        sweep.summary()["estimate"], [*found.estimates, *by_the_paper(data, special.expit(design @ beta + 2 * ~known))]
    )
    assert len(sweep.plot()) == 2
    kernel = fit(data, presmoother="kernel")
    scaled = design[:, 1:] / list(kernel.diagnostics["bandwidths"].values())
    closeness = np.exp(-0.5 * ((scaled[:, None] - scaled[known]) ** 2).sum(axis=2))
    close(kernel.estimates, by_the_paper(data, closeness @ event[known] / closeness.sum(axis=1)))


def test_known_indicators_give_the_kaplan_meier_jumps(x64):
    data = simulated(0, tied=True)
    time, event = data["time"].to_numpy(), data["event"].to_numpy() * 1.0
    weights = js.kernels.presmoothed_weights(time, event)
    table = js.kaplan_meier("Surv(time, event) ~ 1", data).summary()
    close([1 - weights[time <= t].sum() for t in table["time"]], table["estimate"], 1e-12)
    slope = jax.jit(jax.vmap(jax.grad(lambda m: js.kernels.presmoothed_weights([1.0, 2.0], m) @ jnp.array([1.0, 3.0]))))
    close(slope(np.array([[0.5, 1.0]])), [[-1, 2.25]], 1e-12)


def test_without_censoring_it_is_least_squares_and_row_order_changes_nothing():
    data = registry(1)
    complete = js.presmoothed_regression(FORMULA, data.assign(event=1), transform="identity")
    close(complete.estimates, np.polyfit(data["x"], data["time"], 1)[::-1], 1e-12)
    tied = data.assign(time=np.ceil(data["time"] * 10))
    for options in ({}, {"method": "imputed"}, {"presmoother": "kernel"}):
        close(fit(tied, **options).summary(), fit(tied.sample(frac=1, random_state=0), **options).summary(), 1e-9)


def test_every_spelling_of_missing_stays_missing():
    data = registry(2)
    status = data["event"] + 1
    blanks = [pd.Series([blank if np.isnan(x) else x for x in status], dtype=object) for blank in (None, pd.NA, "")]
    spellings = [status, status.astype("Int64"), *blanks]
    for column in spellings:
        close(fit(data.assign(status=column), "Surv(time, status == 2) ~ x").estimates, fit(data).estimates, 1e-12)
    with warned("presmoothed_regression"):
        js.cox(FORMULA, data)


def test_nonlinear_regression():
    data = registry(3)
    line = fit(data, function=lambda x, theta: theta[0] + theta[1] * x[:, 0], start=[5, 5])
    close(line.summary(), fit(data).summary(), 1e-7)
    random = np.random.default_rng(0)
    x = random.uniform(0, 3, 2000)
    failure, censoring = np.exp(2 * np.exp(-0.8 * x) + 0.3 * random.normal(size=2000)), random.exponential(15, 2000)
    event = np.where(random.random(2000) < 0.3, np.nan, failure <= censoring)
    data = pd.DataFrame({"time": np.minimum(failure, censoring), "event": event, "x": x})
    options = {"function": lambda x, theta: theta[0] * jnp.exp(-theta[1] * x[:, 0]), "start": {"top": 0, "rate": 3}}
    found = fit(data, method="imputed", presmoother="kernel", **options)
    assert found.terms == ("top", "rate") and found.diagnostics["converged"]
    assert (np.abs(found.estimates - [2, 0.8]) < 3 * found.summary()["std_error"]).all()


def test_separation_gives_the_limit():
    data = case_data("presmoothing_separation")
    with warned("separation by time"):
        curves = js.presmoothed_kaplan_meier("Surv(time, event) ~ 1", data, presmoother="time")
    answer = expected("presmoothing_separation", "complete")
    close(curves.summary(times=answer["time"])["estimate"], answer["surv"], 1e-10)
    with warned("separation by arm"):
        curves = js.presmoothed_kaplan_meier("Surv(time, event_quasi) ~ 1", data, presmoother="time + arm")
    close(
        curves.presmoothers[0].estimates, [*expected("presmoothing_separation", "quasi")["coef"].values(), np.inf], 1e-6
    )


def test_the_curve_of_each_group_recovers_the_truth():
    data = registry(4, 1000).assign(high=lambda frame: frame["x"] > 0.5)
    table = js.presmoothed_kaplan_meier(FORMULA, data, by="high").summary(times=[0.3])
    truth = np.exp(-0.3 * np.exp(np.linspace(0, 2, 2000))).reshape(2, -1).mean(axis=1)
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    np.testing.assert_allclose(table["std_error"], np.sqrt(truth * (1 - truth) / 500), rtol=0.2)


@pytest.mark.long
@pytest.mark.optimised
def test_the_check_of_censoring_has_its_level_and_its_power():
    p_values = [fit(registry(seed, 500, 0.5), resamples=2).diagnostics["censoring_p_value"] for seed in range(100)]
    close(np.quantile(p_values, [0.25, 0.5, 0.75]), [0.25, 0.5, 0.75], 0.13)
    data = registry(0, 500)
    with warned("Censoring depends on the covariates"):
        js.presmoothed_regression(FORMULA, data.assign(event=1 - data["event"]))


@pytest.mark.parametrize(
    ("change", "options", "facts"),
    [
        ({"event": np.nan}, {}, ["no known indicator"]),
        ({}, {"method": "kaplan_meier"}, ["is missing", "Stute"]),
        ({"time": np.arange(60)}, {}, ["time of 0", "log time"]),
        ({"time": np.arange(60)}, {"transform": "sqrt"}, ["time of 0", "presmoother"]),
        ({}, {"function": lambda x, t: jnp.log(t[0] * x[:, 0]), "start": [-1]}, ["did not converge", "`start`"]),
        ({}, {"function": lambda x, t: np.exp(t[0] * x[:, 0]), "start": [1]}, ["jax.numpy"]),
        ({}, {"function": lambda x, t: t[0] * x[0], "start": [1]}, ["x[:, 0]"]),
    ],
)
def test_refusals(change, options, facts):
    with refused(*facts):
        fit(registry(0).assign(**change), **options)


def test_lowers_for_cuda():
    assert lowers_for_cuda(_regression, "fit_batch", lambda: fit(registry(0)))


def test_short_follow_up_warns_when_the_presmoother_hides_it():
    random = np.random.default_rng(0)
    x, failure = random.normal(size=500), random.exponential(size=500)
    censoring = np.minimum(random.exponential(2, 500), random.uniform(1.5, 1.7, 500))  # dropout, and the study's end
    data = pd.DataFrame({"x": x, "time": np.minimum(failure, censoring), "event": 1 * (failure <= censoring)})
    left = js.kaplan_meier("Surv(time, event) ~ 1", data).summary()["estimate"].min()
    with warned(f"as they are, the weights sum to {1 - left:.2f}"):
        fit = js.presmoothed_regression("Surv(time, event) ~ x", data, resamples=2)
    assert fit.diagnostics.weight_sum > 0.9
