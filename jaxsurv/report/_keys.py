"""The keys of a plan."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr

from jaxsurv.data import Table
from jaxsurv.errors import DataError, if_settable, spelt
from jaxsurv.files import ReadOptions, Source, ends_by_column, read_adam, read_source

WHOLE = "All"
"""The name of the whole population, beside the subgroups."""
TESTED = {"cox": "hazard_ratio", "logrank": "logrank", "rmst": "rmst"}
"""The estimand of each test of a tipping point."""
RATIOS = ("hazard_ratio", "time_ratio", "subdistribution_hazard_ratio")
"""The estimands for which no difference is 1."""
Label = str | int | float | bool
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Name = Annotated[str, Field(min_length=1)]
Assume = Literal[
    "independent", "parametric", "jump_to_reference", "copy_increments", "retrieved_dropout", "risk_score", "copula"
]


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def is_adam(frame: pd.DataFrame) -> bool:
    """Whether it has the columns of ADaM's time-to-event data."""
    return {"USUBJID", "AVAL", "CNSR"} <= {str(name).upper() for name in frame.columns}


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
    unit: str | None = None

    def paths(self, folder: Path) -> list[Path]:
        """A relative path is from the plan's folder."""
        return [folder / Path(name).expanduser() for name in (self.file, self.adsl) if name is not None]

    def _options(self) -> ReadOptions:
        names = {"sheet", "delimiter", "decimal", "date_format", "encoding", "header_row"}
        return cast(ReadOptions, self.model_dump(include=names))

    @property
    def _is_adam(self) -> bool:
        return any(
            (self.adsl, self.paramcd, self.parqual, self.population, self.record_flag, self.records, self.cutoff)
        )

    def records_in(self, folder: Path) -> pd.DataFrame:
        """The first file, as it is."""
        usual = "ADTTE" if self._is_adam else None
        return _numbered(read_source(Source(self.paths(folder)[0], **self._options(), usual_name=usual)))

    def read(self, folder: Path) -> pd.DataFrame:
        """As ADaM, if the file has its columns or the plan has its options. Messages will count the rows from 1."""
        frame, (first, *others) = self.records_in(folder), self.paths(folder)
        if self.cutoff and "AVAL" not in {name.upper() for name in frame.columns}:
            raise DataError(
                f"{spelt('cutoff')} is for ADaM, and {first.name} has no column AVAL. Give the planned end of "
                f"follow-up instead ({if_settable('end', spelt('end'), 'as a column')}). In months, it is "
                f"('{self.cutoff}' - start_date) / 30.4375."
            )
        if not (self._is_adam or is_adam(frame)):
            return frame
        column = self.cutoff.upper() if isinstance(self.cutoff, str) and self.cutoff.isidentifier() else None
        chosen = self.model_dump(include={"paramcd", "parqual", "population", "record_flag", "records"})
        chosen |= {**self._options(), "sheet": None, "header_row": None, "cutoff": None if column else self.cutoff}
        frame = _numbered(read_adam(frame, others[0] if others else None, **chosen))
        return frame.assign(end=ends_by_column(Table.of(frame), frame["time"].to_numpy(), column)) if column else frame


class Model(_Part):
    """The primary analysis."""

    formula: str
    arm: str
    reference: Label
    treatment: Label | None = None
    treatments: Annotated[list[Label], Field(min_length=1)] | None = None
    all_arms: bool = False
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    one_sided_alpha: Annotated[float, Field(gt=0, lt=0.5)] | None = None
    ties: Literal["efron", "breslow"] = "efron"
    cause: Label | None = None
    weights: Name | None = None
    id: Name | None = None
    missing: Literal["drop", "impute", "impute_or_drop"] | None = None

    @property
    def imputes(self) -> bool:
        """Whether missing covariates are imputed."""
        return self.missing in ("impute", "impute_or_drop")

    @property
    def drops(self) -> bool:
        """Whether subjects who lack a value may be left out."""
        return self.missing in ("drop", "impute_or_drop")

    @property
    def shapes(self) -> dict[str, Any]:
        """As `analyse` takes them. The plan has already refused whatever it may not drop."""
        return {"weights": self.weights, "id": self.id, "missing": "impute" if self.imputes else "drop"}

    @property
    def confidence(self) -> float:
        """The level of the two-sided intervals."""
        return self.level if self.one_sided_alpha is None else 1 - 2 * self.one_sided_alpha


class Dropout(_Part):
    """Who among the censored dropped out, and how long they could have been followed."""

    who: str
    reason: str | None = None
    end: str | Finite
    tail: Literal["followed", "zero", "constant"] = "followed"
    proportional: bool = False
    windows: Annotated[list[Positive], Field(min_length=1, max_length=20)] | None = None
    shifted_cause: Label | None = None

    @property
    def hazard(self) -> dict[str, Any]:
        """The options of an assumption that rests on the Cox model."""
        return {"tail": self.tail, "proportional": self.proportional}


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


