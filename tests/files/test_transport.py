"""Writing SAS transport files, which pandas' own reader and pyreadstat's check."""

import datetime
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.files import VARIABLE_LABELS, as_transport
from jaxsurv.report._completed import _as_file
from tests.support import refused, warned


def read(content, tmp_path):
    (path := tmp_path / "a.xpt").write_bytes(content)
    return pyreadstat.read_xport(str(path))


def test_each_kind_of_column_keeps_its_meaning(tmp_path):
    frame = pd.DataFrame(
        {
            "long": pd.array([2**53 + 1, None], "Int64"),
            "short": pd.array([123456789012345, None], "Int64"),
            "zeros": ["007", None],
            "factor": pd.Categorical(["Zürich", None]),
            "coded": pd.Categorical([10, None]),
            "flag": pd.array([True, None], "boolean"),
            "entry": pd.to_timedelta(["36h", None]),
            "day": pd.to_datetime(["1961-01-01", None]),
            "moment": pd.to_datetime(["2024-03-31 00:30", None]).tz_localize("Europe/Paris"),
        }
    )
    content = _as_file(frame, "xpt", {"day": "Date of Birth"})
    found, about = read(content, tmp_path)
    assert found.iloc[0].tolist() == [
        *("9007199254740993", 123456789012345, "007", "Zürich", 10, 1, 1.5),
        *(datetime.date(1961, 1, 1), datetime.datetime(2024, 3, 31, 0, 30)),
    ]
    assert all(pd.isna(cell) or cell == "" for cell in found.iloc[1])
    assert about.column_names_to_labels["day"] == "Date of Birth"
    assert pd.read_sas(io.BytesIO(content), format="xport", encoding="utf-8")["day"][0] == 366
    assert pd.read_csv(io.BytesIO(_as_file(frame, "csv", {})))["entry"][0] == 1.5
    assert js.read_table(tmp_path / "a.xpt").attrs[VARIABLE_LABELS] == {"day": "Date of Birth"}


@pytest.mark.parametrize(
    ("name", "label", "text", "version_5"),
    [
        ("a" * 8, "b" * 40, "я" * 100, True),
        ("a" * 9, "b", "c", False),
        ("a", "b" * 41, "c", False),
        ("a", "b", "я" * 101, False),
    ],
)
def test_the_version_is_the_first_that_holds_everything(tmp_path, name, label, text, version_5):
    content = as_transport(pd.DataFrame({name: [text], "x": [1.0]}), "A", {name: label})
    found, about = read(content, tmp_path)
    assert (b"LIBRARY HEADER" in content[:80]) == version_5
    assert (found[name][0], about.column_names_to_labels[name]) == (text, label)


def test_names_that_sas_cannot_hold_are_changed_and_kept_as_labels(tmp_path):
    names = ["ph.ecog", "ph_ecog", "aval", "AVAL", "2nd âge", "x" * 40, "x" * 41, "_n_"]
    with warned("ph.ecog is ph_ecog_2, aval is aval_2"):
        found, about = read(as_transport(pd.DataFrame([np.arange(8.0)], columns=names), "A", {}), tmp_path)
    assert list(found) == ["ph_ecog_2", "ph_ecog", "aval_2", "AVAL", "_2nd_age", "x" * 32, "x" * 30 + "_2", "_n__2"]
    assert [label or name for name, label in about.column_names_to_labels.items()] == names
    assert found.iloc[0].tolist() == list(range(8))


@pytest.mark.parametrize("value", [np.inf, 1e80, "x" * 40_000], ids=["infinite", "large", "long"])
def test_a_value_that_sas_cannot_hold_is_refused_by_name(value):
    with refused("dose has a", "csv"):
        _as_file(pd.DataFrame({"dose": [value]}), "xpt", {})
