"""Standardising a model matrix, and refusing columns that cannot be told apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxsurv.arrays import Floats, Rows
from jaxsurv.data._covariates import MOST_TERMS, Covariates
from jaxsurv.data._groups import Groups
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError
from jaxsurv.numerics import standardise

_DEPENDENT = 1e-10
"""A column is refused when the earlier ones leave less than this share of its variance."""


class Standardised(NamedTuple):
    """Columns with mean 0 and variance 1. Fitting on these makes location and scale irrelevant."""

    matrix: Floats
    centre: Floats
    scale: Floats

    def in_units(self, line: Floats) -> Floats:
        """An intercept and slopes, along the last axis, restated for the original columns."""
        slopes = line[..., 1:] / self.scale
        return np.concatenate([line[..., :1] - (slopes @ self.centre)[..., None], slopes], axis=-1)


def _checked(matrix: Floats, names: Sequence[str]) -> Standardised:
    if len(names) > MOST_TERMS:
        raise DataError(f"The formula makes {len(names):,} columns, and the limit is {MOST_TERMS:,}. Use fewer terms.")
    with np.errstate(all="ignore"):
        size = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for column in np.flatnonzero((size > 1e90) | (size < 1e-90)):
        size[column] = np.abs(matrix[:, column]).max()
    for place in np.flatnonzero((size > 1e100) | ((size < 1e-100) & (size > 0))).tolist():
        raise DataError(f"{names[place]} has values of size {size[place]:.0e}. Change its unit.")
    return Standardised(*standardise(matrix))


def estimable(matrix: Floats, names: Sequence[str]) -> tuple[Standardised, Rows]:
    """The standardised columns that earlier ones do not explain, and their places. They predict as all would."""
    result = _checked(matrix, names)
    kept = np.flatnonzero(np.diag(_cholesky(result.matrix.T @ result.matrix / len(matrix))))
    return Standardised(*(part[..., kept] for part in result)), kept


def standardised(covariates: Covariates, strata: Groups | None = None) -> Standardised:
    """Standardise, after checking that every coefficient can be estimated."""
    names = covariates.names
    result = _checked(covariates.matrix, names)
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


def _cholesky(gram: Floats) -> Floats:
    """The lower factor, with a column of zeros for each column that the earlier ones explain."""
    lower = np.zeros_like(gram)
    for place in range(len(gram)):
        remainder = gram[place:, place] - lower[place:, :place] @ lower[place, :place]
        if remainder[0] >= _DEPENDENT:
            lower[place:, place] = remainder / np.sqrt(remainder[0])
    return lower


def _refuse_dependent(gram: Floats, names: tuple[str, ...]) -> None:
    lower = _cholesky(gram)
    for place in np.flatnonzero(np.diag(lower) == 0):
        weights = solve_triangular(lower[:place, :place].T, lower[place, :place])
        others = listing([names[k] for k in np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max())])
        raise DataError(
            f"{names[place]} is a linear combination of {others} (up to a constant), so their coefficients "
            "cannot be told apart. Remove one of them, or centre a variable before taking its powers."
        )
