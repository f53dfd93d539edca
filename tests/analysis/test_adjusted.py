"""Curves that are adjusted for confounders: against R's riskRegression, hand algebra and numerical slopes."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.estimands import RMST, CumulativeIncidence, FromCurves, Quantile, SurvivalAt
from tests.support import close, quietly, reference, reference_data, refused, warned

R, COHORT = reference("adjusted"), reference_data("confounded")
SMALL = COHORT[:300].assign(entry=lambda data: 0.2 * data["time"] * data["z"], w=lambda data: 1.5 + np.tanh(data["x"]))
ANY, CAUSES = "Surv(time, cause > 0) ~ arm + x + z", "Competing(time, cause) ~ arm + x + z"


def observed(formula, data=SMALL, **options):
    return js.analyse(formula, data, where=False, engine="analytic", **options)


@pytest.mark.parametrize(("name", "formula", "cause"), [("any_cause", ANY, None), ("first_cause", CAUSES, 1)])
def test_standardised_risks_and_their_errors_are_those_of_ate(name, formula, cause):
    with quietly():
        analysis = js.analyse(formula, COHORT, where=False, m=2)
    own, difference = (
        analysis.estimate(CumulativeIncidence(8, "arm", contrast, cause=cause, adjust=True)).summary()
        for contrast in (None, "difference")
    )
    assert np.abs(np.append(own["estimate"], difference["estimate"]) - R[name]["estimate"]).max() < 1e-4
    assert np.append(own["std_error"], difference["std_error"]) == pytest.approx(R[name]["error"], rel=0.03)


def test_both_methods_by_hand():
    """The logistic model of one binary term is saturated, so a propensity is a share."""
    fit, formula = js.cox("Surv(time, cause > 0) ~ z + strata(arm)", SMALL), "Surv(time, cause > 0) ~ arm + z"
    predicted = fit.predict_survival(SMALL.assign(arm=1), times=[6])["estimate"].to_numpy()
    weights = 1 / SMALL.groupby("z")["arm"].transform("mean")
    treated = SMALL.assign(w=weights).query("arm == 1")
    weighted = js.kaplan_meier("Surv(time, cause > 0) ~ 1", treated, weights="w").summary(times=[6])["estimate"].item()
    expected = {
        "standardised": predicted.mean(),
        "doubly_robust": weighted + np.mean((1 - SMALL["arm"] * weights) * predicted),
    }
    for method, value in expected.items():
        with quietly():
            ours = observed(formula).estimate(SurvivalAt(6, "arm", None, adjust=True, method=method))
        close(ours.estimates.iloc[1], value, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "estimand"),
    [
        (ANY, RMST(8, "arm", adjust="x + arm:x", method="doubly_robust")),
        ("Competing(entry, time, cause) ~ arm + x + strata(z)", CumulativeIncidence(8, "arm", cause=2, adjust=True)),
    ],
)
def test_an_influence_is_the_slope_in_that_subjects_weight(formula, estimand):
    def estimate(weights):
        with quietly():
            analysis = js.analyse(formula, SMALL, where="time < 8", end=8, weights=weights, engine="analytic")
            return analysis.estimate(estimand, gamma="arm")

    direction, step = np.random.default_rng(0).normal(size=len(SMALL)), 1e-5
    up, down = (estimate(SMALL["w"] * (1 + change * direction)).estimates.item() for change in (step, -step))
    assert direction @ estimate(SMALL["w"]).influence.iloc[:, 0] == pytest.approx((up - down) / (2 * step), rel=0.02)


@pytest.mark.long
def test_the_curves_and_every_reading_of_them_agree():
    analysis = js.analyse(ANY, SMALL, where="time < 12", end=12, engine="analytic")
    curves = analysis.curves("arm", adjust=True)
    heights = analysis.estimate(SurvivalAt(6, "arm", None, adjust=True)).summary()
    close(curves.summary(times=[6])[["estimate", "std_error"]], heights[["estimate", "std_error"]], 2e-4)
    area = analysis.estimate(RMST(10, "arm", adjust=True)).summary()
    own = FromCurves(lambda t, s: (s[1] - s[0])[:-1] @ (t[1:].clip(0, 10) - t[:-1].clip(0, 10)), "arm", adjust=True)
    close(analysis.estimate(own).summary()[["estimate", "std_error"]], area[["estimate", "std_error"]], 1e-3)
    quartiles = analysis.estimate(Quantile(0.25, "arm", None, adjust=True)).estimates
    close(quartiles, curves.quantile(0.25)["estimate"], 0.02)
    assert "effective size" in " ".join(curves.notes)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"engine": "bayesian", "chains": 1, "draws": 200}, {"missing": "impute"}])
def test_the_other_engines_and_imputed_covariates_give_about_the_same(options):
    estimand, given = SurvivalAt(8, "arm", adjust=True, method="doubly_robust"), {"where": "time < 8", "end": 8}
    data = SMALL.assign(x=SMALL["x"].mask((SMALL.index % 15 == 0) & ("missing" in options)))
    with quietly():
        expected = js.analyse(ANY, SMALL, engine="analytic", **given).estimate(estimand, "arm").summary().iloc[0]
        found = js.analyse(ANY, data, m=40, **given, **options).estimate(estimand, "arm").summary().iloc[0]
    assert abs(found["estimate"] - expected["estimate"]) < 3 * found["mc_error"] + 0.25 * expected["std_error"]
    assert found["std_error"] == pytest.approx(expected["std_error"], rel=0.1)


def test_an_unadjusted_result_says_how_far_standardising_would_move_it():
    with quietly():
        analysis = js.analyse(ANY, COHORT, where=False, m=2)
    with warned("Standardising", f"to {R['any_cause']['estimate'][2]:.3g}", "adjust=True"):
        analysis.estimate(CumulativeIncidence(8, "arm"))
    with warned("Standardising"):
        analysis.curves("arm")


def test_a_poor_overlap_gives_a_warning():
    data = SMALL.assign(site=(SMALL["arm"] == 1) & (SMALL["x"] > 0.5))
    with warned("overlap poorly"):
        js.analyse(f"{ANY} + site", data, m=2).estimate(SurvivalAt(5, "arm", adjust=True))


@pytest.mark.parametrize(
    ("formula", "options", "facts"),
    [
        (ANY, {"adjust": "arm + x"}, ["arm", "the group itself"]),
        (f"{ANY} + dose", {"adjust": "dose"}, ["no overlap", "dose"]),
        ("Surv(time, cause > 0) ~ arm", {"adjust": True}, ["no term besides the group"]),
        (ANY, {"method": "doubly_robust"}, ["needs `adjust`"]),
        (ANY, {"adjust": ["x"]}, ["True", "text"]),
        ("Surv(entry, time, cause > 0) ~ arm + x", {"adjust": True, "method": "doubly_robust"}, ["late entry"]),
    ],
)
def test_what_cannot_be_adjusted_is_refused(formula, options, facts):
    data = SMALL.assign(dose=SMALL["arm"] + SMALL["w"] / 10)
    with refused(*facts):
        js.analyse(formula, data).estimate(SurvivalAt(5, "arm", **options))
