"""What the analysis commands do. It is imported only when one runs."""

import dataclasses
import functools
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
import typer

from jaxsurv.cli._options import Choices, Reading
from jaxsurv.cli._output import check_writable, write_files
from jaxsurv.data._selection import chosen_rows, match_case, with_reference
from jaxsurv.data._untrusted import check_formula, check_terms
from jaxsurv.errors import DataError
from jaxsurv.report._draft import draft_plan
from jaxsurv.report._plan import Data, parse_plan
from jaxsurv.report._run import FILES, run_plan
from jaxsurv.report._words import choices_in_words
from jaxsurv.results._export import as_csv, as_png, flat

matplotlib.use("agg")


def say(text: str) -> None:
    """A paragraph."""
    typer.echo(textwrap.fill(text, 100) + "\n")


def _data(file: Path, reading: Reading, folder: Path = Path()) -> Data:
    """With paths from `folder`."""
    paths = {"file": file, "adsl": reading.adsl}
    found = {
        key: str(path if path.is_absolute() else Path(os.path.relpath(path, folder)))
        for key, path in paths.items()
        if path
    }
    return Data.model_validate(dataclasses.asdict(reading) | found)


def analyse(
    function: Callable[..., Any],
    file: Path,
    reading: Reading,
    formula: str,
    options: Mapping[str, Any],
    output: tuple[str, Path | None, str],
    references: Sequence[str] = (),
) -> None:
    """Run one function on a file. `output` is the name of its files, their folder, and the form to print."""
    name, out, form = output
    check_formula(formula)
    for key in ("censoring", "presmoother"):
        check_terms(options.get(key), f"--{key}")
    if out is not None:
        check_writable(out, [f"{name}.csv", f"{name}.png"])
    frame = functools.reduce(with_reference, references, _data(file, reading).read(Path()))
    frame = match_case(frame, [formula, reading.rows, *options.values()])
    result = function(formula, chosen_rows(frame, reading.rows), **options)
    table: pd.DataFrame = flat(result.summary())
    if out is not None:
        write_files(out, {f"{name}.csv": as_csv(table), f"{name}.png": as_png(result.plot())})
        typer.echo(f"Saved {name}.csv and {name}.png in {out}.", err=True)
    if form == "table":
        typer.echo(dataclasses.replace(result, warnings=()))
    else:
        typer.echo(
            as_csv(table).decode() if form == "csv" else table.to_json(orient="records", double_precision=15) + "\n",
            nl=False,
        )


def draft(file: Path, reading: Reading, choices: Choices, folder: Path) -> str:
    """A plan that will be kept in `folder`."""
    given = dataclasses.asdict(choices)
    frame = match_case(_data(file, reading).read(Path()), [reading.rows, *given.values()])
    return draft_plan(chosen_rows(frame, reading.rows), _data(file, reading, folder), given)


def show_guesses(content: bytes) -> None:
    """The choices of a drafted plan that decide its result."""
    lines = [f"  {line}" for line in choices_in_words(parse_plan(content, "plan.toml")[0])]
    typer.echo(
        "\n".join(["The plan is a draft. Check these choices, and correct any in plan.toml:", *lines, ""]), err=True
    )


def report(content: bytes, name: str, folder: Path, out: Path, beside: Mapping[str, bytes]) -> None:
    """Run a plan whose paths are from `folder`, and write its files and those `beside` in `out`."""
    check_writable(out, [*FILES, *beside])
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
