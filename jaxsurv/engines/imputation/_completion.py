"""From drawn outcomes to their analyses. The engines, stored imputations and simulations all come this way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Floats, Rows, Tree
from jaxsurv.core import (
    Answer,
    Completed,
    Drawn,
    Estimator,
    Evaluated,
    FrameSubjects,
    Model,
    Noise,
    Pooling,
    Quantity,
    Subjects,
    require_a_test,
)
from jaxsurv.errors import ConvergenceError, spelt
from jaxsurv.estimators.standard import Outcomes, member_bytes
from jaxsurv.numerics import (
    Pooled,
    among_clusters,
    between_covariance,
    bootstrap_pairs,
    inflated,
    inflation,
    rubin,
    wald_df,
)
from jaxsurv.results import Estimates, Mixture
from jaxsurv.runtime import Chunk, choose_chunk_size, concrete, join, map_chunks, member, pad, repeated, to_host


def own_rows(subjects: Subjects, values: AnyArray, fill: float = 0) -> AnyArray:
    """The second axis of `values`, for subjects who may be some of the whole."""
    if subjects.rows is None:
        return values
    return pad(np.asarray(values)[:, subjects.rows], subjects.cohort.time.size, fill, axis=1)


def merged(subjects: Subjects, models: Sequence[Model], draws: Sequence[Drawn], batch: int) -> Drawn:
    """Each model's draws for its own dropouts and unknown causes, and everyone else as observed."""
    if len(models) == 1 and models[0].subjects.rows is None:
        return draws[0]
    xp, cohort = subjects.xp, subjects.cohort
    outcome = [
        xp.tile(values, (batch, 1)) for values in (cohort.time, cohort.event, cohort.status)[: 2 + (cohort.causes > 1)]
    ]
    for model, drawn in zip(models, draws, strict=True):
        rows, part = model.subjects.rows, model.subjects.cohort
        imputed = part.imputed | (part.status < 0) & (part.weight > 0)
        for place, values in enumerate(concrete((drawn.time, drawn.event, drawn.status)[: len(outcome)])):
            if rows is None:
                outcome[place] = xp.where(imputed, values, outcome[place])
            else:
                outcome[place][:, rows[imputed[: rows.size]]] = values[:, imputed]
    return Drawn(outcome[0], outcome[1], status=outcome[2] if cohort.causes > 1 else None)


class Arranger:
    """Gives an estimator its rows and its risk sets. Draws that lie on the model's own grid need no sorting."""

    def __init__(self, models: Sequence[Model], estimator: Estimator, batch: int) -> None:
        self._estimator, self._grid = estimator, None
        self._everyone = repeated(estimator.subjects.cohort.weight, batch)
        if len(models) == 1 and estimator.strata is not None and estimator.subjects.rows is None:
            grid = None if models[0].timeline is None else models[0].timeline.analysis_grid
            if grid is not None and models[0].subjects.terms().strata.by == estimator.strata.by:
                self._grid = repeated((grid.risk, grid.time), batch)

    def __call__(self, drawn: Drawn, counts: AnyArray | None, event_times: int) -> Completed:
        """`counts` are a bootstrap's, if the analysis is to use them. No data set has more than so many event times."""
        subjects, strata = self._estimator.subjects, self._estimator.strata
        time, event = own_rows(subjects, drawn.time), own_rows(subjects, drawn.event)
        weight = self._everyone if counts is None else own_rows(subjects, counts)
        status = None if drawn.status is None else own_rows(subjects, drawn.status)
        if strata is None:
            return Completed(time, event, weight, None, None, status)
        if self._grid is not None and drawn.slot is not None:
            risk, slot_time = self._grid[0]._replace(exit=drawn.slot, event=event), self._grid[1]
        else:
            risk, slot_time = subjects.risk_sets(concrete(time), concrete(event), strata, event_times)
        return Completed(time, event, weight, risk, slot_time, status)


class Run(NamedTuple):
    """The analyses of completed data sets, which are on the first axis, in scenarios, which are on the second."""

    estimates: Floats
    variances: Floats
    events: AnyArray
    covariances: AnyArray
    """None unless there is one scenario."""
    details: Tree = None


def checked_variances(estimator: Estimator, answer: Answer, data: Completed, chunk: Chunk, where: str = "") -> Floats:
    """Return a batch's variances, or raise: leaving out a data set whose analysis failed would bias the result."""
    variances = np.diagonal(answer.covariance, axis1=1, axis2=2)
    for place in np.flatnonzero(~(np.isfinite(answer.estimate + variances) & (variances >= 0)).all(axis=1))[:1]:
        counted = estimator.counted(*to_host((data.event, data.status))) & (np.asarray(data.weight) > 0)
        event = counted[place, : len(estimator.subjects.sample or ())]
        cause = estimator.explain(member(answer, int(place)), event)
        if estimator.subjects.cohort.cluster is not None and (np.asarray(data.weight) > 1).any():
            cause = (
                "its bootstrap sample of clusters lacks some that the model needs, as it may with matched pairs or "
                f"with a term for each cluster. Use {spelt('engine', 'analytic')}."
            )
        which = f"imputed data set {chunk.members[place]}{where}"
        raise ConvergenceError(f"The {estimator.quantity.label} cannot be estimated in {which}: {cause}")
    return variances


def count_events(estimator: Estimator, drawn: Drawn) -> Rows:
    """Count the events of the estimator's cause in each data set."""
    return np.count_nonzero(estimator.counted(*to_host((drawn.event, drawn.status))), axis=1)


