"""Settings for the tests and for the docstrings' examples: which are long, and how they are compiled."""

import gc
import importlib
import os
from pathlib import Path

import jax
import jaxlib.version
import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("agg")
# What a command writes must not depend on how fast the machine is.
os.environ["JAXSURV_PROGRESS"] = "none"

# Most of the tests' time is compiling, which this halves. Set XLA_FLAGS, even to nothing, to compile as users do.
QUICK_COMPILER = os.environ.setdefault("JAXSURV_QUICK_COMPILER", "no" if "XLA_FLAGS" in os.environ else "yes") == "yes"
if QUICK_COMPILER and jaxlib.version.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"

ROOT = Path(__file__).parent
# These compile the most programs. All their tests count as long, unless the command names paths.
SLOW = {
    "tests": ["cuda", "degenerate", "limits", "platform_forms"],
    "tests/engines/analytic": ["exact_answers"],
    "tests/engines/bayes": ["engine", "own_model", "sensitivity"],
    "tests/cli": ["advice", "commands", "demo"],
    "tests/core": ["competing_risks", "missing_covariates", "shapes"],
    "tests/assumptions": ["coverage"],
    "tests/engines/imputation": ["reference", "visits"],
    "tests/kernels": ["public", "single_precision"],
    "tests/estimators/standard": ["competing"],
    "tests/estimators/presmoothing": ["presmoothing"],
    "tests/reference": ["competing", "informative_censoring"],
    "tests/report": ["report"],
    "tests/analysis": ["every_pair", "questions", "standard_answer", "tipping"],
    "tests/simulation": ["engine", "methods", "on_frame"],
    "tests/estimators/weighting": ["other_curves"],
}


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail any test that would be skipped.")


@pytest.hookimpl(tryfirst=True)
def pytest_collect_file(file_path):
    """Import a module as users do. Pytest would run it again after its package had, and define each class twice."""
    if file_path.is_relative_to(ROOT / "jaxsurv") and file_path.match("*.py") and not file_path.match("__*"):
        importlib.import_module(".".join(file_path.relative_to(ROOT).with_suffix("").parts))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests in the slow files, and the docstrings' examples, as long."""
    if config.args_source == pytest.Config.ArgsSource.ARGS:
        return
    slow = {ROOT / folder / f"test_{name}.py" for folder, names in SLOW.items() for name in names}
    for item in items:
        if item.path in slow or isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.long)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Under --no-skips a test that is skipped fails, so that a run cannot pass by leaving checks out."""
    report = yield
    if report.skipped and item.config.getoption("no_skips") and not hasattr(report, "wasxfail"):
        *_, reason = report.longrepr
        report.outcome, report.longrepr = "failed", f"{reason}, and --no-skips allows no skip."
    return report


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _release_programs():
    """Compiled programs hold memory maps, and XLA crashes when Linux's 65,530 for a process are used up."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised programs run several times slower, so a test that computes much must not inherit any."""
    quick = QUICK_COMPILER and not item.get_closest_marker("optimised")
    if not quick and jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)
