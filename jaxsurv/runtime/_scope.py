"""Running JAX in float64 without touching the caller's settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from jaxsurv.arrays import AnyArray, Tree


@contextmanager
def float64() -> Iterator[None]:
    """The settings that the kernels rely on, for this thread alone. Never `yield` from inside it."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def on_device(tree: Tree) -> Tree:
    """Move NumPy arrays to the device once, for many calls."""
    with float64():
        return jax.device_put(tree)


def to_host(tree: Tree, count: int | None = None) -> Tree:
    """NumPy views of a tree of results, cut to the first `count` members of a padded batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if count is None else np.asarray(leaf)[:count], tree)


def concrete(tree: Tree) -> Tree:
    """The same, except that traced values stay as they are. So what follows is NumPy on the host, and JAX in `jit`."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree)


def repeated(tree: Tree, batch: int) -> Tree:
    """The same arrays for each member of a batch, on the device."""

    def repeat(leaf: AnyArray) -> AnyArray:
        return leaf.__array_namespace__().repeat(leaf[None], batch, axis=0)

    return on_device(jax.tree.map(repeat, concrete(tree)))


def member(batch: Tree, place: int) -> Tree:
    """One member of a batched tree, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[place], batch)
