"""An estimand joined to some subjects: from a batch of completed data sets to estimates and their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats, Tree
from jaxsurv.core._cohort import Cohort, Grouping, Terms
from jaxsurv.core._frame_subjects import FrameSubjects
from jaxsurv.core._shapes import is_weighted
from jaxsurv.core._subjects import Subjects
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import Fractional, RiskSets, Sums


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """What is estimated, as the facts from which tables, pictures and sentences are made."""

    label: str
    """Such as "hazard ratio". A sentence says "the hazard ratio for" and then a term."""
    terms: tuple[str, ...]
    ratio: bool = False
    """Whether the estimates are the logs of what people read."""
    null: float | None = 0.0
    """The estimate if there is no difference; None if it compares nothing."""
    score: bool = False
    """Whether it is a test's score, which has no margin and pools as an F test."""
    references: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    model: tuple[str, ...] | None = None
    """If it is a Cox model's, all that model's columns and strata."""
    unadjusted: bool = False
    """Whether it compares groups as they are, although the formula has other terms."""
    benefit: int = 0
    """+1 if fewer events in the later group raise it, −1 if they lower it, and 0 if that is not known."""

    @property
    def noun(self) -> str:
        """What its `readable` values are."""
        return "excess of observed over expected events" if self.score else self.label

    @property
    def scale(self) -> str:
        """What a table's `estimate` is."""
        return f"log {self.label}" if self.ratio else self.noun

    def readable(self, estimate: float) -> float:
        """A ratio, and not its log."""
        return float(np.exp(estimate) if self.ratio else estimate)


class Completed(NamedTuple):
    """Data sets on the first axis."""

    time: AnyArray
    event: AnyArray
    weight: AnyArray
    risk: RiskSets | None
    """Within the estimator's `strata`."""
    slot_time: AnyArray
    status: AnyArray | None = None
    """With competing risks, the cause of each event, from 1."""


class Answer(NamedTuple):
    """Data sets on the first axis. An estimate that cannot be had is NaN."""

    estimate: AnyArray
    covariance: AnyArray
    """Shape (batch, terms, terms), with NaN off the diagonal if only the variances are known."""
    start: AnyArray | None = None
    """Where to begin on similar data."""
    detail: Tree = None


class Functional(Protocol):
    """An estimand as a JAX pytree of fractional data, which the analytic engine differentiates."""

    @property
    def exclusive(self) -> bool:
        """Whether each row has at most one of its `columns` that is not 0."""

    def solve(self, data: Fractional, start: Array) -> Answer:
        """Analyse one data set, as if it were complete."""

    def columns(self, answer: Answer, term: Array) -> Array:
        """The values by row, through whose sums alone the data move one estimate."""

    def local(self, answer: Answer, term: Array, data: Fractional, sums: Sums, events: Array) -> Array:
        """That estimate, to first order, from those sums and from the unweighted number of events in each slot."""


Lift = Callable[[AnyArray], AnyArray]
"""From an array for the estimator's own rows to one for the whole cohort."""


class Estimator(ABC):
    """Like a `Model`, it takes batches, and serves the host and a simulation alike."""

    subjects: Subjects
    quantity: Quantity
    strata: Grouping | None = None
    """Within which it needs the risk sets; None if it needs none."""
    cox_terms: Terms | None = None
    """If it is a Cox model, the columns for which an assumption's own fit may serve as a start."""
    landmark: float | None = None
    """The time at which it reads a curve, if there is one."""
    smooth = True
    """Whether its value on fractional data is smooth in γ."""
    cause: int | None = None
    """With competing risks, the one whose events it counts; None for all."""
    again: "Callable[[FrameSubjects], Estimator]"
    """The same estimand for other values of the covariates."""
    has_variance = True
    """Whether its answer has a variance of its own. If not, or under sampling weights, that is a sandwich."""

    @property
    def focus(self) -> Floats | None:
        """With competing risks, 1 for each cause that it counts, and 0 for the others."""
        causes = np.arange(1, self.subjects.cohort.causes + 1)
        return None if causes.size == 1 else 1.0 * (causes == (causes if self.cause is None else self.cause))

    @property
    def robust(self) -> bool:
        """Whether the variance of complete data is a sandwich."""
        return is_weighted(self.subjects.cohort) or not self.has_variance

    def counted(self, event: AnyArray, status: AnyArray | None) -> AnyArray:
        """Which of these events are of its cause."""
        return event if self.cause is None or status is None else status == self.cause

    def in_model(self, terms: Terms, betas: Floats) -> Floats | None:
        """Return its value for each of a model's (draws, causes, columns) coefficients, if it is one of those."""
        return None

    def sides(self, place: int) -> AnyArray | None:
        """Return +1 and −1 for the rows on the two sides of one contrast, whose events move it in opposite ways."""
        return None

    def events_in(self, cohort: Cohort) -> int:
        """How many of its cause were observed."""
        return int(self.counted(cohort.event, cohort.status).sum())

    @abstractmethod
    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        """Analyse each data set of one cause and no weights. Any others go through its `functional`."""

    def functional(self, lift: Lift) -> Functional:
        """The same for the analytic engine."""
        raise DataError(f"The analytic engine has no {self.quantity.label}. Use {spelt('engine', 'imputation')}.")

    def explain(self, answer: Answer, event: Flags) -> str:
        """Why one data set, with these events, has no estimate; and what to do about it."""
        return "the estimate or its variance is not a finite number. Check the estimand on the observed data."

    def doubts(self, answer: Answer) -> list[str]:
        """Warnings about one answer, or a batch of them."""
        return []
