"""`jaxsurv reproduce`."""

import importlib
import re
from pathlib import Path

import typer

from jaxsurv.cli._output import check_writable, draw_to_files, write_files
from jaxsurv.results import as_png, format_table
from jaxsurv.simulation.papers.comparison import agreement, compare, draw, layout


def run_reproduce(
    paper: str, replicates: int | None, out: Path, seed: int, tables: list[str] | None, checkpoint: Path | None
) -> None:
    """Print our version of each table, and save them with the comparison and its figure."""
    earlier = [path.name for path in out.glob("table-*.csv")]
    check_writable(out, ["comparison.csv", "comparison.png", *earlier])
    draw_to_files()
    experiments = importlib.import_module(f"jaxsurv.simulation.papers.{paper}").experiments()
    comparison = compare(paper, experiments, replicates, seed, tables, checkpoint)
    figure = draw(comparison, f"{paper}: simulated by jaxsurv, against the published figures")
    files = {"comparison.csv": comparison.to_csv(index=False).encode(), "comparison.png": as_png(figure.axes)}
    for name, rows in comparison.groupby("table", sort=False):
        table = layout(rows, paper.startswith("hsu") or name == "11")
        files[f"table-{re.sub('[()]', '', str(name))}.csv"] = table.to_csv(index=False).encode()
        typer.echo(f"Table {name}\n{format_table(table.round(4))}\n")
    write_files(out, files, retiring=earlier)
    typer.echo(f"{agreement(comparison)}\nSaved the tables and comparison.csv in {out}.")
