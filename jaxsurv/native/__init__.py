"""Fused loops for a CPU: the Cox fit, the analytic engine's sums and the donors' draw. Each has a JAX form."""

import ctypes
import os
from collections.abc import Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.native._build import library

_TARGETS = {"jaxsurv_fit_cox": "FitCox", "jaxsurv_decay_sums": "DecaySums", "jaxsurv_draw_donors": "DrawDonors"}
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


def draw_donors(
    donors: tuple[Sequence[Array], Array, Array],
    recipients: Sequence[Array],
    wanted: Array,
    limit: Array,
    uniform: Array,
    *,
    neighbors: int,
    tied_time: float,
) -> list[Array]:
    """Return the fields of a `DonorDraw`. Each argument is brought to the shape that the kernel will read."""
    (points, event, counts), (size, _) = donors, uniform.shape
    shapes = [jax.ShapeDtypeStruct((size,), dtype) for dtype in (np.int32, float, float)]
    arguments = (
        jnp.stack(points).reshape(3, counts.size),
        event.reshape(counts.size),
        counts.ravel(),
        jnp.stack(recipients).reshape(3, size),
        wanted.reshape(size),
        jnp.broadcast_to(limit, size),
        uniform,
    )
    call = jax.ffi.ffi_call("jaxsurv_draw_donors", shapes, vmap_method="expand_dims")
    return list(call(*jax.lax.stop_gradient(arguments), neighbors=np.int64(neighbors), tied_time=np.float64(tied_time)))
