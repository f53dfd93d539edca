"""`jaxsurv verify`: is a report as it was written, and does its plan still give it?"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import typer
from pydantic import BaseModel, Field, ValidationError

from jaxsurv import __version__
from jaxsurv.cli._differences import TOLERANCE, difference, is_table, read_cells, without_imputation
from jaxsurv.cli._output import draw_to_files
from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.report import MANIFEST_VERSION, checksum, inputs_of, parse_plan, run_plan

_UNCORRECTED = ("0.1.0", "0.2.0")
"""The releases whose default model for dropouts has since been corrected."""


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


def _compare(
    stored: Mapping[str, bytes], rerun: Mapping[str, bytes], same_version: bool, corrected: bool
) -> tuple[list[str], list[str], list[str]]:
    """Return the differences that nothing explains, the tables that a correction has moved, and the files not rerun."""
    problems, moved, unmatched = [], [], []
    for name, content in stored.items():
        if name not in rerun:
            problems += [f"The rerun does not write {name}."] if same_version else []
            unmatched.append(name)
        elif is_table(name) and content != rerun[name] and (same_version or name != "diagnostics.csv"):
            tables = read_cells(name, content), read_cells(name, rerun[name])
            if (said := difference(*tables, same_version)) and corrected:
                said = difference(*without_imputation(name, *tables), same_version)
                said = said and f"{said}, where no correction of the method can explain it"
                moved.append(name)
            problems += [f"{name} {said}."] if said else []
    return problems, moved, unmatched


def _conclusion(whole: str, written_by: str, moved: list[str]) -> str:
    if not moved:
        return f"Verified: {whole}, and a rerun gives the numbers of its tables to within {TOLERANCE:g}."
    return (
        f"The report is as jaxsurv {written_by} wrote it: {whole}, and a rerun gives the analyses of the observed "
        f"data to within {TOLERANCE:g}.\nThe method has since been corrected: jaxsurv {__version__} has another "
        f"default model for dropouts, and gives other imputed results in {listing(moved, 20)}. Only the checksums "
        "vouch for the stored ones. Run the plan again, into another folder, for the corrected results."
    )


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
    stored = {each: (folder / Path(each).name).read_bytes() for each in manifest.outputs}
    whole = f"the plan, {plural(len(inputs), 'input')} and {plural(len(stored), 'file')} match the manifest"
    draw_to_files()
    with gathering_warnings():  # the report lists them
        try:
            rerun = run_plan(path.read_bytes(), name, path.parent).files
        except DataError as error:
            raise DataError(f"Although {whole}, jaxsurv {__version__} cannot rerun the plan. {error}") from None
        if plan.converted_from is not None:  # Version 2 numbered the files of a lone comparison too.
            rerun = {each.replace(".", "-1."): content for each, content in rerun.items()} | rerun
        # A plan of the present version cannot be from before the correction, whatever its manifest says.
        corrected = written_by != __version__ and written_by in _UNCORRECTED and plan.converted_from is not None
        problems, moved, unmatched = _compare(stored, rerun, written_by == __version__, corrected)
    _stop_at(problems)
    typer.echo(_conclusion(whole, written_by, moved))
    if unmatched:
        typer.echo(f"jaxsurv {__version__} does not write {listing(unmatched)}, so only the checksums vouch for those.")
    if unlike := [each for each in stored if not is_table(each) and stored[each] != rerun.get(each, stored[each])]:
        typer.echo(f"The rerun's bytes differ in {listing(unlike)}, as they may with other versions, fonts or dates.")
