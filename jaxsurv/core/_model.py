"""An assumption laid out for some subjects, and the compiled programs that fit it and draw from it.

An assumption's `fit` and `hazard_after_censoring` are written for one sample. This module batches them, so the same
objects serve an engine on the host and a simulation under `jit`.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.core._cells import Cells, Profile, Timeline, cells_of
from jaxsurv.core._cohort import Cohort, Replicate, Terms, plain_rows, sampled
from jaxsurv.core._engine import Report
from jaxsurv.core._hazard import (
    LARGEST_GAMMA,
    Continuous,
    Draw,
    Hazard,
    bounded,
    draw_in_cells,
    drawn_causes,
    multiples_of,
)
from jaxsurv.core._subjects import Subjects
from jaxsurv.data import Level
from jaxsurv.errors import ConvergenceError, DataError, users_code
from jaxsurv.numerics import Accrual, Fit, Status, blank_fit, cause_chances, cause_score, fit_causes, replicate_key
from jaxsurv.runtime import Static, compiled, concrete, fixed, member, on_device, pad, repeated, to_host

Tally = Mapping[str, AnyArray]
"""Counts that add up over imputations."""
_MOST_STRATA = 50
"""That the model for an unknown cause takes."""
_MOST_IN_BLOCK = 2**20
"""Dropouts × cells, for which a profile of γ is held at once."""
_REFINEMENTS = 2


class Estimated(NamedTuple):
    """What a `fit` that searches for a maximum returns, so that later searches can start where this one ended."""

    start: Tree
    """If it is a `Fit`, the sample is usable only if that converged."""
    derived: Tree = None
    """All else that the hazard needs."""


class Fitted(NamedTuple):
    """A model's fit to one sample, or to each of a batch."""

    parameters: Tree
    odds: Fit | None = None
    """The fit of the model for the unknown causes, if there are any."""
    counts: AnyArray = None
    """The sample, which is kept only with unknown causes: a shift of their odds needs a new fit."""


