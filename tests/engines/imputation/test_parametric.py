"""Imputation from an accelerated failure time model."""

import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv.core import _model
from tests.support import MODEL, close, lowers_for_cuda, quietly, simulated

ERRORS = {"weibull": stats.gumbel_l, "exponential": stats.gumbel_l, "lognormal": stats.norm}
ERRORS["loglogistic"] = stats.logistic


@pytest.mark.parametrize(
    ("dist", "parameters", "gamma"), [*((dist, "bootstrap", 0) for dist in ERRORS), ("weibull", "normal", 1.5)]
)
def test_draws_follow_the_fitted_residual_distribution(dist, parameters, gamma):
    data = simulated(0, 1000)
    fit, censored = js.aft(MODEL, data, dist=dist), data["event"].to_numpy() == 0
    imputations = js.impute_parametric(MODEL, data, dist=dist, end=1e15, m=20, parameters=parameters, gamma=gamma)
    location = np.column_stack([np.ones(1000), data[["arm", "x"]]]) @ fit.estimates

    def log_survival(time):
        return ERRORS[dist].logsf((np.log(time) - location) / fit.scale)[..., censored]

    uniform = np.exp(np.exp(gamma) * (log_survival(imputations.time) - log_survival(data["time"].to_numpy())))
    assert imputations.event.all()
    close(np.quantile(uniform, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], 0.02)


def test_normal_draws_carry_as_much_doubt_as_the_bootstrap(trial):
    formula = "Surv(time, event) ~ arm + severity"
    first, second = (
        js.impute_parametric(formula, trial, end=200, m=600, parameters=kind).aft().summary()
        for kind in ("bootstrap", "normal")
    )
    np.testing.assert_allclose(first["std_error"], second["std_error"], rtol=0.1)


def test_limits_order_and_chunks():
    data = simulated(3)
    censored = data["event"].to_numpy() == 0
    with quietly():
        times = [js.impute_parametric(MODEL, data, gamma=g, end="end", m=7).time for g in (-np.inf, 0, 1, np.inf)]
        close(js.impute_parametric(MODEL, data, end="end", m=7, chunk_size=2).time, times[1], 1e-9)
    assert (np.diff(times, axis=0) <= 0).all()
    assert (times[0][:, censored] == data["end"].to_numpy()[censored]).all()
    assert (times[-1] == data["time"].to_numpy()).all()


def test_lowers_for_cuda():
    assert lowers_for_cuda(_model, "complete_batch", lambda: js.impute_parametric(MODEL, simulated(2), m=2))
