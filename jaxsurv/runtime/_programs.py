"""Compiling the kernels, and calling them in float64 on arrays that are padded to a few sizes.

Most analyses run once, so the time spent compiling counts as much as the program's own. Padding lets a new data set
reuse the program of an earlier one.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, get_args

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import get_opaque_trace_state
from numpy.typing import NDArray

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.errors import DataError
from jaxsurv.numerics import only_for_cpu
from jaxsurv.runtime._chunks import on_accelerator, workers


@contextmanager
def float64() -> Iterator[None]:
    """Turn on float64, and the other settings of JAX that the kernels rely on, for this thread alone.

    A generator must not yield from inside it, since its caller would then run under these settings.
    """
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def require_float64(name: str) -> None:
    """Refuse to be traced in single precision, which a scope of ours cannot change for the caller's transformation."""
    if not jax.config.read("jax_enable_x64") and get_opaque_trace_state() != _UNTRACED:
        raise DataError(
            f"Under jit, vmap or grad, {name} needs float64. Work inside `with jax.enable_x64(True):`, or call "
            "jax.config.update('jax_enable_x64', True) first."
        )


def on_device(tree: Tree) -> Tree:
    """Move NumPy arrays to the device once, for many calls."""
    with float64():
        return jax.device_put(tree)


def to_host(tree: Tree, count: int | None = None) -> Tree:
    """Return NumPy views of a tree of results, cut to the first `count` members of a padded batch."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if count is None else np.asarray(leaf)[:count], tree)


def concrete(tree: Tree) -> Tree:
    """Return the tree as NumPy arrays, but leave traced values as they are.

    Code that follows therefore runs in NumPy on the host, and in JAX under `jit`.
    """
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf), tree)


def fixed(tree: Tree) -> Tree:
    """Return the tree as `concrete` does, with no gradient. That of a search is to be taken at its root instead."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, np.ndarray) else jax.lax.stop_gradient(leaf), concrete(tree)
    )


def repeated(tree: Tree, batch: int) -> Tree:
    """Return a batch on the device, in which every member is a copy of `tree`."""

    def repeat(leaf: AnyArray) -> AnyArray:
        return leaf.__array_namespace__().repeat(leaf[None], batch, axis=0)

    return on_device(jax.tree.map(repeat, concrete(tree)))


