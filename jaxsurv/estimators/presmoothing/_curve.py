"""The presmoothed Kaplan-Meier curve."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.data import Columns, read_columns, read_groups, read_seed
from jaxsurv.errors import keeps_warnings, one_of
from jaxsurv.estimators.presmoothing._checks import Calibration, calibration
from jaxsurv.estimators.presmoothing._own import Own
from jaxsurv.estimators.presmoothing._presmoother import Choices, Presmoother, describe_indicators
from jaxsurv.estimators.standard import Bootstrap, Redraws, Resampled, group_seed, read_resamples
from jaxsurv.numerics import Indicators, RiskSets, Scheme, event_probabilities, jumps
from jaxsurv.results import (
    INTERVALS,
    Coefficients,
    Curves,
    Diagnostics,
    Interval,
    StepCurve,
    bootstrap_curve,
    replicate_sums,
)
from jaxsurv.runtime import compiled


@compiled("scheme")
def curves_batch(indicators: Indicators, risk: RiskSets, counts: Array, own: Array | None, scheme: Scheme) -> Array:
    """The curve of each row of `counts`, with the presmoother refitted."""

    def one(counts: Array, own: Array | None) -> Array:
        return jumps(risk, counts, event_probabilities(indicators, counts, scheme, own))[1]

    return jax.vmap(one)(counts, own)


def _curve(part: Presmoother, resamples: int, seed: int, label: str | None) -> tuple[StepCurve, list[Redraws]]:
    def curves(counts: AnyArray, own: Floats | None) -> Floats:
        found = curves_batch(part.indicators, part.risk, counts, own, scheme=part.scheme)
        return np.asarray(found)[:, : part.slot_time.size]

    size = part.chunk_size(part.rows.size, 0, resamples)
    survival = curves(*part.observed(size))[0]

    def sums(drawn: Resampled, count: int) -> Floats:
        return replicate_sums(part.slot_time, survival, curves(drawn.counts, drawn.fits)[:count])

    bootstrap = Bootstrap.of_all(part.event, (), seed, draws=0)
    total, redraws = bootstrap.total(part.resampled, sums, resamples, size, label)
    return bootstrap_curve(part.slot_time, survival, part.time, total, resamples), redraws


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PresmoothedCurves(Curves):
    """Marginal curves, with bootstrap standard errors."""

    diagnostics: Diagnostics
    _parts: tuple[Presmoother, ...]

    @property
    def presmoothers(self) -> list[Coefficients]:
        """Each group's logistic model for the indicators."""
        return [part.coefficients() for part in self._parts]

    def calibration(self, bins: int = 10) -> Calibration:
        """The Hosmer-Lemeshow test of the presmoothers together.

        Args:
            bins: How many groups of fitted probability.

        Returns:
            The test. Its `.plot()` is the calibration plot.
        """
        return calibration(self._parts, bins)


@keeps_warnings
def presmoothed_kaplan_meier(
    formula: str,
    data: pd.DataFrame,
    *,
    by: Columns | None = None,
    presmoother: str | Own | None = None,
    seed: int = 0,
    shift: float = 0,
    resamples: int = 500,
    interval: Interval = "log-log",
    progress: bool = True,
) -> PresmoothedCurves:
    """The product-limit curve with each censoring indicator, known or not, replaced by its fitted probability.

    Args:
        formula: Its terms predict the indicators, and make no groups. The event may be missing.
        data: A row for each subject.
        by: A marginal curve, and a presmoother, for each level of these columns. A function is called on each.
        presmoother, seed, shift, resamples, progress: As in `presmoothed_regression`.
        interval: The scale on which intervals are symmetric: "log-log", "log" or "plain".

    Returns:
        Each group's curve, with bootstrap errors.

    Example:
        >>> import jaxsurv as js
        >>> pbc = js.datasets.pbc()
        >>> pbc["status"] = pbc["status"].mask(pbc["id"] % 3 == 0)
        >>> curves = js.presmoothed_kaplan_meier("Surv(time, status == 2) ~ log(bili)", pbc)
        >>> curves.summary(times=[2000])["estimate"].round(1).tolist()
        [0.7]
    """
    one_of("interval", interval, INTERVALS)
    choices, within = Choices.read("presmoothed", presmoother, 1, "missing", shift), read_columns("by", by)
    seed, resamples, label = read_seed(seed), read_resamples(resamples), "Resampling" if progress else None
    sample = choices.sample(formula, data, within)
    groups, columns = read_groups(within, sample.table), choices.columns(sample)
    parts = [
        Presmoother(sample, rows, choices, columns, groups.name(k), seed) for k, rows in enumerate(groups.members())
    ]
    estimated = [_curve(part, resamples, group_seed(seed, group), label) for group, part in enumerate(parts)]
    redraws = Redraws.total([redraws for _, some in estimated for redraws in some], resamples * len(parts))
    return PresmoothedCurves(
        title=f"Kaplan-Meier estimate with {choices.describe()}",
        notes=(
            f"{describe_indicators(sample)} Standard errors from {resamples:,} bootstrap samples.",
            *choices.caveats(),
        ),
        interval=interval,
        _labels=groups.labels,
        _curves=tuple(curve for curve, _ in estimated),
        _time_name=sample.outcome.time,
        diagnostics=Diagnostics({"missing_share": float(sample.unknown.mean())} | redraws.entries()),
        _parts=tuple(parts),
    )
