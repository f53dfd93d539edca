"""Where the analytic engine must agree with something exactly: the standard analyses, hand algebra, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from jaxsurv.engines.analytic import _problem
from jaxsurv.numerics import _decay, _masses
from tests.by_hand.expected import default_hazard, expected_estimates, published_hazard
from tests.support import MODEL, close, lowers_for_cuda, quietly, simulated

HAZARD_RATIO, RMST = estimands.HazardRatio("arm"), estimands.RMST(8, "arm")
STRATIFIED = MODEL + " + strata(site)"
MODELS = [("efron", MODEL), pytest.param("breslow", STRATIFIED, marks=pytest.mark.long)]


def analytic(data, formula=MODEL, **options):
    return js.analyse(formula, data, **{"end": "end", "engine": "analytic"} | options)


def agrees_with_standard_analyses(analysis, gamma, data, formula, ties):
    found, fit = analysis.estimate(estimands.HazardRatio(None), gamma), js.cox(formula, data, ties=ties)
    close(found.estimates, fit.estimates)
    curves = js.kaplan_meier("Surv(time, event) ~ arm", data)
    test = js.logrank("Surv(time, event) ~ arm + strata(site)", data, rho=1)
    tables = [(found.summary(), fit.summary())]
    for estimand, standard in [
        (estimands.RMST(8, "arm", None), curves.rmst(8)),
        (estimands.SurvivalAt(5, "arm", None), curves.summary(times=[5])),
        (estimands.Quantile(0.3, "arm", None), curves.quantile(0.3)),
    ]:
        tables.append((analysis.estimate(estimand, gamma).summary(), standard))
    for ours, standard in tables:
        close(ours[["estimate", "std_error"]], standard[["estimate", "std_error"]])
    score = analysis.estimate(estimands.LogRank("arm + strata(site)", rho=1), gamma).summary()
    close(score["statistic"] ** 2, test.statistic)


@pytest.mark.parametrize(("ties", "formula"), MODELS)
def test_with_nobody_to_impute_it_is_the_standard_analysis(ties, formula):
    data = simulated(1, tied=True)
    with quietly():
        analysis = analytic(data, formula, end="time", ties=ties)
        agrees_with_standard_analyses(analysis, 0, data, formula, ties)
        ours, standard = analysis.curves("arm"), js.kaplan_meier("Surv(time, event) ~ arm", data)
    close(ours.summary()[standard.summary().columns], standard.summary())
    close(ours.median()[standard.median().columns], standard.median())


@pytest.mark.parametrize(("ties", "formula"), MODELS)
def test_an_infinite_gamma_gives_the_extreme_data(ties, formula):
    data = simulated(1, tied=True)
    gamma, dropout = np.where(data["arm"], np.inf, -np.inf), (data["event"] == 0) & (data["time"] < data["end"])
    extreme = data.assign(
        time=data["time"].mask(dropout & (gamma < 0), data["end"]), event=data["event"].mask(dropout & (gamma > 0), 1)
    )
    with quietly():
        agrees_with_standard_analyses(analytic(data, formula, ties=ties), gamma, extreme, formula, ties)


def test_with_nobody_to_impute_the_sampling_variance_is_the_sandwich():
    data = simulated(2, rows=120, tied=True).assign(id=range(120))
    with quietly():
        found = analytic(data, end="time", variance="sampling", ties="breslow").estimate(estimands.HazardRatio(None))
    close(found.covariance, js.cox(MODEL + " + cluster(id)", data, ties="breslow").covariance)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("model", [default_hazard, published_hazard])
def test_estimates_and_influence_are_those_of_hand_algebra_and_finite_differences(tied, model):
    assume = assumptions.Independent(**{"proportional": True, "tail": "zero"} if model is published_hazard else {})
    data = simulated(4, tied=tied)
    data.loc[data.groupby("arm")["time"].idxmax(), "event"] = 0  # the hand algebra has no curve that falls to 0
    gamma, ones = (1.5 * data["arm"] - 0.3 * data["x"]).to_numpy(), np.ones(len(data))
    with quietly():
        analysis = analytic(data, ties="breslow", variance="sampling", assume=assume)
        found = [analysis.estimate(each, gamma) for each in (HAZARD_RATIO, RMST)]
    close([each.estimates.item() for each in found], expected_estimates(data, gamma, ones, 8, model))

    def slope(in_gamma, in_weight):
        up, down = (
            expected_estimates(data, gamma + h * in_gamma, ones + h * in_weight, 8, model) for h in (1e-5, -1e-5)
        )
        return (up - down) / 2e-5

    influence = np.array([slope(0, each) for each in np.eye(len(data))])
    close(pd.concat([each.influence for each in found], axis=1), influence, 1e-7)
    close([each.covariance.squeeze() for each in found], np.sum(influence**2, axis=0), 1e-7)
    close([each.slope("arm == 1").item() for each in found], slope(data["arm"].to_numpy(), 0), 1e-7)


ASSUMPTIONS = {
    "tail": assumptions.Independent(by="arm", tail="constant"),
    "parametric": assumptions.Parametric("loglogistic"),
    "jump": assumptions.JumpToReference("arm", 0),
    "increments": assumptions.CopyIncrements("arm", 0),
    "retrieved": assumptions.RetrievedDropout("stopped", "arm"),
    "copula": assumptions.Copula("clayton", 0.4, by="arm"),
    "by subject": {"site == 'a'": assumptions.JumpToReference("arm", 0), "site == 'b'": assumptions.Parametric()},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "jump" else pytest.mark.long) for name in ASSUMPTIONS]
)
def test_influence_is_the_effect_of_one_more_copy_among_many(name):
    data = simulated(3, rows=80).assign(stopped=lambda data: (data["time"] / 2).where(data.index % 2 == data.index % 4))
    data, copies = data.assign(stopped=data["stopped"].fillna((data["time"] / 2).where(data["event"] == 0))), 100

    def estimate(rows):
        with quietly():
            return analytic(data.iloc[rows], assume=ASSUMPTIONS[name], ties="breslow").estimate(RMST, 0.7)

    many = np.tile(np.arange(80), copies)
    influence = estimate(many).influence.iloc[:80, 0]
    for row in (data["event"].idxmax(), (data["time"] < data["end"]).where(data["event"] == 0, False).idxmax(), 7):
        more, fewer = (estimate(rows).estimates.item() for rows in (np.append(many, row), np.delete(many, row)))
        assert abs((more - fewer) / 2 - influence.iloc[row]) < 0.01 * influence.std()


@pytest.mark.parametrize(("span", "most"), [(0, 0), (3, 0), (12, 0), (40, 0), (40, 10**6)])
def test_the_fast_sums_and_two_orders_of_their_slopes_are_the_dense_ones(span, most, x64, monkeypatch):
    random, rows, slots = np.random.default_rng(span), 300, 200
    jumps = random.exponential(0.01, slots) * (random.random(slots) < 0.9)
    own, last = np.sort(random.integers(0, slots, (2, rows)), axis=0)
    rate = np.exp(random.uniform(-span / 2, span / 2, rows))
    values, payoffs = jnp.asarray(random.random((rows, 2))), jnp.asarray(random.normal(size=(slots, 2)))
    monkeypatch.setattr(_decay, "MOST_IN_TABLE", most)

    def fast(rate, jumps):
        return _decay.ProportionalSteps(rate, jumps, jumps.cumsum(), jnp.array(own), jnp.array(last))

    def dense(rate, jumps):
        hazards = jumps.cumsum()[np.clip(np.arange(-1, slots), own[:, None], last[:, None])]
        return _masses.Accrual(lambda rows: (rate[:, None] * (hazards - hazards[:, :1]))[None, rows], slots)

    def numbers(form):
        def sums(shifts):
            """The slopes are in the logs of the rates and of the jumps, and in the values."""
            masses = form(rate * jnp.exp(shifts[0]), jumps * jnp.exp(shifts[1])).masses(
                jnp.arange(rows), jnp.ones((1, rows)), None
            )
            spread, expected = masses.spread(values + shifts[0][:, None]), masses.expect(payoffs + shifts[1][:, None])
            return jnp.sum(spread * payoffs + spread**2 / 9) + jnp.sum(jnp.sin(expected)), (spread, expected)

        def length_of_slope(shifts):
            slopes, both = jax.grad(sums, has_aux=True)(shifts)
            return sum(jnp.sum(jnp.sin(slope)) for slope in slopes), (*slopes, *both)

        return jax.jit(jax.grad(length_of_slope, has_aux=True))((jnp.zeros(rows), jnp.zeros(slots)))

    (second, (*first, spread, expected)), (dense_second, (*dense_first, dense_spread, dense_expected)) = map(
        numbers, (fast, dense)
    )
    close(spread, dense_spread, 1e-7)
    close(expected, dense_expected, 1e-7)
    close(np.concatenate(first), np.concatenate(dense_first), 1e-6)
    close(np.concatenate(second), np.concatenate(dense_second), 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("assume", [assumptions.Independent(), assumptions.Parametric()], ids=["cox", "weibull"])
def test_a_whole_analysis_is_the_same_by_the_fast_sums(assume, monkeypatch):
    data = simulated(5, rows=200)

    def numbers():
        jax.clear_caches()
        with quietly():
            found = analytic(data, STRATIFIED, assume=assume).estimate(HAZARD_RATIO, "3 * x")
        return [*found.summary().iloc[0][["estimate", "std_error"]], *found.influence["arm"]]

    dense = numbers()
    monkeypatch.setattr(_masses, "MOST_DENSE", 5000)
    monkeypatch.setattr(_decay, "MOST_IN_TABLE", 5000)
    fast = numbers()
    jax.clear_caches()
    close(fast, dense, 1e-7)
    assert fast != dense


@pytest.mark.parametrize("rows", [60, 4000])
def test_it_lowers_for_cuda(rows):
    with quietly():
        assert lowers_for_cuda(_problem, "solve", lambda: analytic(simulated(0, rows)).estimate(HAZARD_RATIO))
