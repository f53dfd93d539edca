"""A Cox model's covariates and strata, ready to be fitted."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Codes, Flags, Floats, Tree
from jaxsurv.data import (
    Covariates,
    Groups,
    RightSide,
    Special,
    Table,
    listing,
    read_covariates,
    read_groups,
    standardised,
)
from jaxsurv.errors import DataError, one_of
from jaxsurv.estimators.standard._failures import explain_failure
from jaxsurv.numerics import EXACT_TOLERANCE, TIES, Fit, RiskSets, Ties, cox_data, fit_cox, take
from jaxsurv.runtime import compiled, member, on_device, pad, padded_rows, padded_slots, to_host

_MOST_COPIES = 0.05
"""As a share of the rows."""


class LongRows(NamedTuple):
    """Rows that stand for those of the data, on the host."""

    source: Codes
    risk: Tree
    """`RiskSets`, of NumPy arrays."""
    counts: Floats

    @classmethod
    def of(cls, risk: RiskSets, counts: Floats) -> "LongRows":
        """The data as they are, without the rows that do not count."""
        return cls(np.arange(counts.size, dtype=np.int32), risk, counts)._taken(np.flatnonzero(counts))

    def _taken(self, rows: AnyArray) -> "LongRows":
        exit, event, opens, entry = self.risk
        risk = RiskSets(exit[rows], event[rows], opens, None if entry is None else entry[rows])
        return LongRows(self.source[rows], risk, self.counts[rows])

    def untied(self) -> "LongRows | None":
        """Rows on which Breslow's quicker rule gives Efron's likelihood; or None, if ties are too common for that.

        A slot with d events becomes d slots, and a share 1/d of each of those subjects fails in each.
        """
        exit, event, opens, entry = self.risk
        parts = np.maximum(np.bincount(exit[event], self.counts[event], opens.size), 1).astype(np.int64)
        tied = np.flatnonzero(event & (parts[exit] > 1))
        shares = parts[exit[tied]]
        if shares.sum() - tied.size > _MOST_COPIES * exit.size:
            return None
        last, counts = (np.cumsum(parts) - 1).astype(np.int32), self.counts.copy()
        counts[tied] /= shares
        first: AnyArray = np.zeros(last[-1] + 1, bool)
        first[last - parts + 1] = opens
        risk = RiskSets(last[exit], event, first, None if entry is None else last[entry])
        copies = np.repeat(tied, shares - 1)
        rows = LongRows(self.source, risk, counts)._taken(np.append(np.arange(exit.size), copies))
        rows.risk.exit[exit.size :] -= 1 + np.arange(copies.size) - np.searchsorted(copies, copies)
        used = int(rows.risk.exit.max()) + 1
        return rows._replace(risk=rows.risk._replace(opens=pad(first[:used], padded_slots(used))))

    def in_order(self) -> "LongRows":
        """Return the rows in order of their slot of exit, which suits the cache, and padded."""
        size = self.counts.size
        order = np.sort(self.risk.exit.astype(np.int64) << 32 | np.arange(size)).astype(np.int32)
        rows = self._taken(pad(order, padded_rows(size)))
        rows.counts[size:] = 0
        return rows


_WIDEST_OFFSET = 200.0


@compiled("ties", effort="least")
def fit_one(
    covariates: Array,
    risk: Tree,
    counts: Array,
    weights: Array | None,
    tolerance: Array,
    ties: Ties,
    offset: Array | None = None,
) -> Fit:
    """Fit one data set, from a start at 0."""
    return fit_cox(cox_data(covariates, risk, counts, weights, offset), jnp.zeros(covariates.shape[1]), ties, tolerance)


@compiled("ties")
def _fit_in_order(
    covariates: Array, weights: Array | None, offset: Array | None, rows: Array, risk: Tree, counts: Array, ties: Ties
) -> Fit:
    covariates, weights, offset = jax.tree.map(lambda values: take(values, rows), (covariates, weights, offset))
    return fit_cox(cox_data(covariates, risk, counts, weights, offset), 0 * covariates[0], ties)


@dataclass(frozen=True)
class CoxDesign:
    """Fits are on standardised columns; `in_units` turns them back."""

    right: RightSide
    covariates: Covariates
    strata: Groups
    ties: Ties
    matrix: Array
    """Standardised and padded, on the device."""
    centre: Floats
    scale: Floats
    offset: Array | None = None
    """The formula's offset less `offset_centre`, padded and on the device. None if it has none."""
    offset_centre: float = 0.0

    @classmethod
    def of(cls, right: RightSide, table: Table, ties: Ties, honours: Collection[Special] = ()) -> "CoxDesign":
        """offset() and cluster() are refused unless the caller `honours` them.

        The methods here allow for an offset. A caller that reads `matrix` itself must read `offset` too.
        """
        one_of("ties", ties, TIES)
        covariates, strata = read_covariates(right, table, honours), read_groups(right.strata, table)
        matrix, centre, scale = standardised(covariates, strata)
        rows, offset, middle = padded_rows(len(table)), None, 0.0
        if covariates.offset is not None:
            if (reach := np.ptp(covariates.offset)) > _WIDEST_OFFSET:
                raise DataError(
                    f"offset({listing(right.offsets)}) spans {reach:.4g}, and is a log hazard ratio. Take its log, or "
                    "multiply it by its coefficient."
                )
            middle = float(covariates.offset.mean())
            offset = on_device(pad(covariates.offset - middle, rows))
        return cls(right, covariates, strata, ties, on_device(pad(matrix, rows, axis=0)), centre, scale, offset, middle)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.covariates.names

    def require_terms(self) -> None:
        """An analysis with no coefficient has nothing to report."""
        if not self.terms:
            raise DataError(f"{self.right.text!r} has no term to estimate. Name one, or use a Kaplan-Meier curve.")

    def fit(self, risk: RiskSets, counts: AnyArray, weights: Floats | None = None) -> Fit:
        """Fit one data set to rounding error."""
        tolerance = np.float64(EXACT_TOLERANCE)
        return to_host(fit_one(self.matrix, risk, counts, weights, tolerance, ties=self.ties, offset=self.offset))

    def fit_long(self, risk: RiskSets, counts: AnyArray, weights: Floats | None) -> Fit:
        """Fit one very large data set, given as a batch of one.

        With so many events the batch tolerance, a millionth of a standard error, is already beyond the ninth digit.
        """
        rows, ties = LongRows.of(member(risk, 0), counts), self.ties
        if ties == "efron" and (untied := rows.untied()):
            rows, ties = untied, "breslow"
        return to_host(_fit_in_order(self.matrix, weights, self.offset, *rows.in_order(), ties=ties))

    def in_units(self, estimate: AnyArray, covariance: AnyArray) -> tuple[Floats, Floats]:
        """Coefficients and their covariance for the user's own columns."""
        return estimate / self.scale, covariance / np.outer(self.scale, self.scale)

    def describe(self) -> str:
        """The conventions of a fit, for a result's notes."""
        strata = f" Stratified by {listing(self.right.strata)}." if self.right.strata else ""
        return f"Ties by {self.ties.title()}'s rule.{strata}{self.right.describe_offset()}"

    def explain(self, fit: Fit, event: Flags) -> str:
        """Why one fit failed. `event` marks the events that it saw."""
        return explain_failure(fit, self.covariates.levels, event[: len(self.covariates.matrix)], self.terms)
