"""The analysis commands give the library's numbers."""

import io

import pandas as pd
import pytest
from matplotlib.image import imread

import jaxsurv as js
from jaxsurv.cli._options import join_lists, numbers
from tests.cli.running import FORMULA, command
from tests.support import close, quietly, refused


def test_a_comma_inside_a_number_is_not_read_as_a_separator():
    assert numbers("times", ["1,2,10"]) == numbers("times", ["1, 2, 10"]) == numbers("times", ["1:2 10"]) == [1, 2, 10]
    for words in (["0,5", "1,5"], ["1,000"], ["0:1:0.5:9"]):
        with refused("--times"):
            numbers("times", [join_lists(["--times", *words])[0].partition("=")[2]])


def test_the_sensitivity_command(here, trial, capsys):
    options = "--formula", FORMULA, "--applies-to", "arm == 1", "--end", "end", "--gammas", "-1", "0:1:0.5"
    assert command("sensitivity", "trial.csv", *options, "--format", "json") == 0
    ours = js.gamma_sensitivity(FORMULA, trial, applies_to="arm == 1", end="end", gammas=[-1, 0, 0.5, 1]).summary()
    close(pd.read_json(io.StringIO(capsys.readouterr().out))["estimate"], ours["estimate"], 1e-12)


def test_a_command_sets_the_reference_level(here, trial, capsys):
    options = "--formula", FORMULA, "--applies-to", "1", "--end", "end", "--gammas", "0", "--format", "json"
    assert command("sensitivity", "trial.csv", *options, "--reference", "ARM=1") == 0
    ours = js.gamma_sensitivity(FORMULA, trial, applies_to=1, end="end", gammas=0).summary(term="arm")
    close(pd.read_json(io.StringIO(capsys.readouterr().out))["estimate"][:1], -ours["estimate"], 1e-7)
    assert command("sensitivity", "trial.csv", *options, "--reference", "1") == 2
    trial.assign(arm=trial["arm"].map({0: "A", 1: "B"})).to_csv(here / "named.csv", index=False)
    assert command("sensitivity", here / "named.csv", *options, "--reference", "B") == 0
    close(pd.read_json(io.StringIO(capsys.readouterr().out))["estimate"][:1], -ours["estimate"], 1e-7)


def test_a_command_will_not_shift_those_who_may_have_stayed(here, capsys):
    options = "sensitivity", "trial.csv", "--formula", FORMULA, "--applies-to", "arm", "--gammas", "0"
    assert command(*options) == 2 and "Give --end" in capsys.readouterr().err
    assert command(*options, "--end", "end") == 0 and capsys.readouterr().err == ""
    assert command(*options, "--cutoff", "2024-03-31") == 2 and "--end" in capsys.readouterr().err


OTHER_COMMANDS = {
    "compare --times 12 24 --by arm --method kaplan_meier --method aipcw --administrative time>=end": (
        lambda data: js.compare_methods(
            FORMULA, data, times=[12, 24], by="arm", methods=["kaplan_meier", "aipcw"], administrative="time>=end"
        )
    ),
    "presmooth --resamples 50 --seed 3": lambda data: js.presmoothed_regression(FORMULA, data, resamples=50, seed=3),
    "tipping --term arm --applies-to arm --end end --level 0.9": (
        lambda data: js.tipping_point(FORMULA, data, term="arm", applies_to="arm", end="end", level=0.9, m=200)
    ),
    "sensitivity --applies-to arm --end end --gammas 0 1 --engine bayesian": lambda data: js.gamma_sensitivity(
        FORMULA, data, applies_to="arm", end="end", gammas=[0, 1], engine="bayesian"
    ),
    "bayes --applies-to arm --end end --hazard-ratios 0.8 1.5 3": lambda data: js.bayesian_sensitivity(
        FORMULA, data, applies_to="arm", end="end", prior=js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3})
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("options", OTHER_COMMANDS, ids=lambda options: options.split()[0])
def test_the_other_commands_give_the_librarys_numbers(here, trial, options, capsys):
    name, *rest = options.split()
    assert command(name, "trial.csv", "--formula", FORMULA, *rest, "--format", "csv", "--out", "out") == 0
    assert capsys.readouterr().out == (here / f"out/{name}.csv").read_text()
    with quietly():
        ours = OTHER_COMMANDS[options](trial).summary().select_dtypes("number")
    close(pd.read_csv(here / f"out/{name}.csv")[ours.columns], ours, 1e-6)
    assert (imread(here / f"out/{name}.png")[..., :3].std(axis=2) > 0.1).sum() > 100  # it has coloured marks


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ("--variance sampling", "A posterior has no sampling variance. For that, use --engine analytic"),
        ("--tail zero", "--tail cannot be zero with --engine bayesian"),
        ("--bootstrap-by site", "Leave out --bootstrap-by"),
        ("--weights age", "no likelihood. Use --engine imputation"),
    ],
)
def test_the_bayesian_engine_refuses_what_it_would_ignore(here, options, fact, capsys):
    question = "tipping", "trial.csv", "--formula", FORMULA, "--term", "arm", "--applies-to", "arm", "--end", "end"
    assert command(*question, "--engine", "bayesian", *options.split()) == 2 and fact in capsys.readouterr().err
