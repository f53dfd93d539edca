"""The plan of an analysis: a TOML file, whose format is at version 1."""

import datetime
import re
import tomllib
import types
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxsurv.data._wording import suggestion
from jaxsurv.errors import DataError, if_settable, spelt
from jaxsurv.files._adam import read_adam
from jaxsurv.files._read import read_source
from jaxsurv.files._source import Source
from jaxsurv.files._text import decode

VERSION = 1
Label = str | int | float | bool
Finite = Annotated[float, Field(allow_inf_nan=False)]


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Data(_Part):
    """The files, and how to read them."""

    file: str
    adsl: str | None = None
    paramcd: str | None = None
    parqual: str | None = None
    population: str | None = None
    record_flag: str | None = None
    records: str | None = None
    cutoff: datetime.date | str | None = None
    rows: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    encoding: str | None = None
    header_row: int | None = None

    def paths(self, folder: Path) -> list[Path]:
        """A relative path is from the plan's folder."""
        return [folder / Path(name).expanduser() for name in (self.file, self.adsl) if name is not None]

    def read(self, folder: Path) -> pd.DataFrame:
        """As ADaM, if the file has its columns or the plan has its options. Messages will count the rows from 1."""
        options = self.model_dump(include={"sheet", "delimiter", "decimal", "date_format", "encoding", "header_row"})
        first, *others = self.paths(folder)
        adam = self.model_dump(include={"paramcd", "parqual", "population", "record_flag", "records", "cutoff"})
        is_adam = bool(others) or any(adam.values())
        frame = read_source(Source(first, **options, usual_name="ADTTE" if is_adam else None))
        absent = {"USUBJID", "AVAL", "CNSR"} - {name.upper() for name in frame.columns}
        if self.cutoff and "AVAL" in absent:
            raise DataError(
                f"{spelt('cutoff')} is for ADaM, and {first.name} has no column AVAL. Give the planned end of "
                f"follow-up instead ({if_settable('end', spelt('end'), 'as a column')}). In months, it is "
                f"('{self.cutoff}' - start_date) / 30.4375."
            )
        if is_adam or not absent:
            options |= {"sheet": None, "header_row": None}
            frame = read_adam(_numbered(frame), others[0] if others else None, **adam, **options)
        return _numbered(frame)


class Model(_Part):
    """The primary analysis."""

    formula: str
    arm: str
    reference: Label
    treatment: Label | None = None
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    ties: Literal["efron", "breslow"] = "efron"


class Dropout(_Part):
    """Who among the censored dropped out, and how long they could have been followed."""

    who: str
    reason: str | None = None
    end: str | Finite | None = None
    tail: Literal["zero", "constant"] = "zero"


class Gamma(_Part):
    values: Annotated[list[Finite], Field(min_length=1, max_length=50)] = [-1, 0, 0.5, 1, 2, 3]


class TippingPoint(_Part):
    test: Literal["cox", "logrank", "rmst"] = "cox"
    tau: Finite | None = None
    margin: Finite | None = None


class TippingMap(_Part):
    values: Annotated[list[Finite], Field(min_length=2, max_length=100)] | None = None


class Reference(_Part):
    methods: list[Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]] = ["jump_to_reference"]
    stopped: str | None = None


class RiskScore(_Part):
    auxiliary: str
    methods: list[Literal["kmi", "rsi", "corrected"]] = ["kmi"]


class Bayesian(_Part):
    probabilities: list[Finite] = [0.05, 0.5, 0.95]
    hazard_ratios: list[Finite]
    intervals: Annotated[int, Field(ge=1)] | None = None
    warmup: Annotated[int, Field(ge=1, le=100_000)] | None = None
    draws: Annotated[int, Field(ge=4, le=100_000)] | None = None
    target_accept: Annotated[float, Field(gt=0, lt=1)] | None = None


class Analyses(_Part):
    """Each runs if its table is in the plan."""

    gamma: Gamma | None = None
    tipping_point: TippingPoint | None = None
    tipping_map: TippingMap | None = None
    reference: Reference | None = None
    risk_score: RiskScore | None = None
    bayesian: Bayesian | None = None