def member(batch: Tree, place: int) -> Tree:
    """Return one member of a batched tree, on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[place], batch)


_SMALLEST = 64
"""No array is padded to fewer rows or slots than this."""


class Sizes(NamedTuple):
    """The largest numbers of rows and of slots among some data sets."""

    rows: int = 0
    slots: int = 0


_least = Sizes()


@contextmanager
def one_shape(sizes: Sizes) -> Iterator[None]:
    """Pad every smaller data set to these sizes, in every thread, so that they all share their programs.

    This is for a command that owns the process. Arrays that are padded inside it must not be used outside.
    """
    global _least
    earlier, _least = _least, sizes
    try:
        yield
    finally:
        _least = earlier


def _round_up(size: int, steps_per_doubling: int) -> int:
    """Return the next size in a series that has so many steps between one power of two and the next."""
    if size <= _SMALLEST:
        return _SMALLEST
    step = max((1 << ((size - 1).bit_length() - 1)) // steps_per_doubling, _SMALLEST // 2)
    return -(-size // step) * step


def padded_rows(rows: int) -> int:
    """Round a number of rows up to 64, 96, 128, 160, 192, 224, 256, 320, ..., with four sizes to a doubling."""
    return _round_up(max(rows, _least.rows), 4)


def padded_slots(slots: int) -> int:
    """Round a number of slots up to 64, 96, 128, 192, 256, ..., more coarsely than rows, since it varies more."""
    return _round_up(max(slots, _least.slots), 2)


def pad(values: NDArray[Any], size: int, fill: object = 0, axis: int = -1) -> NDArray[Any]:
    """Lengthen one axis to `size`, by appending `fill`. The new array is aligned, so that a CPU need not copy it."""
    shape = list(values.shape)
    if shape[axis] == size:
        return values
    shape[axis] = size
    memory = np.empty(math.prod(shape) * values.itemsize + 64, np.uint8)
    padded: NDArray[Any] = np.ndarray(shape, values.dtype, memory, -memory.ctypes.data % 64)
    along, length = padded.swapaxes(0, axis), values.shape[axis]
    along[:length], along[length:] = values.swapaxes(0, axis), fill
    return padded


Effort = Literal["least", "usual", "most"]
"""What the compiler spends. Each step about doubles that; the first runs 4 times faster, and the second up to 1.3."""
_SMALL, _LARGE = 2**16, 2**21
"""The effort rises when a program's arguments hold more numbers than these."""
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def _options(effort: Effort) -> dict[str, object]:
    """Return XLA's options for this effort on a CPU, without any that the user has set in XLA_FLAGS."""
    options: dict[str, object] = {}
    tried = jaxlib.version.__version__.startswith("0.10.")
    if effort != "most":
        options["xla_backend_optimization_level"] = int(effort == "usual")
        options["xla_cpu_parallel_codegen_split_count"] = workers()
        if tried:  # later versions have only the newer code generator
            options["xla_cpu_use_fusion_emitters"] = False
    if effort != "least" and tried:
        # The library YNN keeps the matrix products. Its sums first write out their operands, which XLA's own do not.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _effort_for(asked: Effort, arguments: Tree) -> Effort:
    """Raise the effort for large arguments. It follows from shapes, so a rerun gives the same digits."""
    if jax.config.read("jax_disable_most_optimizations"):
        return "least"
    if asked == "most":
        return asked
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
    if size <= _SMALL and _least.rows:  # a report of many comparisons calls each program only some hundred times
        return "least"
    return asked if size <= _SMALL else "usual" if size <= _LARGE else "most"


class Program:
    """A function under `jax.jit` that runs in float64, with compiler options that suit its arguments."""

    def __init__(self, function: Callable[..., Tree], static: tuple[str, ...], effort: Effort) -> None:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        self.portable = jit()
        """The plain `jax.jit`, which lowers for any platform and may be called under another."""
        self._effort = effort
        self._tuned = {level: jit(compiler_options=_options(level)) for level in get_args(Effort)}

    @contextmanager
    def _chosen(self, arguments: Tree) -> Iterator[jax.stages.Wrapped]:
        """Enter float64, and yield the tuned program on a CPU, or the portable one on a GPU or under a trace."""
        with float64():
            if get_opaque_trace_state() != _UNTRACED or on_accelerator():
                yield self.portable
            else:
                with only_for_cpu(True):
                    yield self._tuned[_effort_for(self._effort, arguments)]

    def __call__(self, *args: object, **kwargs: object) -> Tree:
        with self._chosen((args, kwargs)) as jitted:
            return jitted(*args, **kwargs)

    def jaxpr(self, *args: object, **kwargs: object) -> Tree:
        """Trace the function and return its jaxpr. A later call with these shapes need not trace again."""
        with self._chosen((args, kwargs)) as jitted:
            return jitted.trace(*args, **kwargs).jaxpr.jaxpr

    def ready(self, *args: object, **kwargs: object) -> Callable[..., Tree]:
        """Compile now, in this thread, and return a function of the arguments that are not static."""
        with self._chosen((args, kwargs)) as jitted:
            return jitted.lower(*args, **kwargs).compile()


def compiled(*static: str, effort: Effort = "usual") -> Callable[[Callable[..., Tree]], Program]:
    """Return a decorator like `jax.jit`, with these arguments static, whose function is called in float64.

    Ask the least `effort` for a program that runs a few times in an analysis, with work in proportion to its arguments.
    Large arguments raise it.
    """
    return lambda function: Program(function, static, effort)
