"""The subjects as arrays. Nothing that reads these knows whether they came from a frame or from a simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.data import Level
from jaxsurv.numerics import Fit, RiskSets, at_root, only_slope
from jaxsurv.runtime import concrete


class Weights(NamedTuple):
    """Whole numbers are copies of a row. Any others follow R's `coxph`, and leave Efron's ties as they are."""

    copies: AnyArray | None = None
    scale: AnyArray | None = None

    def counted(self, counts: AnyArray) -> AnyArray:
        """How many events each row makes, if it is so often in the sample."""
        return counts if self.copies is None else counts * self.copies

    def weighed(self, counts: AnyArray) -> AnyArray:
        """Return the whole weight of each row, if it is so often in the sample."""
        return self.counted(counts) if self.scale is None else self.counted(counts) * self.scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Replicate:
    """Which sample a model is being fitted to, and how a maximum of its likelihood is to be found."""

    number: AnyArray
    """That of the imputation."""
    start: Tree
    """Where the fit to the observed data ended."""
    how: Literal["search", "root", "smooth", "given"] = field(default="search", metadata={"static": True})
    """A maximum is searched for from `start`; or it is `start`, with one order of slopes as a root, two, or none."""

    def maximum(self, search: Callable[[Array], Fit], score: Callable[[Array], Array]) -> Fit:
        """Return the maximum of a likelihood, given a search from a first guess and the score at any parameters."""
        if self.how == "search":
            return search(self.start.estimate)
        if self.how == "given":
            return self.start
        fit = at_root(self.start, score(self.start.estimate))
        if self.how == "root":
            return fit
        step = jnp.sum(fit.covariance * score(fit.estimate)[..., None, :], axis=-1)
        return fit._replace(estimate=fit.estimate + only_slope(step))


_BY_ROW = ("time", "status", "weight", "end", "imputed", "entry", "stratum", "covariates", "group", "columns")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Cohort:
    """A JAX pytree with an element for each row, which an assumption or an estimand is given.

    Weigh every sum by `weight`, and a class of your own takes every shape of data. Rows of padding have weight 0 and
    time 0. A late entry is one more row, censored at the entry, with the subject's weight negated, so that sums of
    time and of those at risk count only the time under observation. An outcome that is uncertain is a row for each
    thing that it may be, weighed by its chance. The first rows are always the subjects themselves.

    Attributes:
        time: When follow-up ended.
        status: 0 for a subject who was censored then, and 1 for an event. With competing risks it is the cause, from 1.
        weight: How much the row counts: its count in a bootstrap sample, times any sampling weight.
        end: The planned end of follow-up, if the subject is imputed; otherwise their own time.
        imputed: Whether they are a dropout, whose outcome is to be completed.
        stratum: Their stratum in the formula, from 0.
        covariates: The formula's columns, standardised, of shape (rows, terms).
        group: Their level of the class's own `by`, from 0 for the reference.
        groups: How many levels that has. It is a plain number, and may set a shape.
        columns: The values of each column or expression that the class lists in its own `columns`.
        causes: How many causes compete.
        design: Whatever a class's own `lay_out` has prepared. Such a class gets a row for each subject and no more,
            with the fields below, and with a `status` of −1 for an event of unknown cause.
        entry: When they came under observation; None if everyone did at 0.
        weighting: The sampling weights. In a sample, the counts are among its `copies`, and `weight` is its product.
        subject: If a subject may have several rows, the place of their last one.
        cluster: If subjects come in clusters, the place of one row that stands for theirs.
        shares: If some causes are unknown, how much of each row's event is of each cause.
        seen_free: If some events are known only to lie in an interval up to `time`, where it begins. For the other rows
            it is `time`.
        ends_in_event: Marks the imputed whose event is known to happen by their `end`; None if there are none.
        replicate: Which sample this is.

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
    stratum: AnyArray | None = None
    covariates: AnyArray | None = None
    group: AnyArray | None = None
    groups: int = field(default=1, metadata={"static": True})
    columns: Mapping[str, AnyArray] = field(default_factory=dict)
    causes: int = field(default=1, metadata={"static": True})
    design: Tree = None
    entry: AnyArray | None = None
    weighting: Weights = field(default_factory=Weights)
    subject: AnyArray | None = None
    cluster: AnyArray | None = None
    shares: AnyArray | None = None
    seen_free: AnyArray | None = None
    ends_in_event: AnyArray | None = None
    replicate: Replicate = field(default_factory=lambda: Replicate(None, None))

    @property
    def event(self) -> AnyArray:
        """Whether follow-up ended in an event."""
        return self.status != 0

    @property
    def unit(self) -> AnyArray | None:
        """The row that stands for all those with which each is sampled; None if every row is sampled alone."""
        return self.subject if self.cluster is None else self.cluster

    @property
    def in_interval(self) -> AnyArray:
        """Whether a row's event is known only to lie in an interval."""
        return (self.time if self.seen_free is None else self.seen_free) < self.time

    @property
    def must_fail(self) -> AnyArray:
        """Whether an imputed row has the event at its `end`, if not before."""
        return self.imputed & (False if self.ends_in_event is None else self.ends_in_event)

    @property
    def events(self) -> AnyArray:
        """Each row's events of each cause, of shape (causes, rows)."""
        return 1.0 * (self.status == 1 + np.arange(self.causes)[:, None]) if self.shares is None else self.shares


