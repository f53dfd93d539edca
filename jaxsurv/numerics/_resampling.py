"""Bootstrap samples and their random numbers, and the rules that pool what is estimated from them.

The rules take NumPy or JAX arrays, so that a pooled table compiles nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsurv.arrays import AnyArray, Floats
from jaxsurv.numerics._risk_sets import segment_sums, take


class Pools(NamedTuple):
    """The groups within which the bootstrap stays."""

    members: Int[Array, " rows"]
    """The rows, group by group."""
    first: Int[Array, " rows"]
    """Where each row's group begins in `members`."""
    size: Int[Array, " rows"]
    """The size of each row's group; 0 for a padding row."""


def one_pool(rows: int) -> Pools:
    """Everyone in the same group."""
    return Pools(jnp.arange(rows, dtype=jnp.int32), jnp.zeros(rows, jnp.int32), jnp.full(rows, rows, jnp.int32))


def pools_of(codes: Int[Array, " rows"], groups: int) -> Pools:
    """The groups that these codes make."""
    sizes = jnp.bincount(codes, length=groups).astype(jnp.int32)
    return Pools(jnp.argsort(codes).astype(jnp.int32), (jnp.cumsum(sizes) - sizes)[codes], sizes[codes])


MAX_ATTEMPTS = 64
"""How many samples one imputation may draw. Keys are numbered by it, so changing it changes every seeded result."""


def replicate_key(seed: Int[Array, ""], index: Int[Array, ""], attempt: Int[Array, ""]) -> PRNGKeyArray:
    """The key of one imputation, which depends on neither its chunk nor how many others there are."""
    key = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(key, index.astype(jnp.uint32) * MAX_ATTEMPTS + attempt.astype(jnp.uint32))


