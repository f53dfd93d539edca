"""The public kernels under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import kernels
from tests.support import MODEL, close, refused, simulated

DATA = simulated(0, tied=True)
X, TIME, EVENT, END = DATA[["arm", "x"]].to_numpy(), *(DATA[name].to_numpy() for name in ("time", "event", "end"))
BETA = np.array([0.3, -0.2])


def test_single_precision_is_refused():
    with pytest.raises(js.JaxsurvError, match="jax_enable_x64"):
        kernels.fit_cox(X, TIME, EVENT)
    with pytest.raises(js.JaxsurvError, match="jax_enable_x64"):
        kernels.impute_gamma(jax.random.key(0), X, TIME, EVENT, 0.0, END)


@pytest.mark.usefixtures("x64")
class TestCoxLikelihood:
    @pytest.mark.parametrize("ties", ["efron", "breslow"])
    def test_autodiff_agrees_with_the_fit(self, ties):
        fit = js.cox(MODEL, DATA, ties=ties)

        def value(beta):
            return kernels.cox_log_likelihood(beta, X, TIME, EVENT, ties=ties)

        beta = fit.estimates.to_numpy()
        close(jax.jit(value)(beta), fit.log_likelihood)
        close(jax.jit(jax.grad(value))(beta), 0)
        close(np.linalg.inv(-jax.jit(jax.hessian(value))(beta)), fit.covariance)

    def test_a_batch_of_counts_equals_repeated_rows(self):
        random = np.random.default_rng(0)
        counts, order = random.multinomial(60, np.full(60, 1 / 60), 3), random.permutation(60)
        batch = jax.vmap(lambda each: kernels.cox_log_likelihood(BETA, X[order], TIME[order], EVENT[order], each))
        rows = [np.repeat(np.arange(60), each) for each in counts]
        close(batch(counts[:, order]), [kernels.cox_log_likelihood(BETA, X[k], TIME[k], EVENT[k]) for k in rows], 1e-12)

    def test_a_far_covariate_does_not_overflow(self):
        far = kernels.cox_log_likelihood(BETA, X + 1e5, TIME, EVENT)
        close(far, kernels.cox_log_likelihood(BETA, X, TIME, EVENT), 1e-9)

    def test_bad_values_raise_or_give_nan_when_traced(self):
        with refused("0/1"):
            kernels.cox_log_likelihood(BETA, X, TIME, EVENT + 1)
        with refused("`beta` has shape"):
            kernels.cox_log_likelihood(BETA[:1], X, TIME, EVENT)
        assert np.isnan(jax.jit(kernels.cox_log_likelihood)(BETA, X, TIME, EVENT + 1))


@pytest.mark.usefixtures("x64")
class TestImputeGamma:
    def test_it_draws_as_the_public_function_does(self):
        keys = jax.random.split(jax.random.key(0), m := 2000)
        time, event, status = jax.jit(jax.vmap(lambda key: kernels.impute_gamma(key, X, TIME, EVENT, 1.0, END)))(keys)
        assert not status.any()
        theirs = js.impute_gamma(MODEL, DATA, gamma=1, end="end", m=m)
        for ours, other in ((time, theirs.time), (event, theirs.event)):
            error = np.sqrt(2 * np.var(other, axis=0) / m)
            assert (np.abs(np.mean(ours, axis=0, dtype=float) - other.mean(axis=0)) <= 4.5 * error + 2 / m).all()

    def test_gamma_is_a_batch_axis(self):
        gammas = jnp.array([-jnp.inf, 0, 2, jnp.inf])
        time, event, _ = jax.vmap(lambda g: kernels.impute_gamma(jax.random.key(1), X, TIME, EVENT, g, END))(gammas)
        assert (np.diff(time, axis=0) <= 0).all()
        close(time[0], np.where(EVENT, TIME, END))
        close(time[3], TIME)
        close(event[3], (EVENT == 1) | (TIME < END))

    def test_a_failed_fit_cannot_pass_for_a_draw(self):
        one_arms = EVENT * (1 - X[:, 0])
        time, _, status = kernels.impute_gamma(jax.random.key(0), X, TIME, one_arms, 0.0, END, proportional=True)
        assert status == kernels.Status.SINGULAR
        assert np.isnan(time[X[:, 0] == 1]).all()
