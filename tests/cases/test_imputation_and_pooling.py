"""The invented cases for γ imputation and Rubin's rules."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import MODEL, case_data, close, expected, quietly, refused, warned

TAIL = "imputation_tail_and_cutoff"


@pytest.mark.parametrize("dtype", ["category", "string", object])
def test_a_level_that_vanishes_from_resamples(dtype):
    data = case_data("bootstrap_level_vanishes").astype({"site": dtype})
    with warned("level site = A", "drawn again"):
        imputed = js.impute_gamma("Surv(time, event) ~ arm + site", data, gamma=0, end="dco", m=30)
    count = imputed.diagnostics.redrawn_samples
    assert str(imputed.warnings[0]).startswith(f"{count} of {count + 30} bootstrap samples")
    assert np.isfinite(imputed.cox().summary()["std_error"]).all()


def test_the_share_of_redraws_is_the_chance_of_losing_the_level():
    data, m = case_data(name := "bootstrap_level_vanishes"), 3000
    with quietly():
        found = js.impute_gamma("Surv(time, event) ~ arm + site", data, gamma=0, end="dco", m=m).diagnostics
    draws, chances = m + found.redrawn_samples, expected(name, "impute")
    absent, eventless = (found.redraw_causes[f"level site = A {how}"] for how in ("is absent", "has no event"))
    for count, key in ((absent, "p_level_absent_per_draw"), (absent + eventless, "p_level_absent_or_without_event")):
        assert abs(count / draws - chances[key]) < 4 * np.sqrt(0.25 / draws)


@pytest.mark.parametrize("gamma", [0, 50])
def test_a_tail_of_zero_has_no_hazard_after_the_last_event(gamma):
    data, answer = case_data(TAIL).set_index("id"), expected(TAIL, "tail")
    with quietly():
        imputed = js.impute_gamma(MODEL, data, gamma=gamma, end="dco", m=50, tail="zero", proportional=True)
    rows = imputed.index.get_indexer(answer["id"])
    assert (imputed.time[:, rows] == answer["time"]).all()
    assert not imputed.event[:, rows].any()
    assert imputed.diagnostics.subjects_censored_after_last_event == 4  # the fifth is already at its cut-off
    moved = imputed.event & (data["event"] == 0).to_numpy()
    assert (imputed.time > data["time"].to_numpy())[moved].all()


@pytest.mark.parametrize(("check", "gamma"), [("gamma_minus_inf", -np.inf), ("gamma_plus_inf", np.inf)])
def test_infinite_gamma(check, gamma):
    answer = expected(TAIL, check)
    with quietly():
        imputed = js.impute_gamma(MODEL, case_data(TAIL), gamma=gamma, end="dco", m=5)
        sweep = js.gamma_sensitivity(MODEL, case_data(TAIL), applies_to=1, gammas=[gamma], end="dco", m=5)
    assert (imputed.event.sum(axis=1) == answer["events"]).all()
    for table in (imputed.cox().summary(), sweep.summary(), sweep.extremes().query("gamma == @gamma")):
        close(table[["estimate", "std_error"]].T, [list(answer["coef"].values()), list(answer["se"].values())], 1e-6)
        assert (table["df"] == np.inf).all()


def test_a_cut_off_before_the_observed_time():
    with refused("dco_bad", "cut-off before the observed time", "id 1"):
        js.impute_gamma(MODEL, case_data(TAIL), gamma=0, end="dco_bad")


@pytest.mark.parametrize(
    ("check", "column", "complete_df"),
    [("zero", "est_same", None), ("zero_small_sample", "est_same", 28), ("jitter", "est_jitter", None),
     ("varied", "est_varied", 28)],
)  # fmt: skip
def test_rubin(check, column, complete_df):
    data, answer = case_data("rubin_zero_between"), expected("rubin_zero_between", check)
    row = js.pool(data[column], data["variance"], complete_df).summary().iloc[0]
    ours = row[["estimate", "std_error", "p_value", "conf_low", "conf_high"]]
    close(ours, [answer["est"], answer["se"], answer["p"], *answer["ci"]], 1e-10)
    if "df" in answer:
        close([row["df"], 5 * row["mc_error"] ** 2], [float(answer["df"]), answer["between"]], 1e-10)


def test_rubin_refuses_one_imputation_and_a_failed_fit():
    data = case_data("rubin_zero_between")
    with refused("at least 2 imputations"):
        js.pool(data["est_same"][:1], data["variance"][:1])
    with refused("imputation 3", "missing estimate"):
        js.pool(data["est_one_missing"], data["variance"])
