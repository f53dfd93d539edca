"""Data and checks that several test files share."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import native
from jaxsurv.runtime import float64

HERE = Path(__file__).parent
PBC_MODEL = "Surv(time, status == 2) ~ age + log(bili) + albumin"
MODEL = "Surv(time, event) ~ arm + x"
_CASES = {case["name"]: case for case in json.loads((HERE / "cases/data/cases.json").read_text())}


def reference(name):
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def reference_data(name):
    if name in ("pbc", "mgus2"):
        return getattr(js.datasets, name)()
    return pd.read_csv(HERE / "reference" / f"simulated_{name}.csv")


def case_data(name):
    path = HERE / "cases/data" / f"{name}.csv"
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def expected(name, check):
    return next(each for each in _CASES[name]["checks"] if each["id"] == check)["expected"]


def close(actual, desired, tolerance=1e-8):
    """Equal to within `tolerance`, relative or absolute, with NaN (or None) in the same places."""
    actual, desired = np.asarray(actual, float), np.asarray(desired, float)
    assert desired.ndim == 0 or actual.shape == desired.shape
    np.testing.assert_allclose(actual, desired, rtol=tolerance, atol=tolerance)


@contextmanager
def refused(*facts):
    with pytest.raises(js.DataError) as caught:
        yield
    assert [fact for fact in facts if fact not in str(caught.value)] == [], str(caught.value)


@contextmanager
def warned(*facts):
    with pytest.warns(js.JaxsurvWarning) as caught:
        yield
    text = " ".join(str(each.message) for each in caught)
    assert [fact for fact in facts if fact not in text] == [], text


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsurvWarning)
        yield


def simulated(seed, rows=60, tied=False):
    """A small simulated trial, with a planned `end` for each subject."""
    random = np.random.default_rng(seed)
    arm, x = np.arange(rows) % 2, random.normal(size=rows)
    failure = random.exponential(8 * np.exp(0.4 * arm - 0.5 * x))
    end = random.integers(8, 16, rows).astype(float)
    censoring = np.minimum(random.exponential(14, rows), end)
    if tied:
        failure, censoring = np.ceil(failure), np.ceil(censoring)
    columns = {"arm": arm, "x": x, "site": random.choice(["a", "b"], rows), "end": end}
    return pd.DataFrame({"time": np.minimum(failure, censoring), "event": (failure <= censoring).astype(int)} | columns)


@contextmanager
def compiling():
    """The names of the programs that are compiled, or loaded from a cache, meanwhile."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def exported_for(module, name, call, *platforms):
    """A compiled kernel for each platform, with the last arguments that `call` gives it."""
    kernel = getattr(module, name)
    with mock.patch.object(module, name, wraps=kernel) as spy:
        call()
    with float64():
        arguments, keywords = spy.call_args
        ours = [jax.export.DisabledSafetyCheck.custom_call(name) for name in native._TARGETS]
        exports = [jax.export.export(kernel.portable, platforms=[each], disabled_checks=ours) for each in platforms]
        return [export(*arguments, **keywords) for export in exports]


def lowers_for_cuda(module, name, call):
    """Whether a compiled kernel, exported for CUDA with the arguments that `call` gives it, suits a GPU.

    It may call nothing that runs on the host, and must return its numbers in double precision.
    """
    (exported,) = exported_for(module, name, call, "cuda")
    program = exported.mlir_module()
    on_the_host = re.findall(r"custom_call @(\w*(?:lapack|callback|cpu|jaxsurv)\w*)", program)
    return not on_the_host and all(each.dtype == float for each in exported.out_avals if each.dtype.kind == "f")


def simulated_visits(data):
    """A marker that wanders from `x`, measured every 2 units of time up to each subject's last time."""
    visits = data[["id", "time", "x"]].merge(pd.DataFrame({"day": np.arange(0.0, 16, 2)}), how="cross")
    visits["marker"] = visits["x"] + np.random.default_rng(0).normal(size=len(visits))
    return visits.loc[visits["day"] <= visits["time"], ["id", "day", "marker"]].reset_index(drop=True)
