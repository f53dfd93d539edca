import os
import shutil
import tempfile

import jax
import pytest

import jaxsurv as js


def pytest_configure(config):
    """The workers, and the commands that they start, share one compilation cache, which lasts for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxsurv-tests-")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def pbc():
    return js.datasets.pbc()


@pytest.fixture
def trial():
    return js.datasets.trial()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
