"""Refusing a function of the user's that does not weigh its rows, and so would give a wrong number in silence."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Tree
from jaxsurv.core._cohort import Cohort, plain_rows
from jaxsurv.core._static import Static
from jaxsurv.errors import DataError
from jaxsurv.runtime import compiled

_REMEDY = (
    "Weigh every sum by it, as in `cohort.weight @ cohort.event`, and count the subjects by `cohort.weight.sum()`. "
    "It holds each row's count in a sample, and is 0 in the rows that pad the arrays."
)


def require_reading_weights(name: str, function: Callable[[Cohort], Tree], cohort: Cohort) -> None:
    """Refuse a function that reads the events and never the weights. It is traced, and nothing is computed."""

    def given(status: Array, weight: Array, rest: Cohort) -> Tree:
        return function(replace(rest, status=status, weight=weight))

    program = jax.make_jaxpr(given)(cohort.status, cohort.weight, cohort).jaxpr
    read = {id(value) for step in program.eqns for value in step.invars} | set(map(id, program.outvars))
    events, weights = (id(value) in read for value in program.invars[:2])
    if events and not weights:
        raise DataError(f"{name} reads the events but not `cohort.weight`. {_REMEDY}")


@compiled("function", effort="least")
def _with_and_without_padding(function: Static[Callable[[Cohort], Tree]], cohort: Cohort) -> tuple[Tree, Tree]:
    rows = plain_rows(cohort)
    longer = jax.tree.map(lambda values: jnp.concatenate([values, jnp.zeros_like(values[::4])]), rows)
    return function.value[0](rows), function.value[0](longer)


def require_ignoring_padding(name: str, function: Callable[[Cohort], Tree], cohort: Cohort) -> None:
    """Refuse a function whose answer on these data changes when more rows of padding follow them."""
    answers = _with_and_without_padding(Static(function), cohort)
    same = jax.tree.map(lambda one, other: np.allclose(one, other, rtol=1e-6, atol=1e-12, equal_nan=True), *answers)
    if not jax.tree.all(same):
        raise DataError(f"{name} gives another answer when rows are added whose `cohort.weight` is 0. {_REMEDY}")
