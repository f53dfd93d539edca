"""Files as people really save them."""

import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import quietly, refused, warned

CLEAN = "id,time,dose,region,seen\n1,1.5,1200,NA,2020-04-13\n2,,3.25,None,2020-04-03\n3,20,0.5,Zürich,\n"
TRUTH = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "time": [1.5, np.nan, 20],
        "dose": [1200, 3.25, 0.5],
        "region": ["NA", "None", "Zürich"],
        "seen": pd.to_datetime(["2020-04-13", "2020-04-03", None]).as_unit("s"),
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "decimal commas": GERMAN.replace("1200", "1.200").encode("cp1252"),
    "Excel's sep": ("sep=;\r\n" + GERMAN.replace("\n", "\r\n")).encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "titles and blanks": ("Trial 7,,,,\nExported:,today\n\n" + CLEAN.replace("\n2", "\n,,,,\n\n2")).encode(),
    "spaces and quotes": CLEAN.replace(",", " , ").replace("1200", '"1,200"').encode(),
    "missing": CLEAN.replace("2,,", "2,.,").replace("Zürich,", "Zürich,NA").encode(),
    "day first": CLEAN.replace("2020-04-13", "13/04/2020").replace("2020-04-03", "03/04/2020").encode(),
    "months named": CLEAN.replace("2020-04-13", "13APR2020").replace("2020-04-03", '"April 3, 2020"').encode(),
}


def read(folder, content, **options):
    (path := folder / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return js.read_table(path, **options)


def assert_truth(frame):
    pd.testing.assert_frame_equal(frame.astype({"seen": "datetime64[s]"}), TRUTH, check_dtype=False)


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_table(name, tmp_path):
    assert_truth(read(tmp_path, SAVED[name]))


def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path):
    with refused("seen, line 2", "'03/04/2020'", "`date_format`"):
        read(tmp_path, "id,seen\n1,03/04/2020\n")
    assert read(tmp_path, "id,seen\n1,03/04/2020\n", date_format="mdy")["seen"][0].month == 3
    with refused("two digits"):
        read(tmp_path, "id,seen\n1,13/04/20\n")
    with refused("'1,234'", "`decimal`"):
        read(tmp_path, "id;dose\n1;1,234\n")
    assert [read(tmp_path, "id;dose\n1;1,234\n", decimal=mark)["dose"][0] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("content", "fact"),
    [
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "line 4 has 2 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "quotation marks"),
        ("1,2\n3,4\n", "Add a header"),
        ("a,a\n1,2\n", "named a"),
        ("a,b\n" + "1,2\n" * 50 + "3,\x004\n", "line 52 has a NUL"),
        ("```\na,b\n1,2\n3,4\n5,6\n```\n", "line 6 has 1 cell, starting '```'"),
        ("a,b\n", "no header with rows"),
    ],
)
def test_damage_is_refused(content, fact, tmp_path):
    with refused("data.csv", fact):
        read(tmp_path, content)


def test_footnotes_are_named_and_codes_keep_their_zeros(tmp_path):
    with warned("Line 5", "Total"):
        assert_truth(read(tmp_path, CLEAN + "Total,21.5,,,\n"))
    with warned("Line 2", "units", "line 4 has '#DIV/0!'", "both 'Placebo' and 'placebo'"):
        read(tmp_path, "n,time,dose,arm\n-,days,mg,\n1,2,3,Placebo\n2,3,#DIV/0!,placebo\n3,4,5,b\n4,5,6,b\n")
    assert read(tmp_path, "site,n\n007,1\n7,2\n")["site"].tolist() == ["007", "7"]


