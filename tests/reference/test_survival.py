"""Agreement with R's survival package, to 1e-8."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, quietly, reference, reference_data

R = reference("survival")
VALUES = ["estimate", "std_error", "conf_low", "conf_high"]


def fit(case, robust=False):
    kind = "frequency" if case["frequency"] else "sampling"
    options = {"ties": case["ties"], "weights": case["weights"], "weight_type": kind, "cluster": case["cluster"]}
    return js.cox(case["formula"], reference_data(case["data"]), robust=robust, **options)


@pytest.mark.parametrize("case", R["cox"].values(), ids=R["cox"])
class TestCox:
    def test_coefficients(self, case):
        ours = fit(case)
        close(ours.estimates, case["coef"])
        close(ours.covariance, case["covariance"])
        close(ours.log_likelihood, case["loglik"])

    def test_sandwich(self, case):
        close(fit(case, robust=True).covariance, case["sandwich"])

    def test_proportional_hazards(self, case):
        for transform, table in case["zph"].items():
            with quietly():
                close(fit(case).check_ph(transform).summary(), table)

    def test_baseline(self, case):
        ours = fit(case).baseline_hazard()
        close(ours["time"], case["baseline"]["time"])
        close(ours["cumulative_hazard"], case["baseline"]["hazard"])

    def test_predictions(self, case):
        theirs = case["predicted"]
        ours = fit(case).predict_survival(reference_data(case["data"]).iloc[theirs["rows"]], theirs["times"])
        close(ours[VALUES].T, [theirs[name] for name in VALUES])


@pytest.mark.parametrize("name", [name for name, case in R["cox"].items() if case["residuals"]])
def test_residuals(name):
    case = R["cox"][name]
    ours = fit(case)
    for kind, theirs in case["residuals"].items():
        residuals = ours.residuals(kind)
        close(residuals.loc[case["schoenfeld_rows"]] if "schoenfeld" in kind else residuals, theirs)


@pytest.mark.parametrize("case", R["curves"].values(), ids=R["curves"])
def test_kaplan_meier(case):
    curves = js.kaplan_meier(case["formula"], reference_data(case["data"]), interval=case["interval"])
    close(curves.summary(times=case["times"])[VALUES].T, [case[name] for name in VALUES], 1e-10)
    close(curves.at_risk(case["times"])["at_risk"], case["at_risk"])
    medians = np.array([case["median"][name] for name in ("quantile", "lower", "upper")], float)
    close(curves.median()[["estimate", "conf_low", "conf_high"]].T, medians, 1e-10)
    close(curves.rmst(case["tau"])[["estimate", "std_error"]].T, [case["rmst"], case["rmst_se"]], 1e-10)


@pytest.mark.parametrize("case", R["tests"].values(), ids=R["tests"])
def test_logrank(case):
    test = js.logrank(case["formula"], reference_data(case["data"]), rho=case["rho"])
    close([test.statistic, test.df], [case["statistic"], case["df"]], 1e-10)
    close(test.counts[["observed", "expected"]].T, [case["observed"], case["expected"]], 1e-10)


def test_logrank_on_intervals():
    rows = reference_data("intervals").query("id <= 30")
    close(js.logrank("Surv(start, stop, event) ~ arm", rows).statistic, R["intervals_logrank"], 1e-10)
