"""The commands and their options."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated, Literal

import typer

import jaxsurv as js
from jaxsurv.cli._options import (
    AppliesTo,
    Cause,
    Completing,
    DraftChoices,
    End,
    File,
    Format,
    Formula,
    Id,
    Imputations,
    Missing,
    Out,
    Proportional,
    Reading,
    Reference,
    Seed,
    Shapes,
    Weights,
    Where,
    completes_follow_up,
    drafts_a_plan,
    numbers,
    reads_a_file,
    takes_shapes,
)
from jaxsurv.cli._output import check_folder, check_new_file, check_writable
from jaxsurv.errors import options_spelt

_OWN_NAMES = {
    "m": "imputations",
    "methods": "method",
    "hazard_ratio": "hazard_ratios",
    "where": "dropouts",
    "limit": "limits",
}
"""The library's options that have another name in a command."""
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        from jaxsurv.native import obstacle

        form = f"JAX, without the native kernel: {reason}" if (reason := obstacle()) else "the native kernel"
        typer.echo(f"jaxsurv {js.__version__}\nOn a CPU, Cox models are fitted by {form}.")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version, and whether the native kernel is in use.",
        ),
    ] = False,
) -> None:
    """Survival analysis when censoring cannot be trusted. Start with `jaxsurv demo`."""
    command = context.command.get_command(context, context.invoked_subcommand)  # type: ignore[attr-defined]
    flags = {option.name: option.opts[0] for option in command.params if option.opts[0].startswith("--")}
    flags |= {name: flags[renamed] for name, renamed in _OWN_NAMES.items() if renamed in flags}
    if "engine" in flags:  # the Bayesian engine's warnings name settings that only a plan has
        flags |= {name: f"sampler.{name} in a plan" for name in ("warmup", "draws", "target_accept")}
    context.with_resource(options_spelt(flags))


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for the report, figures and tables.")] = Path("jaxsurv-demo"),
) -> None:
    """Run a γ sensitivity analysis on the Mayo Clinic PBC trial, and write a whole report on a simulated one."""
    check_folder(out)
    from jaxsurv.cli._demo import run_demo

    run_demo(out)


@app.command()
def run(
    plan: Annotated[Path, typer.Argument(help="A TOML plan; `jaxsurv init` drafts one.")],
    out: Annotated[Path, typer.Option(help="The folder for the report.")] = Path("jaxsurv-report"),
) -> None:
    """Run a plan, and write its report: one HTML file, with its tables, figures and manifest beside it."""
    check_folder(out)
    from jaxsurv.cli import _reports

    _reports.report(_reports.read_plan(plan), plan.name, plan.parent, out, {})


@app.command()
def verify(
    folder: Annotated[Path, typer.Argument(help="The folder of a report.")],
    plan: Annotated[Path | None, typer.Option(help="The report's plan, if it has moved.")] = None,
) -> None:
    """Check a report's files against its manifest, then rerun its plan and compare. A difference gives status 1."""
    from jaxsurv.cli import _verify

    _verify.verify(folder, plan)


@app.command()
@reads_a_file
@drafts_a_plan
def init(
    file: File,
    reading: Reading,
    choices: DraftChoices,
    out: Annotated[Path | None, typer.Option(help="The file for the plan; by default it is printed.")] = None,
) -> None:
    """Draft a commented plan from a file's columns."""
    if out is not None:
        check_new_file(out)
    from jaxsurv.cli import _reports

    text = _reports.draft(file, reading, choices, Path() if out is None else out.parent)
    if out is None:
        typer.echo(text.encode(), nl=False)
    else:
        _reports.write_plan(text, out)
    _reports.show_dropouts(text.encode(), Path() if out is None else out.parent, doubts=True)


@app.command()
@reads_a_file
@drafts_a_plan
def report(
    file: File,
    reading: Reading,
    choices: DraftChoices,
    out: Annotated[Path, typer.Option(help="The folder for the report.")] = Path("jaxsurv-report"),
) -> None:
    """From a trial's file to a first report: draft a plan and run it. The plan is saved, for you to correct."""
    check_writable(out, ["plan.toml"])
    from jaxsurv.cli import _reports

    absolute = dataclasses.replace(reading, adsl=reading.adsl and reading.adsl.resolve())
    content = _reports.draft(file.resolve(), absolute, choices, out).encode()
    _reports.show_guesses(content)
    _reports.show_dropouts(content, Path(), doubts=False)
    _reports.first_report(content, out)


