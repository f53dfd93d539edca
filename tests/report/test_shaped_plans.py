"""Plans and commands on competing risks, weights, several rows and missing covariates, against the Python calls."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import estimands
from jaxsurv.report._run import run_plan
from tests.cli.running import command
from tests.support import close, quietly, refused

COMPETING = "Competing(time, cause, censored='none') ~ arm + x"
UNKNOWN = "Competing(time, coded, censored='none', unknown='unsure') ~ arm + x"
NUMBERS = ["estimate", "conf_low", "conf_high", "p_value"]
FOLLOWED = {"where": "left", "end": 10, "m": 10}


@pytest.fixture(scope="module")
def registry():
    random, size = np.random.default_rng(0), 240
    arm, x = np.arange(size) % 2, random.normal(size=size)
    scales = [8 * np.exp(0.8 * arm - 0.4 * x), np.full(size, 16), np.full(size, 16)]
    times = np.column_stack([*map(random.exponential, scales), np.full(size, 10)])
    first, time = times.argmin(axis=1), times.min(axis=1)
    cause = np.array(["relapse", "death", "none", "none"])[first]
    return pd.DataFrame(
        {
            "who": np.arange(size),
            "arm": arm,
            "x": x,
            "gappy": np.where(random.random(size) < 0.2, np.nan, x),
            "time": time,
            "cause": cause,
            "coded": np.where((first < 2) & (random.random(size) < 0.3), "unsure", cause),
            "event": (first < 2).astype(int),
            "left": first == 2,
            "w": random.uniform(0.5, 2, size),
        }
    )


@pytest.fixture(scope="module")
def split(registry):
    """Two rows a subject, and late entry."""
    late = registry.assign(start=0.1 * registry["time"] * (registry["who"] % 3 == 0))
    before = late.assign(time=late["time"] / 2, event=0, cause="none")
    return pd.concat([before, late.assign(start=late["time"] / 2)], ignore_index=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, registry, split):
    folder = tmp_path_factory.mktemp("registry")
    registry.to_csv(folder / "registry.csv", index=False)
    split.to_csv(folder / "split.csv", index=False)
    return folder


def run(folder, formula, keys="", rest="", file="registry"):
    plan = f"""version = 3
