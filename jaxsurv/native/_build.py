"""Compiling the kernel when the package is built. Hatchling runs this file alone, so it imports nothing of ours."""

import hashlib
import importlib.util
import os
import shlex
import subprocess
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fvisibility=hidden", "-Wno-psabi")


def library() -> Path:
    """Return the path of the compiled kernel. It is named after its source, so an outdated one is never loaded."""
    source = b"".join(path.read_bytes() for path in [FOLDER / "kernels.cc", *sorted(FOLDER.glob("*.h"))])
    # The dot keeps Python from taking it for an extension module.
    return FOLDER / f"kernels.{hashlib.sha256(source).hexdigest()[:12]}.so"


def compile_kernel(target: Path, flags: Sequence[str] = ()) -> None:
    """Compile for any processor of this family, with the compiler in `CXX` or else `c++`, against jaxlib's headers."""
    headers = Path(importlib.util.find_spec("jaxlib").origin).parent / "include"  # type: ignore[union-attr, arg-type]
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    files = ["-isystem", str(headers), str(FOLDER / "kernels.cc"), "-o", str(target)]
    subprocess.run([*compiler, *_FLAGS, "-DNDEBUG", *flags, "-shared", "-fPIC", "-pthread", *files], check=True)


def get_build_hook() -> type:
    """Return Hatchling's hook, which adds the kernel to a wheel or an editable install if it can be compiled."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class Hook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            for earlier in FOLDER.glob("*.so"):
                earlier.unlink()
            try:
                compile_kernel(library())
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"The native kernel is left out, and JAX will do its work: {error}")
                return
            # It calls nothing of Python's, so one wheel serves every version.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            build_data["artifacts"].append(f"jaxsurv/native/{library().name}")

    return Hook