@dataclass(frozen=True)
class CompletedData:
    """Versions of some subjects' outcomes, however they were drawn."""

    subjects: FrameSubjects
    outcomes: Callable[[Rows], Outcomes]
    """Gives the times of the versions with these numbers, and their events or, with competing risks, their causes."""
    m: int
    event_times: int
    """A bound on the distinct event times in any one version."""
    progress: bool = False
    subjects_of: Callable[[int], FrameSubjects] | None = None
    """Gives a version's own covariates, if those were imputed too."""

    def analyse(self, lay_out: Callable[[FrameSubjects], Estimator], detailed: bool = False) -> tuple[Estimator, Run]:
        """Analyse each version by the estimator that is laid out for it. The run has one scenario."""
        common, cohort = lay_out(self.subjects), self.subjects.cohort
        width = len(common.quantity.terms if common.cox_terms is None else common.cox_terms.names)
        alone = self.subjects_of or self.m == 1
        size = 1 if alone else choose_chunk_size(member_bytes(len(self.subjects), width), self.m)
        estimators = [lay_out(self.subjects_of(j)) for j in range(self.m)] if self.subjects_of else [common] * self.m

        def task(chunk: Chunk) -> Run:
            estimator = estimators[chunk.members[0]]
            time, status = (pad(values, cohort.time.size) for values in self.outcomes(chunk.members))
            drawn = Drawn(time, status != 0, status=status if cohort.causes > 1 else None)
            data = Arranger([], estimator, size)(drawn, None, self.event_times)
            answer = estimator.analyse(data, None)
            variances, events = checked_variances(estimator, answer, data, chunk), count_events(estimator, drawn)
            run = Run(answer.estimate[:, None], variances[:, None], events[:, None], answer.covariance)
            return to_host(run._replace(details=answer.detail if detailed else None), chunk.size)

        return common, join(map_chunks(task, self.m, size, "Analysing" if self.progress else None))


def combined(estimates: AnyArray, variances: AnyArray, variance: Pooling, quantity: Quantity) -> Pooled:
    """Pool over the first axis. A score takes the degrees of freedom of Li, Raghunathan and Rubin's F test."""
    if variance == "sampling":
        return among_clusters(bootstrap_pairs(estimates, variances), quantity.clusters)
    pooled, m = rubin(estimates, variances), len(estimates)
    if variance == "posterior":
        return pooled._replace(variance=pooled.within + estimates.var(axis=0), df=np.full_like(pooled.df, np.inf))
    if quantity.score:
        within = estimates.__array_namespace__().maximum(pooled.within, 1e-100)
        pooled = pooled._replace(df=wald_df((1 + 1 / m) * pooled.between / within, 1, m))
    return among_clusters(pooled, quantity.clusters)


def evaluated(
    estimates: Floats,
    variances: Floats,
    covariances: AnyArray,
    events: Floats,
    variance: Pooling,
    quantity: Quantity,
) -> Evaluated:
    """Pool (data sets, scenarios, terms) arrays. With one scenario there are whole covariance matrices too."""
    pooled = combined(estimates, variances, variance, quantity)
    require_a_test(quantity, pooled.within)
    # Each independent unit's share in the estimate and in its variance.
    if variance == "sampling":
        units, noise = (estimates[0::2] + estimates[1::2]) / 2, (estimates[0::2] - estimates[1::2]) / 2
        shares = (1 + 1 / len(units)) * (units - pooled.estimate) ** 2 - noise**2
        total = (1 + 1 / len(units)) * between_covariance(units[:, 0]) - noise[:, 0].T @ noise[:, 0] / len(units)
        agrees = np.allclose(inflation(quantity.clusters) * np.diag(total), pooled.variance[0], rtol=1e-9, atol=0)
        covariance = total if covariances is not None and agrees else None
    else:
        units, m = estimates, len(estimates)
        factor = 1 - 1 / m if variance == "posterior" else 1 + 1 / m
        shares = variances + factor * (estimates - pooled.estimate) ** 2
        known = covariances is not None and np.isfinite(covariances).all()
        covariance = np.mean(covariances, axis=0) + factor * between_covariance(units[:, 0]) if known else None
    first, second, size = units - units.mean(axis=0), shares - shares.mean(axis=0), len(units)
    moments = (np.sum(product, axis=0) / (size * (size - 1)) for product in (first**2, first * second, second**2))
    mixture = Mixture.of(estimates, variances) if variance == "posterior" else None
    pooled_estimates = Estimates(pooled.estimate, pooled.variance, pooled, mixture)
    covariance = None if covariance is None else inflated(covariance, quantity.clusters)
    return Evaluated(pooled_estimates, Noise(*moments), events.mean(axis=0), covariance)


class Starts:
    """Each imputation starts from its fit in the scenario before, since neighbouring values of γ give similar data.

    On a map the two γ act almost additively, so a step along a row also repeats what it changed in the row before.
    """

    def __init__(self, estimates: Floats | None) -> None:
        self._estimates: AnyArray = estimates
        self._gamma: Floats | None = None
        self._changes: dict[tuple[float, float], Floats] = {}

    def _step(self, gamma: Floats) -> tuple[float, float] | None:
        if self._gamma is None or gamma.shape != (2,) or gamma[0] != self._gamma[0]:
            return None
        return float(self._gamma[1]), float(gamma[1])

    def at(self, gamma: Floats) -> Floats | None:
        """The starts for the next scenario, as (imputations, terms)."""
        step = self._step(gamma)
        return self._estimates + self._changes[step] if step in self._changes else self._estimates

    def record(self, gamma: Floats, estimates: Floats | None) -> None:
        """Keep where that scenario's fits ended. An estimand that needs no iteration has nothing to keep."""
        if estimates is None:
            return
        if step := self._step(gamma):
            change = estimates - self._estimates
            self._changes |= {step: change, (step[1], step[0]): -change}
        self._gamma, self._estimates = gamma, estimates