@pytest.mark.parametrize("negative", ["(1.5)", "1.5-"])
def test_an_accountants_negative_is_named(negative, tmp_path):
    with warned("column change is read as text", f"line 2 has '{negative}'", "minus sign"):
        read(tmp_path, f"id,change\n1,{negative}\n2,3\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("label", ["≥65", "€5", "µg/m²", "東京"])
def test_a_short_file_keeps_its_symbols(label, encoding, tmp_path):
    assert read(tmp_path, f"id,band\n1,{label}\n2,b\n".encode(encoding))["band"].tolist() == [label, "b"]


def test_utf_16_with_no_mark_needs_its_encoding(tmp_path):
    with refused("give `encoding`"):
        read(tmp_path, CLEAN.encode("utf-16-le"))
    assert read(tmp_path, CLEAN.encode("utf-16-le"), encoding="utf-16-le").equals(read(tmp_path, CLEAN))


def test_rs_missing_labels_and_dates_that_look_like_numbers(tmp_path):
    assert read(tmp_path, '"id","a"\n1,"NA"\n2,NA\n3,"b, NA, c"\n')["a"].fillna("?").tolist() == ["NA", "?", "b, NA, c"]
    with refused("has the label 'NA'"):
        js.kaplan_meier("Surv(time, state == 'Dead') ~ 1", read(tmp_path, "time,state\n1,Dead\n2,NA\n"))
    days = read(tmp_path, "a,b\n20201215,20210115\n", date_format="%Y%m%d")
    assert (days["b"] - days["a"])[0].days == 31


def test_binary_formats(tmp_path):
    TRUTH.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    TRUTH.to_parquet(tmp_path / "t.parquet")
    TRUTH.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    for kind in ("xlsx", "parquet", "dta"):
        assert_truth(js.read_table(tmp_path / f"t.{kind}"))
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.copy_worksheet(book.active)
    book.save(tmp_path / "two.xlsx")
    with refused("2 sheets", "`sheet`"):
        js.read_table(tmp_path / "two.xlsx")
    found = js.read_table(Path(__file__).with_name("invented.rds"))
    assert list(found["arm"].cat.categories) == ["b", "a"] and found["name"].fillna("?").tolist() == ["é", "NA", "?"]
    assert found["seen"][0] == pd.Timestamp("2020-03-04") and found["event"].isna().tolist() == [False, False, True]
    found = js.read_table(Path(__file__).with_name("invented.sas7bdat"))  # written by R's haven
    assert found.iloc[0].tolist() == ["é", 0, pd.Timestamp("2020-03-04")] and found.iloc[2].isna().all()
    for kind in ("xlsx", "parquet", "dta", "rds", "xpt", "sas7bdat"):
        (tmp_path / f"bad.{kind}").write_bytes(b"not a table at all " * 80)
        with refused(f"bad.{kind}"):
            js.read_table(tmp_path / f"bad.{kind}")


def test_the_sniffer_survives_random_damage(tmp_path):
    generator, outcomes = random.Random(0), set()
    for _ in range(600):
        content = bytearray(generator.choice(list(SAVED.values())))
        for _ in range(generator.randint(1, 4)):
            place = generator.randrange(len(content))
            content[place : place + generator.randint(0, 6)] = generator.choices(b'\x00\xff",;\t\n\r .-/:e019', k=2)
        try:
            with quietly():
                outcomes.add(type(read(tmp_path, bytes(content))))
        except js.DataError:
            outcomes.add(js.DataError)
    assert outcomes == {pd.DataFrame, js.DataError}


def test_long_identifiers_keep_every_digit(tmp_path):
    found = read(tmp_path, "a,b\n9007199254740993,-9007199254740993\n9007199254740992,-9007199254740992\nNA,1\n")
    assert found["a"].fillna("?").tolist() == ["9007199254740993", "9007199254740992", "?"]
    assert found["b"].tolist() == ["-9007199254740993", "-9007199254740992", "1"]
    with warned("column id", "1.23457E+17", "identifiers"):
        read(tmp_path, "id,time\n1.23457E+17,1\n1.23457E+17,2\n")


def test_excels_dates_without_their_format(tmp_path):
    with warned("column start_date", "44206 would be 2021-01-10"):
        read(tmp_path, "id,start_date\n1,44206\n")
    assert read(tmp_path, "income,STARTDT\n44206,22290\n").values.tolist() == [[44206, 22290]]


def test_offsets_fractions_of_a_second_and_durations(tmp_path):
    first = "2020-01-01T00:30:00+01:00,2020-01-01 10:00:00.25,1 days 06:00:00,7 days"
    found = read(tmp_path, f"a,b,c,d\n{first}\nNA,,-1 days +18:00:00,14 days\n")
    assert found["a"][0].isoformat() == "2020-01-01T00:30:00+01:00" and pd.isna(found["a"][1])
    assert found["b"][0].microsecond == 250_000
    assert (found["c"] / pd.Timedelta(days=1)).tolist() == [1.25, -0.25]
    assert found["d"].tolist() == ["7 days", "14 days"]
    with warned("several offsets", "UTC"):
        found = read(tmp_path, "id,a\n1,2020-01-01 12:00:00+01:00\n2,2020-07-01 12:00:00+02:00\n")
    assert found["a"].dt.hour.tolist() == [11, 10]


def test_an_unknown_encoding_and_an_empty_file_are_named(tmp_path):
    with refused("`encoding` is 'latin-99'"):
        read(tmp_path, CLEAN, encoding="latin-99")
    with refused("it is empty"):
        read(tmp_path, "")
