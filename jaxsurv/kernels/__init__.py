"""Pure JAX functions of arrays, for research use under `jax.jit`, `jax.vmap` and `jax.grad`.

They need float64, which the caller enables. Only the names listed here are public.
"""

from jaxsurv.kernels._newton import Status
from jaxsurv.kernels._research import cox_log_likelihood, impute_gamma

__all__ = ["Status", "cox_log_likelihood", "impute_gamma"]
