"""Pure JAX functions of arrays, for research use under `jax.jit`, `jax.vmap` and `jax.grad`.

The two likelihoods, `kaplan_meier` and `pool` run in either precision. The rest need float64, which the caller enables.
Only the names listed here are public.
"""

from jaxsurv.kernels._fits import fit_aft, fit_cox
from jaxsurv.kernels._imputers import impute_gamma, impute_risk_score
from jaxsurv.kernels._likelihoods import aft_log_likelihood, cox_log_likelihood, presmoothed_weights
from jaxsurv.kernels._summaries import kaplan_meier, pool
from jaxsurv.numerics import Status

__all__ = [
    "Status",
    "aft_log_likelihood",
    "cox_log_likelihood",
    "fit_aft",
    "fit_cox",
    "impute_gamma",
    "impute_risk_score",
    "kaplan_meier",
    "pool",
    "presmoothed_weights",
]
