"""From the models' draws to the data that an estimator takes. The host and a simulation both come this way."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Completed, Drawn, Estimator, Model, Subjects
from jaxsurv.runtime import concrete, pad, repeated


def own_rows(subjects: Subjects, values: AnyArray, fill: float = 0) -> AnyArray:
    """The second axis of `values`, for subjects who may be some of the whole."""
    if subjects.rows is None:
        return values
    return pad(np.asarray(values)[:, subjects.rows], subjects.cohort.time.size, fill, axis=1)


def merged(subjects: Subjects, models: Sequence[Model], draws: Sequence[Drawn], batch: int) -> Drawn:
    """Each model's draws for its own dropouts and unknown causes, and everyone else as observed."""
    if len(models) == 1 and models[0].subjects.rows is None:
        return draws[0]
    xp, cohort = subjects.xp, subjects.cohort
    outcome = [
        xp.tile(each, (batch, 1)) for each in (cohort.time, cohort.event, cohort.status)[: 2 + (cohort.causes > 1)]
    ]
    for model, drawn in zip(models, draws, strict=True):
        rows, own = model.subjects.rows, model.subjects.cohort
        imputed = own.imputed | (own.status < 0) & (own.weight > 0)
        for place, values in enumerate(concrete((drawn.time, drawn.event, drawn.status)[: len(outcome)])):
            if rows is None:
                outcome[place] = xp.where(imputed, values, outcome[place])
            else:
                outcome[place][:, rows[imputed[: rows.size]]] = values[:, imputed]
    return Drawn(outcome[0], outcome[1], status=outcome[2] if cohort.causes > 1 else None)


class Arranger:
    """Gives an estimator its rows and its risk sets. Draws that lie on the model's own grid need no sorting."""

    def __init__(self, models: Sequence[Model], estimator: Estimator, batch: int) -> None:
        self._estimator, self._grid = estimator, None
        self._everyone = repeated(estimator.subjects.cohort.weight, batch)
        if len(models) == 1 and estimator.strata is not None and estimator.subjects.rows is None:
            grid = models[0].timeline and models[0].timeline.analysis_grid
            if grid is not None and models[0].subjects.terms().strata.by == estimator.strata.by:
                self._grid = repeated((grid.risk, grid.time), batch)

    def __call__(self, drawn: Drawn, counts: AnyArray | None, event_times: int) -> Completed:
        """`counts` are a bootstrap's, if the analysis is to use them. No data set has more than so many event times."""
        subjects, strata = self._estimator.subjects, self._estimator.strata
        time, event = own_rows(subjects, drawn.time), own_rows(subjects, drawn.event)
        weight = self._everyone if counts is None else own_rows(subjects, counts)
        status = None if drawn.status is None else own_rows(subjects, drawn.status)
        if strata is None:
            return Completed(time, event, weight, None, None, status)
        if self._grid is not None and drawn.slot is not None:
            risk, slot_time = self._grid[0]._replace(exit=drawn.slot, event=event), self._grid[1]
        else:
            risk, slot_time = subjects.risk_sets(concrete(time), concrete(event), strata, event_times)
        return Completed(time, event, weight, risk, slot_time, status)
