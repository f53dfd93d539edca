"""Settings that shorten a command. They are for the whole process, so the library itself makes none."""

import atexit
import gc
import os
import sys

_EMITTERS = "--xla_cpu_use_fusion_emitters"
_KNOWN_TO = "0.10."
"""XLA ends the process at a flag that it does not know, so other versions of jaxlib keep their defaults."""
_ours = False


def tune_process() -> None:
    """Unless the process is another program's, which has already loaded JAX."""
    global _ours
    if _ours := "jax" not in sys.modules:
        # Imports and tracing make millions of lasting objects, which the usual threshold has walked again and again.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)


def tune_compiler(engine: str) -> None:
    """XLA reads its flags once, so call this before any computing.

    Its older code generator compiles the analytic engine sooner, and runs it no slower. Imputation runs slower with it.
    """
    from jaxlib.version import __version__

    flags = os.environ.get("XLA_FLAGS", "").strip()
    the_users = _EMITTERS in flags or (flags and not flags.startswith("--"))  # the second names a file of flags
    if _ours and engine == "analytic" and __version__.startswith(_KNOWN_TO) and not the_users:
        os.environ["XLA_FLAGS"] = f"{flags} {_EMITTERS}=false".strip()