class Plan(_Part):
    """See docs/report.md."""

    version: int
    title: str = "Sensitivity to dropout"
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] = 0
    imputations: Annotated[int, Field(ge=2, le=100_000)] = 200
    bootstrap_by: str | list[str] = []
    drafted: bool = False
    data: Data
    model: Model
    dropout: Dropout
    analyses: Analyses = Analyses()

    @property
    def resampled_within(self) -> list[str]:
        """The columns of `bootstrap_by`."""
        return [self.bootstrap_by] if isinstance(self.bootstrap_by, str) else self.bootstrap_by

    def spellings(self) -> dict[str, str]:
        """The key for each of the library's options that a plan can set. A draft's has the flag that made it, too."""
        keys = _OTHER_NAMES | {"bootstrap_by": "bootstrap_by", "seed": "seed"}
        for table, part in _TABLES_OF_OPTIONS.items():
            keys |= {name: f"{table}.{name}" for name in part.model_fields}
        flags = {"where": "--dropouts", "end": "--end"} if self.drafted else {}
        return keys | {name: f"{keys[name]} ({flag})" for name, flag in flags.items()}


_TABLES_OF_OPTIONS: dict[str, type[_Part]] = {
    "data": Data,
    "model": Model,
    "dropout": Dropout,
    "analyses.tipping_point": TippingPoint,
    "analyses.bayesian": Bayesian,
}
_OTHER_NAMES = {
    "m": "imputations",
    "where": "dropout.who",
    "by": "model.arm",
    "gammas": "analyses.gamma.values",
    "stopped": "analyses.reference.stopped",
    "hazard_ratio": "analyses.bayesian.hazard_ratios",
}


def _keys_beside(path: tuple[Any, ...]) -> list[str]:
    part: Any = Plan
    for name in path[:-1]:
        part = part.model_fields[name].annotation
        part = get_args(part)[0] if isinstance(part, types.UnionType) else part
    return list(part.model_fields)


def _explain(problem: Any) -> tuple[str, str]:
    path = tuple(part for part in problem["loc"] if part not in ("str", "int", "float", "bool", "date", "list[str]"))
    name = ".".join(map(str, path))
    if problem["type"] == "extra_forbidden":
        return name, f"{name} is not a key. {suggestion(str(path[-1]), _keys_beside(path))}"
    if problem["type"] == "missing":
        return name, f"{name} is missing."
    return name, f"{name} is {problem['input']!r}. {problem['msg']}."


def _about_the_line(text: str, problem: str) -> str:
    """The line at which TOML's parser stopped, and what is likely to be wrong in it."""
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = {
        r"\\": "A Windows path goes in 'single quotes'.",
        r"[^\S \t\r]": "It has a no-break or other special space: type a plain one.",
        "[“”‘’]": "It has curly quotes: type straight ones.",
    }
    said = [hint for pattern, hint in hints.items() if re.search(pattern, line)]
    return " ".join([f" The line is: {line.strip()[:80]}\n ", *said]).rstrip()


def parse_plan(content: bytes, name: str) -> tuple[Plan, str]:
    """The plan and its text. Every fault in its keys and values is reported at once."""
    try:
        text = re.sub(r"\r(?!\n)", "\n", decode(content, None))
        found = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{name} is not valid TOML: {error}.{_about_the_line(text, str(error))}") from None
    except (DataError, RecursionError):
        raise DataError(f"{name} is not valid TOML: it is not plain text, or is nested too deeply.") from None
    if not isinstance(found.get("version"), str) and found.get("version", VERSION) != VERSION:
        raise DataError(f"{name} has version {found['version']!r}, and this jaxsurv reads version {VERSION}.")
    try:
        return Plan.model_validate(found), text
    except ValidationError as error:
        problems = dict(map(_explain, reversed(error.errors())))
        raise DataError("\n  ".join([f"{name} cannot be run:", *reversed(problems.values())])) from None
