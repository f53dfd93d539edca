"""What the analysis commands do. It is imported only when one runs."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from jaxsurv.cli._options import Reading
from jaxsurv.cli._output import check_writable, draw_to_files, files_of_report, write_files
from jaxsurv.data import check_formula, check_terms, chosen_rows, match_case, with_reference
from jaxsurv.errors import DataError
from jaxsurv.report import Data
from jaxsurv.results import HypothesisTest, as_csv, as_png, flat


def data_table(file: Path, reading: Reading, folder: Path = Path()) -> Data:
    """The options as a plan's [data] table, with paths from `folder`."""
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
    for key in ("censoring", "presmoother", "analysis"):
        check_terms(options.get(key), f"--{key}")
    if out is not None:
        check_writable(out, [f"{name}.csv", f"{name}.png"])
        if f"{name}.csv" in files_of_report(out):
            raise DataError(f"{out / name}.csv belongs to the report in that folder. Choose another --out.")
    frame = data_table(file, reading).read(Path())
    for setting in references:
        frame = with_reference(frame, setting, formula)
    frame = match_case(frame, [formula, reading.rows, *options.values(), *(options.get("bootstrap_by") or ())])
    result = function(formula, chosen_rows(frame, reading.rows), **options)
    table: pd.DataFrame = flat(result.summary())
    if out is not None:
        draw_to_files()
        files = {f"{name}.csv": as_csv(table)}
        files |= {} if isinstance(result, HypothesisTest) else {f"{name}.png": as_png(result.plot())}
        write_files(out, files)
        typer.echo(f"Saved {' and '.join(files)} in {out}.", err=True)
    if form == "table":
        typer.echo(dataclasses.replace(result, warnings=()))
    else:
        typer.echo(
            as_csv(table).decode() if form == "csv" else table.to_json(orient="records", double_precision=15) + "\n",
            nl=False,
        )
