"""A Cox model's covariates and strata, ready to be fitted."""

from collections.abc import Collection
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags, Floats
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
from jaxsurv.numerics import BATCH_TOLERANCE, EXACT_TOLERANCE, TIES, Fit, RiskSets, Ties, cox_data, fit_cox, take
from jaxsurv.runtime import compiled, on_device, pad, padded_rows, to_host

_WIDEST_OFFSET = 200.0
_MANY_ROWS = 100_000
"""A fit of more rows than this takes them in order of their time, which suits the cache."""


@compiled("ties", effort="least")
def fit_one(
    covariates: Array,
    risk: RiskSets,
    counts: Array,
    weights: Array | None,
    tolerance: Array,
    ties: Ties,
    offset: Array | None = None,
    order: Array | None = None,
) -> Fit:
    """Fit one data set, from a start at 0, with its rows in this `order` if there is one."""
    rows = covariates, risk._replace(opens=None), counts, weights, offset  # type: ignore[arg-type]
    if order is not None:
        rows = jax.tree.map(lambda values: take(values, order), rows)
    data = cox_data(rows[0], rows[1]._replace(opens=risk.opens), *rows[2:])
    return fit_cox(data, jnp.zeros(covariates.shape[1]), ties, tolerance)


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
        """Fit one data set to rounding error.

        With very many rows the batch tolerance, a millionth of a standard error, is already beyond the ninth digit.
        """
        order, tolerance = None, EXACT_TOLERANCE
        if counts.size > _MANY_ROWS:
            keys = np.asarray(risk.exit, np.int64) << 32 | np.arange(counts.size)
            order, tolerance = np.sort(keys).astype(np.int32), BATCH_TOLERANCE
        arrays = self.matrix, risk, counts, weights, np.float64(tolerance)
        return to_host(fit_one(*arrays, ties=self.ties, offset=self.offset, order=order))

    def in_units(self, estimate: AnyArray, covariance: AnyArray) -> tuple[Floats, Floats]:
        """Coefficients and their covariance for the user's own columns."""
        return estimate / self.scale, covariance / np.outer(self.scale, self.scale)

    def describe(self) -> str:
        """The conventions of a fit, for a result's notes."""
        return f"Ties by {self.ties.title()}'s rule.{self.describe_terms()}"

    def describe_terms(self) -> str:
        """Return sentences on any strata and offset, each after a space."""
        strata = f" Stratified by {listing(self.right.strata)}." if self.right.strata else ""
        return strata + self.right.describe_offset()

    def explain(self, fit: Fit, event: Flags) -> str:
        """Why one fit failed. `event` marks the events that it saw."""
        return explain_failure(fit, self.covariates.levels, event[: len(self.covariates.matrix)], self.terms)
