"""Imputed covariates on the PBC trial, against the answers of R's `smcfcs` that smcfcs.R recorded."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import reference

FORMULA = "Surv(time, died) ~ age + log_bili + albumin + log_chol + log_copper + hepato + C(stage)"


def with_gaps(pbc):
    """Hide some values of two continuous covariates, a binary one and a categorical one. Stages 1 and 2 are merged."""
    return pbc[["time", "age", "albumin"]].assign(
        died=1 * (pbc["status"] == 2),
        log_bili=np.log(pbc["bili"]),
        log_chol=np.log(pbc["chol"]).mask(pbc["id"] % 4 == 0),
        log_copper=np.log(pbc["copper"]).mask(pbc["id"] % 4 == 0),
        hepato=pbc["hepato"].mask(pbc["id"] % 5 == 0),
        stage=pbc["stage"].clip(lower=2).mask(pbc["id"] % 7 == 0),
    )


@pytest.mark.long
@pytest.mark.optimised
def test_the_pooled_cox_model(pbc):
    analysis = js.analyse(FORMULA, with_gaps(pbc), where=False, missing="impute", m=400)
    ours, theirs = analysis.estimate(js.estimands.HazardRatio(None)).summary(), pd.DataFrame(reference("smcfcs"))
    theirs.index = ours.index
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 3 * np.hypot(ours["mc_error"], theirs["mc_error"])).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.06)
