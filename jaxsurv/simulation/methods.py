"""The library's estimators as methods for `run`, on the same kernels as the public functions.

They read these entries of a data set:

| Entry | Shape | Needed by |
|---|---|---|
| `time`, `event` | (n,) | All |
| `covariates` | (n, p); for visits, (n, visits, p) | All that have a model. `columns` chooses among them |
| `times` | (k,) | Curves, which report the survival at each, and stay level after the last follow-up |
| `end` | (n,) | Imputation; by default the largest time. Censoring at `end` is administrative |
| `gamma` | () or (n,) | `GammaImputation` |
| `full_time` | (n,) | `uncensored=True` |
| `visit_times` | (visits,), from 0 | Visits |
| `known` | (n,) | Presmoothing; by default every indicator is |

A regression reports the coefficients of its `columns`, or only those in the places `report`.

Every method that imputes is an `Analysis`. The four in this file are short ways to write a common one.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv import assumptions
from jaxsurv.assumptions import Assumption, Tail
from jaxsurv.core import Cohort
from jaxsurv.estimands import Estimand, HazardRatio
from jaxsurv.numerics import (
    METHODS,
    MODELS,
    Distribution,
    Method,
    Rule,
    Ties,
    WorkingModel,
    for_each,
    impute_unsorted,
    rubin,
)
from jaxsurv.simulation._analysis import Analysis, Gamma, with_errors
from jaxsurv.simulation._estimators import (
    Aft,
    Aipcw,
    BuckleyJames,
    Cox,
    Ipcw,
    KaplanMeier,
    Presmoothed,
    PresmoothedKaplanMeier,
    WeightedKaplanMeier,
)
from jaxsurv.simulation._frames import bayesian, on_frame
from jaxsurv.simulation._method import (
    CurveMethod,
    Data,
    Places,
    RegressionMethod,
    Reply,
    column_names,
    covariates,
    outcome,
    survival_at,
)
from jaxsurv.simulation._targets import LOG_HAZARD_RATIO

__all__ = [
    "Aft",
    "Aipcw",
    "Analysis",
    "BuckleyJames",
    "Cox",
    "GammaImputation",
    "Ipcw",
    "JumpToReference",
    "KaplanMeier",
    "Parametric",
    "Presmoothed",
    "PresmoothedKaplanMeier",
    "RiskScore",
    "WeightedKaplanMeier",
    "bayesian",
    "on_frame",
]


def _observed(data: Data) -> dict[str, Array]:
    """Return the outcome and the covariates alone, so that no other entry can stand in for a column's name."""
    time, event, end = outcome(data)
    return {"time": time, "event": event, "end": end, "covariates": covariates(data)}


def _terms(data: Data, columns: Places) -> str:
    """Return the right-hand side of a model of these columns."""
    return " + ".join(column_names(data, columns)) or "1"


@dataclass(frozen=True)
class GammaImputation(RegressionMethod):
    """The pooled Cox model after γ imputation, with the data set's "gamma".

    Args:
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        ties: "efron" or "breslow".
        most_events: A bound on the number of distinct event times, to shorten every fit. A data set with more fails.
        tail, proportional: As in `assumptions.Independent`.
    """

    m: int = 10
    columns: Places = None
    report: Places = None
    ties: Ties = "efron"
    most_events: int | None = None
    tail: Tail = field(default="followed", kw_only=True)
    proportional: bool = field(default=False, kw_only=True)
    _kind = LOG_HAZARD_RATIO

    def _pooled_cox(self, assume: Assumption, gamma: Gamma, key: Array, data: Data) -> Reply:
        names = column_names(data, self.columns)
        ratio = HazardRatio(None if self.report is None else tuple(names[place] for place in self.report))
        terms = _terms(data, self.columns)
        analysis = Analysis(ratio, assume, gamma, m=self.m, ties=self.ties, terms=terms, most_events=self.most_events)
        return analysis(key, data)

    def __call__(self, key: Array, data: Data) -> Reply:
        independent = assumptions.Independent(tail=self.tail, proportional=self.proportional)
        return self._pooled_cox(independent, "gamma", key, _observed(data) | {"gamma": data["gamma"]})