@app.command()
@reads_a_file
@takes_shapes
@completes_follow_up
def sensitivity(
    file: File,
    reading: Reading,
    shapes: Shapes,
    completing: Completing,
    formula: Formula,
    applies_to: AppliesTo,
    reference: Reference = None,
    gammas: Annotated[list[str] | None, typer.Option(help="As in -1 0 1, or -3:3:0.5. By default -3:10.")] = None,
    out: Out = None,
    form: Format = "table",
) -> None:
    """The Cox model when the hazard after censoring is multiplied by exp(gamma), for each gamma."""
    from jaxsurv.cli._analyses import run_on_file, shifting

    options = vars(shapes) | vars(completing)
    options |= {"applies_to": applies_to, "gammas": numbers("gammas", gammas or ["-3:10"])}
    sweep = functools.partial(shifting, js.gamma_sensitivity)
    run_on_file(sweep, file, reading, formula, options, ("sensitivity", out, form), reference or ())


@app.command()
@reads_a_file
@takes_shapes
@completes_follow_up
def tipping(
    file: File,
    reading: Reading,
    shapes: Shapes,
    completing: Completing,
    formula: Formula,
    term: Annotated[str, typer.Option(help="The term whose significance is at stake, such as the arm.")],
    applies_to: AppliesTo,
    reference: Reference = None,
    test: Literal["cox", "logrank", "rmst"] = "cox",
    tau: Annotated[float | None, typer.Option(help="The horizon of the restricted mean.")] = None,
    margin: Annotated[float | None, typer.Option(help="For non-inferiority: a hazard ratio, or a difference.")] = None,
    level: Annotated[float, typer.Option(help="Of the two-sided interval.")] = 0.95,
    analysis: Annotated[str | None, typer.Option(help="The terms of the test, if not the formula's.")] = None,
    out: Out = None,
    form: Format = "table",
) -> None:
    """The gamma at which a conclusion is lost."""
    from jaxsurv.cli._analyses import run_on_file, shifting

    options = vars(shapes) | vars(completing) | {"term": term, "applies_to": applies_to}
    options |= {"test": test, "tau": tau, "margin": margin, "level": level, "analysis": analysis}
    search = functools.partial(shifting, js.tipping_point)
    run_on_file(search, file, reading, formula, options, ("tipping", out, form), reference or ())


@app.command()
@reads_a_file
@takes_shapes
@completes_follow_up
def robustness(
    file: File,
    reading: Reading,
    shapes: Shapes,
    completing: Completing,
    formula: Formula,
    term: Annotated[str, typer.Option(help="The column whose groups are compared, such as the arm.")],
    estimand: Literal["hazard_ratio", "logrank", "rmst", "survival", "cumulative_incidence"] = "hazard_ratio",
    at: Annotated[float | None, typer.Option(help="The time at which a curve is read, or its area ends.")] = None,
    adjust: Annotated[
        Literal["standardised", "doubly_robust"] | None,
        typer.Option(help="Adjust the curves for the formula's other terms, in this way."),
    ] = None,
    limits: Annotated[
        list[str] | None, typer.Option(help="Give the bounds at these limits, as in 1 2 5, in place of the value.")
    ] = None,
    applies_to: Annotated[str, typer.Option(help="Who may differ; by default every dropout.")] = "1",
    reference: Reference = None,
    margin: Annotated[float | None, typer.Option(help="For non-inferiority: a hazard ratio, or a difference.")] = None,
    level: Annotated[float, typer.Option(help="Of the two-sided interval.")] = 0.95,
    out: Out = None,
    form: Format = "table",
) -> None:
    """The least multiple of the hazard at which any pattern among the dropouts loses a conclusion."""
    from jaxsurv.cli._analyses import run_on_file, shifting, under_limits

    options = vars(shapes) | vars(completing) | {"term": term, "applies_to": applies_to, "estimand": estimand, "at": at}
    options |= {"adjust": adjust, "limits": limits and numbers("limits", limits), "margin": margin, "level": level}
    search = functools.partial(shifting, under_limits)
    run_on_file(search, file, reading, formula, options, ("robustness", out, form), reference or ())


@app.command()
@reads_a_file
def competing(
    file: File,
    reading: Reading,
    formula: Annotated[str, typer.Option(help='Such as "Competing(time, cause, censored=0) ~ arm".')],
    method: Literal["cumulative_incidence", "gray_test", "fine_gray", "cox"] = "cumulative_incidence",
    cause: Cause = None,
    times: Annotated[list[str] | None, typer.Option(help="Where to tabulate the curves, as in 12 24 36.")] = None,
    weights: Weights = None,
    id: Id = None,
    reference: Reference = None,
    out: Out = None,
    form: Format = "table",
) -> None:
    """The standard analyses of competing risks, which assume independent censoring."""
    from jaxsurv.cli._analyses import competing_risks, run_on_file

    options: dict[str, object] = {"method": method, "cause": cause, "weights": weights, "id": id}
    options["times"] = times and numbers("times", times)
    run_on_file(competing_risks, file, reading, formula, options, (method, out, form), reference or ())


