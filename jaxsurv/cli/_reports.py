"""What the commands that draft and run a plan do. It is imported only when one runs."""

import dataclasses
import shlex
import textwrap
from collections.abc import Collection, Mapping
from pathlib import Path

import typer

from jaxsurv.cli._analyses import data_table
from jaxsurv.cli._options import Choices, Reading
from jaxsurv.cli._output import as_written, check_writable, draw_to_files, write_files, write_new_file
from jaxsurv.data._selection import chosen_rows, match_case
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError, warn
from jaxsurv.report._draft import draft_plan
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import FILES, run_plan
from jaxsurv.report._words import choices_in_words

PLAN = "plan.toml"
"""The name of a plan that jaxsurv leaves beside its report."""


def say(text: str) -> None:
    """A paragraph."""
    typer.echo(textwrap.fill(text, 100) + "\n")


def draft(file: Path, reading: Reading, choices: Choices, folder: Path) -> str:
    """A plan that will be kept in `folder`."""
    given = dataclasses.asdict(choices)
    frame = match_case(data_table(file, reading).read(Path()), [reading.rows, *given.values()])
    return draft_plan(chosen_rows(frame, reading.rows), data_table(file, reading, folder), given)


def show_guesses(content: bytes) -> None:
    """The choices of a drafted plan that decide its result."""
    lines = [f"  {line}" for line in choices_in_words(parse_plan(content, "plan.toml")[0])]
    typer.echo(
        "\n".join(["The plan is a draft. Check these choices, and correct any in plan.toml:", *lines, ""]), err=True
    )


def read_plan(path: Path) -> bytes:
    """The plan's file."""
    if path.is_dir() or not path.exists():
        raise DataError(f"There is no plan at {path}. To draft one: jaxsurv init DATA_FILE --out {path.name or PLAN}")
    return path.read_bytes()


def _is_another_plan(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() != content


def report(
    content: bytes, name: str, folder: Path, out: Path, beside: Mapping[str, bytes], own: Collection[str] = ()
) -> None:
    """Run a plan whose paths are from `folder`, and write its files and those `beside` in `out`.

    What the new report makes stale goes: the rest of an earlier report, its plan, and the picture of a table that is
    replaced. A plan that the user wrote or edited stays, and so does the work of other commands; both are pointed out.
    `own` names files that this command has already written there.
    """
    check_writable(out, [*FILES, *beside])
    draw_to_files()
    found = run_plan(content, name, folder)
    ours, other_plan = as_written(out), PLAN not in beside and _is_another_plan(out / PLAN, content)
    stale = ours & ({"sensitivity.png", PLAN} if other_plan else {"sensitivity.png"})
    write_files(out, {**found.files, **beside}, retiring=[*FILES, *stale])
    if other_plan and PLAN not in stale:
        warn(f"{out / PLAN} is not the plan of this report, which is {folder / name}. It is yours, so it stays.")
    inputs = {path.name for path in parse_plan(content, name)[0].data.paths(folder)}
    if others := sorted(ours - {*FILES, *stale, *inputs, *beside, *own, PLAN}):
        typer.echo(f"Not part of this report, but left in {out} from other commands: {listing(others)}.", err=True)
    for paragraph in found.conclusion:
        say(paragraph)
    typer.echo(f"Saved {out / 'report.html'}, with its tables, figures and manifest beside it.")


def first_report(content: bytes, out: Path) -> None:
    """Run a draft, which is saved only with its report. So a failure must say how to come by it."""
    check_writable(out, FILES)
    try:
        report(content, PLAN, Path(), out, {PLAN: content})
    except DataError as error:
        advice = "To edit the plan, save it: run this again with init in place of report, and --out plan.toml."
        raise type(error)(f"{error}\n{advice}") from None


def write_plan(text: str, out: Path) -> None:
    """Never over another file."""
    write_new_file(out, text.encode())
    typer.echo(f"Saved {out}. Check it, then run: jaxsurv run {shlex.quote(str(out))} --out report", err=True)
