"""The comparisons that a plan asks for (endpoints, by treatments, by subgroups), and what their analyses find."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.analysis import Bounds, Robustness, TippingMap, TippingPoint
from jaxsurv.data import Table, listing, parse_right_side, per_subject_flag, show, split_outside_brackets
from jaxsurv.engines.imputation import Imputations
from jaxsurv.errors import DataError, gathering_warnings, options_spelt, warn
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.report._document import Picture
from jaxsurv.report._keys import RATIOS, WHOLE, Plan
from jaxsurv.report._rows import read_frame, require_constant, treatments_in
from jaxsurv.report._trial import UNNAMED, Trial
from jaxsurv.report._words import adjustment, as_given, condition_in_words, intervals, outcome_in_words, ratio_interval
from jaxsurv.results import Coefficients, Curves, Diagnostics

if TYPE_CHECKING:
    from jaxsurv.analysis import Estimate

BAYESIAN_DATA_SETS = 400
"""How many data sets the analysis with a prior on γ completes."""
PRIMARY = "Primary analysis"
NO_DROPOUT = "Follow-up completed with no shift (γ = 0)"
_ESTIMANDS = {
    "hazard_ratio": "Hazard ratio",
    "time_ratio": "Time ratio",
    "logrank": "Log-rank score (observed minus expected)",
    "rmst": "Difference in restricted mean to {}",
    "survival": "Difference in survival at {}",
    "quantile": "Difference in the {} quantile of time",
    "cumulative_incidence": "Difference in cumulative incidence at {}",
    "subdistribution_hazard_ratio": "Subdistribution hazard ratio",
}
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
        """Return a copy with the estimate, interval and errors of a row of a summary."""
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


def estimand_in_words(number: Number) -> str:
    """Return the name of a result's estimand, as in "Difference in survival at 12"."""
    return _ESTIMANDS[number.estimand].format(as_given(number.at))


def adjustment_of(plan: Plan, number: Number) -> str:
    """Return what a result allows for, which for a scenario of the curves may be its own terms."""
    asked = next((scenario for scenario in plan.analyses.scenarios if scenario.name == number.description), None)
    if asked is None or not asked.adjust:
        return adjustment(plan, number.estimand)
    return f"{asked.method.replace('_', ' ')} over {'the terms of the model' if asked.adjust is True else asked.adjust}"


class Tip(NamedTuple):
    """One arm's tipping point, with the tested estimand and the hazard ratio there."""

    arm: object
    point: TippingPoint
    tested: Number
    ratio: Number
    curves: Callable[[], Curves]

    @property
    def distance(self) -> tuple[int, float]:
        """A key that sorts the more fragile tipping point first."""
        outcome = self.point.outcome
        return ("tips", "tips_at_infinity", "never_tips", "never_significant", "nobody_shifted").index(outcome), (
            abs(self.point.gamma) if outcome == "tips" else 0.0
        )


class StepWarnings(dict[str, list[str]]):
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
    warnings: StepWarnings
    numbers: list[Number] = field(default_factory=list)
    rows: list[Number] = field(default_factory=list)
    about_nobody: list[str] = field(default_factory=list)
    """The rows whose assumption concerns one arm's dropouts alone, where it has none."""
    ran: set[str] = field(default_factory=set)
    """The keys of the methods that gave a result."""
    failures: dict[str, str] = field(default_factory=dict)
    robustness: dict[str, Robustness] = field(default_factory=dict)
    """By the scenario's name. That of the tipping point's own test has none."""
    bounds: Bounds | None = None
    tips: list[Tip] = field(default_factory=list)
    scenario_tips: dict[str, list[Tip]] = field(default_factory=dict)
    """By the scenario's name, with the more fragile arm first. Their `ratio` is the scenario's own estimand."""
    unknown_tips: list[Tip] = field(default_factory=list)
    """On the odds of each arm's unknown causes, with the more fragile arm first."""
    sentences: list[str] = field(default_factory=list)
    """The tipping points by count and by percentile."""
    schedules: list[str] = field(default_factory=list)
    """The signs that the arms were not assessed alike."""
    tipping_map: TippingMap | None = None
    bayesian: "Estimate | None" = None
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
        if number.estimand == "hazard_ratio":
            self.rows.append(number)

    def find(self, analysis: str, estimand: str = "hazard_ratio") -> Number | None:
        """Return the first result of this analysis for this estimand, if there is one."""
        return next(
            (number for number in self.numbers if (number.analysis, number.estimand) == (analysis, estimand)), None
        )

    @property
    def maps_a_loss(self) -> bool:
        """Whether the map has a pair of shifts at which the conclusion is lost."""
        return self.tipping_map is not None and not self.tipping_map.summary()["holds"].all()

    @property
    def by_fragility(self) -> list[Tip]:
        """The arms' tipping points, with the more fragile first."""
        return sorted(self.tips, key=lambda tip: tip.distance)


@dataclass
class Comparison:
    """`whole` has every arm of the endpoint. One that cannot be fitted has a `failure`, and no findings."""

    endpoint: str
    treatment: object
    subgroup: str
    rows: str | None
    whole: Trial
    trial: Trial | None = None
    findings: Findings | None = None
    failure: str | None = None
    warnings: StepWarnings = field(default_factory=StepWarnings)
    survival: Future[tuple[Picture, list[str]]] | None = None
    """Its Kaplan-Meier picture, and the warnings from drawing that."""

    @property
    def keys(self) -> dict[str, str]:
        """The columns that tell it from the others."""
        return {"endpoint": self.endpoint, "treatment": show(self.treatment), "subgroup": self.subgroup}

    @property
    def title(self) -> str:
        """Its endpoint, its two arms and its subgroup, in words."""
        arms = f"{self.whole.name(self.treatment)} against {self.whole.name(self.whole.reference)}"
        return f"{self.endpoint}, {arms}, {'all subjects' if self.subgroup == WHOLE else self.subgroup}"

    @property
    def about(self) -> str:
        """Its endpoint, population and unit of time, for the caption of each table and figure."""
        return about(
            self.endpoint, self.whole, f"{self.subgroup} ({condition_in_words(self.rows)})" if self.rows else None
        )


