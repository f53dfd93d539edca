"""The working models of risk-score imputation in one group: their arrays, and their fit to the observed data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.arrays import Floats
from jaxsurv.data import CENSORING, FAILURE, MODEL_NAMES, Auxiliaries, Groups, assign_slots, distinct_times, row_counts
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.estimators.standard import BuckleyJamesModel, fit_one
from jaxsurv.numerics import EXACT_TOLERANCE, TIE_TOLERANCE, Arrays, History, RiskSets, Status, WorkingModel
from jaxsurv.results import Estimates, labelled_table, thinned, wald_columns
from jaxsurv.runtime import member, on_device, pad, padded_rows, to_host

MOST_COMPARED = 5000
"""In a larger group, donors come from an index on the host, in place of a comparison of every pair."""
MOST_WITH_VISITS = 20_000


class Room(NamedTuple):
    """The least padded length of a group's other axes."""

    slots: int = 0
    visits: int = 0


class RiskScoreGroup:
    """`rows` are the group's subjects in order of time, with events first at a tie."""

    def __init__(self, auxiliaries: Auxiliaries, rows: NDArray[np.integer], dropout: NDArray[np.bool_]) -> None:
        sample, visits = auxiliaries.sample, auxiliaries.visits
        if auxiliaries.varying and rows.size > MOST_WITH_VISITS:
            raise DataError(
                f"With visits a group may have {MOST_WITH_VISITS:,} subjects, and one has {rows.size:,}: the "
                "models are refitted at each censoring time. Split it with `by`, or use ipcw()."
            )
        values, place = distinct_times(sample.time[rows])
        clock = 2 * place + ~sample.event[rows]
        order = np.argsort(clock, kind="stable")
        self.rows, self.time, self.clock = rows[order], values[place][order], clock[order].astype(float)
        self.status = sample.status[self.rows].astype(np.int8)
        self.events = sample.event[self.rows], dropout[self.rows]
        first, stop = (np.searchsorted(visits.subject, self.rows, side) for side in ("left", "right"))  # type: ignore[call-overload]
        self._baseline = np.cumsum(stop - first) - (stop - first)
        self._owner = np.repeat(np.arange(rows.size), stop - first)
        chosen = np.arange(self._owner.size) + (first - self._baseline)[self._owner]
        self._visit_time = visits.time[chosen] if auxiliaries.varying else None
        self.predictors = auxiliaries.predictors(FAILURE, chosen), auxiliaries.predictors(CENSORING, chosen)

    @property
    def needed(self) -> Room:
        """What both models need."""
        return Room(1 + max(np.unique(self.clock[event]).size for event in self.events), self._owner.size)

    def at_baseline(self, model: int) -> NDArray[np.float64]:
        """A model's standardised columns at time 0."""
        return self.predictors[model].columns.matrix[self._baseline]

    def risk_sets(self, model: int, slots: int | None = None) -> RiskSets:
        """With a leading axis of length 1, and at least this many slots."""
        return assign_slots(self.clock, self.events[model], np.zeros(self.rows.size, np.int32), size=slots).risk

    def arrays(self, end: NDArray[np.float64], room: Room) -> Arrays:
        """Return the padded arrays that the kernels read. `end` is 0 for a subject who is not imputed."""
        size, history = padded_rows(self.rows.size), None
        if self._visit_time is not None:
            width = padded_rows(max(self._owner.size, room.visits))
            key = self._owner * (size + 1) + np.searchsorted(self.time, self._visit_time * (1 - TIE_TOLERANCE))
            matrices: Any = tuple(pad(predictors.columns.matrix, width, axis=0) for predictors in self.predictors)
            history = History(on_device(pad(key, width, size * (size + 1))), matrices)
        covariates = tuple(pad(self.at_baseline(model), size, axis=0) for model in (FAILURE, CENSORING))
        risks = tuple(member(self.risk_sets(model, room.slots), 0) for model in (FAILURE, CENSORING))
        outcome = pad(self.time, size, self.time[-1]), pad(self.status, size), pad(end, size)
        return Arrays(*on_device((covariates, risks, *outcome, history)))


def shared_rooms(groups: Sequence[RiskScoreGroup]) -> list[Room]:
    """Small groups of like size get one shape, and so one compiled program. Large ones are not padded further."""
    sizes, largest = [padded_rows(group.rows.size) for group in groups], dict[int, Room]()
    for size, group in zip(sizes, groups, strict=True):
        if size <= MOST_COMPARED:
            largest[size] = Room(*map(max, group.needed, largest.get(size, Room())))
    return [largest.get(size, Room()) for size in sizes]


_RESAMPLES = 200


