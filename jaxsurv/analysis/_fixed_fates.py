"""Two arms whose dropouts are given a fate by a rule: the worst and best cases, and an event at the next visit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._analyse import analyse
from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._imputers import Options
from jaxsurv.arrays import Flags, Floats
from jaxsurv.assumptions import Event, NoEvent
from jaxsurv.core import FrameSubjects, standard_cox
from jaxsurv.data import (
    Frame,
    Sample,
    Table,
    as_factor,
    factor_source,
    find_level,
    is_later,
    listing,
    plural,
    read_numbers,
    show,
    with_first,
)
from jaxsurv.errors import DataError, gathering_warnings, keeps_warnings, spelt
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.results import Coefficients, Result, find_term

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_one_effect(sample: Sample, arm: str) -> None:
    """Refuse a model in which the arm is absent, transformed or in an interaction."""
    alone = {f"{factor}" for factor in sample.right.factors if factor_source(factor.expr) == arm}
    using = [term for term, columns in sample.right.term_columns(sample.table).items() if arm in columns]
    if len(using) != 1 or using[0].replace("`", "") not in {name.replace("`", "") for name in alone}:
        raise DataError(
            f"{spelt('formula')} must have {arm} as a term of its own, and in no other, so that it has one effect."
        )


class Case(NamedTuple):
    """The Cox model under one rule, and how many events of its cause the completed data have."""

    fit: Coefficients
    events: float
    analysis: Analysis
    outcomes: Outcomes | None
    """The times and statuses of the one completed data set; None if some are still unknown, and are imputed."""


@dataclass(frozen=True)
class TwoArms:
    """Subjects whose arm has the reference as its first level, and a way to analyse them under any assumption."""

    subjects: FrameSubjects
    under: Callable[..., Analysis]
    term: str
    names: tuple[str, str]
    treated: Flags
    cause: object

    @classmethod
    def read(
        cls, formula: str, data: Frame, arm: str, control: object, cause: object = None, **options: Any
    ) -> TwoArms:
        """The `options` are those of `analyse`."""
        if not isinstance(arm, str):
            raise DataError(f"{spelt('arm')} must be a column's name.")
        table = Table.of(data)
        table.require(arm)
        column = as_factor(table.column(arm)).cat.remove_unused_categories()
        if len(levels := list(column.cat.categories)) != 2:
            raise DataError(f"This analysis compares two arms, and {arm} has {listing(levels, 12)}. Keep two.")
        control = find_level(spelt("reference"), control, levels)
        under = partial(analyse, formula, table.frame.assign(**{arm: with_first(column, control)}), **options)
        subjects, treatment = under(assume=NoEvent())._parts.compared, levels[1 - levels.index(control)]
        require_one_effect(subjects.sample, arm)
        terms = subjects.terms().names
        if not (term := terms[find_term(arm, terms)]).endswith(f"[T.{treatment}]"):
            raise DataError(
                f"{spelt('formula')} gives {arm} another reference than {show(control)}. Write {arm} alone."
            )
        treated = (subjects.sample.table.column(arm) != control).to_numpy()
        return cls(subjects, under, term, (show(control), show(treatment)), treated, cause)

    @property
    def dropout(self) -> Flags:
        return self.subjects.follow_up.imputed

    def describe(self) -> str:
        """Count each arm's dropouts, for a result's notes."""
        left = [plural(int(np.sum(self.dropout & side)), "dropout") for side in (self.treated, ~self.treated)]
        return f"{self.names[1]}, with {left[0]}, against {self.names[0]}, with {left[1]}."

    def case(self, at: Floats | float) -> Case:
        """Fit the model when each dropout fails at this time. At infinity they never do; at NaN they are censored."""
        table = self.subjects.sample.table
        times = np.full(len(table.given_index), np.nan)
        times[table.positions] = at
        with gathering_warnings():  # reading the arms has given them
            analysis = self.under(assume=Event(times, cause=self.cause))
        subjects, number = analysis._parts.compared, self.subjects.cause(self.cause)[0]
        cohort, real = subjects.cohort, slice(len(subjects))
        placed = cohort.seen_free is not None and cohort.imputed.any()
        if placed or cohort.cluster is not None or subjects.unknown_causes or hasattr(analysis._parts.engine, "gaps"):
            estimate = analysis.estimate(HazardRatio(None, cause=self.cause))
            return Case(estimate, estimate.events, analysis, None)
        outcomes = cohort.end[None, real], np.where(cohort.must_fail, number, cohort.status)[None, real]
        fit = standard_cox(subjects, None, self.cause, outcomes if cohort.imputed.any() else None)
        return Case(fit, int(np.sum(outcomes[1] == number)), analysis, outcomes if cohort.seen_free is None else None)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cases(Result):
    """The treatment's effect in the observed data, and in each of some cases that fix the dropouts' fates.

    Attributes:
        term: The treatment's coefficient.
    """

    term: str
    _fits: Mapping[str, Coefficients]
    _events: Mapping[str, float]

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
        return table.assign(events=list(self._events.values()))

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


def _cases(arms: TwoArms, title: str, note: str, times: Mapping[str, Floats]) -> Cases:
    cases = {"observed": arms.case(np.nan)} | {name: arms.case(at) for name, at in times.items()}
    fits, events = ({name: case[field] for name, case in cases.items()} for field in (0, 1))
    notes = (arms.describe(), note)
    return Cases(title=f"{title}: log hazard ratios", notes=notes, term=arms.term, _fits=fits, _events=events)  # type: ignore[arg-type]


def extreme_times(arms: TwoArms) -> dict[str, Floats]:
    """Return when each dropout fails in the worst case and in the best."""
    sides = {"worst_case": arms.treated, "best_case": ~arms.treated}
    return {name: np.where(failing, arms.subjects.sample.time, np.inf) for name, failing in sides.items()}


@keeps_warnings
def extreme_cases(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    cause: object = None,
    id: str | None = None,
    **options: Unpack[Options],
) -> Cases:
    """The Cox model in the worst and the best case for the treatment, which are `Event` and `NoEvent` by arm.

    In the worst, the treated dropouts fail when they leave, and the reference arm's are free of the event until `end`.
    In the best, the arms change places.

    Args:
        formula: The Cox model, with the arm as a term of its own.
        data: A row for each subject of two arms.
        arm: The column of the arms.
        reference: The control level.
        cause: With competing risks, the one that is compared, and of which the dropouts fail.
        id: As in `analyse`.
        **options: Any other keyword of `analyse`, such as `end`.

    Returns:
        The cases "observed", "worst_case" and "best_case".

    Example:
        >>> import jaxsurv as js
        >>> trial = js.datasets.trial()
        >>> cases = js.extreme_cases("Surv(time, event) ~ arm + severity", trial, arm="arm", reference=0, end="end")
        >>> cases.summary()["estimate"].idxmax()
        'worst_case'
    """
    arms = TwoArms.read(formula, data, arm, reference, cause, id=id, **options)
    note = "In the worst case treated dropouts fail as they leave, and controls never do. The best is the reverse."
    return _cases(arms, "The worst and the best case", note, extreme_times(arms))


def _next_visits(visits: ArrayLike, time: Floats) -> Floats:
    """The first visit after each time; infinite if there is none."""
    schedule = np.sort(read_numbers("visits", visits))
    if not schedule.size or not np.isfinite(schedule).all() or schedule[0] < 0 or schedule[-1] == 0:
        raise DataError(f"{spelt('visits')} must be the time between visits, or a list of their times, above 0.")
    after = time * (1 + 1e-9)  # whoever was last seen at a visit waits for the next, however the times were rounded
    if np.ndim(visits) == 0:
        return (np.floor(after / schedule[0]) + 1) * schedule[0]
    return np.append(schedule, np.inf)[np.searchsorted(schedule, after, side="right")]


def due_visits(visits: ArrayLike, subjects: FrameSubjects) -> Floats:
    """Return each dropout's first visit after leaving, or NaN if there is none by their planned end."""
    visit, (dropout, end, _) = _next_visits(visits, subjects.sample.time), subjects.follow_up
    due = dropout & ~is_later(visit, end if subjects.planned_end is None else subjects.planned_end[: end.size])
    if dropout.any() and not due.any():
        raise DataError(
            f"No dropout has a visit after leaving and by {spelt('end')}. Check that {spelt('visits')} is in the unit "
            "of the times."
        )
    return np.where(due, visit, np.nan)


