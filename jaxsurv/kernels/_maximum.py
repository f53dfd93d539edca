"""The maximum of a likelihood, differentiated by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.arrays import Tree


class Maximum(NamedTuple):
    """An estimate, the inverse of the information there, and a `Status` code."""

    estimate: Array
    covariance: Array
    status: Array


class Problem(NamedTuple):
    """Both take the data, which are differentiated, and then what is fixed."""

    log_likelihood: Callable[[Array, Tree, Tree], Array]
    """Takes the parameters first."""
    solve: Callable[[Tree, Tree], Maximum]
    """Is never differentiated."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximum(problem: Problem, data: Tree, fixed: Tree) -> Maximum:
    """What `problem.solve` finds, with derivatives of any order in `data`."""
    return problem.solve(data, fixed)


@maximum.defjvp
def _differentiate(problem: Problem, given: tuple[Tree, Tree], changes: tuple[Tree, Tree]) -> tuple[Maximum, Maximum]:
    """The score stays 0, so dθ = V ∂score. V is minus the inverse of the Hessian H, so dV = V dH V."""
    (data, fixed), change = given, changes[0]
    found = maximum(problem, data, fixed)
    score = jax.grad(lambda estimate, data: problem.log_likelihood(estimate, data, fixed))
    step = found.covariance @ jax.jvp(partial(score, found.estimate), (data,), (change,))[1]
    # With a checkpoint, a gradient that does not use the covariance does not pay for the Hessian.
    bend = jax.jvp(jax.checkpoint(jax.jacfwd(score)), (found.estimate, data), (step, change))[1]
    return found, Maximum(step, found.covariance @ bend @ found.covariance, jnp.zeros((), jax.dtypes.float0))
