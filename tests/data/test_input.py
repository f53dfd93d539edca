"""Formulas, expressions and missing values, on the path that every method shares."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.data._expressions import evaluate
from jaxsurv.data._table import Table
from tests.support import MODEL, close, refused, simulated, warned

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "a": [1, 2, NAN],
        "why": ["lost", None, "withdrew"],
        "my col": [0, 1, 1],
        "start": pd.to_datetime(["2024-01-01", "2024-01-21", None]),
    }
)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a == 2", [0, 1, NAN]),
        ("a == 1 & `my col` == 0", [1, 0, 0]),
        ("(a > 1) | (`my col` == 1)", [0, 1, 1]),
        ("~(why == 'lost')", [0, NAN, 1]),
        ("why %in% c('lost', 'withdrew')", [1, NAN, 1]),
        ("why.isin(['lost']).fillna(False)", [1, 0, 0]),
        ("ifelse(is.na(a), 7, a^2)", [1, 4, 7]),
        ("'2024-01-31' - start", [30, 10, NAN]),
    ],
)
def test_expressions(text, values):
    close(evaluate(text, Table.of(FRAME)).data, values)


@pytest.mark.parametrize(
    ("text", "fact"),
    [
        ("why == 1", "never be equal"),
        ("a = 1", "=="),
        ("b + 1", "no column 'b'"),
        ("print(a)", "cannot call"),
        ("a & `my col`", "not true or false"),
    ],
)
def test_bad_expressions(text, fact):
    with refused(fact):
        evaluate(text, Table.of(FRAME))


def test_a_misspelt_label_warns():
    with warned("'withdraw'", "Did you mean 'withdrew'"):
        evaluate("why == 'withdraw'", Table.of(FRAME))


@pytest.mark.parametrize("index", [range(60), [0] * 60, [f"s{k % 7}" for k in range(60)]])
@pytest.mark.parametrize("dtype", ["float64", "Float64", object])
def test_missing_rows_are_counted_whatever_the_index(index, dtype):
    data = simulated(0).assign(w=np.linspace(1, 2, 60))
    holed = data.assign(x=data["x"].mask(data.index == 4), status=(2.0 * data["event"]).mask(data.index == 9))
    holed = holed.astype({"x": dtype, "status": dtype}).set_axis(index)
    with warned("2 of 60 rows", "x (1)", "status == 2 (1)"):
        fit = js.cox("Surv(time, status == 2) ~ arm + x", holed, weights=data["w"].to_numpy())
    close(fit.summary(), js.cox(MODEL, data.drop([4, 9]), weights="w").summary(), 1e-12)
    assert len(fit.warnings) == 1


@pytest.mark.parametrize("seed", range(3))
def test_row_order_changes_nothing(seed):
    data = simulated(seed, tied=True)
    shuffled = data.sample(frac=1, random_state=seed)
    for analyse, terms in ((js.cox, "arm + x + strata(site)"), (js.logrank, "site"), (js.kaplan_meier, "arm")):
        first, second = (analyse(f"Surv(time, event) ~ {terms}", each).summary() for each in (data, shuffled))
        close(first, second, 1e-11)


def test_factors_and_their_reference():
    data = simulated(0)
    fit = js.cox("Surv(time, event) ~ site * x", data.astype({"site": pd.CategoricalDtype(["b", "a"])}))
    assert fit.terms == ("site[T.a]", "x", "site[T.a]:x")
    assert "site = b" in repr(fit)
    by_hand = js.cox("Surv(time, event) ~ a + x + ax", data.eval("a = site == 'a'").eval("ax = a * x"))
    close(fit.summary(), by_hand.summary())


@pytest.mark.parametrize(
    ("formula", "facts"),
    [
        ("time ~ arm", ["Surv(time, event)"]),
        ("Surv(time) ~ arm", ["Surv(time, event)"]),
        ("Surv(time, event) ~ arms", ["Did you mean 'arm'"]),
        ("Surv(time, event) ~ log(x)", ["log(x) is infinite or undefined"]),
        ("Surv(time, event) ~ C(x)", ["60 levels"]),
        ("Surv(time, event) ~ 1", ["no term"]),
        ("Surv(time, event) ~ site + strata(site)", ["constant within each stratum"]),
        ("Surv(time, event) ~ arm + x + cluster(site)", ["more clusters than terms"]),
        ("Surv(event, time) ~ arm", ["0/1"]),
    ],
)
def test_bad_formulas(formula, facts):
    with refused(*facts):
        js.cox(formula, simulated(0))


def test_the_bundled_data(pbc, trial):
    visits = js.datasets.pbcseq()
    assert pbc["status"].value_counts().to_dict() == {0: 168, 2: 125, 1: 19}
    assert (len(visits), visits["id"].nunique()) == (1945, 312)
    assert all("Therneau" in frame.attrs["source"] for frame in (pbc, visits))
    assert "Simulated" in trial.attrs["source"]
    assert (trial["time"] <= trial["end"]).all()
    assert (trial["event"] == (trial["reason"] == "event")).all()


def test_a_status_that_reads_as_unknown_is_refused_unless_the_formula_names_it():
    data = simulated(0).assign(status=lambda rows: np.where(rows["event"] == 1, "Dead", "Alive"))
    data.loc[:2, "status"] = "Unknown"
    with refused("'Unknown' in 3 rows", "known outcome"):
        js.cox("Surv(time, status == 'Dead') ~ arm", data)
    assert js.cox("Surv(time, status in ['Dead', 'Unknown']) ~ arm", data).warnings == ()
    assert js.cox("Surv(time, (status == 'Dead') & (status != 'Unknown')) ~ arm", data).n == len(data)
    with refused("censored == 0"):
        js.cox("Surv(time, censored) ~ arm", data.assign(censored=1 - data["event"]))


def test_a_chosen_reference_orders_groups_too(trial):
    named = trial.assign(arm=trial["arm"].map({0: "Placebo", 1: "Active"}))
    found = js.kaplan_meier("Surv(time, event) ~ C(arm, Treatment('Placebo'))", named).rmst_difference(24)
    close(found["estimate"], js.kaplan_meier("Surv(time, event) ~ arm", trial).rmst_difference(24)["estimate"])
    assert found["reference"].tolist() == ["arm = Placebo"]
    with refused("Did you mean 'Placebo'?"):
        js.logrank("Surv(time, event) ~ C(arm, Treatment('placebo'))", named)
    with refused("sets contrasts"):
        js.logrank("Surv(time, event) ~ C(arm, Sum)", named)


@pytest.mark.parametrize(("terms", "advice"), [(".", "name the columns"), ("Age (years)", "`backticks`")])
def test_habits_from_r_get_advice(trial, terms, advice):
    with refused(advice):
        js.cox(f"Surv(time, event) ~ {terms}", trial)


def test_an_end_in_another_unit_or_short_by_rounding_is_named(trial):
    options = {"formula": "Surv(time, event) ~ arm + severity", "data": trial, "gamma": 1, "m": 2}
    with warned("same unit", "in days"):
        js.impute_gamma(**options, end="30.4375 * end")
    with warned("typically 1096"):
        js.impute_gamma(**options, end=1096, where="reason == 'withdrew'")
    assert js.impute_gamma(**options, end=1096).warnings == ()
    with refused("by up to 0.004", "maximum("):
        js.impute_gamma(**options, end="end - 0.004")
    with refused("same unit and origin"):
        js.impute_gamma(**options, end="end / 12")
