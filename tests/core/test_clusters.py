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


@pytest.mark.parametrize(
    ("right", "treated", "factor", "df"),
    [
        ("arm", "site % 2", 12 / 10, 10),
        ("arm", "site < 3", (1 / 3 + 1 / 9) / (2 / 9 + 8 / 81), (1 / 3 + 1 / 9) ** 2 / (1 / 18 + 1 / 648)),
        ("arm + strata(pair)", "site % 2", 12 / 5, 5),
        ("arm + region", "site % 2", 12 / 9, 9),
    ],
)
def test_with_nobody_imputed_it_is_the_cox_sandwich_with_the_correction_of_a_linear_model(right, treated, factor, df):
    """The factors and the degrees of freedom are those of the clusters' means, by hand."""
    data = DATA.assign(site=np.arange(60) // 5).eval(f"arm = 1 * ({treated})\npair = site // 2\nregion = site // 6")
    formula = f"Surv(time, event) ~ {right} + cluster(site)"
    expected = js.cox(formula, data).summary().loc["arm"]
    with quietly():
        found = js.analyse(formula, data, where=False, engine="analytic").estimate(HazardRatio(None))
        pooled = js.analyse(formula, data, where=False, m=2).imputations().cox()
    for result in (found, pooled):
        row = result.summary().loc["arm"]
        close(
            row[["estimate", "std_error", "df"]], [expected["estimate"], expected["std_error"] * factor**0.5, df], 1e-6
        )
        close(result.anova().loc["arm", "p_value"], row["p_value"], 1e-6)


@pytest.mark.parametrize(
    ("right", "estimand"),
    [
        ("arm * others", HazardRatio("arm:others")),
        ("arm", js.estimands.FromCurves(lambda time, curves: curves[1, 3] - curves[0, 3], "third")),
    ],
)
def test_a_contrast_that_rests_on_one_cluster_is_refused_however_it_is_coded(right, estimand):
    data = DATA.assign(site=np.arange(60) // 10, arm=np.arange(60) % 2).eval("others = 1 * (site > 0)")
    data["third"] = np.where(data["site"] == 5, 2, data["arm"])
    with quietly(), refused("only one or two clusters"):
        js.analyse(f"Surv(time, event) ~ {right}", data, end="end", cluster="site", engine="analytic").estimate(
            estimand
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
        ({"cluster": "family * arm"}, ["only one or two clusters"]),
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


def test_a_third_arm_does_not_hide_a_control_in_one_cluster():
    site = np.maximum(np.arange(60) - 19, 0)
    data = DATA.assign(site=site, arm=np.where(site == 0, "A", np.where(site % 2, "B", "C")))
    with refused("only one or two clusters"):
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
