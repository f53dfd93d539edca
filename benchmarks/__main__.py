"""Run every benchmark, or those named: `python -m benchmarks [NAME ...]`."""

import argparse
import importlib
import os
import platform

import jax

NAMES = (
    "gamma_sweep",
    "machine_limit",
    "risk_score",
    "presmoothing",
    "bayes",
    "tipping",
    "analytic",
    "letter",
    "simulation",
    "first_run",
    "papers",
    "start_up",
    "scale",
    "engines",
    "competing",
    "visits",
    "adjusted",
    "missing",
    "gpu",
)
STUDIES = (
    "accuracy_defaults",
    "accuracy_corrected",
    "accuracy_presmoothing",
    "accuracy_bayes",
    "accuracy_analytic",
    "accuracy_shapes",
    "accuracy_visits",
    "accuracy_adjusted",
)
"""Simulations behind the figures in the manual. They run only when named."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES + STUDIES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES + STUDIES):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some benchmarks start processes that share a GPU
    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}; {os.cpu_count()} cores; Python {platform.python_version()}")
    for name in names:
        importlib.import_module(f"benchmarks.{name}").main()


main()
