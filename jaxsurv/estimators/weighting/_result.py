"""Weighted curves, and what a user must know about their weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data import Auxiliaries, plural, real_number
from jaxsurv.errors import DataError, in_python, one_of, spelt, warn
from jaxsurv.estimators.standard import DataSets
from jaxsurv.estimators.weighting._follow_up import FollowedGroup
from jaxsurv.numerics import LARGEST_LOG_WEIGHT, CensoringWeights, Distribution, weights_at
from jaxsurv.results import INTERVALS, Curves, Diagnostics, Interval, StepCurve, labelled_table
from jaxsurv.runtime import compiled

_weights_at = compiled("dist")(weights_at)
_NEAR_ZERO = 0.02
"""A probability of being uncensored below this gets a warning."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WeightedCurves(Curves):
    """Survival curves from inverse probability of censoring weights."""

    diagnostics: Diagnostics
    _weights: pd.Series

    @property
    def weights(self) -> pd.Series:
        """For a subject with an event, 1 over their probability of being uncensored just before it; otherwise 0."""
        return self._weights.copy()


def read_weighting(auxiliaries: Auxiliaries, truncate: float | None, interval: Interval) -> np.float64:
    """Check what the weighted estimators share, and give the log of the largest weight allowed."""
    one_of("interval", interval, INTERVALS)
    for right in auxiliaries.rights:
        if right.strata:
            raise DataError(f"Weights have no strata. Write C({right.strata[0]}), or use `by` for separate curves.")
    if truncate is None:
        return np.float64(LARGEST_LOG_WEIGHT)
    return np.minimum(np.log(real_number("truncate", truncate, 1, closed=True)), LARGEST_LOG_WEIGHT)


def largest_weights(group: FollowedGroup, model: CensoringWeights, dist: Distribution | None) -> Floats:
    """Each subject's weight, before any truncation, at the last event time at which they are at risk."""
    slot = group.steps[np.searchsorted(group.steps, group.risk.exit, side="right") - 1].astype(np.int32)
    weights = np.asarray(_weights_at(model, slot, np.float64(LARGEST_LOG_WEIGHT), dist=dist))
    weights = np.where(slot > (0 if group.risk.entry is None else group.risk.entry), weights, 1.0)[: group.last.size]
    return np.maximum.reduceat(weights, np.flatnonzero(np.roll(group.last, 1)))


def _spread(weights: Floats, event: Flags, cap: float) -> dict[str, Any]:
    used = np.minimum(weights, cap)
    of_events = used[event]
    return {
        "smallest": used.min(),
        "median": np.median(used),
        "largest": used.max(),
        "truncated": int((weights > cap).sum()),
        "subjects": used.size,
        "effective_sample_size": used.sum() ** 2 / (used @ used),
        "events": of_events.size,
        "effective_events": of_events.sum() ** 2 / (of_events @ of_events) if of_events.size else 0.0,
    }


def weighted_curves(
    title: str,
    auxiliaries: Auxiliaries,
    fitted: Sequence[tuple[FollowedGroup, StepCurve, Floats]],
    log_cap: float,
    interval: Interval,
    notes: Sequence[str],
    entries: dict[str, object],
) -> WeightedCurves:
    """Put together each group's curve and its `largest_weights`."""
    sample, cap = auxiliaries.sample, float(np.exp(log_cap))
    largest = np.empty(len(sample))
    for group, _, weights in fitted:
        largest[group.subjects] = weights
    spread = [_spread(weights, sample.event[group.subjects], cap) for group, _, weights in fitted]
    table, used = labelled_table(auxiliaries.groups.labels, spread), np.minimum(largest, cap)
    if (extreme := used > 1 / _NEAR_ZERO).any() and cap > 1e80:
        remedy = in_python("set `truncate`, or use impute_risk_score()", f"or rely on {spelt('methods', 'kmi_cox')}")
        warn(
            f"The probability of remaining uncensored falls near 0, to {1 / used.max():.2g}, in "
            f"{sample.table.name_rows(extreme)}. A few subjects then carry the curve, and its errors may be too small. "
            f"Read it only at earlier times, {remedy}."
        )
    capped = f", with {plural(table['truncated'].sum(), 'subject')} truncated" if cap < 1e80 else ""
    effective = table["effective_sample_size"].sum()
    summary = f"Weights reach {used.max():.3g}{capped}; the effective sample size is {effective:,.0f}."
    counts = {"probabilities_near_zero": int((largest > 1 / _NEAR_ZERO).sum())}
    return WeightedCurves(
        title=title,
        notes=(f"{DataSets(sample).describe(sample.event.sum())} {summary}", *notes),
        interval=interval,
        _labels=auxiliaries.groups.labels,
        _curves=tuple(curve for _, curve, _ in fitted),
        _time_name=sample.outcome.time,
        diagnostics=Diagnostics(entries | counts | auxiliaries.visits.counts | {"weights": table}),
        _weights=pd.Series(used * sample.event, index=sample.table.frame.index, name="weight"),
    )