def sampled(cohort: Cohort, counts: AnyArray, moved: Array | None = None) -> Cohort:
    """Return the sample that has each row so often. `moved` multiplies the weights, and is what is differentiated."""
    copies, scale = cohort.weighting.counted(counts * cohort.weight), cohort.weighting.scale
    if moved is not None:
        scale = moved if scale is None else moved * scale
    return replace(cohort, weight=copies if scale is None else copies * scale, weighting=Weights(copies, scale))


def with_outcomes(cohort: Cohort, time: Array, status: Array, weight: Array) -> Cohort:
    """Return plain rows for (outcomes, rows) arrays, and then a row of the opposite weight for each late entry."""
    if cohort.entry is not None:
        time, status = jnp.vstack([time, cohort.entry]), jnp.vstack([status, 0 * status[0]])
        weight = jnp.vstack([weight, -weight.sum(axis=0)])
    by_row = {name: getattr(cohort, name) for name in _BY_ROW}
    tiled = jax.tree.map(lambda values: jnp.concatenate([values] * len(time)), by_row)
    tiled |= {"time": time.ravel(), "status": status.ravel(), "weight": weight.ravel(), "entry": None}
    tiled["imputed"] &= jnp.arange(time.size) < cohort.time.size
    tiled["end"] = jnp.where(tiled["imputed"], tiled["end"], tiled["time"])
    tiled |= dict.fromkeys(("subject", "cluster", "shares", "seen_free", "ends_in_event"))
    return replace(cohort, **tiled, weighting=Weights())


def plain_rows(cohort: Cohort) -> Cohort:
    """Return a sample as a class of the user's sees it, in which its shape is all in the weights."""
    if cohort.shares is None:
        return with_outcomes(cohort, cohort.time[None], cohort.status[None], cohort.weight[None])
    chances = cohort.shares.at[0].add(~cohort.event)
    status = (1 + jnp.arange(cohort.causes)[:, None]) * cohort.event
    return with_outcomes(cohort, jnp.tile(cohort.time, (cohort.causes, 1)), status, cohort.weight * chances)


def standing_for_units(cohort: Cohort) -> AnyArray:
    """Mark one row of each subject, or of each cluster."""
    return (cohort.weight > 0) & (True if cohort.unit is None else cohort.unit == np.arange(cohort.time.size))


def delayed(cohort: Cohort, delay: float) -> AnyArray:
    """Return the rows' times, with each dropout's moved as near to `delay` as their leaving and their `end` allow."""
    return np.where(cohort.imputed, np.clip(delay, cohort.time, cohort.end), cohort.time) if delay else cohort.time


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
    offset_centre: float = 0.0
    """What was taken off the offset, which only an intercept notices."""

    def keep(self, places: Sequence[int]) -> "Terms":
        """Return the model with only these columns."""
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
