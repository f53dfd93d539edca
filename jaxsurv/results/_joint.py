"""Tests that all the coefficients of a term are 0."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.errors import DataError, warn
from jaxsurv.numerics import pooled_wald

Blocks = Mapping[str, Sequence[int]]
"""The coefficients of each term."""
_SUFFIX = re.compile(r"\[.*?\](?=:|$)")


def blocks_by_name(names: Sequence[str]) -> Blocks:
    """For estimates with no formula: `stage[T.2]` and `stage[T.3]` are one term."""
    blocks: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name != "Intercept":
            blocks.setdefault(_SUFFIX.sub("", name), []).append(place)
    return blocks


def after_intercept(blocks: Blocks) -> Blocks:
    """The same terms in a model whose first coefficient is its intercept."""
    return {term: [place + 1 for place in places] for term, places in blocks.items()}


def _table(rows: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    if not rows:
        raise DataError("The model has no term to test.")
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="term"))


def _is_testable(term: str, covariance: Floats) -> bool:
    if not np.isfinite(covariance).all():
        warn(f"{term} has an infinite coefficient, and so no Wald test. Use anova('likelihood'), or merge rare levels.")
        return False
    spread = np.sqrt(np.diag(covariance))
    if not spread.all() or np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] < 1e-12:
        warn(f"The coefficients of {term} have a singular covariance matrix, and so no Wald test.")
        return False
    return True


def wald_tests(blocks: Blocks, estimates: Floats, covariance: Floats) -> pd.DataFrame:
    """bᵀ V⁻¹ b for each term, which is chi-squared."""
    rows = {}
    for term, places in blocks.items():
        own, block = estimates[list(places)], covariance[np.ix_(places, places)]
        statistic = own @ np.linalg.solve(block, own) if _is_testable(term, block) else np.nan
        rows[term] = {"statistic": statistic, "df": len(places), "p_value": special.chdtrc(len(places), statistic)}
    return _table(rows)


def _small_sample_df(increase: float, count: int, complete_df: float) -> float:
    """Reiter's (2007) denominator, from the relative increase in variance and k (m − 1)."""
    inflated = 1 + increase * count / max(count - 2, 1)
    observed = (complete_df + 1) / (complete_df + 3) * complete_df
    first, second = observed - 2 * inflated, observed - 4 * inflated
    if count <= 4 or second <= 0:
        raise DataError("The small-sample test needs more imputations, or a larger `complete_df`. Or pass np.inf.")
    spread = (
        first / (inflated**2 * second)
        + (8 * first / second + 4) / (inflated * second)
        + 4 / (first * second)
        + (16 * first / second + 8) / second**2
    )
    return 4 + 1 / (1 / second + (inflated - 1) ** 2 * spread / (count - 4))


def pooled_tests(blocks: Blocks, estimates: Floats, variances: Floats, complete_df: float) -> pd.DataFrame:
    """Li, Raghunathan and Rubin's F test for each term, from each imputation's estimates and variances."""
    rows = {}
    for term, places in blocks.items():
        size, chosen = len(places), list(places)
        if variances.ndim == 2 and size > 1:
            raise DataError(
                f"{term} has several coefficients. Pool a covariance matrix for each imputation to test it."
            )
        within = variances[:, chosen, None] if variances.ndim == 2 else variances[:, chosen][:, :, chosen]
        statistic = df = share = mc_error = np.nan
        if _is_testable(term, within.mean(axis=0)):
            statistic, df, share, mc_error = map(float, pooled_wald(estimates[:, chosen], within))
            if np.isfinite(complete_df):
                df = _small_sample_df(share / (1 - share), size * (len(estimates) - 1), complete_df)
        tail = special.chdtrc(size, size * statistic) if df > 1e12 else special.fdtrc(size, df, statistic)
        rows[term] = {"statistic": statistic, "df": size, "p_value": tail, "df_denominator": df}
        rows[term] |= {"mc_error": mc_error, "missing_information": share}
    return _table(rows)


def sequential_tests(blocks: Blocks, log_likelihood: Callable[[int], float]) -> pd.DataFrame:
    """Likelihood-ratio tests of adding the terms in turn. `log_likelihood(k)` refits with the first k columns."""
    rows, used, before = {}, 0, log_likelihood(0)
    for term, places in blocks.items():
        used += len(places)
        after = log_likelihood(used)
        statistic, before = max(2 * (after - before), 0.0), after
        tail = special.chdtrc(len(places), statistic)
        rows[term] = {"statistic": statistic, "df": len(places), "p_value": tail, "log_likelihood": after}
    return _table(rows)
