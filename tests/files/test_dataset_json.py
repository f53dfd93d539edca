"""CDISC Dataset-JSON 1.1. The data are invented."""

import gzip
import json
import zlib

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import refused

COLUMNS = [
    {"name": "USUBJID", "dataType": "string"},
    {"name": "KEY", "dataType": "integer"},
    {"name": "AVAL", "dataType": "decimal", "targetDataType": "decimal"},
    {"name": "CNSR", "dataType": "integer"},
    {"name": "ADT", "dataType": "date", "targetDataType": "integer"},
    {"name": "ADTM", "dataType": "datetime", "targetDataType": "integer"},
    {"name": "ATM", "dataType": "time", "targetDataType": "integer"},
    {"name": "TRTSDT", "dataType": "integer", "displayFormat": "DATE9."},
    {"name": "BRTHDTC", "dataType": "date"},
    {"name": "DONE", "dataType": "boolean"},
]
ROWS = [
    ["007", 2**53 + 1, "1,200.5", 0, "2020-01-01", "2020-01-01T06:30", "06:30:00", 21915, "1950-06", True],
    ["8", None, None, 1, "", None, None, None, "1951-02-03", None],
]
ABOUT = {"datasetJSONVersion": "1.1.0", "records": 2, "name": "ADTTE", "columns": COLUMNS}
WHOLE = json.dumps(ABOUT | {"rows": ROWS}).encode()
LINES = "\n".join(map(json.dumps, [ABOUT, *ROWS])).encode()
TRUTH = pd.DataFrame(
    {
        "USUBJID": ["007", "8"],
        "KEY": pd.array([2**53 + 1, None], "Int64"),
        "AVAL": [1200.5, np.nan],
        "CNSR": [0, 1],
        "ADT": np.array(["2020-01-01", "NaT"], "datetime64[us]"),
        "ADTM": np.array(["2020-01-01T06:30", "NaT"], "datetime64[us]"),
        "ATM": np.array([23400 * 10**6, "NaT"], "timedelta64[us]"),
        "TRTSDT": np.array(["2020-01-01", "NaT"], "datetime64[us]"),
        "BRTHDTC": ["1950-06", "1951-02-03"],
        "DONE": pd.array([True, None], "boolean"),
    }
)
SAVED = {"t.json": WHOLE, "t.ndjson": LINES, "zlib.dsjc": zlib.compress(LINES), "gzip.dsjc": gzip.compress(LINES)}


@pytest.mark.parametrize("name", SAVED)
def test_each_column_has_its_declared_type(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    pd.testing.assert_frame_equal(js.read_table(tmp_path / name), TRUTH, check_exact=True)
    assert js.read_adam(tmp_path / name)["event"].tolist() == [1, 0]


FAULTS = [
    ("t.ndjson", LINES.rpartition(b"\n")[0], '"records" is 2, and it has 1 row'),
    ("t.json", WHOLE[:-30], "cut short"),
    ("t.dsjc", zlib.compress(LINES)[:-30], "cut short"),
    ("t.json", WHOLE.replace(b"true]", b"true,]"), "not valid JSON in line 1"),
    ("t.json", WHOLE.replace(b", true]", b"]"), "row 1 is not a list of 10 values"),
    ("t.json", WHOLE.replace(b"1,200.5", b"12,5"), 'AVAL has the dataType decimal, and row 1 holds "12,5"'),
    ("t.json", WHOLE.replace(b'"2020-01-01"', b'"2020-01"'), 'ADT has the dataType date, and row 1 holds "2020-01"'),
    ("t.json", WHOLE.replace(b'"boolean"', b'"bit"'), "DONE has the dataType 'bit'"),
    ("t.json", WHOLE.replace(b'"KEY"', b'"AVAL"'), "several columns are named AVAL"),
    ("t.json", json.dumps(ABOUT).encode(), 'no "rows"'),
    ("t.json", b'{"clinicalData": {}}', "Dataset-JSON 1.0"),
    ("t.json", b'[{"time": 1}]', 'no list of "columns"'),
]


@pytest.mark.parametrize(("name", "content", "fact"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_named(name, content, fact, tmp_path):
    (tmp_path / name).write_bytes(content)
    with refused(name, fact):
        js.read_table(tmp_path / name)
