"""`jaxsurv verify`: is a report as it was written, and does its plan still give it?"""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import typer
from pydantic import BaseModel, Field, ValidationError

from jaxsurv import __version__
from jaxsurv.arrays import Floats
from jaxsurv.cli._output import draw_to_files
from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.files import Source, read_source
from jaxsurv.report import MANIFEST_VERSION, checksum, inputs_of, parse_plan, run_plan
from jaxsurv.runtime import scratch_folder

TOLERANCE = 1e-6
_OBSERVED = (
    *("subjects.csv", "censoring.csv", "censoring_windows.csv", "dropout_model.csv"),
    *("primary.csv", "medians.csv", "proportional_hazards.csv"),
)
_NOT_IMPUTED = ("primary", "observed", "extremes", "next_visit", "Primary analysis")
"""The values of the column `analysis` in the rows that need no model for dropouts."""


def is_table(name: str) -> bool:
    """Return whether a file of this name holds rows and columns."""
    return name.endswith((".csv", ".xpt"))


def read_cells(name: str, content: bytes) -> pd.DataFrame:
    """Return a table as text, so that an id keeps its zeros and all its digits."""
    if name.endswith(".csv"):
        return pd.read_csv(io.BytesIO(content), dtype=object, keep_default_na=False)
    with scratch_folder() as folder:
        (path := Path(folder, Path(name).name)).write_bytes(content)
        table = read_source(Source(path)).astype(object)
    return table.where(table.notna(), "").map(str).astype(object)


def _numbers(cells: pd.Series) -> Floats:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)


def _agree(before: pd.Series, after: pd.Series) -> bool:
    """Return whether two columns agree: words and whole numbers exactly, and other numbers within the tolerance."""
    unlike = before.to_numpy() != after.to_numpy()
    old, new = _numbers(before[unlike]), _numbers(after[unlike])
    with np.errstate(invalid="ignore"):
        whole = (old % 1 == 0) & (new % 1 == 0)
    return bool(np.all(~whole & np.isclose(old, new, TOLERANCE, 1e-9)))


def difference(before: pd.DataFrame, after: pd.DataFrame) -> str | None:
    """Say how two tables of the same layout differ, if they do."""
    if len(before) != len(after) or list(before) != list(after):
        return "has other rows or columns in the rerun"
    columns = [name for name in before if not _agree(before[name], after[name])]
    return f"differs from the rerun in {listing(columns)}" if columns else None


def difference_across_versions(before: pd.DataFrame, after: pd.DataFrame) -> str | None:
    """Say which stored rows the rerun does not give, if any.

    Another version may reword a table and add to it, so each stored row's numbers need only be in some row.
    """
    shared = [name for name in before if name in after]
    if "DTYPE" in shared:
        compared = [name for name in ("USUBJID", "IMPNUM", "AVAL", "CNSR") if name in shared]
        return difference(before[compared], after[compared])
    filled = {name: before[name][before[name] != ""] for name in shared}
    numeric = [name for name, cells in filled.items() if len(cells) and not np.isnan(_numbers(cells)).any()]
    old, new = (np.array([_numbers(table[name]) for name in numeric]).T for table in (before, after))
    absent = [
        before.index[place] + 1
        for place, row in enumerate(old)
        if not np.isclose(row, new, TOLERANCE, 1e-9, equal_nan=True).all(axis=1).any()
    ]
    return f"has numbers that the rerun does not give, in row {listing(absent)}" if absent else None


