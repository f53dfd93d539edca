"""From a plan to the report's files."""

import contextlib
import contextvars
import hashlib
import json
import platform
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxsurv import __version__
from jaxsurv.data import listing, plural
from jaxsurv.errors import DataError, gathering_warnings, options_spelt, warn
from jaxsurv.estimators.standard import cox
from jaxsurv.report._analyses import find
from jaxsurv.report._comparisons import Comparison, StepWarnings, read_comparisons
from jaxsurv.report._completed import completed_files
from jaxsurv.report._conclusion import paragraphs
from jaxsurv.report._document import Document, Picture, Section
from jaxsurv.report._keys import Plan
from jaxsurv.report._methods import methods
from jaxsurv.report._plan import parse_plan
from jaxsurv.report._readers import readers_sections
from jaxsurv.report._sections import details
from jaxsurv.report._summary import fitted, headlines, results, summary
from jaxsurv.report._trial import Trial
from jaxsurv.report._words import choices_in_words, conversion_in_words
from jaxsurv.report._writers import WRITERS, require_writers
from jaxsurv.results import as_csv
from jaxsurv.runtime import Sizes, one_shape, progress_bar

MANIFEST_VERSION = 1
_CONVERTED = "converted_plan.toml"
_MOST_PADDED = 5000
_TABLES = (
    "results subjects censoring censoring_windows dropout_model primary medians sensitivity tipping_point "
    "tipping_point_reference tipping_unknown benchmarks tipping_map proportional_hazards diagnostics "
    "assessments readers"
)
_FIGURES = (
    "dropout survival incidence forest bayesian tipping_point tipping_point_reference tipping_curves tipping_map "
    "residuals"
)
FILES = (
    "report.html",
    "manifest.json",
    _CONVERTED,
    *(f"{name}.csv" for name in _TABLES.split()),
    *(f"{name}.png" for name in _FIGURES.split()),
)
"""What any plan may write. Other formats, completed data and each comparison's numbered figures come beside these."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "pandas", "scipy", "formulaic", "numpyro", "optax", "pyreadstat")


class WrittenReport(NamedTuple):
    """The files by name, and the conclusion's paragraphs."""

    files: dict[str, bytes]
    conclusion: list[str]


def checksum(path: Path) -> str:
    """Return a file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def run_plan(content: bytes, name: str, folder: Path, place: str | None = None) -> WrittenReport:
    """Check the whole plan, run it, and make its files. Nothing is written. `place` is the plan's, from the report."""
    plan, text = parse_plan(content, name)
    require_writers(plan.output.formats)
    with options_spelt(plan.spellings()):
        source: dict[str, object] = {"plan": {name: hashlib.sha256(content).hexdigest()}, "plan_path": place or name}
        report = _run(plan, text, source, folder)
    if source["plan_path"] == _CONVERTED:  # an earlier report's file is now the plan, and must not go with that report
        report.files.setdefault(_CONVERTED, content)
    return report


def inputs_of(plan: Plan, folder: Path) -> dict[str, Path]:
    """Return the data's files, by their names; or as the plan has them, if two have the same name."""
    paths = {
        str(name): path
        for endpoint in plan.endpoints.values()
        for name, path in zip((endpoint.data.file, endpoint.data.adsl), endpoint.data.paths(folder), strict=False)
    }
    named = {path.name: path for path in paths.values()}
    return named if len(named) == len(paths) else paths


