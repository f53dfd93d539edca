"""Priors from an expert's statement."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import integrate, stats

import jaxsurv as js
from tests.support import close, quietly, refused, warned

PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
QUARTILES = {0.25: 1.2, 0.5: 1.5, 0.75: 2.5}
MIRRORED = {1 - p: 1 / ratio for p, ratio in QUARTILES.items()}


@pytest.mark.parametrize(
    ("family", "truth"),
    [("normal", stats.norm(0.4, 0.3)), ("student_t", stats.t(4, 0.4, 0.3)), ("skewed", stats.lognorm(0.6, -0.5, 0.8))],
)
def test_the_best_family_recovers_the_distribution_behind_a_statement(family, truth, x64):
    gammas = truth.ppf(PROBABILITIES)
    prior = js.elicit(hazard_ratio=dict(zip(PROBABILITIES, np.exp(gammas), strict=True)))
    assert prior.statement.family == family and isinstance(prior, dist.Distribution)
    close([prior.icdf(PROBABILITIES), prior.log_prob(gammas)], [gammas, truth.logpdf(gammas)], 1e-6)
    close([*prior.cdf(gammas), prior.mean, prior.variance], [*PROBABILITIES, truth.mean(), truth.var()], 1e-6)
    close(np.quantile(prior.sample(jax.random.key(0), (40_000,)), PROBABILITIES), gammas, 0.02)


def test_chips_are_cumulative_probabilities():
    chips = js.elicit(chips={(0.5, 1): 2, (1, 2): 6, (2, 4): 2})
    close([chips.loc, chips.scale], [np.log(2) / 2, np.log(2) / 2 / stats.norm.ppf(0.8)])


def test_feedback_and_pooling():
    prior = js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3.0})
    feedback = js.prior_feedback(prior)
    table = feedback.summary().dropna()
    close(table["fitted"], table["stated"], 1e-6)
    close(feedback.survival(0.7).iloc[0], 0.7 ** np.array([1, 1.5, 3, 0.8]), 1e-6)
    assert len(feedback.plot()) == 2 and "59 of 100" in repr(feedback)
    pool = js.pool_experts([prior, dist.Normal(5.0, 0.1)], weights=[1, 3])
    close(js.prior_feedback(pool).summary(0.75)["fitted"][[0, 2]], [1.5, np.exp(5 + 0.1 * stats.norm.ppf(5 / 6))], 1e-6)


def test_a_statement_that_nothing_fits():
    with warned("No family fits"):
        prior = js.elicit(hazard_ratio={0.05: 0.5, 0.4: 0.55, 0.6: 3, 0.95: 3.3})
    assert js.prior_feedback(prior).warnings


@pytest.mark.parametrize(
    ("statement", "fact"),
    [
        ({0.1: 2, 0.9: 1}, "must increase"),
        ({0.1: 0, 0.9: 1}, "above 0"),
        ({0.5: 1}, "two quantiles"),
        ({5: 1, 95: 2}, "below 1"),
    ],
)
def test_refusals(statement, fact):
    with refused(fact):
        js.elicit(hazard_ratio=statement)


def bounded(statement=QUARTILES):
    with quietly():
        return js.elicit(statement, family="skewed")


def test_lopsided_quartiles_get_sane_tails(x64):
    prior, gammas = js.elicit(QUARTILES), np.log(list(QUARTILES.values()))
    close(prior.icdf(np.array(list(QUARTILES))), gammas)
    assert 0.05 < prior.cdf(0.0) < 0.2 and 5 < np.exp(prior.icdf(0.99)) < 15
    close(js.elicit(MIRRORED).icdf(0.01), -prior.icdf(0.99))
    grid = np.linspace(-4, 9, 26_001)
    density = np.exp(jax.jit(prior.log_prob)(grid))
    close(integrate.cumulative_trapezoid(density, grid), prior.cdf(grid[1:]), 1e-6)
    moments = [integrate.trapezoid(density * f, grid) for f in (grid, (grid - prior.mean) ** 2)]
    close(moments, [prior.mean, prior.variance], 1e-6)
    close(np.quantile(prior.sample(jax.random.key(0), (40_000,)), list(QUARTILES)), gammas, 0.02)


def test_unsafe_tails_get_a_warning():
    with warned("hard bound", "below 1.01", "99% quantile of 996", "two_piece"):
        prior = js.elicit(QUARTILES, family="skewed")
    assert js.prior_feedback(prior).warnings and "below 1.01" in js.prior_feedback(prior).notes[1]
    with warned("hard bound", "above 0.991", "1% quantile"):
        js.elicit(MIRRORED, family="skewed")
    with warned("extrapolates far", "nothing above 2 was stated"):
        js.elicit({0.45: 1, 0.55: 2})


def test_a_bound_is_declared():
    floor, ceiling = bounded(), bounded(MIRRORED)
    close([floor.support.lower_bound, ceiling.support.upper_bound], [floor.icdf(0.0), ceiling.icdf(1.0)])
    assert js.pool_experts([floor, dist.Uniform(0.5, 1)]).support.lower_bound == floor.support.lower_bound
    assert js.pool_experts([floor, ceiling]).support is dist.constraints.real


@pytest.mark.long
@pytest.mark.parametrize("make", [lambda: js.elicit(QUARTILES), bounded, lambda: js.pool_experts([bounded()] * 2)])
def test_nuts_does_not_diverge(make, x64):
    sampler = MCMC(
        NUTS(lambda prior: numpyro.sample("gamma", prior)), num_warmup=500, num_samples=8000, progress_bar=False
    )
    sampler.run(jax.random.key(0), make())
    assert not sampler.get_extra_fields()["diverging"].any()
    close(
        [np.mean(sampler.get_samples()["gamma"] < np.log(ratio)) for ratio in QUARTILES.values()], list(QUARTILES), 0.04
    )


def test_priors_print_and_pass_through_jit(x64):
    normal, heavy = js.elicit({0.025: 1.0, 0.975: 4.0}), js.elicit({0.025: 1.0, 0.975: 4.0}, family="student_t")
    pool = js.pool_experts([normal, dist.Laplace(0.0, 2.0)], [3, 1])
    assert str(normal) == "Normal(loc=0.6931, scale=0.3537)" and isinstance(normal, dist.Normal)
    assert str(pool) == f"ExpertPool(0.75 × {normal} + 0.25 × Laplace(loc=0, scale=2))"
    for prior in (normal, heavy, bounded(), bounded(MIRRORED), js.elicit(QUARTILES), pool):
        assert "scale=" in repr(prior) and repr(pickle.loads(pickle.dumps(prior))) == repr(prior)
        same, quantiles, chances = jax.jit(lambda p, q: (p, p.icdf(q), p.cdf(p.icdf(q))))(prior, PROBABILITIES)
        assert repr(same) == repr(prior) and type(same.support) is type(prior.support)
        close([quantiles, chances], [prior.icdf(PROBABILITIES), PROBABILITIES], 1e-7)


def test_elicitation_compiles_nothing(caplog):
    jax.clear_caches()
    with jax.log_compiles():
        priors = [js.elicit(QUARTILES, family="two_piece"), bounded(), js.elicit({0.1: 1, 0.9: 2}, family="student_t")]
        for prior in (*priors, dist.Normal(0.0, 1.0), js.pool_experts([*priors, dist.Normal(0.0, 1.0)])):
            repr(js.prior_feedback(prior))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text
