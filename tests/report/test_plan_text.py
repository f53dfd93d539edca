"""A plan as editors and web pages leave it."""

import pytest

from jaxsurv.report._plan import parse_plan
from tests.support import refused

PLAN = """version = 1
[data]
file = "trial.csv"
[model]
formula = "Surv(time, event) ~ arm"
arm = "arm"
reference = 0
[dropout]
who = "True"
"""


@pytest.mark.parametrize("newline", ["\r", "\r\n"])
def test_line_endings(newline):
    assert parse_plan(PLAN.replace("\n", newline).encode(), "plan")[0] == parse_plan(PLAN.encode(), "plan")[0]


@pytest.mark.parametrize(
    ("old", "new", "fact"),
    [
        ("arm =", "arm\xa0=", "no-break"),
        ('"True"', "“True”", "curly quotes"),
        ("trial.csv", r"C:\Users\trial.csv", "single quotes"),
        ("version", "```toml\nversion", "The line is: ```toml"),
        ("version", "```\nversion", "the fence of a Markdown block"),
        ("version = 1", 'version = "1"', "version is '1'. Input should be a valid integer"),
    ],
)
def test_a_slip_is_named(old, new, fact):
    with refused(fact):
        parse_plan(PLAN.replace(old, new).encode(), "plan")
