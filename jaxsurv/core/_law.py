"""What the analytic engine needs of a model: each dropout's chances of failing, as a function of everyone's weight."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core._cohort import Grid, Grouping, last_rows
from jaxsurv.core._subjects import Subjects
from jaxsurv.numerics import Accrual, Rivals, Steps
from jaxsurv.runtime import pad, padded_slots

CELLS = 256
"""Into which a continuous hazard is cut."""
_MOST_POINTS = 1024
_FARTHEST = 1e3
"""Beyond so many times the mean follow-up, one cell takes all the rest."""


class Law(Protocol):
    """A JAX pytree that holds a model's fit to the observed data."""

    def pieces(self, weights: Array) -> Sequence[Steps | Accrual]:
        """The hazard after censoring, in order of time. It need be right only to first order about weights of 1."""


class RivalLaw(Protocol):
    """The same for several causes. γ has shape (causes, rows), and shifts the log odds of an event of unknown cause."""

    def refitted(self, gamma: Array) -> "RivalLaw":
        """To the unknown causes, as this γ shares them out."""

    def rivals(self, weights: Array, gamma: Array, focus: Array) -> tuple[Sequence[Rivals], Array]:
        """The pieces; and for each row's own event, or a dropout's at γ = +∞, the chance of a cause in `focus`."""


class Support(NamedTuple):
    """The points at which one piece of a hazard can put an event."""

    times: AnyArray
    """A spare point has an infinite time."""
    strata: Grouping | None = None
    """If each point serves only the dropouts of one of these, the subjects' own."""
    stratum: AnyArray | None = None
    """That of each point."""
    unobserved: AnyArray | None = None
    """Those of the times at which no event was observed; None if that may be all of them."""


class Expected(NamedTuple):
    """A law, and the support of each of its pieces."""

    law: Law | RivalLaw
    supports: Sequence[Support]


def cells(subjects: Subjects, count: int, landmark: float | None, begin: AnyArray = 0.0) -> tuple[AnyArray, Support]:
    """The edges of so many cells for a continuous hazard, and their middles, at which its events are put.

    They run to the last `end`, and widen with time. One edge is the `landmark` at which the estimand reads a curve.
    """
    xp, cohort = subjects.xp, subjects.cohort
    finish, weight = xp.maximum(cohort.end.max(), begin), cohort.weighting.weighed(last_rows(cohort))
    scale = xp.maximum(weight @ cohort.time / weight.sum(), 1e-300)
    reach = xp.log1p(xp.minimum((finish - begin) / scale, _FARTHEST))
    inner = begin + scale * xp.expm1(reach * xp.arange(count - 1) / (count - 1))
    edges = xp.sort(xp.concatenate([inner, xp.stack([finish, xp.clip(landmark or 0.0, begin, finish)])]))
    return edges, Support((edges[:-1] + edges[1:]) / 2)


def event_cells(
    subjects: Subjects, grid: Grid, strata: int, landmark: float | None, later: AnyArray
) -> tuple[AnyArray, Support]:
    """Each event time is a cell, as is each of the `later` times of a tail.

    Of very many, a cell takes a run of them, and stands at the middle one.

    Their edges are, by stratum, the slot that each cell ends with, after one that lies before them all.
    """
    cohort, xp = subjects.cohort, subjects.xp
    if subjects.sample is None:
        points = ends = xp.sort(xp.append(xp.where(cohort.event, cohort.time, xp.inf), later))
    else:
        times = np.unique(np.append(cohort.time[cohort.event], later))
        stops = np.linspace(0, times.size, min(times.size, _MOST_POINTS - 1) + 1).round().astype(int)
        stops = np.unique(np.append(stops, np.searchsorted(times, landmark or 0.0, side="right")))
        size = padded_slots(stops.size - 1)
        points, ends = (pad(times[places], size, np.inf) for places in ((stops[:-1] + stops[1:]) // 2, stops[1:] - 1))
    slots = grid.locate(xp.arange(strata)[:, None], xp.minimum(ends, cohort.end.max()))
    return xp.pad(slots, ((0, 0), (1, 0))), Support(points, unobserved=later)
