"""The mean of everyone's predicted curve under each group, with no table of subjects × times.

Time is cut into cells, at whose ends the mean is exact. Within a cell it falls in proportion to the baseline hazard.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_MOST_AT_ONCE = 2**20
"""Cells × groups × rows."""


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)


def mean_incidence(
    jumps: Float[Array, "kinds groups slots"],
    rates: Float[Array, "kinds groups rows"],
    population: Float[Array, "groups rows"],
    used: Int[Array, ""],
    cells: int,
) -> Float[Array, "groups slots"]:
    """Return the weighted sum of the rows' chances of an event of the first kind, by each of the first `used` slots.

    A row's hazard of each kind is its rate times the baseline's jumps, which are in order of time. The cells narrow
    towards the end, where the jumps are largest.
    """
    edges = jnp.round(used * np.sin(np.linspace(0, np.pi / 2, cells + 1))).astype(jnp.int32)
    cumulative = jnp.pad(jnp.cumsum(jumps, axis=2), ((0, 0), (0, 0), (1, 0)))
    at_edges = jnp.moveaxis(cumulative[..., edges], 2, 0)
    before, within = at_edges[:-1], jnp.diff(at_edges, axis=0)

    @jax.checkpoint
    def failing(cell: tuple[Array, Array]) -> Array:
        so_far, further = (rates * hazards[..., None] for hazards in cell)
        chances = jnp.exp(-so_far.sum(axis=0)) * -jnp.expm1(-further.sum(axis=0))
        return jnp.sum(population * chances * (1.0 if len(rates) == 1 else _share(further[0], further.sum(0))), axis=1)

    together = 1 << max(_MOST_AT_ONCE // population.size, 1).bit_length() - 1
    falls = jax.lax.map(failing, (before, within), batch_size=min(together, cells))
    cell = jnp.searchsorted(edges[1:-1], jnp.arange(jumps.shape[2]), side="right", method="compare_all")
    reached = cumulative[0].T[jnp.minimum(1 + jnp.arange(jumps.shape[2]), used)]
    passed = _share(reached - before[cell, 0], within[cell, 0])
    return ((jnp.cumsum(falls, axis=0) - falls)[cell] + falls[cell] * passed).T
