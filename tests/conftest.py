import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxsurv as js

matplotlib.use("agg")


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


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
