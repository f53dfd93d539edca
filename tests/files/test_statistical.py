"""The files of SAS, SPSS, Stata, R and Arrow. invented/make.R wrote those that are not written here."""

import datetime
import decimal
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import jaxsurv as js
from tests.support import refused, warned

INVENTED = Path(__file__).with_name("invented")
NEW_YEAR, HOUR = pd.Timestamp("2020-01-01"), pd.Timedelta(hours=1)
SAS_DAY = 21915.0


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in frame.items()}


def transport(path, columns, **options):
    pyreadstat.write_xport(pd.DataFrame(columns), path, **options)
    return path


@pytest.mark.parametrize(
    ("formats", "number", "meaning"),
    [
        (
            "DATE9. YYMMDD10. E8601DA10. MONYY7. WORDDATE18. YYQ6. JULIAN7. NLDATE20. EURDFDE9. YEAR4.",
            SAS_DAY,
            NEW_YEAR,
        ),
        (
            "DATETIME22.3 DTDATE9. E8601DT19. E8601DN10. E8601DZ25. B8601DX. DTMONYY7. NLDATM30. DATEAMPM. TOD8.",
            SAS_DAY * 86400 + 3600,
            NEW_YEAR + HOUR,
        ),
        ("TIME8. HHMM5. HOUR4. MMSS8. E8601TM8. TOD8.", 30 * 3600.0, 30 * HOUR),
        ("BEST12. COMMA9.2 DOLLAR8. DAYSFMT. TIMEPT.", SAS_DAY, SAS_DAY),
    ],
)
def test_sas_formats(formats, number, meaning, tmp_path):
    shown = {f"x{k}": each for k, each in enumerate(formats.split())}
    path = transport(tmp_path / "t.xpt", dict.fromkeys(shown, (number, np.nan, number)), variable_format=shown)
    assert cells(js.read_table(path)) == {name: [meaning, None, meaning] for name in shown}


def test_sas_files_from_haven():
    assert cells(js.read_table(INVENTED / "formats.sas7bdat")) == {
        "month": [NEW_YEAR, None],
        "moment": [NEW_YEAR + 12 * HOUR, None],
        "span": [30 * HOUR, None],
        "special": [1, None],
    }
    assert cells(js.read_table(INVENTED / "special.xpt")) == {"special": [0, None, None]}


def test_seconds_under_a_date_format_stay_numbers(tmp_path):
    path = transport(tmp_path / "t.xpt", {"x": [SAS_DAY * 86400]}, variable_format={"x": "DATE9."})
    with warned("column x is marked as dates", "read as numbers"):
        assert js.read_table(path)["x"][0] == SAS_DAY * 86400


@pytest.mark.parametrize("skipped", [240, 0], ids=["a library", "whole files joined"])
@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_several_data_sets(version, skipped, tmp_path):
    tables = {"TTE": {"time": [1.0, 2, 3, 4], "event": [1.0, 0, 1, 0]}, "SL": {"age": [50.0, 60]}, "AE": {"t": ["x"]}}
    first, *others = (
        transport(tmp_path / name, columns, file_format_version=version, table_name=name).read_bytes()
        for name, columns in tables.items()
    )
    (path := tmp_path / "all.xpt").write_bytes(first + b"".join(other[skipped:] for other in others))
    with refused("3 data sets (TTE, SL and AE)", "`sheet`"):
        js.read_table(path)
    with refused("no data set 'TT'", "Did you mean 'TTE'?"):
        js.read_table(path, sheet="TT")
    assert {name: cells(js.read_table(path, sheet=name.lower())) for name in tables} == tables


def test_what_is_wrong_with_a_transport_file_is_named(tmp_path):
    path = transport(
        tmp_path / "t.xpt", {name: np.arange(1.0, 21) for name in ("aa", "bb", "cc")}, file_format_version=5
    )
    content = path.read_bytes()
    path.write_bytes(content[:-80])
    with refused("cut short within row 17"):
        js.read_table(path)
    path.write_bytes(content.replace(b"bb      ", b"aa      "))
    with warned("Several columns are named aa", "column 2 is aa_2"):
        assert list(js.read_table(path)) == ["aa", "aa_2", "cc"]
    path.write_bytes(b"**COMPRESSED** " * 16)
    with refused("PROC CPORT"):
        js.read_table(path)


