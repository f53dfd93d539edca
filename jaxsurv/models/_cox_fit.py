"""What a Cox fit offers beyond its coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxsurv.data._options import read_times
from jaxsurv.errors import ConvergenceError, keeps_warnings, warn
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._ties import Ties
from jaxsurv.models._cox_prediction import baseline_hazard, predict_survival
from jaxsurv.models._cox_state import CoxState
from jaxsurv.models._cox_trend import Transform, trend_tests
from jaxsurv.results._coefficients import Coefficients
from jaxsurv.results._inference import INTERVALS, Interval
from jaxsurv.results._schoenfeld import ProportionalHazardsCheck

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

    def residuals(self, kind: ResidualKind = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, labelled by the data's index.

        "martingale" and "deviance" give a Series. "score" and "dfbeta" give a column for each term. "schoenfeld" and
        "scaled_schoenfeld" do too, with a row for each event, in order of time and then of the data. As in R, only
        "dfbeta" is multiplied by the weights.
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
        """
        state, rows = self._finite_state(), self._event_rows()
        if state.padded_weights is not None:
            warn("check_ph() uses the weighted information, as R does, so its p-values treat weights as counts.")
        # Scaled by the weighted number of events, the residuals estimate β(t) whatever the size of the weights.
        residuals = state.beta + state.weights[rows].sum() * state.influence.schoenfeld[rows] @ state.covariance
        return ProportionalHazardsCheck(
            title="Score tests of proportional hazards",
            notes=(f"Each tests for a linear trend in the coefficient, on the {transform!r} scale of time.",),
            _table=trend_tests(state, transform),
            _terms=self.terms,
            _estimate=self._estimates.value,
            _time=state.sample.time[rows],
            _residuals=residuals / state.design.scale,
            _counts=state.weights[rows],
            _time_name=state.sample.outcome.time,
        )

    def baseline_hazard(self, times: ArrayLike | None = None, *, centered: bool = False) -> pd.DataFrame:
        """Each stratum's `cumulative_hazard` at its event times, or at `times`, in the form that belongs to `ties`.

        It is for covariates of 0 and reference levels, or with `centered` for the mean of each column.
        """
        return baseline_hazard(self._finite_state(), None if times is None else read_times(times), centered)

    def predict_survival(
        self, new: pd.DataFrame, times: ArrayLike, *, level: float = 0.95, interval: Interval = "log-log"
    ) -> pd.DataFrame:
        """exp(−H₀(t) exp(xβ)) for each row of `new` at each time, with errors that allow for both β and H₀.

        The columns are `row` (the label in `new`), `time`, `estimate`, `std_error`, `conf_low` and `conf_high`.
        """
        one_of("interval", interval, INTERVALS)
        state = self._finite_state()
        covariance = self.covariance.to_numpy() * np.outer(state.design.scale, state.design.scale)
        return predict_survival(state, covariance, new, read_times(times), level, interval)
