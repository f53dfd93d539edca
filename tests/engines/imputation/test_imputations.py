"""Pooled analyses, against a plain loop over the completed data sets."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import MODEL, close, quietly, refused, simulated, warned

OUTCOME = "Surv(imputed_time, imputed_event) ~ "
M = 8


@pytest.fixture(scope="module", params=[1.0, "where(x > 0, inf, 0)"], ids=["on the grid", "off the grid"])
def imputed(request):
    data = simulated(7, tied=True).set_axis([f"s{k % 50}" for k in range(60)])
    with quietly():
        return js.impute_gamma(MODEL + " + strata(site)", data, gamma=request.param, end="end", m=M)


def by_hand(tables):
    estimates = np.array([table["estimate"] for table in tables])
    within, between = np.mean([table["std_error"] ** 2 for table in tables], axis=0), estimates.var(axis=0, ddof=1)
    return estimates.mean(axis=0), np.sqrt(within + (1 + 1 / M) * between), np.sqrt(between / M)


def agrees(pooled, tables):
    close(pooled[["estimate", "std_error", "mc_error"]].T, by_hand(tables), 1e-6)


def each(imputed):
    return [imputed.dataset(j) for j in range(M)]


@pytest.mark.parametrize("terms", ["arm + x + strata(site)", "arm"])
def test_cox(imputed, terms):
    agrees(imputed.cox(terms).summary(), [js.cox(OUTCOME + terms, data).summary() for data in each(imputed)])


def test_curves(imputed):
    pooled, single = imputed.kaplan_meier(by="arm"), [js.kaplan_meier(OUTCOME + "arm", data) for data in each(imputed)]
    agrees(pooled.summary(times=[2, 6.5]), [curves.summary(times=[2, 6.5]) for curves in single])
    agrees(pooled.rmst(8), [curves.rmst(8) for curves in single])
    agrees(pooled.rmst_difference(8), [curves.rmst_difference(8) for curves in single])
    table = pooled.summary().dropna()
    assert ((table["conf_low"] >= 0) & (table["conf_low"] <= table["estimate"]) & (table["conf_high"] <= 1)).all()


@pytest.mark.parametrize("rho", [0, 1])
def test_logrank(imputed, rho):
    tests = [js.logrank(OUTCOME + "arm + strata(site)", data, rho=rho) for data in each(imputed)]
    score = np.array([test.counts["observed"][1] - test.counts["expected"][1] for test in tests])
    z = np.sign(score) * np.sqrt([test.statistic for test in tests])
    for pooling, values, within in (("score", score, np.mean((score / z) ** 2)), ("z", z, 1.0)):
        increase = (1 + 1 / M) * values.var(ddof=1) / within
        statistic = values.mean() ** 2 / (within * (1 + increase))
        df = 4 + (M - 5) * (1 + (1 - 2 / (M - 1)) / increase) ** 2
        row = imputed.logrank("arm + strata(site)", rho=rho, pooling=pooling).summary().iloc[0]
        close(row[["statistic", "df", "df_denominator", "p_value"]], [statistic, 1, df, stats.f.sf(statistic, 1, df)])


def test_apply_matches_the_batched_fit(imputed):
    def analyse(data):
        fit = js.cox(OUTCOME + "arm + x", data)
        return fit.estimates, fit.covariance

    close(imputed.apply(analyse).summary(), imputed.cox("arm + x").summary(), 1e-5)


def test_an_apply_that_reads_the_original_columns(imputed):
    with warned("same answer", "imputed_time"):
        imputed.apply(lambda data: (data["time"].mean(), 1.0))


def test_a_term_that_the_imputation_lacks(imputed):
    with warned("end", "pulled towards zero"):
        assert "pulled towards zero" in str(imputed.cox("arm + end").warnings[-1])
    with warned("arm:x"):
        imputed.cox("arm * x")


def test_the_completed_data(imputed):
    data, long = imputed.dataset(3), imputed.to_frame()
    original = simulated(7, tied=True).set_axis(imputed.index)
    assert data.drop(columns=["imputed_time", "imputed_event"]).equals(original)
    assert long.query("imputation == 3").drop(columns="imputation").equals(data)
    assert (data["imputed_time"] == imputed.time[3]).all()
    with refused("`j`"):
        imputed.dataset(M)


def test_results_are_immutable(imputed):
    with pytest.raises(ValueError, match="read-only"):
        imputed.time[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        imputed.title = ""
    table = (fit := imputed.cox()).summary()
    table.iloc[:, 0] = 9
    assert (fit.summary()["estimate"] != 9).all()
