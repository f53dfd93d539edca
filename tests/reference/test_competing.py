"""Agreement on competing risks with R's survival, cmprsk and etm."""

import io
import shutil
import subprocess

import pandas as pd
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


def from_r(code):
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    start = "if (!requireNamespace('etm', quietly = TRUE)) quit(status = 77); library(etm); library(survival)"
    script = f"{start}; data(abortion); write.csv({{{code}}}, row.names = FALSE)"
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("R's etm is not installed")
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


def test_the_abortion_data_of_etm():
    """They are read from R, since their licence is not ours."""
    data, formula = from_r("abortion"), "Competing(entry, exit, cause, censored=None) ~ group"
    theirs = from_r(
        "fit <- etmCIF(Surv(entry, exit, cause != 0) ~ group, abortion, etype = cause, failcode = 3);"
        "each <- function(read) unlist(lapply(1:2, function(g) sapply(1:3, function(k) "
        "read(fit[[g]], paste(0, k), c(10, 20, 39, 43)))));"
        "data.frame(estimate = each(trprob), std_error = sqrt(each(trcov)))"
    )
    curves = js.cumulative_incidence(formula, data, robust=False)
    close(curves.summary(times=[10, 20, 39, 43])[["estimate", "std_error"]], theirs, TOLERANCE)
    controls, exposed = curves.summary(times=[43]).query("cause == 3")["estimate"]
    assert (round(controls, 6), round(exposed, 5)) == (0.160781, 0.36232)
