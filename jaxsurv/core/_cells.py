"""Cutting the time after censoring into cells, for an expectation and for a γ that changes in time."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.core._cohort import Cohort, Grid, Grouping, last_rows
from jaxsurv.core._subjects import Subjects
from jaxsurv.data import is_later, show
from jaxsurv.errors import DataError, one_of
from jaxsurv.runtime import float64, pad, padded_slots

Clock = Literal["since_censoring", "study"]
ProfileFunction = Callable[[NDArray[np.float64]], Any]


class Profile(NamedTuple):
    """The shape of γ over time: a subject's log hazard ratio is their γ times this."""

    function: ProfileFunction
    clock: Clock

    def at(self, time: NDArray[np.float64], censored_at: NDArray[np.float64]) -> NDArray[np.float64]:
        """The shape at these study times, for subjects censored at those."""
        argument = time - censored_at if self.clock == "since_censoring" else time
        try:
            with float64():
                values = np.broadcast_to(np.asarray(self.function(argument), dtype=float), argument.shape)
        except (TypeError, ValueError) as error:
            raise DataError(
                "`profile` must take an array of times and return a number for each, for example "
                f"lambda t: np.where(t < 90, 1, 0). It failed with: {error}"
            ) from error
        for place in np.flatnonzero(~np.isfinite(values))[:1]:
            raise DataError(f"`profile` is {values[place]} at time {show(argument[place])}; it must be finite.")
        return values

    def describe(self) -> str:
        """Say which clock the profile is on, as the end of a result's title."""
        return f", times a profile in {'time since censoring' if self.clock == 'since_censoring' else 'study time'}"


def read_profile(function: ProfileFunction | None, clock: Clock | None) -> Profile | None:
    """Check the two options, which go together."""
    if function is None:
        if clock is not None:
            raise DataError("`clock` says which time `profile` is a function of, and no `profile` was given.")
        return None
    if not callable(function):
        raise DataError("`profile` must be a function of time, such as lambda t: np.exp(-t / 365).")
    if clock is None:
        raise DataError("Say which time γ is a function of: clock='since_censoring' or clock='study'.")
    one_of("clock", clock, ("since_censoring", "study"))
    return Profile(function, clock)


CELLS, _TAIL_CELLS = 256, 64
"""Into so many a continuous hazard is cut, and a constant tail."""
_MOST_STEPS = 1024
_FARTHEST = 1e3
"""Beyond so many times the mean follow-up, one cell takes all the rest."""


class Placing(NamedTuple):
    """The way from a model's slots to those of an analysis, on which completed data then need no sorting."""

    of_slot: AnyArray
    left: AnyArray
    reached: AnyArray
    ended: AnyArray
    """These three are each subject's slots there: at their own time, at their reach, and at their `end`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Timeline:
    """The grid on which the steps of a model's hazard lie."""

    grid: Grid
    strata: Grouping
    """Those of the grid. Its `by` names only the columns in which a dropout keeps their level."""
    later: AnyArray
    """The times of the steps at which no event was observed."""
    scaled: bool = False
    """Whether the hazard is `ScaledSteps`."""
    tail_begins: AnyArray | None = None
    """If it goes on at a constant rate, a time before which no dropout's tail begins."""
    placing: Placing | None = None
    analysis_grid: Grid | None = None
    """The grid in the formula's strata to which `placing` leads."""


