"""An analysis that was run with release 0.1.0 replays to 1e-6. CHANGELOG.md lists each corrected number."""

import json

import numpy as np
import pytest

from tests.released.cases import CASES, HERE, run

RECORDED = json.loads((HERE / "results.json").read_text())
QUICK = ("standard_analyses", "terms", "readers", "gamma_imputation", "reference_imputation", "sweeps", "tipping")


@pytest.mark.parametrize(
    "name", [each if each in QUICK else pytest.param(each, marks=pytest.mark.long) for each in CASES]
)
def test_the_release_replays(name):
    found = run(name)
    assert RECORDED[name]
    for key, values in RECORDED[name].items():
        np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-6, err_msg=key)
