"""Gathering the finished chunks into a study."""

import itertools
import json
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsurv.arrays import Flags
from jaxsurv.simulation._job import Job, Outcome, Task
from jaxsurv.simulation._measures import succeeded
from jaxsurv.simulation._scoring import Aims
from jaxsurv.simulation._study import Study
from jaxsurv.simulation._targets import Target
from jaxsurv.simulation._truth import Truths


class Collector:
    """Chunks may come in any order, and each may hold only some of the methods."""

    def __init__(self, job: Job, truths: Truths, aims: Sequence[Aims], replicates: int) -> None:
        self._job, self._truths, self._names = job, truths, tuple(name for names, _ in job.methods for name in names)
        self._aims = [each._replace(targets=dict(each.targets)) for each in aims]
        self._filled = np.zeros((len(job.grid), replicates, len(job.methods)), bool)
        self._values = np.full((len(job.grid), replicates, len(self._names), len(job.estimands), 3), np.nan)
        self._truth = np.repeat(truths.values[:, None], replicates, axis=1)
        self._remarks: dict[int, dict[tuple[int, int], str]] = {}

    @property
    def finished(self) -> int:
        """How many data sets every method has analysed."""
        return int(self._filled.all(axis=2).sum())

    def missing(self) -> Iterator[Task]:
        """What is left to do, as of now."""
        return self._tasks(~self._filled)

    def _tasks(self, wanted: Flags) -> Iterator[Task]:
        for scenario, rows in enumerate(wanted):
            edges = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]
            for first, stop in itertools.pairwise(edges):
                methods, size = tuple(np.flatnonzero(rows[first]).tolist()), self._job.size
                for each in range(first, stop, size) if methods else ():
                    yield Task(scenario, each, min(each + size, stop), methods)

    def add(self, task: Task, outcome: Outcome) -> None:
        """Replicates beyond those asked for are passed over."""
        count = max(min(task.stop, self._filled.shape[1]) - task.first, 0)
        scenario, replicates = task.scenario, slice(task.first, task.first + count)
        rows = [self._names.index(name) for method in task.methods for name in self._job.methods[method][0]]
        self._values[scenario, replicates][:, rows] = outcome.values[:count]
        self._filled[scenario, replicates][:, list(task.methods)] = True
        if self._job.own_truth[scenario]:
            self._truth[scenario, replicates] = outcome.truth[:count]
        for place, row in np.argwhere(outcome.remarks[:count] != "").tolist():
            self._remarks.setdefault(rows[row], {})[scenario, task.first + place] = str(outcome.remarks[place, row])
        known = self._aims[scenario].targets
        for row, text in zip(rows, outcome.targets.tolist(), strict=True):
            if text and not known[self._names[row]]:
                known[self._names[row]] = tuple(each and Target(*each) for each in json.loads(text))  # type: ignore[index]

    def study(self) -> Study:
        """The result so far, with a warning for each method that failed or warned."""
        done, total, troubles = np.asarray(self._filled.all(axis=2)), self.finished, []
        failures = (done[:, :, None] & ~succeeded(self._values).all(axis=3)).sum(axis=(0, 1))
        for method, (name, failed) in enumerate(zip(self._names, failures, strict=True)):
            if failed:
                troubles.append(
                    f"{name!r} failed in {failed:,} of {total:,} replicates. Its measures are over the others alone."
                )
            if said := self._remarks.get(method):
                troubles.append(
                    f"{name!r} warned or refused in {len(said):,} of {total:,} replicates. The first: {said[min(said)]}"
                )
        return Study(
            title=f"{self._job.design.name}: performance over simulated data sets",
            methods=self._names,
            estimands=self._job.estimands,
            _grid=self._job.grid,
            _values=self._values,
            _truth=self._truth,
            _done=done,
            _truths=self._truths,
            _aims=self._aims,
            _troubles=tuple(troubles),
            _seed=self._job.seed,
            _design=self._job.design,
        )