class Drawn(NamedTuple):
    """A batch of completed outcomes, of shape (batch, rows). Whoever is not imputed is as observed."""

    time: AnyArray
    event: AnyArray
    slot: Array | None = None
    """The same times as positions on the analysis's grid, if they all lie on it."""
    detail: Tree = None
    status: AnyArray | None = None
    """With competing risks, the cause of each event, from 1."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """All of a model that compiled code reads, as a JAX pytree. Its methods are for one sample."""

    cohort: Cohort
    reach: AnyArray
    start: Tree
    odds: Fit | None
    features: AnyArray | None
    """The columns of the model for an unknown cause."""
    placing: Tree
    rules: Static[Tree, Callable[[Tree, Cohort], Hazard]] = field(metadata={"static": True})
    """The assumption's `fit` and `hazard_after_censoring`."""

    def _view(self, cohort: Cohort) -> Cohort:
        return plain_rows(cohort) if cohort.design is None else cohort

    def shares(self, odds: Fit | None, gamma: Array) -> Array:
        """Return how much of each row's event is of each cause, with γ added to the log odds of an unknown one."""
        if odds is None or self.features is None:
            return self.cohort.events
        chances = cause_chances(odds.estimate, self.features, gamma.T.clip(-LARGEST_GAMMA, LARGEST_GAMMA))
        return jnp.where(self.cohort.status < 0, chances.T, self.cohort.events)

    def fit(self, counts: Array, replicate: Replicate, gamma: Array, moved: Array | None = None) -> Fitted:
        """Fit the model for any unknown causes, share those out among the causes, and fit the assumption."""
        sample, odds, features = sampled(self.cohort, counts, moved), None, self.features
        if features is not None:
            known = (sample.events * sample.weight).T
            odds = replace(replicate, start=self.odds).maximum(
                lambda start: fit_causes(features, known, start), lambda at: cause_score(at, features, known)
            )
            sample = replace(sample, shares=self.shares(odds, gamma))
        parameters = self.rules.value[0](self._view(replace(sample, replicate=replicate)))
        return Fitted(parameters, odds, None if odds is None else counts)

    def restarted(self, fitted: Fitted) -> "Law":
        """Return the law whose searches start where these ended."""
        start = fitted.parameters.start if isinstance(fitted.parameters, Estimated) else None
        return replace(self, start=start, odds=fitted.odds)

    def shifted(self, fitted: Fitted, gamma: Array) -> Fitted:
        """Return the fit to the same sample when γ shifts the odds of its unknown causes."""
        if self.features is None:
            return fitted
        law = self.restarted(fitted)
        return law.fit(fitted.counts, Replicate(None, law.start), gamma)

    def hazard(self, fitted: Fitted) -> Hazard:
        """Return the hazard after censoring under one fit."""
        cohort = self.cohort
        if cohort.design is not None:
            return self.rules.value[1](fitted.parameters, cohort)
        shares = None if self.features is None else self.shares(fitted.odds, jnp.zeros_like(cohort.events))
        rows = plain_rows(replace(sampled(cohort, cohort.weight), shares=shares))
        hazard, size = self.rules.value[1](fitted.parameters, rows), cohort.time.size
        if not isinstance(hazard, Continuous) or (inverse := hazard.inverse) is None:
            return hazard
        return replace(hazard, inverse=lambda amount: inverse(jnp.tile(amount, rows.time.size // size))[:, :size])

    def usable(self, fitted: Fitted) -> Array:
        """Tell whether every search converged; or, if there was none, whether the hazard is finite and rises."""
        fits = [fitted.odds]
        checks = [jnp.array(True)]
        if isinstance(fitted.parameters, Estimated):
            fits.append(fitted.parameters.start)
        else:
            checks += [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted.parameters)]
            checks.append(jnp.all((self.hazard(fitted).mix(self.cohort) >= 0) | ~self.cohort.imputed))
        checks += [jnp.all(fit.status == Status.CONVERGED.value) for fit in fits if isinstance(fit, Fit)]
        return jnp.stack(checks).all()

    def complete(self, fitted: Fitted, exponentials: AnyArray, gamma: AnyArray, drawn: Draw | None = None) -> Drawn:
        """Complete one data set, with a γ for each cause and row. The outcomes are drawn here unless they are given."""
        xp, cohort, fitted = exponentials.__array_namespace__(), self.cohort, self.shifted(fitted, gamma)
        hazard, slot, status = self.hazard(fitted), None, None
        drawn = hazard.draw(cohort, exponentials, multiples_of(gamma)) if drawn is None else drawn
        time, event = bounded(cohort, drawn, gamma, self.reach)
        if cohort.causes > 1:
            uniform = xp.exp(-exponentials[:, -1])
            causes = drawn_causes(hazard, cohort, drawn, gamma, self.shares(fitted.odds, gamma), uniform)
            status = xp.where(event, causes, 0).astype(np.int8)
        if self.placing is not None and drawn.slot is not None:
            (of_slot, left, reached, ended), largest = self.placing, gamma.max(axis=0)
            slot = xp.where(event, of_slot[drawn.slot], xp.where(largest == -np.inf, ended, reached))
            slot = xp.where(cohort.imputed & (largest != np.inf), slot, left)
        return Drawn(time, event, slot, drawn.detail, status)


@compiled()
def fit_batch(law: Law, counts: Array, numbers: Array) -> tuple[Fitted, Array]:
    """Fit each sample of a batch, with no shift, and tell which of the fits are usable."""

    def one(counts: Array, number: Array) -> tuple[Fitted, Array]:
        fitted = law.fit(counts, Replicate(number, law.start), jnp.zeros_like(law.cohort.events))
        return fitted, law.usable(fitted)

    return jax.vmap(one)(counts, numbers)


@compiled("positive")
def perturb_batch(law: Law, seed: Array, numbers: Array, positive: bool) -> Fitted:
    """Draw each imputation's parameters from their normal approximation: the last one in its log, if `positive`."""
    fit = law.start
    idle = jnp.eye(fit.estimate.shape[-1]) * (fit.covariance == 0)
    root = jnp.linalg.cholesky(fit.covariance + idle) - idle

    def one(number: Array) -> Fitted:
        key = jax.random.fold_in(replicate_key(seed, number, 0 * number), 1)
        change = (root @ jax.random.normal(key, (*fit.estimate.shape, 1), jnp.float64))[..., 0]
        if positive:
            change = change.at[..., -1].set(fit.estimate[..., -1] * jnp.expm1(change[..., -1] / fit.estimate[..., -1]))
        replicate = Replicate(number, fit._replace(estimate=fit.estimate + change), "given")
        return law.fit(law.cohort.weight, replicate, jnp.zeros_like(law.cohort.events))

    return jax.vmap(one)(numbers)


@compiled()
def complete_batch(law: Law, fits: Fitted, exponentials: Array, gamma: Array, drawn: Draw | None = None) -> Drawn:
    """Complete each data set of a batch. They share one γ, or each has its own."""
    if len(gamma) == 1:
        return jax.vmap(law.complete, in_axes=(0, 0, None, 0))(fits, exponentials, gamma[0], drawn)
    return jax.vmap(law.complete)(fits, exponentials, gamma, drawn)


@compiled()
def draw_block(
    law: Law, fits: Fitted, exponentials: Array, gamma: Array, rows: Array, edges: list[Array], cells: Tree
) -> Draw:
    """Draw some `rows` of each data set of a batch, from cells with their multiples, beginnings and widths."""
    multiples, begins, widths = cells

    def one(sample: tuple[Fitted, Array]) -> Draw:
        hazard = law.hazard(law.shifted(sample[0], gamma))
        pieces = [piece.increments(rows) for piece in hazard.pieces(law.cohort, edges) if isinstance(piece, Accrual)]
        drawn = draw_in_cells(multiples * jnp.concatenate(pieces, axis=2), begins, widths, sample[1][rows, 0])
        return drawn._replace(time=hazard.recorded(drawn.time))

    return jax.lax.map(one, (fits, exponentials))


def _unusable(start: Tree, counts: Floats) -> str:
    return "its fit is not finite, or a dropout's cumulative hazard is undefined or falls"


@dataclass(kw_only=True, eq=False)
class Model:
    """An assumption laid out for some subjects. Only the first three fields are needed."""

    subjects: Subjects
    fit: Callable[[Cohort], Tree] | None
    """None if an engine brings the parameters."""
    hazard: Callable[[Tree, Cohort], Hazard]
    design: Tree = None
    """The arrays that those two functions read, as `cohort.design`."""
    cohort: Cohort | None = None
    """What they are given, if it has more fields filled than the subjects' own."""
    start: Tree = None
    """Where the first search starts. A `fit` that has one returns `Estimated`."""
    refine: Callable[[Tree, Tree], Tree] | None = None
    """Gives a better design from a design and its fit to the observed data. It is applied twice."""
    terms_of_causes: Terms | None = None
    """The terms and strata on which an unknown cause may depend; by default the formula's."""
    timeline: Timeline | None = None
    """Where its steps lie, if its hazard is `Steps`."""
    reach: AnyArray | None = None
    """How long each subject is followed at a finite γ, if the hazard may be unknown before their `end`."""

    parameters: Literal["bootstrap", "normal", "observed"] = "bootstrap"
    """Where an imputation's come from."""
    ends_positive: bool = False
    """Whether the last of them must stay positive."""
    pools: Sequence[str] = ()
    """The columns within whose levels the bootstrap stays."""
    levels: Sequence[Level] = ()
    """The groups of rows that must each keep an event in a sample."""
    rounds: int = 1
    """How many random numbers a subject needs for each cause."""
    width: int = 1
    """About how many numbers a fit holds for each row, which sizes a chunk."""
    on_host: bool = False
    """Whether its hazard draws in NumPy, for one imputation at a time."""
    costly: bool = False
    """Whether its draws must be kept, since they are too slow to make again."""
    new_times: int = sys.maxsize
    """At how many times a drawn event may fall, besides those at which one was observed."""

    name: str = "The imputation model"
    explain: Callable[[Tree, Floats], str] = _unusable
    """Says why a fit is not usable, from its `Estimated.start` and the sample's counts."""
    remedy: str = ""
    users: bool = False
    """Whether it runs the user's code, whose errors then say so."""
    unshiftable: str | None = None
    """Why it can take no finite γ but 0, if it cannot."""
    draws_only: str | None = None
    """What it is, if it has no hazard that can be written out cell by cell."""
    not_differentiable: str | None = None
    """What it is, if it cannot be refitted under other weights."""
    smoothed: bool = False
    """Whether it smooths a thin stretch of follow-up, which it would not do for a question that reads curves."""
    tally: Callable[[Drawn, int], Tally] = lambda drawn, size: {}
    """Counts what happened in the first so many draws of a batch, for the diagnostics."""
    guess: Terms | None = None
    """The terms of a Cox analysis for which its own coefficients are a good start."""
    effects: Callable[[int | None], pd.DataFrame | None] = lambda cause: None
    """Gives the `step` and the `log_hazard_ratio` of each term in the observed data, to judge a γ on a cause by."""

    def __post_init__(self) -> None:
        cohort, features = replace(self.cohort or self.subjects.cohort, design=self.design), self._features()
        odds = None if features is None else blank_fit(np.zeros((cohort.causes - 1) * features.shape[1]))
        reach, placing = cohort.end if self.reach is None else self.reach, self.timeline and self.timeline.placing
        self.law = on_device(Law(cohort, reach, self.start, odds, features, placing, Static(self.fit, self.hazard)))

    def _features(self) -> AnyArray | None:
        """Return the columns of the model for an unknown cause: an intercept for each stratum, log time, the terms."""
        subjects, cohort, xp = self.subjects, self.subjects.cohort, self.subjects.xp
        if not subjects.unknown_causes:
            return None
        terms, rows = self.terms_of_causes or subjects.terms(), slice(cohort.time.size)
        if terms.strata.count > _MOST_STRATA:
            raise DataError(
                f"With unknown causes the limit is {_MOST_STRATA} baselines. Merge strata, or make them a term."
            )
        least = xp.min(xp.where(cohort.event & (cohort.time > 0), cohort.time, xp.inf))
        logs = xp.log(xp.maximum(cohort.time, xp.minimum(least, 1e100)))
        centred = logs - xp.sum(logs * cohort.event) / cohort.event.sum()
        strata = terms.strata.codes[rows, None] == xp.arange(terms.strata.count)
        return xp.column_stack([1.0 * strata, centred, concrete(terms.matrix)[rows]])

    @property
    def refits(self) -> bool:
        """Whether an imputation's parameters come from its bootstrap sample."""
        return self.parameters == "bootstrap"

    @property
    def draws(self) -> int:
        """How many random numbers a subject needs. With several causes, the last chooses among them."""
        causes = self.subjects.cohort.causes
        return self.rounds * causes + (causes > 1)

    def _fit(self, counts: AnyArray, numbers: AnyArray) -> tuple[Fitted, AnyArray]:
        with users_code(self.name, self.users):
            fits, usable = fit_batch(self.law, counts, numbers)
        return fits, ~concrete(usable)

    def begin(self, batch: int) -> AnyArray:
        """Fit the observed data, through the program that batches of this size will use.

        On a frame a failure raises. Under a trace, whether there was one is returned.
        """
        if self.fit is None:
            return False
        counts, numbers = repeated(self.subjects.cohort.weight, batch), np.zeros(batch, np.int32)
        for refinements in range(_REFINEMENTS if self.refine else 0, -1, -1):
            fits, failed = self._fit(counts, numbers)
            if self.subjects.sample is not None and failed[0]:
                cause = self.why(fits, np.asarray(counts), 0)
                raise ConvergenceError(f"{self.name} cannot be fitted: {cause}. {self.remedy}".strip())
            self.observed = jax.tree.map(lambda leaf: leaf[0], fixed(fits))
            self.law = on_device(self.law.restarted(self.observed))
            if self.refine and refinements:
                design = self.refine(self.law.cohort.design, self.law.start)
                self.law = replace(self.law, cohort=replace(self.law.cohort, design=design))
        return failed[0]

    def fit_samples(self, counts: AnyArray, numbers: AnyArray, seed: AnyArray) -> tuple[Fitted, AnyArray]:
        """Return the parameters of the imputations with these numbers and samples, and which of them are unusable."""
        if self.parameters == "normal":
            return perturb_batch(self.law, seed, numbers, positive=self.ends_positive), np.zeros(len(counts), bool)
        return self._fit(counts if self.refits else repeated(self.subjects.cohort.weight, len(counts)), numbers)

    def why(self, fits: Fitted, counts: Floats, place: int) -> str:
        """Say why one fit of a batch is not usable."""
        parameters, odds, _ = member(fits, place)
        if odds is not None and odds.status != Status.CONVERGED:
            return "the model for the unknown causes has no estimate"
        return self.explain(parameters.start if isinstance(parameters, Estimated) else None, counts[place])

    def start_for(self, terms: Terms | None) -> AnyArray | None:
        """Return a good first guess at a Cox model of these terms, if there is one."""
        same = terms is not None and terms is self.guess and self.subjects.cohort.causes == 1
        return concrete(self.law.start.estimate)[0] if same else None

    def cells(self, landmark: float | None, *, each_step: bool = False, profiled: bool = False) -> list[Cells]:
        """Return the runs of cells into which its hazard is cut. See `cells_of`."""
        if self.draws_only:
            raise DataError(f"`profile` multiplies a hazard at each time, so it cannot take {self.draws_only}.")
        return cells_of(self.subjects, self.timeline, landmark, each_step, profiled)

    def complete(self, fits: Fitted, exponentials: Array, gamma: AnyArray) -> Drawn:
        """Complete a batch of data sets. `gamma` has shape (1, causes, rows) or (batch, causes, rows)."""
        if not self.on_host:
            return complete_batch(self.law, fits, exponentials, gamma)
        law, draws = to_host(self.law), np.asarray(exponentials)
        with np.errstate(divide="ignore", over="ignore"):
            drawn = [law.complete(member(fits, k), draws[k], gamma[k % len(gamma)]) for k in range(len(draws))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)

    def complete_with_profile(
        self, fits: Fitted, exponentials: Array, offset: Floats, scale: Floats, profile: Profile
    ) -> Drawn:
        """Complete a batch when γₖᵢ(t) = offsetₖᵢ + scaleₖᵢ × profile(t). Dropouts go in blocks, to save memory."""
        cohort, runs = self.subjects.cohort, self.cells(None, each_step=True, profiled=True)
        dropouts, gamma = np.flatnonzero(cohort.imputed), offset + scale
        size = min(cohort.time.size, max(_MOST_IN_BLOCK // sum(run.times.size for run in runs), 1))
        shape = len(exponentials), cohort.time.size
        drawn = Draw(np.zeros(shape), np.zeros(shape, bool), np.zeros((shape[0], cohort.causes, shape[1])))
        for first in range(0, dropouts.size, size):
            block = dropouts[first : first + size]
            rows = pad(block, size, block[0])
            begins, widths, values = map(np.hstack, zip(*(run.of(cohort, rows, profile) for run in runs), strict=True))
            cells = multiples_of(offset[:, rows, None] + scale[:, rows, None] * values), begins, widths
            part = to_host(draw_block(self.law, fits, exponentials, gamma, rows, [run.edges for run in runs], cells))
            for whole, some in zip(drawn[:3], part, strict=False):
                whole[..., rows] = some
        return complete_batch(self.law, fits, exponentials, gamma[None], drawn)


class Prepared(NamedTuple):
    """An assumption's models. No two impute the same subject."""

    models: Sequence[Model]
    report: Callable[[Sequence[Tally] | None, int], Report] = lambda tallies, m: Report({})
    """Says what was done, from each model's tally over m imputations, if one scenario was drawn, and from m."""
    picture: Callable[[Tree], Tree] | None = None
    """Draws the assumption's own diagnostics on some axes, if it has any."""

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        """Return the effects of the first model that has any."""
        return next((table for model in self.models if (table := model.effects(cause)) is not None), None)
