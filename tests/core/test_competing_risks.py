"""γ by cause, and events of unknown cause."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.core.registry import END, hidden, late, registry, split
from tests.support import close

KNOWN = "Competing(time, cause, censored=0) ~ arm + x"
UNKNOWN = "Competing(time, cause, censored=0, unknown=9) ~ arm + x"
LATE = "Competing(entry, time, cause, censored=0) ~ arm + x"
RATIO, RISK = estimands.HazardRatio("arm", cause=1), estimands.CumulativeIncidence(2, "arm", cause=1)
FINE_GRAY = estimands.SubdistributionHazardRatio("arm", cause=1)
ENGINES = ["imputation", "analytic"]
pytestmark = pytest.mark.filterwarnings("ignore:There is nothing to impute")


@pytest.fixture(scope="module")
def data():
    return registry(400, 1).assign(w=np.random.default_rng(2).uniform(0.3, 3, 400))


def numbers(result):
    return result.summary()[["estimate", "std_error"]].to_numpy()[0]


def incidence(data, cause, until):
    """Aalen and Johansen's, by hand."""
    free, total = 1.0, 0.0
    for time in np.unique(data["time"][(data["cause"] > 0) & (data["time"] <= until)]):
        at_risk, ending = np.sum(data["time"] >= time), data["cause"][data["time"] == time]
        total, free = total + free * np.sum(ending == cause) / at_risk, free * (1 - np.sum(ending > 0) / at_risk)
    return total


@pytest.mark.parametrize("engine", ENGINES)
def test_at_an_infinite_gamma_they_are_the_analyses_of_the_extreme_data(data, engine):
    analysis, left = js.analyse(KNOWN, data, end=END, engine=engine, m=5), ~data["event"] & (data["time"] < END)
    for gamma, extreme in (
        ({1: np.inf}, data.assign(cause=data["cause"].mask(left, 1))),
        ({1: 1, 2: np.inf}, data.assign(cause=data["cause"].mask(left, 2))),
        (-np.inf, data.assign(time=data["time"].mask(left, END))),
    ):
        expected = numbers(js.cox("Surv(time, cause == 1) ~ arm + x", extreme))
        np.testing.assert_allclose(numbers(analysis.estimate(RATIO, gamma)), expected, rtol=1e-7)
        each = [incidence(extreme[extreme["arm"] == arm], 1, 2) for arm in (0, 1)]
        assert analysis.estimate(RISK, gamma).estimates.item() == pytest.approx(each[1] - each[0], rel=1e-9)
        # Where nobody is censored early, whoever fails of another cause simply stays at risk.
        staying = extreme.assign(time=extreme["time"].mask(extreme["cause"] == 2, END))
        expected = numbers(js.cox("Surv(time, cause == 1) ~ arm + x", staying, robust=True))
        np.testing.assert_allclose(numbers(analysis.estimate(FINE_GRAY, gamma)), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "gamma", "options"),
    [
        (KNOWN, {1: "1.5 * arm", 2: -1}, {}),
        (KNOWN, np.inf, {}),
        (LATE, {2: 1}, {"assume": assumptions.JumpToReference("arm", 0, tail="constant"), "weights": "w"}),
        (
            KNOWN + " + strata(site)",
            1,
            {"assume": {"arm == 1": assumptions.Independent("arm"), "arm == 0": assumptions.Independent()}},
        ),
        (UNKNOWN, {1: 1, "unknown": {1: "2 * arm"}}, {}),
    ],
)
@pytest.mark.long
@pytest.mark.optimised
def test_the_engines_agree(data, formula, gamma, options):
    data = hidden(data, 1) if formula == UNKNOWN else late(data, 1) if formula == LATE else data
    drawn, solved = (js.analyse(formula, data, end=END, engine=engine, m=1000, **options) for engine in ENGINES)
    for estimand in (RATIO, RISK, FINE_GRAY):
        first, second = (numbers(each.estimate(estimand, gamma)) for each in (drawn, solved))
        assert abs(first[0] - second[0]) < 0.15 * second[1]
        assert first[1] == pytest.approx(second[1], rel=0.04)


