"""The smooth model that stands for the Cox model when events were seen only at visits.

It places each such event within its interval, and gives the Cox-based assumptions their hazard after censoring. The
specification's section "Events seen only at visits" gives its penalties and their reasons.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.assumptions._cox_layout import Baselines, CoxLayout
from jaxsurv.assumptions._tail import Reach, Tail
from jaxsurv.core import Cohort, Continuous, Estimated, Model, Prepared, Report, Subjects, Truncated
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import Accrual, PiecewiseModel, blank_fit, piece_starts, take, time_in_pieces
from jaxsurv.runtime import concrete

_FEW_PIECES, _MANY_PIECES, _MANY_ROWS = 12, 24, 2048
_SHARED_WALK, _OWN_WALK, _STRATA_SPREAD = 2.8, 0.8, 0.5
"""Standard deviations: of the change in the log hazard over all the pieces, for the shape that the groups share and for
each group's departure from it; and of a small stratum's log hazard ratio."""
_MOST_EFFECTS = 1000


class _Design(NamedTuple):
    """The model, on a clock that counts in `unit`; and each subject's columns and cell while they are being imputed."""

    model: PiecewiseModel
    unit: AnyArray
    matrix: AnyArray
    cell: AnyArray


def _walk(pieces: int, level: float, spread: float) -> Floats:
    """Return the columns of a random walk about its mean, with that mean first."""
    steps = np.tri(pieces, pieces - 1, -1) * spread / np.sqrt(pieces)
    return np.column_stack([np.full(pieces, level), steps - steps.mean(axis=0)])


def _basis(subjects: Subjects, baselines: Baselines, pieces: int) -> AnyArray:
    """Return the columns of the log hazard in each cell and piece. A cell is one group in one stratum."""
    xp, strata, arms = subjects.xp, baselines.strata.count, baselines.arms.count
    levels, kinds = baselines.levels().count, baselines.separate().count
    if (size := (kinds * levels + arms) * pieces + strata) > _MOST_EFFECTS:
        raise DataError(
            f"The model of the intervals would have {size:,} parameters, and the limit is {_MOST_EFFECTS:,}. Merge "
            "strata, or make them a term."
        )
    stratum, level, arm = np.indices((strata, levels, arms)).reshape(3, -1)
    baseline = xp.asarray(baselines.kinds())[stratum] * levels + level
    parts = [(1.0 * (baseline[:, None] == np.arange(kinds * levels)), _walk(pieces, 10.0, _SHARED_WALK))]
    if arms > 1:
        parts.append((np.eye(arms)[arm] - 1 / arms, _walk(pieces, 3.0, _OWN_WALK)))
    if baselines.small is not None:
        parts.append((np.eye(strata)[stratum] * baselines.small, np.full((pieces, 1), _STRATA_SPREAD)))
    blocks = [members[:, None, :, None] * columns[:, None] for members, columns in parts]
    return xp.concatenate([block.reshape(stratum.size, pieces, -1) for block in blocks], axis=2)


