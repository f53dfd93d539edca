"""Types that carry meaning keep it, in columns and in options, whichever library holds them."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxsurv as js
from jaxsurv.data._expressions import evaluate
from jaxsurv.data._groups import read_groups
from jaxsurv.data._options import per_subject, read_numbers, read_times, real_number, whole_number
from jaxsurv.data._table import Table
from tests.support import MODEL, close, quietly, refused, simulated

NAN, BIG = np.nan, 2**53
GRADES = ["low", "mid", "high"]
FRAME = pd.DataFrame(
    {
        "stay": pd.to_timedelta([36, 240, None], unit="h"),
        "id": pd.array([BIG, BIG + 1, None], dtype="Int64"),
        "flag": pd.array([True, False, None], dtype="boolean"),
        "x": [0.5, 2.0, NAN],
        "why": ["lost", "moved", None],
        "grade": pd.Categorical(["high", "low", None], GRADES, ordered=True),
        "day": [datetime.date(2024, 3, 1), datetime.date(2024, 3, 31), None],
        "first": pd.to_datetime(["2024-03-01", "2024-03-31", None]).tz_localize("Europe/Berlin"),
        "last": pd.to_datetime(["2024-04-01", "2024-04-01", None]).tz_localize("Europe/Berlin"),
    }
)
ARROW = pa.Table.from_pandas(FRAME, preserve_index=False)
POLARS = pl.from_arrow(ARROW).with_columns(pl.col("grade").cast(pl.String).cast(pl.Enum(GRADES)))
TABLES = {
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(dict.fromkeys(FRAME.columns.drop("grade"), object)),
    "arrow-backed": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.concat_tables([ARROW[:1], ARROW[1:]]),
    "batch": ARROW.to_batches()[0],
    "polars": POLARS,
    "lazy": POLARS.lazy(),
}
MEANINGS = {
    "stay": [1.5, 10, NAN],
    f"id == {BIG + 1}": [0, 1, NAN],
    f"id > {BIG}": [0, 1, NAN],
    f"id in [{BIG}]": [1, 0, NAN],
    "id % 2": [0, 1, NAN],
    "flag + (x > 0)": [2, 1, NAN],
    "why == 'lost'": [1, 0, NAN],
    "grade > 'mid'": [1, 0, NAN],
    "'2024-04-01' - day": [31, 1, NAN],
    # The clocks went forward on 31 March, and R's difftime also counts the time that passed.
    "last - first": [31 - 1 / 24, 1 - 1 / 24, NAN],
    "as.Date(last) - as.Date(first)": [31, 1, NAN],
    "as.Date(last) - day": [31, 1, NAN],
    "first == '2024-03-31'": [0, 1, NAN],
    "first >= '2024-03-31'": [0, 1, NAN],
    "'2024-03-31' - first": [30, 0, NAN],
    "pmin(first + stay, '2024-03-31') - first": [1.5, 0, NAN],
}


@pytest.mark.parametrize("library", TABLES)
def test_columns_keep_their_meaning(library):
    table = Table.of(TABLES[library])
    for text, values in MEANINGS.items():
        close(evaluate(text, table).data, values, 1e-14)
    known = table.keep(np.array([True, True, False]))
    assert read_groups(["id"], known).labels["id"].tolist() == [BIG, BIG + 1]
    assert read_groups(["factor(id + 2)"], known).labels.iloc[:, 0].tolist() == [BIG + 2, BIG + 3]
    assert read_groups(["grade"], known).labels["grade"].tolist() == ["low", "high"]
    with refused("Europe/Berlin", "day is in none", "as.Date(last)"):
        evaluate("last - day", table)


@pytest.mark.parametrize(
    "ids",
    [
        np.array([2**64 - 1, 2**64 - 2], np.uint64),
        pd.Series([2**70 + 1, 2**70], dtype=object),
        [Decimal(BIG + 1), Decimal(BIG)],
        pd.Categorical([BIG + 1, BIG]),
    ],
)
def test_other_large_ids_stay_apart(ids):
    table = Table.of(pd.DataFrame({"id": ids}))
    assert read_groups(["id"], table).codes.tolist() == [1, 0]
    close(evaluate(f"id == {ids[0]}", table).data, [1, 0])
    close(evaluate("id - min(id)", table).data, [1, 0])


def test_whole_numbers_never_overflow():
    table = Table.of(pd.DataFrame({"n": pd.array([3, 4, None], "Int8")}))
    assert evaluate("n^40 + 1", table).column[:2].tolist() == [3**40 + 1, 4**40 + 1]
    assert evaluate("(n^40 + 1) %% 2", table).column.dtype == "Int64"
    close(evaluate("n^-1 + n^99 / n^99", table).data, [4 / 3, 5 / 4, NAN])


def test_an_undefined_number_is_missing_in_a_comparison():
    table = Table.of(pd.DataFrame({"n": pd.array([0, 1, None], "Int64")}))
    for text in ("n / n > 0", "n %/% n > 0", "log(n - 1) < 9", "!(n / n < 0)"):
        close(evaluate(text, table).data, [NAN, 1, NAN])


def test_an_arrow_dictionary_may_repeat_or_lack_a_label():
    labels = pa.DictionaryArray.from_arrays([0, 1, 2, 3], ["b", None, "a", "b"])
    column = Table.of(pa.table({"x": labels})).column("x")
    assert (column.cat.categories.tolist(), column.cat.codes.tolist()) == (["b", "a"], [0, -1, 1, 0])


def test_only_a_stated_order_of_levels_counts():
    labels = ["mid", "high", "low"]
    table = Table.of(pl.DataFrame({"grade": pl.Series(labels, dtype=pl.Categorical)}))
    assert read_groups(["grade"], table).labels["grade"].tolist() == sorted(labels)
    table = Table.of(pa.table({"grade": pa.DictionaryArray.from_arrays([1, 2, 0], GRADES)}))
    assert read_groups(["grade"], table).labels["grade"].tolist() == GRADES
    close(evaluate("ordered(grade) > 'low'", table).data, [1, 1, 0])


@pytest.mark.parametrize(
    "option",
    [
        FRAME["stay"],
        FRAME["stay"].to_numpy(),
        pd.Index(FRAME["stay"]),
        [datetime.timedelta(hours=36), np.timedelta64(10, "D"), None],
        ARROW["stay"],
        POLARS["stay"],
        pl.Series([1.5, 10, None]),
        pa.array([1.5, 10, None]),
        np.ma.masked_greater([1.5, 10, 99], 90),
    ],
)
def test_an_option_for_each_subject(option):
    close(per_subject("end", option, Table.of(FRAME), np.array([True, True, False])), [1.5, 10, 0])
    with refused("`end` is missing in row 2"):
        per_subject("end", option, Table.of(FRAME))


@pytest.mark.parametrize(
    "span",
    [
        pd.Timedelta(hours=36),
        datetime.timedelta(hours=36),
        np.timedelta64(36, "h"),
        np.timedelta64(1296 * 10**11, "ns"),
    ],
)
def test_a_duration_as_an_option_is_in_days(span):
    close(per_subject("end", span, Table.of(FRAME)), 1.5)
    assert real_number("tau", span, 0) == 1.5
    for times in (span, [span], np.array([span]), pd.Series([span]), pl.Series([datetime.timedelta(hours=36)])):
        assert read_times(times).tolist() == [1.5]
    assert read_times([1, span]).tolist() == [1, 1.5]
    for read in (
        lambda: real_number("level", span),
        lambda: whole_number("m", span, 1),
        lambda: read_numbers("gammas", [span]),
    ):
        with refused("must be"):
            read()


def test_dates_and_months_are_no_times():
    with refused("list of numbers"):
        read_times(np.array(["2024-01-01"], "datetime64[ns]"))
    with refused("no fixed length"):
        read_times([np.timedelta64(6, "M")])


def test_whole_analyses_of_other_frames():
    data = simulated(0, tied=True).assign(family=lambda rows: BIG + rows.index // 2)
    timed = data.assign(time=pd.to_timedelta(data["time"], unit="D"))
    wanted = js.cox(MODEL, data.assign(family=data.index // 2), cluster="family", weights="end")
    for frame in (pl.from_pandas(timed), pa.Table.from_pandas(timed)):
        fit = js.cox(MODEL, frame, cluster="family", weights=frame["end"])
        close(fit.summary(), wanted.summary())
        close(fit.predict_survival(frame[:2], [pd.Timedelta(days=5)]), wanted.predict_survival(data[:2], [5]))
    curves = js.kaplan_meier("Surv(time, event) ~ arm", pl.from_pandas(timed).lazy())
    close(curves.rmst(np.timedelta64(120, "h")), js.kaplan_meier("Surv(time, event) ~ arm", data).rmst(5))


def test_visits_join_on_large_ids_and_take_durations():
    from jaxsurv.data._auxiliaries import read_auxiliaries

    data = pl.DataFrame({"id": [BIG, BIG + 1], "time": [5.0, 6.0], "event": [1, 0]})
    when = [datetime.timedelta(days=days) for days in (0, 0, 2, 0)]
    visits = pa.table({"id": [BIG + 1, BIG, BIG + 1, None], "when": when, "marker": [1.0, 2.0, 3.0, 4.0]})
    with quietly():
        found = read_auxiliaries("Surv(time, event) ~ marker", data, visits=visits, id="id", visit_time="when").visits
    close([found.subject, found.time, found.table.frame["marker"]], [[0, 1, 1], [0, 0, 2], [2, 1, 3]])


def test_rows_can_be_taken_from_arrows_string_views():
    views = pd.arrays.ArrowExtensionArray(pa.array(["a", "b", None], pa.string_view()))
    close(evaluate("x == 'a'", Table.of(pd.DataFrame({"x": views})).keep(np.array([2, 0]))).data, [NAN, 1])


def test_a_lazy_query_that_fails_is_named():
    with refused("lazy frame", "absent"):
        Table.of(POLARS.lazy().select("absent"))


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import datetime, polars as pl
from jaxsurv.data._table import Table
frame = pl.DataFrame({"a": ["x", None], "b": [1, None], "c": [datetime.date(2024, 1, 1), None], "d": [True, None]})
frame = frame.with_columns(e=pl.col("a").cast(pl.Enum(["x"])), f=pl.col("a").cast(pl.Categorical))
print(Table.of(frame).frame.isna().sum().tolist())
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == f"{[1] * 6}\n"
