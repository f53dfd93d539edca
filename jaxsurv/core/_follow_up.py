"""Whom to impute, and until when."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data import PerSubject, Sample, is_later, label, per_subject, per_subject_flag, quote, whole_number
from jaxsurv.errors import if_settable, in_python, spelt, warn

MOST_IMPUTATIONS = 1_000_000
_ANOTHER_UNIT = 3
"""Ends this many times the largest time are probably in a smaller unit: a month is over four weeks."""
_WITH_LATE_ENTRY = " js.analyse takes late entry. There, γ = +∞ is an event on leaving, and γ = −∞ is none until `end`."


class FollowUp(NamedTuple):
    """The censored subjects who have follow-up left to impute."""

    imputed: NDArray[np.bool_]
    end: NDArray[np.float64]
    """The end of follow-up; for a subject who is not imputed, their own time."""

    def of_imputed(self, name: str, option: PerSubject, sample: Sample) -> NDArray[np.float64]:
        """A per-subject option, which only those imputed need. It is 0 for the others."""
        return np.where(self.imputed, per_subject(name, option, sample.table, self.imputed), 0.0)


def read_imputations(m: int, least: int = 1) -> int:
    """The number of imputations."""
    return whole_number("m", m, least, MOST_IMPUTATIONS)


def _read_ends(end: PerSubject, sample: Sample, chosen: NDArray[np.bool_], everyone: bool) -> NDArray[np.float64]:
    name, table, longest = label("end", end), sample.table, sample.time.max()
    ends = per_subject("end", end, table, chosen)
    table.refuse(chosen & np.isinf(ends), f"{name} is infinite", "Give the time at which follow-up would stop.")
    if (early := chosen & is_later(sample.time, ends)).any():
        gap = (sample.time - ends)[early].max()
        rounding = "If the times are rounded, take the later of the two with maximum(...)."
        remedy = rounding if gap < longest / 100 else "Check that both have the same unit and origin."
        if np.ptp(ends[chosen]) == 0 and (chosen & ~early).any():
            remedy += f" For a horizon, impute only those who left before it, with {spelt('where')}."
        table.refuse(
            early,
            f"{name} puts the cut-off before the observed time, by up to {gap:.3g},",
            f"Follow-up cannot end before a subject was last seen. {remedy}",
        )
    # One distant end for everyone who is censored is a way to ask for no end.
    unlimited = everyone and np.unique(ends[chosen]).size == 1
    if chosen.any() and not unlimited and (usual := np.median(ends[chosen])) > _ANOTHER_UNIT * longest:
        warn(
            f"{name} is typically {usual:.4g}, and the largest time is only {longest:.4g}. Check that both have the "
            "same unit: a difference of dates is in days."
        )
    return ends


def without_end(sample: Sample) -> str:
    """Return the message that asks for `end`."""
    time = quote(sample.outcome.time) if sample.outcome.time in sample.table else sample.outcome.time
    return (
        f"Give {spelt('end')}, the time until which each subject was to be followed: a column, an expression or a "
        "number. Without it, those who completed the study cannot be told from those who dropped out. If everyone who "
        f"was censored did drop out, use {spelt('end', f'max({time})')}."
    )


def read_follow_up(
    sample: Sample,
    where: PerSubject | None,
    end: PerSubject | None,
    final: NDArray[np.bool_] | None = None,
    gaps: bool = False,
) -> FollowUp:
    """Check `where` and `end`. A subject who is already at `end` is left alone.

    A caller that takes (start, stop] rows marks each subject's `final` one. With `gaps`, other things are imputed too.
    """
    if final is None:
        sample.require_one_row_each("This analysis", in_python(_WITH_LATE_ENTRY))
    table, censored = sample.table, ~sample.event if final is None else ~sample.event & final
    chosen = censored if where is None else per_subject_flag("where", where, table, censored)
    if end is None:
        ends = np.full(len(sample), sample.time.max())
    else:
        ends = _read_ends(end, sample, chosen, np.array_equal(chosen, censored))
    imputed = chosen & is_later(ends, sample.time)
    if not imputed.any() and not gaps:
        cause = "is censored" if not censored.any() else f"chosen by {spelt('where')} is censored before {spelt('end')}"
        warn(f"There is nothing to impute: no subject {cause}. Every completed data set is the observed one.")
    return FollowUp(imputed, np.where(imputed, ends, sample.time))


def read_loading(applies_to: PerSubject, sample: Sample, follow_up: FollowUp) -> NDArray[np.float64]:
    """How much of γ each subject takes; 0 for one who is not imputed."""
    name = label("applies_to", applies_to)
    loading = follow_up.of_imputed("applies_to", applies_to, sample)
    sample.table.refuse(np.isinf(loading), f"{name} is infinite", "It only says who takes γ, which may be infinite.")
    if follow_up.imputed.any() and not loading.any():
        in_a_plan = f"An arm whose dropouts γ is to shift has none, so γ changes nothing there. Check {spelt('where')}."
        warn(
            if_settable(
                "applies_to", f"{name} shifts nobody who is imputed, so γ changes nothing. Check it.", in_a_plan
            )
        )
    return loading
