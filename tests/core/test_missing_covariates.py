"""Covariates that are imputed compatibly with the Cox model."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.core.registry import END, late, registry

FORMULA = "Surv(time, event) ~ arm + log(size) + grade"
OPTIONS = {"missing": "impute", "end": END, "m": 20}


@pytest.fixture(scope="module")
def data():
    found, rng = registry(400, 1, causes=1), np.random.default_rng(5)
    found = found.assign(size=np.exp(found["x"]), grade=rng.choice(["low", "mid", "high"], 400))
    return found.assign(**{name: found[name].mask(rng.random(400) < 0.25) for name in ("size", "grade")})


@pytest.fixture(scope="module")
def analysis(data):
    return js.analyse(FORMULA, data, **OPTIONS)


def test_each_data_set_keeps_what_is_known_and_fills_the_rest(data, analysis):
    imputations = analysis.imputations(1)
    first, second = imputations.dataset(0), imputations.dataset(1)
    for name in ("size", "grade"):
        known = data[name].notna()
        assert first[name][known].tolist() == data[name][known].tolist()
        assert first[name].notna().all()
        assert (first[name] != second[name]).any()
    assert (first["size"] > 0).all()
    assert set(first["grade"]) == {"low", "mid", "high"}


def test_one_pooling_covers_the_covariates_and_the_times(analysis):
    def refit(frame):
        fit = js.cox(FORMULA.replace("time, event", "imputed_time, imputed_event"), frame)
        return fit.estimates, fit.summary()["std_error"] ** 2

    columns = ["estimate", "std_error"]
    expected = analysis.imputations(1).apply(refit).summary()[columns]
    np.testing.assert_allclose(
        analysis.estimate(estimands.HazardRatio(None), 1).summary()[columns], expected, rtol=1e-6
    )
    np.testing.assert_allclose(analysis.imputations(1).cox().summary()[columns], expected, rtol=1e-6)
    swept = analysis.sweep(estimands.HazardRatio(None), applies_to=1, gammas=[0, 1]).summary().query("gamma == 1")
    np.testing.assert_allclose(swept[columns], expected, rtol=1e-6)


def test_it_reports_the_pattern_and_the_chains(data, analysis):
    found = analysis.estimate(estimands.RMST(2, "arm"))
    pattern = found.diagnostics["missing_patterns"].set_index(["size", "grade"])["subjects"]
    assert pattern.to_dict() == data[["size", "grade"]].isna().value_counts().to_dict()
    assert found.diagnostics["chains_settled"]
    assert f"size ({data['size'].isna().sum()}; normal, for its log)" in " ".join(found.notes)
    assert analysis.curves("arm").rmst_difference(2)["estimate"].item() == pytest.approx(found.estimates.item())


@pytest.mark.optimised
def test_chains_that_do_not_settle_are_warned_of():
    data = registry(400, 1, causes=1)
    data["x"] = data["x"].where(data.index < 8)
    analysis = js.analyse("Surv(time, event) ~ arm + x", data, **OPTIONS | {"m": 100})
    with pytest.warns(js.JaxsurvWarning, match="had not settled"):
        found = analysis.estimate(estimands.HazardRatio("x"))
    assert not found.diagnostics["chains_settled"]


@pytest.mark.optimised
def test_it_removes_the_bias_that_dropping_rows_leaves():
    data = late(registry(8000, 4), 4)
    lost = np.random.default_rng(6).random(len(data)) < np.where(data["event"] & (data["arm"] == 1), 0.6, 0.1)
    gaps, formula = data.assign(x=data["x"].mask(lost)), "Competing(entry, time, cause, censored=0) ~ arm + x"
    estimand = estimands.HazardRatio(None, cause=1)
    whole = js.analyse(formula, data, end=END, m=20).estimate(estimand).summary()
    imputed = js.analyse(formula, gaps, **OPTIONS).estimate(estimand).estimates
    with pytest.warns(js.JaxsurvWarning, match="dropped"):
        dropped = js.analyse(formula, gaps, end=END, m=20, missing="drop").estimate(estimand).estimates
    assert abs(dropped["arm"] - whole["estimate"]["arm"]) > 5 * whole["std_error"]["arm"]
    assert ((imputed - whole["estimate"]).abs() < 1.5 * whole["std_error"]).all()


def test_it_goes_with_another_assumption_and_a_named_control(data):
    assume = assumptions.JumpToReference("arm", 1)
    found = js.analyse(FORMULA, data, assume=assume, reference={"grade": "mid"}, **OPTIONS)
    assert found.summary()["subjects"].item() == 400
    assert found.estimate(estimands.HazardRatio("grade")).terms == ("grade[T.high]", "grade[T.low]")


def test_what_cannot_be_done_is_refused(data, analysis):
    for ask, message in (
        (lambda: js.analyse(FORMULA, data.assign(size=np.nan), **OPTIONS), "size is missing in every row"),
        (lambda: js.analyse(FORMULA, data, engine="analytic", **OPTIONS), "analytic engine cannot take"),
        (lambda: js.analyse(FORMULA, data, variance="sampling", **OPTIONS), "only Rubin's variance"),
        (lambda: js.analyse(FORMULA + " + grade:log(size)", data, **OPTIONS), "more than one of its columns"),
        (lambda: js.analyse(FORMULA, data, missing="mean"), "missing"),
        (lambda: analysis.estimate(estimands.HazardRatio("arm"), "size > 1"), "is missing in"),
        (lambda: analysis.curves("grade"), "grade is imputed"),
    ):
        with pytest.raises(js.DataError, match=message):
            ask()


def test_a_stratum_is_neither_imputed_nor_dropped(data):
    with pytest.raises(js.DataError, match=r"missing values in grade \(104\).*missing='drop'"):
        js.analyse("Surv(time, event) ~ arm + log(size) + strata(grade)", data, **OPTIONS)
