"""How much the compiler spends on a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.numerics._risk_sets import running_sums
from jaxsurv.runtime import _programs, compiled
from tests.support import close, compiling

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    ("asked", "size", "given"),
    [("least", 10, "least"), ("least", 10**5, "usual"), ("usual", 10**7, "most"), ("most", 10**5, "most")],
)
def test_large_arguments_raise_the_effort_and_nothing_lowers_it(asked, size, given):
    assert _programs._effort_for(asked, [jax.ShapeDtypeStruct((size,), np.float32), "efron"]) == given


def test_the_users_flags_stay_and_an_unknown_xla_gets_no_flag_that_it_lacks(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    monkeypatch.setattr("jaxlib.version.__version__", "0.12.0")
    assert list(_programs._options("least")) == ["xla_cpu_parallel_codegen_split_count"]


@pytest.mark.parametrize("effort", ["least", "usual", "most"])
def test_a_program_compiles_once_and_runs_under_another(effort, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    values, opens = np.linspace(0.1, 1, 7), np.arange(7) == 0
    program = compiled(effort=effort)(lambda values: running_sums(values, opens))
    with compiling() as names:
        found = [np.asarray(program(values * scale)) for scale in (1, 2)]
    assert len(names) == 1
    close(found, np.outer([1, 2], values.cumsum()), 1e-14)
    close(compiled()(jax.grad(lambda values: jnp.sum(program(values))))(values), np.arange(7, 0, -1))
