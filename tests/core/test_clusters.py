"""Subjects who are randomised or sampled in clusters."""

import jax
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


def test_a_side_with_few_clusters_sets_the_correction():
    """With 3 clusters against 12, the factor and the degrees of freedom are those of a difference of two means."""
    data = DATA.assign(site=np.arange(60) // 4, arm=1 * (np.arange(60) < 12))
    plain = js.cox(f"{MODEL} + cluster(site)", data).summary().loc["arm", "std_error"]
    with quietly():
        found = js.analyse(MODEL, data, where=False, cluster="site", engine="analytic").estimate(RATIO).summary()
    variance = 1 / 3 + 1 / 12
    factor, df = variance / (2 / 9 + 11 / 144), variance**2 / (1 / 18 + 1 / 1584)
    close(found.loc["arm", ["std_error", "df"]], [plain * factor**0.5, df], 1e-6)


def test_a_third_arm_does_not_hide_a_control_in_one_cluster():
    site = np.maximum(np.arange(60) - 19, 0)
    data = DATA.assign(site=site, arm=np.where(site == 0, "A", np.where(site % 2, "B", "C")))
    with refused("lies in only 1 cluster"):
        js.analyse(MODEL, data, end="end", cluster="site", engine="analytic").estimate(RATIO)


@pytest.mark.long
def test_a_simulation_corrects_as_a_frame_does():
    data = DATA.assign(site=np.arange(60) // 3, arm=1 * (np.arange(60) < 15))
    arrays = {name: data[name].to_numpy() for name in ("time", "event", "end", "site")}
    method = js.simulation.methods.Analysis(HazardRatio("x0"), cluster="site", engine="analytic")
    with jax.enable_x64(True), quietly():
        traced = jax.jit(method)(jax.random.key(0), arrays | {"covariates": data[["arm", "x"]].to_numpy()})
        found = js.analyse(MODEL, data, end="end", cluster="site", engine="analytic").estimate(RATIO).summary()
    close(np.ravel(traced), found.loc["arm", ["estimate", "std_error", "df"]], 1e-5)


def test_no_bootstrap_sample_lacks_an_arm_of_few_clusters():
    data = TRIPLETS.assign(site=np.arange(180) // 10, arm=1 * (np.arange(180) < 30))
    with quietly():
        found = [
            js.analyse(MODEL, data, end="end", cluster="site", engine=engine)
            .estimate(RATIO)
            .summary()["std_error"]
            .item()
            for engine in ("imputation", "analytic")
        ]
    assert found[0] == pytest.approx(found[1], rel=0.2)
    with warned("normal intervals are too narrow"):
        js.analyse(MODEL, data, end="end", cluster="site", engine="analytic").curves("arm")
