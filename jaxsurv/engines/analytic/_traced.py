"""The analytic engine under `jit`, for one simulated data set. What would be an error on the host is NaN here."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.core import ArraySubjects, Estimator, Model, Variance
from jaxsurv.engines.analytic._problem import pose, require_laws


def solve_traced(
    subjects: ArraySubjects, models: Sequence[Model], estimator: Estimator, gamma: Array, variance: Variance
) -> tuple[Array, Array]:
    """The estimates and their standard errors."""
    require_laws(models)
    hopeless = jnp.array([model.begin(1) for model in models]).any()
    solved = pose(subjects, models, estimator, instants=False).solve(gamma, 0 * gamma, None, "variances")
    total = solved.sampling if variance == "sampling" else solved.answer.covariance + solved.between
    return jnp.where(hopeless | ~subjects.valid, jnp.nan, solved.answer.estimate), jnp.sqrt(jnp.diag(total))
