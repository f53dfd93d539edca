"""A very large Cox fit splits its few tied events, so that Breslow's rule gives Efron's likelihood."""

from unittest import mock

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.estimators.standard import _cox, _cox_design
from tests.support import MODEL, close, simulated


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MODEL, {}),
        ("Surv(entry, time, event) ~ arm + x + strata(site)", {"weights": "end"}),
        (MODEL, {"weights": "copies", "weight_type": "frequency"}),
    ],
    ids=["plain", "strata, entry and weights", "counts"],
)
def test_the_split_gives_efrons_fit(formula, options, monkeypatch):
    data = simulated(3, rows=400)
    # Three events tie with a censoring; two more tie where others enter; and two at the very end.
    data.loc[:7, ["time", "event", "site"]] = [
        [time, event, "a"] for time, event in zip([2, 2, 2, 2, 5, 5, 20, 20], [1, 1, 1, 0, 1, 1, 1, 1], strict=True)
    ]
    data["entry"] = np.where((data["time"] > 5) & (data.index % 4 == 0), 5.0, 0.0)
    data["copies"] = np.where(data.index.isin([0, 9]), 2, 1)
    efron, breslow = (js.cox(formula, data, ties=ties, **options) for ties in ("efron", "breslow"))
    monkeypatch.setattr(_cox, "_MANY_EVENTS", 0)
    with mock.patch.object(_cox_design, "_fit_in_order", wraps=_cox_design._fit_in_order) as spy:
        split = js.cox(formula, data, **options)
    assert spy.call_args.kwargs["ties"] == "breslow"
    close(split.summary(), efron.summary(), 1e-7)
    close(split.log_likelihood, efron.log_likelihood, 1e-10)
    assert np.abs(efron.estimates - breslow.estimates).max() > 1e-5
