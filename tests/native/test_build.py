"""The kernel under the sanitisers, and the library without it."""

import itertools
import os
import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxsurv import kernels, native
from jaxsurv.cli._app import app
from jaxsurv.native import _build
from jaxsurv.numerics import Status, cox_data, fit_cox
from tests.native.cases import DONOR_KINDS, KINDS, case, donor_case, dropout_case

ROOT = Path(__file__).parents[2]
needs_the_kernel = pytest.mark.skipif(bool(native.obstacle()), reason="No kernel is in use")


def fits():
    """Batches of every kind of data, in shapes that do not fill a vector, and one that takes two threads."""
    shapes = [(1, 1, KINDS), (7, 0, KINDS), (131, 3, KINDS), (259, 13, KINDS), (30_001, 9, ["entry"])]
    fit = jax.jit(jax.vmap(lambda arrays, start: fit_cox(cox_data(*arrays), start, "efron")))
    with jax.enable_x64(True):
        batches = ([case(0, kind, rows, terms) for kind in kinds] for rows, terms, kinds in shapes)
        return [jax.device_get(fit(*jax.tree.map(lambda *leaves: np.stack(leaves), *batch))) for batch in batches]


def sums():
    """Each kind of sum, also over dropouts whose slots lie outside the grid."""
    results = []
    with jax.enable_x64(True):
        for dropouts, slots, columns in [(1, 2, 1), (37, 5, 3), (90, 131, 0)]:
            nodes = dropout_case(0, dropouts, slots, 30)
            astray = nodes._replace(own=nodes.own - 3, last=nodes.last + 3, panel=nodes.panel + 12)
            for places, failing, by_slot in itertools.product((nodes, astray), (True, False), (True, False)):
                values = np.ones((dropouts if by_slot else slots, columns))
                results.append(np.asarray(native.decay_sums(places, values, failing=failing, by_slot=by_slot)))
    return results


def draws():
    """Donors of each kind, also with positions and scores that are not numbers."""
    results = []
    with jax.enable_x64(True):
        for rows, kind, neighbors in itertools.product((1, 37), DONOR_KINDS, (0, 3, 100)):
            arrays = donor_case(0, rows, kind)
            spoilt = jax.tree.map(lambda v: np.where(v > 0.5, np.nan, -v) if v.dtype == float else v, arrays)
            results += [native.draw_donors(*one, neighbors=neighbors, tied_time=1e-9)[0] for one in (arrays, spoilt)]
    return np.concatenate(results)


def statuses_of_bad_arrays():
    """Under `jit` the public kernel cannot refuse a value, so every one of these reaches the native fit."""
    random, bad = np.random.default_rng(0), [np.nan, np.inf, -np.inf, -1e300]
    good = {"covariates": random.normal(size=37), "time": 1 + random.random(37), "event": np.arange(37) % 2.0}
    good |= {"weights": np.ones(37), "strata": np.arange(37) % 3.0, "entry": random.random(37)}
    fit = jax.jit(lambda arrays: kernels.fit_cox(**arrays).status)
    with jax.enable_x64(True):
        return [
            int(fit(good | {name: np.where(random.random(37) < share, value, good[name])}))
            for name, value, share in itertools.product(good, bad, (0.3, 1))
        ]


@needs_the_kernel
@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="The sanitiser is preloaded as on Linux")
def test_it_is_clean_under_the_sanitisers_and_the_same_on_a_processor_without_avx(tmp_path):
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-D_GLIBCXX_SANITIZE_VECTOR"]
    _build.compile_kernel(tmp_path / "kernels.so", [*flags, "-DJAXSURV_PLAIN"])
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    runtimes = [
        subprocess.check_output([*compiler, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    code = (
        "import pathlib, pickle, sys, jaxsurv.native as native\n"
        f"native.library = lambda: pathlib.Path({str(tmp_path / 'kernels.so')!r})\n"
        "assert not native.obstacle(), native.obstacle()\n"
        "from tests.native.test_build import draws, fits, statuses_of_bad_arrays, sums\n"
        "pickle.dump((fits(), sums(), draws(), statuses_of_bad_arrays()), sys.stdout.buffer)"
    )
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    checked_fits, checked_sums, donors, statuses = pickle.loads(done.stdout)
    np.testing.assert_array_equal(donors, draws())
    assert statuses == statuses_of_bad_arrays() and statuses.count(Status.INVALID) >= 34
    for checked, usual in zip(checked_sums, sums(), strict=True):
        np.testing.assert_allclose(checked, usual, 1e-9, 1e-9)
    for checked, usual in zip(checked_fits, fits(), strict=True):
        np.testing.assert_array_equal(checked.status, usual.status)
        finite = usual.status == Status.CONVERGED
        np.testing.assert_allclose(checked.estimate[finite], usual.estimate[finite], 1e-9, 1e-9)


@pytest.fixture
def version():
    def ask():
        native.obstacle.cache_clear()
        return CliRunner().invoke(app, ["--version"]).output

    yield ask
    native.obstacle.cache_clear()


@needs_the_kernel
def test_the_version_says_which_form_is_in_use_and_why(version, monkeypatch, tmp_path):
    assert "fitted by the native kernel" in version()
    monkeypatch.setattr(native, "library", lambda: tmp_path / "cox.so")
    assert "without the native kernel: it was not built" in version()
    (tmp_path / "cox.so").write_text("This is for another machine.")
    assert "without the native kernel: it does not load" in version()
    monkeypatch.setenv("JAXSURV_NATIVE", "0")
    assert "without the native kernel: JAXSURV_NATIVE is 0" in version()
