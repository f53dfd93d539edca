"""Settings that shorten a command. They are for the whole process, so the library itself makes none."""

import atexit
import gc
import sys


def tune_process() -> None:
    """Unless the process is another program's, which has already loaded JAX."""
    if "jax" not in sys.modules:
        # Imports and tracing make millions of lasting objects, which the usual threshold has walked again and again.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
