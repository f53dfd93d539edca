"""Settings that shorten a command's start. They are for the whole process, so the library itself makes none."""

import atexit
import gc
import os
import sys

_EMITTERS = "--xla_cpu_use_fusion_emitters"
_KNOWN_TO = "0.10."
"""XLA ends the process at a flag that it does not know, so other versions of jaxlib keep their defaults."""


def tune_process() -> None:
    """Unless the process is another program's, which has already loaded JAX."""
    if "jax" in sys.modules:
        return
    # Imports and tracing make millions of objects that last, and the usual threshold has them walked again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from jaxlib.version import __version__

    # XLA's older code generator compiles our programs in about half the time.
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = flags and not flags.startswith("--")
    if __version__.startswith(_KNOWN_TO) and _EMITTERS not in flags and not names_a_file:
        os.environ["XLA_FLAGS"] = f"{flags} {_EMITTERS}=false".strip()
