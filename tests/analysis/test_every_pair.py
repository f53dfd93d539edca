"""Every assumption with every estimand, against the standard analyses of each completed data set."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import close, quietly, simulated

DATA = simulated(3, rows=120).assign(stopped=lambda data: (data["time"] / 2).where(data.index % 3 == 0))
FORMULA, OUTCOME, M = "Surv(time, event) ~ arm + x", "Surv(imputed_time, imputed_event) ~ ", 4
RISKS = np.array([[0.5], [0.45]]) * DATA["x"].to_numpy()
ASSUMPTIONS = {
    "independent": assumptions.Independent(),
    "by arm, with a tail": assumptions.Independent(by="arm", tail="constant"),
    "parametric": assumptions.Parametric("lognormal", by="arm"),
    "risk score": assumptions.RiskScore(by="arm"),
    "jump": assumptions.JumpToReference("arm", 0),
    "jump, by arm": assumptions.JumpToReference("arm", 0, by="arm"),
    "increments": assumptions.CopyIncrements("arm", 0),
    "retrieved": assumptions.RetrievedDropout("stopped"),
    "copula": assumptions.Copula("clayton", 0.4, by="arm"),
    "supplied": assumptions.Supplied([5, 20], [[0.5, 2.5], [0.7, 2.2]], RISKS),
    "by subject": {"site == 'a'": assumptions.JumpToReference("arm", 0), "site == 'b'": assumptions.Parametric()},
}


def gap_at_five(times, survival):
    return (survival[1] - survival[0])[jnp.searchsorted(times, 5.0, side="right") - 1]


def difference(table):
    return np.diff(table["estimate"]).item(), np.sum(table["std_error"] ** 2)


def coefficient(fit):
    return fit.estimates["arm"], fit.covariance.loc["arm", "arm"]


def score(data):
    test = js.logrank(OUTCOME + "arm + strata(site)", data, rho=1)
    excess = test.counts["observed"][1] - test.counts["expected"][1]
    return excess, excess**2 / test.statistic


def curves(data):
    return js.kaplan_meier(OUTCOME + "arm", data)


ESTIMANDS = {
    "hazard ratio": (estimands.HazardRatio("arm"), lambda data: coefficient(js.cox(OUTCOME + "arm + x", data))),
    "time ratio": (estimands.TimeRatio("arm", "arm"), lambda data: coefficient(js.aft(OUTCOME + "arm", data))),
    "log-rank": (estimands.LogRank("arm + strata(site)", rho=1), score),
    "rmst": (estimands.RMST(8, "arm"), lambda data: difference(curves(data).rmst(8))),
    "survival": (estimands.SurvivalAt(5, "arm"), lambda data: difference(curves(data).summary(times=[5]))),
    "quantile": (estimands.Quantile(0.3, "arm"), lambda data: difference(curves(data).quantile(0.3))),
    "function": (estimands.FromCurves(gap_at_five, "arm"), lambda data: difference(curves(data).summary(times=[5]))),
}


@functools.cache
def analysis(name):
    with quietly():
        return js.analyse(FORMULA, DATA, assume=ASSUMPTIONS[name], end="end", m=M)


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_a_sweep_pools_the_standard_analysis_of_each_completed_data_set(assumption, estimand):
    fitted, (target, by_hand) = analysis(assumption), ESTIMANDS[estimand]
    with quietly():
        table = fitted.sweep(target, applies_to="arm", gammas=[-np.inf, 0.7, np.inf]).summary()
        for (_, row), gamma in zip(table.iterrows(), ("-inf", "0.7", "inf"), strict=True):
            imputations = fitted.imputations(f"where(arm == 1, {gamma}, 0)")
            values, variances = np.array([by_hand(imputations.dataset(j)) for j in range(M)]).T
            total = variances.mean() + (1 + 1 / M) * values.var(ddof=1)
            close(row[["estimate", "std_error"]], [values.mean(), np.sqrt(total)], 1e-6)
    assert table["estimate"][0] != table["estimate"][2]


@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_draws_keep_the_rules(assumption):
    time, end, observed = DATA["time"].to_numpy(), DATA["end"].to_numpy(), DATA["event"].to_numpy() == 1
    with quietly():
        runs = [analysis(assumption).imputations(gamma) for gamma in (-np.inf, -1, 0, 2, np.inf)]
    imputed = runs[0].imputed
    assert (imputed == ~observed & (time < end)).all()
    for run in runs:
        assert (run.time[:, ~imputed] == time[~imputed]).all() and (run.event[:, ~imputed] == observed[~imputed]).all()
        assert ((run.time >= time) & (run.time <= end)).all()
    assert (np.diff([run.time for run in runs], axis=0) <= 0).all()
    assert (np.diff([run.event.sum() for run in runs]) > 0).all()
    assert (
        (runs[0].time == end)[:, imputed].all() and (runs[-1].time == time).all() and runs[-1].event[:, imputed].all()
    )
