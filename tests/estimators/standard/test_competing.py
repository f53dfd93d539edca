"""Competing risks: identities that must hold, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close, quietly, reference_data, refused, warned

DATA = reference_data("registry").assign(zero=0)
TIMES = [6, 8, 11, 15]
CLOCKS = ["time", "entry, time"]
NUMBERS = ["estimate", "std_error"]


def curves(clock, data, **options):
    return js.cumulative_incidence(f"Competing({clock}, cause) ~ site", data, **options).summary(times=TIMES)[NUMBERS]


def fine_gray(clock, data, **options):
    return js.fine_gray(f"Competing({clock}, cause) ~ arm + x + strata(site)", data, cause=1, **options).summary()[
        NUMBERS
    ]


def cox(clock, data, **options):
    return js.cox(f"Competing({clock}, cause) ~ arm + x", data, cause=1, ties="breslow", **options).summary()[NUMBERS]


def gray(clock, data):
    return js.gray_test(f"Competing({clock}, cause) ~ arm", data, cause=1).summary()


@pytest.mark.parametrize("clock", CLOCKS)
def test_one_cause_gives_kaplan_meier_and_cox(clock):
    data, plain = DATA.assign(cause=np.minimum(DATA["cause"], 1)), f"Surv({clock}, cause)"
    survival = js.kaplan_meier(f"{plain} ~ site", data)
    expected = survival.summary(times=TIMES).assign(estimate=lambda table: 1 - table["estimate"])[NUMBERS]
    close(curves(clock, data, robust=False), expected, 1e-12)
    if clock == "time":
        close(curves(clock, data), expected, 1e-12)
    for outcome in (f"Competing({clock}, cause)", plain):
        at_risk = js.cumulative_incidence(f"{outcome} ~ site", data).at_risk([0, 2, 2.5, 9, 500])
        assert at_risk.equals(survival.at_risk([0, 2, 2.5, 9, 500]))
    assert js.cox(f"Competing({clock}, cause) ~ x", data).summary().equals(js.cox(f"{plain} ~ x", data).summary())
    for weights in (None, "weight"):
        robust = js.cox(f"{plain} ~ arm + x + strata(site)", data, ties="breslow", robust=True, weights=weights)
        close(fine_gray(clock, data, weights=weights), robust.summary()[NUMBERS], 1e-10)


@pytest.mark.parametrize("analysis", [curves, fine_gray, cox])
@pytest.mark.parametrize("entry", ["zero", "entry"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_splitting_rows_changes_nothing(analysis, entry, weights):
    random, rows = np.random.default_rng(0), DATA
    for rounding in (np.floor, np.asarray):  # first at times that others share, and then between them
        cut = rounding(random.uniform(rows[entry], rows["time"]))
        inside = cut > rows[entry]
        first = rows.assign(time=cut, cause=0)[inside]
        rows = pd.concat([first, rows.assign(**{entry: cut})], ignore_index=True)
    assert len(rows) > 3 * len(DATA)
    whole = analysis("time" if entry == "zero" else "entry, time", DATA, weights=weights)
    close(analysis(f"{entry}, time", rows.sample(frac=1, random_state=0), weights=weights, id="id"), whole, 1e-10)


@pytest.mark.parametrize("analysis", [curves, fine_gray, cox])
@pytest.mark.parametrize("clock", CLOCKS)
def test_whole_weights_equal_repeated_rows(analysis, clock):
    data = DATA.assign(count=DATA["count"].mask(DATA["id"] % 7 == 0, 0))
    repeated = analysis(clock, data.loc[data.index.repeat(data["count"])])
    close(analysis(clock, data, weights="count", weight_type="frequency"), repeated, 1e-10)
    sampled = analysis(clock, data, weights="count")
    close(sampled["estimate"], repeated["estimate"], 1e-10)
    assert (sampled["std_error"] > repeated["std_error"]).all()
    close(analysis(clock, data, weights="count * 1e-9"), sampled, 1e-10)


@pytest.mark.parametrize("analysis", [curves, fine_gray, cox, gray])
def test_labels_and_an_entry_at_0_change_nothing(analysis):
    close(analysis("zero, time", DATA), analysis("time", DATA), 1e-10)
    named = DATA.assign(label=DATA["cause"].map({0: "alive", 1: "1", 2: "2 died", 3: "3 moved"}))
    relabelled = named.assign(cause=named["label"].replace("alive", "0"))
    close(analysis("time", relabelled), analysis("time", DATA), 1e-12)


@pytest.mark.parametrize("analysis", [fine_gray, gray])
def test_time_0_is_like_any_other(analysis):
    early = DATA.assign(time=np.maximum(DATA["time"] - 4, 0))
    assert set(early.loc[early["time"] == 0, "cause"]) == {0, 1, 2, 3}
    close(analysis("time", early), analysis("time + 1", early), 1e-12)


def test_the_causes_and_survival_add_up_to_1():
    table = js.cumulative_incidence("Competing(entry, time, cause) ~ 1", DATA).summary()
    survival = js.kaplan_meier("Surv(entry, time, cause > 0) ~ 1", DATA).summary()
    close(table.groupby("time")["estimate"].sum(), 1 - survival["estimate"], 1e-12)


def test_strata_are_separate_studies():
    """Two copies, on clocks of their own, have the estimate of one and half its variance."""
    twice = pd.concat(
        [DATA.assign(site=1), DATA.assign(site=2, id=-DATA["id"], time=DATA["time"] * 1.37)], ignore_index=True
    )
    once = fine_gray("time", DATA.assign(site=1))
    close(fine_gray("time", twice), once / [1, np.sqrt(2)], 1e-10)


def test_the_ends_of_a_curve():
    data = pd.DataFrame({"time": [1, 2, 3, 4], "why": ["relapse", "alive", "death", "alive"]})
    fit = js.cumulative_incidence("Competing(time, why, censored='alive') ~ 1", data)
    with warned("Time 5 is beyond the last follow-up, 4"):
        table = fit.summary(times=[0.5, 3, 5])
    assert table["cause"].tolist() == ["death"] * 3 + ["relapse"] * 3
    close(table["estimate"], [0, 3 / 8, None, 0, 1 / 4, None])
    close(table.iloc[0, 2:], [0, 0, 0, 0])
    assert "relapse" in repr(fit)
    complete = js.cumulative_incidence("Competing(time, why, censored='alive') ~ 1", data.head(3))
    close(complete.summary(times=[99])["estimate"], [2 / 3, 1 / 3])


def test_a_group_with_no_events_has_curves_at_0():
    data = DATA.assign(cause=DATA["cause"].where(DATA["arm"] != "b", 0))
    table = js.cumulative_incidence("Competing(time, cause) ~ arm", data).summary(times=[8]).set_index("arm")
    close(table.loc["b", NUMBERS], 0)
    alone = js.cumulative_incidence("Competing(time, cause) ~ 1", data[data["arm"] == "c"]).summary(times=[8])
    close(table.loc["c", NUMBERS], alone[NUMBERS], 1e-12)
    with warned("no events where arm", "-infinity", "gray_test()"):
        assert fine_gray("time", data).loc["arm[T.b]", "estimate"] == -np.inf


def test_the_picture_shows_the_table():
    fit = js.cumulative_incidence("Competing(time, cause) ~ site", DATA)
    lines = {line.get_label(): line for line in fit.plot().lines}
    assert len(lines) == 6
    drawn, table = dict(lines["site = 2: cause 3"].get_xydata()), fit.summary().query("site == 2 and cause == 3")
    close([drawn[time] for time in table["time"]], table["estimate"])
    assert [line.get_label() for line in fit.plot(cause=2).lines] == ["site = 1", "site = 2"]
    with refused("no cause 4", "1, 2 and 3"):
        fit.plot(cause=4)


def changed(column, row, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == row, value)})


@pytest.mark.parametrize("analysis", [curves, fine_gray, cox])
def test_bad_rows_are_named(analysis):
    with refused("entry is after exit in row 4 (id 5)"):
        analysis("entry, time", changed("entry", 4, 999))
    with refused("overlapping intervals (id 1)"):
        analysis("entry, time", pd.concat([DATA, DATA.head(1)]), id="id")
    with refused("negative weight in row 6 (id 7)"):
        analysis("time", changed("weight", 6, -1), weights="weight")
    with refused("not a whole number"):
        analysis("time", DATA, weights="weight", weight_type="frequency")


@pytest.mark.parametrize("function", [js.cumulative_incidence, js.gray_test, js.fine_gray, js.cox])
def test_bad_codes_are_named(function):
    options = {} if function is js.cumulative_incidence else {"cause": 1}
    with refused("censored=9 is not in the column cause"):
        function("Competing(time, cause, censored=9) ~ arm", DATA, **options)
    with refused("unknown=3", "js.analyse()"):
        function("Competing(time, cause, unknown=3) ~ arm", DATA, **options)
    with refused("no events"):
        function("Competing(time, zero) ~ arm", DATA)
    if function is not js.cox:
        with refused("offset"):
            function("Competing(time, cause) ~ arm + offset(x)", DATA, **options)
        with refused("cluster"):
            function("Competing(time, cause) ~ arm + cluster(site)", DATA, **options)


@pytest.mark.parametrize("function", [js.gray_test, js.fine_gray, js.cox])
def test_the_cause_must_be_chosen_and_occur(function):
    with refused("the causes 1, 2 and 3", "`cause`"):
        function("Competing(time, cause) ~ arm", DATA)
    for absent in (4, 0):
        with refused(f"The cause {absent} does not occur"):
            function("Competing(time, cause) ~ arm", DATA, cause=absent)
    with refused("Surv() has one kind of event"):
        function("Surv(time, cause > 0) ~ arm", DATA, cause=2)


def test_shapes_that_a_method_cannot_take():
    with refused("no late entry", "fine_gray()"):
        gray("entry, time", DATA)
    with refused("sampling weights"):
        curves("time", DATA, weights="weight", robust=False)
    with refused("no events", "cause == 1"):
        fine_gray("time", DATA, weights="cause != 1")
    last = DATA[DATA["cause"] == 0].head(1)
    later = last.assign(entry=last["time"], time=last["time"] + 2).set_axis([999])
    for analysis in (curves, fine_gray):
        with refused("after the subject's event in row 999"):
            analysis("entry, time", pd.concat([changed("cause", last.index[0], 2), later]), id="id")
        with refused("frequency weight changes in row 999"):
            data = pd.concat([DATA, later.assign(count=9)])
            analysis("entry, time", data, id="id", weights="count", weight_type="frequency")
    with refused("after a gap", "row 999"):
        fine_gray("entry, time", pd.concat([DATA, later.assign(entry=later["entry"] + 1)]), id="id")
    with refused("changes stratum in row 999"):
        fine_gray("entry, time", pd.concat([DATA, later.assign(site=3 - later["site"])]), id="id")


def test_a_risk_set_that_runs_empty():
    late = DATA.assign(entry=DATA["entry"] + 3, time=DATA["time"] + 3)
    early = DATA.head(3).assign(site=1, entry=0, time=[1, 2, 2], weight=[0.1, 0.2, 0.7])
    gap = pd.concat([early.assign(cause=[1, 2, 0]), late], ignore_index=True)
    for analysis in (curves, fine_gray):
        with warned("Nobody in site = 1 is at risk from 2 to 3"):
            assert np.isfinite(analysis("entry, time", gap)).all(axis=None)
    ended = pd.concat([early.assign(cause=[1, 2, 2], time=[1, 3, 3]), late], ignore_index=True)
    with warned("Everyone at risk in site = 1 has an event at 3"):
        close(curves("entry, time", ended, weights="weight")["estimate"][:12], np.repeat([0.1, 0.9, 0], 4), 1e-12)
    with refused("Everyone at risk in site = 1 has an event at 3"), quietly():
        fine_gray("entry, time", ended)
