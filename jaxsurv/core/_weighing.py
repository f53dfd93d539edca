"""Refusing a function of the user's that would give a wrong number in silence, as by not weighing its rows."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Tree
from jaxsurv.core._cohort import Cohort, Replicate, plain_rows
from jaxsurv.errors import DataError
from jaxsurv.runtime import Static, compiled, float64

_MADE_UP_ROWS = 1000
_REMEDY = (
    "Weigh every sum by it, as in `cohort.weight @ cohort.event`, and count the subjects by `cohort.weight.sum()`. "
    "It holds each row's count in a sample, and is 0 in the rows that pad the arrays."
)


def _arguments_read(function: Callable[..., Tree], *arguments: Tree) -> tuple[list[bool], Tree]:
    """Trace a function. Tell whether it reads the values of each array in its arguments, and return its shapes."""
    with float64():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    read = {id(value) for step in program.eqns for value in step.invars} | set(map(id, program.jaxpr.outvars))
    return [id(value) in read for value in program.jaxpr.invars], shapes


def require_reading_weights(name: str, function: Callable[[Cohort], Tree], cohort: Cohort) -> Tree:
    """Refuse a function that reads the events and never the weights. It is only traced, and its shapes are returned."""

    def given(status: Array, weight: Array, rest: Cohort) -> Tree:
        return function(replace(rest, status=status, weight=weight))

    rows = _shapes_of(cohort)
    (events, weights, *_), shapes = _arguments_read(given, rows.status, rows.weight, rows)
    if events and not weights:
        raise DataError(f"{name} reads the events but not `cohort.weight`. {_REMEDY}")
    return shapes


def require_reading_time(name: str, hazard: Callable[..., Array], fitted: Tree, cohort: Cohort) -> None:
    """Refuse a cumulative hazard that is the same at every time, since no γ could then make a dropout fail."""
    rows = _shapes_of(cohort)
    if not _arguments_read(lambda time, *rest: hazard(*rest, time), rows.time, fitted, rows)[0][0]:
        raise DataError(
            f"{name} does not depend on its argument `time`, so no dropout could fail at any finite γ. Return the "
            "hazard that has built up by that time, such as `rate * time`. If they are never to fail, use NoEvent()."
        )


def _shapes_of(cohort: Cohort) -> Cohort:
    with float64():
        return jax.eval_shape(_as_observed, cohort)


def _as_observed(cohort: Cohort) -> Cohort:
    return replace(plain_rows(cohort), replicate=Replicate(jnp.int32(0), None))


@compiled("function", effort="least")
def _with_and_without_idle_rows(function: Static[Callable[[Cohort], Tree]], cohort: Cohort) -> tuple[Tree, Tree]:
    """The idle rows are a copy of each row, which doubles an unweighted sum, and padding, which moves a mean."""
    rows = _as_observed(cohort)
    copies = replace(rows, weight=0 * rows.weight, imputed=rows.imputed & False, end=rows.time)

    def longer(own: Array, copy: Array) -> Array:
        return jnp.concatenate([own, copy, jnp.zeros_like(own)]) if own.ndim else own

    return function.value[0](rows), function.value[0](jax.tree.map(longer, rows, copies))


def _made_up(cohort: Cohort) -> Cohort:
    """Return rows with the fields of a traced cohort, whose own values are not yet known. The times suit any unit."""
    random, size = np.random.default_rng(0), min(cohort.time.size, _MADE_UP_ROWS)
    time, status = 10 ** random.uniform(-2, 4, size), random.integers(cohort.causes + 1, size=size, dtype=np.int32)
    terms, columns = jax.tree.map(
        lambda one: random.random((size, *one.shape[1:])), (cohort.covariates, cohort.columns)
    )
    outcome: Tree = {"time": time, "status": status, "weight": np.ones(size), "end": time * (1 + (status == 0))}
    groups: Tree = {"group": np.arange(size) % cohort.groups, "groups": cohort.groups, "stratum": 0 * status}
    return Cohort(**outcome, **groups, imputed=status == 0, covariates=terms, columns=columns, causes=cohort.causes)


def require_ignoring_idle_rows(name: str, function: Callable[[Cohort], Tree], cohort: Cohort, *shares: float) -> None:
    """Refuse a function whose answer on these data moves by more than some share when rows of weight 0 follow them.

    The function returns an array for each of the `shares`. An answer that is not finite shows nothing, since nobody
    need be at risk in the last of those rows. Nor does a function that takes only so many rows, as in a simulation.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(cohort))
    try:
        with jax.core.eval_context():
            answers = _with_and_without_idle_rows(Static(function), _made_up(cohort) if traced else cohort)
    except (TypeError, ValueError, DataError):
        return
    for alone, beside, share in zip(*map(jax.tree.leaves, answers), shares, strict=True):
        if (np.isfinite(alone) & np.isfinite(beside) & ~np.isclose(alone, beside, share, 1e-12)).any():
            raise DataError(f"{name} gives another answer when rows are added whose `cohort.weight` is 0. {_REMEDY}")
