"""An estimand joined to some subjects: from a batch of completed data sets to estimates and their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Flags, Tree
from jaxsurv.core._cohort import Grouping, Terms
from jaxsurv.core._subjects import Subjects
from jaxsurv.numerics._risk_sets import RiskSets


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


class Answer(NamedTuple):
    """Data sets on the first axis. An estimate that cannot be had is NaN."""

    estimate: AnyArray
    covariance: AnyArray
    """Shape (batch, terms, terms), with NaN off the diagonal if only the variances are known."""
    start: AnyArray | None = None
    """Where to begin on similar data."""
    detail: Tree = None


class Estimator(ABC):
    """Like a `Model`, it takes batches, and serves the host and a simulation alike."""

    subjects: Subjects
    quantity: Quantity
    strata: Grouping | None = None
    """Within which it needs the risk sets; None if it needs none."""
    cox_terms: Terms | None = None
    """If it is a Cox model, the columns for which an assumption's own fit may serve as a start."""

    @abstractmethod
    def estimate(self, data: Completed, start: AnyArray | None) -> Answer:
        """Analyse each data set."""

    def explain(self, answer: Answer, data: Completed, place: int) -> str:
        """Why one of them has no estimate, and what to do about it."""
        return "the estimate or its variance is not a finite number. Check the estimand on the observed data."

    def events_seen(self, data: Completed, place: int) -> Flags:
        """Who has an event in one data set, without the padding."""
        seen = np.asarray(data.event)[place] & (np.asarray(data.weight)[place] > 0)
        return seen[: len(self.subjects.sample or seen)]

    def doubts(self, answer: Answer) -> list[str]:
        """Warnings about a batch of estimates."""
        return []