def about(endpoint: str, trial: Trial, subgroup: str | None = None) -> str:
    """Return a caption's words on the endpoint, the population and the unit of time."""
    data = trial.plan.data
    if endpoint == UNNAMED and not trial.cause:
        endpoint += f" ({outcome_in_words(trial.plan)})"
    if trial.cause:
        endpoint += f" ({trial.cause}, with other causes competing)"
    weighted = f" Estimates are weighted by {trial.plan.model.weights}." if trial.plan.model.weights is not None else ""
    population = (
        ", ".join(filter(None, (data.population, data.rows and condition_in_words(data.rows), subgroup)))
        or "all subjects"
    )
    unit = f"Time in {trial.unit or 'the unit of the data'}"
    return f"Endpoint: {endpoint}. Population: {population}. {unit}.{weighted}"


def _of_endpoint(name: str, plan: Plan, folder: Path, alone: bool) -> Iterator[Comparison]:
    """Check one endpoint's data, and yield its comparisons, by treatment and then by subgroup."""
    frame = read_frame(plan, folder)
    reference, treatments = treatments_in(plan, frame)
    whole = Trial.of(plan, frame, treatments[0])
    whole.check(alone)
    name = name or whole.endpoint
    table, everyone = Table.of(frame), np.ones(len(frame), bool)
    groups: dict[tuple[str, str | None], np.ndarray] = {(WHOLE, None): everyone}
    groups |= {
        (group.name, group.rows): per_subject_flag("subgroups.rows", group.rows, table, everyone)
        for group in plan.subgroups
    }
    for (subgroup, _), members in groups.items():
        require_constant(plan, table, members, f"The subgroup {subgroup!r}")
    arms = table.column(plan.model.arm)
    for treatment in treatments:
        # Those with no arm stay in, so that each comparison counts them among the subjects whom it leaves out.
        compared = everyone if plan.model.all_arms else (arms.isin([reference, treatment]) | arms.isna()).to_numpy()
        for (subgroup, rows), members in groups.items():
            comparison = Comparison(name, treatment, subgroup, rows, whole)
            _choose(comparison, frame[members & compared])
            yield comparison


def _varying(right: str, table: Table) -> str:
    """Return the terms that vary in a subgroup. Its models cannot adjust for the others, which get a warning."""
    terms = [term.strip() for term in split_outside_brackets(right, "+")]
    read = {term: parse_right_side(term).columns(table) for term in terms}
    constant = [term for term in terms if read[term] and all(table.column(name).nunique() == 1 for name in read[term])]
    if constant:
        warn(f"This subgroup's model leaves out what is constant in it: {listing(constant)}.")
    return " + ".join(term for term in terms if term not in constant) if constant else right.strip()


def _without_constants(plan: Plan, table: Table) -> Plan:
    """Return a subgroup's plan, without constant terms in its formula or in what a scenario adjusts for."""
    outcome, right = split_outside_brackets(plan.model.formula, "~")
    scenarios = [
        asked.model_copy(update={"adjust": _varying(asked.adjust, table) or asked.adjust})
        if isinstance(asked.adjust, str)
        else asked
        for asked in plan.analyses.scenarios
    ]
    model = plan.model.model_copy(update={"formula": f"{outcome.strip()} ~ {_varying(right, table)}"})
    return plan.model_copy(
        update={"model": model, "analyses": plan.analyses.model_copy(update={"scenarios": scenarios})}
    )


def _choose(comparison: Comparison, frame: pd.DataFrame) -> None:
    """Give a comparison its trial on these rows, or else the reason why it cannot be fitted."""
    whole = comparison.whole
    present = set(frame[whole.plan.model.arm])
    if absent := [arm for arm in (comparison.treatment, whole.reference) if arm not in present]:
        comparison.failure = f"It has no subject in {' or '.join(map(whole.name, absent))}."
        return
    try:
        with comparison.warnings.step("The model"):
            plan = _without_constants(whole.plan, Table.of(frame)) if comparison.rows else whole.plan
        with gathering_warnings():  # the whole endpoint has given them
            comparison.trial = Trial.of(plan, frame, comparison.treatment)
    except DataError as error:
        comparison.failure = str(error)


def read_comparisons(plan: Plan, folder: Path, warnings: StepWarnings) -> list[Comparison]:
    """Return every comparison. A fault in the plan or in an endpoint's data is refused here, before any long work."""
    comparisons: list[Comparison] = []
    for name, endpoint in plan.endpoints.items():
        try:
            with warnings.step(f"The data for {name}" if name else "The data"), options_spelt(endpoint.spellings()):
                comparisons += _of_endpoint(name, endpoint, folder, len(plan.endpoints) == 1)
        except DataError as error:
            raise type(error)(f"In the endpoint {name}: {error}" if name else str(error)) from None
    if not any(
        comparison.whole.dropout.any() or comparison.whole.plan.analyses.tipping_unknown for comparison in comparisons
    ):
        raise DataError("In no endpoint does dropout.who choose a subject who is censored before dropout.end.")
    return comparisons
