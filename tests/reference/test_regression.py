"""Agreement with R's survreg and rms::bj."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, quietly, reference, reference_data

REFERENCE = reference("regression")


@pytest.mark.parametrize("name", REFERENCE["aft"])
def test_aft(name):
    theirs = REFERENCE["aft"][name]
    data = reference_data(theirs["data"])
    fit = js.aft(theirs["formula"], data.assign(year=1974 + (data.index + 1) % 11), dist=theirs["dist"])
    size, covariance = len(fit.terms), np.array(theirs["covariance"])
    close(fit.estimates, theirs["estimate"])
    close(fit.covariance, covariance[:size, :size], 1e-7)
    close([fit.scale, fit.log_likelihood], [theirs["scale"], theirs["log_likelihood"]])
    close(fit.log_scale()["std_error"], 0 if theirs["dist"] == "exponential" else covariance[-1, -1] ** 0.5)


@pytest.mark.parametrize("theirs", REFERENCE["buckley_james"], ids=lambda theirs: theirs["formula"])
def test_buckley_james(theirs, pbc):
    with quietly():
        table = js.buckley_james(theirs["formula"], pbc, resamples=50).summary()
    if theirs["stale"]:
        assert (np.abs(table["estimate"] - theirs["estimate"]) < 0.1 * table["std_error"]).all()
    else:
        close(table["estimate"], theirs["estimate"], 1e-6)