class _Fitted(NamedTuple):
    slopes: Floats
    """Of the standardised columns."""
    variances: Floats
    """In the user's units; NaN for a fit that was cut short."""
    score: Floats


def _fit(group: RiskScoreGroup, which: int, model: WorkingModel) -> _Fitted:
    matrix, columns, event = group.at_baseline(which), group.predictors[which].columns, group.events[which]
    slopes, variances = np.zeros(matrix.shape[1]), np.full(matrix.shape[1], np.nan)
    if slopes.size and event.any() and model == "cox":
        counts = row_counts(len(matrix))
        data = pad(matrix, counts.size, axis=0), member(group.risk_sets(which), 0), counts, None
        fit = to_host(fit_one(*data, np.float64(EXACT_TOLERANCE), ties="efron"))
        slopes = fit.estimate
        if fit.status == Status.CONVERGED:
            variances = np.diag(fit.covariance) / columns.scale**2
    elif slopes.size and event[group.time > 0].any():
        line = BuckleyJamesModel(columns._replace(matrix=matrix), group.time, event)
        slopes = line.fit.estimate[1:]
        try:
            variances = line.resample((), _RESAMPLES, 0, None)[0][:, 1:].var(axis=0, ddof=1)
        except ConvergenceError:
            variances = np.full(slopes.size, np.nan)
    score = (matrix - matrix.mean(axis=0)) @ slopes * (1 if model == "cox" else -1)
    return _Fitted(slopes, variances, score / score.std() if score.std() > 1e-9 else 0 * score)


@dataclass(frozen=True)
class WorkingModels:
    """Fitted on first use, with the covariates at time 0."""

    groups: Groups
    parts: Sequence[RiskScoreGroup]
    model: WorkingModel

    @cached_property
    def fits(self) -> list[list[_Fitted]]:
        return [[_fit(part, which, self.model) for which in (FAILURE, CENSORING)] for part in self.parts]

    def coefficients(self) -> pd.DataFrame:
        """Both models side by side. Importance is relative to the failure model's strongest term, where it has it."""
        tables = []
        for part, fits in zip(self.parts, self.fits, strict=True):
            sides, strongest = [], None
            for name, predictors, fit in zip(MODEL_NAMES, part.predictors, fits, strict=True):
                values = wald_columns(Estimates(fit.slopes / predictors.columns.scale, fit.variances), 0.95)
                side = pd.DataFrame(values, index=list(predictors.names))[["estimate", "std_error", "p_value"]]
                if strongest not in predictors.names and fit.slopes.any():
                    strongest = predictors.names[int(np.argmax(np.abs(fit.slopes)))]
                importance = side["estimate"] / (side["estimate"].get(strongest) or np.nan)
                sides.append(side.assign(relative_importance=importance).add_prefix(f"{name}_"))
            table = pd.concat(sides, axis=1)
            tables.append({"term": table.index.to_numpy(object)} | {name: table[name].to_numpy() for name in table})
        return labelled_table(self.groups.labels, tables)

    def agreement(self) -> pd.DataFrame:
        """How alike the two scores are. The correlation is NaN where one of them has no variance."""
        rows: list[Any] = []
        for failure, censoring in self.fits:
            scores = pd.DataFrame({"failure": failure.score, "censoring": censoring.score})
            spread = np.linalg.eigvalsh(scores.T.to_numpy() @ scores.to_numpy())
            share = spread[-1] / spread.sum() if spread.any() else np.nan
            rows.append({"spearman": scores.corr("spearman").iloc[0, 1], "first_component_share": share})
        return labelled_table(self.groups.labels, rows)

    def plot(self, ax: Any) -> Any:
        """The two standardised scores, in a panel for each group."""
        from jaxsurv.results import COLOURS, literal, one_or_all, panels

        axes = panels(len(self.parts), ax, (4.6, 4.2))
        agreement = self.agreement()["spearman"]
        for group, (panel, part, (failure, censoring)) in enumerate(zip(axes, self.parts, self.fits, strict=True)):
            for name, chosen, marker, colour in (
                ("Event", part.events[0], "x", COLOURS[1]),
                ("Censored", ~part.events[0], "o", COLOURS[0]),
            ):
                rows = thinned(np.flatnonzero(chosen).astype(float)).astype(int)
                panel.plot(
                    failure.score[rows], censoring.score[rows], marker, color=colour, mfc="none", ms=4, label=name
                )
            title = f"{self.groups.name(group)}: Spearman {agreement[group]:.2f}"
            panel.set(title=literal(title), xlabel="Failure score", ylabel="Censoring score")
        axes[0].legend(fontsize="small")
        return one_or_all(axes)
