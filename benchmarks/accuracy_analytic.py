"""The coverage of the analytic engine's intervals, on the simulated trials that the tests use, also when small."""

import importlib


def main() -> None:
    coverage = importlib.import_module("tests.engines.analytic.test_against_imputation").coverage
    for kind, gamma in (("shifted", 0.0), ("shifted", 1.5), ("jump", 0.0)):
        for subjects, variance in (
            (400, "sampling"),
            (120, "sampling"),
            (60, "sampling"),
            (400, "rubin"),
            (60, "rubin"),
        ):
            coverage(kind, gamma, subjects, variance)
