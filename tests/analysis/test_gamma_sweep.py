"""The sweep is γ imputation at each γ, with shared random numbers."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import MODEL, close, quietly, refused, simulated, warned

DATA = simulated(11, tied=True)
SHARED = {"end": "end", "m": 12, "seed": 4}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "mc_error", "missing_information"]


def sweep(formula=MODEL, **options):
    with quietly():
        return js.gamma_sensitivity(formula, DATA, **SHARED, **({"applies_to": "arm"} | options))


def single(gamma, formula=MODEL, terms=None, **options):
    with quietly():
        return js.impute_gamma(formula, DATA, gamma=gamma, **SHARED, **options).cox(terms).summary()


@pytest.mark.parametrize(
    ("formula", "analysis"), [(MODEL, None), (MODEL + " + strata(site)", None), (MODEL + " + strata(site)", "arm")]
)
def test_each_row_is_one_imputation_run(formula, analysis):
    gammas = [-np.inf, -1, 0, 2.5, np.inf]
    table = sweep(formula, gammas=gammas, gamma_offset="0.3 * x", analysis=analysis).summary()
    assert list(table.columns[:3]) == ["gamma", "term", "estimate"]
    for gamma in gammas:
        by_subject = 0.3 * DATA["x"] + np.where(DATA["arm"] == 1, gamma, 0)
        close(table.query("gamma == @gamma")[COLUMNS], single(by_subject, formula, analysis)[COLUMNS], 1e-6)


def test_with_a_profile():
    shape = {"profile": lambda t: np.exp(-t / 3), "clock": "since_censoring"}
    close(sweep(gammas=[2], **shape).summary()[COLUMNS], single("2 * arm", **shape)[COLUMNS], 1e-6)


def test_the_chunk_size_changes_nothing():
    close(sweep(chunk_size=7).summary()[COLUMNS], sweep().summary()[COLUMNS], 1e-9)


def test_what_the_result_reports():
    result = sweep(gammas=[0, 1, 4])
    assert result.shifted == len(DATA.query("event == 0 and time < end and arm == 1"))
    assert f"{result.shifted} of those are shifted" in " ".join(repr(result).split())
    assert result.imputed_events.is_monotonic_increasing
    close(result.standard.summary(), js.cox(MODEL, DATA).summary())
    close(result.extremes()[COLUMNS], sweep(gammas=[-np.inf, np.inf]).summary()[COLUMNS], 1e-6)
    close(result.summary(exponentiate=True)["conf_low"], np.exp(result.summary()["conf_low"]))


def test_the_conclusion_names_where_significance_is_lost(trial):
    result = js.gamma_sensitivity(
        "Surv(time, event) ~ arm + severity", trial, applies_to="(reason != 'completed') & (arm == 1)", end="end"
    )
    rows = result.summary(term="arm")
    last = rows.query("p_value < 0.05 and estimate < 0")["gamma"].max()
    assert 0 <= last < 10
    assert f"significantly below 1 at γ = -3 to {last:g}" in result.conclusion("arm")
    assert "stays significantly above 1" in result.conclusion("severity")


def test_bad_input():
    with warned("shifts nobody"):
        js.gamma_sensitivity(MODEL, DATA, applies_to="arm == 2", end="end", m=2)
    with refused("`gammas`"):
        sweep(gammas=[])
    with refused("no term 'amr'", "'arm'"):
        sweep().summary(term="amr")
    with pytest.raises(TypeError, match="applies_to"):
        js.gamma_sensitivity(MODEL, DATA)