class Cells(NamedTuple):
    """A run of cells. The events in each are put at one time."""

    edges: AnyArray | None
    """Times for a continuous hazard. For steps, by stratum, the slot before the first cell and the last slot of each;
    or None if every slot is a cell."""
    times: AnyArray
    """A spare cell has an infinite time."""
    strata: Grouping | None = None
    """If each cell serves only the dropouts of one of these, the subjects' own."""
    stratum: AnyArray | None = None
    """That of each cell."""
    unobserved: AnyArray | None = None
    """Those of the times at which no event was observed; None if that may be all of them."""

    def of(self, cohort: Cohort, rows: Rows, profile: Profile) -> tuple[Floats, Floats, Floats]:
        """Return, for these dropouts, each cell's beginning, its width, and the profile at its middle."""
        left, end = cohort.time[rows, None], cohort.end[rows, None]
        if self.edges is not None and self.edges.ndim == 1:
            edges = np.clip(self.edges, left, end)
            begins, widths = edges[:, :-1], np.diff(edges)
            lived = widths > 0
        else:
            begins, widths = np.tile(self.times, (rows.size, 1)), np.zeros((rows.size, self.times.size))
            lived = is_later(begins, left) & ~is_later(begins, end) & (begins < np.inf)
        values = np.zeros(lived.shape)
        values[lived] = profile.at((begins + widths / 2)[lived], np.broadcast_to(left, lived.shape)[lived])
        return begins, widths, values


def _continuous(subjects: Subjects, count: int, landmark: float | None, begin: AnyArray = 0.0) -> Cells:
    """Return cells that run to the last `end` and widen with time. The `landmark` is one of their edges."""
    xp, cohort = subjects.xp, subjects.cohort
    finish, weight = xp.maximum(cohort.end.max(), begin), cohort.weighting.weighed(last_rows(cohort))
    scale = xp.maximum(weight @ cohort.time / weight.sum(), 1e-300)
    reach = xp.log1p(xp.minimum((finish - begin) / scale, _FARTHEST))
    inner = begin + scale * xp.expm1(reach * xp.arange(count - 1) / (count - 1))
    edges = xp.sort(xp.concatenate([inner, xp.stack([finish, xp.clip(landmark or 0.0, begin, finish)])]))
    return Cells(edges, (edges[:-1] + edges[1:]) / 2)


def _at_steps(subjects: Subjects, timeline: Timeline, landmark: float | None, each_step: bool) -> Cells:
    """Return a cell for each time with a step. Of very many, a cell takes a run, and stands at the middle one."""
    cohort, xp, later = subjects.cohort, subjects.xp, timeline.later
    if subjects.sample is None:
        points = ends = xp.sort(xp.append(xp.where(cohort.event, cohort.time, xp.inf), later))
    else:
        times = np.unique(np.append(cohort.time[cohort.event], later))
        count = times.size if each_step else min(times.size, _MOST_STEPS - 1)
        stops = np.linspace(0, times.size, count + 1).round().astype(int)
        stops = np.unique(np.append(stops, np.searchsorted(times, landmark or 0.0, side="right")))
        size = padded_slots(stops.size - 1)
        points, ends = (pad(times[places], size, np.inf) for places in ((stops[:-1] + stops[1:]) // 2, stops[1:] - 1))
    slots = timeline.grid.locate(xp.arange(timeline.strata.count)[:, None], xp.minimum(ends, cohort.end.max()))
    return Cells(xp.pad(slots, ((0, 0), (1, 0))), points, unobserved=later)


def cells_of(
    subjects: Subjects, timeline: Timeline | None, landmark: float | None, each_step: bool, profiled: bool
) -> list[Cells]:
    """Return the runs of cells for a hazard, in order of time.

    The `landmark` is a time at which the estimand reads a curve, and no cell straddles it. With `each_step`, no two
    steps share a cell. A hazard that is `profiled` is no longer proportional, and so has no sums in linear time.
    """
    if timeline is None:
        return [_continuous(subjects, CELLS, landmark)]
    grid, strata = timeline.grid, timeline.strata
    if timeline.scaled and subjects.cohort.causes == 1 and not profiled:
        runs = [Cells(None, grid.time, strata, grid.strata(strata.count), timeline.later)]
    else:
        runs = [_at_steps(subjects, timeline, landmark, each_step)]
    if timeline.tail_begins is not None:
        runs.append(_continuous(subjects, _TAIL_CELLS, landmark, timeline.tail_begins))
    return runs
