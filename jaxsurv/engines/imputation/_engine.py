"""The imputation engine: fit to bootstrap samples, complete the data in each scenario of γ, analyse, and pool."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.arrays import AnyArray, Floats, Rows
from jaxsurv.core import (
    ONCE,
    Details,
    Drawn,
    Estimator,
    Evaluated,
    FrameSubjects,
    Model,
    Pooling,
    Prepared,
    Report,
    Shift,
    Tally,
    delayed,
    require_refits,
)
from jaxsurv.data import listing
from jaxsurv.engines.imputation._completion import (
    Arranger,
    Run,
    Starts,
    checked_variances,
    combined,
    count_events,
    evaluated,
    merged,
    own_rows,
)
from jaxsurv.engines.imputation._resampler import Batch, Imputation, Resampler, redraw_entries
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.estimators.standard import DataSets, Outcomes, member_bytes, read_chunk_size
from jaxsurv.results import require_several
from jaxsurv.runtime import Chunk, join, map_chunks, pad, require_memory, step_done

_MOST_STORED = 2**26
"""Imputations × imputed subjects. Beyond it, imputations are drawn again whenever they are needed."""


class Draws(NamedTuple):
    """The outcomes of the completed rows in all m imputations, which are kept or else drawn again on demand."""

    take: Callable[[Rows], Outcomes]
    """Gives the times, and the events or their causes, of the imputations with these numbers."""
    events: Rows
    """How many events each imputation adds."""
    new_times: int
    """A bound on the event times of one imputation that are not observed ones."""


def _stored(time: Floats, event: AnyArray, members: Rows) -> Outcomes:
    return time[members], event[members]


def _require_room(m: int, imputed: int) -> None:
    require_memory(60 * m * imputed, f"Imputing {imputed:,} subjects {m:,} times", f"Lower {spelt('m')}.")


class ChunkResult(NamedTuple):
    """What one chunk gives."""

    run: Run
    tallies: list[Tally] | None
    doubts: set[str]


class Question(NamedTuple):
    """A scenario may also have a row of γ for each imputation."""

    estimator: Estimator
    shift: Shift
    scenarios: Floats
    detailed: bool = False
    """Whether the answers' details are kept. There must be one scenario."""


