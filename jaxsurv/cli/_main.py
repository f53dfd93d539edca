"""What surrounds every command: its messages, its exit status, Ctrl-C, and the cache of compiled programs.

These settings are for the whole process, so the library itself makes none of them.
"""

import atexit
import contextlib
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxsurv.errors import JaxsurvError, JaxsurvWarning
from jaxsurv.runtime import exit_on_interrupt, signs_of_life

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"
"""JAX's warning of an entry that a stopped run or a full disk has cut short."""


def _discard_unreadable(warning: str) -> bool:
    """Remove the entries of the program that a warning names, and return whether it was such a warning.

    JAX compiles the program again, and then stores it only if no entry has its name.
    """
    if (program := re.match(_UNREADABLE, warning)) is None:
        return False
    if folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        for entry in Path(folder).glob(f"{program[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return True


def _use_cache() -> None:
    """Keep compiled programs in a private folder of the user's, unless they named one or set JAXSURV_NO_CACHE."""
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


def _tune_process() -> None:
    """Make the garbage collector run less often, unless JAX is loaded, so that the process is another program's."""
    if "jax" not in sys.modules:
        # Imports and tracing make millions of lasting objects, which the usual threshold has walked again and again.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)


@contextmanager
def _progress_in_logs() -> Iterator[None]:
    """Report progress as lines of a log where there is no terminal, unless the user has chosen another way."""
    chosen = "JAXSURV_PROGRESS" in os.environ
    os.environ.setdefault("JAXSURV_PROGRESS", "log")
    try:
        with signs_of_life():
            yield
    finally:
        if not chosen:
            del os.environ["JAXSURV_PROGRESS"]


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each warning once, as one line on the standard error."""
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not _discard_unreadable(str(message)) and str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = show
        yield


def main() -> None:
    """Run the command. Bad input gets a short message and exit status 2, and Ctrl-C gets status 130."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console with no γ must not end the run
    with exit_on_interrupt(), _progress_in_logs(), _plain_warnings():
        _tune_process()
        from jaxsurv.cli._app import app
        from jaxsurv.cli._options import join_lists

        _use_cache()
        try:
            app(join_lists(sys.argv[1:]), prog_name="jaxsurv")
        except (JaxsurvError, OSError) as error:
            print(f"Error: {_describe(error)}", file=sys.stderr)
            sys.exit(2)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)
