"""The augmented, doubly robust form of inverse probability of censoring weighting."""

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.data import CENSORING, FAILURE, Columns, PerSubject, read_auxiliaries
from jaxsurv.errors import DataError, in_python, keeps_warnings, spelt
from jaxsurv.estimators.weighting._follow_up import FollowedGroup
from jaxsurv.estimators.weighting._result import WeightedCurves, largest_weights, read_weighting, weighted_curves
from jaxsurv.numerics import Augmented, CoxCensoring, Weights, augmented_curve, cox_hazard
from jaxsurv.results import Interval, MomentCurve, single_curve
from jaxsurv.runtime import compiled, to_host

MOST_ROWS = 100_000


@compiled()
def _augmented(
    failure: CoxCensoring, censoring: CoxCensoring, counts: Array, log_cap: Array, gaps: Array
) -> tuple[Augmented, Weights]:
    model, hazard = censoring.weights(counts), cox_hazard(failure.beta, failure.covariates, failure.risk, counts)
    return augmented_curve(hazard, model, failure.risk, counts, log_cap, gaps), model


@keeps_warnings
def aipcw(
    formula: str,
    data: pd.DataFrame,
    *,
    censoring: str | None = None,
    by: Columns | None = None,
    administrative: PerSubject | None = None,
    truncate: float | None = None,
    interval: Interval = "log-log",
) -> WeightedCurves:
    """The doubly robust curve: the mean of a Cox model's predictions, corrected by its weighted residuals.

    It is consistent if either the Cox model for the event (the formula) or that for censoring is right. The errors
    are those of the efficient influence function, and treat both models as known. The time grows as the square of
    the number of subjects.

    Args:
        formula: The outcome and the Cox model for the event. The terms do not make groups; `by` does.
        data, censoring, by, administrative, truncate, interval: As in `ipcw`.

    Returns:
        Each group's curve, with the `weights` and their `diagnostics`.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.aipcw("Surv(time, status == 2) ~ age + log(bili) + albumin", js.datasets.pbc())
        >>> curves.summary(times=[2000])["estimate"].round(1).tolist()
        [0.7]
    """
    auxiliaries = read_auxiliaries(formula, data, censoring, by)
    log_cap, dropout = read_weighting(auxiliaries, truncate, interval), auxiliaries.dropouts(administrative)
    if (largest := np.bincount(auxiliaries.groups.codes).max()) > MOST_ROWS:
        raise DataError(
            f"{in_python('aipcw()', 'aipcw')} takes {MOST_ROWS:,} subjects in a group, and one has {largest:,}. Use "
            f"{in_python('ipcw()', spelt('methods', 'ipcw_cox'))}."
        )
    fitted = []
    for index, rows in enumerate(auxiliaries.groups.members()):
        group = FollowedGroup(auxiliaries, index, rows, dropout)
        models, gaps = (group.fit_cox(FAILURE), group.fit_cox(CENSORING)), np.diff(group.slot_time, prepend=0.0)
        found, weights = to_host(_augmented(*models, group.counts, log_cap, gaps))
        moments = {name: values[None, group.steps] for name, values in found._asdict().items() if name != "survival"}
        curve = MomentCurve(**single_curve(group.step_time, found.survival[group.steps], group.time), **moments)
        fitted.append((group, curve, largest_weights(group, weights, None)))
    failure_terms, censoring_terms = (right.text for right in auxiliaries.rights)
    note = f"Cox models for the event on {failure_terms}, and for censoring on {censoring_terms}."
    return weighted_curves("Doubly robust (augmented IPCW) curve", auxiliaries, fitted, log_cap, interval, [note], {})
