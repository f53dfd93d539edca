"""Agreement on competing risks with R's survival, cmprsk and etm."""

import pytest

import jaxsurv as js
from tests.support import close, reference, reference_data

REFERENCE = reference("competing")
TOLERANCE = 1e-8


def call(function, theirs):
    return function(theirs["formula"], reference_data(theirs["data"]), **theirs["options"])


@pytest.mark.parametrize("name", REFERENCE["curves"])
def test_cumulative_incidence(name):
    theirs = REFERENCE["curves"][name]
    table = call(js.cumulative_incidence, theirs).summary(times=theirs["times"])
    for column in ("estimate", "std_error", *(("conf_low", "conf_high") if "etm" not in name else ())):
        close(table[column], theirs[column], TOLERANCE)


@pytest.mark.parametrize("name", REFERENCE["gray"])
def test_gray_test(name):
    theirs = REFERENCE["gray"][name]
    for cause, row in enumerate(theirs["tests"], start=1):
        test = js.gray_test(theirs["formula"], reference_data(theirs["data"]), cause=cause, rho=theirs["rho"])
        close([test.statistic, test.p_value, test.df], row, TOLERANCE)


@pytest.mark.parametrize(
    ("model", "name"), [(model, name) for model in ("fine_gray", "cox") for name in REFERENCE[model]]
)
def test_regression(model, name):
    theirs = REFERENCE[model][name]
    fit = call(getattr(js, model), theirs)
    close(fit.estimates, theirs["estimate"], TOLERANCE)
    close(fit.covariance, theirs["covariance"], TOLERANCE)
    close(fit.summary()["std_error"], [row[k] ** 0.5 for k, row in enumerate(theirs["covariance"])], TOLERANCE)
