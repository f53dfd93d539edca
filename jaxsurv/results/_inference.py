"""From estimates and variances to intervals and p-values."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.data import real_number
from jaxsurv.errors import DataError, spelt
from jaxsurv.numerics import Pooled, rubin

Interval = Literal["log-log", "log", "plain"]
INTERVALS = ("log-log", "log", "plain")
Columns = dict[str, np.ndarray]


class Mixture(NamedTuple):
    """Equally weighted normal distributions, along the last axis."""

    means: Floats
    errors: Floats

    @classmethod
    def of(cls, values: Floats, variances: Floats) -> "Mixture":
        """From the analyses of completed data sets, which are on the first axis."""
        return cls(np.moveaxis(values, 0, -1), np.moveaxis(np.sqrt(variances), 0, -1))

    def below(self, bound: Floats | float) -> Floats:
        """The probability of a value under the bound."""
        return special.ndtr((np.expand_dims(bound, -1) - self.means) / np.maximum(self.errors, 1e-150)).mean(axis=-1)

    def quantile(self, probability: float) -> Floats:
        """By bisection between the lowest and the highest of the components' own quantiles."""
        quantiles = self.means + special.ndtri(probability) * self.errors
        low, high = quantiles.min(axis=-1), quantiles.max(axis=-1)
        for _ in range(30):
            middle = (low + high) / 2
            short = self.below(middle) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return (low + high) / 2

    def columns(self, level: float) -> Columns:
        """The mean, the standard deviation, the central interval, and the mean's Monte Carlo error."""
        tail, between = (1 - real_number("level", level, 0, 1)) / 2, self.means.var(axis=-1)
        return {
            "estimate": self.means.mean(axis=-1),
            "std_error": np.sqrt(between + (self.errors**2).mean(axis=-1)),
            "conf_low": self.quantile(tail),
            "conf_high": self.quantile(1 - tail),
            "mc_error": np.sqrt(between / (self.means.shape[-1] - 1)),
        }


class Estimates(NamedTuple):
    """Estimates from one data set, or pooled over several."""

    value: Floats
    variance: Floats
    pooled: Pooled | None = None
    mixture: Mixture | None = None
    """For a posterior, the normal distributions whose mean it is."""

    @property
    def df(self) -> Floats | float:
        return np.inf if self.pooled is None else self.pooled.df

    def less(self, null: float) -> "Estimates":
        """Return the estimates measured from this value."""
        moved = self.mixture and self.mixture._replace(means=self.mixture.means - null)
        return self._replace(value=self.value - null, mixture=moved)

    def pooling_columns(self) -> Columns:
        """The columns that only a pooled table has."""
        if self.pooled is None:
            return {}
        return {name: getattr(self.pooled, name) for name in ("df", "mc_error", "missing_information")}


def pool_estimates(values: Floats, variances: Floats, complete_df: float | None = None) -> Estimates:
    """Rubin's rules over the first axis."""
    require_several(len(values))
    pooled = rubin(values, variances, complete_df)
    return Estimates(pooled.estimate, pooled.variance, pooled)


def posterior_estimates(values: Floats, variances: Floats) -> Estimates:
    """The mixture of each completed data set's own normal approximation."""
    mixture = Mixture.of(values, variances)
    return Estimates(values.mean(axis=0), values.var(axis=0) + variances.mean(axis=0), mixture=mixture)


def require_several(m: int) -> None:
    """Refuse a single imputation, which says nothing about the variance between imputations."""
    if m < 2:
        raise DataError(
            f"Pooling needs at least 2 imputations, to measure how they differ; got {m}. Raise {spelt('m')}."
        )


def critical_value(level: float, df: Floats | float = np.inf) -> Floats:
    """The multiple of a standard error in a two-sided interval."""
    upper = (1 + real_number("level", level, 0, 1)) / 2
    return np.where(df > 1e15, special.ndtri(upper), special.stdtrit(np.minimum(df, 1e15), upper))


def wald_columns(estimates: Estimates, level: float, *, test: bool = True) -> Columns:
    """Symmetric intervals and, with `test`, two-sided tests of 0.

    A posterior has its central interval. If it comes from an engine, its p-value is twice its smaller tail.
    """
    value, error, df, mixture = estimates.value, np.sqrt(estimates.variance), estimates.df, estimates.mixture
    if mixture is not None and not (test and estimates.pooled):
        return mixture.columns(level)
    margin = critical_value(level, df) * error
    columns = {"estimate": value, "std_error": error, "conf_low": value - margin, "conf_high": value + margin}
    if test:
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.where((value == 0) & (error == 0), 0.0, value / error)
        tail = -np.abs(statistic)
        p_value = 2 * np.where(df > 1e15, special.ndtr(tail), special.stdtr(np.minimum(df, 1e15), tail))
        columns |= {"statistic": statistic, "p_value": p_value}
    if mixture is None:
        return columns | estimates.pooling_columns()
    tails = mixture.below(0.0), mixture._replace(means=-mixture.means).below(0.0)
    return columns | estimates.pooling_columns() | mixture.columns(level) | {"p_value": 2 * np.minimum(*tails)}


def survival_columns(estimates: Estimates, level: float, interval: Interval) -> Columns:
    """Intervals for probabilities, which stay within [0, 1]. At a probability of 0 they are undefined, and NaN."""
    if estimates.mixture is not None:
        return {name: np.clip(values, 0, 1) for name, values in estimates.mixture.columns(level).items()}
    value = estimates.value
    error = np.where(value > 0, np.sqrt(estimates.variance), np.nan)
    margin = critical_value(level, estimates.df) * error
    with np.errstate(all="ignore"):
        if interval == "plain":
            low, high = value - margin, value + margin
        elif interval == "log":
            low, high = value * np.exp(-margin / value), value * np.exp(margin / value)
        else:
            power = np.exp(-margin / (value * np.log(value)))
            low, high = np.where(value >= 1, value - margin, value**power), value ** (1 / power)
    bounds = {"conf_low": np.clip(low, 0, 1), "conf_high": np.clip(high, 0, 1)}
    return {"estimate": value, "std_error": error} | bounds | estimates.pooling_columns()
