"""Errors that allow for groups of related rows."""

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.data import Groups
from jaxsurv.errors import DataError


def clustered(changes: Floats, clusters: Groups) -> Floats:
    """The sandwich covariance, from the change in the estimates that is due to each row."""
    if len(clusters) <= changes.shape[1]:
        raise DataError(f"Sandwich errors need more clusters than terms, and there are {len(clusters)}.")
    totals = np.stack([np.bincount(clusters.codes, column) for column in changes.T]).astype(np.float64)
    return totals @ totals.T
