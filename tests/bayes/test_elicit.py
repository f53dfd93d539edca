"""Priors from an expert's statement."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close, refused, warned

PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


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
