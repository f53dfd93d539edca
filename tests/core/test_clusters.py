"""Subjects who are randomised or sampled in clusters."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.estimands import RMST, HazardRatio
from tests.support import MODEL, close, quietly, refused, simulated, warned

RATIO, DATA = HazardRatio("arm"), simulated(0).assign(family=np.arange(60))
TRIPLETS = pd.concat([DATA] * 3, ignore_index=True)


def test_with_nobody_imputed_it_is_the_cox_sandwich_with_a_small_sample_correction():
    data = DATA.assign(site=np.arange(60) % 20)
    expected = js.cox(f"{MODEL} + cluster(site)", data).summary().loc["arm"]
    with quietly():
        found = js.analyse(f"{MODEL} + cluster(site)", data, where=False, engine="analytic").estimate(RATIO).summary()
    close(
        found.loc["arm", ["estimate", "std_error", "df"]],
        [expected["estimate"], expected["std_error"] * (20 / 18) ** 0.5, 18],
        1e-6,
    )


@pytest.mark.parametrize("estimand", [RATIO, RMST(8, "arm")])
def test_copies_within_a_cluster_add_nothing(estimand):
    def error(data, **options):
        with quietly():
            analysis = js.analyse(MODEL, data, end="end", ties="breslow", **options)
            return analysis.estimate(estimand, "arm").summary()["std_error"].item()

    alone = error(DATA, engine="analytic", variance="sampling") * (60 / 58) ** 0.5
    assert error(TRIPLETS, cluster="family", engine="analytic") == pytest.approx(alone, rel=0.02)
    assert error(TRIPLETS, cluster="family", engine="analytic", variance="rubin") == pytest.approx(alone, rel=0.1)
    assert error(TRIPLETS, cluster="family", m=400) == pytest.approx(alone, rel=0.2)
    assert error(TRIPLETS, m=50) < 0.7 * alone


def test_the_curves_allow_for_clusters_or_refuse():
    analysis = js.analyse("Surv(time, event) ~ arm", TRIPLETS, end="end", cluster="family")
    clustered = analysis.curves("arm").summary(times=[5])["std_error"]
    alone = js.kaplan_meier("Surv(time, event) ~ arm", DATA).summary(times=[5])["std_error"]
    assert clustered.tolist() == pytest.approx(alone.tolist(), rel=0.2)
    with warned("Rubin's variance is too small"):
        imputations = analysis.imputations()
    with refused("ignore the clusters"):
        imputations.kaplan_meier("arm")


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"cluster": "site"}, ["only 2 clusters"]),
        ({"cluster": "family * arm"}, ["only 1 cluster,"]),
        ({"cluster": "family", "engine": "bayesian"}, ["Bayesian engine", "clusters"]),
        ({"cluster": "family // 2", "bootstrap_by": "arm"}, ["changes within a cluster"]),
    ],
)
def test_too_few_clusters_and_whatever_would_ignore_them_are_refused(options, facts):
    with refused(*facts):
        js.analyse(MODEL, DATA, end="end", **options).estimate(RATIO)


def test_with_nobody_imputed_no_seed_moves_the_estimate():
    with quietly():
        found = js.analyse(MODEL, TRIPLETS, where=False, cluster="family", m=2).estimate(RATIO)
    close(found.estimates, js.cox(MODEL, TRIPLETS).estimates[:1], 1e-6)
