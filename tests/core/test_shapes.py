"""Late entry, changing covariates and weights, in both engines."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import assumptions, estimands
from tests.core.registry import END, late, registry, split
from tests.support import quietly

PLAIN, LATE = "Surv(time, event) ~ arm + x", "Surv(entry, time, event) ~ arm + x"
RATIO, RMST = estimands.HazardRatio("arm"), estimands.RMST(2, "arm")
ENGINES = ["imputation", "analytic"]
pytestmark = pytest.mark.filterwarnings("ignore:There is nothing to impute")


@pytest.fixture(scope="module")
def data():
    found = registry(300, 1, causes=1, digits=2)
    rng = np.random.default_rng(2)
    return found.assign(w=rng.uniform(0.3, 3, 300), copies=rng.integers(1, 4, 300))


def numbers(formula, data, estimand=RATIO, gamma=1.0, **options):
    analysis = js.analyse(formula, data, **{"end": END, "m": 20} | options)
    return analysis.estimate(estimand, gamma).summary()[["estimate", "std_error"]].to_numpy()


def table(fit):
    return fit.summary().loc[["arm"], ["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_shape_that_is_not_there_changes_nothing(data, engine):
    plain = numbers(PLAIN, data, engine=engine)
    for formula, options in (
        (LATE, {}),
        (PLAIN, {"weights": 1, "id": "id", "missing": "impute"}),
        ("Competing(time, cause, censored=0) ~ arm + x", {}),
    ):
        np.testing.assert_array_equal(numbers(formula, data.assign(entry=0), engine=engine, **options), plain)


@pytest.mark.parametrize("engine", ENGINES)
def test_with_nobody_to_impute_they_are_the_standard_analyses(data, engine):
    entered, options = late(data, 1), {"engine": engine, "where": False}
    np.testing.assert_allclose(numbers(LATE, entered, **options), table(js.cox(LATE, entered)), rtol=1e-7)
    curves = js.kaplan_meier("Surv(entry, time, event) ~ arm", entered).rmst_difference(2)
    np.testing.assert_allclose(numbers(LATE, entered, RMST, **options), curves[["estimate", "std_error"]], rtol=1e-7)
    rows, weighted = split(entered, 1), {"weights": "w", "id": "id"}
    expected = table(js.cox(LATE, rows, ties="breslow", **weighted))
    np.testing.assert_allclose(numbers(LATE, rows, ties="breslow", **weighted, **options), expected, rtol=1e-7)
    np.testing.assert_allclose(
        numbers(LATE, rows, **weighted, **options), table(js.cox(LATE, rows, **weighted)), rtol=1e-7
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("variance", ["rubin", "sampling"])
def test_splitting_rows_changes_nothing(data, engine, variance):
    entered = late(data, 1)
    options = {"engine": engine, "variance": variance, "assume": assumptions.Independent(tail="constant")}
    for estimand in (RATIO, RMST):
        whole = numbers(LATE, entered, estimand, **options)
        np.testing.assert_allclose(numbers(LATE, split(entered, 1), estimand, id="id", **options), whole, rtol=1e-6)


@pytest.mark.parametrize(
    "assume",
    [
        assumptions.Independent(tail="constant"),
        assumptions.JumpToReference("arm", 0),
        assumptions.Parametric(by="arm"),
        assumptions.RetrievedDropout("stopped", "arm"),
    ],
)
def test_whole_weights_give_the_estimate_of_repeated_rows(data, assume):
    data = data.assign(stopped=(data["time"] / 2).where(data["site"] == 1))
    repeated, options = (
        data.drop(columns="id").loc[data.index.repeat(data["copies"])],
        {"engine": "analytic", "assume": assume},
    )
    weighted = numbers(PLAIN, data, weights="copies", **options)
    np.testing.assert_allclose(weighted[:, 0], numbers(PLAIN, repeated, **options)[:, 0], rtol=1e-7)


def test_the_influence_is_the_slope_in_each_subjects_weight(data):
    rows = split(late(data, 1), 1)

    def fit(weights):
        return js.analyse(LATE, rows, end=END, id="id", weights=weights, engine="analytic").estimate(RATIO, 1)

    influence = fit(rows["w"]).influence["arm"]
    assert len(influence) == rows["id"].nunique()
    for label in influence.index[:6]:
        own = 1e-4 * (rows["id"] == rows.loc[label, "id"])
        up, down = (fit(rows["w"] * (1 + way * own)).estimates["arm"] for way in (1, -1))
        assert influence[label] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-8)


def test_the_engines_agree_on_weighted_rows_that_change(data):
    rows = split(late(data, 1), 1)
    rows["x"] += 0.5 * (rows.index < len(rows) / 2)
    for estimand in (RATIO, RMST, estimands.LogRank("arm")):
        solved = numbers(LATE, rows, estimand, id="id", weights="w", engine="analytic")[0]
        drawn = numbers(LATE, rows, estimand, id="id", weights="w", m=1000)[0]
        assert abs(drawn[0] - solved[0]) < 0.15 * solved[1]
        assert drawn[1] == pytest.approx(solved[1], rel=0.04)


def test_only_a_last_row_is_imputed_and_its_values_hold(data):
    rows = split(data, 1)
    last = rows.index < len(data)
    rows["x"] = np.where(last & ~rows["event"] & (rows["id"] % 10 == 0), 40 * np.sign(rows["x"]), rows["x"])
    rows["far"] = rows["x"].abs() == 40
    imputations = js.impute_gamma("Surv(entry, time, event) ~ offset(x / 4)", rows, id="id", gamma=0, end=END, m=10)
    assert not imputations.imputed[~last].any()
    assert imputations.summary()["subjects"].item() == len(data)
    assert not imputations.event[:, rows["x"] == -40].any()


@pytest.mark.parametrize("engine", ENGINES)
def test_weighted_curves_are_the_estimands(data, engine):
    analysis = js.analyse(PLAIN, data, end=END, weights="w", m=20, engine=engine)
    expected = analysis.estimate(estimands.SurvivalAt(1.5, "arm", None), 1).summary()[["estimate", "std_error"]]
    found = analysis.curves("arm", 1).summary(times=[1.5])
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-8)


def test_the_shortcuts_take_them(data):
    rows, options = split(late(data, 1), 1), {"end": END, "m": 20, "id": "id", "weights": "w"}
    expected = numbers(LATE, rows, **options)
    np.testing.assert_allclose(table(js.impute_gamma(LATE, rows, gamma=1, **options).cox()), expected, rtol=1e-7)
    sweep = js.gamma_sensitivity(LATE, rows, applies_to=1, gammas=[1], **options)
    np.testing.assert_allclose(sweep.summary(term="arm")[["estimate", "std_error"]], expected, rtol=1e-7)
    np.testing.assert_allclose(table(sweep.standard), table(js.cox(LATE, rows, id="id", weights="w")), rtol=1e-7)
    point = js.tipping_point(LATE, rows, term="x", applies_to="x < 0", **options)
    assert (
        point.gamma
        == js.analyse(LATE, rows, **options).tipping_point(estimands.HazardRatio("x"), applies_to="x < 0").gamma
    )
    assert js.impute_reference(LATE, rows, arm="arm", reference=1, **options).cox().references == {"arm": 1}
    del options["weights"]
    pooled = js.impute_gamma(LATE, rows, gamma=1, **options).cox()
    np.testing.assert_allclose(table(pooled), numbers(LATE, rows, **options), rtol=1e-6)


def test_bad_rows_are_named(data):
    rows = split(data, 1)
    for changed, options, message in (
        (rows.assign(entry=rows["entry"].mask(rows.index == 4, 0.0)), {}, r"overlapping intervals \(id 4\)"),
        (rows.assign(entry=rows["entry"].mask(rows.index == 4, 99.0)), {}, "start is after stop in row 4"),
        (rows.assign(event=rows["event"] | (rows.index == 304)), {}, "followed after an event in row 304"),
        (rows.assign(w=rows["w"].mask(rows.index == 4, -1.0)), {"weights": "w"}, "negative weight in row 4"),
        (rows.assign(w=rows["w"].mask(rows.index == 4, 0.0)), {"weights": "w"}, "only some of a subject's intervals"),
    ):
        with pytest.raises(js.DataError, match=message):
            js.analyse(LATE, changed, id="id", **options)
    with pytest.raises(js.DataError, match=r"pass for a dropout, in row 4"), pytest.warns(match="dropped"):
        js.analyse(LATE, rows.assign(x=rows["x"].mask(rows.index == 4)), id="id", missing="drop")
    for frame, sign in ((rows, "id repeats"), (rows.drop(columns="id"), "another row's stop")):
        with pytest.raises(js.DataError, match=sign):
            js.analyse(LATE, frame)


def test_a_shape_that_cannot_be_taken_is_refused(data):
    entered = late(data, 1)
    for assume in (assumptions.RiskScore(), assumptions.Copula("clayton", 0.2)):
        with pytest.raises(js.DataError, match="cannot take late entry"):
            js.analyse(LATE, entered, assume=assume, end=END)
    for assume in (assumptions.RiskScore(), {"arm == 1": assumptions.Independent(parameters="normal")}):
        with pytest.raises(js.DataError, match="cannot take weights"):
            js.analyse(PLAIN, data, assume=assume, weights="w")


def test_a_risk_set_that_runs_empty_is_warned_of(data):
    early = pd.DataFrame({"arm": [0], "x": 0.0, "entry": 0.0, "time": 0.001, "event": True})
    entered = pd.concat([early, data.assign(entry=0.005)], ignore_index=True)
    with pytest.warns(js.JaxsurvWarning, match="In arm = 0 nobody is left at risk after 0.001"):
        numbers(LATE, entered, RMST)


def test_curves_say_where_they_begin_and_when_their_groups_change(data):
    aged = data.assign(entry=50.0, time=data["time"] + 50)
    analysis = js.analyse(LATE, aged, end=50 + END, m=2)
    with pytest.raises(js.DataError, match="enters before 50, so nothing is known at 2"):
        analysis.estimate(RMST)
    notes = " ".join(analysis.estimate(estimands.RMST(52, "arm")).notes)
    assert "still free of events at 50" in notes
    rows = split(data, 1)
    moving = js.analyse(LATE, rows.assign(arm=rows["arm"].mask(rows.index == 0, 1 - rows["arm"])), id="id", m=2)
    for ask in (lambda: moving.estimate(RMST), lambda: moving.curves("arm")):
        with pytest.warns(js.JaxsurvWarning, match="move between the groups of arm"):
            ask()


@pytest.mark.parametrize("causes", [1, 2])
def test_an_enormous_gamma_keeps_its_analytic_error(causes):
    data = registry(400, 1, causes=causes)
    # The first dropout's follow-up holds no event, so no γ gives them any hazard.
    data["end"] = np.where(data.index == data.index[~data["event"] & (data["time"] < 2)][0], data["time"] + 1e-7, END)
    analysis = js.analyse("Competing(time, cause) ~ arm + x", data, end="end", engine="analytic")
    with quietly():
        table = analysis.sweep(
            estimands.HazardRatio("arm", cause=1), applies_to={1: 1}, gammas=[20, 50, 1000]
        ).summary()
    np.testing.assert_allclose(table["std_error"], table["std_error"][0], rtol=1e-6)
