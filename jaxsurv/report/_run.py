"""From a plan to the report's files."""

import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from jaxsurv import __version__
from jaxsurv.errors import warn
from jaxsurv.report import _sections as sections
from jaxsurv.report._document import Section, render
from jaxsurv.report._findings import Findings, analyse
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._trial import Trial

MANIFEST_VERSION = 1
_TABLES = (
    "censoring dropout_model primary sensitivity tipping_point benchmarks tipping_map proportional_hazards diagnostics"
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
_JACKSON = "Jackson D, White IR, Seaman S, Evans H, Baisley K, Carpenter J (2014). Statistics in Medicine 33:4681–4694."
_ATKINSON = "Atkinson A, Kenward MG, Clayton T, Carpenter JR (2019). Pharmaceutical Statistics, doi:10.1002/pst.1954."
_HSU = "Hsu C-H, Taylor JMG, Hu C (2015). Statistics in Medicine 34:2768–2780."
_METHODS = {
    ("gamma", "tipping_point", "tipping_map"): (
        "In γ imputation (Jackson 2014) each imputation refitted the Cox model to a bootstrap sample and drew each "
        "dropout's time with the hazard multiplied by exp γ, using the same random numbers for every γ.",
        _JACKSON,
    ),
    ("tipping_point",): (
        "The tipping point is the γ nearest 0 at which the pooled interval reaches the null.",
        _JACKSON,
    ),
    ("jump_to_reference",): (
        "Under jump to reference (Atkinson 2019), dropouts took the reference arm's hazard.",
        _ATKINSON,
    ),
    ("copy_increments",): (
        "Under copy increments (Atkinson 2019), dropouts kept the hazard that they had reached and followed the "
        "reference arm's changes, from a Weibull model in each arm.",
        _ATKINSON,
    ),
    ("retrieved_dropout",): (
        "Under retrieved dropout, they took the hazard of those followed after stopping treatment.",
        "",
    ),
    ("jump_to_reference", "copy_increments"): (
        "Reference-based intervals use Rubin's variance, which is larger than the repeated-sampling variance.",
        "",
    ),
    ("kmi", "rsi", "corrected"): (
        "Risk-score imputation (Hsu 2015) drew each dropout's time from their 10 nearest neighbours in the "
        "same arm, on "
        "scores from Cox models for the event and for dropout.",
        _HSU,
    ),
    ("corrected",): ("Its corrected form shifts each donor's time, and rests on simulation and not on a proof.", ""),
    ("bayesian",): (
        "The Bayesian analysis sampled a proportional-hazards model with a piecewise-constant baseline by NUTS, drew γ "
        "from its prior, and mixed the Cox fits to 400 completed data sets.",
        "",
    ),
}


class Report(NamedTuple):
    """The files by name, and the conclusion's paragraphs."""

    files: dict[str, bytes]
    conclusion: list[str]


def _methods(trial: Trial, findings: Findings) -> Section:
    plan, section = trial.plan, Section("Methods")
    used = [entry for keys, entry in _METHODS.items() if findings.results.keys() & set(keys)]
    who = "All censored subjects" if plan.dropout.who == "True" else f"Censored subjects for whom {plan.dropout.who}"
    end = "the largest observed time" if plan.dropout.end is None else plan.dropout.end
    opening = (
        f"The primary analysis was the Cox model {plan.model.formula}, with Efron's rule for ties. {who} were "
        "counted as "
        f"dropouts. Their times were imputed {plan.imputations:,} times, up to the end of follow-up "
        f"({f'{end:g}' if isinstance(end, float) else end}), and the model was refitted and pooled by Rubin's rules."
    )
    section.say(
        " ".join(
            [opening, *(text for text, _ in used), f"The software was jaxsurv {__version__}, with seed {plan.seed}."]
        )
    )
    section.items(sorted({reference for _, reference in used if reference}))
    return section


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def run_plan(content: bytes, name: str, folder: Path) -> Report:
    """Check the whole plan, run it, and make its files. Nothing is written."""
    (plan, text), findings = parse_plan(content, name), Findings()
    with findings.step("The data"):
        trial = Trial.read(plan, folder)
    inputs = {path.name: _checksum(path) for path in plan.data.paths(folder)}
    analyse(trial, findings)
    with findings.step("The tables and figures"):
        body = [
            part(trial, findings)
            for part in (sections.censoring, sections.primary, sections.sensitivity, sections.tipping)
        ]
        body += [sections.diagnostics(findings)]
    conclusion = sections.conclusion(trial, findings)
    said = [block["text"] for block in conclusion.blocks]
    if findings.warnings:
        conclusion.say(f"Read the {'warning' if len(findings.warnings) == 1 else 'warnings'} below with this.")
    provenance = Section("Inputs")
    provenance.items([f"{file}, SHA-256 {checksum}" for file, checksum in inputs.items()])
    parts = [conclusion, *body, sections.warnings(findings), _methods(trial, findings), provenance]
    files = {file: content for part in parts for file, content in part.files.items()}
    subtitle = f"{len(trial.sample):,} subjects and {trial.sample.event.sum():,} events, from {' and '.join(inputs)}."
    shown = [part for part in parts if part.blocks]
    files["report.html"] = render(title=plan.title, subtitle=subtitle, drafted=plan.drafted, sections=shown, plan=text)
    manifest = {
        "version": MANIFEST_VERSION,
        "plan": {name: hashlib.sha256(content).hexdigest()},
        "inputs": inputs,
        "seed": plan.seed,
        "imputations": plan.imputations,
        "versions": {"jaxsurv": __version__, "python": platform.python_version()}
        | {each: metadata.version(each) for each in _LIBRARIES},
        "outputs": {file: hashlib.sha256(content).hexdigest() for file, content in sorted(files.items())},
        "warnings": list(findings.warnings),
    }
    for message in findings.warnings:
        warn(message)
    return Report(files | {"manifest.json": json.dumps(manifest, indent=1, ensure_ascii=False).encode()}, said)
