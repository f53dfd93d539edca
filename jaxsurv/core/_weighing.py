"""Refusing a function of the user's that does not weigh its rows, and so would give a wrong number in silence."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Tree
from jaxsurv.core._cohort import Cohort, Replicate, plain_rows
from jaxsurv.core._static import Static
from jaxsurv.errors import DataError
from jaxsurv.runtime import compiled, float64

_REMEDY = (
    "Weigh every sum by it, as in `cohort.weight @ cohort.event`, and count the subjects by `cohort.weight.sum()`. "
    "It holds each row's count in a sample, and is 0 in the rows that pad the arrays."
)


def require_reading_weights(name: str, function: Callable[[Cohort], Tree], cohort: Cohort) -> Tree:
    """Refuse a function that reads the events and never the weights. It is only traced, and its shapes are returned."""

    def given(status: Array, weight: Array, rest: Cohort) -> Tree:
        return function(replace(rest, status=status, weight=weight))

    with float64():
        rows = jax.eval_shape(_as_observed, cohort)
        program, shapes = jax.make_jaxpr(given, return_shape=True)(rows.status, rows.weight, rows)
    read = {id(value) for step in program.eqns for value in step.invars} | set(map(id, program.jaxpr.outvars))
    events, weights = (id(value) in read for value in program.jaxpr.invars[:2])
    if events and not weights:
        raise DataError(f"{name} reads the events but not `cohort.weight`. {_REMEDY}")
    return shapes


def _as_observed(cohort: Cohort) -> Cohort:
    return replace(plain_rows(cohort), replicate=Replicate(jnp.int32(0), None))


@compiled("function", effort="least")
def _with_and_without_idle_rows(function: Static[Callable[[Cohort], Tree]], cohort: Cohort) -> tuple[Tree, Tree]:
    """The idle rows are a copy of each row, which doubles an unweighted sum, and padding, which moves a mean."""
    rows = _as_observed(cohort)
    copies = replace(rows, weight=0 * rows.weight, imputed=rows.imputed & False, end=rows.time)

    def longer(own: Array, copy: Array) -> Array:
        return jnp.concatenate([own, copy, jnp.zeros_like(own[::4])]) if own.ndim else own

    return function.value[0](rows), function.value[0](jax.tree.map(longer, rows, copies))


def require_ignoring_idle_rows(name: str, function: Callable[[Cohort], Tree], cohort: Cohort, tolerance: float) -> None:
    """Refuse a function whose answer on these data moves by more than this share when rows of weight 0 follow them.

    An answer that is not finite shows nothing, since nobody need be at risk in the last of those rows.
    """
    alone, beside = (
        np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(answer)])
        for answer in _with_and_without_idle_rows(Static(function), cohort)
    )
    if (np.isfinite(alone) & np.isfinite(beside) & ~np.isclose(alone, beside, tolerance, 1e-12)).any():
        raise DataError(f"{name} gives another answer when rows are added whose `cohort.weight` is 0. {_REMEDY}")
