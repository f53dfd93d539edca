"""A conclusion says no more than was tested."""

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import estimands
from jaxsurv.simulation import methods
from tests.core import designs
from tests.support import MODEL, quietly, refused, warned

RATIO, ARMS = estimands.HazardRatio("arm"), {"arm": "arm", "reference": 0, "end": designs.END, "m": 10}


def analysis_of(data, formula=MODEL):
    return js.analyse(formula, data, end=designs.END, engine="analytic")


@pytest.mark.parametrize("estimand", [RATIO, estimands.RMST(24, "arm")], ids=["ratio", "RMST"])
def test_shifts_that_cancel_across_the_arms_are_no_reassurance(estimand):
    data = designs.trial("proportional", n=2000)
    analysis = analysis_of(data)
    point = analysis.tipping_point(estimand, applies_to=1)
    opposed = analysis.estimate(estimand, np.where(data["arm"], np.inf, -np.inf)).estimates.item()
    assert np.sign(opposed) != np.sign(analysis.estimate(estimand).estimates.item())
    assert point.outcome == "tips_if_opposed" and "cancel" in point.conclusion()
    few = analysis.tipping_point(estimand, applies_to=np.arange(2000) < 20)
    assert few.outcome == "never_tips" and "The other dropouts were not shifted" in few.conclusion()


def test_a_shift_that_cannot_reach_the_contrast_is_no_reassurance():
    data = designs.trial("proportional", n=2000)
    three = analysis_of(data.assign(arm=data["arm"] * (1 + data.index // 1600)), "Surv(time, event) ~ C(arm)")
    outside = three.tipping_point(estimands.RMST(24, "arm"), applies_to="arm == 2", term="1")
    assert outside.outcome == "nobody_shifted" and "nothing was tested" in outside.conclusion()
    early = js.analyse(MODEL, data, end=1, where="time < 1", engine="analytic")
    said = early.tipping_point(estimands.SurvivalAt(24, "arm"), applies_to="arm == 0").conclusion()
    assert "never fail before their planned end" in said and "from there to 24 they count as censored" in said


@pytest.mark.parametrize("search", [js.tipping_count, js.tipping_percentile])
def test_a_fit_that_failed_is_not_a_result_that_is_not_significant(search):
    data = designs.trial("proportional")
    data["event"] &= data["arm"] == 0
    with quietly(), refused("no finite hazard ratio"):
        search(MODEL, data, **ARMS)
    with refused("no events where arm"):
        analysis_of(data).tipping_point(RATIO, applies_to="arm == 1")
    assert analysis_of(data).tipping_point(estimands.LogRank("arm"), applies_to="arm == 1").outcome == "tips"


def test_every_kind_of_tipping_point_reads_a_margin_on_the_same_side():
    """The hazard ratio is about two thirds, and so about 1.5 with the arms reversed."""
    data = designs.trial("proportional", n=2000)

    def conclusions(data, margin):
        analysis = analysis_of(data)
        yield analysis.tipping_point(RATIO, applies_to="arm == 1", margin=margin).conclusion()
        yield analysis.tipping_map(
            RATIO, applies_to=("arm == 0", "arm == 1"), gammas=[0, 1], margin=margin
        ).conclusion()
        for search in (js.tipping_count, js.tipping_percentile):
            yield search(MODEL, data, margin=margin, **ARMS).conclusion()

    for margin in (1.1, 0.9):
        assert all(f"below the margin {margin}" in each and "is not" not in each for each in conclusions(data, margin))
    with warned("the whole interval lies above the margin 1.1"):
        assert all("is not below the margin 1.1" in each for each in conclusions(data.assign(arm=1 - data["arm"]), 1.1))
    gain = analysis_of(data).tipping_point(estimands.RMST(24, "arm"), applies_to="arm == 1", margin=0.5)
    assert "stops being above the margin 0.5" in gain.conclusion()


def test_an_unadjusted_contrast_says_so():
    data = designs.trial("proportional", n=2000)
    adjusted, alone, area = analysis_of(data), analysis_of(data, "Surv(time, event) ~ arm"), estimands.RMST(24, "arm")
    for result in (
        adjusted.estimate(area),
        adjusted.estimate(estimands.HazardRatio("arm", "arm")),
        adjusted.curves("arm"),
    ):
        assert any("not adjusted for x" in note for note in result.notes)
    assert adjusted.tipping_point(area, applies_to="arm == 1").conclusion().startswith("The unadjusted difference")
    assert "adjusted" not in str(adjusted.estimate(RATIO)) + str(alone.estimate(area))


def test_imputation_has_no_gradient_in_gamma_and_says_so(x64):
    data, key = designs.generate(jax.random.key(0), "proportional", False, n=40), jax.random.key(1)
    method = methods.Analysis(estimands.RMST(12, "arm"), gamma="gamma", terms="arm", m=2)
    arrays = data["x"][:, None], data["time"], data["event"]
    for function in (
        lambda gamma: method(key, data | {"gamma": gamma * data["arm"]})[0][0],
        lambda gamma: js.kernels.impute_gamma(key, *arrays, gamma, designs.END)[0].mean(),
    ):
        with refused("no gradient in γ"):
            jax.eval_shape(jax.grad(function), 0.5)
