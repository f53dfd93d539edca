"""A loop over slots is the fastest form on a CPU. On an accelerator each of its steps would be a launch of its own."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsurv.arrays import Tree

_Output = TypeVar("_Output")

only_for_cpu = jax.make_user_context(False)
"""Set while a program is traced that will run on a CPU. It is part of the key of JAX's caches."""


def by_platform(looped: Callable[..., _Output], parallel: Callable[..., _Output], *arguments: Tree) -> _Output:
    """Unless the platform is known, both forms are traced. Only the one for the platform is compiled."""
    if only_for_cpu.value:
        return looped(*arguments)
    return lax.platform_dependent(*arguments, cpu=looped, default=parallel)


def for_each(function: Callable[[Tree], Tree], members: Tree, at_once: int | None = None) -> Tree:
    """Map a whole analysis over the first axis: under `vmap`, of all the members or of so many `at_once`.

    A CPU takes them in turn, which compiles sooner, stays in its cache, and keeps no fit waiting for a slower one.
    """
    batched = jax.vmap(function) if at_once is None else partial(lax.map, function, batch_size=at_once)
    return by_platform(partial(lax.map, function), batched, members)


def recurrence(
    factor: Float[Array, "slots ..."], term: Float[Array, "slots ..."], *, reverse: bool = False
) -> Float[Array, "slots ..."]:
    """x[k] = factor[k] × x[k − 1] + term[k], from 0, in log₂(slots) steps that each double their reach.

    Nothing passes a factor of 0, not even an infinity. The steps are traced once, and unrolled when they are lowered.
    """
    size = len(term)
    index = jnp.arange(size, dtype=jnp.int32)
    factor = factor.reshape(factor.shape + (1,) * (term.ndim - factor.ndim))

    def double(state: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        source = index + reach if reverse else index - reach
        factor, term = state
        earlier = [values.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False) for values in state]
        return (factor * earlier[0], term + factor * jnp.where(factor != 0, earlier[1], 0)), None

    reaches = 2 ** jnp.arange(max(size - 1, 1).bit_length(), dtype=jnp.int32)
    return lax.scan(double, (factor, term), reaches, unroll=True)[0][1] if size else term


def previous(values: Array, first: float, *, reverse: bool = False) -> Array:
    """Return each slot's predecessor on the first axis."""
    edge = jnp.full_like(values[:1], first)
    return jnp.concatenate([values[1:], edge] if reverse else [edge, values[:-1]])
