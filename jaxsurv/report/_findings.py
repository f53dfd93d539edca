"""What the analyses of one comparison found."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis import TippingMap, TippingPoint
from jaxsurv.engines.imputation import Imputations
from jaxsurv.errors import gathering_warnings
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.report._keys import RATIOS
from jaxsurv.report._numbers import intervals, ratio_interval
from jaxsurv.results import Coefficients, Curves, Diagnostics

if TYPE_CHECKING:
    from jaxsurv.analysis import BayesianSensitivity

PRIMARY = "Primary analysis"
NO_DROPOUT = "Follow-up completed with no shift (γ = 0)"
_NUMBERS = ("estimate", "conf_low", "conf_high", "p_value", "std_error", "mc_error")


class Number(NamedTuple):
    """A row of results.csv. A ratio is not its log, but its errors are the log's."""

    analysis: str
    estimand: str
    description: str
    shifted_arm: str | None = None
    hazard_multiple: float = np.nan
    estimate: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan
    p_value: float = np.nan
    std_error: float = np.nan
    mc_error: float = np.nan
    at: float = np.nan
    arm: str | None = None
    outcome: str | None = None
    dropouts: float = np.nan
    extra_events: float = np.nan
    count: float = np.nan  # type: ignore[assignment]
    percentile: float = np.nan
    note: str | None = None
    odds_multiple: float = np.nan

    def filled(self, row: pd.Series) -> "Number":
        """With the numbers of a row of a summary."""
        return self._replace(**{name: row[name] for name in _NUMBERS if name in row})

    @property
    def limits(self) -> tuple[float, float, float]:
        """The estimate and the ends of its interval."""
        return self.estimate, self.conf_low, self.conf_high

    @property
    def is_fitted(self) -> bool:
        """Whether it has the finite numbers by which a conclusion is judged."""
        judged = [self.estimate, self.p_value] if self.estimand == "logrank" else self.limits
        return bool(np.isfinite(judged).all()) and not (self.estimand in RATIOS and self.estimate == 0)

    @property
    def shown(self) -> str:
        """The estimate with its interval, as in "0.75 (0.61, 0.92)"; a dash if there is none."""
        if np.isnan(self.estimate):
            return "–"
        return ratio_interval(*self.limits) if self.estimand in RATIOS else intervals([self.limits])[0]


class Tip(NamedTuple):
    """One arm's tipping point, with the tested estimand and the hazard ratio there."""

    arm: object
    point: TippingPoint
    tested: Number
    ratio: Number
    curves: Callable[[], Curves]

    @property
    def distance(self) -> tuple[int, float]:
        """The more fragile sorts first."""
        outcome = self.point.outcome
        return ("tips", "tips_at_infinity", "never_tips", "never_significant", "nobody_shifted").index(outcome), (
            abs(self.point.gamma) if outcome == "tips" else 0.0
        )


class Warnings(dict[str, list[str]]):
    """Every warning, and the steps that gave it."""

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Keep the warnings given within, under this name."""
        with gathering_warnings() as said:
            try:
                yield
            finally:
                for message in dict.fromkeys(said):
                    self.setdefault(message, []).append(name)


@dataclass
class Findings:
    """`rows` are the treatment's hazard ratios that are shown side by side, and `numbers` all that was found."""

    primary: Coefficients
    warnings: Warnings
    numbers: list[Number] = field(default_factory=list)
    rows: list[Number] = field(default_factory=list)
    about_nobody: list[str] = field(default_factory=list)
    """The rows whose assumption concerns one arm's dropouts alone, where it has none."""
    ran: set[str] = field(default_factory=set)
    """The keys of the methods that gave a result."""
    failures: dict[str, str] = field(default_factory=dict)
    tips: list[Tip] = field(default_factory=list)
    scenario_tips: dict[str, list[Tip]] = field(default_factory=dict)
    """By the scenario's name, with the more fragile arm first. Their `ratio` is the scenario's own estimand."""
    unknown_tips: list[Tip] = field(default_factory=list)
    """On the odds of each arm's unknown causes, with the more fragile arm first."""
    sentences: list[str] = field(default_factory=list)
    """The tipping points by count and by percentile."""
    tipping_map: TippingMap | None = None
    bayesian: "BayesianSensitivity | None" = None
    diagnostics: dict[str, Diagnostics | Mapping[str, float]] = field(default_factory=dict)
    completed: dict[str, Callable[[], Outcomes | Imputations]] = field(default_factory=dict)
    """A way to the completed data sets of each analysis that has some."""

    def add(self, number: Number, tests_nothing: bool = False) -> None:
        """Keep a result. A hazard ratio also stands beside the primary one, and a fit that failed is a failure."""
        if not number.is_fitted:
            cause = number.note if number.outcome == "not_fitted" else None
            cause = cause or "It has no finite estimate and interval, as happens when an arm has no events."
            self.failures.setdefault(number.description, cause)
            self.numbers.append(number._replace(outcome="not_fitted", note=cause))
            return
        if tests_nothing:
            self.about_nobody.append(number.description)
            number = number._replace(outcome="nobody_shifted")
        self.numbers.append(number)
        self.rows += [number] * (number.estimand == "hazard_ratio")

    def find(self, analysis: str, estimand: str = "hazard_ratio") -> Number | None:
        return next((each for each in self.numbers if (each.analysis, each.estimand) == (analysis, estimand)), None)

    @property
    def maps_a_loss(self) -> bool:
        """Whether the map has a pair of shifts at which the conclusion is lost."""
        return self.tipping_map is not None and not self.tipping_map.summary()["holds"].all()

    @property
    def by_fragility(self) -> list[Tip]:
        return sorted(self.tips, key=lambda tip: tip.distance)
