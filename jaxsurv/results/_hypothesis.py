"""The result of a test."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from jaxsurv.results._base import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HypothesisTest(Result):
    """A chi-squared test, or an F test if it is pooled over imputations."""

    statistic: float
    df: int
    p_value: float
    _pooling: Mapping[str, float] = field(default_factory=dict)
    _counts: pd.DataFrame

    @property
    def counts(self) -> pd.DataFrame:
        """Observed and expected events by group: weighted if `rho` is not 0, and averaged over any imputations."""
        return self._counts.copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row. A test has no interval, so `level` changes nothing."""
        return pd.DataFrame([{"statistic": self.statistic, "df": self.df, "p_value": self.p_value, **self._pooling}])
