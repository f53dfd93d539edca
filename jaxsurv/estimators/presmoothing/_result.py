"""The result of a presmoothed regression, and its sensitivity to indicators that are not missing at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.arrays import Floats
from jaxsurv.data import read_numbers, real_number
from jaxsurv.errors import keeps_warnings, warn
from jaxsurv.estimators.presmoothing._checks import Calibration, calibration
from jaxsurv.estimators.presmoothing._line import Line
from jaxsurv.results import Coefficients, Diagnostics, Estimates, Result, find_term, wald_columns

if TYPE_CHECKING:
    from jaxsurv.results import Panels


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IndicatorSensitivity(Result):
    """The regression at each shift δ in the log odds that an unknown indicator is an event."""

    deltas: Floats
    terms: tuple[str, ...]
    _estimates: Sequence[Estimates]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The refits as a table.

        Args:
            level: Of the intervals.

        Returns:
            A row for each δ and term.

        Example:
            >>> import warnings, jaxsurv as js
            >>> pbc = js.datasets.pbc()
            >>> pbc["status"] = pbc["status"].mask(pbc["id"] % 3 == 0)
            >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
            ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", pbc)
            >>> fit.sensitivity([0]).summary().columns[:3].tolist()
            ['delta', 'term', 'estimate']
        """
        tables = [
            pd.DataFrame({"delta": delta, "term": self.terms} | wald_columns(estimates, level))
            for delta, estimates in zip(self.deltas, self._estimates, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: "Panels | None" = None, *, term: str | None = None, level: float = 0.95) -> "Panels":
        """Each coefficient against δ, with its band.

        Args:
            ax: Matplotlib axes, one for each term; by default a new figure.
            term: Only this term.
            level: Of the band.

        Returns:
            The axes, or an array of them.

        Example:
            >>> import warnings, jaxsurv as js
            >>> pbc = js.datasets.pbc()
            >>> pbc["status"] = pbc["status"].mask(pbc["id"] % 3 == 0)
            >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
            ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", pbc)
            >>> fit.sensitivity([-1, 1]).plot(term="log(bili)").get_title()
            'log(bili)'
        """
        from jaxsurv.results import COLOURS, GREY, literal, one_or_all, panels

        chosen = self.terms if term is None else [self.terms[find_term(term, self.terms)]]
        axes, table = panels(len(chosen), ax), self.summary(level)
        for each, name in zip(axes, chosen, strict=True):
            rows = table[table["term"] == name]
            each.fill_between(self.deltas, rows["conf_low"], rows["conf_high"], color=COLOURS[0], alpha=0.18, lw=0)
            each.plot(self.deltas, rows["estimate"], ".-", color=COLOURS[0])
            each.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
            each.set(title=literal(name), xlabel="δ, added to the unknown log odds", ylabel="Estimate")
        return one_or_all(axes)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PresmoothedFit(Coefficients):
    """Coefficients of the mean response, with bootstrap standard errors."""

    diagnostics: Diagnostics
    _weights: pd.Series
    _line: Line
    _bootstrap: tuple[int, int, str | None]

    @property
    def weights(self) -> pd.Series:
        """Each row's weight in the least squares."""
        return self._weights.copy()

    @property
    def presmoother(self) -> Coefficients:
        """The logistic model for the indicators."""
        return self._line.part.coefficients()

    def calibration(self, bins: int = 10) -> Calibration:
        """The Hosmer-Lemeshow test of the presmoother.

        Args:
            bins: How many groups of fitted probability.

        Returns:
            The test. Its `.plot()` is the calibration plot.

        Example:
            >>> import warnings, jaxsurv as js
            >>> pbc = js.datasets.pbc()
            >>> pbc["status"] = pbc["status"].mask(pbc["id"] % 3 == 0)
            >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
            ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", pbc)
            >>> fit.calibration(bins=5).df
            3
        """
        return calibration([self._line.part], bins)

    @keeps_warnings
    def sensitivity(self, deltas: ArrayLike = range(-3, 4)) -> IndicatorSensitivity:
        """Refit with each δ added to the log odds that an unknown indicator is an event.

        Args:
            deltas: The values of δ. 0 is missing at random.

        Returns:
            A result whose `.summary()` has a row for each δ and term, and whose `.plot()` draws them.

        Example:
            >>> import warnings, jaxsurv as js
            >>> pbc = js.datasets.pbc()
            >>> pbc["status"] = pbc["status"].mask(pbc["id"] % 3 == 0)
            >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
            ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", pbc)
            >>> fit.sensitivity([-1, 1]).summary()["delta"].tolist()
            [-1.0, -1.0, 1.0, 1.0]
        """
        grid, part = read_numbers("deltas", deltas), self._line.part
        shifts = [real_number("deltas", delta, -100, 100, closed=True) for delta in grid]
        if part.known.all():
            warn("No indicator is missing, so δ changes nothing.")
        fits = [self._line.fit(shift, *self._bootstrap) for shift in shifts]
        return IndicatorSensitivity(
            title="Sensitivity of the regression to indicators that are not missing at random",
            notes=(
                f"δ shifts {np.sum(~part.known):,} of {part.known.size:,} rows; above 0, more are events.",
                *part.caveats,
            ),
            warnings=self.warnings,
            deltas=grid,
            terms=self.terms,
            _estimates=[Estimates(fit.estimate, replicates.var(axis=0, ddof=1)) for fit, _, replicates, _ in fits],
        )
