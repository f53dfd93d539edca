"""The batched paths that no other test exports lower for CUDA, which rules out a host callback."""

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core import _model
from jaxsurv.estimators.presmoothing import _curve
from jaxsurv.estimators.standard import (
    _aft,
    _buckley_james,
    _competing,
    _fine_gray,
    _intervals,
    _kaplan_meier,
    _logrank,
)
from jaxsurv.estimators.weighting import _ipcw
from jaxsurv.runtime import Static
from jaxsurv.simulation import _job, methods
from tests.support import MODEL, lowers_for_cuda, quietly, simulated, simulated_visits

DATA = simulated(0).assign(id=range(60))
VISITS = {"visits": simulated_visits(DATA), "id": "id", "visit_time": "day"}
INTERVALS = "Interval(left, right) ~ arm"
PATHS = {
    "aft": (_aft, "fit_batch", lambda: js.aft(MODEL, DATA)),
    "buckley_james": (_buckley_james, "fit_batch", lambda: js.buckley_james(MODEL, DATA, resamples=10)),
    "curves": (_kaplan_meier, "product_limits", lambda: js.kaplan_meier("Surv(time, event) ~ arm", DATA)),
    "logrank": (_logrank, "_log_rank", lambda: js.logrank("Surv(time, event) ~ arm", DATA)),
    "incidence": (
        _competing,
        "_aalen_johansen",
        lambda: js.cumulative_incidence("Surv(time, event) ~ arm", DATA),
    ),
    "gray_test": (_competing, "_gray_scores", lambda: js.gray_test("Surv(time, event) ~ arm", DATA)),
    "fine_gray": (_fine_gray, "_fit", lambda: js.fine_gray(MODEL, DATA)),
    "interval_cox": (_intervals, "_fit", lambda: js.cox(INTERVALS, js.datasets.pfs())),
    "interval_model": (_model, "fit_batch", lambda: js.impute_gamma(INTERVALS, js.datasets.pfs(), gamma=0, m=2)),
    "normal": (
        _model,
        "perturb_batch",
        lambda: js.impute_gamma(MODEL, DATA, gamma=1, end="end", parameters="normal"),
    ),
    "profile": (
        _model,
        "draw_block",
        lambda: js.impute_gamma(MODEL, DATA, gamma=1, end="end", profile=np.sqrt, clock="study"),
    ),
    "increments": (
        _model,
        "complete_batch",
        lambda: js.impute_reference(MODEL, DATA, arm="arm", reference=0, method="copy_increments", end="end"),
    ),
    "visits": (
        _model,
        "complete_batch",
        lambda: js.impute_risk_score("Surv(time, event) ~ marker", DATA, m=2, **VISITS),
    ),
    "aipcw": (_ipcw, "_augmented", lambda: js.aipcw(MODEL, DATA)),
    "presmoothed_curve": (_curve, "curves_batch", lambda: js.presmoothed_kaplan_meier(MODEL, DATA)),
}


@pytest.mark.parametrize("name", PATHS)
def test_lowers_for_cuda(name):
    with quietly():
        assert lowers_for_cuda(*PATHS[name])


@pytest.mark.parametrize(
    "method",
    [
        methods.GammaImputation(),
        methods.RiskScore("corrected"),
        methods.Parametric(),
        methods.Ipcw(errors="projection"),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_study_lowers_for_cuda(method, x64):
    data = {name: DATA[name].to_numpy()[None] for name in ("time", "event", "end")}
    data |= {"covariates": DATA[["x"]].to_numpy()[None], "times": np.ones(1), "gamma": np.ones(1)}
    export = jax.export.export(_job.method_batch.portable, platforms=["cuda"])
    assert export(np.zeros((1, 2), np.uint32), data, Static(method), 1, ("estimand",)).platforms == ("cuda",)
