"""`jaxsurv verify`: is a report as it was written, and does its plan still give it?"""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

import typer
from pydantic import BaseModel, Field, ValidationError

from jaxsurv import __version__
from jaxsurv.cli._differences import (
    TOLERANCE,
    difference,
    difference_across_versions,
    is_table,
    read_cells,
    without_imputation,
)
from jaxsurv.cli._output import draw_to_files
from jaxsurv.data import listing, parse_formula, plural
from jaxsurv.errors import DataError, gathering_warnings
from jaxsurv.report import MANIFEST_VERSION, Plan, as_toml, checksum, inputs_of, parse_plan, run_plan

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


def _with_released_model(converted: str) -> bytes:
    """Return a converted plan that asks for the model for dropouts that was the default when it was written."""
    keys = tomllib.loads(converted)
    keys["dropout"] = {"tail": "zero", "proportional": True} | keys.get("dropout", {})
    return as_toml(keys).encode()


def _is_reproducible(plan: Plan) -> bool:
    """Return whether that model is all that has been corrected among the analyses that the plan asks for."""
    asked, (outcome, _) = plan.analyses, parse_formula(plan.model.formula)
    shapes = outcome.competing, outcome.start, plan.model.weights, plan.model.imputes, plan.dropout.tail == "constant"
    others = asked.risk_score, asked.bayesian, asked.scenarios, asked.tipping_point and asked.tipping_point.margin
    return not any((*shapes, *others)) and set(asked.reference.methods if asked.reference else ()) <= {
        "jump_to_reference"
    }


def _compare(
    stored: Mapping[str, bytes], rerun: Mapping[str, bytes], same_version: bool, may_move: bool
) -> tuple[list[str], list[str]]:
    """Return the differences that nothing explains, and the tables that a later version cannot give again."""
    problems, unchecked = [], []
    for name, content in stored.items():
        if name not in rerun:
            problems += [f"The rerun does not write {name}."] if same_version else []
            unchecked += [name] if is_table(name) else []
        elif is_table(name) and content != rerun[name] and (same_version or name != "diagnostics.csv"):
            tables = read_cells(name, content), read_cells(name, rerun[name])
            said = (difference if same_version else difference_across_versions)(*tables)
            is_cut = name == "tipping_map.csv" and len(tables[0]) > len(tables[1])  # as where nothing can tip
            if said and (may_move or (is_cut and not same_version)):
                said = difference_across_versions(*without_imputation(name, *tables))
                unchecked.append(name)
            problems += [f"{name} {said}."] if said else []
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
    plan, text = parse_plan(path.read_bytes(), name)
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
    same_version = written_by == __version__
    # A plan of the present version cannot be from before the correction, whatever its manifest says.
    corrected = not same_version and written_by in _UNCORRECTED and plan.converted_from is not None
    draw_to_files()
    with gathering_warnings():  # the report lists them
        try:
            rerun = run_plan(_with_released_model(text) if corrected else path.read_bytes(), name, path.parent).files
        except DataError as error:
            raise DataError(f"Although {whole}, jaxsurv {__version__} cannot rerun the plan. {error}") from None
        if corrected:  # Those releases numbered the files of a lone comparison too.
            rerun = {each.replace(".", "-1."): content for each, content in rerun.items()} | rerun
        may_move = corrected and not all(map(_is_reproducible, plan.endpoints.values()))
        problems, unchecked = _compare(stored, rerun, same_version, may_move)
    if problems and corrected:
        problems.append(f"The rerun has the model of jaxsurv {written_by}, so its correction does not explain this.")
    _stop_at(problems)
    model = f" with the model of jaxsurv {written_by}" if corrected else ""
    typer.echo(
        f"{'Verified in part' if unchecked else 'Verified'}: {whole}, and a rerun{model} gives the numbers of "
        f"{'the analyses of the observed data' if unchecked else 'every table'} to within {TOLERANCE:g}."
    )
    if unchecked:
        typer.echo(
            f"Only the checksums vouch for the rest of {listing(unchecked, 20)}: jaxsurv {__version__} has corrected "
            "those methods, or no longer writes those results."
        )
    if corrected:
        typer.echo(
            f"The default model for dropouts has been corrected since jaxsurv {written_by}, so the same plan now gives "
            "other imputed results. Run it again, into another folder, for the corrected ones."
        )
    elif unlike := [each for each in stored if not is_table(each) and stored[each] != rerun.get(each)]:
        typer.echo(f"The rerun's bytes differ in {listing(unlike)}, as they may with other versions, fonts or dates.")
