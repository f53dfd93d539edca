"""offset(), cluster() and the joint tests of a term, against R."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.estimators.standard import _cox_design
from tests.data.from_r import DATA, OUTCOME, ROWS, R
from tests.support import close, quietly, refused, warned

TERMS = "age + factor(stage)"
TIMES = [1000, 3000]
EVENTS = np.array([(DATA["status"] == 2) | ((DATA["status"] == 0) & (DATA["id"] % k == 0)) for k in range(4, 10)])


def versions():
    """Imputations whose draws are replaced by those that R pooled."""
    imputations = js.impute_gamma(OUTCOME + TERMS, DATA, gamma=0, m=len(EVENTS))
    rows, time = imputations._rows, DATA["time"].to_numpy(float)
    draws = imputations._draws._replace(take=lambda j: (time[rows], EVENTS[j][:, rows]), new_times=rows.size)
    return dataclasses.replace(imputations, _draws=draws, _modelled=(frozenset(DATA),))


def test_an_offset_reaches_everything_in_a_cox_model(monkeypatch):
    formula, wanted = f"{OUTCOME}{TERMS} + offset(log(bili)) + strata(sex)", R["offset"]
    fit = js.cox(formula, DATA)
    close(fit.summary()[["estimate", "std_error"]].T, [wanted["estimate"], wanted["error"]], 1e-6)
    close([fit.log_likelihood], wanted["loglik"])
    close(fit.residuals().iloc[ROWS], wanted["martingale"], 1e-6)
    close(fit.residuals("dfbeta").iloc[ROWS], wanted["dfbeta"], 1e-6)
    close(fit.check_ph().summary()["statistic"], wanted["zph"], 1e-6)
    predicted = fit.predict_survival(DATA.iloc[ROWS], TIMES)
    close(predicted[["estimate", "std_error"]].T, [wanted["survival"], wanted["survival_error"]], 1e-6)
    close(fit.baseline_hazard(TIMES)["cumulative_hazard"], wanted["baseline"], 1e-6)
    close(fit.anova("likelihood")["statistic"], 2 * np.diff(wanted["logliks"]), 1e-6)
    monkeypatch.setattr(_cox_design, "_MANY_ROWS", 0)
    close(js.cox(formula, DATA).estimates, wanted["estimate"], 1e-6)


def test_clusters_in_a_cox_formula():
    fit = js.cox(f"{OUTCOME}{TERMS} + cluster(site)", DATA)
    close(fit.summary()["std_error"], R["cluster"]["error"], 1e-6)
    close(fit.anova()["statistic"], R["cluster"]["wald"], 1e-6)
    with refused("anova('wald')"):
        fit.anova("likelihood")
    with refused("Keep one"):
        js.cox(f"{OUTCOME}{TERMS} + cluster(site)", DATA, cluster="id")


def test_the_anova_of_a_cox_model():
    fit = js.cox(OUTCOME + TERMS, DATA)
    table = fit.anova("likelihood")
    assert table.index.tolist() == ["age", "factor(stage)"]
    np.testing.assert_allclose(table[["log_likelihood", "statistic", "df", "p_value"]], R["cox"]["table"], rtol=1e-6)
    close(fit.anova()["statistic"], R["cox"]["wald"], 1e-6)


def test_a_level_with_no_events_has_a_likelihood_ratio_and_no_wald_test():
    data = DATA.assign(status=DATA["status"].mask(DATA["stage"] == 2, 0))
    with quietly():
        fit = js.cox(OUTCOME + TERMS, data)
    with warned("factor(stage) has an infinite coefficient"):
        assert fit.anova()["p_value"].isna().tolist() == [False, True]
    close(fit.anova("likelihood")["log_likelihood"].iloc[-1], fit.log_likelihood)


@pytest.mark.parametrize("dist", R["aft"])
def test_accelerated_failure_times(dist):
    fit, wanted = js.aft(OUTCOME + TERMS, DATA, dist=dist), R["aft"][dist]
    close(fit.anova("likelihood")["statistic"], wanted["deviance"], 1e-6)
    close(fit.anova()["statistic"], wanted["wald"], 1e-6)
    fit = js.aft(f"{OUTCOME}{TERMS} + offset(-log(bili)) + cluster(site)", DATA, dist=dist)
    close(fit.estimates, wanted["estimate"], 1e-6)
    errors = [*fit.summary()["std_error"], *fit.log_scale()["std_error"]]
    close(errors[: len(wanted["error"])], wanted["error"], 1e-6)
    close([fit.log_likelihood], wanted["loglik"])


def test_the_pooled_test_is_d1():
    pooled, columns = (
        versions().cox(),
        ["statistic", "df", "df_denominator", "p_value"],
    )
    np.testing.assert_allclose(pooled.anova().loc["factor(stage)", columns], R["pooled"]["large"], rtol=1e-5)
    np.testing.assert_allclose(
        pooled.anova(complete_df=100).loc["factor(stage)", columns], R["pooled"]["small"], rtol=1e-5
    )
    with refused("one fit"):
        pooled.anova("likelihood")
    fits = [js.cox(f"Surv(time, event) ~ {TERMS}", DATA.assign(event=event)) for event in EVENTS]
    estimates = pd.DataFrame([fit.estimates for fit in fits])
    own = js.pool(estimates, [fit.covariance for fit in fits], complete_df=100)
    np.testing.assert_allclose(own.anova().loc["factor(stage)", columns], R["pooled"]["small"], rtol=1e-5)
    with refused("covariance matrix"):
        js.pool(estimates, [np.diag(fit.covariance) for fit in fits]).anova()


def test_pooled_models_take_an_offset_and_no_clusters():
    right = f"{TERMS} + offset(log(bili))"
    close(versions().cox(right).estimates, R["pooled"]["offset"], 1e-6)
    each = [js.aft(f"Surv(time, event) ~ {right}", DATA.assign(event=event)).estimates for event in EVENTS]
    close(versions().aft(right).estimates, np.mean(each, axis=0), 1e-6)
    with refused("cannot use cluster(site)"):
        versions().cox(f"{TERMS} + cluster(site)")


@pytest.mark.parametrize("special", ["offset(age)", "cluster(site)"])
def test_other_analyses_refuse_them_by_name(special):
    takes_clusters = [js.impute_risk_score] if special.startswith("offset") else []
    for analyse in (js.kaplan_meier, js.logrank, js.buckley_james, js.presmoothed_regression, *takes_clusters):
        with refused(f"cannot use {special}"):
            analyse(f"{OUTCOME}trt + {special}", DATA)
    with refused(f"cannot use {special}"):
        js.ipcw(OUTCOME + "trt", DATA, censoring=f"trt + {special}")