class Extremes(_Part):
    pass


class NextVisit(_Part):
    visits: Positive | Annotated[list[Positive], Field(min_length=1)]


class TippingCount(_Part):
    pass


class TippingPercentile(_Part):
    pass


class TippingUnknown(_Part):
    pass


class Scenario(_Part):
    """One estimand under one assumption, or under an assumption for each reason."""

    name: Name
    estimand: Literal[
        "hazard_ratio",
        "time_ratio",
        "logrank",
        "rmst",
        "survival",
        "quantile",
        "cumulative_incidence",
        "subdistribution_hazard_ratio",
    ] = "hazard_ratio"
    at: Positive | None = None
    assume: Assume = "independent"
    by_reason: dict[str, Assume] = {}
    dist: Literal["weibull", "exponential", "lognormal", "loglogistic"] = "weibull"
    stopped: str | None = None
    family: Literal["clayton", "frank", "gumbel"] = "clayton"
    kendall_tau: Finite | None = None
    tipping_point: bool | None = None
    margin: Finite | None = None

    @property
    def assumed(self) -> set[Assume]:
        return {self.assume, *self.by_reason.values()}


class Analyses(_Part):
    """Each runs if its table is in the plan."""

    gamma: Gamma | None = None
    tipping_point: TippingPoint | None = None
    tipping_map: TippingMap | None = None
    reference: Reference | None = None
    risk_score: RiskScore | None = None
    bayesian: Bayesian | None = None
    extremes: Extremes | None = None
    next_visit: NextVisit | None = None
    tipping_count: TippingCount | None = None
    tipping_percentile: TippingPercentile | None = None
    tipping_unknown: TippingUnknown | None = None
    scenarios: list[Scenario] = []


class Subgroup(_Part):
    name: Name
    rows: str


class Output(_Part):
    """What is written beside the page."""

    formats: list[Literal["html", "docx", "rtf"]] = ["html"]
    completed: Literal["csv", "xpt"] | None = None


class Plan(_Part):
    """See docs/report.md."""

    version: int
    title: str = "Sensitivity to dropout"
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] = 0
    imputations: Annotated[int, Field(ge=2, le=100_000)] = 200
    bootstrap_by: str | list[str] = []
    engine: Literal["imputation", "analytic"] = "imputation"
    variance: Literal["rubin", "sampling"] = "rubin"
    drafted: bool = False
    data: Data
    model: Model
    dropout: Dropout
    analyses: Analyses = Analyses()
    subgroups: list[Subgroup] = []
    output: Output = Output()
    _endpoints: dict[str, "Plan"] = PrivateAttr(default_factory=dict)
    _converted_from: int | None = PrivateAttr(default=None)

    @property
    def converted_from(self) -> int | None:
        """The version that its file has, if that is an earlier one."""
        return self._converted_from

    @property
    def endpoints(self) -> "dict[str, Plan]":
        """Each endpoint's own plan, with its keys in place of the common ones. With none, this plan has no name."""
        return self._endpoints or {"": self}

    @property
    def resampled_within(self) -> list[str]:
        """The columns of `bootstrap_by`."""
        return [self.bootstrap_by] if isinstance(self.bootstrap_by, str) else self.bootstrap_by

    @property
    def margin(self) -> float | None:
        """The hazard ratio that the intervals are to exclude, if it is not 1."""
        point = self.analyses.tipping_point
        return point.margin if point and point.test == "cox" and point.margin != 1 else None

    @property
    def shifted_cause(self) -> Label | None:
        """The cause whose hazard γ multiplies."""
        return self.model.cause if self.dropout.shifted_cause is None else self.dropout.shifted_cause

    def tips(self, scenario: Scenario) -> bool:
        """Whether it gets tipping points: by default, if the plan has them."""
        return self.analyses.tipping_point is not None if scenario.tipping_point is None else scenario.tipping_point

    def margin_of(self, scenario: Scenario) -> float | None:
        """Its own; or else the plan's, if that is for the same estimand."""
        point = self.analyses.tipping_point or TippingPoint()
        same = (scenario.estimand, scenario.at) == (TESTED[point.test], point.tau)
        margin = point.margin if scenario.margin is None and same else scenario.margin
        return None if margin == int(scenario.estimand in RATIOS) else margin

    def spellings(self) -> dict[str, str]:
        """The key for each of the library's options that a plan can set. A draft's has the flag that made it, too."""
        keys = _OTHER_NAMES | {name: name for name in ("bootstrap_by", "seed", "engine", "variance")}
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
    "analyses.next_visit": NextVisit,
}
_OTHER_NAMES = {
    "m": "imputations",
    "where": "dropout.who",
    "by": "model.arm",
    "gammas": "analyses.gamma.values",
    "stopped": "analyses.reference.stopped",
    "hazard_ratio": "analyses.bayesian.hazard_ratios",
}
