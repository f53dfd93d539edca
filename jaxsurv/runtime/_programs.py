"""Compiling the kernels. Most analyses run once, so the time that it takes counts as much as the program's own."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import jax
import jaxlib.version
from jax.extend.core import get_opaque_trace_state

from jaxsurv.arrays import Tree
from jaxsurv.numerics import only_for_cpu
from jaxsurv.runtime._chunks import on_accelerator, workers
from jaxsurv.runtime._scope import float64

Effort = Literal["least", "usual", "most"]
"""What the compiler spends. Each step about doubles that; the first runs 4 times faster, and the second up to 1.3."""
_SMALL, _LARGE = 2**16, 2**21
"""Numbers in a program's arguments."""
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def _options(effort: Effort) -> dict[str, object]:
    """For XLA on a CPU. Any that the user has set in XLA_FLAGS is left to them."""
    options: dict[str, object] = {}
    if effort != "most":
        options["xla_backend_optimization_level"] = int(effort == "usual")
        options["xla_cpu_parallel_codegen_split_count"] = workers()
        if jaxlib.version.__version__.startswith("0.10."):  # later versions have only the newer code generator
            options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _effort_for(asked: Effort, arguments: Tree) -> Effort:
    """It follows from shapes and never from a clock, so that a rerun gives the same digits."""
    if jax.config.read("jax_disable_most_optimizations"):
        return "least"
    if asked == "most":
        return asked
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
    return asked if size <= _SMALL else "usual" if size <= _LARGE else "most"


class Program:
    """See `compiled`."""

    def __init__(self, function: Callable[..., Tree], static: tuple[str, ...], effort: Effort) -> None:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        self.portable = jit()
        """The plain `jax.jit`, which lowers for any platform and may be called under another."""
        self._effort, self._tuned = effort, {each: jit(compiler_options=_options(each)) for each in get_args(Effort)}

    @contextmanager
    def _chosen(self, arguments: Tree) -> Iterator[jax.stages.Wrapped]:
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
        """Trace it. A later call with these shapes need not trace again."""
        with self._chosen((args, kwargs)) as jitted:
            return jitted.trace(*args, **kwargs).jaxpr.jaxpr

    def ready(self, *args: object, **kwargs: object) -> Callable[..., Tree]:
        """Trace and compile it in this thread. What it gives takes the arguments that are not static."""
        with self._chosen((args, kwargs)) as jitted:
            return jitted.lower(*args, **kwargs).compile()


def compiled(*static: str, effort: Effort = "usual") -> Callable[[Callable[..., Tree]], Program]:
    """`jax.jit`, with these arguments static, called in float64.

    Ask the least `effort` for a program that runs a few times in an analysis, with work in proportion to its arguments;
    and the most for one that a sweep runs hundreds of times. Large arguments raise it.
    """
    return lambda function: Program(function, static, effort)
