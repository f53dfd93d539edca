"""Combining the analyses of the completed data sets."""

import numpy as np

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.core import Evaluated, Noise, Pooling, Quantity, require_a_test
from jaxsurv.numerics import Pooled, between_covariance, bootstrap_pairs, rubin, wald_df
from jaxsurv.results import Estimates, Mixture


def combined(estimates: AnyArray, variances: AnyArray, variance: Pooling, quantity: Quantity) -> Pooled:
    """Over the first axis. A score takes the degrees of freedom of Li, Raghunathan and Rubin's F test."""
    if variance == "sampling":
        return bootstrap_pairs(estimates, variances)
    pooled, m = rubin(estimates, variances), len(estimates)
    if variance == "posterior":
        return pooled._replace(variance=pooled.within + estimates.var(axis=0), df=np.full_like(pooled.df, np.inf))
    if not quantity.score:
        return pooled
    xp = estimates.__array_namespace__()
    return pooled._replace(df=wald_df((1 + 1 / m) * pooled.between / xp.maximum(pooled.within, 1e-100), 1, m))


def evaluated(
    estimates: Floats,
    variances: Floats,
    covariances: AnyArray,
    events: Floats,
    variance: Pooling,
    quantity: Quantity,
) -> Evaluated:
    """From (data sets, scenarios, terms) arrays. With one scenario there are whole covariance matrices too."""
    pooled = combined(estimates, variances, variance, quantity)
    require_a_test(quantity, pooled.within)
    # Each independent unit's share in the estimate and in its variance.
    if variance == "sampling":
        units, noise = (estimates[0::2] + estimates[1::2]) / 2, (estimates[0::2] - estimates[1::2]) / 2
        shares = (1 + 1 / len(units)) * (units - pooled.estimate) ** 2 - noise**2
        total = (1 + 1 / len(units)) * between_covariance(units[:, 0]) - noise[:, 0].T @ noise[:, 0] / len(units)
        agrees = np.allclose(np.diag(total), pooled.variance[0], rtol=1e-9, atol=0)
        covariance = total if covariances is not None and agrees else None
    else:
        units, m = estimates, len(estimates)
        factor = 1 - 1 / m if variance == "posterior" else 1 + 1 / m
        shares = variances + factor * (estimates - pooled.estimate) ** 2
        known = covariances is not None and np.isfinite(covariances).all()
        covariance = np.mean(covariances, axis=0) + factor * between_covariance(units[:, 0]) if known else None
    first, second, size = units - units.mean(axis=0), shares - shares.mean(axis=0), len(units)
    moments = (np.sum(product, axis=0) / (size * (size - 1)) for product in (first**2, first * second, second**2))
    mixture = Mixture.of(estimates, variances) if variance == "posterior" else None
    found = Estimates(pooled.estimate, pooled.variance, pooled, mixture)
    return Evaluated(found, Noise(*moments), events.mean(axis=0), covariance)
