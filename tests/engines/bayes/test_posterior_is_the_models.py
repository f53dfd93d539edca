"""Priors and a model of the user's reach every estimand."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.core import designs
from tests.support import MODEL, close, quietly, refused

pytestmark = [pytest.mark.long, pytest.mark.optimised]
RATIO, AREA = estimands.HazardRatio("arm"), estimands.RMST(designs.END, "arm")
DATA = designs.trial("proportional")


def analysis_with(spread, **options):
    model = js.survival_model(MODEL, DATA, priors={"coefficients": dist.Normal(0, spread)})
    return js.analyse(MODEL, DATA, end=designs.END, engine="bayesian", model=model, **options)


def row(result):
    return result.summary().iloc[0]


def test_a_sceptical_prior_reaches_every_estimand():
    sceptic, plain = analysis_with(0.01), js.analyse(MODEL, DATA, end=designs.END, engine="analytic")
    close(row(sceptic.estimate(RATIO))[["estimate", "std_error"]], [0, 0.01], 0.004)
    for estimand in (
        AREA,
        estimands.HazardRatio("arm", "arm"),
        estimands.SurvivalAt(12, "arm"),
        estimands.LogRank("arm"),
    ):
        found, usual = row(sceptic.estimate(estimand)), row(plain.estimate(estimand))
        assert abs(found["estimate"]) < 0.1 * abs(usual["estimate"]) and found["std_error"] < 0.25 * usual["std_error"]
    heights = sceptic.curves("arm").summary(times=[12])["estimate"]
    close(heights[0], heights[1], 0.01)
    fit = js.bayesian_sensitivity(
        MODEL, DATA, prior=0, applies_to=1, end=designs.END, priors={"coefficients": dist.Normal(0, 0.01)}
    )
    close(fit.estimates, 0, 0.01)
    close(fit.kaplan_meier("arm").rmst_difference(designs.END)["estimate"], 0, 0.2)


@pytest.mark.parametrize("assume", [assumptions.Independent(), assumptions.JumpToReference("arm", 0)], ids=repr)
def test_a_vague_prior_gives_the_usual_answer_at_any_gamma(assume):
    """A posterior's spread is the sampling error, which under a jump to reference is smaller than Rubin's."""
    vague = analysis_with(10.0, assume=assume)
    plain = js.analyse(MODEL, DATA, end=24, engine="analytic", assume=assume, variance="sampling")
    # The model's own coefficient weighs times as the observed data do, and not as the completed data would.
    unshifted = js.analyse(MODEL, DATA, end=24, engine="analytic").estimate(RATIO).estimates["arm"]
    for estimand, gap in ((RATIO, js.cox(MODEL, DATA).estimates["arm"] - unshifted), (AREA, 0)):
        found, usual = (each.sweep(estimand, applies_to="arm", gammas=[-1, 0, 2]).summary() for each in (vague, plain))
        assert (abs(found["estimate"] - usual["estimate"] - gap) < 0.3 * usual["std_error"]).all()
        close(found["std_error"] / usual["std_error"], 1, 0.1)


def test_site_effects_widen_a_comparison_of_sites():
    """The arm goes by site and has no effect. The sandwich by site is the independent measure of the doubt."""
    random, site = np.random.default_rng(2), np.arange(600) // 30
    failure, stop = random.exponential(np.exp(random.normal(0, 0.7, 20))[site]), random.exponential(5, 600).clip(0, 1.5)
    data = pd.DataFrame({"site": site, "arm": site % 2, "time": np.minimum(failure, stop), "event": failure < stop})
    formula = "Surv(time, event) ~ arm"
    base = js.survival_model(formula, data)

    def with_sites():
        spread = numpyro.sample("spread", dist.HalfNormal(0.5))
        base(offset=spread * numpyro.sample("standard", dist.Normal().expand([20]))[site])

    with quietly():
        analysis = js.analyse(formula, data, end=1.5, engine="bayesian", model=with_sites, target_accept=0.95)
        ratio, area = row(analysis.estimate(RATIO)), row(analysis.estimate(estimands.RMST(1.5, "arm")))
        beta = np.asarray(analysis.idata.posterior["beta"])
        with refused("no term for site"):
            analysis.estimate(estimands.RMST(1, "site"))
    assert abs(ratio["estimate"] - beta.mean()) < 4 * ratio["mc_error"] and 0.8 < ratio["std_error"] / beta.std() < 1.2
    assert ratio["std_error"] > 0.8 * row(js.cox(f"{formula} + cluster(site)", data))["std_error"]
    assert area["std_error"] > 2 * js.kaplan_meier(formula, data).rmst_difference(1.5)["std_error"].item()


def test_a_probabilitys_bound_cannot_be_misread():
    analysis = analysis_with(10.0)
    ratio, area = analysis.estimate(RATIO), analysis.estimate(AREA)
    with refused("hazard ratio or its log", "ratio=True"):
        ratio.probability(below=0.8)
    assert 0.5 < ratio.probability(below=0.8, ratio=True) == ratio.probability(below=np.log(0.8)) < 1
    assert (
        ratio.probability(below=1, ratio=True) == ratio.probability(below=0) < ratio.probability(below=0.1, ratio=False)
    )
    assert 0 < area.probability(above=2) < 1
