"""A weight for each row."""

from typing import Literal

import numpy as np

from jaxsurv.arrays import Floats
from jaxsurv.data import PerSubject, Sample, label, per_subject
from jaxsurv.errors import DataError, one_of

WeightType = Literal["sampling", "frequency"]


def weighted_rows(sample: Sample, weights: PerSubject | None, weight_type: WeightType) -> tuple[Sample, Floats | None]:
    """The rows whose weight is above 0, and their weights."""
    one_of("weight_type", weight_type, ("sampling", "frequency"))
    if weights is None:
        return sample, None
    name, table = label("weights", weights), sample.table
    values = per_subject("weights", weights, table)
    table.refuse(values < 0, f"{name} has a negative weight", "Weights must be 0 or more.")
    table.refuse(values > 1e100, f"{name} has an infinite or enormous weight", "Correct or truncate it.")
    if weight_type == "frequency":
        table.refuse(values != np.round(values), f"{name} is not a whole number", "Use weight_type='sampling'.")
    if not (values > 0).any():
        raise DataError(f"{name} is 0 in every row, so nothing is left to fit.")
    return sample.keep(values > 0), values[values > 0]
