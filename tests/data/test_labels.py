"""Value labels stand for their codes, and a label that is spelt in two ways is never read as two."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.data import Table, evaluate, find_level, read_covariates, read_sample
from jaxsurv.data._transforms import recoded
from tests.support import close, quietly, refused, warned

CODES = pd.DataFrame(
    {
        "time": [1.0, 2, 3, 4, 5, 6],
        "died": [1.0, 0, 1, 1, 0, 0],
        "cause": [9.0, 0, 2, 2, 0, 9],
        "stage": [10.0, 30, 20, np.nan, 10, 30],
    }
)
LABELS = {
    "died": {0: "Alive", 1: "Dead"},
    "cause": {0: "Censored", 2: "Relapse", 9: "Death"},
    "stage": {10: "3", 20: "2", 30: "1"},
}
HANDLED = {
    "as read": lambda frame: frame,
    "filtered": lambda frame: frame[frame["time"] > 1].copy(),
    "merged": lambda frame: frame.merge(pd.DataFrame({"time": CODES["time"], "x": 0})),
    "pickled": lambda frame: pickle.loads(pickle.dumps(frame)),
    "reordered": lambda frame: frame.assign(died=frame["died"].cat.reorder_categories(["Dead", "Alive"])),
}


@pytest.fixture(scope="module", params=["sav", "dta"])
def labelled(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / f"a.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(CODES, path, variable_value_labels=LABELS)
    return js.read_table(path)


@pytest.mark.parametrize("handling", HANDLED)
def test_labelled_codes_give_what_the_bare_codes_give(labelled, handling):
    frame = HANDLED[handling](labelled)
    ours, bare = Table.of(frame), Table.of(CODES[CODES["time"].isin(frame["time"])])
    for text in (
        *("died", "died == 1", "1 != died", "!died", "1 - died", "died + cause", "died < cause", "died.astype(int)"),
        *("cause %in% c(2, 9)", "cause < 3", "as.numeric(cause)", "as.integer(stage)", "stage == 30", "stage >= 20"),
        *(
            "stage.fillna(0)",
            "ifelse(died, cause, -1)",
            "between(stage, 15, 25)",
            "as.numeric(cut(cause, c(-1, 3, 9)))",
        ),
    ):
        np.testing.assert_array_equal(evaluate(text, ours).data, evaluate(text, bare).data, text)
    for text, same in {
        "died == 'Dead'": "died == 1",
        "cause > 'Censored'": "cause > 0",
        "stage == '1'": "stage == 30",
        "as.numeric(factor(cause, levels=c(9, 2, 0)))": "cause",
        "as.numeric(relevel(cause, 2))": "cause",
    }.items():
        np.testing.assert_array_equal(evaluate(text, ours).data, evaluate(same, bare).data, text)


def test_outcomes_and_references_take_a_code_or_its_label(labelled):
    assert read_sample("Surv(time, died) ~ 1", labelled).event.tolist() == (CODES["died"] == 1).tolist()
    for censored in ("", ", censored=0", ", censored='Censored'"):
        sample = read_sample(f"Competing(time, cause{censored}) ~ relevel(cause, 2)", labelled, competing=True)
        assert (sample.causes, sample.status.tolist()) == (("Relapse", "Death"), [2, 0, 1, 1, 0, 2])
    assert [sample.cause_number(each) for each in (2, "9", "Death")] == [1, 2, 2]
    assert list(read_covariates(sample.right, sample.table).references.values()) == ["Relapse"]
    fitted = labelled["died"].dtype
    assert recoded(pd.Series([1, 0]), fitted, "died").tolist() == ["Dead", "Alive"]


def test_an_option_names_a_level_by_its_code(labelled):
    levels = list(labelled["cause"].cat.categories)
    assert find_level("reference", 9, levels) == find_level("reference", "9", levels) == "Death"
    options = {"reference": {"died": 1}, "end": 6, "engine": "analytic"}
    with quietly():
        found = [
            js.analyse("Surv(time, cause > 0) ~ died", frame, **options).estimate(js.estimands.RMST(2, "died"))
            for frame in (labelled, CODES)
        ]
    close(found[0].summary()["estimate"], found[1].summary()["estimate"], 1e-12)


def test_a_code_of_1_that_is_labelled_alive_is_not_the_event(tmp_path):
    pyreadstat.write_sav(CODES, tmp_path / "a.sav", variable_value_labels={"died": {0: "Dead", 1: "Alive"}})
    with refused("1 is labelled 'Alive'", "died == 0"):
        read_sample("Surv(time, died) ~ 1", js.read_table(tmp_path / "a.sav"))


def test_places_never_stand_in_for_codes(labelled):
    renamed = labelled.assign(died=labelled["died"].cat.rename_categories(["No", "Yes"]))
    for text in ("as.numeric(died)", "died == 1"):
        with refused("no single number is known"):
            evaluate(text, Table.of(renamed))
    with refused("places of the labels"):
        evaluate("cause.cat.codes", Table.of(labelled))
    with warned("no row has stage equal to 1"):
        assert not np.nansum(evaluate("stage == 1", Table.of(labelled)).data)


def test_a_labelled_code_for_a_missing_value_is_not_used_as_a_number(tmp_path):
    frame = pd.DataFrame({"age": [50.0, 99], "sex": ["M", "F"]})
    labels = {"age": {99: "Unknown"}, "sex": {"M": "Male", "F": "Female"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    with warned("read as a factor"):
        table = Table.of(js.read_table(tmp_path / "a.sav"))
    assert evaluate("(age == 50) & (sex == 'M') & (sex == 'Male')", table).data.tolist() == [1, 0]
    with refused("labels on only some"):
        evaluate("log(age)", table)


def outcomes(formula, *labels):
    frame = pd.DataFrame({"time": 1.0, "status": labels})
    return read_sample(f"{formula} ~ 1", frame, competing=True).status.tolist()


@pytest.mark.parametrize(
    "stray", ["censored", "Censored ", "CENSORED", "Censord", "Cencored", "cens.", "Censoring", "Ｃensored"]
)
def test_another_spelling_of_censored_is_no_event(stray):
    labels = "Censored", stray, "Death"
    for formula in ("Competing(time, status, censored='Censored')", "Surv(time, status != 'Censored')"):
        with refused(repr(stray)):
            outcomes(formula, *labels)
    assert outcomes(f"Competing(time, status, censored={[*labels[:2]]})", *labels) == [0, 0, 1]
    assert outcomes(f"Surv(time, status not in {[*labels[:2]]})", *labels) == [0, 0, 1]


def test_one_cause_is_not_split_by_its_spelling():
    with refused("'death' beside 'Death'"):
        outcomes("Competing(time, status, censored='0')", "0", "Death", "death")
    with refused("'0.0' beside '0'"):
        outcomes("Competing(time, status)", "0", "0.0", "Death")


@pytest.mark.parametrize(
    "labels",
    [
        ("No relapse", "Relapse"),
        ("Censored", "Uncensored"),
        ("Censored", "Not censored"),
        ("Type 0", "Type 1"),
        ("Stage I", "Stage II"),
        ("HER2-", "HER2+"),
        ("Asymptomatic", "Symptomatic"),
    ],
)
def test_labels_that_only_look_alike_stay_apart(labels):
    assert outcomes(f"Competing(time, status, censored={labels[0]!r})", *labels) == [0, 1]


def test_a_declared_level_for_censoring_needs_no_rows():
    frame = pd.DataFrame({"time": 1.0, "status": pd.Categorical(["b", "a"], ["Censored", "a", "b"])})
    sample = read_sample("Competing(time, status, censored='Censored') ~ 1", frame, competing=True)
    assert (sample.causes, sample.status.tolist()) == (("a", "b"), [2, 1])
