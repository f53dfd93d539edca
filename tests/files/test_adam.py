"""ADaM's records, and the end of follow-up. The data are invented."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxsurv as js
from jaxsurv.cli._analyses import data_table
from jaxsurv.cli._options import DraftChoices, Reading
from jaxsurv.report._keys import DataKeys
from tests.support import HERE, close, expected, refused, warned

DAYS, TO_CUTOFF = np.array([100.0, 401, 700, 29]), np.array([1096.0, 1065, 1036, 29])
START = pd.Series(pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", "2022-12-03"]))
CUTOFF = "2022-12-31"
ADTTE = pd.DataFrame({"USUBJID": list("abcd"), "AVAL": DAYS, "CNSR": [0, 1, 0, 1]})
DATED = ADTTE.assign(STARTDT=START, ADT=START + pd.to_timedelta(DAYS - 1, "D"))


def twice(name, first, second):
    """Each subject has two records, the second of which is a day longer."""
    return pd.concat([ADTTE.assign(**{name: first}), ADTTE.assign(**{name: second}, AVAL=DAYS + 1)], ignore_index=True)


def ends(adtte, cutoff=CUTOFF):
    return js.read_adam(adtte, cutoff=cutoff)["end"]


@pytest.mark.parametrize("version", ["v5", "v8"])
def test_transport_files_keep_their_zeros(version):
    path, answer = HERE / f"cases/data/adtte_cnsr_xpt.{version}.xpt", expected("adtte_cnsr_xpt", "xpt")
    assert (js.read_table(path)["CNSR"] == 0).sum() == answer["cnsr_zero"]
    close(
        js.cox("Surv(time, event) ~ TRTPN", js.read_adam(path, paramcd="OS")).estimates, [answer["coef"]["TRTPN"]], 1e-6
    )
    with refused("several endpoints", "OS and PFS", "`paramcd`"):
        js.read_adam(path)


def test_adam_joins_flags_and_the_cut_off(tmp_path):
    start = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    adtte = pd.DataFrame({"usubjid": list("abc"), "AVAL": [10, 5, 1], "CNSR": [0, 2, 1], "STARTDT": start.date})
    adtte["ADT"] = (start + pd.to_timedelta([9, 4, 0], "D")).date
    adsl = pd.DataFrame({"USUBJID": list("cba"), "ITTFL": list("NYY"), "AGE": [3, 2, 1]})
    pyreadstat.write_xport(adtte, tmp_path / "adtte.xpt")
    found = js.read_adam(tmp_path / "adtte.xpt", adsl, population="ITTFL", cutoff="2020-03-01")
    assert found[["time", "event", "end", "AGE"]].values.tolist() == [[10, 1, 61, 1], [5, 0, 30, 2]]
    in_months = adtte.assign(ADT=None, AVALU="Months", AVAL=adtte["AVAL"] / 30.4375)
    close(js.read_adam(in_months, cutoff="2020-03-01")["end"], np.array([61, 30, 1]) / 30.4375)
    with refused("ADSL lacks 1 subject", "USUBJID a"):
        js.read_adam(adtte, adsl.head(2))
    with refused("USUBJID repeats (a)"):
        js.read_adam(pd.concat([adtte, adtte.head(1)]))
    with refused("after the cut-off"):
        js.read_adam(adtte, cutoff="2020-02-01")


@pytest.mark.skipif("JAXSURV_CDISC_PILOT" not in os.environ, reason="needs the folder of the CDISC pilot's files")
def test_the_cdisc_pilot():
    folder = Path(os.environ["JAXSURV_CDISC_PILOT"])
    data = js.read_adam(folder / "adtte.xpt", folder / "adsl.xpt")
    assert (len(data), data["event"].sum(), len(data.query("event == 0 and DCREASCD == 'Completed'"))) == (254, 152, 44)
    close(js.cox("Surv(time, event) ~ TRTP", data[~data["TRTP"].str.contains("Low")]).estimates, [1.593353], 1e-6)
    close(js.cox("Surv(time, event) ~ TRTP", data).summary().iloc[0, :2], [1.614618, 0.233261], 1e-6)


def test_an_analysis_flag_is_applied_or_warned_of():
    adtte = ADTTE.assign(ANL01FL=["Y", None, "Y", ""], ANL02FL=None)
    with warned("ANL01FL leaves out 2 records, but all are kept", "`record_flag`"):
        assert len(js.read_adam(adtte)) == 4
    assert js.read_adam(adtte, record_flag="anl01fl")["USUBJID"].tolist() == ["a", "c"]
    assert len(js.read_adam(adtte, record_flag="none")) == len(js.read_adam(adtte.assign(ANL01FL="Y"))) == 4
    with refused("`record_flag` (ANL02FL) keeps no record"):
        js.read_adam(adtte, record_flag="ANL02FL")
    with refused("`record_flag` is 'ANL1FL'", "Did you mean 'ANL01FL'"):
        js.read_adam(adtte, record_flag="ANL1FL")
    with refused("AVAL holds 100", "takes a flag"):
        js.read_adam(adtte, record_flag="AVAL")


@pytest.mark.parametrize(
    ("name", "first", "second", "option", "value"),
    [
        ("ANL01FL", None, "Y", "record_flag", "ANL01FL"),
        ("ITTRFN", 0, 1, "record_flag", "ITTRFN"),
        ("PARQUAL", "INVESTIGATOR", "CENTRAL", "parqual", "CENTRAL"),
        ("PARCAT1", None, "Primary", "records", "PARCAT1 == 'Primary'"),
    ],
)
def test_repeats_name_the_option_that_chooses_among_them(name, first, second, option, value, tmp_path):
    adtte = twice(name, first, second)
    with refused("USUBJID repeats", name, f"`{option}`", value):
        js.read_adam(adtte)
    close(js.read_adam(adtte, **{option: value})["time"], DAYS + 1)
    adtte.to_csv(tmp_path / "adtte.csv", index=False)
    close(data_table(tmp_path / "adtte.csv", Reading(**{option: value})).read(tmp_path)["time"], DAYS + 1)


def test_every_key_of_a_plan_is_a_flag():
    assert {field.name for field in dataclasses.fields(Reading)} == set(DataKeys.model_fields) - {"file", "unit"}
    assert "unit" in {field.name for field in dataclasses.fields(DraftChoices)}  # only a report has titles


def test_mixed_codes_qualifiers_and_units():
    with refused("PARAMCD has 'os' as well as 'OS'"):
        js.read_adam(ADTTE.assign(PARAMCD=["OS", "os", "OS", "PFS"]), paramcd="OS")
    with warned("PARQUAL has x and y", "`parqual`"):
        js.read_adam(ADTTE.assign(PARQUAL=list("xxyy")))
    with refused("several units", "DAYS and Months"):
        js.read_adam(ADTTE.assign(AVALU=["DAYS", "DAYS", "Months", None]))
    assert len(js.read_adam(ADTTE.assign(AVALU=["DAYS", "Day", "days", None]))) == 4


def test_nobody_outside_the_population_is_checked():
    outside = pd.DataFrame({"USUBJID": list("eef"), "AVAL": -1, "CNSR": 0.5, "PARAMCD": "X"})
    adtte = pd.concat([ADTTE.assign(PARAMCD="OS"), outside])
    adsl = pd.DataFrame({"USUBJID": [*"abcdefgg", None], "ITTFL": [*"YYYYNNNN", None], "AGE": range(9)})
    assert js.read_adam(adtte, adsl, population="ITTFL")["AGE"].tolist() == [0, 1, 2, 3]
    assert len(js.read_adam(adtte.assign(ITTFL=list("YYYYNNN")), adsl.drop([4, 5]), population="ITTFL")) == 4
    close(js.read_adam(twice("ITTRFL", "Y", None), population="ITTRFL")["time"], DAYS)
    with warned("1 subject of ADSL", "left out: d"):
        js.read_adam(ADTTE.head(3), adsl, population="ITTFL")
    with warned("disagree on ITTFL", "d"):
        assert len(js.read_adam(ADTTE.assign(ITTFL=list("YYYN")), adsl, population="ITTFL")) == 3
    with refused("ADSL lacks 1 subject", "USUBJID a"):
        js.read_adam(ADTTE, adsl.tail(-1), population="ITTFL")


def test_subjects_numbered_in_sas_join_those_in_text():
    adsl = pd.DataFrame({"USUBJID": list("4321"), "AGE": [4, 3, 2, 1]})
    assert js.read_adam(ADTTE.assign(USUBJID=[1.0, 2, 3, 4]), adsl)["AGE"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("length", [1, 7, 28, 30, 30.4, 30.4375, 30.45, 365 / 12, 360, 365, 365.25])
def test_the_end_is_counted_as_aval_is(length, first):
    close(ends(DATED.assign(AVAL=(DAYS - 1 + first) / length)), (TO_CUTOFF - 1 + first) / length)


@pytest.mark.parametrize("length", [30, 30.4375])
def test_rounded_months_leave_no_time_to_a_subject_seen_at_the_cut_off(length):
    months = np.round(DAYS / length, 2)
    close(ends(DATED.assign(AVAL=months)), [*TO_CUTOFF[:3] / length, months[3]])


def test_without_adt_the_unit_is_stated_and_no_end_is_before_the_time():
    undated = DATED.drop(columns="ADT")
    close(ends(undated.assign(AVAL=DAYS / 30, AVALU="MONTH")), TO_CUTOFF / 30)
    close(ends(undated.assign(AVAL=DAYS / 7, PARAM="Overall Survival (weeks)")), TO_CUTOFF / 7)
    with refused("AVAL, in months, runs past the cut-off", "USUBJID a"):
        ends(undated.assign(AVALU="Months"))
    with refused("needs AVAL's unit", "('2022-12-31' - STARTDT + 1) / 30.4375"):
        ends(undated)
    with refused("runs past the cut-off in row 3"):
        ends(DATED.assign(ADT=DATED["ADT"].where(DAYS > 30)), "2022-12-20")
    with refused("STARTDT is after the cut-off"):
        ends(undated.assign(AVALU="days"), "2022-12-01")
    with refused("AVAL is not the days"):
        ends(DATED.assign(AVAL=DAYS + 5))
    with warned("said to be in months", "in days"):
        close(ends(DATED.assign(AVALU="MONTHS")), TO_CUTOFF)


@pytest.mark.parametrize(
    "held",
    [
        lambda times: times,
        lambda times: times.dt.tz_localize("Asia/Tokyo"),
        lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%S+09:00"),
        lambda times: (times - pd.Timestamp("1960-01-01")).dt.total_seconds(),
    ],
)
def test_datetimes(held):
    start, seen = DATED["STARTDT"] + pd.Timedelta(hours=6), DATED["ADT"] + pd.Timedelta(hours=15)
    adtte = ADTTE.assign(STARTDTM=held(start), ADTM=held(seen))
    close(ends(adtte), TO_CUTOFF)
    in_hours = adtte.assign(AVAL=24 * (DAYS - 1) + 9)
    close(ends(in_hours), 24 * TO_CUTOFF - 6)
    close(ends(in_hours, "2022-12-31T18:00"), 24 * TO_CUTOFF - 12)


def test_one_file_may_hold_both_data_sets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "adam.xlsx") as book:
        pd.DataFrame({"USUBJID": list("dcba"), "AGE": [4, 3, 2, 1]}).to_excel(book, sheet_name="adsl", index=False)
        ADTTE.to_excel(book, sheet_name="adtte", index=False)
    plan = DataKeys(file="adam.xlsx", adsl="adam.xlsx")
    for found in js.read_adam(path, path), js.read_adam(path, path, sheet="adtte"), plan.read(tmp_path):
        assert found[["time", "AGE"]].values.tolist() == [[100, 1], [401, 2], [700, 3], [29, 4]]


def test_labels_on_cnsr_do_not_hide_its_codes(tmp_path):
    pyreadstat.write_sav(ADTTE, tmp_path / "adtte.sav", variable_value_labels={"CNSR": {0: "Event", 1: "Censored"}})
    assert js.read_adam(tmp_path / "adtte.sav")["event"].tolist() == [1, 0, 1, 0]
