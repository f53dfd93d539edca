"""The commands and their options."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxsurv import __version__
from jaxsurv.errors import JaxsurvError, JaxsurvWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxsurv {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Survival analysis when censoring cannot be trusted."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for the figure and the table.")] = Path("jaxsurv-demo"),
) -> None:
    """Run a γ sensitivity analysis on the Mayo Clinic PBC trial, print it, and save its figure."""
    from jaxsurv.cli._demo import run_demo

    run_demo(out)


@app.command()
def reproduce(
    paper: Annotated[
        Literal["hsu2006", "hsu2015", "jackson2014", "mendonca2011"], typer.Argument(help="Whose tables.")
    ],
    replicates: Annotated[int | None, typer.Option(help="By default, as many as in the paper.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the tables; by default jaxsurv-PAPER.")] = None,
    seed: int = 0,
    table: Annotated[
        list[str] | None, typer.Option(help="Only this table, such as IV or 3. Repeat it for more.")
    ] = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A folder in which to keep, and resume, the work.")] = None,
) -> None:
    """Run a paper's simulation studies, and compare each cell of its tables with ours."""
    from jaxsurv.cli._reproduce import run_reproduce

    run_reproduce(paper, replicates, out or Path(f"jaxsurv-{paper}"), seed, table, checkpoint)


def main() -> None:
    """Run the command. Bad input gets a short message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console with no γ must not end the run
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxsurvWarning)
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            app(prog_name="jaxsurv")
        except (JaxsurvError, OSError) as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(2)
