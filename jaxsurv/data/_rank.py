"""Standardising a model matrix, and refusing columns that cannot be told apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from jaxsurv.data._covariates import MOST_TERMS, Covariates
from jaxsurv.data._groups import Groups
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError
from jaxsurv.kernels._linear import standardise

_DEPENDENT = 1e-10
"""A column is refused when the earlier ones leave less than this share of its variance."""


class Standardised(NamedTuple):
    """Columns with mean 0 and variance 1. Fitting on these makes location and scale irrelevant."""

    matrix: NDArray[np.float64]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]


def standardised(covariates: Covariates, strata: Groups | None = None) -> Standardised:
    """Standardise, after checking that every coefficient can be estimated."""
    names = covariates.names
    if len(names) > MOST_TERMS:
        raise DataError(f"The formula makes {len(names):,} columns, and the limit is {MOST_TERMS:,}. Use fewer terms.")
    size = np.maximum(covariates.matrix.max(axis=0), -covariates.matrix.min(axis=0))
    for place in np.flatnonzero((size > 1e100) | ((size < 1e-100) & (size > 0))):
        raise DataError(f"{names[place]} has values of size {size[place]:.0e}. Change its unit.")
    result = Standardised(*standardise(covariates.matrix))
    rows = len(result.matrix)
    gram = result.matrix.T @ result.matrix / rows
    for place in np.flatnonzero(np.diag(gram) == 0):
        raise DataError(f"{names[place]} is constant, so its coefficient cannot be estimated. Remove it.")
    if strata is not None and len(strata) > 1 and names:
        totals = np.stack([np.bincount(strata.codes, column) for column in result.matrix.T], axis=1)
        gram -= (totals.T / np.bincount(strata.codes)) @ totals / rows
        for place in np.flatnonzero(np.diag(gram) < _DEPENDENT):
            raise DataError(f"{names[place]} is constant within each stratum. Remove it from the terms or the strata.")
    _refuse_dependent(gram, names)
    return result


def _refuse_dependent(gram: NDArray[np.float64], names: tuple[str, ...]) -> None:
    lower = np.zeros_like(gram)
    for place in range(len(names)):
        remainder = gram[place:, place] - lower[place:, :place] @ lower[place, :place]
        if remainder[0] < _DEPENDENT:
            weights = solve_triangular(lower[:place, :place].T, lower[place, :place])
            others = listing([names[k] for k in np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max())])
            raise DataError(
                f"{names[place]} is a linear combination of {others} (up to a constant), so their coefficients "
                "cannot be told apart. Remove one of them, or centre a variable before taking its powers."
            )
        lower[place:, place] = remainder / np.sqrt(remainder[0])
