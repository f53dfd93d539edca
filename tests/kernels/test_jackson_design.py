"""Jackson 2014, Section 5, at γ = 3: 1,000 simulated trials of 1,000 subjects."""

import jax
import numpy as np
import pytest

from jaxsurv import kernels
from jaxsurv.data._slots import assign_slots, row_counts
from jaxsurv.models._cox_design import fit_batch
from jaxsurv.runtime._padding import pad

REPLICATES, ROWS, M, GAMMA, END = 1000, 1000, 10, 3.0, 3.0


def simulate(random, rows):
    """The covariates, the outcome with dropout, and the outcome without it."""
    level = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    rate, dropout = np.array([0.03, 0.05, 0.09])[level], random.exponential(1 / 0.3, rows)
    failure = random.exponential(1 / rate)
    failure = np.where(failure <= dropout, failure, dropout + random.exponential(1 / (rate * np.exp(GAMMA))))
    censoring = np.minimum(dropout, END)
    observed = np.minimum(failure, censoring), failure <= censoring
    return np.eye(3)[level, 1:], observed, (np.minimum(failure, END), failure <= END)


def cox(covariates, time, event):
    time, rows = np.atleast_2d(time), len(covariates)
    counts = np.tile(row_counts(rows), (len(time), 1))
    risk = assign_slots(time, np.asarray(event), np.zeros(rows, np.int32), size=min(rows, 256)).risk
    matrix, start = pad(covariates, counts.shape[1], axis=0), np.zeros((len(time), 2))
    fits = fit_batch(matrix, risk, counts, None, start, 1e-12, ties="breslow")
    assert not np.any(fits.status)
    return np.asarray(fits.estimate)


def test_imputation_removes_the_bias_of_plain_cox(x64):
    random = np.random.default_rng(0)
    covariates, _, complete = simulate(random, 4_000_000)
    truth = cox(covariates, *complete)[0]
    assert truth == pytest.approx([0.35, 0.69], abs=0.01)

    @jax.jit
    def impute(replicate, *data):
        keys = jax.random.split(jax.random.key(replicate), M)
        return jax.vmap(lambda key: kernels.impute_gamma(key, *data, GAMMA, END, ties="breslow"))(keys)

    plain, imputed = [], []
    for replicate in range(REPLICATES):
        covariates, observed, _ = simulate(random, ROWS)
        time, event, status = impute(replicate, covariates, *observed)
        assert not status.any()
        fits = cox(covariates, np.vstack([observed[0], time]), np.vstack([observed[1], event]))
        plain.append(fits[0])
        imputed.append(fits[1:].mean(axis=0))
    errors = np.std([imputed, plain], axis=1, ddof=1) / np.sqrt(REPLICATES)
    print(truth, np.mean([imputed, plain], axis=1) - truth, errors)
    assert (np.abs(np.mean(imputed, axis=0) - truth) < 3 * errors[0]).all()
    # The paper's figures come from as many replicates, and are rounded.
    assert (np.abs(np.mean(plain, axis=0) - truth - [0.15, 0.40]) < 3 * np.sqrt(2) * errors[1] + 0.005).all()
