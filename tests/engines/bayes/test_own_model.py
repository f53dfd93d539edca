"""`survival_model` inside a NumPyro model of one's own."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.support import close, quietly, refused, warned

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")

FORMULA = "Surv(time, event) ~ arm"
EFFECTS = np.linspace(-1.5, 1.5, 8)


@pytest.fixture(scope="module")
def sites():
    """Simulated. The worse the site, the sooner its subjects leave, so censoring is independent only within it."""
    random, site, arm = np.random.default_rng(0), np.arange(1200) % 8, np.arange(1200) // 600
    failure = random.exponential(np.exp(0.5 * arm - EFFECTS[site]))
    left = np.minimum(random.exponential(np.exp(-1.5 * EFFECTS[site])), 2)
    return pd.DataFrame({"time": np.minimum(failure, left), "event": failure < left, "arm": arm, "site": site})


def hierarchical(data, formula=FORMULA):
    def model():
        effect = numpyro.sample("effect", dist.ZeroSumNormal(numpyro.sample("tau", dist.HalfNormal(1.0)), (8,)))
        js.survival_model(formula, data)(offset=effect[data["site"].to_numpy()])

    return model


def outcome(model, **arguments):
    return handlers.trace(handlers.seed(model, 0)).get_trace(**arguments)["outcome"]["fn"].log_factor


@pytest.mark.long
def test_site_effects_remove_the_bias_of_dependent_censoring(sites):
    analysis = js.analyse(FORMULA, sites, end=2, engine="bayesian", model=hierarchical(sites))
    truth = [np.exp(-np.exp(EFFECTS - 0.5 * arm)).mean() for arm in (0, 1)]
    survival = estimands.SurvivalAt(1, "arm", contrast=None)
    found, naive = (each.estimate(survival).summary() for each in (analysis, js.analyse(FORMULA, sites, end=2)))
    assert (np.abs(found["estimate"] - truth) < 2.5 * found["std_error"]).all()
    assert (naive["estimate"] - truth > 4 * naive["std_error"]).all()
    effect = analysis.idata.posterior["effect"].values.reshape(-1, 8)
    assert (np.abs(effect.mean(axis=0) - EFFECTS) < 3 * effect.std(axis=0)).all()
    assert {"tau", "baseline_hazard"} <= set(analysis.idata.prior)


@pytest.mark.long
def test_a_gamma_frailty_predicts_as_its_closed_form_does():
    """With a known hazard Z and Z ~ Gamma(2, 2), one who left at c survives to t with chance ((2 + c) / (2 + t))²."""
    random = np.random.default_rng(0)
    failure, left = random.exponential(1 / random.gamma(2, 0.5, 200)), random.uniform(0, 2, 200)
    data = pd.DataFrame({"time": np.minimum(failure, left), "event": failure < left, "x": random.normal(size=200)})
    unit = js.survival_model("Surv(time, event) ~ 1", data).unit
    base = js.survival_model(
        "Surv(time, event) ~ 1", data, intervals=1, priors={"log_rate": dist.Normal(np.log(unit), 1e-3)}
    )

    def frail():
        base(offset=jax.numpy.log(numpyro.sample("frailty", dist.Gamma(2.0, 2.0).expand([200]).to_event(1))))

    with quietly():
        events = (
            js.analyse("Surv(time, event) ~ x", data, end=4, engine="bayesian", model=frail, m=2000).imputations().event
        )
    chance = 1 - ((2 + data["time"]) / 6) ** 2
    close(events.mean(axis=0)[~data["event"]], chance[~data["event"]], 0.05)


@pytest.mark.long
def test_numpyro_samples_it_in_float32_and_loo_sees_each_subject(sites):
    import arviz

    run = MCMC(NUTS(hierarchical(sites)), num_warmup=200, num_samples=200, progress_bar=False)
    run.run(jax.random.key(0))
    close(run.get_samples()["beta"].mean(), -0.5, 0.25)
    assert arviz.from_numpyro(run, log_likelihood=True).log_likelihood["outcome"].shape == (1, 200, 1200)


def test_an_offset_is_the_formulas_and_follows_dropped_rows(sites, x64):
    data = sites.head(40).assign(arm=np.arange(40) % 2, shift=np.linspace(-1, 1, 40))
    inside = outcome(js.survival_model(FORMULA + " + offset(shift)", data))
    close(outcome(js.survival_model(FORMULA, data), offset=data["shift"]), inside)
    with warned("missing"):
        model = js.survival_model(FORMULA, data.assign(arm=data["arm"].mask(data.index == 3)))
    close(outcome(model, offset=data["shift"]), outcome(model, offset=data["shift"].drop(3)))
    with refused("shape (8,)", "(40,)"):
        outcome(model, offset=np.zeros(8))


def test_splitting_a_subjects_row_changes_no_likelihood(sites, x64):
    data = sites.head(40).assign(arm=np.arange(40) % 2, id=np.arange(40), start=0.0)
    halves = pd.concat([data.assign(time=data["time"] / 2, event=False), data.assign(start=data["time"] / 2)])
    split = js.survival_model("Surv(start, time, event) ~ arm", halves, id="id", baseline="weibull")
    whole = js.survival_model(FORMULA, data, baseline="weibull")
    values = {"log_rate": np.array([0.3]), "log_shape": np.array([0.2])}
    found = [
        outcome(handlers.substitute(each, values | {"beta_standardised": each.inputs.scale})) for each in (split, whole)
    ]
    close(*found)
    assert jax.jit(lambda: log_density(handlers.seed(hierarchical(data), 0), (), {}, {})[0])() < 0


def test_refusals(sites):
    base = js.survival_model(FORMULA, sites)

    def discrete():
        base(offset=numpyro.sample("class", dist.Bernoulli(0.5)))

    cases = [
        ({"model": lambda: numpyro.sample("x", dist.Normal())}, "made 0 calls"),
        ({"model": lambda data: base()}, "no arguments"),
        ({"model": discrete}, "'class' is discrete"),
        ({"model": hierarchical(sites.iloc[::-1])}, "same order"),
        ({"model": hierarchical(sites), "assume": assumptions.Independent(by="arm")}, "no `by`"),
        (
            {"model": hierarchical(sites, "Surv(time, event) ~ 1"), "assume": assumptions.JumpToReference("arm", 0)},
            "changes arm",
        ),
    ]
    for options, fact in cases:
        with refused(fact):
            js.analyse(FORMULA, sites, end=2, engine="bayesian", **options)
    with refused("js.survival_model()"):
        js.bayesian_sensitivity(FORMULA, sites, prior=0, applies_to=1, model=base, baseline="weibull")
