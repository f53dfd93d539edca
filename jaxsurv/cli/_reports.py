"""What the commands that draft and run a plan do. It is imported only when one runs."""

import dataclasses
import os
import re
import shlex
import textwrap
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from jaxsurv.cli._analyses import data_table
from jaxsurv.cli._options import DraftChoices, Reading
from jaxsurv.cli._output import as_written, check_writable, draw_to_files, files_of_report, write_files, write_new_file
from jaxsurv.data import Table, chosen_rows, listing, match_case, suggestion
from jaxsurv.errors import DataError, gathering_warnings, options_spelt, warn
from jaxsurv.files import labels
from jaxsurv.report import (
    FILES,
    DataKeys,
    Endpoint,
    Trial,
    arm_heads,
    choices_in_words,
    draft_plan,
    inputs_of,
    is_adam,
    outcome_rows,
    parse_plan,
    run_plan,
)

PLAN = "plan.toml"
"""The name of a plan that jaxsurv leaves beside its report."""


def say(text: str) -> None:
    """Print a paragraph."""
    typer.echo(textwrap.fill(text, 100) + "\n")


def _endpoints(data: DataKeys) -> dict[str, dict[str, str]]:
    """Return the keys that choose each of ADaM's endpoints, by its name. One that has several readers is several."""
    with gathering_warnings():  # the file is read again
        records = data.records_in(Path()).rename(columns=str.upper)
    if not is_adam(records) or "PARAMCD" not in records:
        return {}
    table = Table.of(records)
    rows = pd.DataFrame(
        {name: labels(table, name) if name in table else "" for name in ("USUBJID", "PARAMCD", "PARQUAL")}
    )
    rows = rows if data.paramcd is None else rows[rows["PARAMCD"] == data.paramcd.strip()]
    if len(rows) and data.parqual is not None and data.parqual.strip() not in set(rows["PARQUAL"]):
        advice = suggestion(data.parqual, filter(None, rows["PARQUAL"]))
        raise DataError(f"--parqual is {data.parqual!r}, which no record of the chosen endpoints has. {advice}")
    endpoints = {}
    for code, its_rows in rows.groupby("PARAMCD", sort=False):
        readers = list(its_rows["PARQUAL"].unique())
        if data.parqual is not None and data.parqual.strip() in readers:
            endpoints[code] = {"paramcd": code, "parqual": data.parqual}
        elif its_rows.groupby("USUBJID")["PARQUAL"].nunique().max() > 1:
            endpoints |= {
                f"{code} ({reader or 'no PARQUAL'})": {"paramcd": code, "parqual": reader} for reader in readers
            }
        else:
            endpoints[code] = {"paramcd": code}
    return endpoints


def _with_cutoff(file: Path, reading: Reading, endpoints: Collection[Mapping[str, Any]]) -> Reading:
    """Return the reading options with ADaM's DCUTDT as the cut-off, if that gives each subject's planned end."""
    tables = [data_table(file, dataclasses.replace(reading, **keys)) for keys in endpoints or [{}]]
    with gathering_warnings():
        frame = tables[0].read(Path())
    if not is_adam(frame) or "DCUTDT" not in frame:
        return reading
    try:
        with gathering_warnings():
            for table in tables:
                table.model_copy(update={"cutoff": "DCUTDT"}).read(Path())
    except DataError as error:
        warn(f"DCUTDT is not taken as the cut-off. {error}")
        return reading
    return dataclasses.replace(reading, cutoff="DCUTDT")


def draft(file: Path, reading: Reading, choices: DraftChoices, folder: Path) -> str:
    """Return the text of a drafted plan that will be kept in `folder`."""
    given, chosen = dataclasses.asdict(choices), _endpoints(data_table(file, reading))
    if len(chosen) > 1:
        reading = dataclasses.replace(reading, paramcd=None, parqual=None)
    else:
        chosen = {}
    needs_end = choices.end is None or re.search(r"\bend\b", choices.end)
    if reading.cutoff is None and choices.time is None and needs_end:
        reading = _with_cutoff(file, reading, chosen.values())

    def rows_of(keys: Mapping[str, Any]) -> pd.DataFrame:
        frame = data_table(file, dataclasses.replace(reading, **keys)).read(Path())
        return chosen_rows(match_case(frame, [reading.rows, *given.values()]), reading.rows)

    endpoints = [Endpoint(name, keys, rows_of(keys)) for name, keys in chosen.items()]
    data = data_table(file, reading, folder).model_copy(update={"unit": choices.unit})
    return draft_plan(endpoints[0].frame if endpoints else rows_of({}), data, given, endpoints)


