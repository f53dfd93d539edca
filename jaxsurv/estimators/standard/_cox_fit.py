"""What a Cox fit offers beyond its coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxsurv.data import Frame, read_times
from jaxsurv.errors import ConvergenceError, DataError, keeps_warnings, one_of, warn
from jaxsurv.estimators.standard._cox_prediction import baseline_hazard, predict_survival
from jaxsurv.estimators.standard._cox_state import CoxState
from jaxsurv.estimators.standard._cox_trend import Transform, trend_tests
from jaxsurv.numerics import Ties
from jaxsurv.results import INTERVALS, Coefficients, Interval, ProportionalHazardsCheck

ResidualKind = Literal["martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld"]
_RESIDUALS = ("martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CoxFit(Coefficients):
    """A fitted Cox model. Its estimates are log hazard ratios."""

    log_likelihood: float
    n: int
    """The rows used; frequency weights count their copies."""
    events: int
    ties: Ties
    robust: bool
    _state: CoxState

    def _finite_state(self) -> CoxState:
        for place in np.flatnonzero(np.isinf(self._estimates.value)):
            raise ConvergenceError(f"The coefficient of {self.terms[place]} is infinite. Refit without it first.")
        return self._state

    def _log_likelihood_with(self, columns: int) -> float:
        if self.robust or self._state.padded_weights is not None:
            raise DataError("Likelihood ratios allow for neither clusters nor sampling weights. Use anova('wald').")
        return self._state.log_likelihood_with(columns)

    def residuals(self, kind: ResidualKind = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, labelled by the data's index.

        Args:
            kind: "martingale", "deviance", "score", "dfbeta", "schoenfeld" or "scaled_schoenfeld". As in R, only
                "dfbeta" is multiplied by the weights.

        Returns:
            A Series for the first two, and else a column for each term. Schoenfeld's have a row for each event, in
            order of time and then of the data.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.residuals("schoenfeld").shape
            (125, 4)
        """
        one_of("kind", kind, _RESIDUALS)
        state = self._finite_state()
        sample, found, scale = state.sample, state.influence, state.design.scale
        index = sample.table.frame.index
        if kind in ("martingale", "deviance"):
            values = sample.event - found.expected
            if kind == "deviance":
                squares = -2 * (values + special.xlogy(sample.event, found.expected))
                values = np.sign(values) * np.sqrt(np.maximum(squares, 0))
            return pd.Series(values, index=index, name=kind)
        if kind == "score":
            values = found.score * scale
        elif kind == "dfbeta":
            values = (found.score * state.weights[:, None]) @ state.covariance / scale
        else:
            rows = self._event_rows()
            index, values = index[rows], found.schoenfeld[rows] * scale
            if kind == "scaled_schoenfeld":
                values = (state.beta + self.events * found.schoenfeld[rows] @ state.covariance / state.unit) / scale
        return pd.DataFrame(values, index=index, columns=list(self.terms))

    def _event_rows(self) -> np.ndarray:
        state = self._state
        rows = np.flatnonzero(state.sample.event)
        return rows[np.argsort(state.slots.time[np.asarray(state.slots.risk.exit)[rows]], kind="stable")]

    @keeps_warnings
    def check_ph(self, transform: Transform = "km") -> ProportionalHazardsCheck:
        """Test each term for a trend in its effect over time; `.plot()` on the result shows the residuals.

        Args:
            transform: The scale of time for the trend: "km" (1 − Kaplan-Meier), "rank", "identity" or "log".

        Returns:
            A score test for each term of the formula, and one for them all.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.check_ph().summary().index.tolist()
            ['age', 'factor(stage)', 'GLOBAL']
        """
        state, rows = self._finite_state(), self._event_rows()
        if state.padded_weights is not None:
            warn("check_ph() uses the weighted information, as R does, so its p-values treat weights as counts.")
        table, schoenfeld = trend_tests(state, transform)
        # Scaled by the weighted number of events, the residuals estimate β(t) whatever the size of the weights.
        residuals = state.beta + state.weights[rows].sum() * schoenfeld[rows] @ state.covariance
        return ProportionalHazardsCheck(
            title="Score tests of proportional hazards",
            notes=(f"Each tests for a linear trend in the coefficient, on the {transform!r} scale of time.",),
            _table=table,
            _terms=self.terms,
            _estimate=self._estimates.value,
            _time=state.sample.time[rows],
            _residuals=residuals / state.design.scale,
            _counts=state.weights[rows],
            _time_name=state.sample.outcome.time,
        )

    def baseline_hazard(self, times: ArrayLike | None = None, *, centered: bool = False) -> pd.DataFrame:
        """Each stratum's cumulative hazard, in the form that belongs to `ties`.

        Args:
            times: Where it is wanted; by default at the stratum's event times.
            centered: Whether it is for the mean of each column and of any offset. Otherwise it is for covariates and
                an offset of 0, and the reference levels.

        Returns:
            The strata's labels, `time` and `cumulative_hazard`.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.baseline_hazard([1000, 2000]).columns.tolist()
            ['time', 'cumulative_hazard']
        """
        return baseline_hazard(self._finite_state(), None if times is None else read_times(times), centered)

    def predict_survival(
        self, new: Frame, times: ArrayLike, *, level: float = 0.95, interval: Interval = "log-log"
    ) -> pd.DataFrame:
        """exp(−H₀(t) exp(xβ)) for each row of `new` at each time, with errors that allow for both β and H₀.

        Args:
            new: The covariates, strata and offsets of the subjects. Levels, knots and means are those of the fit.
            times: Numbers on the outcome's clock, or durations.
            level: That of the intervals.
            interval: The scale on which they are symmetric: "log-log", "log" or "plain".

        Returns:
            The columns `row` (the label in `new`), `time`, `estimate`, `std_error`, `conf_low` and `conf_high`.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.predict_survival(js.datasets.pbc().head(2), [1000, 2000]).shape
            (4, 6)
        """
        one_of("interval", interval, INTERVALS)
        state = self._finite_state()
        covariance = self.covariance.to_numpy() * np.outer(state.design.scale, state.design.scale)
        return predict_survival(state, covariance, new, read_times(times), level, interval)
