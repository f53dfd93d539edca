"""Rubin's rules for estimates of the user's own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.data import real_number
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.results import Coefficients, pooled_coefficients, require_several


def _labels(values: Any) -> list[Any] | None:
    return list(values.columns) if isinstance(values, pd.DataFrame) else None


def _tabulate(values: Any) -> Any:
    """A list of labelled rows becomes a table, so that terms are matched by name."""
    if isinstance(values, list | tuple) and values and all(isinstance(row, pd.Series | dict) for row in values):
        return pd.DataFrame([dict(row) for row in values])
    return values


def _numbers(name: str, values: Any) -> NDArray[np.float64]:
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.to_numpy(float, na_value=np.nan, copy=True)
        return np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be numbers, with the same shape for every imputation.") from None


def _in_order(variances: Any, labels: list[Any] | None) -> Any:
    """Put labelled variances or covariances in the order of the estimates."""
    matrices = isinstance(variances, list | tuple) and all(isinstance(table, pd.DataFrame) for table in variances)
    tables = list(variances) if matrices else [variances]
    if labels is None or not all(isinstance(table, pd.DataFrame) for table in tables):
        return variances
    if all(set(table.columns) == set(labels) for table in tables):
        return [table.loc[labels, labels] for table in tables] if matrices else variances[labels]
    if any(set(table.columns) & set(labels) for table in tables):
        raise DataError(f"The variances are labelled {list(tables[0].columns)}, and the estimates {labels}.")
    return variances


@keeps_warnings
def pool(estimates: ArrayLike, variances: ArrayLike, complete_df: float | None = None) -> Coefficients:
    """Combine estimates from m imputed data sets by Rubin's rules: T = U + (1 + 1/m) B, with a t interval.

    Args:
        estimates: Shape (m,) or (m, terms). A DataFrame's columns name the terms.
        variances: Squared standard errors of the same shape, or (m, terms, terms) covariance matrices.
        complete_df: The degrees of freedom that the analysis would have with no missing data, for Barnard and
            Rubin's small-sample correction. By default they are infinite.

    Returns:
        A row for each term, with `df`, `mc_error` and `missing_information` beside the usual columns.

    Example:
        >>> import jaxsurv as js
        >>> js.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).summary()[["estimate", "df"]].round(3).values.tolist()
        [[2.0, 6.125]]
    """
    estimates, variances = _tabulate(estimates), _tabulate(variances)
    labels = _labels(estimates)
    values, spreads = _numbers("estimates", estimates), _numbers("variances", _in_order(variances, labels))
    m = len(values)
    require_several(m)
    if values.ndim == 1:
        labels = [getattr(estimates, "name", None) or "estimate"]
        values = values[:, None]
    if spreads.ndim == 1:
        spreads = spreads[:, None]
    if values.ndim != 2 or values.size == 0 or spreads.shape not in (values.shape, (*values.shape, values.shape[1])):
        raise DataError(
            f"`estimates` has shape {values.shape} and `variances` {spreads.shape}. They need (m, terms), with "
            "variances of that shape or covariances of shape (m, terms, terms)."
        )
    terms = tuple(map(str, labels or range(values.shape[1])))
    diagonal = np.diagonal(spreads, axis1=1, axis2=2) if spreads.ndim == 3 else spreads
    problems = {
        "a missing estimate": np.isnan(values),
        "an infinite estimate": np.isinf(values),
        "a missing or infinite variance": ~np.isfinite(spreads.reshape(*values.shape, -1)).all(axis=2),
        "a negative variance": diagonal < 0,
    }
    for problem, mask in problems.items():
        for row, column in np.argwhere(mask):
            raise DataError(
                f"There is {problem} in imputation {row + 1} of {m} (position {row}), for {terms[column]!r}. "
                "Find out why that fit failed: leaving it out would bias the result."
            )
    df = None if complete_df is None or complete_df == np.inf else real_number("complete_df", complete_df, 0)
    title = f"Estimates pooled over {m:,} imputations by Rubin's rules"
    return pooled_coefficients(values, spreads, df, title=title, terms=terms)
