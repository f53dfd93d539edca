"""From our studies to the cells of a paper's tables, and those beside the published ones."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.data import listing
from jaxsurv.errors import DataError
from jaxsurv.runtime import progress_bar
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._method import Methods
from jaxsurv.simulation._study import Study, run

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

KEYS = ["table", "scenario", "method", "measure"]


class Cell(NamedTuple):
    """One of our figures."""

    table: str
    scenario: str
    method: str
    measure: str
    ours: float
    spread: float
    """The Monte Carlo error that one replicate would leave."""
    replicates: int
    failed: int = 0


class Experiment(NamedTuple):
    """One study, and how it fills some tables."""

    tables: tuple[str, ...]
    design: Design
    methods: Methods
    replicates: int
    """The paper's."""
    cells: Callable[[Study], Iterator[Cell]]


def cell(
    row: Mapping[str, float], table: str, scenario: str, method: str, name: str, measure: str, unit: float = 1
) -> Cell:
    """Return one measure from a row of `Study.summary()`."""
    count = int(row["replicates"] - row["failed"])
    spread = row[f"{measure}_mc_error"] * np.sqrt(count)
    return Cell(table, scenario, method, name, unit * row[measure], unit * spread, count, int(row["failed"]))


def _published(paper: str) -> pd.DataFrame:
    """Return a paper's own figures, with a row for each cell, and the error that their rounding adds."""
    with resources.files(__package__).joinpath("published.csv").open("rb") as file:
        table = pd.read_csv(file, dtype=str, keep_default_na=False, encoding="utf-8")
    table = table[table.pop("paper") == paper].assign(measure=lambda rows: rows["measures"].str.split("|"))
    table = table.assign(text=table.pop("values").str.split()).drop(columns="measures").explode(["measure", "text"])
    parts = table.pop("text").str.partition("±")
    rounding = 10.0 ** -parts[0].str.partition(".")[2].str.len() / np.sqrt(12)
    return table.assign(published=parts[0].astype(float), stated_error=pd.to_numeric(parts[2]), rounding=rounding)


def compare(
    paper: str,
    experiments: Sequence[Experiment],
    replicates: int | None,
    seed: int,
    tables: Sequence[str] | None = None,
    checkpoint: Path | None = None,
) -> pd.DataFrame:
    """Run a paper's experiments, and return a row for each cell, with ours beside theirs.

    `mc_error` joins the error of the paper's run, its rounding, and the error of ours.
    """
    known = dict.fromkeys(table for experiment in experiments for table in experiment.tables)
    if unknown := [table for table in tables or () if table not in known]:
        raise DataError(f"{paper} has no simulation table {listing(unknown)}. Its tables: {listing(known, 30)}.")
    parts, shapes = [], tuple[object, ...]()
    chosen = [
        (place, experiment)
        for place, experiment in enumerate(experiments)
        if not tables or set(experiment.tables) & set(tables)
    ]
    with progress_bar(len(chosen), paper) as advance:
        for place, (_, design, methods, theirs, cells) in chosen:
            earlier, shapes = shapes, (design.generate, design.grid()[-1].get("n"))
            if earlier and earlier != shapes:
                jax.clear_caches()  # each program holds about 50 MiB, and serves only data of one shape
            study = run(design, methods, replicates or theirs, seed, checkpoint=checkpoint and checkpoint / str(place))
            parts.append(pd.DataFrame(cells(study)).assign(theirs=theirs))
            advance(1)
    table = pd.concat(parts, ignore_index=True).merge(_published(paper), "left", KEYS, validate="1:1")
    table = table[table["table"].isin(tables or known)]
    theirs = table["theirs"].where(table["table"] != "11", 1)  # Table 11 shows single draws
    spread, unit = table["spread"], np.where(table["measure"].str.startswith("CR"), 100, 1)
    # A proportion's spread comes from both runs together, since ours alone is 0 whenever we see 0 or 100%.
    share = (table["ours"] * table["replicates"] + table["published"] * theirs) / (table["replicates"] + theirs)
    is_share = table["measure"].str.contains("^CR|coverage") & table["published"].notna()
    spread = spread.where(~is_share, np.sqrt((share * (unit - share)).clip(lower=0)))
    their_error = np.hypot(table["stated_error"].fillna(spread / np.sqrt(theirs)), table["rounding"]).fillna(0)
    table = table.assign(
        mc_error=np.hypot(spread / np.sqrt(table["replicates"]), their_error), note=table["note"].fillna("")
    )
    table = table.assign(z=(table["ours"] - table["published"]) / table["mc_error"])
    if table["table"].str.isdigit().all():
        table = table.sort_values("table", key=pd.to_numeric, kind="stable")
    return table[[*KEYS, "published", "ours", "mc_error", "z", "failed", "note"]].reset_index(drop=True)


def layout(rows: pd.DataFrame, by_method: bool) -> pd.DataFrame:
    """Return one table of our figures, with methods down the side or, as some papers print them, across the top."""
    side, top = (["scenario", "method"], ["measure"]) if by_method else (["scenario"], ["method", "measure"])
    rows = rows.assign(column=rows[top].agg(": ".join, axis=1))
    return rows.pivot_table("ours", side, "column", sort=False).rename_axis(columns=None).reset_index()


def agreement(table: pd.DataFrame) -> str:
    """Say what share of the published cells ours match."""
    compared = table[table["published"].notna()]
    close, counted = compared["z"].abs() <= 3, compared["note"] == ""
    share = f"{close[counted].sum():,} of {counted.sum():,} cells ({close[counted].mean():.1%})"
    marked = f" So do {close[~counted].sum():,} of the {(~counted).sum():,} with a known discrepancy, marked in `note`."
    return f"{share} lie within 3 joint Monte Carlo errors of the paper's.{'' if counted.all() else marked}"


def draw(table: pd.DataFrame, title: str) -> "FigureBase":
    """Draw ours against theirs, in a panel for each kind of measure, and the distribution of the standardised gaps."""
    from jaxsurv.results import COLOURS, GREY, panels

    table = table[table["published"].notna()]
    kinds = table["measure"].str.replace(r" at .*|^(first|second|intercept|slope) ", "", regex=True)
    kinds = kinds.where(table["table"] != "11", "Table 11")
    *axes, last = panels(kinds.nunique() + 1, None, (4.0, 3.8))
    for ax, (kind, rows) in zip(axes, table.groupby(kinds, sort=False), strict=True):
        marked, far = rows["note"] != "", rows["z"].abs() > 3
        ax.axline((rows["published"].mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
        groups = {"Within 3 errors": ~marked & ~far, "Beyond": ~marked & far, "Known discrepancy": marked}
        for (name, chosen), colour in zip(groups.items(), (*COLOURS[:2], "0.65"), strict=True):
            ax.plot(rows["published"][chosen], rows["ours"][chosen], ".", color=colour, label=name)
        ax.set(title=kind, xlabel="Published", ylabel="Ours")
    axes[0].legend(frameon=False, fontsize="small")
    last.hist(table["z"][table["note"] == ""].clip(-6, 6), 24, range=(-6, 6), color=COLOURS[0])
    last.set(xlabel="Difference over its joint Monte Carlo error", ylabel="Cells")
    last.figure.suptitle(title)
    return last.figure
