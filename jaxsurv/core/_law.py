"""What the analytic engine needs of a model: each dropout's chances of failing, as a function of everyone's weight."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core._cohort import Grouping
from jaxsurv.core._subjects import Subjects
from jaxsurv.numerics import Accrual, Steps

CELLS = 256
"""Into which a continuous hazard is cut."""
_FARTHEST = 1e3
"""Beyond so many times the mean follow-up, one cell takes all the rest."""


class Law(Protocol):
    """A JAX pytree that holds a model's fit to the observed data."""

    def pieces(self, weights: Array) -> Sequence[Steps | Accrual]:
        """The hazard after censoring, in order of time. It need be right only to first order about weights of 1."""


class Support(NamedTuple):
    """The points at which one piece of a hazard can put an event."""

    times: AnyArray
    """A spare point has an infinite time."""
    strata: Grouping | None = None
    """If each point serves only the dropouts of one of these, the subjects' own."""
    stratum: AnyArray | None = None
    """That of each point."""
    observed: bool = False
    """Whether the points are observed event times."""


class Expected(NamedTuple):
    """A law, and the support of each of its pieces."""

    law: Law
    supports: Sequence[Support]


def cells(subjects: Subjects, count: int, landmark: float | None, begin: AnyArray = 0.0) -> tuple[AnyArray, Support]:
    """The edges of so many cells for a continuous hazard, and their middles, at which its events are put.

    They run to the last `end`, and widen with time. One edge is the `landmark` at which the estimand reads a curve.
    """
    xp, cohort = subjects.xp, subjects.cohort
    finish, scale = (
        xp.maximum(cohort.end.max(), begin),
        xp.maximum(cohort.weight @ cohort.time / cohort.weight.sum(), 1e-300),
    )
    reach = xp.log1p(xp.minimum((finish - begin) / scale, _FARTHEST))
    inner = begin + scale * xp.expm1(reach * xp.arange(count - 1) / (count - 1))
    edges = xp.sort(xp.concatenate([inner, xp.stack([finish, xp.clip(landmark or 0.0, begin, finish)])]))
    return edges, Support((edges[:-1] + edges[1:]) / 2)
