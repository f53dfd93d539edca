"""The working models on the observed data: their coefficients, their scores, and a picture of those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.assumptions._risk_score_group import RiskScoreGroup
from jaxsurv.data import CENSORING, FAILURE, MODEL_NAMES, Groups, row_counts
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.standard import BuckleyJamesModel, fit_one
from jaxsurv.numerics import EXACT_TOLERANCE, Status, WorkingModel
from jaxsurv.results import Estimates, labelled_table, thinned, wald_columns
from jaxsurv.runtime import member, pad, to_host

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
        for group, (each, part, (failure, censoring)) in enumerate(zip(axes, self.parts, self.fits, strict=True)):
            for name, chosen, marker, colour in (
                ("Event", part.events[0], "x", COLOURS[1]),
                ("Censored", ~part.events[0], "o", COLOURS[0]),
            ):
                rows = thinned(np.flatnonzero(chosen).astype(float)).astype(int)
                each.plot(
                    failure.score[rows], censoring.score[rows], marker, color=colour, mfc="none", ms=4, label=name
                )
            title = f"{self.groups.name(group)}: Spearman {agreement[group]:.2f}"
            each.set(title=literal(title), xlabel="Failure score", ylabel="Censoring score")
        axes[0].legend(fontsize="small")
        return one_or_all(axes)
