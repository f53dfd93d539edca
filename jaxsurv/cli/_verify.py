"""`jaxsurv verify`: is a report as it was written, and does its plan still give it?"""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import typer
from pydantic import BaseModel, Field, ValidationError

from jaxsurv import __version__
from jaxsurv.cli._output import draw_to_files
from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.report import MANIFEST_VERSION, checksum, inputs_of, parse_plan, run_plan

_TOLERANCE = 1e-6


class _Manifest(BaseModel):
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
    if not (found := [path for path in places if path.is_file()]):
        raise DataError(f"The report's plan, {name}, is not at {places[0]}. Give its path with --plan.")
    return next((path for path in found if checksum(path) == digest), found[0])


def _differences(name: str, stored: bytes, rerun: bytes | None, same_version: bool) -> Iterator[str]:
    """Another version of jaxsurv may word a table differently, so then only the numbers count."""
    if rerun is None:
        yield f"The rerun does not write {name}."
    elif stored != rerun and name.endswith(".csv") and (same_version or name != "diagnostics.csv"):
        before, after = (pd.read_csv(io.BytesIO(content), low_memory=False) for content in (stored, rerun))
        if len(before) != len(after) or not set(before) <= set(after):
            yield f"{name} has other rows or columns in the rerun."
            return
        numeric = before.select_dtypes("number").columns
        same = {
            column: np.allclose(
                before[column], pd.to_numeric(after[column], "coerce"), _TOLERANCE, 1e-9, equal_nan=True
            )
            if column in numeric
            else not same_version or before[column].equals(after[column])
            for column in before
        }
        if columns := [column for column in same if not same[column]]:
            yield f"{name} differs from the rerun in {listing(columns)}."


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
    draw_to_files()
    with gathering_warnings():  # the report lists them
        rerun = run_plan(path.read_bytes(), name, path.parent).files
    written_by, stored = (
        manifest.versions.get("jaxsurv"),
        {each: (folder / Path(each).name).read_bytes() for each in manifest.outputs},
    )
    same_version = written_by == __version__
    _stop_at([said for each in stored for said in _differences(each, stored[each], rerun.get(each), same_version)])
    typer.echo(
        f"Verified: the plan, {plural(len(inputs), 'input')} and "
        f"{plural(len(stored), 'file')} match the manifest, and a "
        f"rerun gives the numbers of every CSV table to within {_TOLERANCE:g}."
    )
    if unlike := [each for each in stored if not each.endswith(".csv") and stored[each] != rerun[each]]:
        typer.echo(f"The rerun's bytes differ in {listing(unlike)}, as they may with other versions, fonts or dates.")
