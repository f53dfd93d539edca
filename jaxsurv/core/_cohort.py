"""The subjects as arrays. Nothing that reads these knows whether they came from a frame or from a simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.data import Level
from jaxsurv.numerics import RiskSets
from jaxsurv.runtime import concrete


class Weights(NamedTuple):
    """Whole numbers are copies of a row. Any others follow R's `coxph`, and leave Efron's ties as they are."""

    copies: AnyArray | None = None
    scale: AnyArray | None = None

    def counted(self, counts: AnyArray) -> AnyArray:
        """How many events each row makes, if it is so often in the sample."""
        return counts if self.copies is None else counts * self.copies

    def weighed(self, counts: AnyArray) -> AnyArray:
        """And its whole weight."""
        return self.counted(counts) if self.scale is None else self.counted(counts) * self.scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Cohort:
    """A JAX pytree with an element for each subject, which an assumption or an estimand of your own is given.

    The arrays are padded with rows of weight 0 and time 0, so weigh every sum by `weight`.

    Attributes:
        time: When follow-up ended.
        status: 0 for a subject who was censored then, and 1 for an event. With competing risks it is the cause, from
            1, or −1 if that is unknown.
        weight: How often the subject counts: 1 in the observed data, and their count in a bootstrap sample.
        entry: When they came under observation; None if everyone did at 0.
        end: Their planned end of follow-up, if they are imputed; otherwise their own time.
        imputed: Whether they are a dropout, whose outcome is to be completed.
        stratum: Their stratum in the formula, from 0.
        covariates: The formula's columns, standardised, of shape (subjects, terms).
        group: Their level of the class's own `by`, from 0 for the reference.
        groups: How many levels that has. It is a plain number, and may set a shape.
        columns: The values of each column or expression that the class lists in its own `columns`.
        causes: How many causes compete.
        weighting: The sampling weights, if there are any.
        subject: If a subject may have several rows, the place of their last one.

    Example:
        >>> import numpy as np, jaxsurv as js
        >>> time, status = np.array([1.0, 3.0]), np.array([1, 0])
        >>> js.Cohort(time=time, status=status, weight=np.ones(2), end=time, imputed=status == 0).event.tolist()
        [True, False]
    """

    time: AnyArray
    status: AnyArray
    weight: AnyArray
    end: AnyArray
    imputed: AnyArray
    entry: AnyArray | None = None
    stratum: AnyArray | None = None
    covariates: AnyArray | None = None
    group: AnyArray | None = None
    groups: int = field(default=1, metadata={"static": True})
    columns: Mapping[str, AnyArray] = field(default_factory=dict)
    causes: int = field(default=1, metadata={"static": True})
    weighting: Weights = field(default_factory=Weights)
    subject: AnyArray | None = None

    @property
    def event(self) -> AnyArray:
        """Whether follow-up ended in an event."""
        return self.status != 0


def last_rows(cohort: Cohort) -> AnyArray:
    """Each subject's weight in their last row, and 0 in any earlier one."""
    return cohort.weight if cohort.subject is None else cohort.weight * (cohort.subject == np.arange(cohort.time.size))


@dataclass(frozen=True)
class Grouping:
    """The group of each row. Group 0 is the reference, and a group may be empty."""

    by: tuple[str, ...]
    codes: AnyArray
    count: int
    name: Callable[[int], str]

    def cross(self, other: "Grouping") -> "Grouping":
        """Every pair of a group of these and a group of the other."""
        if not self.by or not other.by:
            return self if self.by else other

        def name(group: int) -> str:
            return f"{self.name(group // other.count)}, {other.name(group % other.count)}"

        return Grouping(self.by + other.by, self.codes * other.count + other.codes, self.count * other.count, name)


@dataclass(frozen=True)
class Terms:
    """A model's columns, standardised and padded."""

    names: tuple[str, ...]
    matrix: AnyArray
    centre: Floats
    scale: Floats
    strata: Grouping
    offset: AnyArray | None = None
    levels: Sequence[Level] = ()
    places: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The columns of each term of the formula."""
    references: Mapping[str, object] = field(default_factory=dict)

    def keep(self, places: Sequence[int]) -> "Terms":
        """Only these columns."""
        kept = np.array(places, int)
        names = tuple(self.names[place] for place in places)
        return Terms(
            names, concrete(self.matrix)[:, kept], self.centre[kept], self.scale[kept], self.strata, self.offset
        )


class Grid(NamedTuple):
    """The observed data on a grid of slots, in which each stratum opens at time 0."""

    risk: RiskSets
    time: AnyArray
    locate: Callable[[AnyArray, AnyArray], AnyArray]
    """From strata and times to the last slot of that stratum at or before each."""

    def strata(self, count: int) -> AnyArray:
        """Return the stratum of each slot, of so many. A spare slot counts as one of the last."""
        xp = self.time.__array_namespace__()
        return xp.minimum(xp.cumsum(self.risk.opens) - 1, count - 1)
