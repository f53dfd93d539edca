"""A fitted Cox model, with its residuals, its predictions and its test of proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.data import Frame, Groups, Sample, Slots, Table, assign_slots, name_group, read_groups, read_times
from jaxsurv.errors import ConvergenceError, DataError, keeps_warnings, one_of, warn
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._data_sets import DataSets
from jaxsurv.estimators.standard._failures import maximum_of
from jaxsurv.estimators.standard._kaplan_meier import product_limits
from jaxsurv.numerics import TIE_TOLERANCE, Influence, RiskSets, Ties, cox_data, influence, trend_information
from jaxsurv.results import (
    INTERVALS,
    Coefficients,
    Estimates,
    Interval,
    ProportionalHazardsCheck,
    labelled_table,
    survival_columns,
    unobserved,
)
from jaxsurv.runtime import compiled, to_host


def clustered(changes: Floats, clusters: Groups) -> Floats:
    """The sandwich covariance, from the change in the estimates that is due to each row."""
    if len(clusters) <= changes.shape[1]:
        raise DataError(f"Sandwich errors need more clusters than terms, and there are {len(clusters)}.")
    totals = np.stack([np.bincount(clusters.codes, column) for column in changes.T]).astype(np.float64)
    return totals @ totals.T


_Arrays = tuple[Array, RiskSets, AnyArray, AnyArray | None, Array | None]
"""What `cox_data` takes."""


@compiled("ties", effort="least")
def _influence(beta: Array, arrays: _Arrays, ties: Ties) -> Influence:
    return influence(beta, cox_data(*arrays), ties)


@compiled("ties", effort="least")
def _along_trend(beta: Array, arrays: _Arrays, trend: Array, ties: Ties) -> tuple[Array, Array]:
    data = cox_data(*arrays)
    return influence(beta, data, ties).schoenfeld, trend_information(beta, data, trend, ties)


@dataclass(frozen=True)
class CoxState:
    """Everything is on the standardised columns, with sampling weights divided by their mean, `unit`."""

    sample: Sample
    design: CoxDesign
    slots: Slots
    padded_counts: Floats
    padded_weights: Floats | None
    unit: float
    beta: Floats
    covariance: Floats
    """The inverse of the information."""

    @property
    def counts(self) -> Floats:
        return self.padded_counts[: len(self.sample)]

    @property
    def weights(self) -> Floats:
        """Each row's count times its sampling weight."""
        return self.counts if self.padded_weights is None else self.padded_weights[: len(self.sample)]

    def _arrays(self) -> _Arrays:
        return self.design.matrix, self.slots.risk, self.padded_counts, self.padded_weights, self.design.offset

    @cached_property
    def influence(self) -> Any:
        """The kernel's `Influence`, on the host and without the padding rows."""
        found, rows = to_host(_influence(self.beta, self._arrays(), ties=self.design.ties)), len(self.sample)
        return found._replace(**{name: getattr(found, name)[:rows] for name in ("expected", "score", "schoenfeld")})

    def along_trend(self, trend: Floats) -> tuple[Floats, Floats]:
        """Schoenfeld's residuals, and the kernel's `trend_information`."""
        return to_host(_along_trend(self.beta, self._arrays(), trend, ties=self.design.ties))

    def sandwich(self, clusters: Groups | None) -> Floats:
        """Lin and Wei's covariance. The copies that a count stands for are independent, unless they share a cluster."""
        changes = self.influence.score @ self.covariance
        if clusters is None:
            return (changes.T * (self.weights**2 / self.counts)) @ changes
        return clustered(changes * self.weights[:, None], clusters)

    def log_likelihood_with(self, columns: int) -> float:
        """The greatest log partial likelihood with the first few columns. Zeros for the rest spare compiling."""
        design = replace(self.design, matrix=np.asarray(self.design.matrix) * (np.arange(self.beta.size) < columns))
        return maximum_of(design.fit(self.slots.risk, self.padded_counts, self.padded_weights))


def _accumulated(state: CoxState, stratum: int, times: Floats | None) -> tuple[Floats, Floats, Floats, Floats]:
    """The times, and at the mean covariates the cumulative hazard, its variance and minus its derivative in β."""
    influence = state.influence
    chosen = np.flatnonzero((state.slots.stratum == stratum) & (influence.hazard > 0))
    steps = state.slots.time[chosen]
    times = steps if times is None else times
    jumps = np.column_stack(
        [influence.hazard[chosen], influence.hazard_variance[chosen], influence.hazard_mean[chosen]]
    )
    totals = np.vstack([np.zeros(jumps.shape[1]), jumps.cumsum(axis=0)])
    totals = totals[np.searchsorted(steps, times * (1 + TIE_TOLERANCE), side="right")]
    sample, members = state.sample, state.design.strata.codes == stratum
    first = 0.0 if sample.start is None else sample.start[members].min()
    totals[unobserved(times, first, sample.time[members].max(), state.design.strata.name(stratum))] = np.nan
    return times, totals[:, 0], totals[:, 1] / state.unit, totals[:, 2:]


def baseline_hazard(state: CoxState, times: Floats | None, centered: bool) -> pd.DataFrame:
    """Return the table of the cumulative baseline hazard that `CoxFit.baseline_hazard` gives."""
    design = state.design
    offset = 0.0 if centered else float(state.beta @ (design.centre / design.scale)) + design.offset_centre
    if abs(offset) > 600:
        raise DataError("Covariates of 0 are so far from the data that the hazard overflows. Use centered=True.")
    parts = []
    for stratum in range(len(design.strata)):
        grid, hazard, _, _ = _accumulated(state, stratum, times)
        parts.append({"time": grid, "cumulative_hazard": hazard * np.exp(-offset)})
    return labelled_table(design.strata.labels, parts)