def without_imputation(name: str, before: pd.DataFrame, after: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the parts of two versions of a table that do not depend on the model for dropouts."""
    if "DTYPE" in before and "DTYPE" in after and len(before) == len(after):
        observed = (before["DTYPE"] == "") & (after["DTYPE"] == "")
        return before[observed], after[observed]
    if name in _OBSERVED or "DTYPE" in before:
        return before, after
    return before[before["analysis"].isin(_NOT_IMPUTED)] if "analysis" in before else before[:0], after


class _Manifest(BaseModel):
    """The parts of a report's manifest.json that are checked."""

    version: int
    plan: dict[str, str] = Field(min_length=1, max_length=1)
    plan_path: str | None = None
    inputs: dict[str, str]
    outputs: dict[str, str] = Field(min_length=1)
    versions: dict[str, str]


def _read_manifest(folder: Path) -> _Manifest:
    if not (path := folder / "manifest.json").is_file():
        raise DataError(f"{folder} has no manifest.json. Give the folder of a report.")
    try:
        if (manifest := _Manifest.model_validate_json(path.read_bytes())).version == MANIFEST_VERSION:
            return manifest
    except ValidationError:
        pass
    raise DataError(f"{path} is damaged, or from a later jaxsurv.")


def _changed(name: str, path: Path | None, digest: str) -> Iterator[str]:
    if path is None or not path.is_file():
        yield f"{name} is missing."
    elif checksum(path) != digest:
        yield f"{name} is not the file that the manifest lists."


def _find_plan(folder: Path, manifest: _Manifest, given: Path | None) -> Path:
    ((name, digest),) = manifest.plan.items()
    places = [given] if given else [folder / (manifest.plan_path or name), folder / name, folder.parent / name]
    if not (existing := [path for path in places if path.is_file()]):
        raise DataError(f"The report's plan, {name}, is not at {places[0]}. Give its path with --plan.")
    return next((path for path in existing if checksum(path) == digest), existing[0])


def _compare(
    stored: Mapping[str, bytes], rerun: Mapping[str, bytes], same_version: bool
) -> tuple[list[str], list[str]]:
    """Return the differences that nothing explains, and the tables that this version does not give again in full.

    Another version may have another model for dropouts, or other random numbers. So of its tables, only what rests on
    the observed data alone must agree.
    """
    problems, unchecked = list[str](), list[str]()
    for name, content in stored.items():
        if name not in rerun and same_version:
            problems.append(f"The rerun does not write {name}.")
        elif name not in rerun and is_table(name):
            unchecked.append(name)
        elif is_table(name) and content != rerun[name] and (same_version or name != "diagnostics.csv"):
            tables = read_cells(name, content), read_cells(name, rerun[name])
            problem = (difference if same_version else difference_across_versions)(*tables)
            if problem and not same_version:
                problem = difference_across_versions(*without_imputation(name, *tables))
                unchecked.append(name)
            if problem:
                problems.append(f"{name} {problem}.")
    return problems, unchecked


def _stop_at(problems: list[str]) -> None:
    if problems:
        typer.echo("\n  ".join(["The report is not verified:", *problems]))
        raise typer.Exit(1)


def verify(folder: Path, given: Path | None) -> None:
    """Check the checksums, and only then rerun. Nothing is written."""
    manifest = _read_manifest(folder)
    _stop_at(
        [said for name, digest in manifest.outputs.items() for said in _changed(name, folder / Path(name).name, digest)]
    )
    ((name, digest),), path = manifest.plan.items(), _find_plan(folder, manifest, given)
    _stop_at(list(_changed(f"The plan {path}", path, digest)))
    plan = parse_plan(path.read_bytes(), name)[0]
    inputs = inputs_of(plan, path.parent)
    _stop_at(
        [
            said
            for file, digest in manifest.inputs.items()
            for said in _changed(f"The input {file}", inputs.get(file), digest)
        ]
    )
    written_by = manifest.versions.get("jaxsurv", "")
    stored = {file: (folder / Path(file).name).read_bytes() for file in manifest.outputs}
    whole = f"the plan, {plural(len(inputs), 'input')} and {plural(len(stored), 'file')} match the manifest"
    draw_to_files()
    with gathering_warnings():  # the report lists them
        try:
            rerun = run_plan(path.read_bytes(), name, path.parent).files
        except DataError as error:
            raise DataError(f"Although {whole}, jaxsurv {__version__} cannot rerun the plan. {error}") from None
        problems, unchecked = _compare(stored, rerun, written_by == __version__)
    _stop_at(problems)
    typer.echo(
        f"{'Verified in part' if unchecked else 'Verified'}: {whole}, and a rerun gives the numbers of "
        f"{'the analyses of the observed data' if unchecked else 'every table'} to within {TOLERANCE:g}."
    )
    if unchecked:
        typer.echo(
            f"Only the checksums vouch for the rest of {listing(unchecked, 20)}. The report is from jaxsurv "
            f"{written_by}, and {__version__} completes the dropouts' follow-up with another model or other random "
            "numbers. Run the plan again, into another folder, for its results."
        )
    elif unlike := [file for file in stored if not is_table(file) and stored[file] != rerun.get(file)]:
        typer.echo(f"The rerun's bytes differ in {listing(unlike)}, as they may with other versions, fonts or dates.")
