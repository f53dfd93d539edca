"""Laying a cohort and its models out for one estimand. The host and a simulation both come this way."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.core import Estimator, Functional, Grouping, Model, Subjects, Support
from jaxsurv.engines.analytic._evaluation import Laws, Layout, Placement, Solved, Wanted, solve
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import group_maxima
from jaxsurv.runtime import concrete, on_device, pad, padded_slots, require_memory

_MOST_COPIED = 10_000
"""Up to so many rows, copying the arrays in at each call costs less than placing them on the device."""


class Problem(NamedTuple):
    """All that is the same in every scenario."""

    layout: Layout
    laws: Laws
    functional: Functional
    start: AnyArray
    robust: bool

    def solve(self, gamma: AnyArray, start: AnyArray | None, wanted: Wanted) -> Solved:
        """With a γ for each subject."""
        start = self.start if start is None else start
        return solve(self.layout, self.laws, self.functional, gamma, start, wanted=wanted, robust=self.robust)


def require_laws(models: Sequence[Model]) -> None:
    """Refuse an assumption that gives no curve to take the expectation over."""
    for model in models:
        if model.draws_only:
            raise DataError(f"The analytic engine cannot take {model.draws_only}. Use {spelt('engine', 'imputation')}.")


def _dropouts(subjects: Subjects, model: Model) -> Placement:
    """On the host only the dropouts are kept. Under a trace their number is unknown, so all the rows stand in."""
    imputed, members = model.subjects.cohort.imputed, model.subjects.rows
    if subjects.sample is None:
        return Placement(None, np.arange(imputed.size), np.arange(imputed.size), imputed, ())
    own = np.flatnonzero(imputed).astype(np.int32)
    real = pad(np.ones(own.size, bool), padded_slots(own.size))
    own = pad(own, real.size, own[0] if own.size else 0)
    members = None if members is None else pad(members.astype(np.int32), imputed.size)
    return Placement(members, own, own if members is None else members[own], real, ())


def _lanes(subjects: Subjects, support: Support, strata: Grouping, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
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


def pose(subjects: Subjects, models: Sequence[Model], estimator: Estimator, instants: bool) -> Problem:
    """With `instants`, each dropout gets a slot to fail in at γ = +∞."""
    xp, cohort, kept = subjects.xp, subjects.cohort, estimator.subjects.rows

    def lift(values: AnyArray) -> AnyArray:
        """From the rows that the analysis keeps to the whole cohort."""
        if kept is None or values is None:
            return values
        whole = np.zeros((cohort.time.size, *values.shape[1:]), values.dtype)
        whole[kept] = np.asarray(values)[: kept.size]
        return whole

    functional = estimator.functional(lift)
    assert estimator.strata is not None
    strata = dataclasses.replace(estimator.strata, codes=lift(estimator.strata.codes))
    expected, placements = (
        [model.expected(estimator.landmark) for model in models],
        [_dropouts(subjects, model) for model in models],
    )
    pieces = [
        [(support, *_lanes(subjects, support, strata, placement.rows)) for support in each.supports]
        for each, placement in zip(expected, placements, strict=True)
    ]
    # The slots are those of the observed events, and of an event at every point in every lane.
    times, codes, marks = [cohort.time], [strata.codes], [cohort.event | (cohort.imputed & instants)]
    for support, _, stratum in (piece for own in pieces for piece in own):
        points, lanes = xp.repeat(support.times, stratum.shape[1]), stratum.ravel()
        if support.unobserved is not None and not strata.by and kept is None:
            points, lanes = support.unobserved, xp.zeros(support.unobserved.size, np.int32)
        times, codes = [*times, xp.where(points < xp.inf, points, 0.0)], [*codes, lanes]
        marks.append(points < xp.inf)
    every = dataclasses.replace(cohort, time=xp.concatenate(times), status=xp.concatenate(marks), entry=None)
    grid = subjects.grid(every, dataclasses.replace(strata, codes=xp.concatenate(codes)))
    for place, own in enumerate(pieces):
        slots = [
            (lane, grid.locate(stratum, xp.where(s.times < xp.inf, s.times, 0.0)[:, None])) for s, lane, stratum in own
        ]
        if cohort.causes > 1:
            slots = [(lane, xp.concatenate([slot, slot + grid.time.size])) for lane, slot in slots]
        placements[place] = placements[place]._replace(lanes=slots)
    left = grid.risk.exit[: cohort.time.size]
    risk = grid.risk._replace(
        exit=xp.where(cohort.imputed, grid.locate(strata.codes, cohort.end), left),
        event=cohort.event,
        entry=None if cohort.entry is None else grid.locate(strata.codes, cohort.entry),
    )
    weight = lift(estimator.subjects.cohort.weight)
    shapes: Tree = cohort.weighting, cohort.subject, estimator.focus, None if cohort.causes == 1 else cohort.status
    reach = cohort.end
    for model in (model for model in models if model.reach is not None):
        reach = xp.where(model.subjects.cohort.imputed, model.reach, reach)
    reached = xp.where(cohort.imputed, grid.locate(strata.codes, reach), left)
    rows = cohort.weight, cohort.time, cohort.end, reach, reached, left, cohort.imputed
    layout = Layout(risk, grid.time, weight, *rows, placements, *shapes)
    terms = estimator.cox_terms
    guess = models[0].start(terms) if len(models) == 1 and terms is not None else None
    start = np.zeros(0 if terms is None else len(terms.names)) if guess is None else concrete(guess)[0]
    parts: Tree = layout, [each.law for each in expected], functional, start
    return Problem._make([*(on_device(parts) if cohort.time.size > _MOST_COPIED else parts), estimator.robust])
