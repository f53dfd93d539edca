"""Splitting a batch into chunks that fit the memory, and keeping every core busy with them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxsurv.arrays import Codes, Tree
from jaxsurv.runtime._memory import available, require_memory
from jaxsurv.runtime._progress import progress_bar

_Output = TypeVar("_Output")
_current = threading.local()

# Divisors of the usual numbers of imputations. On a CPU the size never depends on m, so a new m compiles nothing.
_CPU_SIZES = (50, 25, 10, 5, 2, 1)
_ACCELERATOR_SIZES = (10_000, 5000, 2000, 1000, 500, 200, 100, *_CPU_SIZES)
_UNKNOWN_BYTES = 2**32
_CACHE_BYTES = 12 * 2**20
_CPU_BYTES = 2**25
_MOST_WORKERS = 8


class Chunk(NamedTuple):
    """The members of a batch that are run together."""

    members: Codes
    """Always of the full chunk size: the last chunk repeats its last member."""
    size: int
    """How many of them are not repeats."""


def _device() -> jax.Device:
    """Return the device on which the kernels run."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen or jax.local_devices()[0]


def local_devices() -> list[jax.Device | str | None]:
    """Return a value for `jax.default_device` for each device in use. With one, it is the caller's choice."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices(backend=getattr(chosen, "platform", chosen))
    return list(devices) if len(devices) > 1 else [chosen]


def on_accelerator() -> bool:
    """Return whether the kernels run on anything but the CPU."""
    return _device().platform != "cpu"


def device_memory() -> float:
    """Return the number of bytes that the kernels can still take on their device."""
    device = _device()
    if device.platform == "cpu":
        return available()
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _UNKNOWN_BYTES) - statistics.get("bytes_in_use", 0)


def require_chunk(size: int, bytes_each: int, remedy: str) -> None:
    """Refuse a chunk that the device cannot hold."""
    where = f" on the {_device().device_kind}" if on_accelerator() else ""
    require_memory(2 * size * bytes_each, f"A chunk of {size:,}{where}", remedy, device_memory)


def choose_chunk_size(bytes_each: int, total: int) -> int:
    """Return how many of `total` members to run at once, when each needs so many bytes of working memory."""
    if on_accelerator():
        # The host holds a chunk's results, which are a small part of its working memory.
        budget = min(device_memory() / 4, available())
        fitting = [size for size in _ACCELERATOR_SIZES if size * bytes_each <= budget] or [1]
        return min((size for size in fitting if size >= total), default=fitting[0])
    # A chunk that stays in the cache is fastest, but running sums need some members to spread their overhead over.
    return next((size for size in _CPU_SIZES if size * bytes_each <= (_CACHE_BYTES if size > 10 else _CPU_BYTES)), 1)


def workers() -> int:
    """Return the number of threads that keeps the device busy."""
    if on_accelerator():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_WORKERS)


def each_chunk(task: Callable[[Chunk], _Output], total: int, size: int, label: str | None = None) -> Iterator[_Output]:
    """Run `task` on each chunk, in threads. With a `label`, long work shows a bar on a terminal or in a notebook."""
    chunks = [
        Chunk(np.minimum(np.arange(first, first + size, dtype=np.int32), total - 1), min(size, total - first))
        for first in range(0, total, size)
    ]
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    stopped = threading.Event()

    def run(chunk: Chunk) -> _Output:
        left = 1.0

        def step(share: float) -> None:
            nonlocal left
            if stopped.is_set():
                raise CancelledError
            left -= share
            advance(share * chunk.size)

        _current.step = step
        with jax.default_device(chosen):
            output = task(chunk)
        step(left)
        return output

    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(total, label))
        threads = ThreadPoolExecutor(min(workers(), len(chunks)))
        stack.callback(threads.shutdown, cancel_futures=True)
        stack.callback(stopped.set)
        yield from threads.map(run, chunks)


def step_done(share: float) -> None:
    """Within a long task, report this share of it as done. The task ends here if the work has been interrupted."""
    _current.step(share)


def map_chunks(task: Callable[[Chunk], _Output], total: int, size: int, label: str | None = None) -> list[_Output]:
    """Run `task` on each chunk, as `each_chunk` does, and return the outputs as a list."""
    return list(each_chunk(task, total, size, label))


def join(parts: Sequence[Tree]) -> Tree:
    """Concatenate the chunks' trees of arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
