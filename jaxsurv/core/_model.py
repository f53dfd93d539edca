"""An assumption joined to some subjects: fitted under given weights, it draws the dropouts' outcomes.

Every method takes a batch of replicates on its first axis, and leaves its arithmetic to compiled kernels. So the same
object serves an engine on the host and a simulation under `jit`.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.core._cohort import Cohort, Grid, Grouping, Terms
from jaxsurv.core._engine import Report
from jaxsurv.core._law import Expected
from jaxsurv.core._profile import Profile
from jaxsurv.core._subjects import Subjects
from jaxsurv.data import Level
from jaxsurv.errors import DataError
from jaxsurv.numerics import cut_at

Tally = Mapping[str, AnyArray]
"""Counts that add up over imputations."""


class Scheme(NamedTuple):
    """How a model's subjects are resampled."""

    pools: tuple[str, ...] = ()
    """The columns within whose levels the bootstrap stays."""
    levels: Sequence[Level] = ()
    """Each must keep an event."""
    uniforms: int = 1
    """How many each subject needs."""
    stream: int | None = None
    """The number of a group that is resampled on its own."""


class Replicates(NamedTuple):
    """A batch of bootstrap samples, with the model's fit to each."""

    members: AnyArray
    """Their numbers."""
    seed: AnyArray
    counts: AnyArray
    uniform: AnyArray
    """Shape (batch, rows, uniforms)."""
    fits: Tree


class Drawn(NamedTuple):
    """A batch of completed outcomes, of shape (batch, rows). Whoever is not imputed is as observed."""

    time: AnyArray
    event: AnyArray
    slot: AnyArray | None = None
    """The same times as positions on the model's `grid`, if they all lie on it."""
    detail: Tree = None
    status: AnyArray | None = None
    """With competing risks, the cause of each event, from 1."""


class Model(ABC):
    """Subclasses set what differs from these defaults."""

    subjects: Subjects
    scheme = Scheme()
    width = 1
    """About how many numbers a fit holds for each row, which sizes a chunk."""
    refits = True
    """Whether the parameters come from the bootstrap sample."""
    cheap = False
    """Whether draws that are too many to keep may be made again whenever they are needed."""
    new_times = sys.maxsize
    """At how many times a drawn event may fall, besides those at which one was observed."""
    smoothed = False
    """Whether it smooths a thin stretch of follow-up, which it would not do for a question that reads curves."""
    largest_chunk: int | None = None
    unshiftable: str | None = None
    """Why it can take no finite γ but 0, if it cannot."""
    draws_only: str | None = None
    """What it is, if it has no fitted curve for the analytic engine."""
    grid: Grid | None = None
    strata: Grouping | None = None
    """Those of `grid`."""
    reach: AnyArray | None = None
    """How long each subject is followed at a finite γ, if its hazard may be unknown before their `end`."""

    def begin(self, batch: int) -> AnyArray:
        """Fit the observed data, ahead of batches of this size. On a frame a failure raises; else, it is returned."""
        return False

    def fit(self, counts: AnyArray) -> Tree:
        """Fit each row of `counts`."""
        return None

    def failed(self, fits: Tree) -> AnyArray:
        """Which fits have no usable estimate."""
        return False

    def explain(self, fits: Tree, counts: Floats, place: int) -> str:
        """Why one of them has none."""
        return "the fit is not finite"

    def lifetimes(self, replicates: Replicates) -> Tree:
        """All that is random in a batch of imputations. It serves every γ."""
        return replicates

    @abstractmethod
    def draw(self, lifetimes: Tree, gamma: AnyArray) -> Drawn:
        """Complete the data with the hazard multiplied by exp γ. `gamma` has shape (1, rows) or (batch, rows).

        With competing risks it holds the rows once for each cause.
        """

    def draw_with_profile(self, lifetimes: Tree, offset: Floats, scale: Floats, profile: Profile) -> Drawn:
        """The same when γᵢ(t) = offsetᵢ + scaleᵢ × profile(t)."""
        raise DataError("`profile` needs a Cox model's hazard. Use Independent(), JumpToReference or RetrievedDropout.")

    def expected(self, landmark: float | None) -> Expected:
        """Its law on the observed data, after `begin`. Every model has one, unless it `draws_only`."""
        raise NotImplementedError

    def tally(self, drawn: Drawn, size: int) -> Tally:
        """What happened in the first `size` draws of a batch, for the diagnostics."""
        return {}

    def start(self, terms: Terms) -> AnyArray | None:
        """A good first guess at a Cox model of these terms."""
        return None

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        """The `step` and the `log_hazard_ratio` of each term in the observed data, to judge a γ on this cause by."""
        return None


def settle(
    cohort: Cohort, gamma: AnyArray, time: AnyArray, event: AnyArray, reach: AnyArray | None = None
) -> tuple[AnyArray, AnyArray]:
    """Apply the rules of every draw: nothing after `end` or the model's `reach`, an event at once at γ = +∞, and none
    until `end` at −∞."""
    xp = time.__array_namespace__()
    time, event = cut_at(cohort.end if reach is None else reach, xp.maximum(time, cohort.time), event)
    time = xp.where(gamma == xp.inf, cohort.time, xp.where(gamma == -xp.inf, cohort.end, time))
    event = (event | (gamma == xp.inf)) & (gamma != -xp.inf)
    return xp.where(cohort.imputed, time, cohort.time), xp.where(cohort.imputed, event, cohort.event)


class Prepared(NamedTuple):
    """An assumption's models. No two impute the same subject."""

    models: Sequence[Model]
    report: Callable[[Sequence[Tally] | None, int], Report]
    """From each model's tally over m imputations, if one scenario was drawn, and m."""
    picture: Callable[[Any], Any] | None = None
    """Draws the assumption's own diagnostics on these axes, if it has any."""

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        """Those of the first model that has any."""
        return next((found for model in self.models if (found := model.effects(cause)) is not None), None)
