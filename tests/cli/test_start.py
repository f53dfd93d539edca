"""The settings that the command makes for its own process."""

import os
import subprocess
import sys

import jaxlib.version
import pytest

OLDER, NEWER = "--xla_cpu_use_fusion_emitters=false", "--xla_cpu_use_fusion_emitters=true"


def flags_after(before, given, after="", engine="analytic"):
    code = (
        f"import os\n{before}\nfrom jaxsurv.cli._start import *\ntune_process()\ntune_compiler({engine!r})\n{after}\n"
    )
    command = [sys.executable, "-c", code + "print(os.environ['XLA_FLAGS'])"]
    return subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": given}, text=True).strip()


@pytest.mark.parametrize(
    ("version", "given", "wanted"),
    [
        ("0.10.2", "--mine=1", f"--mine=1 {OLDER}"),
        ("0.10.2", NEWER, NEWER),
        ("0.10.2", "flags.txt", "flags.txt"),
        ("0.11.0", "", ""),
    ],
)
def test_the_users_flags_stay_and_an_unknown_xla_gets_none(version, given, wanted):
    assert flags_after(f"import jaxlib.version; jaxlib.version.__version__ = {version!r}", given) == wanted


def test_imputation_and_another_programs_process_keep_the_defaults():
    assert flags_after("", "", engine="imputation") == flags_after("import jax", "") == ""


def test_the_installed_xla_knows_the_flag():
    wanted = OLDER if jaxlib.version.__version__.startswith("0.10.") else ""
    assert flags_after("", "", "import jax; jax.jit(jax.numpy.exp)(1.0)") == wanted
