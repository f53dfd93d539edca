"""What a workbook holds besides plain values."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import refused, warned


@pytest.fixture
def book():
    found = openpyxl.Workbook()
    for row in [["time", "arm", "age"], [1, "a", 50], [2, "a", 60], [3, "b", 70]]:
        found.active.append(row)
    return found


def read(book, folder, edit=(b"", b""), **options):
    """`edit` is a replacement in the saved XML, for what only other programs write."""
    book.save(folder / "saved.xlsx")
    with zipfile.ZipFile(folder / "saved.xlsx") as saved, zipfile.ZipFile(folder / "t.xlsx", "w") as edited:
        for name in saved.namelist():
            edited.writestr(
                name, saved.read(name).replace(b"<v/>", b"<v />").replace(b"<v></v>", b"<v />").replace(*edit)
            )
    return js.read_table(folder / "t.xlsx", **options)


def test_formulas(book, tmp_path):
    book.active["C3"] = "=2024-1960"
    for stored in (b"<v />", b"<v>0</v>"):
        with warned("no value for 1 formula (C3)", "Open it in Excel"):
            assert read(book, tmp_path, (b"<v />", stored))["age"].fillna(-1).tolist() == [50, -1, 70]
    assert read(book, tmp_path, (b"<v />", b"<v>64</v>"))["age"].tolist() == [50, 64, 70]
    assert pd.isna(read(book, tmp_path, (b'<c r="C3"', b'<c r="C3" t="str"'))["age"][1])
    book.calculation.fullCalcOnLoad = False
    assert read(book, tmp_path, (b"<v />", b"<v>0</v>"))["age"].tolist() == [50, 0, 70]


def test_errors_are_missing(book, tmp_path):
    book.active["C3"], book.active["B4"] = "#DIV/0!", "#N/A"
    with warned("the error #DIV/0! in 1 cell (C3)"):
        found = read(book, tmp_path)
    assert found["age"].fillna(-1).tolist() == [50, -1, 70] and pd.isna(found["arm"][2])


def test_the_readers_own_warning(book, tmp_path):
    book.active["C3"], book.active["C3"].number_format = 1e9, "yyyy-mm-dd"
    with warned("The reader of t.xlsx warns", "C3 is marked as a date"):
        read(book, tmp_path)


def test_hidden_rows_and_columns_are_read_and_named(book, tmp_path):
    book.active.row_dimensions[9].hidden = book.active.column_dimensions["H"].hidden = True
    assert read(book, tmp_path).shape == (3, 3)
    book.active.row_dimensions[3].hidden = book.active.column_dimensions["C"].hidden = True
    with warned("filters out 1 row (3)", "hides 1 column (C)"):
        assert read(book, tmp_path)["age"].tolist() == [50, 60, 70]


def test_a_hidden_sheet_gives_way(book, tmp_path):
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state, old["A2"] = "Old", "hidden", 9
    with warned("'Sheet' is read", "hides 'Old'"):
        assert read(book, tmp_path)["time"][0] == 1
    assert read(book, tmp_path, sheet="Old")["time"][0] == 9


def test_cells_merged_down_a_column(book, tmp_path):
    book.active.merge_cells("B2:B3")
    with warned("merged cells B2:B3"):
        assert read(book, tmp_path)["arm"].tolist() == ["a", "a", "b"]


def test_durations_and_long_identifiers(book, tmp_path):
    sheet = book.active
    sheet["A2"], sheet["A3"], sheet["A4"] = datetime.time(6), datetime.timedelta(hours=36), 2.5
    sheet["A4"].number_format = "h:mm"
    sheet["B2"], sheet["B3"], sheet["B4"] = "9007199254740993", "9007199254740992", "9007199254740995"
    sheet["C2"] = 123456789012345678
    with warned("column age", "only 15 digits"):
        found = read(book, tmp_path)
    assert (found["time"] / pd.Timedelta(days=1)).tolist() == [0.25, 1.5, 2.5]
    assert found["arm"].tolist() == ["9007199254740993", "9007199254740992", "9007199254740995"]


def test_a_password_is_not_damage(tmp_path):
    (tmp_path / "t.xlsx").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504))
    with refused("password", "old xls format"):
        js.read_table(tmp_path / "t.xlsx")
