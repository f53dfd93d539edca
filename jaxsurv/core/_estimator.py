"""An estimand joined to some subjects: from completed data, whole or fractional, to estimates and their covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats, Rows
from jaxsurv.core._cohort import Cohort, Grouping, Terms, Weights
from jaxsurv.core._frame_subjects import FrameSubjects
from jaxsurv.core._functional import Answer, Functional, by_subject
from jaxsurv.core._reading import is_weighted
from jaxsurv.core._subjects import Subjects
from jaxsurv.errors import users_code
from jaxsurv.numerics import FewClusters, Fractional, RiskSets
from jaxsurv.runtime import compiled, concrete, on_device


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
    adjusted: str = ""
    """How its curves are adjusted, such as "standardised"."""
    clusters: FewClusters | None = None
    """The correction of each term's variance, if the subjects come in clusters."""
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
    """A batch of whole data sets, which are on the first axis."""

    time: AnyArray
    event: AnyArray
    weight: AnyArray
    risk: RiskSets | None
    """Within the estimator's `strata`."""
    slot_time: AnyArray
    status: AnyArray | None = None
    """With competing risks, the cause of each event, from 1."""


class Regression(NamedTuple):
    """A linear model whose coefficients in these places compare the same rows as an estimator's terms do."""

    columns: AnyArray
    places: Rows
    strata: Grouping | None
    """Each has an intercept; None if the model has none."""


Lift = Callable[[AnyArray], AnyArray]
"""From an array for the estimator's own rows to one for the whole cohort."""


class Estimator(ABC):
    """An estimand laid out for some subjects. Like a `Model`, it serves the host and a simulation alike."""

    subjects: Subjects
    quantity: Quantity
    strata: Grouping | None = None
    """Within which it needs the risk sets; None if it reads the rows themselves."""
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
    users = ""
    """The name of the user's class, if it is theirs."""
    has_variance = True
    """Whether its answer has a variance of its own. If not, or under sampling weights, that is a sandwich."""

    @property
    def kinds(self) -> Floats | None:
        """With competing risks, a row for each kind of event that it tells apart, with 1 for the causes of that kind.

        An estimator of risk sets has two: the events that it counts, and the others.
        """
        causes = np.arange(1, self.subjects.cohort.causes + 1)
        if causes.size == 1 or self.strata is None:
            return None if causes.size == 1 else np.eye(causes.size)
        counted = causes == (causes if self.cause is None else self.cause)
        return 1.0 * np.stack([counted, ~counted])

    @property
    def robust(self) -> bool:
        """Whether the variance of complete data is a sandwich."""
        cohort = self.subjects.cohort
        return is_weighted(cohort) or cohort.cluster is not None or not self.has_variance

    def counted(self, event: Flags, status: AnyArray | None) -> Flags:
        """Mark those of these events that are of the estimator's cause."""
        return event if self.cause is None or status is None else status == self.cause

    def in_model(self, terms: Terms, betas: Floats) -> Floats | None:
        """Return its value for each of a model's (draws, causes, columns) coefficients, if it is one of those."""
        return None

    def sides(self, place: int) -> AnyArray | None:
        """Return +1 and −1 for the rows on the two sides of one contrast, whose events move it in opposite ways."""
        return None

    def as_regression(self) -> Regression | None:
        """Return the linear model that it resembles, if its terms are contrasts."""
        sides = [self.sides(place) for place in range(len(self.quantity.terms))]
        if not (columns := [1.0 * (side > 0) for side in sides if side is not None]):
            return None
        strata = self.strata or self.subjects.groups(())
        return Regression(self.subjects.xp.stack(columns, axis=1), np.arange(len(columns)), strata)

    def raising(self, place: int) -> AnyArray | None:
        """Return +1 for the rows whose γ raises one estimate, and −1 for the others; None if only slopes can tell."""
        sides, benefit = self.sides(place), self.quantity.benefit
        known = self.subjects.cohort.causes == 1 and self.sides_decide(place)
        return -benefit * sides if sides is not None and benefit and known else None

    def sides_decide(self, place: int) -> bool:
        """Tell whether a dropout's side alone says which way their events move one estimate."""
        return False

    def lifted(self, values: AnyArray, size: int) -> AnyArray:
        """Spread values from the rows that the analysis keeps over the whole cohort, which has this size."""
        if (kept := self.subjects.rows) is None or values is None:
            return values
        whole = np.zeros((size, *values.shape[1:]), values.dtype)
        whole[kept] = np.asarray(values)[: kept.size]
        return whole

    def events_in(self, cohort: Cohort) -> int:
        """How many of its cause were observed."""
        return int(self.counted(cohort.event, cohort.status).sum())

    @abstractmethod
    def functional(self, lift: Lift) -> Functional:
        """Return the estimand as a function of the data."""

    def _unlifted(self) -> Functional:
        return self.functional(lambda values: values)

    @cached_property
    def _on_device(self) -> Functional:
        """The functional of a frame, which is moved once. One that was made under a trace must not outlive it."""
        return on_device(self._unlifted())

    def analyse(self, data: Completed, start: AnyArray | None) -> Answer:
        """Analyse each whole data set of a batch."""
        cohort, terms = self.subjects.cohort, self.cox_terms
        start = np.zeros((len(data.time), 0 if terms is None else len(terms.names))) if start is None else start
        functional = self._unlifted() if self.subjects.sample is None else self._on_device
        focus = self.kinds
        shapes = cohort.weighting, cohort.unit, None if focus is None else focus[0]
        with users_code(f"Differentiating {self.users}", bool(self.users)):
            return concrete(analyse_batch(functional, data, start, shapes, robust=self.robust))

    def explain(self, answer: Answer, event: Flags) -> str:
        """Why one data set, with these events, has no estimate; and what to do about it."""
        return "the estimate or its variance is not a finite number. Check the estimand on the observed data."

    def doubts(self, answer: Answer) -> list[str]:
        """Warnings about one answer, or a batch of them."""
        return []


@compiled("robust")
def analyse_batch(
    functional: Functional,
    batch: Completed,
    start: Array,
    shapes: tuple[Weights, Array | None, Array | None],
    robust: bool,
) -> Answer:
    """Treat each data set as fractional data in which nothing is uncertain. A sandwich sums the squared payoffs."""
    weighting, subject, focus = shapes

    def one(whole: Completed, start: Array) -> Answer:
        weight, share, causes = weighting.weighed(whole.weight), None, None
        counts = None if weighting.scale is None else weighting.counted(whole.weight)
        if focus is not None and whole.status is not None:
            share, causes = focus[whole.status - 1], 1.0 * (whole.status == 1 + jnp.arange(focus.size)[:, None])
        risk = whole.risk or RiskSets(jnp.zeros(weight.size, jnp.int32), whole.event, jnp.ones(1, bool))
        data = Fractional(risk, whole.slot_time, weight, whole.time, jnp.ones_like(weight), (), share, counts, causes)
        answer = functional.solve(data, start)
        if not robust:
            return answer

        def influence(term: Array) -> Array:
            payoffs = functional.payoffs(answer, term, data)
            paid = payoffs.if_staying(data) - payoffs.before_entry(data)
            return by_subject(jnp.where(weight > 0, weighting.weighed(paid), 0.0), subject)

        changes = jax.lax.map(influence, jnp.arange(answer.estimate.size))
        return answer._replace(covariance=(changes * whole.weight) @ changes.T)

    return jax.vmap(one)(batch, start)
