"""Running the command in a test."""

import sys

import pytest

from jaxsurv.cli import main

FORMULA = "Surv(time, event) ~ arm + severity"
PLAN = f"""version = 3
imputations = 20
data.file = "trial.csv"
model = {{formula = "{FORMULA}", arm = "arm", reference = 0}}
dropout = {{who = "reason == 'withdrew'", end = "end"}}
"""


def command(*arguments):
    """The exit status of the command, run in this process."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["jaxsurv", *map(str, arguments)])
        main()
    return ended.value.code


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
