"""Reading Competing()."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.data import read_sample
from jaxsurv.errors import DataError, JaxsurvWarning

DATA = pd.DataFrame(
    {
        "entry": [0, 1, 0, 2, 0, 1],
        "time": [1.0, 2, 3, 4, 5, 6],
        "code": [0, 7, 2, 9, 2, 0],
        "label": ["alive", "relapse", "death", "unknown", "death", "lost"],
        "x": [1, np.nan, 0, 1, 0, 1],
    }
)


def read(outcome, data=DATA, right="1"):
    return read_sample(f"{outcome} ~ {right}", data, competing=True, unknown_cause=True)


@pytest.mark.parametrize(
    ("outcome", "causes", "status"),
    [
        ("Competing(time, code)", (2, 7, 9), [0, 2, 1, 3, 1, 0]),
        ("Competing(entry, time, code, censored=c(0, 9))", (2, 7), [0, 2, 1, 0, 1, 0]),
        ("Competing(time, cause=code, censored=None, unknown=9)", (0, 2, 7), [1, 3, 2, -1, 2, 1]),
        (
            "Competing(time, label, censored=['alive', 'lost'], unknown='unknown')",
            ("death", "relapse"),
            [0, 2, 1, -1, 1, 0],
        ),
        ("Competing(time, code > 0)", (True,), [0, 1, 1, 1, 1, 0]),
        ("Surv(time, code == 2)", (), [0, 0, 1, 0, 1, 0]),
    ],
)
def test_causes_are_numbered(outcome, causes, status):
    sample = read(outcome)
    assert (sample.causes, sample.status.tolist()) == (causes, status)
    assert (sample.event == (sample.status != 0)).all()
    kept = sample.keep(np.array([3, 1]))
    assert (kept.causes, kept.status.tolist()) == (causes, [status[3], status[1]])


def test_a_categorical_keeps_its_order():
    label = pd.Categorical(DATA["label"], ["relapse", "never", "alive", "unknown", "lost", "death"])
    sample = read("Competing(time, label, censored=['alive', 'lost'])", DATA.assign(label=label))
    assert sample.causes == ("relapse", "unknown", "death") and sample.cause_number("death") == 3
    death = sample.of_cause(3)
    assert death.status.tolist() == [0, 0, 1, 0, 1, 0] and not death.outcome.competing
    with pytest.raises(DataError, match="'never' does not occur in label. The causes are 'relapse', 'unknown' and"):
        sample.cause_number("never")
    with pytest.raises(DataError, match="Choose one"):
        sample.cause_number(None)


def test_a_cause_goes_with_its_dropped_rows():
    with pytest.warns(JaxsurvWarning, match="dropped"):
        sample = read("Competing(time, code, unknown=9)", right="x")
    assert (sample.causes, sample.status.tolist(), sample.cause_number(None)) == ((2,), [0, 1, -1, 1, 0], 1)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("Competing(time, label)", "censored=0 is not in the column label.*censored=None"),
        ("Competing(time, code, unknown=8)", "unknown=8 is not in the column"),
        ("Competing(time, code, unknown=0)", "both censored and unknown"),
        ("Competing(time, label, censored=alive)", "a label in quotes"),
        ("Competing(time, entry, code)", "entry is after exit in 6 rows: 0, 1"),
        ("Competing(time)", "Cannot read Competing"),
        ("Competing(time, code, cencode=0)", "Cannot read Competing"),
        ("Competing(time, code, censored=0, censored=2)", "Cannot read Competing"),
        ("Surv(time, code)", r"must be 0/1.*Competing\(time, code"),
    ],
)
def test_bad_outcomes_are_refused(outcome, message):
    with pytest.raises(DataError, match=message):
        read(outcome)


def test_a_shape_is_refused_unless_the_analysis_takes_it():
    with pytest.raises(DataError, match="does not take Competing"):
        js.kaplan_meier("Competing(time, code) ~ 1", DATA)
    with pytest.raises(DataError, match="js.analyse"):
        read_sample("Competing(time, code, unknown=9) ~ 1", DATA, competing=True)
