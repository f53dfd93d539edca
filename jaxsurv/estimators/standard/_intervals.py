"""Turnbull's curve and the log-rank test, for events that are known only to lie in intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsurv.arrays import AnyArray, Codes, Floats
from jaxsurv.data import Groups, Sample, distinct_times, plural, read_groups
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._data_sets import DataSets
from jaxsurv.numerics import Brackets, LogRankTotals, Semiparametric, Status, efficient_scores, fit_semiparametric
from jaxsurv.results import Curves, Interval, TurnbullCurve
from jaxsurv.runtime import compiled, map_chunks, pad, padded_rows, padded_slots, require_memory, to_host

RESAMPLES = 200
_fit, scores_of = compiled()(fit_semiparametric), compiled(effort="least")(efficient_scores)


class Innermost(NamedTuple):
    """The intervals in which a maximum of the likelihood can put events, by stratum and then by time (Turnbull 1976).

    Each runs from a left end to the next right end, with no other end between. A level follows each of them but a
    stratum's last.
    """

    begin: Floats
    end: Floats
    stratum: Codes
    rows: Brackets

    @classmethod
    def of(cls, sample: Sample, strata: Codes) -> Innermost:
        """At one time an exact event's left end comes first, then the right ends, and then the open left ends."""
        assert sample.seen_free is not None
        times, rank = distinct_times(np.append(sample.seen_free, np.where(sample.event, sample.time, np.inf)))
        kind = np.append(2 * (~sample.event | sample.in_interval), np.ones(len(sample), int))
        keys, place = np.unique((np.tile(strata.astype(int), 2) * times.size + rank) * 3 + kind, return_inverse=True)
        closes = (keys % 3 == 1) & (np.roll(keys, 1) % 3 != 1)
        stratum, ends = np.divmod(keys[closes] // 3, times.size)
        begins = np.roll(keys, 1)[closes] // 3 % times.size
        low, high = np.split(np.cumsum(closes)[place], 2)
        first, sizes = np.searchsorted(stratum, np.arange(strata.max() + 1)), np.bincount(stratum)
        has_low, has_high = low > first[strata], high < (first + sizes)[strata]
        levels = [
            np.where(has, count - 1 - strata, 0).astype(np.int32) for has, count in ((has_low, low), (has_high, high))
        ]
        opens = np.diff(stratum, prepend=-1)[np.diff(stratum, append=-1) == 0] != 0
        by_row = (pad(part, padded_rows(len(sample))) for part in (*levels, has_low, has_high))
        rows = Brackets._make([*by_row, pad(opens, padded_slots(opens.size), True)])
        return cls(times[begins], times[ends], stratum.astype(np.int32), rows)

    @property
    def _inner(self) -> AnyArray:
        return np.diff(self.stratum, append=-1) == 0

    def maximise(self, weights: Floats, design: CoxDesign | None = None) -> Semiparametric:
        """Start from equal chances. The weights are those of the rows, without padding."""
        size, counts = self.rows.low.size, np.bincount(self.stratum)
        passed = (1 + np.arange(self.stratum.size) - np.searchsorted(self.stratum, self.stratum)) / counts[self.stratum]
        start = pad(np.log(-np.log1p(-passed[self._inner])), self.rows.opens.size)
        matrix = np.zeros((size, 0)) if design is None else design.matrix
        offset = np.zeros(size) if design is None or design.offset is None else design.offset
        return to_host(_fit(self.rows, pad(weights, size), matrix, offset, start))

    def hazards(self, maximum: Semiparametric) -> Floats:
        """Return the cumulative baseline hazard after each interval."""
        hazards = np.full(self.stratum.size, np.inf)
        hazards[self._inner] = np.exp(maximum.levels[: self._inner.sum()])
        return hazards

    def with_no_terms(self, weights: Floats) -> Semiparametric:
        """Return Turnbull's estimate in each stratum."""
        maximum = self.maximise(weights)
        if maximum.fit.status != Status.CONVERGED:
            raise ConvergenceError("Turnbull's curve did not converge. Look for enormous weights, or round the times.")
        return maximum

    def knots(self, survival: Floats, stratum: int, last: float) -> tuple[Floats, Floats]:
        """Return the ends of one stratum's intervals, and the (fits, ends) heights there of some fits' curves."""
        chosen = (self.stratum == stratum) & (self.end < np.inf)
        after = survival[:, chosen]
        before = np.pad(after, ((0, 0), (1, 0)), constant_values=1.0)
        times = np.column_stack([self.begin[chosen], self.end[chosen]]).ravel()
        heights = np.hstack([np.stack([before[:, :-1], after], axis=2).reshape(len(after), -1), before[:, -1:]])
        return np.append(times, max(last, times.max(initial=0.0))), heights


def describe_intervals(sample: Sample) -> str:
    """Count the rows of each kind, for a result's notes."""
    return (
        f"{plural(len(sample), 'subject')}, {plural(sample.event.sum(), 'event')}, of which "
        f"{sample.in_interval.sum():,} are known only to lie in an interval."
    )


def turnbull(
    sets: DataSets, by: Sequence[str], interval: Interval, resamples: int = RESAMPLES, seed: int = 0
) -> Curves:
    """Return each group's curve. Its errors are from refits with exponential weights, which lose no interval."""
    sample, groups = sets.observed, read_groups(by, sets.observed.table)
    support, counts = (
        Innermost.of(sample, groups.codes),
        np.ones(len(sample)) if sets.counts is None else sets.counts[0],
    )
    require_memory(40 * resamples * support.end.size, f"Refitting the curves {resamples:,} times", "Round the times.")

    def heights(weights: Floats) -> Floats:
        weights = weights if sets.weights is None else weights * sets.weights
        return np.exp(-support.hazards(support.with_no_terms(weights / weights.mean())))

    def refit(number: int) -> Floats:
        return heights(np.random.default_rng([seed % 2**64, number]).gamma(counts))

    survival = np.stack([heights(counts), *map_chunks(lambda chunk: refit(chunk.members[0]), resamples, 1)])
    curves = []
    for group, rows in enumerate(groups.members()):
        last, exits = float(sample.time[rows].max()), np.sort(np.repeat(sample.time[rows], counts[rows].astype(int)))
        curves.append(TurnbullCurve.through(*support.knots(survival, group, last), exits))
    note = (
        "The data do not say where the curve falls within an innermost interval, and it is taken as straight there. "
        f"The errors are from {resamples:,} bootstrap samples, and allow for that doubt."
    )
    return Curves(
        title="Turnbull's estimate",
        notes=(describe_intervals(sample), note),
        interval=interval,
        _labels=groups.labels,
        _curves=tuple(curves),
    )


def interval_scores(sample: Sample, groups: Groups, strata: Groups, rho: float, late: float) -> LogRankTotals:
    """Return the score test of hazards that differ by the weight S^rho (1 − S)^late (Oller and Gómez 2012).

    Its variance is the information of the Cox model, and not that of permuted groups, whose visits may differ.
    """
    support = Innermost.of(sample, strata.codes)
    maximum, rows = support.with_no_terms(np.ones(len(sample))), support.rows
    hazard = np.exp(maximum.levels)
    failed = np.minimum(-np.expm1(-hazard), 1 - 1e-15)
    mean_weight = failed ** (late + 1) / (late + 1) * special.hyp2f1(late + 1, 1 - rho, late + 2, failed) / hazard
    members = pad(1.0 * (groups.codes[:, None] == np.arange(len(groups))), rows.low.size, axis=0)
    at_low, at_high = (members * mean_weight[index, None] for index in (rows.low, rows.high))
    found = to_host(scores_of(rows, members.sum(axis=1), maximum, np.zeros(len(members)), at_low, at_high))
    observed = np.bincount(groups.codes, sample.event)
    sizes, directions = np.linalg.eigh(found.information)  # the barrier leaves a trace where there should be nothing
    covariance = directions * np.where(sizes > 1e-8 * hazard.size, sizes, 0.0) @ directions.T
    return LogRankTotals._make([observed, observed - found.scores.sum(axis=0), covariance])
