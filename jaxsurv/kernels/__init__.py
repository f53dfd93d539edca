"""Pure JAX functions of arrays, for research use under `jax.jit`, `jax.vmap` and `jax.grad`.

They need float64, which the caller enables. Only the names listed here are public.
"""

from jaxsurv.kernels._imputers import impute_gamma, impute_risk_score
from jaxsurv.kernels._likelihoods import aft_log_likelihood, cox_log_likelihood, presmoothed_weights
from jaxsurv.numerics import Status

__all__ = [
    "Status",
    "aft_log_likelihood",
    "cox_log_likelihood",
    "impute_gamma",
    "impute_risk_score",
    "presmoothed_weights",
]
