"""γ imputation: its invariants on seeded data sets, and what it must reduce to."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import MODEL, PBC_MODEL, close, quietly, refused, simulated

PUBLISHED = {"proportional": True, "tail": "zero"}
STRATIFIED = MODEL + " + strata(site)"
DATA_SETS = [(seed, tied, model) for seed in range(3) for tied in (False, True) for model in (MODEL, STRATIFIED)]


def impute(data, formula=MODEL, **options):
    with quietly():
        return js.impute_gamma(formula, data, **({"gamma": 0.5, "end": "end", "m": 20} | options))


def test_independence_gives_the_plain_cox_fit(pbc):
    plain = js.cox(PBC_MODEL, pbc).summary()
    pooled = js.impute_gamma(PBC_MODEL, pbc, gamma=0, m=1000).cox().summary()
    assert (np.abs(pooled["estimate"] - plain["estimate"]) < 0.15 * plain["std_error"]).all()


@pytest.mark.parametrize(("seed", "tied", "formula"), DATA_SETS)
@pytest.mark.parametrize("options", [{}, PUBLISHED], ids=["default", "published"])
def test_invariants(seed, tied, formula, options):
    data = simulated(seed, tied=tied)
    time, end, observed = data["time"].to_numpy(), data["end"].to_numpy(), data["event"].to_numpy() == 1
    runs = [impute(data, formula, gamma=gamma, seed=seed, **options) for gamma in (-np.inf, -2, 0, 0.1, 3, 40, np.inf)]
    last_seen = end if options else data.groupby("arm")["time"].transform("max").to_numpy()
    for run in runs:
        assert run.event[:, observed].all()
        assert (run.time[:, observed] == time[observed]).all()
        assert ((run.time >= time) & (run.time <= end)).all()
        assert ((run.time == end) | (run.time == last_seen))[~run.event].all()
    assert (runs[0].time == end)[~runs[0].event].all()
    for run in runs[:-1] if options else ():
        assert np.isin(run.time[run.event], time[observed]).all()
    assert (np.diff([run.time for run in runs], axis=0) <= 0).all()
    assert (np.diff([run.event.astype(int) for run in runs], axis=0) >= 0).all()
    assert runs[1].event.sum() < runs[4].event.sum()


@pytest.mark.parametrize("chunk_size", [1, 7])
def test_neither_the_chunk_size_nor_m_changes_a_draw(chunk_size):
    data = simulated(1, tied=True)
    whole, chunked = impute(data, m=30), impute(data, m=12, chunk_size=chunk_size)
    assert (whole.time[:12] == chunked.time).all()
    assert (whole.event[:12] == chunked.event).all()
    assert (whole.time != impute(data, m=30, seed=1).time).any()


def test_units_change_nothing():
    data = simulated(2, tied=True)
    moved = data.assign(time=data["time"] / 365.25, end=data["end"] / 365.25, x=1e6 + 1e3 * data["x"])
    close(impute(moved).time * 365.25, impute(data).time, 1e-12)


@pytest.mark.parametrize("gamma", [-1, 1.5])
def test_the_draw_follows_the_shifted_hazard(gamma):
    """With many rows the bootstrap fit is near the truth: a unit exponential times exp(x) after any censoring."""
    random, rows = np.random.default_rng(0), 20_000
    x = random.integers(0, 2, rows)
    failure, censoring = random.exponential(np.exp(-x)), random.uniform(0, 2, rows)
    data = pd.DataFrame({"time": np.minimum(failure, censoring), "event": failure <= censoring, "x": x, "end": 2})
    imputed = impute(data, "Surv(time, event) ~ x", gamma=gamma, m=5)
    for level in (0, 1):
        early = ~data["event"].to_numpy() & (censoring < 0.4) & (x == level)
        survived = (imputed.time - censoring)[:, early] > 0.1
        assert survived.mean() == pytest.approx(np.exp(-0.1 * np.exp(level + gamma)), abs=0.025)


def test_gamma_where_and_end_by_subject():
    data = simulated(3)
    censored, treated = data["event"].to_numpy() == 0, data["arm"].to_numpy() == 1
    mixed = impute(data, gamma="2 * arm")
    assert (mixed.time == np.where(treated, impute(data, gamma=2).time, impute(data, gamma=0).time)).all()
    assert (impute(data, gamma=2 * data["arm"], end=data["end"].tolist()).time == mixed.time).all()
    some = impute(data, gamma=2, where="arm == 1")
    assert (some.time == np.where(treated, mixed.time, data["time"])).all()
    assert (some.imputed == censored & treated & (data["time"] < data["end"])).all()


def test_a_large_stratum_draws_only_its_own_event_times():
    data = simulated(4, rows=400)
    imputed = impute(data, STRATIFIED, gamma=2, tail="zero")
    for _, site in data.groupby("site"):
        drawn = imputed.time[:, site.index][imputed.event[:, site.index]]
        assert set(drawn) <= set(site.query("event == 1")["time"])


def test_the_bootstrap_stays_within_groups():
    data = simulated(5).assign(rare=0)
    data.loc[data.query("event == 1").index[[3, 9]], "rare"] = 1
    formula = "Surv(time, event) ~ arm + x + rare"
    assert impute(data, formula, m=60).diagnostics.redraw_causes["level rare = 1 is absent"] > 0
    assert "level rare = 1 is absent" not in impute(data, formula, m=60, bootstrap_by="rare").diagnostics.redraw_causes


class TestProfile:
    @pytest.mark.parametrize("clock", ["study", "since_censoring"])
    def test_a_flat_profile_is_a_constant_gamma(self, clock):
        data = simulated(0, tied=True)
        flat = impute(data, STRATIFIED, gamma=0.5, profile=lambda t: 3 + 0 * t, clock=clock)
        assert (flat.time == impute(data, STRATIFIED, gamma=1.5).time).all()

    def test_study_time(self):
        """Until day 5 the hazard is switched off, and then it is certain: everyone fails at the next event time."""
        data = simulated(0, rows=400, tied=True)
        imputed = impute(data, gamma=lambda t: np.where(t < 5, -50, 50), clock="study")
        early = ((data["event"] == 0) & (data["time"] < 5)).to_numpy()
        assert early.any()
        assert (imputed.time[:, early] == 5).all()

    def test_time_since_censoring(self):
        data = simulated(0, rows=400, tied=True)
        imputed = impute(data, gamma=lambda t: np.where(t < 2.5, -50, 50), clock="since_censoring")
        early = ((data["event"] == 0) & (data["time"] < 3)).to_numpy()
        assert early.any()
        assert (imputed.time[:, early] == data["time"].to_numpy()[early] + 3).all()

    def test_bad_profiles(self):
        data = simulated(0)
        with refused("clock="):
            impute(data, gamma=np.exp)
        with refused("`profile`", "finite"):
            impute(data, gamma=lambda t: t * np.nan, clock="study")
        with refused("array of times"):
            impute(data, gamma=lambda t: 1 if t < 3 else 0, clock="study")


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ({"gamma": np.nan}, ["`gamma` is missing"]),
        ({"gamma": [1, 2]}, ["`gamma`", "60 rows"]),
        ({"gamma": "site"}, ["`gamma`", "text"]),
        ({"where": "x"}, ["`where`", "neither true nor false"]),
        ({"end": np.inf}, ["`end` is infinite"]),
        ({"m": 0}, ["`m` is 0"]),
        ({"seed": 1.5}, ["`seed`", "whole number"]),
        ({"ties": "exact"}, ["`ties`", "'efron'"]),
        ({"bootstrap_by": "sites"}, ["'sites'", "Did you mean 'site'"]),
    ],
)
def test_bad_options(options, facts):
    with refused(*facts):
        impute(simulated(0), **options)


def test_a_value_is_needed_only_for_those_imputed():
    data = simulated(0)
    sparse = data.assign(end=data["end"].where(data["event"] == 0))
    assert (impute(sparse).time == impute(data).time).all()


def test_blank_text_is_missing_in_an_expression(trial):
    data = trial.assign(why=trial["reason"].astype(object).where(trial["reason"] == "lost", " "))
    for where in ("why.notna()", "why.fillna('none') != 'none'", "why == 'lost'"):
        found = js.impute_gamma("Surv(time, event) ~ arm + severity", data, gamma=1, where=where, end="end", m=2)
        assert (found.imputed == (trial["reason"] == "lost")).all()
