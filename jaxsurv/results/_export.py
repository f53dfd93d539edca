"""Tables and figures as the contents of files."""

import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.results._base import has_labels

if TYPE_CHECKING:
    from jaxsurv.results._drawing import Panels

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with any labelled index as a column."""
    return table.reset_index() if has_labels(table) else table


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell

    table = flat(table)
    words = {name: table[name].astype(object).map(inert) for name in table.select_dtypes(exclude=["number", "bool"])}
    return table.assign(**words).rename(columns=inert).to_csv(index=False, lineterminator="\n").encode()


def as_png(axes: "Panels") -> bytes:
    """Return the figure that holds these axes as PNG, and close it."""
    import matplotlib.pyplot as plt

    figure, content = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    plt.close(figure)
    return content.getvalue()
