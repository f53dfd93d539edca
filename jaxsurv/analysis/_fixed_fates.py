"""The worst and the best case, and an event at the next scheduled visit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._two_arms import Incomplete, TwoArms
from jaxsurv.arrays import Floats
from jaxsurv.data import Frame, PerSubject, is_later, read_numbers
from jaxsurv.errors import DataError, keeps_warnings, spelt
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.numerics import Ties
from jaxsurv.results import Coefficients, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> cases = js.extreme_cases("Surv(time, event) ~ arm + severity", trial, arm="arm", reference=0, end="end")
            >>> cases.summary().index.tolist()
            ['observed', 'worst_case', 'best_case']
        """
        rows = [fit.summary(level, exponentiate=exponentiate).loc[self.term] for fit in self._fits.values()]
        table = pd.DataFrame(rows).set_axis(pd.Index(list(self._fits), name="case"))
        return table.assign(events=[int(event.sum()) for _, event in self._outcomes.values()])

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot of the cases.

        Args:
            ax: Matplotlib axes; by default a new figure.
            level: Of the intervals.

        Returns:
            The axes.

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> cases = js.extreme_cases("Surv(time, event) ~ arm + severity", trial, arm="arm", reference=0, end="end")
            >>> cases.plot().get_xlabel()
            'Hazard ratio'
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
