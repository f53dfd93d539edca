"""The Bayesian γ model."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv.core import _model
from jaxsurv.engines.bayes import _sampling
from tests.support import PBC_MODEL, close, lowers_for_cuda, quietly, refused, warned

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")


def on_pbc(data=None, formula=PBC_MODEL, **options):
    data = js.datasets.pbc() if data is None else data
    usual = {"prior": dist.Normal(0.5, 1), "applies_to": 1, "end": "max(time)"}
    return js.bayesian_sensitivity(formula, data, **usual | options)


@pytest.fixture(scope="module")
def fit():
    return on_pbc()


@pytest.fixture(scope="module")
def by_arm():
    options = {"prior": {0: 0, 1: dist.Normal(0, 0.1)}, "prior_by": "arm", "applies_to": "reason == 'withdrew'"}
    return js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end", **options)


def assert_near(ours, theirs, errors=0.25):
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < errors * theirs["std_error"]).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.15)


@pytest.mark.parametrize("gamma", [-1, 0, 1, 3])
def test_a_point_mass_agrees_with_gamma_imputation(fit, pbc, gamma):
    imputed = js.impute_gamma(PBC_MODEL, pbc, gamma=gamma, end="max(time)", m=1000)
    assert_near(fit.with_prior(gamma).summary(), imputed.cox().summary())


def test_the_chains_mix_and_arviz_reads_them(fit, by_arm):
    import arviz

    for each in (fit, by_arm):
        sampled = arviz.summary(each.idata, var_names=["beta", "log_rate", "steps"], round_to="none")
        assert sampled["r_hat"].max() < 1.01 and sampled["ess_bulk"].min() > 400
        assert not each.idata.sample_stats["diverging"].any() and each.diagnostics["divergences"] == 0
    posterior = fit.idata.posterior
    assert stats.kstest(posterior["gamma"].values.ravel(), stats.norm(0.5, 1).cdf).pvalue > 0.01
    albumin = posterior["coefficient"].sel(term="albumin").values
    close(np.quantile(albumin, [0.025, 0.975]), fit.summary().loc["albumin", ["conf_low", "conf_high"]], 0.03)
    close(np.mean(albumin < -1), fit.probability("albumin", below=-1), 0.03)
    loo = arviz.loo(fit.idata)
    assert 8 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 14
    assert arviz.plot_trace(fit.idata, var_names=["gamma", "coefficient"]) is not None


def test_a_wider_prior_on_one_arm_widens_the_interval(by_arm):
    def error(prior, **options):
        return by_arm.with_prior(prior, **options).summary().loc["arm", "std_error"]

    assert error({0: 0, 1: dist.Normal(0, 1.5)}) > 1.3 * by_arm.summary().loc["arm", "std_error"]
    assert error(dist.Normal(0, 1.5), correlation=1) < 0.9 * error(dist.Normal(0, 1.5))
    joint = dist.MultivariateNormal(np.zeros(2), 2.25 * np.array([[1, 0.5], [0.5, 1]]))
    assert error(joint) == pytest.approx(error(dist.Normal(0, 1.5), correlation=0.5), rel=0.1)
    assert by_arm.with_prior(0, spread=3).estimates["severity"] < by_arm.with_prior(0).estimates["severity"]


def test_curves_agree_with_gamma_imputation_and_pictures_draw(by_arm, trial):
    options = {"gamma": "reason == 'withdrew'", "end": "end", "m": 400}
    theirs = js.impute_gamma("Surv(time, event) ~ arm + severity", trial, **options).kaplan_meier("arm")
    ours = by_arm.with_prior(1).kaplan_meier("arm")
    assert_near(ours.summary(times=[12, 24]), theirs.summary(times=[12, 24]))
    assert_near(ours.rmst_difference(24), theirs.rmst_difference(24))
    assert len(by_arm.plot()) == 2 and len(by_arm.plot_fit("arm").get_lines()) == 4
    assert len(by_arm.plot_priors({"none": 0, "twice": np.log(2)}, "arm").get_yticks()) == 2
    assert "credible interval" in by_arm.conclusion("arm")


def test_units_change_nothing(fit, pbc):
    other = on_pbc(pbc.assign(time=pbc["time"] / 365.25, age=pbc["age"] * 1000 + 5)).summary()
    close(other[["estimate", "std_error"]].mul([1000, 1, 1], axis=0), fit.summary()[["estimate", "std_error"]], 0.005)


def test_svi_with_a_weibull_baseline_matches_maximum_likelihood(pbc):
    found = on_pbc(baseline="weibull", inference="svi", prior=1)
    assert "SVI approximation" in repr(found)
    imputed = js.impute_parametric(PBC_MODEL, pbc, gamma=1, end="max(time)", parameters="normal", m=400)
    assert_near(found.summary(), imputed.cox().summary())


def test_the_model_runs_in_numpyro_and_its_likelihood_is_an_integral(pbc, x64):
    model = js.survival_model("Surv(time, status == 2) ~ age + strata(sex)", pbc.head(30), intervals=3)
    with handlers.trace() as trace, handlers.seed(rng_seed=1):
        hazard = model()
    total, starts = 0, model.inputs.data.starts
    for row, (time, status, sex) in enumerate(pbc.head(30)[["time", "status", "sex"]].itertuples(index=False)):
        rates = np.exp(hazard.log_rate[int(sex == "f")] + model.inputs.data.covariates[row] @ hazard.beta)
        rate = lambda t, rates=rates: rates[np.searchsorted(starts, t) - 1]  # noqa: E731
        total += (status == 2) * np.log(rate(time / model.unit)) - integrate.quad(
            rate, 0, time / model.unit, points=starts
        )[0]
    close(trace["outcome"]["fn"].log_factor.sum(), total)


def test_own_priors_are_in_the_columns_units_and_short_chains_warn():
    priors = {
        "coefficients": dist.Normal(np.array([0.1, 0, 0]), np.array([1e-4, 9, 9])),
        "smoothing": dist.HalfNormal(1),
    }
    with warned("effective draws", "Raise `draws`", "divergences", "`target_accept`", "R-hat"):
        found = on_pbc(priors=priors, draws=30, warmup=100, target_accept=0.05, m=10)
    assert len(found.warnings) == 3
    close(found.idata.posterior["beta"].sel(model_term="age").mean(), 0.1, 1e-3)


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ({"prior": {1: 0}, "prior_by": "trt"}, "no prior for trt = 2"),
        ({"prior": {1: 0, 2: 0, 3: 0}, "prior_by": "trt"}, "no level 3"),
        ({"prior": dist.Normal(np.zeros(3)), "prior_by": "trt"}, "shape (3,)"),
        ({"prior": dist.Normal(np.zeros(2))}, "shape (2,)"),
        ({"prior": {1: 0}}, "needs `prior_by`"),
        ({"prior": "wide"}, "NumPyro distribution"),
        ({"priors": {"beta": 1}}, "'coefficients'"),
    ],
)
def test_refusals(options, fact):
    with refused(fact):
        on_pbc(**options)


def test_lowers_for_cuda(fit):
    assert lowers_for_cuda(_model, "complete_batch", lambda: fit.with_prior(0))
    with quietly(), jax.enable_x64(True):
        arguments = np.zeros(2, np.uint32), fit.model.inputs, np.zeros(13), np.eye(13), 0.8
        assert jax.export.export(_sampling.run_chain.portable, platforms=["cuda"])(*arguments, 5, 5, False).platforms


def test_neither_numpyro_nor_arviz_loads_until_it_is_needed():
    code = "import sys, jaxsurv as js; js.compare_methods, js.presmoothed_regression; print(sorted(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "'jax'" in loaded and not any(f"'{name}'" in loaded for name in ("numpyro", "arviz", "optax"))


def test_the_words_say_when_gamma_is_scaled_and_a_weibull_has_no_intervals(pbc):
    assert "raised to a power of 1 to 2" in on_pbc(applies_to="trt").conclusion("age")
    with refused("`intervals`"):
        on_pbc(baseline="weibull", intervals=5)


def test_with_nobody_to_impute_it_is_the_cox_fit_under_the_rule_for_ties(pbc):
    tied = pbc.assign(time=np.ceil(pbc["time"] / 1000))
    with quietly():
        found = on_pbc(tied, where="time < 0", ties="breslow", intervals=10, m=2)
    close(found.estimates, js.cox(PBC_MODEL, tied, ties="breslow").estimates, 1e-6)