class ImputationEngine:
    """The `Engine` that imputes m times. With the sampling variance, it imputes each of m samples twice."""

    precision = 2e-3

    def __init__(
        self,
        subjects: FrameSubjects,
        prepared: Prepared,
        *,
        m: int,
        seed: int,
        variance: Pooling,
        within: Sequence[str],
        chunk_size: int | None,
        progress: bool,
    ) -> None:
        self.subjects, self.m, self.variance, self._prepared = subjects, m, variance, prepared
        self.progress, self.picture, self._seed = progress, prepared.picture, seed
        self._models, self._label, sampling = prepared.models, "Imputing" if progress else None, variance == "sampling"
        require_refits(variance, [model.refits for model in self._models])
        needs = [member_bytes(model.subjects.cohort.time.size, model.width) for model in self._models]
        if chunk_size is None and any(model.on_host for model in self._models):
            chunk_size = 1
        self._batch = read_chunk_size(chunk_size, max([member_bytes(len(subjects), 1), *needs]), m)
        self._resampler = Resampler(subjects, self._models, within, seed, m, 1 + sampling)

    @cached_property
    def _observed_times(self) -> int:
        return np.unique(self.subjects.sample.time[self.subjects.sample.event]).size

    def _begin(self) -> None:
        self._resampler.begin(self._batch)

    def _sampled(self, chunk: Chunk, keep: bool = True) -> Batch:
        return self._resampler.batch(chunk, keep=keep)

    def _new_times(self, models: Sequence[Model], gamma: Floats) -> int:
        """A bound on the event times of one data set that are not observed ones."""
        anywhere = sum(min(model.new_times, int(model.subjects.cohort.imputed.sum())) for model in models)
        return anywhere + int(self.subjects.cohort.must_fail.sum() + np.sum((gamma == np.inf).any(axis=0)))

    def _draw(
        self, models: Sequence[Model], ready: Sequence[Imputation], shift: Shift, scenario: Floats, chunk: Chunk
    ) -> tuple[Drawn, list[Drawn], Floats]:
        """Return the completed data, each model's part in them, and each subject's γ."""
        gamma, draws = np.atleast_2d(shift.gammas(scenario)), []
        if shift.spread:
            gamma = gamma + np.stack([shift.scatter(self._seed, number) for number in chunk.members.tolist()])

        def by_cause(model: Model, values: Floats) -> Floats:
            rows = own_rows(model.subjects, values.reshape(-1, self.subjects.cohort.time.size))
            return rows.reshape(-1, shift.causes, rows.shape[1])

        for model, (fits, exponentials) in zip(models, ready, strict=True):
            own_gamma = by_cause(model, gamma)
            if model.unshiftable and ((own_gamma != 0) & np.isfinite(own_gamma) & model.subjects.cohort.imputed).any():
                raise DataError(model.unshiftable)
            if shift.profile is None:
                draws.append(model.complete(fits, exponentials, own_gamma))
            else:
                offset, scale = (by_cause(model, part)[0] for part in (shift.offset, shift.scaled(scenario)))
                draws.append(model.complete_with_profile(fits, exponentials, offset, scale, shift.profile))
        drawn = merged(self.subjects, models, draws, self._batch)
        if shift.delay:
            cohort = self.subjects.cohort
            certain = cohort.imputed & (gamma == np.inf).reshape(len(gamma), shift.causes, -1).any(axis=1)
            drawn = drawn._replace(time=np.where(certain, delayed(cohort, shift.delay), drawn.time))
        return drawn._replace(slot=None) if (gamma == np.inf).any() else drawn, draws, gamma

    def _tally(self, draws: Sequence[Drawn], chunk: Chunk) -> list[Tally]:
        return [model.tally(drawn, chunk.size) for model, drawn in zip(self._models, draws, strict=True)]

    def _task(self, question: Question) -> Callable[[Chunk], ChunkResult]:
        estimator, shift, scenarios, detailed = question
        self._begin()
        models = self._models
        arrange, single, terms = Arranger(models, estimator, self._batch), len(scenarios) == 1, estimator.cox_terms
        guess = models[0].start_for(terms) if len(models) == 1 else None
        guess = None if guess is None else np.tile(guess, (self._batch, 1))

        def analyse(chunk: Chunk, ready: list[Imputation], counts: Floats | None, share: float) -> ChunkResult:
            starts, results, doubts = Starts(guess), [], set[str]()
            for scenario in scenarios:
                drawn_scenario = scenario if scenario.ndim == 1 else scenario[chunk.members]
                drawn, draws, gamma = self._draw(models, ready, shift, drawn_scenario, chunk)
                data = arrange(drawn, counts, self._observed_times + self._new_times(models, gamma))
                answer = estimator.analyse(data, starts.at(scenario))
                where = f" at γ = {listing(scenario)}" if shift.swept and scenario.ndim == 1 else ""
                variances = checked_variances(estimator, answer, data, chunk, where)
                starts.record(scenario, answer.start)
                doubts.update(estimator.doubts(answer))
                results.append((answer.estimate, variances, count_events(estimator, drawn)))
                step_done(share)
            estimates, variances, events = (np.stack(part, axis=1) for part in zip(*results, strict=True))
            kept = answer.covariance if single else None, answer.detail if detailed else None
            return ChunkResult(
                Run(estimates, variances, events, *kept), self._tally(draws, chunk) if single else None, doubts
            )

        def task(chunk: Chunk) -> ChunkResult:
            batch = self._sampled(chunk)
            counts, repeats = batch.counts, len(batch.imputations)
            runs, tallies, doubts = zip(
                *(
                    analyse(chunk, imputation, counts, 1 / (len(scenarios) * repeats))
                    for imputation in batch.imputations
                ),
                strict=True,
            )
            return ChunkResult(jax.tree.map(partial(_interleaved, chunk), *runs), tallies[0], set[str]().union(*doubts))

        return task

    def _run(self, question: Question, total: int, label: str | None = None) -> tuple[Run, list[Tally] | None]:
        """Analyse the first `total` imputations."""
        runs, tallies, doubts = zip(*map_chunks(self._task(question), total, self._batch, label), strict=True)
        for doubt in sorted(set[str]().union(*doubts)):
            warn(doubt)
        return join(runs), None if tallies[0] is None else _added(tallies)

    def _details(self, run: Run) -> Details:
        return [(1.0, run.details)]

    def read(self, estimator: Estimator, shift: Shift, detailed: bool) -> tuple[Details, Floats]:
        require_several(self.m)
        if detailed:
            steps = self._observed_times + self._new_times(self._models, shift.gammas(ONCE))
            require_memory(
                200 * self.m * steps, f"Pooling {self.m:,} curves", f"Lower {spelt('m')}, or round the times."
            )
        run = self._run(Question(estimator, shift, ONCE, detailed=detailed), self.m, self._label)[0]
        return self._details(run), combined(run.estimates, run.variances, self.variance, estimator.quantity).variance[0]

    def evaluate(self, estimator: Estimator, shift: Shift, scenarios: Floats) -> Evaluated:
        require_several(self.m)
        needed = 8 * self.m * len(scenarios) * (8 * len(estimator.quantity.terms) + 2)
        require_memory(
            needed, f"{self.m:,} imputations at {len(scenarios):,} values of γ", f"Lower {spelt('m')}, or use fewer."
        )
        run, tallies = self._run(Question(estimator, shift, scenarios), self.m, self._label)
        pooled_result = evaluated(
            run.estimates, run.variances, run.covariances, run.events, self.variance, estimator.quantity
        )
        if pooled_result.covariance is not None and run.covariances is not None and self.variance == "rubin":
            pooled_result = pooled_result._replace(each=(run.estimates[:, 0], run.covariances))
        return pooled_result._replace(tallies=tallies)

    def average(self, estimator: Estimator, shift: Shift, prior: Callable[[int], Floats]) -> Evaluated:
        return self.evaluate(estimator, shift, prior(self.m)[None])

    def _outcomes(
        self, chunk: Chunk, shift: Shift, scenario: Floats, rows: Rows, keep: bool = True
    ) -> tuple[Outcomes, list[Tally]]:
        drawn_scenario = scenario if scenario.ndim == 1 else scenario[chunk.members]
        drawn, draws, _ = self._draw(
            self._models, self._sampled(chunk, keep).imputations[0], shift, drawn_scenario, chunk
        )
        kinds = drawn.event if drawn.status is None else drawn.status
        time, event = (np.asarray(part)[: chunk.size, rows] for part in (drawn.time, kinds))
        return (time, event), self._tally(draws, chunk)

    def _again(self, shift: Shift, scenario: Floats, rows: Rows, members: Rows) -> Outcomes:
        parts = np.split(members.astype(np.int32), range(self._batch, members.size, self._batch))
        chunks = [Chunk(pad(part, self._batch, part[-1]), part.size) for part in parts]
        return join([self._outcomes(chunk, shift, scenario, rows, keep=False)[0] for chunk in chunks])

    def draws(self, shift: Shift, scenario: Floats) -> tuple[Draws, list[Tally]]:
        """The imputed subjects' outcomes in one scenario: one imputation from each bootstrap sample's fit."""
        rows = self.subjects.completed_rows
        dropouts = self.subjects.cohort.imputed[rows]
        stored = self.m * rows.size <= _MOST_STORED or any(model.costly for model in self._models)
        if stored:
            _require_room(self.m, rows.size)
        self._begin()

        def task(chunk: Chunk) -> tuple[Outcomes | None, Rows, list[Tally]]:
            (time, event), tallies = self._outcomes(chunk, shift, scenario, rows)
            return (time, event) if stored else None, np.count_nonzero(event[:, dropouts], axis=1), tallies

        parts, events, tallies = zip(*map_chunks(task, self.m, self._batch, self._label), strict=True)
        take = partial(_stored, *join(parts)) if stored else partial(self._again, shift, scenario, rows)
        most = int(np.concatenate(events).max() + self.subjects.cohort.in_interval.sum())
        new = min(self._new_times(self._models, shift.gammas(np.atleast_2d(scenario)[:1])), most)
        return Draws(take, np.concatenate(events), new), _added(tallies)

    def resampled(self, shift: Shift, subjects: FrameSubjects) -> DataSets:
        """For the sampling variance: two completed data sets in a row for each bootstrap sample, with its counts."""
        _require_room(2 * self.m, len(subjects))
        self._resampler.begin(self._batch)

        def task(chunk: Chunk) -> list[Floats]:
            batch = self._resampler.batch(chunk)
            pair = [
                (*self._draw(self._models, imputation, shift, ONCE[0], chunk)[0][:2], batch.counts)
                for imputation in batch.imputations
            ]
            return [
                own_rows(subjects, _interleaved(chunk, *parts))[:, : len(subjects)] for parts in zip(*pair, strict=True)
            ]

        time, event, counts = join(map_chunks(task, self.m, self._batch, self._label))
        most = self._observed_times + self._new_times(self._models, shift.gammas(ONCE))
        return DataSets(subjects.sample, partial(_stored, time, event), 2 * self.m, most, self.progress, counts)

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        return self._prepared.effects(cause)

    @property
    def smoothed(self) -> bool:
        return any(model.smoothed for model in self._prepared.models)

    def describe(self) -> str:
        if self.variance == "sampling":
            return f"imputed twice in each of {self.m:,} bootstrap samples"
        return f"imputed {self.m:,} times"

    def _resamplers(self) -> list[Resampler]:
        return [self._resampler]

    def report(self, tallies: Sequence[Tally] | None) -> Report:
        entries, notes = self._prepared.report(tallies, self.m)
        return Report(redraw_entries(self._resamplers(), self.m) | dict(entries), notes)


def _interleaved(chunk: Chunk, *repeats: Floats) -> Floats:
    """The imputations of one sample next to each other, without the chunk's padding."""
    return np.stack(repeats, axis=1)[: chunk.size].reshape(-1, *repeats[0].shape[1:])


def _added(tallies: Sequence[list[Tally]]) -> list[Tally]:
    return jax.tree.map(lambda *counts: np.sum(counts, axis=0), *tallies)