def next_visit_times(arms: TwoArms, visits: ArrayLike) -> dict[str, Floats]:
    """Return when each dropout fails if those of both arms do so at their next visit, and if only the treated do."""
    due = due_visits(visits, arms.subjects)
    return {"next_visit": due, "next_visit_treated": np.where(arms.treated, due, np.nan)}


@keeps_warnings
def event_at_next_visit(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    visits: ArrayLike,
    cause: object = None,
    id: str | None = None,
    **options: Unpack[Options],
) -> Cases:
    """The Cox model if each dropout had the event at the first scheduled visit after they left.

    A dropout with no such visit by their `end` stays censored.

    Args:
        formula, data, arm, reference, cause, id: As in `extreme_cases`.
        visits: The time between visits, counted from time 0, or a list of their times.
        **options: Any other keyword of `analyse`, such as `end`.

    Returns:
        The cases "observed", "next_visit" for both arms' dropouts, and "next_visit_treated" for the treated alone.

    Example:
        >>> import jaxsurv as js
        >>> options = {"arm": "arm", "reference": 0, "visits": 3, "end": "end"}
        >>> cases = js.event_at_next_visit("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> cases.summary()["events"].idxmax()
        'next_visit'
    """
    arms = TwoArms.read(formula, data, arm, reference, cause, id=id, **options)
    note = "A dropout fails at the first visit after they left, and stays censored if there is none by their end."
    return _cases(arms, "An event at the next scheduled visit", note, next_visit_times(arms, visits))