imputations = 10
data.file = "{file}.csv"
[model]
formula = "{formula}"
arm = "arm"
reference = 0
{keys}
[dropout]
who = "left"
end = 10
{rest}"""
    with quietly():
        return run_plan(plan.encode(), "plan.toml", folder)


def table_of(report, name="results"):
    return pd.read_csv(io.BytesIO(report.files[f"{name}.csv"]))


def row_of(report, condition):
    (row,) = table_of(report).query(condition)[NUMBERS].to_numpy()
    return row


def ratio_of(fit):
    return fit.summary(exponentiate=True)[NUMBERS].iloc[0]


def page_of(report):
    return re.sub(r"<[^>]*>", " ", report.files["report.html"].decode())


CAUSE = 'cause = "relapse"'
SCENARIO = '[[analyses.scenarios]]\nname = "{0}"\nestimand = "{0}"\n'


@pytest.mark.parametrize(
    ("formula", "keys", "rest", "options", "facts"),
    [
        (COMPETING, "", "", {}, ["model.cause is missing"]),
        (COMPETING, 'cause = "stroke"', "", {}, ["'stroke' does not occur"]),
        (COMPETING, CAUSE, 'shifted_cause = "stroke"', {}, ["'stroke' does not occur"]),
        ("Surv(time, event) ~ arm", CAUSE, "", {}, ["model.cause needs Competing"]),
        (COMPETING, CAUSE, "[analyses.tipping_unknown]", {}, ["unknown=..."]),
        (COMPETING, CAUSE, SCENARIO.format("survival") + "at = 5", {}, ["not of one cause", "cumulative_incidence"]),
        ("Surv(time, event) ~ arm", 'weights = "w"', "[analyses.tipping_count]", {}, ["cannot take model.weights"]),
        (
            "Surv(time, event) ~ arm",
            'weights = "w"',
            '[analyses.tipping_point]\ntest = "rmst"\ntau = 5',
            {},
            ["'rmst' cannot take model.weights"],
        ),
        (
            "Surv(start, time, event) ~ arm",
            'id = "who"',
            '[[subgroups]]\nname = "Early"\nrows = "time < 4"',
            {"file": "split"},
            ["'Early' changes within a subject"],
        ),
    ],
)
def test_a_plan_refuses_what_would_ignore_a_shape(folder, formula, keys, rest, options, facts):
    with refused(*facts):
        run(folder, formula, keys, rest, **options)


@pytest.mark.long
def test_a_plan_of_competing_risks_gives_pythons_numbers(folder, registry):
    rest = 'shifted_cause = "death"\n[output]\ncompleted = "csv"\n[analyses.gamma]\nvalues = [1]\n'
    rest += SCENARIO.format("cumulative_incidence") + "at = 5\n" + SCENARIO.format("subdistribution_hazard_ratio")
    report, analysis = run(folder, COMPETING, CAUSE, rest), js.analyse(COMPETING, registry, **FOLLOWED)
    primary = "analysis == 'primary' and estimand == '{}'".format
    close(row_of(report, primary("hazard_ratio")), ratio_of(js.cox(COMPETING, registry, cause="relapse")))
    close(row_of(report, primary("logrank"))[-1], js.logrank("Surv(time, cause == 'relapse') ~ arm", registry).p_value)
    shifted = analysis.estimate(estimands.HazardRatio("arm", cause="relapse"), {"death": "arm == 1"})
    close(row_of(report, "analysis == 'gamma' and shifted_arm == 1"), ratio_of(shifted), 1e-6)
    incidence = analysis.estimate(estimands.CumulativeIncidence(5, "arm", cause="relapse"))
    close(row_of(report, "estimand == 'cumulative_incidence'"), incidence.summary()[NUMBERS].iloc[0])
    fine_gray = analysis.estimate(estimands.SubdistributionHazardRatio("arm", cause="relapse"))
    close(row_of(report, "estimand == 'subdistribution_hazard_ratio'"), ratio_of(fine_gray))
    assert table_of(report, "subjects")["events"].sum() == (registry["cause"] == "relapse").sum()
    assert "incidence.png" in report.files and not {"survival.png", "medians.csv"} & set(report.files)
    completed = table_of(report, "completed-independent")
    assert completed["imputed_cause"].tolist() == analysis.imputations().to_frame()["imputed_cause"].tolist()
    assert "the hazard of relapse with" in report.conclusion[0] and "hazard of death alone" in report.conclusion[1]


@pytest.mark.long
def test_a_plan_tips_on_the_hazard_and_on_the_odds_of_unknown_causes(folder, registry):
    report = run(folder, UNKNOWN, CAUSE, "[analyses.tipping_point]\n[analyses.tipping_unknown]")
    ratio, results = estimands.HazardRatio("arm", cause="relapse"), table_of(report).query("shifted_arm == 1")
    with quietly():
        observed = js.analyse(UNKNOWN, registry, where=False, m=10).estimate(ratio)
        analysis = js.analyse(UNKNOWN, registry, **FOLLOWED)
        hazard = analysis.tipping_point(ratio, applies_to={"relapse": "arm == 1"})
        odds = analysis.tipping_point(ratio, applies_to={"unknown": {"relapse": "arm == 1"}})
    assert hazard.outcome == odds.outcome == "tips"
    close(row_of(report, "analysis == 'primary' and estimand == 'hazard_ratio'"), ratio_of(observed), 1e-6)
    close(results.query("analysis == 'tipping_point'")["hazard_multiple"], [hazard.hazard_ratio], 1e-6)
    close(results.query("analysis == 'tipping_unknown'")["odds_multiple"], [odds.hazard_ratio], 1e-6)
    assert f"{odds.hazard_ratio:.3g} times the odds of being relapse" in " ".join(report.conclusion)


@pytest.mark.long
def test_a_weighted_plan_counts_subjects_and_not_rows(folder, registry, split):
    formula, shapes = "Surv(start, time, event) ~ arm + x", {"weights": "w", "id": "who"}
    report = run(folder, formula, 'weights = "w"\nid = "who"', "[analyses.gamma]\nvalues = [1]", "split")
    primary = row_of(report, "analysis == 'primary' and estimand == 'hazard_ratio'")
    close(primary, ratio_of(js.cox(formula, split, **shapes)))
    shifted = js.analyse(formula, split, **FOLLOWED, **shapes).estimate(estimands.HazardRatio("arm"), "arm == 1")
    close(row_of(report, "analysis == 'gamma' and shifted_arm == 1"), ratio_of(shifted), 1e-6)
    assert table_of(report, "subjects")[["subjects", "left_out"]].sum().tolist() == [240, 0]
    counts, left = table_of(report, "censoring").groupby("outcome")["subjects"].sum(), registry["left"].sum()
    assert (counts.sum(), counts["Dropout"], counts["Event"]) == (240, left, registry["event"].sum())
    assert table_of(report, "censoring_windows")["subjects"].sum() == 240 - counts["Event"]
    assert f"{left} of 240 subjects" in report.conclusion[0] and "(N = 120)" in page_of(report)
    assert not {"survival.png", "medians.csv", "dropout_model.csv", "proportional_hazards.csv"} & set(report.files)


@pytest.mark.long
def test_a_plan_keeps_the_subjects_whose_covariates_it_imputes(folder, registry):
    formula = "Surv(time, event) ~ arm + gappy"
    report = run(folder, formula, 'missing = "impute"', '[output]\ncompleted = "csv"')
    observed = js.analyse(formula, registry, where=False, missing="impute", m=10).estimate(estimands.HazardRatio("arm"))
    close(row_of(report, "analysis == 'primary' and estimand == 'hazard_ratio'"), ratio_of(observed), 1e-6)
    assert table_of(report, "subjects")["analysed"].sum() == 240
    theirs = js.analyse(formula, registry, missing="impute", **FOLLOWED).imputations().to_frame()
    close(table_of(report, "completed-independent")[["gappy", "AVAL"]], theirs[["gappy", "imputed_time"]], 1e-6)


def printed(capsys, *arguments):
    with quietly():
        assert command(*arguments, "--format", "csv") == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.long
def test_the_commands_give_pythons_numbers(folder, registry, capsys, tmp_path):
    given = folder / "registry.csv", "--formula", COMPETING, "--cause", "relapse"
    grouped = COMPETING.removesuffix(" + x")
    for method, formula in (("gray_test", grouped), ("fine_gray", COMPETING), ("cox", COMPETING)):
        flags = "--formula", formula, "--cause", "relapse", "--method", method, "--out", tmp_path
        theirs = getattr(js, method)(formula, registry, cause="relapse").summary()
        close(printed(capsys, "competing", given[0], *flags)["p_value"] / theirs["p_value"].to_numpy(), 1)
    ours = printed(
        capsys,
        "competing",
        given[0],
        "--formula",
        grouped,
        "--cause",
        "death",
        "--times",
        5,
        "--weights",
        "w",
        "--out",
        tmp_path,
    )
    theirs = js.cumulative_incidence(grouped, registry, weights="w").summary(times=[5]).query("cause == 'death'")
    close(ours["estimate"], theirs["estimate"])
    given += ("--applies-to", "arm == 1", "--where", "left", "--end", 10, "-m", 10, "--weights", "w")
    given += ("--shifted-cause", "relapse")
    analysis, ratio = (
        js.analyse(COMPETING, registry, weights="w", **FOLLOWED),
        estimands.HazardRatio("arm", cause="relapse"),
    )
    ours = printed(capsys, "sensitivity", *given, "--gammas", 1).query("term == 'arm'")
    close(ours["estimate"], analysis.estimate(ratio, {"relapse": "arm == 1"}).estimates, 1e-6)
    point = analysis.tipping_point(ratio, applies_to={"relapse": "arm == 1"})
    assert point.outcome == "tips"
    close(printed(capsys, "tipping", *given, "--term", "arm")["gamma"], [point.gamma], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "fact"),
    [
        (["competing", "--method", "gray_test", "--weights", "w"], "neither --weights"),
        (["competing", "--method", "cox", "--times", 5], "--times goes with"),
        (["sensitivity", "--applies-to", "arm"], "Choose one with --cause"),
        (["sensitivity", "--applies-to", "arm", "--shifted-unknown", "death"], "unknown=..."),
        (
            ["tipping", "--applies-to", "1", "--term", "arm", "--test", "rmst", "--tau", 5, "--cause", "death"],
            "no --cause",
        ),
    ],
)
def test_a_command_refuses_a_flag_that_it_would_ignore(folder, capsys, arguments, fact):
    assert command(arguments[0], folder / "registry.csv", "--formula", COMPETING, *arguments[1:]) == 2
    assert fact in capsys.readouterr().err