def resample(
    key: PRNGKeyArray, pools: Pools, draws: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows draws"]]:
    """How often each row is in a bootstrap sample, and independent uniforms on (0, 1) for each row.

    Rows are on the first axis of the draw, so that padding changes no real row's numbers.
    """
    rows = pools.size.size
    uniform = jax.random.uniform(key, (rows, 1 + draws), jnp.float64, minval=2.0**-60)
    chosen = take(pools.members, pools.first + (uniform[:, 0] * pools.size).astype(jnp.int32))
    return segment_sums((pools.size > 0).astype(jnp.float64), chosen, rows), uniform[:, 1:]


class Pooled(NamedTuple):
    """Estimates combined over imputations."""

    estimate: AnyArray
    variance: AnyArray
    """T = U + (1 + 1/m) B."""
    within: AnyArray
    between: AnyArray
    df: AnyArray
    mc_error: AnyArray
    missing_information: AnyArray


def rubin(estimates: AnyArray, variances: AnyArray, complete_df: float | None = None) -> Pooled:
    """Pool over the first axis. With `complete_df` the degrees of freedom are Barnard and Rubin's (1999)."""
    xp = estimates.__array_namespace__()
    m = estimates.shape[0]
    # Measured from the first estimate, equal estimates give a between-imputation variance of exactly 0.
    shifts = estimates - estimates[0]
    within, between = xp.mean(variances, axis=0), xp.var(shifts, axis=0, correction=1)
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / xp.where(total > 0, total, 1.0)
    inverse_df = share**2 / (m - 1)
    if complete_df is not None:
        observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
        inverse_df = inverse_df + 1 / xp.maximum(observed_df, 1e-300)
    missing = share + (1 - share) * 2 * inverse_df / (1 + 3 * inverse_df)
    df = xp.where(inverse_df > 1e-300, 1 / xp.maximum(inverse_df, 1e-300), xp.inf)
    return Pooled(estimates[0] + xp.mean(shifts, axis=0), total, within, between, df, xp.sqrt(between / m), missing)


def bootstrap_pairs(estimates: AnyArray, variances: AnyArray) -> Pooled:
    """Von Hippel and Bartlett's (2021) analysis of variance. Each two in a row impute one bootstrap sample."""
    xp = estimates.__array_namespace__()
    samples = estimates.shape[0] // 2
    means = (estimates[0::2] + estimates[1::2]) / 2
    across, within = 2 * xp.var(means, axis=0, correction=1), xp.mean((estimates[0::2] - means) ** 2, axis=0) * 2
    first, second = (samples + 1) / (2 * samples) * across, within / 2
    # If the samples differ less than their imputations do, the spread of the pairs' means is a safe bound.
    first, second = xp.where(across > within, first, across / 2), xp.where(across > within, second, 0.0)
    total, doubt = first - second, first**2 / (samples - 1) + second**2 / samples
    df = xp.where(doubt > 0, xp.maximum(total**2 / xp.where(doubt > 0, doubt, 1.0), 1.0), xp.inf)
    complete = xp.mean(variances, axis=0)
    # The sampling variance may be below the complete data's. What the draws alone add is still missing.
    most = xp.maximum(total, complete + within)
    missing = (1 - complete / xp.where(most > 0, most, 1.0)) * (most > 0)
    return Pooled(xp.mean(means, axis=0), total, complete, within, df, xp.sqrt(across / (2 * samples)), missing)


class FewClusters(NamedTuple):
    """For each term, what its variance among a few clusters is multiplied by, and its degrees of freedom."""

    inflation: AnyArray
    df: AnyArray


def inflation(clusters: FewClusters | None) -> AnyArray:
    """Return what each term's variance is multiplied by."""
    return 1.0 if clusters is None else clusters.inflation


def inflated(covariance: Floats, clusters: FewClusters | None) -> Floats:
    """Return a covariance matrix with its variances inflated and its correlations kept."""
    return covariance if clusters is None else covariance * (clusters.inflation[:, None] * clusters.inflation) ** 0.5


def among_clusters(pooled: Pooled, clusters: FewClusters | None) -> Pooled:
    """Inflate the variance, and give it no more degrees of freedom than the clusters do."""
    if clusters is None:
        return pooled
    return pooled._replace(variance=pooled.variance * clusters.inflation, df=1 / (1 / pooled.df + 1 / clusters.df))


def between_covariance(estimates: Floats) -> Floats:
    """The covariance of (m, terms) estimates between imputations."""
    shifts = estimates - estimates[0]
    shifts = shifts - shifts.mean(axis=0)
    return shifts.T @ shifts / (estimates.shape[0] - 1)


class PooledWald(NamedTuple):
    """An F test that every element of a pooled vector is 0."""

    statistic: AnyArray
    df_denominator: Floats
    missing_information: AnyArray
    mc_error: AnyArray


def wald_df(increase: AnyArray, k: int, m: int) -> AnyArray:
    """The denominator's df in a test of k estimates, whose variance imputation increases by this share."""
    xp = increase.__array_namespace__()
    count, odds = k * (m - 1), 1 / xp.maximum(increase, 1e-100)
    df = 4 + (count - 4) * (1 + (1 - 2 / count) * odds) ** 2 if count > 4 else count * (1 + 1 / k) * (1 + odds) ** 2 / 2
    return xp.where(increase > 0, df, xp.inf)


def pooled_wald(estimates: Floats, covariances: Floats) -> PooledWald:
    """Li, Raghunathan and Rubin's (1991) test, from (m, k) estimates and their (m, k, k) covariances."""
    xp = estimates.__array_namespace__()
    m, k = estimates.shape
    mean, precision = xp.mean(estimates, axis=0), xp.linalg.inv(xp.mean(covariances, axis=0))
    between = between_covariance(estimates)
    increase = (1 + 1 / m) * xp.sum(between * precision) / k
    direction = precision @ mean / (k * (1 + increase))
    statistic = direction @ mean
    # The delta method, with each imputation's influence through the mean, U and B.
    shifts = estimates - mean
    distance = xp.sum((shifts @ precision) * shifts, axis=1)
    through_within = xp.sum(covariances * (precision @ between @ precision), axis=(1, 2))
    influence = (
        2 * shifts @ direction
        - (covariances @ direction) @ (precision @ mean)
        - statistic * (1 + 1 / m) * (distance - through_within) / (k * (1 + increase))
    )
    mc_error = xp.std(influence - influence[0], correction=1) / m**0.5
    return PooledWald(statistic, wald_df(increase, k, m), increase / (1 + increase), mc_error)
