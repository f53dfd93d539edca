"""Checks on a presmoother, and on the assumption that censoring ignores the covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.data import whole_number
from jaxsurv.errors import DataError
from jaxsurv.estimators.presmoothing._presmoother import Presmoother
from jaxsurv.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Calibration(Result):
    """Hosmer and Lemeshow's test, on the rows whose indicator is known."""

    statistic: float
    df: int
    p_value: float
    _bins: pd.DataFrame

    @property
    def bins(self) -> pd.DataFrame:
        """The `subjects` in each bin of fitted probability, and their `expected` and `observed` events."""
        return self._bins.copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The test as a table.

        Args:
            level: A test has no interval, so it changes nothing.

        Returns:
            One row.
        """
        return pd.DataFrame([{"statistic": self.statistic, "df": self.df, "p_value": self.p_value}])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each bin's share of events, with its exact 95% interval, against its mean fitted probability.

        Args:
            ax: Matplotlib axes; by default a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.results import COLOURS, GREY, finished, panels

        (ax,) = panels(1, ax, (5.0, 4.6))
        size, expected, events = (self._bins[name].to_numpy(float) for name in ("subjects", "expected", "observed"))
        low = np.nan_to_num(special.betaincinv(events, size - events + 1, 0.025))
        high = np.nan_to_num(special.betaincinv(events + 1, size - events, 0.975), nan=1.0)
        ax.plot([0, 1], [0, 1], ":", color=GREY)
        ax.vlines(expected / size, low, high, color=COLOURS[0])
        ax.plot(expected / size, events / size, "o", color=COLOURS[0])
        ax.set(xlabel="Fitted probability of an event", ylabel="Observed share of events")
        ax.set_title(f"Calibration of the presmoother: Hosmer-Lemeshow p = {self.p_value:.2g}")
        return finished(ax)


def calibration(parts: Sequence[Presmoother], bins: int) -> Calibration:
    """Bins are quantiles of the fitted probability; a kernel's probabilities leave out their own row."""
    fitted = np.concatenate([part.fitted[part.known] for part in parts])
    event = np.concatenate([part.event[part.known] for part in parts])
    edges = np.quantile(fitted, np.linspace(0, 1, whole_number("bins", bins, 3, 1000) + 1)[1:-1])
    rows = pd.DataFrame({"subjects": 1, "expected": fitted, "observed": event * 1})
    table = rows.groupby(np.searchsorted(edges, fitted)).sum().reset_index(drop=True)
    variance = table["expected"] * (1 - table["expected"] / table["subjects"])
    if (df := int((variance > 0).sum()) - 2) < 1:
        raise DataError("The fitted probabilities take too few values between 0 and 1 to test their calibration.")
    statistic = float(((table["observed"] - table["expected"]) ** 2 / variance)[variance > 0].sum())
    p_value = float(special.chdtrc(df, statistic))
    return Calibration(title="Hosmer-Lemeshow test", statistic=statistic, df=df, p_value=p_value, _bins=table)


def observed_weight(part: Presmoother) -> float:
    """The sum of the weights with each known indicator as it is.

    When many are censored together at the study's end, a smooth presmoother gives them all some probability of an
    event, and its own weights sum to nearly 1 however short the follow-up.
    """
    return float(1 - np.prod(1 - np.where(part.known, part.event, part.fitted) / np.arange(part.rows.size, 0, -1)))


def censoring_p_value(part: Presmoother, covariates: Floats) -> float:
    """A robust score test that the hazard of censoring is free of these columns, which are in the order of `part`.

    An unknown indicator counts as its probability under the logistic presmoother, whose fitting the variance allows
    for. With every indicator known it is Lin and Wei's test in a Cox model for censoring.
    """
    size, slot = part.rows.size, np.asarray(part.risk.exit)[: part.rows.size]
    leaving = 1 - np.where(part.known, part.event, part.by_logistic)
    if not covariates.size or not leaving.any():
        return 1.0
    firsts = np.searchsorted(slot, np.arange(slot[-1] + 1))
    means = np.cumsum(covariates[::-1], axis=0)[::-1][firsts] / (size - firsts)[:, None]
    hazard = (np.bincount(slot, leaving) / (size - firsts))[:, None]
    centred = covariates - means[slot]
    influence = (
        leaving[:, None] * centred - covariates * np.cumsum(hazard, 0)[slot] + np.cumsum(means * hazard, 0)[slot]
    )
    if not part.known.all():
        design, fitted = np.column_stack([np.ones(size), part.columns.matrix]), part.by_logistic
        slope = (design.T * (~part.known * fitted * (1 - fitted))) @ centred
        influence -= (part.known * (part.event - fitted))[:, None] * design @ (part.logistic.covariance @ slope)
    score = leaving @ centred
    statistic = score @ np.linalg.pinv(influence.T @ influence, hermitian=True) @ score
    return float(special.chdtrc(covariates.shape[1], max(statistic, 0.0)))