def show_dropouts(content: bytes, folder: Path, *, doubts: bool) -> None:
    """Print whom a draft counts as dropouts, so that a wrong guess is seen. A run gives the `doubts` itself."""
    for name, plan in parse_plan(content, PLAN)[0].endpoints.items():
        with gathering_warnings() as said, options_spelt(plan.spellings()):
            try:
                trial = Trial.read(plan, folder)
            except DataError as error:
                said.append(f"As it stands, {f'the endpoint {name}' if name else 'this draft'} cannot be run. {error}")
            else:
                rows = list(outcome_rows(trial))
                table = pd.DataFrame(
                    [row[1:] for row in rows], [row[0].replace("\u2003", "  ") for row in rows], arm_heads(trial)
                )
                typer.echo(
                    f"How follow-up ended{f' in {name}' if name else ''}, as n (%):\n{table.to_string()}\n", err=True
                )
        for message in said if doubts else ():
            warn(message)


def show_guesses(content: bytes) -> None:
    """Print the choices of a drafted plan that decide its result."""
    lines = [f"  {line}" for line in choices_in_words(parse_plan(content, "plan.toml")[0])]
    advice = "The plan is a draft. Check these choices, and correct any in a copy of plan.toml, for `jaxsurv run`:"
    typer.echo("\n".join([advice, *lines, ""]), err=True)


def read_plan(path: Path) -> bytes:
    """Return the bytes of a plan's file, or say how to draft one."""
    if path.is_dir() or not path.exists():
        raise DataError(f"There is no plan at {path}. To draft one: jaxsurv init DATA_FILE --out {path.name or PLAN}")
    return path.read_bytes()


def _path_from(folder: Path, path: Path) -> str:
    """Return a path from `folder`, or an absolute one if the two are on different drives."""
    try:
        return Path(os.path.relpath(path.absolute(), folder.resolve())).as_posix()
    except ValueError:
        return path.resolve().as_posix()


def _is_another_plan(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() != content


def report(
    content: bytes, name: str, folder: Path, out: Path, beside: Mapping[str, bytes], written: Collection[str] = ()
) -> None:
    """Run a plan whose paths are from `folder`, and write its files and those `beside` in `out`.

    What the new report makes stale goes: the rest of an earlier report, its plan, and the picture of a table that is
    replaced. A plan that the user wrote or edited stays, and so does the work of other commands; both are pointed out.
    `written` names files that this command has already written there.
    """
    plan = parse_plan(content, name)[0]
    check_writable(out, [*FILES, *beside, *(f"report.{form}" for form in plan.output.formats)])
    draw_to_files()
    finished = run_plan(content, name, folder, name if name in beside else _path_from(out, folder / name))
    ours, other_plan = as_written(out), PLAN not in beside and _is_another_plan(out / PLAN, content)
    stale = ours & {"sensitivity.png", *files_of_report(out), *([PLAN] if other_plan else [])}
    write_files(out, {**finished.files, **beside}, retiring=[*FILES, *stale])
    if other_plan and PLAN not in stale:
        warn(f"{out / PLAN} is not the plan of this report, which is {folder / name}. It is yours, so it stays.")
    inputs = {path.name for path in inputs_of(plan, folder).values()}
    if others := sorted(ours - {*FILES, *stale, *inputs, *beside, *written, PLAN}):
        typer.echo(f"Not part of this report, but left in {out} from other commands: {listing(others)}.", err=True)
    for paragraph in finished.conclusion:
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
    """Save a drafted plan, and never over another file."""
    write_new_file(out, text.encode())
    typer.echo(f"Saved {out}. Check it, then run: jaxsurv run {shlex.quote(str(out))} --out report", err=True)