def _model_of(subjects: Subjects, layout: CoxLayout) -> tuple[PiecewiseModel, AnyArray]:
    """Return the model, and its unit of time, which is the mean time at risk for each event."""
    xp, cohort, rows, terms = subjects.xp, subjects.cohort, layout.cohort, layout.by_cell()
    size, weight = cohort.time.size, cohort.weighting.weighed(cohort.weight)
    unit, pieces = weight @ cohort.time / (weight @ cohort.event), _FEW_PIECES if size < _MANY_ROWS else _MANY_PIECES
    zeros = xp.zeros_like(rows.time)
    times = (zeros if rows.entry is None else rows.entry, rows.seen_free, rows.time)
    model = PiecewiseModel(
        concrete(terms.matrix).reshape(rows.time.size // size, size, len(terms.names)),
        (zeros if terms.offset is None else concrete(terms.offset)).reshape(-1, size),
        *((part / unit).reshape(-1, size) for part in times),
        event=cohort.event,
        cell=terms.strata.codes[:size],
        starts=piece_starts(cohort.seen_free, cohort.time, weight * cohort.event, pieces) / unit,
        basis=_basis(subjects, layout.baselines, pieces),
    )  # type: ignore[misc]
    return model, unit


def _fit(cohort: Cohort) -> Estimated:
    model: PiecewiseModel = cohort.design.model
    return Estimated(
        cohort.replicate.maximum(
            lambda start: model.fit(cohort.weight, start), lambda at: model.derivatives(at, cohort.weight).score
        )
    )


@dataclass(frozen=True)
class _Piecewise(Continuous):
    """A hazard that is also known for some rows at many times at once, which is quicker than cell by cell."""

    at_times: Callable[[Array, Array], Array] | None = None

    def pieces(self, cohort: Cohort, edges: Sequence[Array | None]) -> list[Tree]:
        (times,), at_times = edges, self.at_times
        assert times is not None and at_times is not None

        def accrued(rows: Array) -> Array:
            low, high = (self.cumulative(rows, time[rows])[..., None] for time in (cohort.time, cohort.end))
            return jnp.clip(at_times(rows, times), low, high) - low

        return [Accrual(accrued, times.size - 1)]


def _hazard(fitted: Estimated, cohort: Cohort) -> _Piecewise:
    model, unit, matrix, cell = cohort.design
    beta, levels = model.split(fitted.start.estimate)
    multiples, rates, starts = jnp.exp(matrix @ beta + model.offset[0]), jnp.exp(levels) / unit, model.starts * unit

    def cumulative(rows: Array, time: Array) -> Array:
        return (multiples[rows] * jnp.sum(take(rates, cell[rows]) * time_in_pieces(time, starts), axis=1))[None]

    def at_times(rows: Array, times: Array) -> Array:
        return multiples[rows, None] * take(rates @ time_in_pieces(times, starts).T, cell[rows])

    def inverse(amount: Array) -> Array:
        total = (cumulative(jnp.arange(cell.size), cohort.time) + amount)[0] / multiples
        reached, widths = take(rates @ time_in_pieces(starts, starts).T, cell), jnp.append(jnp.diff(starts), jnp.inf)
        return jnp.clip((total[:, None] - reached) / take(rates, cell), 0.0, widths).sum(axis=1)[None]

    return _Piecewise(cumulative, inverse, True, at_times)


def _within_interval(fitted: Estimated, cohort: Cohort) -> Truncated:
    return Truncated(_hazard(fitted, cohort))


def _laid_out(subjects: Subjects, layout: CoxLayout, after: bool, **fields: Any) -> Model:
    (model, unit), terms, size = _model_of(subjects, layout), layout.by_cell(after), subjects.cohort.time.size
    baselines, effects = layout.baselines, len(terms.names) + model.basis.shape[2]
    return Model(
        subjects=subjects if after else subjects.in_intervals(),
        fit=_fit,
        hazard=_hazard if after else _within_interval,
        design=_Design(model, unit, concrete(terms.matrix)[:size], terms.strata.codes[:size]),
        start=blank_fit(np.zeros(effects)),
        pools=(*(baselines.strata.by if baselines.small is None else ()), *baselines.levels().by),
        width=2 * model.starts.size + len(terms.names) + effects**2 // size,
        name="The model of the intervals",
        explain=lambda fit, counts: "it did not converge",
        remedy="Look for extreme values in its terms, or use fewer.",
        **fields,
    )


def placement(subjects: Subjects, layout: CoxLayout) -> Model:
    """Return the model that draws each event within its interval."""
    return _laid_out(subjects, layout, after=False)


def after_last_visit(subjects: Subjects, layout: CoxLayout, tail: Tail, **fields: Any) -> Prepared:
    """Return the model of the dropouts. `fields` are further ones of the `Model`."""
    if tail == "zero":
        raise DataError(f"With Interval() there is no last event time for {spelt('tail', 'zero')}. Leave that out.")
    cohort, (strata, later) = subjects.cohort, layout.baselines.cells()
    reach = Reach.of(subjects, layout.cohort, strata, later)

    def effects(cause: int | None) -> pd.DataFrame:
        if model.law.start.iterations == 0:
            model.begin(1)
        return layout.effects(cohort, np.asarray(model.law.start.estimate)[: len(layout.terms.names)])

    def report(*_: object) -> Report:
        entries, notes = reach.report(cohort, later, tail)
        return Report(entries, (*layout.baselines.describe(), *notes))

    until = reach.of_subjects(cohort, later) if tail == "followed" else None
    model = _laid_out(subjects, layout, after=True, reach=until, effects=effects, **fields)
    return Prepared([model], report)
