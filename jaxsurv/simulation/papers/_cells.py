"""From a study to the cells of a paper's tables."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsurv.simulation._design import Design
from jaxsurv.simulation._method import Methods
from jaxsurv.simulation._study import Study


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
    """One measure from a row of `Study.summary()`."""
    count = int(row["replicates"] - row["failed"])
    spread = row[f"{measure}_mc_error"] * np.sqrt(count)
    return Cell(table, scenario, method, name, unit * row[measure], unit * spread, count, int(row["failed"]))
