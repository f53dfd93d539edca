"""Keeping compiled programs between runs of the command. The library itself sets no cache."""

import contextlib
import os
import re
import sys
from pathlib import Path

UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
"""JAX's warning of an entry that a stopped run or a full disk has cut short."""


def discard_unreadable(warning: str) -> bool:
    """Remove the entries of the program that a warning names, and return whether it was such a warning.

    JAX compiles the program again, and then stores it only if no entry has its name.
    """
    if (found := re.match(UNREADABLE, warning)) is None:
        return False
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        for entry in Path(folder).glob(f"{found[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return True


def use_cache() -> None:
    """In a private folder of the user's, unless they have named one to JAX or set JAXSURV_NO_CACHE."""
    if "jax" in sys.modules or os.environ.get("JAXSURV_NO_CACHE"):
        return
    with contextlib.suppress(OSError, RuntimeError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(home, "jaxsurv")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Whoever can write to the cache can run code as this user.
            if hasattr(os, "getuid") and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
                return
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