def test_a_transport_files_encoding(tmp_path):
    path = transport(tmp_path / "t.xpt", {"site": ["Z?rich"]})
    path.write_bytes(path.read_bytes().replace(b"Z?rich", b"Z\xf8rich"))
    assert [js.read_table(path, encoding=each)["site"][0] for each in (None, "cp1250")] == ["Zørich", "Zřrich"]
    path.write_bytes(path.read_bytes().replace(b"Z\xf8rich", b"Z\x81rich"))
    with warned("is read as ISO-8859-1", "`encoding`"):
        js.read_table(path)
    with refused("not in UTF-8", "`encoding`"):
        js.read_table(path, encoding="UTF-8")


def test_spss(tmp_path):
    found = js.read_table(INVENTED / "labels.sav")
    assert cells(found) == {
        "arm": ["Drug", "Placebo", "Drug"],
        "age": [50, None, None],
        "site": ["North", "South", None],
        "day": [NEW_YEAR, pd.Timestamp("1950-06-30"), None],
        "clock": [HOUR / 60, 25 * HOUR, None],
    }
    assert list(found["arm"].cat.categories) == ["Placebo", "Drug"] and found["age"].dtype == float
    seconds = (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days * 86400.0
    frame, formats = pd.DataFrame({"q": [seconds], "w": [3.0]}), {"q": "QYR8", "w": "WKDAY3"}
    pyreadstat.write_sav(frame, tmp_path / "t.zsav", compress=True, variable_format=formats)
    assert cells(js.read_table(tmp_path / "t.zsav")) == {"q": [NEW_YEAR], "w": [3]}


def test_statas_labels(tmp_path):
    frame = pd.DataFrame({"stage": [1.0, "a", 3.0], "why": [3, 1, 2], "age": [50, 99, 60]})
    labels = {"stage": {"a": "Refused"}, "why": {1: "Other", 2: "Lost", 3: "Other"}, "age": {99: "Unknown"}}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels, missing_user_values={"stage": ["a"]})
    with warned("column why, several codes share the label 'Other'", "age has numbers and also the labels 'Unknown'"):
        found = js.read_table(tmp_path / "t.dta")
    assert cells(found) == {"stage": [1, None, 3], "why": ["Other", "Other", "Lost"], "age": [50, "Unknown", 60]}
    assert found["stage"].dtype == float and list(found["why"].cat.categories) == ["Other", "Lost"]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_statas_dates_and_text_are_as_pandas_reads_them(version, tmp_path):
    periods = ["tc", "td", "tw", "tm", "tq", "th", "ty"]
    frame = pd.DataFrame(dict.fromkeys(periods, pd.to_datetime(["2020-08-19 10:30", "1951-12-31 00:00", None])))
    frame = frame.assign(site=["Zürich", "b", "c"], arm=pd.Categorical(["b", None, "a"], ["b", "a"]))
    frame.to_stata(
        path := tmp_path / "t.dta", convert_dates={k: k for k in periods}, write_index=False, version=version
    )
    assert cells(js.read_table(path)) == cells(pd.read_stata(path))


def test_a_stata_file_cut_short_in_its_labels(tmp_path):
    for version, said in (118, refused), (114, warned):
        frame = pd.DataFrame({"arm": pd.Categorical(["Placebo", "Drug"])})
        frame.to_stata(path := tmp_path / "t.dta", version=version)
        path.write_bytes(path.read_bytes()[:-40])
        with said("cut short"):
            js.read_table(path)


