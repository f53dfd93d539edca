"""Laying a cohort and its models out for one estimand. The host and a simulation both come this way."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Rows, Tree
from jaxsurv.core import (
    CELLS,
    FEWEST_CELLS,
    ArraySubjects,
    Cells,
    Estimator,
    Functional,
    Grouping,
    Model,
    Profile,
    Subjects,
    Variance,
    delayed,
)
from jaxsurv.data import listing
from jaxsurv.engines.analytic._evaluation import (
    Layout,
    Linearised,
    Piece,
    Placement,
    Solved,
    Wanted,
    moments,
    slopes_of_maximum,
    solve,
)
from jaxsurv.errors import DataError, spelt, users_code
from jaxsurv.numerics import Fit, group_maxima, inflation
from jaxsurv.runtime import fixed, on_device, pad, padded_slots, require_memory

_MOST_COPIED = 10_000
"""Up to so many rows, copying the arrays in at each call costs less than placing them on the device."""
_MOST_SLOPES = 2**27
"""If so many numbers give the parameters' slopes in the weights, they are found once, and not in each scenario."""


class Problem(NamedTuple):
    """All that is the same in every scenario."""

    layout: Layout
    laws: Sequence[Linearised]
    functional: Functional
    start: AnyArray
    robust: bool
    users: str
    """The names of the user's classes that it differentiates."""

    def solve(self, gamma: AnyArray, offset: AnyArray, start: Floats | None, wanted: Wanted) -> Solved:
        """Solve it with a γ for each cause and subject, of which the `offset` is the part that no profile changes."""
        start = self.start if start is None else start
        with users_code(f"Differentiating {self.users}, which engine='imputation' does not need,", bool(self.users)):
            return solve(
                self.layout, self.laws, self.functional, gamma, offset, start, wanted=wanted, robust=self.robust
            )

    def moments(self, gamma: Array, variance: Variance) -> tuple[Array, Array]:
        """Return the estimates and their variances, as a function that can be differentiated."""
        arguments = self.layout, self.laws, self.functional, gamma, jnp.zeros_like(gamma), self.start
        with users_code(f"Differentiating {self.users}, which engine='imputation' does not need,", bool(self.users)):
            return moments(jax.tree.map(jnp.asarray, arguments), self.robust, variance)


def require_laws(models: Sequence[Model]) -> None:
    """Refuse an assumption that gives no curve to take the expectation over."""
    for model in models:
        if what := model.draws_only or model.not_differentiable:
            raise DataError(f"The analytic engine cannot take {what}. Use {spelt('engine', 'imputation')}.")


def _dropouts(subjects: Subjects, model: Model) -> Placement:
    """Place a model's dropouts in the cohort. Under a trace their number is unknown, so all the rows stand in."""
    imputed, members = model.subjects.cohort.imputed, model.subjects.rows
    if subjects.sample is None:
        return Placement(None, np.arange(imputed.size), np.arange(imputed.size), imputed, ())
    dropouts = np.flatnonzero(imputed).astype(np.int32)
    real = pad(np.ones(dropouts.size, bool), padded_slots(dropouts.size))
    dropouts = pad(dropouts, real.size, dropouts[0] if dropouts.size else 0)
    members = None if members is None else pad(members.astype(np.int32), imputed.size)
    return Placement(members, dropouts, dropouts if members is None else members[dropouts], real, ())


def _lanes(subjects: Subjects, support: Cells, strata: Grouping, rows: Rows) -> tuple[AnyArray, AnyArray]:
    """Each dropout's lane, and the analysis's stratum for each point in each lane."""
    xp, single = subjects.xp, subjects.xp.zeros_like(rows)
    if not strata.by:
        return single, xp.zeros((support.times.size, 1), np.int32)
    if support.strata is not None and set(strata.by) <= set(support.strata.by):
        # Each of the model's strata lies within one of the analysis's.
        real = slice(len(subjects.sample or rows))
        theirs = group_maxima(strata.codes[real], support.strata.codes[real], support.strata.count)
        return single, theirs[support.stratum][:, None]
    needed = 200 * strata.count * (support.times.size + rows.size)
    remedy = f"Merge small strata, or use {spelt('engine', 'imputation')}."
    require_memory(needed, f"Spreading dropouts over {strata.count:,} strata", remedy)
    return strata.codes[rows], xp.tile(xp.arange(strata.count, dtype=np.int32), (support.times.size, 1))


def _linearised(model: Model) -> Linearised:
    law = model.law
    few = isinstance(law.start, Fit) and law.start.estimate.size * model.width * law.cohort.time.size <= _MOST_SLOPES
    return Linearised(law, slopes_of_maximum(fixed(law)) if few and law.features is None else None)


def _require_room(models: Sequence[Model], estimator: Estimator, profiled: bool) -> None:
    """Refuse work that holds a table of subjects × cells, if that would not fit."""
    cohort, remedy = estimator.subjects.cohort, f"Use {spelt('engine', 'imputation')}."
    rows = cohort.causes * cohort.time.size
    for model in (model for model in models if model.users):
        require_memory(80 * CELLS * rows, f"{model.name} in the analytic engine", remedy)
    if estimator.strata is None:
        needed = 8 * FEWEST_CELLS * rows * (40 + 4 * len(estimator.subjects.terms().names))
        require_memory(needed, f"The {estimator.quantity.label} in the analytic engine", remedy)
    if profiled:
        require_memory(160 * CELLS * cohort.causes * int(cohort.imputed.sum()), "An analytic `profile`", remedy)


