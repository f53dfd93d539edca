"""Fused loops for a CPU: the Cox fit, and the analytic engine's sums. Each has a JAX form that defines it."""

import ctypes
import os
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.native._build import library

_TARGETS = {"jaxsurv_fit_cox": "FitCox", "jaxsurv_decay_sums": "DecaySums"}
NODES = 24
"""On each panel of log rates. It is `kNodes` in `decay.h`."""


@cache
def obstacle() -> str | None:
    """Load the kernel, or else return the reason why it is not in use."""
    if os.environ.get("JAXSURV_NATIVE") == "0":
        return "JAXSURV_NATIVE is 0"
    if not library().exists():
        return "it was not built; install jaxsurv again where there is a C++ compiler"
    try:
        for target, symbol in _TARGETS.items():
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(ctypes.CDLL(str(library()))[symbol]), platform="cpu")
    except (OSError, RuntimeError) as error:
        return f"it does not load: {error}"
    return None


def fit_cox(
    covariates: Array,
    risk: tuple[Array, Array, Array, Array | None],
    counts: Array,
    weights: Array,
    offset: Array | None,
    start: Array,
    tolerance: Array | float,
    *,
    efron: bool,
    max_iterations: int,
) -> list[Array]:
    """Return the fields of a `Fit`. Each argument is brought to the shape that the kernel will read, or refused."""
    (rows, terms), (exit, event, opens, entry) = covariates.shape, risk

    def by_row(values: Array | None, dtype: type) -> Array:
        return jnp.zeros(0, dtype) if values is None else jnp.broadcast_to(values, rows).astype(dtype)

    vector, matrix = (terms,), (terms, terms)
    fields = (
        (vector, float),
        (matrix, float),
        ((), float),
        ((), np.int32),
        ((), np.int32),
        (vector, bool),
        (vector, float),
    )
    shapes = [jax.ShapeDtypeStruct(*field) for field in fields]
    call = jax.ffi.ffi_call("jaxsurv_fit_cox", shapes, vmap_method="expand_dims")
    arguments = (
        jnp.pad(covariates.astype(float), ((0, 0), (0, -terms % 4))),
        *(by_row(values, float) for values in (counts, weights, offset)),
        *(by_row(slots, np.int32) for slots in (exit, entry)),
        by_row(event, bool),
        jnp.ravel(opens),
        jnp.reshape(start, terms).astype(float),
        jnp.reshape(jnp.asarray(tolerance, float), ()),
    )
    return list(call(*arguments, efron=np.bool_(efron), max_iterations=np.int64(max_iterations)))


def decay_sums(nodes: tuple[Array, ...], values: Array, *, failing: bool, by_slot: bool) -> Array:
    """Return `Nodes.sums`, from the fields of a `Nodes`. Each is brought to the shape that the kernel will read."""
    logs_of_nodes, *by_dropout, jumps = nodes
    dropouts, slots, columns = by_dropout[0].size, jumps.size, values.shape[1]
    given, wanted = (dropouts, slots) if by_slot else (slots, dropouts)
    call = jax.ffi.ffi_call(
        "jaxsurv_decay_sums", jax.ShapeDtypeStruct((wanted, columns), float), vmap_method="expand_dims"
    )
    types = np.int32, float, float, np.int32, np.int32
    return call(
        logs_of_nodes.reshape(-1, NODES),
        *(part.reshape(dropouts).astype(dtype) for part, dtype in zip(by_dropout, types, strict=True)),
        jumps.ravel(),
        values.reshape(given, columns),
        failing=np.bool_(failing),
        by_slot=np.bool_(by_slot),
    )
