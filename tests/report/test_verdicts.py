"""The first page's verdicts, and the words and numbers of a report. The data are simulated."""

import re

import numpy as np
import pytest

from jaxsurv.report._comparisons import NO_DROPOUT, Findings, Number, StepWarnings, read_comparisons
from jaxsurv.report._document import Section, ShownTable
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._summary import headlines, summary
from jaxsurv.report._verdicts import facing, standing
from jaxsurv.report._words import (
    as_multiple,
    choices_in_words,
    condition_in_words,
    expression_in_words,
    intervals,
    three_digits,
)
from tests.cli.running import PLAN


def result(analysis, low, high, name="Primary analysis", estimand="hazard_ratio", **others):
    return Number(analysis, estimand, name, estimate=(low + high) / 2, conf_low=low, conf_high=high, **others)


@pytest.fixture
def first_page(tmp_path, trial):
    """Return the table of verdicts, by heading, and the headlines, for a plan that is given these results."""
    trial.to_csv(tmp_path / "trial.csv", index=False)

    def page(plan, *numbers):
        comparisons = read_comparisons(parse_plan(plan.encode(), "plan")[0], tmp_path, StepWarnings())
        for each in comparisons:
            each.findings = Findings(None, StepWarnings())
            for number in numbers:
                each.findings.add(number)
        table = summary(comparisons, []).blocks[0]
        return [dict(zip(table.heads, row, strict=True)) for row in table.rows], " ".join(headlines(comparisons))

    return page


def test_each_comparison_is_judged_at_its_own_level_and_margin(first_page):
    plan = PLAN + 'endpoints = [{name = "PFS", one_sided_alpha = 0.0043}, {name = "OS", tipping_point.margin = 1.3}]'
    jump = result("jump_to_reference", 0.7, 1.1, "Jump to reference")
    (pfs, os), said = first_page(plan, result("primary", 0.6, 0.9), jump, result("worst_case", 0.9, 1.4, "Worst case"))
    assert "99.14% interval (one-sided 0.43%)" in pfs["Tested"] and "to rule out 1.3 or more" in os["Tested"]
    assert (pfs["Verdict"], os["Verdict"]) == ("Significantly lower hazard", "Margin cleared")
    assert (pfs["Lost under"], pfs["Held under"]) == ("• Jump to reference\n• The worst case", "–")
    assert (os["Lost under"], os["Held under"]) == ("The worst case", "Jump to reference")
    assert "lost under jump to reference in: PFS, arm = 1 (All)." in said


def test_a_scenario_that_reverses_the_result_or_misses_its_own_margin_is_a_loss(first_page):
    plan = f"""{PLAN}analyses.scenarios = [
        {{name = "Late", estimand = "survival", at = 12}},
        {{name = "Mean", estimand = "rmst", at = 12, margin = -1, tipping_point = true}},
        {{name = "Early", estimand = "survival", at = 3}},
    ]"""
    late, early = result("scenario", -0.2, -0.1, "Late", "survival"), result("scenario", 0.1, 0.2, "Early", "survival")
    (row,), _ = first_page(plan, result("primary", 0.6, 0.9), late, result("scenario", -2, 3, "Mean", "rmst"), early)
    assert row["Lost under"] == "• The scenario Late\n• The scenario Mean (to rule out -1 or less)"
    assert row["Held under"] == "The scenario Early"


def test_the_tipping_points_own_test_has_a_row_and_says_that_it_is_unadjusted(first_page):
    plan = PLAN + 'analyses.tipping_point = {test = "rmst", tau = 24, margin = -1}'
    numbers = result("primary", 0.8, 1.2), result("primary", -0.5, 2, "Mean", "rmst", at=24)
    (mean, ratio), _ = first_page(plan, *numbers, result("independent", -1.2, 2, NO_DROPOUT, "rmst"))
    assert mean["Tested"].startswith("Difference in restricted mean to 24, unadjusted")
    assert (mean["Verdict"], mean["Lost under"]) == ("Margin cleared", NO_DROPOUT)
    assert (ratio["Verdict"], ratio["Lost under"]) == ("No significant difference", "No conclusion to lose")