def pose(
    subjects: Subjects,
    models: Sequence[Model],
    estimator: Estimator,
    instants: bool,
    profile: Profile | None = None,
    delay: float = 0.0,
) -> Problem:
    """Lay out all that no scenario changes. With `instants`, each dropout gets a slot to fail in at γ = +∞.

    That slot is as they leave, unless a `Shift` has a `delay`.
    """
    xp, kept = subjects.xp, estimator.subjects.rows
    cohort = dataclasses.replace(subjects.cohort, time=delayed(subjects.cohort, delay))
    lift = partial(estimator.lifted, size=cohort.time.size)
    functional = estimator.functional(lift)
    _require_room(models, estimator, profile is not None)
    strata, kinds = estimator.strata or estimator.subjects.groups(()), estimator.kinds
    strata = dataclasses.replace(strata, codes=lift(strata.codes))
    placements = [_dropouts(subjects, model) for model in models]
    runs = [model.cells(estimator.landmark, profiled=profile is not None) for model in models]
    pieces = [
        [(cells, *_lanes(subjects, cells, strata, placement.rows)) for cells in cells_of_model]
        for cells_of_model, placement in zip(runs, placements, strict=True)
    ]
    # The slots are those of the observed events, and of an event at every point in every lane.
    times, codes, marks = [cohort.time], [strata.codes], [cohort.event | (cohort.imputed & instants)]
    if cohort.ends_in_event is not None:
        times, codes, marks = [*times, cohort.end], [*codes, strata.codes], [*marks, cohort.must_fail]
    for support, _, stratum in (piece for runs in pieces for piece in runs):
        points, lanes = xp.repeat(support.times, stratum.shape[1]), stratum.ravel()
        if support.unobserved is not None and not strata.by and kept is None:
            points, lanes = support.unobserved, xp.zeros(support.unobserved.size, np.int32)
        times, codes = [*times, xp.where(points < xp.inf, points, 0.0)], [*codes, lanes]
        marks.append(points < xp.inf)
    every = dataclasses.replace(cohort, time=xp.concatenate(times), status=xp.concatenate(marks), entry=None)
    grid = subjects.grid(every, dataclasses.replace(strata, codes=xp.concatenate(codes)))

    def piece(model: Model, placement: Placement, cells: Cells, lane: AnyArray, stratum: AnyArray) -> Piece:
        slot = grid.locate(stratum, xp.where(cells.times < xp.inf, cells.times, 0.0)[:, None])
        slot = xp.concatenate([slot + kind * grid.time.size for kind in range(1 if kinds is None else len(kinds))])
        values = None if profile is None else cells.of(model.subjects.cohort, placement.own, profile)[2]
        return Piece(cells.edges, lane, slot, values)

    placements = [
        placement._replace(pieces=[piece(model, placement, *run) for run in runs_of_model])
        for model, placement, runs_of_model in zip(models, placements, pieces, strict=True)
    ]
    left = grid.risk.exit[: cohort.time.size]
    risk = grid.risk._replace(
        exit=xp.where(cohort.imputed, grid.locate(strata.codes, cohort.end), left),
        event=cohort.event | cohort.must_fail,
        entry=None if cohort.entry is None else grid.locate(strata.codes, cohort.entry),
    )
    weight = lift(estimator.subjects.cohort.weight)
    focus = None if kinds is None or estimator.strata is None else kinds[0]
    shapes: Tree = (
        cohort.weighting,
        cohort.subject,
        cohort.cluster,
        kinds,
        focus,
        None if kinds is None else cohort.events,
    )
    reach = cohort.end
    for model in (model for model in models if model.reach is not None):
        reach = xp.where(model.subjects.cohort.imputed & ~cohort.must_fail, model.reach, reach)
    reached = xp.where(cohort.imputed, grid.locate(strata.codes, reach), left)
    rows = cohort.weight, cohort.time, cohort.end, reach, reached, left, cohort.imputed
    layout = Layout(risk, grid.time, weight, *rows, placements, *shapes)
    terms = estimator.cox_terms
    guess = models[0].start_for(terms) if len(models) == 1 else None
    start = np.zeros(0 if terms is None else len(terms.names)) if guess is None else guess
    parts: Tree = layout, [_linearised(model) for model in models], functional, start
    users = listing(filter(None, [*(model.name for model in models if model.users), estimator.users]))
    return Problem._make([*(on_device(parts) if cohort.time.size > _MOST_COPIED else parts), estimator.robust, users])


def solve_traced(
    subjects: ArraySubjects, models: Sequence[Model], estimator: Estimator, gamma: Array, variance: Variance
) -> tuple[Array, Array, Array]:
    """Return the estimates, their standard errors and their degrees of freedom."""
    require_laws(models)
    hopeless = jnp.array([model.begin(1) for model in models]).any()
    estimate, total = pose(subjects, models, estimator, instants=False).moments(gamma, variance)
    clusters = estimator.quantity.clusters
    df = jnp.full_like(total, jnp.inf if clusters is None else clusters.df)
    return jnp.where(hopeless | ~subjects.valid, jnp.nan, estimate), jnp.sqrt(total * inflation(clusters)), df
