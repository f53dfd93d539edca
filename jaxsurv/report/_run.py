"""From a plan to the report's files."""

import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from jaxsurv import __version__
from jaxsurv.errors import options_spelt, warn
from jaxsurv.report import _sections as sections
from jaxsurv.report._document import Section, render
from jaxsurv.report._findings import Findings, find
from jaxsurv.report._methods import methods
from jaxsurv.report._plan import Plan, parse_plan
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import choices_in_words

MANIFEST_VERSION = 1
_TABLES = (
    "subjects censoring dropout_model primary medians sensitivity tipping_point benchmarks tipping_map "
    "proportional_hazards diagnostics"
)
_FIGURES = "dropout survival forest bayesian tipping_point tipping_map residuals"
FILES = (
    "report.html",
    "manifest.json",
    *(f"{name}.csv" for name in _TABLES.split()),
    *(f"{name}.png" for name in _FIGURES.split()),
)
"""All that a run may write."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "pandas", "scipy", "formulaic", "numpyro", "optax", "pyreadstat")


class Report(NamedTuple):
    """The files by name, and the conclusion's paragraphs."""

    files: dict[str, bytes]
    conclusion: list[str]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def run_plan(content: bytes, name: str, folder: Path) -> Report:
    """Check the whole plan, run it, and make its files. Nothing is written."""
    plan, text = parse_plan(content, name)
    with options_spelt(plan.spellings()):
        return _run(plan, text, {name: hashlib.sha256(content).hexdigest()}, folder)


def _run(plan: Plan, text: str, source: dict[str, str], folder: Path) -> Report:
    findings = Findings()
    with findings.step("The data"):
        trial = Trial.read(plan, folder)
    paths = plan.data.paths(folder)
    inputs = {path.name: _checksum(path) for path in paths}
    if len(inputs) < len(paths):
        inputs = {
            str(name): _checksum(path) for name, path in zip((plan.data.file, plan.data.adsl), paths, strict=True)
        }
    find(trial, findings)
    with findings.step("The tables and figures"):
        body = [
            part(trial, findings)
            for part in (sections.censoring, sections.primary, sections.sensitivity, sections.tipping)
        ]
        body += [sections.diagnostics(trial, findings)]
    conclusion = sections.conclusion(trial, findings)
    said = [block["text"] for block in conclusion.blocks]
    if findings.warnings:
        conclusion.say(f"Read this with the section Warnings, which has {len(findings.warnings)}.")
    provenance = Section("Inputs")
    provenance.items([f"{file}, SHA-256 {checksum}" for file, checksum in inputs.items()])
    parts = [conclusion, *body, sections.warnings(findings), methods(trial, findings), provenance]
    files = {file: content for part in parts for file, content in part.files.items()}
    subtitle = f"{len(trial.sample):,} subjects and {trial.sample.event.sum():,} events, from {' and '.join(inputs)}."
    shown = [part for part in parts if part.blocks]
    guesses = choices_in_words(plan) if plan.drafted else []
    files["report.html"] = render(title=plan.title, subtitle=subtitle, guesses=guesses, sections=shown, plan=text)
    manifest = {
        "version": MANIFEST_VERSION,
        "plan": source,
        "inputs": inputs,
        "seed": plan.seed,
        "imputations": plan.imputations,
        "versions": {"jaxsurv": __version__, "python": platform.python_version()}
        | {each: metadata.version(each) for each in _LIBRARIES},
        "outputs": {file: hashlib.sha256(content).hexdigest() for file, content in sorted(files.items())},
        "warnings": list(findings.warnings),
    }
    for message, steps in findings.warnings.items():
        warn(f"{', '.join(steps)}: {message}")
    return Report(files | {"manifest.json": json.dumps(manifest, indent=1, ensure_ascii=False).encode()}, said)