def _common_sizes(plan: Plan, comparisons: list[Comparison]) -> Sizes:
    """Return the sizes to which every comparison is padded, so that they share their compiled programs.

    Compiling for each size costs more than padding all to the largest, unless that is large. The sizes are 0 for a plan
    that may draw, so that its random numbers are those that the library gives for the same seed.
    """
    asked = [endpoint.analyses for endpoint in plan.endpoints.values()]
    draws = plan.output.completed or any(
        analyses.risk_score or analyses.bayesian or analyses.scenarios for analyses in asked
    )
    draws = draws or any(comparison.whole.shaped for comparison in comparisons)
    if draws or plan.engine != "analytic" or len(comparisons) == 1:
        return Sizes()
    trials = [
        comparison.trial
        for comparison in comparisons
        if comparison.trial and len(comparison.trial.sample) <= _MOST_PADDED
    ]
    # A slot is an event's time or a dropout's; or, in the curves of follow-up, any censored subject's.
    slots = [int(whom.sum()) for trial in trials for whom in (trial.sample.event | trial.dropout, ~trial.sample.event)]
    return Sizes(max((len(trial.sample) for trial in trials), default=0), max(slots, default=0))


def _analyse(plan: Plan, comparisons: list[Comparison]) -> None:
    """Give each comparison its findings or its failure. It is an error if none can be fitted."""
    with progress_bar(len(comparisons), "Analyses") as advance:
        for comparison in comparisons:
            try:
                if comparison.trial:
                    comparison.findings = find(comparison.trial, comparison.warnings, advance)
            except DataError as error:
                if len(comparisons) == 1:
                    raise
                comparison.failure = str(error)
    if not fitted(comparisons):
        raise DataError(f"No comparison can be fitted. The first is {comparisons[0].title}. {comparisons[0].failure}")


def _body(plan: Plan, comparisons: list[Comparison]) -> tuple[list[Section], dict[str, bytes]]:
    """Return each comparison's sections, and their files. A table has the rows of every comparison."""
    sections, files, tables = [], dict[str, bytes](), dict[str, list[pd.DataFrame]]()
    alone = len(comparisons) == 1
    for place, comparison in enumerate(comparisons, start=1):
        suffix, keys = "" if alone else f"-{place}", comparison.keys
        head = Section(comparison.title if alone else f"{place}. {comparison.title}")
        sections.append(head)
        if comparison.trial is None or comparison.findings is None:
            head.say(f"This comparison could not be fitted. {comparison.failure}")
            continue
        for text in [comparison.about, *paragraphs(comparison.trial, comparison.findings)]:
            head.say(text)
        for part in details(comparison, comparison.trial, comparison.findings, alone):
            sections.append(part)
            files |= {f"{name}{suffix}.png": content for name, content in part.pictures.items()}
            for name, table in part.tables.items():
                tables.setdefault(name, []).append(table.assign(**keys)[[*keys, *table.columns]])
        if plan.output.completed:
            files |= completed_files(comparison, comparison.trial, comparison.findings, plan.output.completed, suffix)
    for part in readers_sections(comparisons):
        sections.append(part)
        for name, table in part.tables.items():
            tables.setdefault(name, []).append(table)
    files |= {f"{name}.csv": as_csv(pd.concat(parts, ignore_index=True)) for name, parts in tables.items()}
    return sections, files | {"results.csv": as_csv(results(comparisons))}


def _warnings(comparisons: list[Comparison], warnings: StepWarnings) -> list[str]:
    """Return each distinct warning once, after the names of the steps that gave it."""
    for place, comparison in enumerate(comparisons, start=1):
        for message, steps in comparison.warnings.items():
            named = [f"Comparison {place} ({', '.join(dict.fromkeys(steps))})"] if len(comparisons) > 1 else steps
            warnings.setdefault(message, []).extend(named)
    return [f"{', '.join(dict.fromkeys(steps))}: {message}" for message, steps in warnings.items()]


