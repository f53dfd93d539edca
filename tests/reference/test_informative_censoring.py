"""Agreement with R's InformativeCensoring on PBC, within Monte Carlo error."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import PBC_MODEL, reference

RUNS = {f"gamma_all_{gamma}": {"gamma": gamma} for gamma in (-1, 0, 1, 3)}
RUNS["gamma_transplant_2"] = {"gamma": 2, "where": "status == 1"}


def assert_agrees(ours, theirs):
    joint_error = np.hypot(ours["mc_error"], theirs["mc_error"])
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 4 * joint_error).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.1)


@pytest.mark.parametrize("run", RUNS)
def test_gamma_imputation(pbc, run):
    ours = (
        js.impute_gamma(PBC_MODEL, pbc, end=4600, m=2000, proportional=True, tail="zero", **RUNS[run]).cox().summary()
    )
    assert_agrees(ours, reference("informative_censoring")[run])


def test_kaplan_meier_imputation(pbc):
    curves = js.impute_risk_score(PBC_MODEL, pbc, by="trt", end=4600, m=2000).kaplan_meier(by="trt")
    assert_agrees(curves.summary(times=[1000, 2000, 3000]), reference("informative_censoring")["risk_score"])
