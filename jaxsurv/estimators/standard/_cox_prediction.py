"""Baseline hazards and predicted survival from a Cox fit."""

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats, Rows
from jaxsurv.data import Frame, Table, name_group, read_groups
from jaxsurv.errors import DataError
from jaxsurv.estimators.standard._cox_state import CoxState
from jaxsurv.numerics import TIE_TOLERANCE
from jaxsurv.results import Estimates, Interval, labelled_table, survival_columns, unobserved


def _accumulated(state: CoxState, stratum: int, times: Floats | None) -> tuple[Floats, Floats, Floats, Floats]:
    """The times, and at the mean covariates the cumulative hazard, its variance and minus its derivative in β."""
    found = state.influence
    chosen = np.flatnonzero((state.slots.stratum == stratum) & (found.hazard > 0))
    steps = state.slots.time[chosen]
    times = steps if times is None else times
    jumps = np.column_stack([found.hazard[chosen], found.hazard_variance[chosen], found.hazard_mean[chosen]])
    totals = np.vstack([np.zeros(jumps.shape[1]), jumps.cumsum(axis=0)])
    totals = totals[np.searchsorted(steps, times * (1 + TIE_TOLERANCE), side="right")]
    sample, members = state.sample, state.design.strata.codes == stratum
    first = 0.0 if sample.start is None else sample.start[members].min()
    totals[unobserved(times, first, sample.time[members].max(), state.design.strata.name(stratum))] = np.nan
    return times, totals[:, 0], totals[:, 1] / state.unit, totals[:, 2:]


def baseline_hazard(state: CoxState, times: Floats | None, centered: bool) -> pd.DataFrame:
    """See `CoxFit.baseline_hazard`."""
    design = state.design
    offset = 0.0 if centered else float(state.beta @ (design.centre / design.scale)) + design.offset_centre
    if abs(offset) > 600:
        raise DataError("Covariates of 0 are so far from the data that the hazard overflows. Use centered=True.")
    parts = []
    for stratum in range(len(design.strata)):
        grid, hazard, _, _ = _accumulated(state, stratum, times)
        parts.append({"time": grid, "cumulative_hazard": hazard * np.exp(-offset)})
    return labelled_table(design.strata.labels, parts)


def _strata_of(state: CoxState, table: Table) -> Rows:
    fitted, given = state.design.strata, read_groups(state.design.right.strata, table, state.design.strata)
    known = {tuple(labels): place for place, labels in enumerate(fitted.labels.to_numpy(object))}
    places = [known.get(tuple(labels), -1) for labels in given.labels.to_numpy(object)]
    if -1 in places:
        raise DataError(f"The stratum {name_group(given.labels, places.index(-1))} was not seen in fitting.")
    return np.array(places)[given.codes]


def predict_survival(
    state: CoxState, covariance: Floats, new: Frame, times: Floats, level: float, interval: Interval
) -> pd.DataFrame:
    """See `CoxFit.predict_survival`. `covariance` is for the standardised columns."""
    table, design = Table.of(new, "new"), state.design
    matrix = (design.covariates.encode(table) - design.centre) / design.scale
    offset = design.covariates.offset_of(table)
    predictor = matrix @ state.beta + (0.0 if offset is None else offset - design.offset_centre)
    risk, strata = np.exp(np.minimum(predictor, 300.0)), _strata_of(state, table)
    survival, variance = np.empty((2, len(table), times.size))
    for stratum in np.unique(strata):
        rows = strata == stratum
        _, hazard, hazard_variance, slope = _accumulated(state, stratum, times)
        x = matrix[rows]
        through_beta = (
            np.outer(((x @ covariance) * x).sum(axis=1), hazard**2)
            - 2 * (x @ covariance @ slope.T) * hazard
            + ((slope @ covariance) * slope).sum(axis=1)
        )
        survival[rows] = np.exp(-np.outer(risk[rows], hazard))
        variance[rows] = (survival[rows] * risk[rows, None]) ** 2 * (hazard_variance + np.maximum(through_beta, 0))
    columns = survival_columns(Estimates(survival.ravel(), variance.ravel()), level, interval)
    labels = table.frame.index.to_flat_index().repeat(times.size)
    return pd.DataFrame({"row": labels, "time": np.tile(times, len(table))} | columns)
