"""The two likelihoods in float32, on scores as far apart as a network's may be."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsurv import kernels
from tests.support import close, simulated

DATA = simulated(1, rows=120, tied=True)
TIME, EVENT, SITE = (DATA[name].to_numpy() for name in ("time", "event", "site"))
ENTRY = np.floor(TIME * (np.arange(120) % 3) / 3)
NOISE = DATA["x"].to_numpy()


def efron_by_hand(scores, strata, entry):
    """The value and the gradient, one denominator at a time."""
    value, gradient = scores @ EVENT, EVENT * 1.0
    for time, stratum in set(zip(TIME[EVENT == 1], strata[EVENT == 1], strict=True)):
        at_risk = (strata == stratum) & (entry < time) & (time <= TIME)
        dying = at_risk & (time == TIME) & (EVENT == 1)
        for gone in np.arange(dying.sum()) / dying.sum():
            logs = np.where(at_risk, scores + np.log1p(-gone * dying), -np.inf)
            value, gradient = value - special.logsumexp(logs), gradient - special.softmax(logs)
    return value, gradient


@pytest.mark.parametrize("late", [False, True])
def test_cox(late):
    options = {"strata": SITE, "entry": ENTRY} if late else {}
    both = jax.jit(jax.value_and_grad(lambda scores: kernels.cox_log_likelihood(1.0, scores, TIME, EVENT, **options)))
    for scores in (NOISE, 300 * NOISE, NOISE - 60 * TIME, NOISE + 60 * TIME, NOISE + 1e4):
        scores = scores.astype(np.float32)
        value, gradient = both(scores)
        expected = efron_by_hand(scores.astype(float), *((SITE, ENTRY) if late else (0 * TIME, 0 * TIME)))
        assert value.dtype == gradient.dtype == np.float32
        close(value, expected[0], 1e-5)
        close(gradient, expected[1], 1e-4)
    assert np.isnan(both(np.where(np.arange(120) == 5, np.nan, NOISE).astype(np.float32))[0])


@pytest.mark.parametrize(
    ("dist", "error"), [("weibull", stats.gumbel_l), ("lognormal", stats.norm), ("loglogistic", stats.logistic)]
)
def test_aft(dist, error):
    def by_scipy(locations):
        z = np.log(TIME) - locations
        return np.where(EVENT, error.logpdf(z) - np.log(TIME), error.logsf(z))

    both = jax.jit(jax.value_and_grad(lambda at: kernels.aft_log_likelihood(1.0, 0.0, at, TIME, EVENT, dist=dist)))
    locations = np.linspace(-50, 300, 120)
    value, gradient = both(locations.astype(np.float32))
    close(value, by_scipy(locations).sum(), 1e-5)
    close(gradient, (by_scipy(locations + 1e-4) - by_scipy(locations - 1e-4)) / 2e-4, 1e-4)
    value, gradient = both(-3 * locations.astype(np.float32))
    assert value.dtype == np.float32 and np.isfinite(value) and np.isfinite(gradient).all()