@pytest.mark.parametrize("limits", [(0, np.inf), (np.nan, np.nan)])
def test_a_fit_that_failed_neither_holds_nor_loses(first_page, limits):
    (row,), said = first_page(PLAN, result("primary", 0.6, 0.9), result("worst_case", *limits, "Worst case"))
    assert "Not computed: Worst case" in row["Verdict"] and "could not be computed" in said
    assert (row["Lost under"], row["Held under"]) == ("Not tested", "–")


@pytest.mark.parametrize(
    ("estimand", "low", "high", "margin", "wanted"),
    [
        ("hazard_ratio", 0.9, 1.2, 1.3, 1),
        ("hazard_ratio", 1.4, 1.9, 1.3, 0),
        ("time_ratio", 0.85, 1.2, 0.8, 1),
        ("time_ratio", 0.5, 0.7, 0.8, 0),
        ("cumulative_incidence", -0.1, 0.04, 0.05, 1),
        ("survival", -0.3, -0.2, -0.1, 0),
        ("time_ratio", 1.1, 1.5, None, 1),
        ("cumulative_incidence", 0.1, 0.2, None, -1),
    ],
)
def test_an_interval_is_read_on_the_right_side(estimand, low, high, margin, wanted):
    number = result("scenario", low, high, estimand=estimand)
    assert standing(number, 0.95, facing(margin, number)) == wanted


def test_a_margin_of_superiority_keeps_its_side_in_every_analysis(first_page):
    jump = result("jump_to_reference", 0.85, 1.1, "Jump to reference")
    (row,), _ = first_page(PLAN + "analyses.tipping_point.margin = 0.8", result("primary", 0.4, 0.7), jump)
    assert "to rule out 0.8 or more" in row["Tested"]
    assert (row["Verdict"], row["Lost under"]) == ("Margin cleared", "Jump to reference")


def test_numbers_have_even_decimals_and_no_exponents():
    assert intervals([(0.075, -2.39e-5, 0.15)]) == ["0.075 (0.000, 0.150)"]
    assert intervals([(9.85, 8, 9.996), (12.3, 11, np.nan)]) == ["9.8 (8.0, 10.0)", "12.3 (11.0, –)"]
    assert [three_digits(np.exp(8)), three_digits(np.exp(-12)), as_multiple(1234.5)] == [
        "2980",
        "0.00000614",
        "× 1,234.50",
    ]


def test_long_text_leaves_room_for_each_word_of_a_heading_and_each_number():
    section = Section("Title")
    section.grid("", ["Analysis", "Subgroup", "Dropouts", "HR"], [["word " * 200, "a", "1", "0.75 (0.61, 0.92)"]], 2)
    (grid,) = section.blocks
    widths = ShownTable.widths(grid, 9.5)
    # In 9-point bold Times, "Subgroup" is 0.53 inches wide, and that interval 0.85. A cell's margins take 0.15.
    assert np.isclose(sum(widths), 9.5) and min(widths[1:3]) > 0.68 and widths[3] > 1.0


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("(reason not in ['completed', 'a < b']).fillna(False)", "reason is not “completed” or “a < b”"),
        ('`Why left` %in% c("A") & !is.na(x)', "Why left is “A” and x is recorded"),
        ("CNSR > 1 | AGE >= -65", "CNSR is above 1 or AGE is at least -65"),
        ("reason.isin(['a', 'b', 'c'])", "reason is “a”, “b” or “c”"),
        ("left", "left is true"),
    ],
)
def test_a_rule_is_put_into_words(rule, words):
    assert condition_in_words(rule) == words


def test_dates_are_in_words():
    assert expression_in_words("('2024-03-31' - start) / 30.4") == "(31 March 2024 minus start) divided by 30.4"
    said = " ".join(choices_in_words(parse_plan(f"{PLAN}data.cutoff = 2024-03-01".encode(), "plan")[0]))
    assert "the cut-off of 1 March 2024" in said and not re.search("[=~(]", said)