def test_rs_classes():
    found = js.read_table(INVENTED / "types.rds")
    berlin = [pd.Timestamp(text, tz="Europe/Berlin") for text in ("2020-01-01", "2020-07-01 00:30")] + [None]
    assert cells(found) == {
        "id": [9007199254740993, -9007199254740995, None],
        "weeks": [7 * 24 * HOUR, 17.5 * 24 * HOUR, None],
        "hours": [6 * HOUR, 36 * HOUR, None],
        "clock": [HOUR / 60, 25 * HOUR, None],
        "day": [NEW_YEAR, datetime.datetime(9999, 12, 31), None],
        "instant": berlin,
        "stage": ["II", "I", None],
        "with_na": ["b", "a", "NA"],
        "text": ["0.3", "7", None],
        "count": [1, 2, None],
        "fields": berlin,
        "age": [50, None, None],
        "status": [0, 1, None],
        "z": [-1, 0, 1],
        "m.1": [1, 2, 3],
        "m.2": [4, 5, 6],
        "y.time": [5, 6, 7],
        "y.status": [1, 0, 1],
        "inner.a": ["p", "q", "r"],
        "inner.b": [True, False, None],
        "listed": [1.5, None, 3],
    }
    assert list(found["stage"].cat.categories) == ["III", "II", "I"] and found["stage"].cat.ordered
    assert found["instant"][0].day == found["fields"][0].day == 1


def test_what_is_odd_in_an_r_frame_is_said():
    with warned("column 2 is x_2", "ragged is an R list", "type 'interval'", "local looks like midnights", "'Zürich'"):
        found = js.read_table(INVENTED / "odd.rds")
    assert cells(found[["x", "x_2"]]) == {"x": [1, 2, 3], "x_2": [4, 5, 6]} and "ragged" not in found
    with refused("2 data frames (ADSL and ADTTE)", "`sheet`"):
        js.read_table(INVENTED / "list.rds")
    assert cells(js.read_table(INVENTED / "list.rds", sheet="ADSL")) == {"AGE": [50, 60]}


def test_parquet_from_a_database(tmp_path):
    columns = {
        "id": pa.array([2**53 + 1, None]),
        "key": pa.array([decimal.Decimal(2**53 + 1), None], pa.decimal128(38)),
        "dose": pa.array([decimal.Decimal("1.25"), None]),
        "n": pa.array([1, None]),
        "day": pa.array([datetime.date(9999, 12, 31), None]),
        "clock": pa.array([datetime.time(6), None]),
        "dead": pa.array([True, None]),
        "site": pa.array([b"a ", None]),
    }
    parquet.write_table(pa.table([*columns.values(), pa.array([3, 4])], [*columns, "n"]), tmp_path / "t.parquet")
    with warned("column 9 is n_2"):
        found = js.read_table(tmp_path / "t.parquet")
    firsts = [2**53 + 1, 2**53 + 1, 1.25, 1, datetime.datetime(9999, 12, 31), 6 * HOUR, True, "a"]
    assert cells(found) == {name: [first, None] for name, first in zip(columns, firsts, strict=True)} | {"n_2": [3, 4]}
    assert [found[name].dtype.kind for name in list(columns)[:-1]] == list("iiffMmb")


def test_parquet_from_arrow_backed_columns(tmp_path):
    frame = pd.DataFrame(
        {
            "id": pd.array([2**53 + 1, None], "int64[pyarrow]"),
            "span": pd.array([36 * HOUR, None], pd.ArrowDtype(pa.duration("s"))),
            "seen": pd.array(
                [NEW_YEAR.tz_localize("Asia/Tokyo"), None], pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))
            ),
            "site": pd.array(
                pa.array(["a", None]).dictionary_encode(), pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
            ),
            "arm": pd.Categorical(["a", "b"], ["b", "c", "a"]),
        }
    )
    frame.set_index("arm").to_parquet(tmp_path / "t.parquet")
    found = js.read_table(tmp_path / "t.parquet")
    assert cells(found) == cells(frame) and found["seen"][0].day == 1
    assert list(found["arm"].cat.categories) == ["b", "c", "a"]
    assert not any(isinstance(kind, pd.ArrowDtype) for kind in found.dtypes)


def test_a_librarys_warning_is_passed_on_as_ours():
    read = pyreadstat.read_sav

    def grumbling(*arguments, **options):
        warnings.warn("Row 2 is odd", UserWarning, stacklevel=1)
        return read(*arguments, **options)

    with mock.patch.object(pyreadstat, "read_sav", grumbling), warned("The reader of labels.sav warns: Row 2 is odd."):
        js.read_table(INVENTED / "labels.sav")
