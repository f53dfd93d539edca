"""A draft finds the dropouts of simulated trials whose dropouts are known, or it asks."""

import shlex

import numpy as np
import pandas as pd
import pytest

from jaxsurv.report import DataKeys, Trial, draft_plan, parse_plan
from jaxsurv.report._dropouts import kind_of
from tests.cli.running import command
from tests.support import quietly, refused, warned

SIZE = 240
FATE = np.array(["event", "stayed", "stayed", "left"])[np.arange(SIZE) // 2 % 4]
LEFT = FATE == "left"


def simulated(stayed="Completed", left="Withdrew", *, staggered=False, lag=0.0, latest=1.0):
    """Those who stay are last seen up to `lag` before their end, and the others within the share `latest` of it."""
    random = np.random.default_rng(0)
    end = random.uniform(12, 36, SIZE) if staggered else np.full(SIZE, 24.0)
    time = np.where(FATE == "stayed", end - random.uniform(0, lag, SIZE), end * random.uniform(0.01, latest, SIZE))
    reason = pd.Series(FATE).map({"event": "Progression", "stayed": stayed, "left": left})
    arm = np.resize(["Placebo", "Drug"], SIZE)
    return pd.DataFrame({"time": time, "event": 1 * (FATE == "event"), "arm": arm, "reason": reason, "end": end})


def as_adam(frame, code="PFS"):
    ours = {"AVAL": frame["time"], "CNSR": 1 - frame["event"], "TRTP": frame["arm"], "EVNTDESC": frame["reason"]}
    return pd.DataFrame({"USUBJID": [f"S{k}" for k in range(SIZE)], "PARAMCD": code, **ours})


@pytest.fixture
def drafted(tmp_path):
    def read(frame, **given):
        frame.to_csv(tmp_path / "a.csv", index=False)
        data = DataKeys(file="a.csv")
        return Trial.read(parse_plan(draft_plan(data.read(tmp_path), data, given).encode(), "plan")[0], tmp_path)

    return read


@pytest.mark.parametrize("words", ["Alive", "Completed", "Ongoing", "Other", "Umgezogen", None])
@pytest.mark.parametrize(
    "design",
    [{}, {"staggered": True}, {"staggered": True, "lag": 2.0, "latest": 0.7}],
    ids=["fixed", "staggered", "visits"],
)
def test_whoever_is_censored_well_before_their_end_has_left(drafted, words, design):
    assert drafted(simulated(left=words, **design)).dropout.tolist() == LEFT.tolist()


def test_near_the_end_the_words_decide(drafted):
    frame = simulated("Ongoing", "Moved away, alive", lag=3.0)
    assert (frame["time"][LEFT] > 22).any() and drafted(frame).dropout.tolist() == LEFT.tolist()


@pytest.mark.parametrize("lacking", [["end"], ["end", "reason"]])
def test_follow_up_of_one_length_shows_its_end(drafted, lacking):
    found = drafted(simulated("Alive", "Alive").drop(columns=lacking))
    assert found.plan.dropout.end == "24" and found.dropout.tolist() == LEFT.tolist()


@pytest.mark.parametrize("stayed", ["Administrative censoring", "Alive", None])
def test_with_no_end_clear_words_settle_it(drafted, stayed):
    with warned("found no planned end"):
        found = drafted(simulated(stayed, "Refused follow-up, still alive", staggered=True).drop(columns="end"))
    assert found.dropout.tolist() == LEFT.tolist()


@pytest.mark.parametrize(
    ("stayed", "left"), [("Alive", "Alive"), ("Completed", "Other"), ("Completed", None), ("Ongoing", "Died"), (1, 2)]
)
def test_otherwise_it_asks_and_either_flag_settles_it(drafted, stayed, left):
    frame = simulated(stayed, left, staggered=True).rename(columns={"end": "cut"})
    with refused("Cannot tell whether", "--end", "--dropouts"):
        drafted(frame)
    with quietly():
        for given in ({"end": "cut"}, {"dropouts": "time < cut"}):
            assert drafted(frame, **given).dropout.tolist() == LEFT.tolist()


def test_a_cap_that_only_some_reach_is_not_taken_for_everyones_end(drafted):
    frame = simulated("Administrative", staggered=True)
    with refused("censored at 26 exactly", "--end 26", "--dropouts"):
        drafted(frame.assign(time=frame["time"].clip(upper=26)).drop(columns="end"))


def test_an_end_that_is_the_last_contact_or_in_another_unit_is_not_believed(drafted):
    frame = simulated()
    with refused("not the planned end", "--end"):
        drafted(frame.assign(end=frame["time"]))
    with refused("well before the observed time", "unit"):
        drafted(frame, end="2")


@pytest.mark.parametrize(
    ("kind", "reasons"),
    {
        "left": [
            "Adverse event ongoing",
            "Didn't complete",
            "Non-completer",
            "Administrative withdrawal",
            "Withdrew before completion",
            "No post-baseline tumour assessment",
            "Last scan before new therapy",
        ],
        "died": ["Death without progression", "DIED", "No progression, died"],
        "completed": ["Normal completion", "Completed, no event", "No event, completed"],
        "ongoing": ["Alive at data cut-off", "Last assessment prior to cut-off", "End of study"],
        "alive": ["No progression or death", "No progression at last assessment", "Event-free", "Not dead"],
        "unclear": ["Censored", "Other", "Date of last visit"],
    }.items(),
)
def test_the_words_of_a_reason(kind, reasons):
    assert {reason: kind_of(reason) for reason in reasons} == dict.fromkeys(reasons, kind)


def test_adams_own_reasons_come_before_the_studys(drafted):
    adtte = as_adam(simulated("Ongoing", "New anti-cancer therapy", staggered=True))
    adtte = adtte.assign(CNSDTDSC=adtte["EVNTDESC"], EVNTDESC="Censored", DCSREAS=np.resize(["Lost", None, None], SIZE))
    with warned("found no planned end"):
        found = drafted(adtte)
    assert found.plan.dropout.reason == "CNSDTDSC" and found.dropout.tolist() == LEFT.tolist()


def test_a_censored_death_is_a_dropout_where_death_is_an_event(drafted):
    frame = simulated("Ongoing", "Death without progression", staggered=True)
    with warned("found no planned end"):
        assert drafted(as_adam(frame)).dropout.tolist() == LEFT.tolist()
    frame.loc[frame.index[LEFT][:10], "reason"] = "Withdrew"
    with warned("leave out 50 censored subjects whose EVNTDESC is Death"):
        assert drafted(as_adam(frame, "TTRASH")).dropout.sum() == 10
    with warned("include 50 subjects whose reason is Death"):
        assert drafted(frame).dropout.tolist() == LEFT.tolist()


def test_a_death_in_the_studys_disposition_does_not_make_death_the_event(drafted):
    adtte = as_adam(simulated(lag=1.0), "TTRASH").drop(columns="EVNTDESC")
    with warned("include 60 subjects whose DCSREAS is Death"):
        found = drafted(adtte.assign(DCSREAS=np.where(FATE == "stayed", "Completed", "Death")), end="24")
    assert found.dropout.tolist() == LEFT.tolist() and found.plan.dropout.who.startswith("(time < 22.")


def test_a_cut_off_long_after_the_planned_end_is_questioned(tmp_path, capsys):
    dates = {"AVALU": "months", "STARTDT": np.resize(["2018-01-01", "2020-06-01", "2019-01-01"], SIZE)}
    as_adam(simulated()).assign(**dates, DCUTDT="2024-01-01").to_csv(path := tmp_path / "a.csv", index=False)
    assert command("init", path) == 2 and "pmin(end, NUMBER)" in capsys.readouterr().err
    assert command("init", path, "--end", "pmin(end, 24)") == 0
    plan = parse_plan(capsys.readouterr().out.encode(), "plan")[0]
    assert Trial.read(plan, tmp_path).dropout.tolist() == LEFT.tolist()


@pytest.mark.parametrize(
    ("flags", "endpoints"),
    [
        ("", {"PFS (INV)": "INV", "PFS (BICR)": "BICR", "OS": None}),
        ("--parqual BICR", {"PFS": "BICR", "OS": None}),
        ("--paramcd PFS", {"PFS (INV)": "INV", "PFS (BICR)": "BICR"}),
        ("--paramcd PFS --parqual INV", {"": "INV"}),
    ],
)
def test_each_reader_of_an_endpoint_is_an_endpoint(tmp_path, capsys, flags, endpoints):
    records = as_adam(simulated())
    stacked = [records.assign(PARQUAL="INV"), records.assign(PARQUAL="BICR"), records.assign(PARAMCD="OS")]
    pd.concat(stacked).to_csv(tmp_path / "a.csv", index=False)
    assert command("init", tmp_path / "a.csv", *shlex.split(flags)) == 0
    plans = parse_plan(capsys.readouterr().out.encode(), "plan")[0].endpoints
    assert {name: plan.data.parqual for name, plan in plans.items()} == endpoints
    assert all(Trial.read(plan, tmp_path).dropout.tolist() == LEFT.tolist() for plan in plans.values())


def test_nobody_is_doubled_lost_or_split_off(drafted):
    frame = simulated()
    with refused("id repeats"):
        drafted(frame.assign(id=np.arange(SIZE) // 2))
    with quietly(), refused("'placebo' beside 'Placebo'"):
        drafted(frame.assign(arm=frame["arm"].mask(frame.index == 0, "placebo")))
    with refused("missing from arm"):
        drafted(gap := frame.assign(arm=frame["arm"].mask(frame.index == 0)))
    with quietly():
        assert drafted(gap, missing="drop").size == SIZE - 1
    three = drafted(frame.assign(arm=np.resize(["Placebo", "Low", "High"], SIZE)))
    assert three.plan.model.treatments == ["High", "Low"]
