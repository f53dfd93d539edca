"""Refusing at once what would not fit in memory."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from jaxsurv.errors import DataError

_SMALL = 2**27
"""Needs below this are not checked."""


def available() -> float:
    """Return the bytes that this process can still take, within the limits of the system, a container and ulimit."""
    bounds = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        bounds.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, IndexError):
        bounds.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            bounds.append(int(Path(limit).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                bounds.append(cap - int(used) * resource.getpagesize())
    return min(bounds)


def require_memory(needed: float, work: str, remedy: str, room: Callable[[], float] | None = None) -> None:
    """Refuse work that needs more bytes than the host has, or than `room` reports of some other device."""
    if needed > _SMALL and needed > (free := (room or available)()):
        raise DataError(
            f"{work} needs about {needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB is at hand. {remedy}"
        )
