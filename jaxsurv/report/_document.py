"""A report's parts, and the files that they become."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxsurv.data._wording import show
from jaxsurv.results._export import as_csv, as_png, flat


def p_value(value: float) -> str:
    """As a journal prints it."""
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


_DECIMALS = {"hazard_ratio": 3, "conf_low": 3, "conf_high": 3, "percent_of_arm": 1}


def _number_format(column: pd.Series) -> str:
    """One for the whole column, which gives its typical value three digits and never rounds a whole number."""
    sizes = column[np.isfinite(column) & (column != 0)].abs()
    decimals = _DECIMALS.get(str(column.name), 2 - int(np.floor(np.log10(sizes.median()))) if len(sizes) else 0)
    return f",.{max(decimals, 0)}f" if decimals <= 6 else ".3g"


def _cells(column: pd.Series, words: Mapping[str, str]) -> list[str]:
    write: Any = {"term": lambda term: words.get(term, term), "p_value": p_value}.get(str(column.name), show)
    if write is show and column.name != "arm" and pd.api.types.is_float_dtype(column):
        write = f"{{:{_number_format(column)}}}".format
    return ["–" if pd.isna(value) else write(value) for value in column]


_HEADINGS = {"conf_low": "Lower limit", "conf_high": "Upper limit", "p_value": "p", "df": "df", "gamma": "γ"}
_HEADINGS |= {"median_low": "Lower limit", "median_high": "Upper limit"}
_HEADINGS |= {"mc_error": "Monte Carlo error (log)", "std_error": "Standard error (log)"}


@dataclass
class Section:
    """Paragraphs, tables and figures in order. Each table and figure is also a file."""

    title: str
    words: Mapping[str, str] = field(default_factory=dict)
    """What the page's tables call each coefficient."""
    blocks: list[dict[str, Any]] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)

    def say(self, text: str) -> None:
        self.blocks.append({"kind": "text", "text": text})

    def items(self, lines: list[str]) -> None:
        self.blocks.append({"kind": "list", "lines": lines})

    def table(self, name: str, caption: str, table: pd.DataFrame, shown: list[str] | None = None) -> None:
        """The file has every column; the page has those `shown`."""
        self.files[f"{name}.csv"], table = as_csv(table), flat(table)[shown or slice(None)]
        numeric = [pd.api.types.is_numeric_dtype(table[column]) for column in table]
        rows = list(zip(*(_cells(table[column], self.words) for column in table), strict=True))
        heads = [_HEADINGS.get(column, column.replace("_", " ").capitalize()) for column in table.columns]
        self.blocks.append({"kind": "table", "caption": caption, "heads": heads, "rows": rows, "numeric": numeric})

    def figure(self, name: str, caption: str, axes: Any) -> None:
        """The page has it at its own size."""
        inches = np.ravel(axes)[0].figure.get_figwidth()
        content = self.files[f"{name}.png"] = as_png(axes)
        self.blocks.append(
            {
                "kind": "figure",
                "caption": caption,
                "png": base64.b64encode(content).decode(),
                "width": round(96 * inches),
            }
        )


def render(**values: Any) -> bytes:
    """The page. Everything put into it is escaped."""
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(template).render(**values).encode()