@app.command()
@reads_a_file
def compare(
    file: File,
    reading: Reading,
    formula: Formula,
    times: Annotated[list[str], typer.Option(help="Where to tabulate the curves, as in 12 24 36.")],
    by: Annotated[str | None, typer.Option(help="A column, such as the arm, for separate curves.")] = None,
    censoring: Annotated[str | None, typer.Option(help="The terms of the censoring model, if they differ.")] = None,
    administrative: Annotated[
        str | None, typer.Option(help="Which of the censored merely reached the study's end, as an expression.")
    ] = None,
    method: Annotated[list[str] | None, typer.Option(help="Only this method. Repeat it for more.")] = None,
    imputations: Imputations = 100,
    seed: Seed = 0,
    out: Out = None,
    form: Format = "table",
) -> None:
    """The survival curve by Kaplan-Meier and by each method that allows for dependent censoring."""
    from jaxsurv.cli._analyses import run_on_file

    options: dict[str, object] = {"times": numbers("times", times), "by": by, "censoring": censoring, "methods": method}
    options |= {"administrative": administrative, "m": imputations, "seed": seed}
    run_on_file(js.compare_methods, file, reading, formula, options, ("compare", out, form))


@app.command()
@reads_a_file
def presmooth(
    file: File,
    reading: Reading,
    formula: Formula,
    method: Literal["presmoothed", "imputed", "kaplan_meier"] = "presmoothed",
    presmoother: Annotated[str | None, typer.Option(help="The terms that predict the indicator, or 'kernel'.")] = None,
    resamples: Annotated[int, typer.Option(help="Bootstrap samples, for the standard errors.")] = 500,
    seed: Seed = 0,
    out: Out = None,
    form: Format = "table",
) -> None:
    """Regression of log time when some censoring indicators are missing."""
    from jaxsurv.cli._analyses import run_on_file

    options = {"method": method, "presmoother": presmoother, "resamples": resamples, "seed": seed}
    run_on_file(js.presmoothed_regression, file, reading, formula, options, ("presmooth", out, form))


@app.command()
@reads_a_file
def bayes(
    file: File,
    reading: Reading,
    formula: Formula,
    applies_to: AppliesTo,
    hazard_ratios: Annotated[list[str], typer.Option(help="Quantiles of exp(gamma), as in 0.8 1.5 3.")],
    probabilities: Annotated[list[str] | None, typer.Option(help="Of those; by default 0.05 0.5 0.95.")] = None,
    prior_by: Annotated[str | None, typer.Option(help="A column whose levels each draw their own gamma.")] = None,
    where: Where = None,
    end: End = None,
    reference: Reference = None,
    proportional: Proportional = False,
    missing: Missing = "refuse",
    intervals: Annotated[
        int | None, typer.Option(help="Of the baseline hazard; by default chosen from the events.")
    ] = None,
    warmup: Annotated[int, typer.Option(help="Steps of each chain, to tune the sampler.")] = 500,
    draws: Annotated[int, typer.Option(help="Kept from each chain.")] = 1000,
    target_accept: Annotated[float, typer.Option(help="Nearer 1, the sampler takes smaller steps.")] = 0.85,
    seed: Seed = 0,
    out: Out = None,
    form: Format = "table",
) -> None:
    """One interval that carries a clinician's doubt about the hazard after censoring."""
    from jaxsurv.cli._analyses import run_on_file
    from jaxsurv.engines.bayes import elicit_from_lists

    chances = numbers("probabilities", probabilities or ["0.05 0.5 0.95"])
    prior = elicit_from_lists(chances, numbers("hazard-ratios", hazard_ratios))
    options = {"prior": prior, "prior_by": prior_by, "seed": seed, "intervals": intervals}
    options |= {"warmup": warmup, "draws": draws, "target_accept": target_accept}
    whom = {"applies_to": applies_to, "where": where, "end": end, "missing": missing, "proportional": proportional}
    run_on_file(js.bayesian_sensitivity, file, reading, formula, options | whom, ("bayes", out, form), reference or ())


@app.command()
def reproduce(
    paper: Annotated[
        Literal["hsu2006", "hsu2015", "jackson2014", "mendonca2011"], typer.Argument(help="Whose tables.")
    ],
    replicates: Annotated[int | None, typer.Option(help="By default, as many as in the paper.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the tables; by default jaxsurv-PAPER.")] = None,
    seed: Seed = 0,
    table: Annotated[
        list[str] | None, typer.Option(help="Only this table, such as IV or 3. Repeat it for more.")
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A folder in which to keep, and resume, the work.")] = None,
) -> None:
    """Run a paper's simulation studies, and compare each cell of its tables with ours."""
    out = out or Path(f"jaxsurv-{paper}")
    check_folder(out)
    if checkpoint is not None:
        check_folder(checkpoint, flag="--checkpoint")
    from jaxsurv.cli._reproduce import run_reproduce

    run_reproduce(paper, replicates, out, seed, table, checkpoint)
