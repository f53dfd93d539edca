"""The weighted Kaplan-Meier curve of Murray and Tsiatis (1996), for a categorical auxiliary variable."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.data import Columns, listing, read_columns, read_groups, read_sample
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.numerics import mixture
from jaxsurv.results import Curves, Interval, StepCurve

_MOST_CATEGORIES = 200


@dataclass(frozen=True)
class MixtureCurve(StepCurve):
    """The mean of the categories' curves, weighted by their sizes."""

    parts: Sequence[StepCurve]

    @classmethod
    def of(cls, parts: Sequence[StepCurve]) -> "MixtureCurve":
        horizon = min(part.horizon for part in parts)
        time = np.unique(np.concatenate([[0.0], *(part.step_times() for part in parts)]))
        survival, variance = _mix(parts, [(part.heights(time), part.variances(time)) for part in parts])
        exits = np.sort(np.concatenate([part.exits for part in parts]))
        return cls(time[None], survival, variance, min(horizon, exits[-1]), horizon, exits, None, parts)

    def area(self, tau: float) -> tuple[Floats, Floats]:
        return _mix(self.parts, [part.area(tau) for part in self.parts])


def _mix(parts: Sequence[StepCurve], found: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    values, variances = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
    return mixture(values, variances, np.array([part.exits.size for part in parts], float))


@keeps_warnings
def weighted_kaplan_meier(
    formula: str, data: pd.DataFrame, *, by: Columns | None = None, interval: Interval = "log-log"
) -> Curves:
    """The mean of each category's Kaplan-Meier curve, weighted by the category's share of the subjects.

    It is consistent if censoring is independent within categories, and is known only as far as all of them are.

    Args:
        formula: Such as `"Surv(time, event) ~ stage"`. Every combination of the terms is a category.
        data: A row for each subject.
        by: A curve for each level of these columns.
        interval: The scale on which intervals are symmetric.

    Returns:
        Each group's curve.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.weighted_kaplan_meier("Surv(time, status == 2) ~ hepato", js.datasets.pbc())
        >>> curves.summary(times=[2000])["estimate"].round(1).tolist()
        [0.7]
    """
    within = read_columns("by", by)
    sample = read_sample(formula, data, by=within)
    sample.require_one_row_each("The weighted Kaplan-Meier curve")
    terms = (*sample.right.groupings(), *sample.right.strata)
    groups, cells = read_groups(within, sample.table), read_groups((*within, *terms), sample.table)
    if len(cells) > min(_MOST_CATEGORIES * len(groups), max(len(sample) / 4, 12)):
        raise DataError(f"{sample.right.text!r} makes {len(cells):,} categories. Cut it into a few, or use ipcw().")
    separate = estimate_curves(DataSets(sample), (*within, *terms), interval)
    owner = np.zeros(len(cells), int)
    owner[cells.codes] = groups.codes
    curves = [[separate._curves[cell] for cell in np.flatnonzero(owner == group)] for group in range(len(groups))]
    return dataclasses.replace(
        separate,
        title=f"Weighted Kaplan-Meier estimate over {listing(terms) or 'one category'}",
        _labels=groups.labels,
        _curves=tuple(map(MixtureCurve.of, curves)),
    )
