"""Two arms whose dropouts are given a fate by a rule: the worst and best cases, and an event at the next visit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.core import FollowUp, FrameSubjects, Grouping, Rowwise, read_follow_up, read_shapes, without_end
from jaxsurv.data import (
    Frame,
    PerSubject,
    Sample,
    Slots,
    as_factor,
    assign_slots,
    factor_source,
    find_level,
    is_later,
    listing,
    plural,
    read_numbers,
    read_sample,
    show,
    unless_dropped,
    with_first,
)
from jaxsurv.engines.imputation import CompletedData
from jaxsurv.errors import DataError, keeps_warnings, one_of, spelt
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import CoxDesign, Outcomes, fit_sample
from jaxsurv.numerics import TIES, RiskSets, Ties
from jaxsurv.results import Coefficients, Result, find_term, pooled_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Incomplete = Literal["refuse", "drop"]
"""What becomes of a row that lacks a value, in an analysis that cannot impute it."""


def require_one_effect(sample: Sample, arm: str) -> None:
    """Refuse a model in which the arm is absent, transformed or in an interaction."""
    alone = {f"{factor}" for factor in sample.right.factors if factor_source(factor.expr) == arm}
    using = [term for term, columns in sample.right.term_columns(sample.table).items() if arm in columns]
    if len(using) != 1 or using[0].replace("`", "") not in {name.replace("`", "") for name in alone}:
        raise DataError(
            f"{spelt('formula')} must have {arm} as a term of its own, and in no other, so that it has one effect."
        )


class _OwnTimeOrEnd(FrameSubjects):
    """Subjects who fail only at their own time, and otherwise may reach `end`. One grid then serves every data set."""

    @cached_property
    def _slots(self) -> Slots:
        sample, follow_up, strata = self.sample, self.follow_up, self.terms().strata.codes[: len(self)]
        may_fail = sample.event | follow_up.imputed
        return assign_slots(sample.time, may_fail, strata, start=sample.start, marks=follow_up.end)

    def risk_sets(self, time: Floats, event: Flags, strata: Grouping, most: int) -> tuple[RiskSets, Floats]:
        slots: Slots = jax.tree.map(lambda values: np.repeat(values, len(time), axis=0), self._slots)
        exit = np.where(time > self.cohort.time, slots.marks, slots.risk.exit)  # type: ignore[arg-type]
        return slots.risk._replace(exit=exit, event=event), slots.time  # type: ignore[arg-type]


@dataclass(frozen=True)
class TwoArms:
    """The reference is the arm's first level. `end` is a dropout's planned end, and anyone else's own time."""

    sample: Sample
    design: CoxDesign
    term: str
    names: tuple[str, str]
    treated: Flags
    dropout: Flags
    end: Floats

    @classmethod
    def read(
        cls,
        formula: str,
        data: Frame,
        arm: str,
        reference: object,
        where: PerSubject | None,
        end: PerSubject | None,
        ties: Ties,
        missing: Incomplete = "refuse",
    ) -> "TwoArms":
        one_of("ties", ties, TIES)
        one_of("missing", missing, get_args(Incomplete))
        if not isinstance(arm, str):
            raise DataError(f"{spelt('arm')} must be a column's name.")
        sample = read_sample(formula, data, by=[arm], honours=["offset"], refusal=unless_dropped(missing, False))
        column = as_factor(sample.table.column(arm)).cat.remove_unused_categories()
        if len(levels := list(column.cat.categories)) != 2:
            raise DataError(f"This analysis compares two arms, and {arm} has {listing(levels, 12)}. Keep two.")
        follow_up, control = read_follow_up(sample, where, end), find_level(spelt("reference"), reference, levels)
        read_shapes(sample, None, None, sample.table)
        if end is None and follow_up.imputed.any():
            raise DataError(without_end(sample))
        frame = sample.table.frame.assign(**{arm: with_first(column, control)})
        sample = dataclasses.replace(sample, table=dataclasses.replace(sample.table, frame=frame))
        require_one_effect(sample, arm)
        design, treated = CoxDesign.of(sample.right, sample.table, ties, ["offset"]), (column != control).to_numpy()
        term = design.terms[find_term(arm, design.terms)]
        names = show(control), show(levels[1 - levels.index(control)])
        if not term.endswith(f"[T.{column[treated].iloc[0]}]"):
            raise DataError(f"{spelt('formula')} gives {arm} another reference than {names[0]}. Write {arm} alone.")
        return cls(sample, design, term, names, treated, follow_up.imputed, follow_up.end)

    def describe(self) -> str:
        """Count each arm's dropouts, for a result's notes."""
        left = [plural(int(np.sum(self.dropout & side)), "dropout") for side in (self.treated, ~self.treated)]
        return f"{self.names[1]}, with {left[0]}, against {self.names[0]}, with {left[1]}."

    def completed(self, failing: Flags, free: Flags) -> Outcomes:
        """Some dropouts fail as they leave, and some stay free of the event until their end."""
        return np.where(free, self.end, self.sample.time), self.sample.event | failing

    def fit(self, time: Floats, event: Flags) -> Coefficients:
        """The model of one completed data set."""
        return fit_sample(dataclasses.replace(self.sample, time=time, event=event), self.design)

    def subjects(self, own_times: bool) -> FrameSubjects:
        """Return the subjects, for data sets in which every new event is at the dropout's own time, or else at any."""
        follow_up, frame = FollowUp(self.dropout, self.end), self.sample.table.frame
        kind = _OwnTimeOrEnd if own_times else FrameSubjects
        return kind(self.sample, follow_up, Rowwise(), self.design.ties, frame, np.zeros_like(self.dropout))

    def pooled(self, subjects: FrameSubjects, completed: Callable[[Rows], Outcomes], m: int) -> Coefficients:
        """Pool the Cox model by Rubin's rules. A new event must be at the time of an event or of a dropout."""
        most = np.unique(self.sample.time[self.sample.event | self.dropout]).size
        estimator, run = CompletedData(subjects, completed, m, most).analyse(HazardRatio(None).lay_out)
        return pooled_coefficients(run.estimates[:, 0], run.covariances, title="", terms=estimator.quantity.terms)

    def row(self, fit: Coefficients, level: float) -> pd.Series:
        """The treatment's log hazard ratio."""
        return fit.summary(level).loc[self.term]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cases(Result):
    """The treatment's effect in the observed data, and in each of some cases that fix the dropouts' fates.

    Attributes:
        term: The treatment's coefficient.
    """

    term: str
    _fits: Mapping[str, Coefficients]
    _outcomes: Mapping[str, Outcomes]

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The cases as a table.

        Args:
            level: Of the intervals.
            exponentiate: Whether to give hazard ratios, and not their logs.

        Returns:
            A row for each case, with the columns of a coefficient and the number of `events`.
        """
        rows = [fit.summary(level, exponentiate=exponentiate).loc[self.term] for fit in self._fits.values()]
        table = pd.DataFrame(rows).set_axis(pd.Index(list(self._fits), name="case"))
        return table.assign(events=[int(event.sum()) for _, event in self._outcomes.values()])

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """A forest plot of the cases.

        Args:
            ax: Matplotlib axes; by default a new figure.
            level: Of the intervals.

        Returns:
            The axes.
        """
        from jaxsurv.results import forest

        return forest(self.summary(level, exponentiate=True), "Hazard ratio", True, ax)


def _cases(arms: TwoArms, title: str, note: str, outcomes: Mapping[str, Outcomes]) -> Cases:
    every = {"observed": (arms.sample.time, arms.sample.event), **outcomes}
    fits = {name: arms.fit(*outcome) for name, outcome in every.items()}
    notes = (arms.describe(), note)
    return Cases(title=f"{title}: log hazard ratios", notes=notes, term=arms.term, _fits=fits, _outcomes=every)


def extreme_outcomes(arms: TwoArms) -> dict[str, Outcomes]:
    """The completed data of the worst case and of the best."""
    treated, controls = arms.dropout & arms.treated, arms.dropout & ~arms.treated
    return {"worst_case": arms.completed(treated, controls), "best_case": arms.completed(controls, treated)}


@keeps_warnings
def extreme_cases(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    ties: Ties = "efron",
    missing: Incomplete = "refuse",
) -> Cases:
    """The Cox model in the worst and the best case for the treatment, which are γ = ±∞ by arm.

    In the worst, the treated dropouts fail when they leave, and the reference arm's are free of the event until `end`.
    In the best, the arms change places.

    Args:
        formula: The Cox model, with the arm as a term of its own.
        data: A row for each subject of two arms.
        arm: The column of the arms.
        reference: The control level.
        where, end, ties: As in `analyse`.
        missing: A row that lacks a value is refused, or left out with "drop".

    Returns:
        The cases "observed", "worst_case" and "best_case".

    Example:
        >>> import jaxsurv as js
        >>> trial = js.datasets.trial()
        >>> cases = js.extreme_cases("Surv(time, event) ~ arm + severity", trial, arm="arm", reference=0, end="end")
        >>> cases.summary()["estimate"].idxmax()
        'worst_case'
    """
    arms = TwoArms.read(formula, data, arm, reference, where, end, ties, missing)
    note = "In the worst case treated dropouts fail as they leave, and controls never do. The best is the reverse."
    return _cases(arms, "The worst and the best case", note, extreme_outcomes(arms))


def _next_visits(visits: ArrayLike, time: Floats) -> Floats:
    """The first visit after each time; infinite if there is none."""
    schedule = np.sort(read_numbers("visits", visits))
    if not schedule.size or not np.isfinite(schedule).all() or schedule[0] < 0 or schedule[-1] == 0:
        raise DataError(f"{spelt('visits')} must be the time between visits, or a list of their times, above 0.")
    after = time * (1 + 1e-9)  # whoever was last seen at a visit waits for the next, however the times were rounded
    if np.ndim(visits) == 0:
        return (np.floor(after / schedule[0]) + 1) * schedule[0]
    return np.append(schedule, np.inf)[np.searchsorted(schedule, after, side="right")]


def next_visit_outcomes(arms: TwoArms, visits: ArrayLike) -> dict[str, Outcomes]:
    """The completed data if both arms' dropouts fail at their next visit, and if only the treated do."""
    visit, sample = _next_visits(visits, arms.sample.time), arms.sample
    due = arms.dropout & np.isfinite(visit) & ~is_later(np.where(np.isfinite(visit), visit, 0.0), arms.end)
    if arms.dropout.any() and not due.any():
        raise DataError(
            f"No dropout has a visit after leaving and by {spelt('end')}. Check that {spelt('visits')} is in the unit "
            "of the times."
        )
    whom = {"next_visit": due, "next_visit_treated": due & arms.treated}
    return {name: (np.where(fails, visit, sample.time), sample.event | fails) for name, fails in whom.items()}


@keeps_warnings
def event_at_next_visit(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    visits: ArrayLike,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    ties: Ties = "efron",
    missing: Incomplete = "refuse",
) -> Cases:
    """The Cox model if each dropout had the event at the first scheduled visit after they left.

    A dropout with no such visit by their `end` stays censored.

    Args:
        formula, data, arm, reference, where, end, ties, missing: As in `extreme_cases`.
        visits: The time between visits, counted from time 0, or a list of their times.

    Returns:
        The cases "observed", "next_visit" for both arms' dropouts, and "next_visit_treated" for the treated alone.

    Example:
        >>> import jaxsurv as js
        >>> options = {"arm": "arm", "reference": 0, "visits": 3, "end": "end"}
        >>> cases = js.event_at_next_visit("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> cases.summary()["events"].idxmax()
        'next_visit'
    """
    arms = TwoArms.read(formula, data, arm, reference, where, end, ties, missing)
    note = "A dropout fails at the first visit after they left, and stays censored if there is none by their end."
    return _cases(arms, "An event at the next scheduled visit", note, next_visit_outcomes(arms, visits))
