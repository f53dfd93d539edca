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
        """The test as a table.

        Args:
            level: It changes nothing, since a test has no interval.

        Returns:
            One row, with `statistic`, `df` and `p_value`. A pooled test adds `df_denominator`, `mc_error` and
            `missing_information`.

        Example:
            >>> import jaxsurv as js
            >>> js.logrank("Surv(time, status == 2) ~ trt", js.datasets.pbc()).summary().round(3).values.tolist()
            [[0.102, 1.0, 0.75]]
        """
        return pd.DataFrame([{"statistic": self.statistic, "df": self.df, "p_value": self.p_value, **self._pooling}])
