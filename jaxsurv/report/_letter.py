"""The comparisons that a plan asks for: endpoints, by treatments, by subgroups."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv.data import Table, listing, parse_right_side, per_subject_flag, show, split_outside_brackets
from jaxsurv.errors import DataError, gathering_warnings, options_spelt, warn
from jaxsurv.report._document import Picture
from jaxsurv.report._findings import Findings, Warnings
from jaxsurv.report._keys import WHOLE, Plan
from jaxsurv.report._rules import condition_in_words
from jaxsurv.report._shapes import require_constant
from jaxsurv.report._trial import UNNAMED, Trial, read_frame, treatments_in
from jaxsurv.report._words import outcome_in_words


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
    warnings: Warnings = field(default_factory=Warnings)
    survival: Future[tuple[Picture, list[str]]] | None = None
    """Its Kaplan-Meier picture, and the warnings from drawing that."""

    @property
    def keys(self) -> dict[str, str]:
        """The columns that tell it from the others."""
        return {"endpoint": self.endpoint, "treatment": show(self.treatment), "subgroup": self.subgroup}

    @property
    def title(self) -> str:
        arms = f"{self.whole.name(self.treatment)} against {self.whole.name(self.whole.reference)}"
        return f"{self.endpoint}, {arms}, {'all subjects' if self.subgroup == WHOLE else self.subgroup}"

    @property
    def about(self) -> str:
        """For the title of each table and figure."""
        return about(
            self.endpoint, self.whole, f"{self.subgroup} ({condition_in_words(self.rows)})" if self.rows else None
        )


def about(endpoint: str, trial: Trial, subgroup: str | None = None) -> str:
    """The endpoint, the population and the unit of time."""
    data = trial.plan.data
    if endpoint == UNNAMED and not trial.cause:
        endpoint += f" ({outcome_in_words(trial.plan)})"
    endpoint += f" ({trial.cause}, with other causes competing)" * bool(trial.cause)
    weighted = f" Estimates are weighted by {trial.plan.model.weights}." * (trial.plan.model.weights is not None)
    population = (
        ", ".join(filter(None, (data.population, data.rows and condition_in_words(data.rows), subgroup)))
        or "all subjects"
    )
    unit = f"Time in {trial.unit or 'the unit of the data'}"
    return f"Endpoint: {endpoint}. Population: {population}. {unit}.{weighted}"


def _of_endpoint(name: str, plan: Plan, folder: Path, alone: bool) -> Iterator[Comparison]:
    frame = read_frame(plan, folder)
    reference, treatments = treatments_in(plan, frame)
    whole = Trial.of(plan, frame, treatments[0])
    whole.check(alone)
    name = name or whole.endpoint
    table, everyone = Table.of(frame), np.ones(len(frame), bool)
    groups: dict[tuple[str, str | None], np.ndarray] = {(WHOLE, None): everyone}
    groups |= {
        (each.name, each.rows): per_subject_flag("subgroups.rows", each.rows, table, everyone)
        for each in plan.subgroups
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


def _without_constants(plan: Plan, table: Table) -> Plan:
    """A subgroup's model cannot adjust for what defines the subgroup."""
    outcome, right = split_outside_brackets(plan.model.formula, "~")
    terms = [each.strip() for each in split_outside_brackets(right, "+")]
    read = {each: parse_right_side(each).columns(table) for each in terms}
    constant = [each for each in terms if read[each] and all(table.column(name).nunique() == 1 for name in read[each])]
    if not constant:
        return plan
    warn(f"This subgroup's model leaves out what is constant in it: {listing(constant)}.")
    formula = f"{outcome.strip()} ~ {' + '.join(each for each in terms if each not in constant)}"
    return plan.model_copy(update={"model": plan.model.model_copy(update={"formula": formula})})


def _choose(comparison: Comparison, frame: pd.DataFrame) -> None:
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


def read_comparisons(plan: Plan, folder: Path, warnings: Warnings) -> list[Comparison]:
    """A fault in the plan or in an endpoint's data is refused here, before any long work."""
    comparisons: list[Comparison] = []
    for name, own in plan.endpoints.items():
        try:
            with warnings.step(f"The data for {name}" if name else "The data"), options_spelt(own.spellings()):
                comparisons += _of_endpoint(name, own, folder, len(plan.endpoints) == 1)
        except DataError as error:
            raise type(error)(f"In the endpoint {name}: {error}" if name else str(error)) from None
    if not any(each.whole.dropout.any() or each.whole.plan.analyses.tipping_unknown for each in comparisons):
        raise DataError("In no endpoint does dropout.who choose a subject who is censored before dropout.end.")
    return comparisons