@pytest.mark.parametrize("estimand", [RISK, FINE_GRAY])
@pytest.mark.long
def test_the_influence_and_the_slope_are_finite_differences(data, estimand):
    data, gamma = late(hidden(data, 1), 1), {1: 1, "unknown": {2: 0.5}}

    def fit(weights, gamma=gamma):
        formula = LATE.replace("=0", "=0, unknown=9")
        return js.analyse(formula, data, end=END, weights=weights, engine="analytic").estimate(estimand, gamma)

    found = fit("w")
    for label in data[data["time"] < 2].groupby("cause").head(1).index:
        up, down = (fit(data["w"] * (1 + way * (data.index == label))).estimates.item() for way in (1e-4, -1e-4))
        assert found.influence.loc[label].item() == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-8)
    for applies_to, step in (({1: 1}, np.array([1e-4, 0])), ({"unknown": {2: 1}}, np.array([0, 1e-4]))):
        up, down = (fit("w", {1: 1 + a, "unknown": {2: 0.5 + b}}).estimates.item() for a, b in (step, -step))
        assert found.slope(applies_to).item() == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_unknown_causes_at_an_infinite_shift_are_all_of_one_cause(data, engine):
    """There is no tail, since a cause's begins after the last event that may have been of it."""
    data, options = (
        hidden(data, 1),
        {"end": END, "engine": engine, "m": 5, "assume": assumptions.Independent(tail="zero")},
    )
    analysis = js.analyse(UNKNOWN, data, **options)
    for cause in (1, 2):
        known = js.analyse(KNOWN, data.replace({"cause": {9: cause}}), **options)
        found = analysis.estimate(RATIO, {2: 1, "unknown": {cause: np.inf}})
        np.testing.assert_allclose(numbers(found), numbers(known.estimate(RATIO, {2: 1})), rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_splitting_rows_changes_nothing(data, engine):
    entered = late(data, 1)
    whole, rows = (
        js.analyse(LATE, each, end=END, engine=engine, m=10, id="id") for each in (entered, split(entered, 1))
    )
    for estimand in (RISK, FINE_GRAY):
        np.testing.assert_allclose(numbers(rows.estimate(estimand, 1)), numbers(whole.estimate(estimand, 1)), rtol=1e-6)


def test_with_one_cause_they_are_the_plain_estimands():
    analysis = js.analyse(KNOWN, registry(400, 1, causes=1), end=END, m=10)
    plain = numbers(analysis.estimate(estimands.HazardRatio("arm"), 1))
    np.testing.assert_array_equal(numbers(analysis.estimate(FINE_GRAY, {1: 1})), plain)
    survival = numbers(analysis.estimate(estimands.SurvivalAt(2, "arm"), 1))
    np.testing.assert_allclose(numbers(analysis.estimate(RISK, 1)), survival * [-1, 1], rtol=1e-10)


@pytest.mark.long
def test_many_dropouts_are_taken_in_blocks_with_the_same_answer():
    data = registry(6000, 3, gamma=(1.0, 0.0))
    solved = numbers(js.analyse(KNOWN, data, end=END, engine="analytic").estimate(RISK, {1: 1}))
    drawn = numbers(js.analyse(KNOWN, data, end=END, m=200).estimate(RISK, {1: 1}))
    assert abs(drawn[0] - solved[0]) < 0.15 * solved[1]
    assert drawn[1] == pytest.approx(solved[1], rel=0.03)


def test_the_imputations_have_causes(data):
    names = {0: "alive", 1: "relapse", 2: "death", 9: "?"}
    labelled, formula = hidden(data, 1).replace({"cause": names}), UNKNOWN.replace("=0", "='alive'").replace("9", "'?'")
    imputations = js.impute_gamma(formula, labelled, gamma={"relapse": -np.inf}, end=END, m=20)
    cause, observed = imputations.cause, labelled["cause"].to_numpy()
    assert set(cause[:, observed == "alive"].ravel()) == {"alive", "death"}
    assert set(cause[:, observed == "?"].ravel()) == {"relapse", "death"}
    assert (cause[:, observed == "relapse"] == "relapse").all()
    assert imputations.to_frame()["imputed_cause"].tolist() == cause.ravel().tolist()

    def refit(frame):
        fit = js.cox("Surv(imputed_time, imputed_cause == 'death') ~ arm + x", frame)
        return fit.estimates, fit.summary()["std_error"] ** 2

    np.testing.assert_allclose(numbers(imputations.cox(cause="death")), numbers(imputations.apply(refit)), rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_the_curves_of_the_causes_add_up(data, engine):
    analysis, columns = js.analyse(KNOWN, data, end=END, engine=engine, m=20), ["estimate", "std_error"]
    free, first, second = (analysis.curves("arm", {1: 1}, cause=each).summary(times=[2]) for each in (None, 1, 2))
    np.testing.assert_allclose(free["estimate"] + first["estimate"] + second["estimate"], 1, rtol=1e-9)
    each = analysis.estimate(estimands.CumulativeIncidence(2, "arm", None, cause=1), {1: 1}).summary()
    np.testing.assert_allclose(first[columns], each[columns], rtol=1e-8)
    assert (first["conf_low"] < first["estimate"]).all()
    ax = analysis.curves("arm", cause=1).plot()
    assert ax.get_ylabel() == "Cumulative incidence of cause 1"
    assert ax.lines[0].get_ydata()[0] == 0


def test_a_conclusion_says_what_was_shifted(data):
    analysis = js.analyse(UNKNOWN, hidden(registry(700, 1), 1), end=END, engine="analytic")
    point = analysis.tipping_point(RISK, applies_to={1: "arm == 1"})
    assert "cumulative incidence of cause 1 at 2" in point.conclusion()
    assert "of like subjects who stayed, for cause 1" in point.conclusion()
    assert analysis.estimate(RISK, {1: f"{point.gamma} * arm"}).summary()["p_value"].item() == pytest.approx(0.05)
    assert point.benchmarks().loc["x", "hazard_ratio"] > 1.3
    assert "That is no worst case" in analysis.tipping_point(RISK, applies_to="id < 12").conclusion()
    odds = analysis.tipping_point(RISK, applies_to={"unknown": {1: "arm == 1"}})
    assert "events of unknown cause" in odds.conclusion()
    assert "hazard" not in odds.conclusion()
    assert "odds that an unknown cause is cause 1" in odds.plot().get_xlabel()


def test_bad_questions_are_refused(data):
    analysis = js.analyse(UNKNOWN, hidden(data, 1), end=END, m=5)
    for ask, message in (
        (lambda: analysis.estimate(estimands.HazardRatio("arm")), "Choose one with"),
        (lambda: analysis.estimate(RATIO, {3: 1}), "The cause 3 does not occur"),
        (lambda: analysis.estimate(RATIO, {"unknown": 1}), "takes a dict of the causes"),
        (lambda: analysis.sweep(RATIO, applies_to={1: 1, "unknown": {1: 1}}), "both a log hazard ratio"),
        (lambda: js.analyse("Surv(time, event) ~ arm", data).estimate(RATIO), "Surv.. has one kind of event"),
        (lambda: js.analyse("Surv(time, event) ~ arm", data).imputations({1: 1}), "needs Competing"),
        (lambda: js.analyse(UNKNOWN, hidden(data, 1), assume={"arm == 1": assumptions.Independent()}), "no one model"),
    ):
        with pytest.raises(js.DataError, match=message):
            ask()
    assert "An event of any cause counts." in analysis.estimate(estimands.RMST(2, "arm")).notes


def test_with_nobody_to_impute_they_are_the_standard_analyses(data):
    entered = late(data, 1)
    analysis = js.analyse(LATE, entered, where=False, weights="w", ties="breslow", m=2)
    expected = js.fine_gray(LATE, entered, cause=1, weights="w").estimates["arm"]
    assert analysis.estimate(FINE_GRAY).estimates.item() == pytest.approx(expected, rel=1e-7)
    curves = js.cumulative_incidence(LATE.removesuffix(" + x"), entered, weights="w").summary(times=[2])
    each, columns = analysis.estimate(estimands.CumulativeIncidence(2, "arm", None, cause=1)), ["estimate", "std_error"]
    np.testing.assert_allclose(each.summary()[columns], curves.query("cause == 1")[columns], rtol=1e-7)


@pytest.mark.parametrize("engine", ["imputation", "analytic"])
def test_a_cause_that_ends_early_has_a_tail_of_its_own(engine):
    """Relapses end at time 1, deaths go on to 4, and 60 subjects leave at 2."""
    time = np.concatenate([np.linspace(0.1, 1, 10), np.linspace(0.1, 4, 40), np.full(60, 2.0), np.full(90, 4.0)])
    time = time.round(1)
    data = pd.DataFrame({"time": time, "cause": np.repeat([1, 2, 0], [10, 40, 150]), "arm": np.arange(200) % 2})
    risk, gamma = estimands.CumulativeIncidence(4, None, cause=1, contrast=None), {1: 2, 2: -np.inf}

    def estimate(tail):
        options = {"assume": assumptions.Independent(tail=tail), "end": 4, "engine": engine, "m": 400}
        return js.analyse("Competing(time, cause, censored=0) ~ 1", data, **options).estimate(risk, gamma)

    stopped = estimate("zero")
    close(stopped.estimates, 10 / 200, 1e-9)
    assert stopped.diagnostics["subjects_censored_after_last_event"] == 60 and "a cause's last event" in repr(stopped)
    # Half of one relapse's mean jump is spread from 1 to 4, of which these subjects miss the first third.
    jump = np.mean(1 / (time >= time[:10, None]).sum(axis=1))
    extra = estimate("followed").estimates.item() - 10 / 200
    assert extra == pytest.approx(
        60 / 200 * -np.expm1(-np.exp(2) * jump / 3), rel=1e-6 if engine == "analytic" else 0.3
    )
    chance = -np.expm1(-np.exp(2) * 2 * 10 / time.sum())
    close(estimate("constant").estimates, (10 + 60 * chance) / 200, 1e-6 if engine == "analytic" else 0.004)