def _run(plan: Plan, text: str, source: dict[str, object], folder: Path) -> WrittenReport:
    """Run a checked plan, whose `text` the report quotes. `source` has the manifest's entries on the plan's file."""
    warnings = StepWarnings()
    comparisons = read_comparisons(plan, folder, warnings)
    inputs = {name: checksum(path) for name, path in inputs_of(plan, folder).items()}
    with one_shape(sizes := _common_sizes(plan, comparisons)):
        with _working_ahead(comparisons, len(comparisons) == 1 or sizes.rows > 0):
            _analyse(plan, comparisons)
        sections, files = _body(plan, comparisons)
    lines, size = _warnings(comparisons, warnings), plural(len(comparisons), "comparison")
    said = shown_first = headlines(comparisons) if len(comparisons) > 1 else []
    if len(comparisons) == 1:  # its own section follows the first page at once
        _, trial, findings = fitted(comparisons)[0]
        said, size = paragraphs(trial, findings), f"{trial.size:,} subjects and {trial.sample.event.sum():,} events"
    converted = [conversion_in_words(plan)] if plan.converted_from else []
    if converted:
        files[_CONVERTED] = text.encode()
    notice = [f"Read this with the section Warnings, which has {len(lines)}."] if lines else []
    sections.insert(0, summary(comparisons, shown_first + converted + notice))
    files["forest.png"] = sections[0].pictures["forest"]
    given, provenance = Section("Warnings"), Section("Inputs")
    given.items(lines or ["There were none."])
    provenance.items([f"{file}, SHA-256 {digest}" for file, digest in inputs.items()])
    shown = [
        section for section in (*sections, given, methods(plan, fitted(comparisons)), provenance) if section.blocks
    ]
    guesses = choices_in_words(plan) if plan.drafted else []
    document = Document(plan.title, f"{size}, from {listing(inputs)}.", guesses, shown, text)
    files |= {f"report.{form}": WRITERS[form](document) for form in dict.fromkeys(["html", *plan.output.formats])}
    manifest = {
        "version": MANIFEST_VERSION,
        **source,
        "inputs": inputs,
        "seed": plan.seed,
        "imputations": plan.imputations,
        "engine": plan.engine,
        "variance": "posterior" if plan.engine == "bayesian" else plan.variance,
        "versions": {"jaxsurv": __version__, "python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
        "outputs": {file: hashlib.sha256(content).hexdigest() for file, content in sorted(files.items())},
        "warnings": list(warnings),
    }
    for line in lines:
        warn(line)
    return WrittenReport(
        files | {"manifest.json": json.dumps(manifest, indent=1, ensure_ascii=False).encode()}, said + converted
    )


def _compile_ahead(trials: list[Trial]) -> None:
    """Run what later steps will run, to compile it. Whatever goes wrong is met again, and reported, by them."""
    with gathering_warnings(), contextlib.suppress(DataError):
        for trial in reversed(trials):  # one whose small strata share a baseline has programs of its own
            analysis = trial.analysis(trial.assumption("independent"))
            analysis.curves(trial.plan.model.arm)
            analysis.estimate(trial.estimand("hazard_ratio"))
        cox(trial.plan.model.formula, trial.frame, ties=trial.plan.model.ties).check_ph()


def _draw_survival(trial: Trial) -> tuple[Picture, list[str]]:
    with gathering_warnings() as said:
        axes = trial.curves.plot(level=trial.plan.model.confidence)
        axes.set_xlabel(trial.time_label)
        return Picture.of(axes), said


@contextlib.contextmanager
def _working_ahead(comparisons: list[Comparison], alike: bool) -> Iterator[None]:
    """Give each comparison its Kaplan-Meier picture. Matplotlib is for one thread at a time, so draw nothing within.

    If the comparisons are padded `alike`, they share their programs, which are compiled too.
    """
    trials = [
        comparison.trial
        for comparison in comparisons
        if comparison.trial and comparison.trial.dropout.any() and not comparison.trial.shaped
    ]
    tipped = [trial for trial in trials if trial.plan.engine == "analytic" and trial.plan.analyses.tipping_point]
    # Reading a formula sets and restores the warning filters, which two threads at once can leave wrong.
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as compiler, ThreadPoolExecutor(1) as painter:
        if tipped and alike:
            compiler.submit(_compile_ahead, tipped)
        for comparison in comparisons:
            if comparison.trial and comparison.trial.has_survival_curves:
                comparison.survival = painter.submit(contextvars.copy_context().run, _draw_survival, comparison.trial)
        try:
            yield
        except BaseException:
            painter.shutdown(cancel_futures=True)
            raise
