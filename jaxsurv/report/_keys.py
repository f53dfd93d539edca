"""The keys of a plan."""

import datetime
import math
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, PrivateAttr

from jaxsurv.core import EngineName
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
Visits = Positive | Annotated[list[Positive], Field(min_length=1)]
AssumptionName = Literal[
    "independent",
    "parametric",
    "jump_to_reference",
    "copy_increments",
    "retrieved_dropout",
    "risk_score",
    "copula",
    "event",
    "event_at_next_visit",
    "event_when_known",
    "no_event",
    "censored",
]
RULES = {
    "event": "an event on leaving",
    "event_at_next_visit": "an event at the next scheduled visit",
    "event_when_known": "an event when one became known, and otherwise censoring",
    "no_event": "no event before the planned end",
    "censored": "censoring",
}
"""The assumptions that are censoring rules, in words."""


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def is_adam(frame: pd.DataFrame) -> bool:
    """Return whether a frame has the columns of ADaM's time-to-event data."""
    return {"USUBJID", "AVAL", "CNSR"} <= {str(name).upper() for name in frame.columns}


class _Table(BaseModel):
    """A table of a plan. An unknown key, or a value of another type, is refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class DataKeys(_Table):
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
        """Return the paths of the files. A relative one is from the plan's folder."""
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
        """Read the first file as it is."""
        usual = "ADTTE" if self._is_adam else None
        return _numbered(read_source(Source(self.paths(folder)[0], **self._options(), usual_name=usual)))

    def read(self, folder: Path) -> pd.DataFrame:
        """Read the data: as ADaM, if the file has its columns or the plan has its options. Rows are numbered from 1."""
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


class ModelKeys(_Table):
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
    cluster: Name | None = None
    missing: Literal["drop", "impute", "impute_or_drop"] | None = None
    previous_visit: Name | None = None
    second_reader_of: Name | None = None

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
        missing = "impute" if self.imputes else "drop"
        return {"weights": self.weights, "id": self.id, "cluster": self.cluster, "missing": missing}

    @property
    def confidence(self) -> float:
        """The level of the two-sided intervals."""
        return self.level if self.one_sided_alpha is None else 1 - 2 * self.one_sided_alpha


class DropoutKeys(_Table):
    """Who among the censored dropped out, and how long they could have been followed."""

    who: str
    reason: str | None = None
    end: str | Finite
    event_by: Name | None = None
    tail: Literal["followed", "zero", "constant"] = "followed"
    proportional: bool = False
    windows: Annotated[list[Positive], Field(min_length=1, max_length=20)] | None = None
    shifted_cause: Label | None = None

    @property
    def hazard(self) -> dict[str, Any]:
        """The options of an assumption that rests on the Cox model."""
        return {"tail": self.tail, "proportional": self.proportional}


class GammaKeys(_Table):
    """A sweep: the log hazard ratios after dropout."""

    values: Annotated[list[Finite], Field(min_length=1, max_length=50)] = [-1, 0, 0.5, 1, 2, 3]


class TippingPointKeys(_Table):
    """The test whose conclusion is to be lost, with the horizon of a restricted mean and any margin."""

    test: Literal["cox", "logrank", "rmst"] = "cox"
    tau: Finite | None = None
    margin: Finite | None = None


class TippingMapKeys(_Table):
    """The γ that each arm takes in the map."""

    values: Annotated[list[Finite], Field(min_length=2, max_length=100)] | None = None


class BoundsKeys(_Table):
    """The limits on each dropout's hazard multiple under which the tipping point's estimand is bounded."""

    limits: Annotated[list[Annotated[float, Field(ge=1)]], Field(min_length=1, max_length=20)] = [1.5, 2, 5, math.inf]


class ReferenceKeys(_Table):
    """The reference-based assumptions. Retrieved dropout needs the time at which each subject `stopped` treatment."""

    methods: list[Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]] = ["jump_to_reference"]
    stopped: str | None = None


class RiskScoreKeys(_Table):
    """Risk-score imputation, from working models of the `auxiliary` terms."""

    auxiliary: str
    methods: list[Literal["kmi", "rsi", "corrected"]] = ["kmi"]


class BayesianKeys(_Table):
    """An analysis with a prior on γ, from a clinician's quantiles of the hazard ratio after dropout."""

    probabilities: list[Finite] = [0.05, 0.5, 0.95]
    hazard_ratios: list[Finite]
    intervals: Annotated[int, Field(ge=1)] | None = None
    warmup: Annotated[int, Field(ge=1, le=100_000)] | None = None
    draws: Annotated[int, Field(ge=4, le=100_000)] | None = None
    target_accept: Annotated[float, Field(gt=0, lt=1)] | None = None


class Asked(_Table):
    """The table of an analysis that has no keys."""


class NextVisitKeys(_Table):
    """The time between visits, or a list of their times."""

    visits: Visits


