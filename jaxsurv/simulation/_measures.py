"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019)."""

import numpy as np

from jaxsurv.arrays import Flags, Floats
from jaxsurv.results import critical_value


def succeeded(values: Floats) -> Flags:
    """From estimates, errors and df on the last axis."""
    estimate, error, df = np.moveaxis(values, -1, 0)
    return np.isfinite(estimate) & (np.isnan(df) & np.isnan(error) | np.isfinite(error) & (error >= 0) & (df > 0))


def mean_and_error(values: Floats) -> tuple[float, float]:
    """NaN where there are too few values."""
    mean = float(values.mean()) if values.size else np.nan
    return mean, float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else np.nan


def ratio_of_means(first: Floats, second: Floats) -> tuple[float, float]:
    """For paired values, with the delta method's error."""
    if second.size < 2 or not second.any():
        return np.nan, np.nan
    ratio = first.mean() / second.mean()
    return float(ratio), mean_and_error((first - ratio * second) / second.mean())[1]


def squares(values: Floats) -> Floats:
    """Values whose mean is the sample variance."""
    return (values - values.mean()) ** 2 * values.size / (values.size - 1) if values.size > 1 else values[:0]


def measures(values: Floats, truth: Floats, level: float, null: float) -> dict[str, tuple[float, float]]:
    """From the (replicates, 3) estimates, errors and df of the replicates that did not fail."""
    estimate, error, df = values.T
    miss, given = estimate - truth, ~np.isnan(df)
    margin = (critical_value(level, df[given]) * error[given]) if given.any() else error[given]
    variance, variance_error = mean_and_error(squares(miss))
    return {
        "mean": mean_and_error(estimate),
        "bias": mean_and_error(miss),
        "empirical_se": (variance**0.5, variance_error / (2 * variance**0.5) if variance else 0.0),
        "model_se": mean_and_error(error[given]),
        "mse": mean_and_error(miss**2),
        "coverage": mean_and_error(1.0 * (np.abs(miss[given]) <= margin)),
        "power": mean_and_error(1.0 * (np.abs(estimate[given] - null) > margin)),
    }
