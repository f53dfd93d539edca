"""Imputed covariates on PBC's 418 patients, whom R's `survival` has, against `smcfcs`."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from benchmarks.missing import FORMULA, patients
from tests.support import reference


@pytest.mark.long
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
@pytest.mark.optimised
def test_the_pooled_cox_model():
    analysis = js.analyse(FORMULA, patients(), where=False, missing="impute", m=400)
    ours, theirs = analysis.estimate(js.estimands.HazardRatio(None)).summary(), pd.DataFrame(reference("smcfcs"))
    theirs.index = ours.index
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 3 * np.hypot(ours["mc_error"], theirs["mc_error"])).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.06)