class Scenario(_Table):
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
    adjust: bool | Name = False
    method: Literal["standardised", "doubly_robust"] = "standardised"
    assume: AssumptionName = "independent"
    by_reason: dict[str, AssumptionName] = {}
    dist: Literal["weibull", "exponential", "lognormal", "loglogistic"] = "weibull"
    stopped: str | None = None
    family: Literal["clayton", "frank", "gumbel"] = "clayton"
    kendall_tau: Finite | None = None
    visits: Visits | None = None
    tipping_point: bool | None = None
    margin: Finite | None = None

    @property
    def assumed(self) -> set[AssumptionName]:
        """The name of every assumption that it makes."""
        return {self.assume, *self.by_reason.values()}

    def under(self, reason: str) -> AssumptionName:
        """Return the assumption for one reason."""
        return self.by_reason.get(reason, self.assume)

    @property
    def is_a_rule(self) -> bool:
        """Whether it only fixes the dropouts' fates, with no model of their hazard."""
        return self.assumed <= RULES.keys()


class Analyses(_Table):
    """The analyses, each of which runs if its table is in the plan."""

    gamma: GammaKeys | None = None
    tipping_point: TippingPointKeys | None = None
    tipping_map: TippingMapKeys | None = None
    bounds: BoundsKeys | None = None
    reference: ReferenceKeys | None = None
    risk_score: RiskScoreKeys | None = None
    bayesian: BayesianKeys | None = None
    extremes: Asked | None = None
    next_visit: NextVisitKeys | None = None
    tipping_count: Asked | None = None
    tipping_percentile: Asked | None = None
    tipping_unknown: Asked | None = None
    scenarios: list[Scenario] = []


class Subgroup(_Table):
    """A part of the population, which the expression `rows` chooses."""

    name: Name
    rows: str


class SamplerKeys(_Table):
    """The settings of NUTS in the Bayesian engine. `warmup` and `draws` are for each chain."""

    chains: Annotated[int, Field(ge=1, le=64)] = 4
    warmup: Annotated[int, Field(ge=1, le=100_000)] = 500
    draws: Annotated[int, Field(ge=4, le=100_000)] = 1000
    target_accept: Annotated[float, Field(gt=0, lt=1)] = 0.85


class Output(_Table):
    """What is written beside the page."""

    formats: list[Literal["html", "docx", "rtf"]] = ["html"]
    completed: Literal["csv", "xpt"] | None = None


class Plan(_Table):
    """A whole plan. docs/plans.md describes every key."""

    version: int
    title: str = "Sensitivity to dropout"
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] = 0
    imputations: Annotated[int, Field(ge=2, le=100_000)] = 200
    bootstrap_by: str | list[str] = []
    engine: EngineName = "imputation"
    variance: Literal["rubin", "sampling"] = "rubin"
    sampler: SamplerKeys = SamplerKeys()
    drafted: bool = False
    data: DataKeys
    model: ModelKeys
    dropout: DropoutKeys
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

    def engine_for(self, scenario: Scenario) -> EngineName:
        """Return the plan's engine, or imputation if that engine cannot take this scenario."""
        proportional = "parametric" not in scenario.assumed or scenario.dist in ("weibull", "exponential")
        takes = {
            "imputation": True,
            "analytic": "risk_score" not in scenario.assumed and scenario.estimand != "time_ratio",
            "bayesian": proportional and not scenario.assumed & {"risk_score", "copula"},
        }
        return self.engine if takes[self.engine] else "imputation"

    def tips(self, scenario: Scenario) -> bool:
        """Return whether a scenario gets tipping points. By default all but the rules do, if the plan has them."""
        by_default = self.analyses.tipping_point is not None and not scenario.is_a_rule
        return by_default if scenario.tipping_point is None else scenario.tipping_point

    def visits_in(self, scenario: Scenario) -> float | list[float] | None:
        """Return a scenario's own schedule of visits, or else the plan's."""
        return scenario.visits or getattr(self.analyses.next_visit, "visits", None)

    def margin_of(self, scenario: Scenario) -> float | None:
        """Return a scenario's own margin, or else the plan's if that is for the same estimand."""
        point = self.analyses.tipping_point or TippingPointKeys()
        same = (scenario.estimand, scenario.at) == (TESTED[point.test], point.tau)
        margin = point.margin if scenario.margin is None and same else scenario.margin
        return None if margin == int(scenario.estimand in RATIOS) else margin

    def spellings(self) -> dict[str, str]:
        """Return the plan's key for each of the library's options, for messages. A draft's has its flag too."""
        keys = _OTHER_NAMES | {name: name for name in ("bootstrap_by", "seed", "engine", "variance")}
        for table, part in _TABLES_OF_OPTIONS.items():
            keys |= {name: f"{table}.{name}" for name in part.model_fields}
        if self.engine == "bayesian":
            keys |= {name: f"sampler.{name}" for name in SamplerKeys.model_fields}
        flags = {"where": "--dropouts", "end": "--end"} if self.drafted else {}
        return keys | {name: f"{keys[name]} ({flag})" for name, flag in flags.items()}


_TABLES_OF_OPTIONS: dict[str, type[_Table]] = {
    "data": DataKeys,
    "model": ModelKeys,
    "dropout": DropoutKeys,
    "analyses.tipping_point": TippingPointKeys,
    "analyses.bayesian": BayesianKeys,
    "analyses.next_visit": NextVisitKeys,
}
_OTHER_NAMES = {
    "m": "imputations",
    "where": "dropout.who",
    "by": "model.arm",
    "gammas": "analyses.gamma.values",
    "adjust": "analyses.scenarios.adjust",
    "method": "analyses.scenarios.method",
    "stopped": "analyses.reference.stopped",
    "hazard_ratio": "analyses.bayesian.hazard_ratios",
}