@dataclass(frozen=True)
class JumpToReference(GammaImputation):
    """The pooled Cox model when dropouts take the reference arm's hazard.

    Args:
        m, columns, report, ties, most_events, tail, proportional: As in `GammaImputation`.
        arm: The place among `columns` of the one that is 0 in the reference arm.
    """

    arm: int = 0

    def __call__(self, key: Array, data: Data) -> Reply:
        arm = column_names(data, self.columns)[self.arm]
        jump = assumptions.JumpToReference(arm, 0, tail=self.tail, proportional=self.proportional)
        return self._pooled_cox(jump, 0, key, _observed(data))


@dataclass(frozen=True)
class _SurvivalAtTimes(Estimand):
    """The whole sample's curve at several times. They may be traced, so each comes as a column of equal values."""

    columns: tuple[str, ...]
    label, null = "survival", None

    def estimate(self, cohort: Cohort) -> tuple[Array, Array]:
        times = jnp.stack([cohort.columns[name][0] for name in self.columns])
        return survival_at(cohort.time, cohort.event, cohort.weight, times)


def _pooled_curve(assume: Assumption, m: int, columns: Places, key: Array, data: Data) -> Reply:
    """Return the pooled survival at "times", after imputing under an assumption with a model of these columns."""
    times = {f"time{place}": time for place, time in enumerate(jnp.atleast_1d(data["times"]))}
    analysis = Analysis(_SurvivalAtTimes(tuple(times)), assume, m=m, terms=_terms(data, columns))
    return analysis(key, _observed(data) | times)


@dataclass(frozen=True)
class Parametric(CurveMethod):
    """The pooled curve after imputing from an accelerated failure time model, as `js.impute_parametric` does.

    Args:
        dist: As in `js.aft`.
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.
    """

    dist: Distribution = "weibull"
    m: int = 10
    columns: Places = None

    def __call__(self, key: Array, data: Data) -> Reply:
        return _pooled_curve(assumptions.Parametric(self.dist), self.m, self.columns, key, data)


@dataclass(frozen=True)
class RiskScore(CurveMethod):
    """The pooled curve after imputing from the nearest donors, as `js.impute_risk_score` does.

    Args:
        method, model, neighbors, censoring_weight, bootstrap: As in `assumptions.RiskScore`.
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        censoring_columns: The censoring model's; by default the same.
    """

    method: Method = "kmi"
    model: WorkingModel = "cox"
    neighbors: int = 10
    censoring_weight: float = 0.2
    bootstrap: bool = True
    m: int = 10
    columns: Places = None
    censoring_columns: Places = None
    choices: ClassVar = {"method": METHODS, "model": MODELS}

    def __call__(self, key: Array, data: Data) -> Reply:
        censoring = self.columns if self.censoring_columns is None else self.censoring_columns
        if "visit_times" in data:
            return self._with_visits(censoring, key, data)
        donors = assumptions.RiskScore(
            censoring=_terms(data, censoring),
            model=self.model,
            method=self.method,
            neighbors=self.neighbors,
            censoring_weight=self.censoring_weight,
            bootstrap=self.bootstrap,
        )
        return _pooled_curve(donors, self.m, self.columns, key, data)

    def _with_visits(self, censoring: Places, key: Array, data: Data) -> Reply:
        """Call the donors' kernel itself, since an `Analysis` reads one value of each covariate for a subject."""
        matrices = [covariates(data, self.columns), covariates(data, censoring)]
        rule, weight = Rule(self.method, self.model, self.neighbors), jnp.asarray(self.censoring_weight)

        def completed_curve(key: Array) -> tuple[Array, Array]:
            visits = data["visit_times"]
            time, event = impute_unsorted(key, matrices, visits, outcome(data), weight, rule, self.bootstrap)
            return survival_at(time, event, jnp.ones_like(time), data["times"])

        return with_errors(rubin(*for_each(completed_curve, jax.random.split(key, self.m), 10)))
