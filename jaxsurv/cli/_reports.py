"""What the commands that draft and run a plan do. It is imported only when one runs."""

import dataclasses
import textwrap
from collections.abc import Mapping
from pathlib import Path

import typer

from jaxsurv.cli._analyses import data_table
from jaxsurv.cli._options import Choices, Reading
from jaxsurv.cli._output import check_writable, draw_to_files, write_files
from jaxsurv.data._selection import chosen_rows, match_case
from jaxsurv.errors import DataError
from jaxsurv.report._draft import draft_plan
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._run import FILES, run_plan
from jaxsurv.report._words import choices_in_words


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


def report(content: bytes, name: str, folder: Path, out: Path, beside: Mapping[str, bytes]) -> None:
    """Run a plan whose paths are from `folder`, and write its files and those `beside` in `out`."""
    check_writable(out, [*FILES, *beside])
    draw_to_files()
    found = run_plan(content, name, folder)
    write_files(out, {**found.files, **beside}, retiring=FILES)
    for paragraph in found.conclusion:
        say(paragraph)
    typer.echo(f"Saved {out / 'report.html'}, with its tables, figures and manifest beside it.")


def write_plan(text: str, out: Path) -> None:
    """Never over another file."""
    try:
        with out.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise DataError(f"{out} exists. Move it, or choose another --out.") from None
    typer.echo(f"Saved {out}. Check it, then run: jaxsurv run {out} --out report", err=True)