def _strata_of(state: CoxState, table: Table) -> Rows:
    fitted, given = state.design.strata, read_groups(state.design.right.strata, table, state.design.strata)
    known = {tuple(labels): place for place, labels in enumerate(fitted.labels.to_numpy(object))}
    places = [known.get(tuple(labels), -1) for labels in given.labels.to_numpy(object)]
    if -1 in places:
        raise DataError(f"The stratum {name_group(given.labels, places.index(-1))} was not seen in fitting.")
    return np.array(places)[given.codes]


def predict_survival(
    state: CoxState, covariance: Floats, new: Frame, times: Floats, level: float, interval: Interval
) -> pd.DataFrame:
    """Return the table that `CoxFit.predict_survival` gives. `covariance` is for the standardised columns."""
    table, design = Table.of(new, "new"), state.design
    matrix = (design.covariates.encode(table) - design.centre) / design.scale
    offset = design.covariates.offset_of(table)
    predictor = matrix @ state.beta + (0.0 if offset is None else offset - design.offset_centre)
    risk, strata = np.exp(np.minimum(predictor, 300.0)), _strata_of(state, table)
    survival, variance = np.empty((2, len(table), times.size))
    for stratum in np.unique(strata):
        rows = strata == stratum
        _, hazard, hazard_variance, slope = _accumulated(state, stratum, times)
        x = matrix[rows]
        through_beta = (
            np.outer(((x @ covariance) * x).sum(axis=1), hazard**2)
            - 2 * (x @ covariance @ slope.T) * hazard
            + ((slope @ covariance) * slope).sum(axis=1)
        )
        survival[rows] = np.exp(-np.outer(risk[rows], hazard))
        variance[rows] = (survival[rows] * risk[rows, None]) ** 2 * (hazard_variance + np.maximum(through_beta, 0))
    columns = survival_columns(Estimates(survival.ravel(), variance.ravel()), level, interval)
    labels = table.frame.index.to_flat_index().repeat(times.size)
    return pd.DataFrame({"row": labels, "time": np.tile(times, len(table))} | columns)


Transform = Literal["km", "rank", "identity", "log"]


def _transformed_times(state: CoxState, transform: Transform) -> Floats:
    """The function of time along which a trend is sought, at each row's event."""
    sample = state.sample
    if transform == "identity":
        return sample.time / max(sample.time.max(), 1e-300)
    if transform == "log":
        sample.table.refuse(sample.event & (sample.time == 0), "An event is at time 0", "Use another transform.")
        return np.log(np.where(sample.event, sample.time, 1.0))
    if transform == "rank":
        everyone = assign_slots(sample.time, np.ones_like(sample.event), np.zeros(len(sample), np.int32))
        place = np.asarray(everyone.risk.exit)[0, : len(sample)]
        tied = np.bincount(place, state.counts)
        return (np.cumsum(tied) - (tied - 1) / 2)[place] / tied.sum()
    risk = DataSets(sample).slots(sample.time, sample.event, np.zeros(len(sample), np.int32)).risk
    survival = np.asarray(product_limits(risk, state.padded_counts[None]).survival)
    return 1 - np.append(1.0, survival)[risk.exit[0, : len(sample)]]


def trend_tests(state: CoxState, transform: Transform) -> tuple[pd.DataFrame, Floats]:
    """A test for each term of the formula, and one for all of them; and each row's Schoenfeld residuals."""
    one_of("transform", transform, ("km", "rank", "identity", "log"))
    event = state.sample.event
    trend = _transformed_times(state, transform)[event]
    trend -= trend.mean()
    by_slot = np.zeros(state.slots.time.size)
    by_slot[np.asarray(state.slots.risk.exit)[: event.size][event]] = trend
    schoenfeld, (_, cross, square) = state.along_trend(by_slot)
    score = (state.weights[event] * trend) @ schoenfeld[: event.size][event]
    variance = square - cross @ state.covariance @ cross
    rows = []
    blocks = [*state.design.covariates.terms.items(), ("GLOBAL", tuple(range(score.size)))]
    for term, places in blocks:
        block = variance[np.ix_(places, places)]
        if np.linalg.eigvalsh(block)[0] <= 1e-10 * np.abs(square).max():
            raise DataError(f"There are too few event times to test for a trend in {term}.")
        statistic = state.unit * score[list(places)] @ np.linalg.solve(block, score[list(places)])
        rows.append({"statistic": statistic, "df": len(places), "p_value": special.chdtrc(len(places), statistic)})
    return pd.DataFrame(rows, index=pd.Index([term for term, _ in blocks], name="term")), schoenfeld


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
        """
        one_of("kind", kind, _RESIDUALS)
        state = self._finite_state()
        sample, influence, scale = state.sample, state.influence, state.design.scale
        index = sample.table.frame.index
        if kind in ("martingale", "deviance"):
            values = sample.event - influence.expected
            if kind == "deviance":
                squares = -2 * (values + special.xlogy(sample.event, influence.expected))
                values = np.sign(values) * np.sqrt(np.maximum(squares, 0))
            return pd.Series(values, index=index, name=kind)
        if kind == "score":
            values = influence.score * scale
        elif kind == "dfbeta":
            values = (influence.score * state.weights[:, None]) @ state.covariance / scale
        else:
            rows = self._event_rows()
            index, values = index[rows], influence.schoenfeld[rows] * scale
            if kind == "scaled_schoenfeld":
                values = (state.beta + self.events * influence.schoenfeld[rows] @ state.covariance / state.unit) / scale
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
