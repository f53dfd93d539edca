"""Sharing a study's tasks among the local devices or an executor's workers, and gathering what they give."""

import copy
import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jaxsurv.arrays import Flags
from jaxsurv.errors import JaxsurvError
from jaxsurv.runtime import (
    choose_chunk_size,
    device_memory,
    local_devices,
    on_accelerator,
    progress_bar,
    workers,
)
from jaxsurv.simulation._checkpoint import Checkpoint
from jaxsurv.simulation._design import Truths
from jaxsurv.simulation._job import Job, Task, TaskOutcome, compute_remotely
from jaxsurv.simulation._performance import succeeded
from jaxsurv.simulation._scoring import Aims
from jaxsurv.simulation._targets import TargetQuantity

MEMORY = 2**28
"""The bytes of working memory that a chunk may use on a CPU, by default."""
_MOST_REMOTE = 2000
"""How many tasks an executor is given at once."""


class Collector:
    """Every answer so far. Chunks may come in any order, and each may hold only some of the methods."""

    def __init__(self, job: Job, truths: Truths, aims: Sequence[Aims], replicates: int) -> None:
        self.job, self.truths, self.names = job, truths, tuple(name for names, _ in job.methods for name in names)
        self.aims = [aim._replace(targets=dict(aim.targets)) for aim in aims]
        self._filled = np.zeros((len(job.grid), replicates, len(job.methods)), bool)
        self.values = np.full((len(job.grid), replicates, len(self.names), len(job.estimands), 3), np.nan)
        self.truth = np.repeat(truths.values[:, None], replicates, axis=1)
        self._remarks: dict[int, dict[tuple[int, int], str]] = {}

    @property
    def done(self) -> Flags:
        """By scenario and replicate, whether every method has analysed that data set."""
        return np.asarray(self._filled.all(axis=2))

    @property
    def finished(self) -> int:
        """How many data sets every method has analysed."""
        return int(self.done.sum())

    def missing(self) -> Iterator[Task]:
        """Return the tasks that are left to do, as of now."""
        return self._tasks(~self._filled)

    def _tasks(self, wanted: Flags) -> Iterator[Task]:
        """Cut each run of replicates that lack the same methods into tasks of the job's size."""
        for scenario, rows in enumerate(wanted):
            edges = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]
            for first, stop in itertools.pairwise(edges):
                methods, size = tuple(np.flatnonzero(rows[first]).tolist()), self.job.size
                for start in range(first, stop, size) if methods else ():
                    yield Task(scenario, start, min(start + size, stop), methods)

    def add(self, task: Task, outcome: TaskOutcome) -> None:
        """Keep a task's answers. Replicates beyond those asked for are passed over."""
        count = max(min(task.stop, self._filled.shape[1]) - task.first, 0)
        scenario, replicates = task.scenario, slice(task.first, task.first + count)
        rows = [self.names.index(name) for method in task.methods for name in self.job.methods[method][0]]
        self.values[scenario, replicates][:, rows] = outcome.values[:count]
        self._filled[scenario, replicates][:, list(task.methods)] = True
        if self.job.own_truth[scenario]:
            self.truth[scenario, replicates] = outcome.truth[:count]
        for place, row in np.argwhere(outcome.remarks[:count] != "").tolist():
            self._remarks.setdefault(rows[row], {})[scenario, task.first + place] = str(outcome.remarks[place, row])
        known = self.aims[scenario].targets
        for row, text in zip(rows, outcome.targets.tolist(), strict=True):
            if text and not known[self.names[row]]:
                known[self.names[row]] = tuple(fields and TargetQuantity(*fields) for fields in json.loads(text))  # type: ignore[index]

    def troubles(self) -> Iterator[str]:
        """Yield a warning for each method that failed in some replicates, and for each that warned or refused."""
        total = self.finished
        failures = (self.done[:, :, None] & ~succeeded(self.values).all(axis=3)).sum(axis=(0, 1))
        for row, (name, failed) in enumerate(zip(self.names, failures, strict=True)):
            if failed:
                yield f"{name!r} failed in {failed:,} of {total:,} replicates. Its measures are over the others alone."
            if said := self._remarks.get(row):
                first = said[min(said)]
                yield f"{name!r} warned or refused in {len(said):,} of {total:,} replicates. The first: {first}"


def _submitter(job: Job, executor: Any, stack: ExitStack) -> tuple[Callable[[Task], "Future[TaskOutcome]"], int]:
    """Return a way to start a task, and how many to have started at once."""
    if executor is not None:
        sent = job
        if hasattr(executor, "get_executor"):
            # The job goes to Dask once, as the result of a task, which is run again if its worker is lost.
            sent, executor = executor.submit(copy.copy, job, pure=False), executor.get_executor(pure=False)
        return lambda task: executor.submit(compute_remotely, sent, task), _MOST_REMOTE
    devices = local_devices()
    # A plain Python method need not be safe in threads.
    count = max(len(devices), workers()) if np.all(job.batches) else 1
    threads, turn = stack.enter_context(ThreadPoolExecutor(count)), itertools.cycle(devices)

    def compute(task: Task, device: jax.Device | str | None) -> TaskOutcome:
        with jax.default_device(device):
            return job.compute(task)

    return lambda task: threads.submit(compute, task, next(turn)), 2 * count


def planned_for_devices(job: Job, replicates: int, memory: int, batch: int | None) -> Job:
    """Choose the job's batches. An accelerator takes its share of a scenario at once, unless a method is plain."""
    if not on_accelerator():
        return job.planned(memory, batch)
    memory = int(device_memory() / 4) if memory == MEMORY else memory
    size = batch or choose_chunk_size(1, -(-replicates // len(local_devices())))
    wide = dataclasses.replace(job, size=size).planned(memory, batch)
    return wide if np.all(wide.batches) else job.planned(memory, batch)


def compute_missing(collector: Collector, store: Checkpoint | None, executor: Any, title: str | None) -> None:
    """Compute every task that the collector lacks, and keep each as it finishes, even if another then fails.

    A progress bar is shown under `title`, if there is one.
    """
    tasks, running = collector.missing(), dict[Future[TaskOutcome], Task]()

    def keep(future: "Future[TaskOutcome]") -> int:
        outcome, task = future.result(), running.pop(future)
        if store:
            store.save(task, outcome)
        collector.add(task, outcome)
        return task.stop - task.first

    try:
        with ExitStack() as stack:
            advance = stack.enter_context(progress_bar(collector.done.size - collector.finished, title))
            submit, at_once = _submitter(collector.job, executor, stack)
            stack.callback(lambda: [future.cancel() for future in running])
            while True:
                running |= {submit(task): task for task in itertools.islice(tasks, at_once - len(running))}
                if not running:
                    return
                done = wait(running, return_when=FIRST_COMPLETED).done
                # After a failure the earlier tasks are awaited, so that every run gives the same error.
                failed = any(future.cancelled() or future.exception() for future in done)
                for future in [future for future in running if failed or future in done]:
                    advance(keep(future))
    except BaseException as error:
        for future in list(running):
            if future.done() and not future.cancelled() and not future.exception():
                keep(future)
        if not isinstance(error, CancelledError | BrokenExecutor):
            raise
        remedy = "the checkpoint has what was finished" if store else "with `checkpoint=`, finished work is kept"
        raise JaxsurvError(
            "The executor dropped the study's tasks, as it does when a cluster is restarted or closed, or a pool loses "
            f"a process. Run the study again; {remedy}."
        ) from error
