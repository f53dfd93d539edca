"""A plan joined to its data, with everything checked before any long work."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv import assumptions, estimands
from jaxsurv.analysis import Analysis, analyse, check_test, due_visits, require_one_effect
from jaxsurv.core import ByCause, name_cause, read_follow_up
from jaxsurv.data import (
    Sample,
    Table,
    as_factor,
    evaluate,
    find_level,
    grouping_column,
    listing,
    missing_in,
    parse_right_side,
    per_subject,
    per_subject_flag,
    read_covariates,
    show,
    suggestion,
    with_first,
)
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.files import as_aval, stated_unit
from jaxsurv.report._dropouts import warn_of_doubts
from jaxsurv.report._keys import AssumptionName, Plan, Scenario, is_adam
from jaxsurv.report._rows import (
    AnalysedRows,
    imputed_columns,
    read_frame,
    read_rows,
    shapes_in_words,
    shapes_of,
    treatments_in,
)
from jaxsurv.report._words import terms_in_words
from jaxsurv.results import Curves, literal, term_places

NOT_GIVEN = "(not given)"
UNNAMED = "Time to event"
_PAIRWISE = ("extremes", "next_visit", "tipping_count", "tipping_percentile", "scenarios")
_PLAIN = Scenario(name="Every option at its default")


@dataclass(frozen=True)
class Trial:
    """One endpoint's plan with the rows that it analyses. In `frame` the arm is a factor, with the reference first."""

    plan: Plan
    rows: AnalysedRows
    reference: object
    treatment: object
    term: str
    """The treatment's coefficient."""
    chosen: NDArray[np.bool_]
    """The censored subjects whom `dropout.who` chooses."""
    dropout: NDArray[np.bool_]
    """Those of them who left before `dropout.end`."""
    prior: object
    given_arms: pd.Series
    """Each subject's, before any was left out."""

    @property
    def sample(self) -> Sample:
        """The rows.

        With `model.id` a subject has several, and the last holds their event or marks them as a dropout.
        """
        return self.rows.sample

    @property
    def size(self) -> int:
        """The number of subjects."""
        return int(self.rows.final.sum())

    @property
    def censored(self) -> NDArray[np.bool_]:
        """The subjects with no event of any cause."""
        return self.rows.final & ~self.sample.event

    @property
    def event(self) -> NDArray[np.bool_]:
        """The events that are known to be of the plan's cause."""
        return self.sample.status == self.sample.cause_number(self.plan.model.cause)

    @property
    def unknown(self) -> NDArray[np.bool_]:
        """The events of unknown cause."""
        return self.sample.status < 0

    def with_event(self, event: NDArray[np.bool_]) -> Sample:
        """Return the sample with this as its only kind of event."""
        seen_free = self.sample.seen_free if np.array_equal(event, self.sample.event) else None
        return replace(self.sample, event=event, causes=(), cause=None, seen_free=seen_free)

    @property
    def shaped(self) -> bool:
        """Whether the data are more than one complete, right-censored row a subject."""
        return bool(shapes_of(self.plan))

    @property
    def has_survival_curves(self) -> bool:
        """Whether plain Kaplan-Meier curves describe it."""
        return not self.sample.outcome.competing and self.plan.model.weights is None and self.plan.model.cluster is None

    @cached_property
    def gaps(self) -> list[str]:
        """The covariates that are imputed."""
        return imputed_columns(self.rows)

    def _named(self, cause: object) -> str | None:
        return None if cause is None else name_cause(self.sample, self.sample.cause_number(cause))

    @property
    def cause(self) -> str | None:
        """The name of the cause that is compared, if there are competing risks."""
        return self._named(self.plan.model.cause)

    @property
    def shifted_cause(self) -> str | None:
        """The name of the cause whose hazard γ multiplies."""
        return self._named(self.plan.shifted_cause)

    @property
    def hazard(self) -> str:
        """The hazard that is compared, in words, as in "hazard of relapse"."""
        return f"hazard of {self.cause}" if self.cause else "hazard"

    @property
    def shifted_hazard(self) -> str:
        """The hazard that γ multiplies, in words."""
        return f"hazard of {self.shifted_cause}" if self.cause else "hazard"

    def shifting(self, values: NDArray[Any]) -> ByCause:
        """Return each subject's γ, or who takes it, as a shift of the cause that the plan shifts."""
        return {self.plan.shifted_cause: values} if self.cause else values

    @property
    def shape_notes(self) -> list[str]:
        """The sentences on the data's shape, which a reader needs for any number."""
        return list(shapes_in_words(self.plan, self.rows, self.cause, self.shifted_cause))

    @property
    def why_left_out(self) -> str:
        """The reason for which a subject may be left out, in words."""
        weighted = self.plan.model.weights is not None
        return "a missing value in the model or a weight of 0" if weighted else "a missing value in the model"

    @property
    def frame(self) -> pd.DataFrame:
        return self.sample.table.frame

    @property
    def left_out(self) -> int:
        """How many subjects have a missing value in the model."""
        return len(self.given_arms) - self.size

    @property
    def arms(self) -> list[object]:
        """The levels of the arm, with the reference first."""
        return list(self.frame[self.plan.model.arm].cat.categories)

    def name(self, level: object) -> str:
        """Return an arm's name, in words."""
        return level if isinstance(level, str) else f"{self.plan.model.arm} = {show(level)}"

    @cached_property
    def words(self) -> dict[str, str]:
        """The model's coefficients, as the report names them."""
        return terms_in_words(read_covariates(self.sample.right, self.rows.filled.table))

    @property
    def arm_terms(self) -> list[str]:
        """The coefficients of the arm."""
        names = list(self.words)
        return [names[place] for place in term_places(self.plan.model.arm, names)]

    @cached_property
    def endpoint(self) -> str:
        """The endpoint's name, from ADaM's PARAM or PARAMCD if it has one."""
        named = (self.frame[name].dropna().unique() for name in ("PARAM", "PARAMCD") if name in self.frame)
        return next((str(titles[0]) for titles in named if len(titles) == 1), UNNAMED)

    @cached_property
    def unit(self) -> str | None:
        """Of the times, in the plural, if the plan or ADaM states it."""
        is_aval = "AVAL" in self.frame and is_adam(self.frame) and np.array_equal(self.frame["AVAL"], self.sample.time)
        stated = stated_unit(self.sample.table) if is_aval else None
        return self.plan.data.unit or (stated and f"{stated}s")

    @property
    def time_label(self) -> str:
        """The label of a figure's axis of time."""
        return literal(f"Time ({self.unit})" if self.unit else self.sample.time_name)

    @property
    def curve_name(self) -> str:
        """Whose estimate its `curves` are."""
        return "Kaplan-Meier" if self.sample.seen_free is None else "Turnbull"

    def times_in(self, key: str, text: str) -> NDArray[np.float64]:
        """Read a key's times, with NaN where they are missing. In ADaM a column of dates is counted as AVAL is."""
        table = self.sample.table
        is_dated = text in table and (text.upper().endswith(("DT", "DTM")) or evaluate(text, table).kind == "date")
        if is_dated and is_adam(self.frame) and np.array_equal(self.frame["AVAL"], self.sample.time):
            return as_aval(table, text)
        return per_subject(key, text, table, np.zeros(len(table), bool), np.nan)

    @cached_property
    def event_by(self) -> NDArray[np.float64] | None:
        """The time by which each event is known to have happened, if the plan gives it."""
        return None if (text := self.plan.dropout.event_by) is None else self.times_in("event_by", text)

    @property
    def curves(self) -> Curves:
        """Each arm's curve, as observed."""
        return estimate_curves(DataSets(self.sample), [self.plan.model.arm], "log-log")

    def among(self, arms: list[object]) -> Sample:
        """Return the subjects of these arms."""
        return self.sample.keep(self.frame[self.plan.model.arm].isin(arms).to_numpy())

    def in_arm(self, level: object) -> NDArray[np.bool_]:
        return (self.frame[self.plan.model.arm] == level).to_numpy()

    def dropouts_in(self, level: object) -> NDArray[np.bool_]:
        return self.dropout & self.in_arm(level)

    @property
    def options(self) -> dict[str, Any]:
        """The options that say whom to complete, how far, and with which random numbers."""
        return {"where": self.chosen, "end": self.plan.dropout.end, "event_by": self.event_by, "seed": self.plan.seed}

    def assumption(
        self, name: AssumptionName, stopped: str | None = None, scenario: Scenario = _PLAIN
    ) -> assumptions.Assumption:
        """Return the assumption that a plan calls by this name, with the options of the plan and of a scenario."""
        arm, reference, hazard = self.plan.model.arm, self.reference, self.plan.dropout.hazard
        match name:
            case "independent":
                return assumptions.Independent(**hazard)
            case "parametric":
                return assumptions.Parametric(scenario.dist)
            case "jump_to_reference":
                return assumptions.JumpToReference(arm, reference, **hazard)
            case "copy_increments":
                return assumptions.CopyIncrements(arm, reference)
            case "retrieved_dropout":
                return assumptions.RetrievedDropout(stopped, arm, reference, **hazard)  # type: ignore[arg-type]
            case "risk_score":
                return assumptions.RiskScore(arm, administrative=~self.dropout)
            case "copula":
                return assumptions.Copula(scenario.family, scenario.kendall_tau or 0.0, arm)
            case "no_event":
                return assumptions.NoEvent()
        return assumptions.Event(self._when_by_rule(name, scenario), cause=self.plan.model.cause)

    def _when_by_rule(self, name: AssumptionName, scenario: Scenario) -> NDArray[np.float64] | float | None:
        """Return `Event`'s time for a censoring rule. A known date after the planned end is as none, and censors."""
        if name in ("event", "censored"):
            return None if name == "event" else np.nan
        subjects = self.analysis(assumptions.NoEvent())._parts.subjects
        if name == "event_at_next_visit":
            return due_visits(self.plan.visits_in(scenario) or [], subjects)
        return np.where(subjects.cohort.must_fail[: len(self.sample)], subjects.follow_up.end, np.nan)

    def estimand(self, name: str, at: float | None = None, scenario: Scenario = _PLAIN) -> estimands.Estimand:
        """Return the comparison of the arms that a plan calls by this name, at a time or a quantile if it needs one."""
        arm, right, cause, setting = [self.plan.model.arm], self.sample.right, self.plan.model.cause, at or 0.0
        adjusting: dict[str, Any] = {"adjust": scenario.adjust or None, "method": scenario.method}
        match name:
            case "hazard_ratio":
                return estimands.HazardRatio(self.term, right.text, cause=cause)
            case "subdistribution_hazard_ratio":
                return estimands.SubdistributionHazardRatio(self.term, right.text, cause=cause)
            case "time_ratio":
                return estimands.TimeRatio(self.term, right.text, scenario.dist)
            case "logrank":
                return estimands.LogRank(arm, strata=right.strata, cause=cause)
            case "cumulative_incidence":
                return estimands.CumulativeIncidence(setting, arm, cause=cause, **adjusting)
        of_curves = {"rmst": estimands.RMST, "survival": estimands.SurvivalAt, "quantile": estimands.Quantile}
        return of_curves[name](setting, arm, **adjusting)

    @property
    def settings(self) -> dict[str, Any]:
        """The plan's options for `js.analyse`."""
        plan = self.plan
        return {
            "engine": plan.engine,
            "variance": plan.variance,
            "m": plan.imputations,
            "ties": plan.model.ties,
            "bootstrap_by": plan.resampled_within or None,
            "progress": False,
            **self.options,
            **plan.model.shapes,
            **plan.sampler.model_dump(),
        }

    def analysis(self, assume: assumptions.Assume, **changes: Any) -> Analysis:
        """Call `js.analyse` under an assumption, with the plan's options apart from these `changes`."""
        model = self.plan.model
        given = {"formula": model.formula, "data": self.frame, "reference": {model.arm: self.reference}}
        return analyse(assume=assume, **given | self.settings | changes)

    @classmethod
    def read(cls, plan: Plan, folder: Path) -> "Trial":
        """Read and check every arm of one endpoint, with the plan's first treatment."""
        frame = read_frame(plan, folder)
        trial = cls.of(plan, frame, treatments_in(plan, frame)[1][0])
        trial.check()
        return trial

    @classmethod
    def of(cls, plan: Plan, frame: pd.DataFrame, treatment: object) -> "Trial":
        """Return the trial on these rows, in which this treatment is compared with the reference."""
        model, dropout = plan.model, plan.dropout
        given_arms = Table.of(frame).column(model.arm)
        if model.id is not None:
            ids = Table.of(frame).column(model.id)
            given_arms = given_arms[(~ids.duplicated(keep="last") | ids.isna()).to_numpy()]
        frame = read_rows(plan, frame).sample.table.frame
        column = as_factor(Table.of(frame).column(model.arm)).cat.remove_unused_categories()
        reference = find_level("model.reference", model.reference, list(as_factor(given_arms).cat.categories))
        if absent := [level for level in (reference, treatment) if level not in column.cat.categories]:
            raise DataError(f"There is no subject to analyse in {listing(absent)}.")
        frame = frame.assign(**{model.arm: with_first(column, reference)})
        rows = read_rows(plan, frame)
        sample = rows.sample
        who = per_subject_flag("dropout.who", dropout.who, sample.table, rows.final & ~sample.event)
        left = read_follow_up(sample, who, dropout.end, rows.final, bool(shapes_of(plan))).imputed
        for name in plan.resampled_within:
            missing = grouping_column(name, sample.table).isna().to_numpy()
            sample.table.refuse(
                missing, f"bootstrap_by ({name}) is missing", "Every analysis must see the same subjects."
            )
        term = _term(plan, rows.filled, treatment)
        return cls(plan, rows, reference, treatment, term, who, left, _prior(plan), given_arms)

    def reasons(self) -> pd.Series | None:
        """Return each subject's `dropout.reason`, which may be missing."""
        name = self.plan.dropout.reason
        return None if name is None else grouping_column(name, self.sample.table).astype(object)

    def reason_labels(self) -> NDArray[np.object_]:
        """Return each subject's reason as text, with words for a missing one."""
        reasons = self.reasons()
        return labelled(pd.Series(None, index=self.frame.index) if reasons is None else reasons)

    def check(self, alone: bool = True) -> None:
        """Refuse a plan whose dropouts or analyses do not suit the data, and warn of doubts about who dropped out."""
        plan, analyses, sample = self.plan, self.plan.analyses, self.sample
        if not self.dropout.any() and alone and not analyses.tipping_unknown:
            raise DataError(f"dropout.who ({plan.dropout.who}) chooses no subject who is censored before dropout.end.")
        warn_of_doubts(plan, self.reasons(), self.censored, self.chosen, self.dropout)
        if self.event_by is not None:
            self.analysis(assumptions.NoEvent())  # which checks those times
        pairwise = [key for key in _PAIRWISE if getattr(analyses, key)]
        if analyses.tipping_point and analyses.tipping_point.test != "cox":
            pairwise.append(f"tipping_point.test = {analyses.tipping_point.test!r}")
        if plan.model.all_arms and len(self.arms) > 2 and pairwise:
            raise DataError(f"analyses.{pairwise[0]} compares two arms, and cannot take model.all_arms = true.")
        for scenario in analyses.scenarios:
            held = self.reason_labels()
            if unknown := [reason for reason in scenario.by_reason if reason not in set(held[self.censored])]:
                raise DataError(
                    f"In the scenario {scenario.name!r}, nobody is censored for the reason {unknown[0]!r}. "
                    f"{suggestion(unknown[0], dict.fromkeys(held[self.dropout]))}"
                )
            if idle := [
                reason
                for reason, name in scenario.by_reason.items()
                if name != "censored" and reason not in set(held[self.dropout])
            ]:
                warn(
                    f"In the scenario {scenario.name!r}, nobody censored for {idle[0]!r} is a dropout by "
                    "dropout.who and dropout.end, so they stay censored."
                )
        if analyses.risk_score:
            auxiliary = parse_right_side(analyses.risk_score.auxiliary)
            for name, missing in missing_in([auxiliary], (), sample.table).items():
                sample.table.refuse(
                    missing, f"The auxiliary {name} is missing", "Every analysis must see the same subjects."
                )
            read_covariates(auxiliary, sample.table)
            if "corrected" in analyses.risk_score.methods:
                sample.require_logs()
        if analyses.reference and "copy_increments" in analyses.reference.methods:
            if sample.right.strata:
                raise DataError(
                    "analyses.reference.methods has 'copy_increments', whose Weibull models take no strata, and "
                    "model.formula has some. Remove that method, or run it in a plan without strata()."
                )
            sample.right.require_plain("Copy increments")
            sample.require_logs(sample.event | self.dropout)
        if analyses.reference and "retrieved_dropout" in analyses.reference.methods:
            self.analysis(self.assumption("retrieved_dropout", analyses.reference.stopped))  # which checks `stopped`
        elif analyses.reference and analyses.reference.stopped is not None:
            raise DataError("analyses.reference.stopped goes with the method 'retrieved_dropout', which is not listed.")
        if point := analyses.tipping_point:
            check_test(point.test, point.tau, point.margin)


def labelled(column: pd.Series) -> NDArray[np.object_]:
    """Return a column as text, with words for a missing value."""
    codes, values = pd.factorize(column)
    return np.array([*map(show, values), NOT_GIVEN], object)[codes]


def _term(plan: Plan, sample: Sample, treatment: object) -> str:
    """Return the name of the treatment's coefficient, and refuse a formula in which the arm has no single effect."""
    arm, covariates = plan.model.arm, read_covariates(sample.right, sample.table)
    require_one_effect(sample, arm)
    levels, names = list(sample.table.frame[arm].cat.categories), covariates.names
    coefficients = [names[place] for place in term_places(arm, names)]
    if len(coefficients) != len(levels) - 1 or not all(
        map(str.endswith, coefficients, (f"[T.{level}]" for level in levels[1:]))
    ):
        raise DataError(f"model.formula gives {arm} another reference than model.reference. Write {arm} alone.")
    return coefficients[levels.index(treatment) - 1]


def _prior(plan: Plan) -> object:
    if (asked := plan.analyses.bayesian) is None:
        return None
    from jaxsurv.engines.bayes import elicit_from_lists

    return elicit_from_lists(asked.probabilities, asked.hazard_ratios)
