"""Running a study: on the local devices, or through an executor."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np

from jaxsurv.data import read_seed, whole_number
from jaxsurv.errors import DataError, JaxsurvError, JaxsurvWarning, gathering_warnings, keeps_warnings, spelt
from jaxsurv.runtime import (
    choose_chunk_size,
    device_memory,
    local_devices,
    on_accelerator,
    progress_bar,
    require_memory,
    workers,
)
from jaxsurv.simulation._checkpoint import Checkpoint
from jaxsurv.simulation._collector import Collector
from jaxsurv.simulation._design import Design
from jaxsurv.simulation._job import Job, Outcome, Task, compute_remotely
from jaxsurv.simulation._method import Methods, read_methods
from jaxsurv.simulation._scoring import find_aims
from jaxsurv.simulation._study import Study
from jaxsurv.simulation._truth import find_truths

_TASK, _MEMORY, _MOST_RESULTS, _MOST_REMOTE = 50, 2**28, 10**8, 2000


def _submitter(job: Job, executor: Any, stack: ExitStack) -> tuple[Callable[[Task], "Future[Outcome]"], int]:
    """A way to start a task, and how many to have started at once."""
    if executor is not None:
        pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        return lambda task: pool.submit(compute_remotely, job, task), _MOST_REMOTE
    devices = local_devices()
    # A plain Python method need not be safe in threads.
    count = max(len(devices), workers()) if np.all(job.batches) else 1
    threads, turn = stack.enter_context(ThreadPoolExecutor(count)), itertools.cycle(devices)

    def compute(task: Task, device: jax.Device | str | None) -> Outcome:
        with jax.default_device(device):
            return job.compute(task)

    return lambda task: threads.submit(compute, task, next(turn)), 2 * count


def _planned(job: Job, replicates: int, memory: int, batch: int | None) -> Job:
    """An accelerator takes its share of a scenario at once, unless a method runs on the host."""
    if not on_accelerator():
        return job.planned(memory, batch)
    memory = int(device_memory() / 4) if memory == _MEMORY else memory
    size = batch or choose_chunk_size(1, -(-replicates // len(local_devices())))
    wide = dataclasses.replace(job, size=size).planned(memory, batch)
    return wide if np.all(wide.batches) else job.planned(memory, batch)


@keeps_warnings
def run(
    design: Design,
    methods: Methods,
    replicates: int = 1000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    chunk_size: int | None = None,
    memory: int = _MEMORY,
    progress: bool = True,
) -> Study:
    """Apply every method to the same simulated data sets, in every scenario.

    Args:
        design: What to simulate.
        methods: A dict from names to methods. A method is a function `(key, data)` that returns the estimates and
            their standard errors (or None), and perhaps their degrees of freedom: each an array in the order of the
            design's truth, or a dict by estimand. NaN marks a failure. Under a tuple of names, it has a row for each.
        replicates: Data sets in each scenario.
        seed: With the design's name, the scenario and the replicate's number, it fixes all the random numbers.
        executor: A `dask.distributed` client, or a `concurrent.futures` executor. By default the chunks are shared
            among the local JAX devices.
        checkpoint: A folder in which each finished chunk is kept. A rerun, or a longer run, does only what is missing.
            So does a run with more methods, or with another truth.
        chunk_size: How many replicates run at once. By default it follows from `memory`.
        memory: About how many bytes of working memory a chunk may use. On an accelerator, the default stands for a
            quarter of what is free there.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        Every answer, with the measures of performance. If the run is interrupted or fails, the exception has the
        finished replicates as `.study`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm = jnp.arange(200) % 2
        ...     return generators.observe(generators.proportional_times(key, -0.5 * arm), end=1.0) | {"covariates": arm}
        >>> study = run(Design(trial, truth={"arm": -0.5}), {"Cox": methods.Cox()}, replicates=200)
        >>> study.summary()["mean"].round(1).item()
        -0.5
    """
    if not isinstance(design, Design):
        raise DataError("`design` must be a js.simulation.Design(generate, truth).")
    if executor is not None and not hasattr(executor, "submit"):
        raise DataError("`executor` must be a dask.distributed Client, or a concurrent.futures executor.")
    replicates, memory = whole_number("replicates", replicates, 2, 10**8), whole_number("memory", memory, 1)
    batch = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, 100_000)
    grid, (named, declared) = design.grid(), read_methods(methods)
    seed, truths = read_seed(seed), find_truths(design, grid, replicates)
    if (results := replicates * truths.values.size * sum(len(names) for names, _ in named)) > _MOST_RESULTS:
        raise DataError(
            f"The study has {results:,} results, and the limit is {_MOST_RESULTS:,}. Lower {spelt('replicates')}."
        )
    require_memory(32 * results, f"A study with {results:,} results", f"Lower {spelt('replicates')}.")
    job = Job(design, grid, truths.names, truths.values, named, seed, batch or _TASK)
    job = _planned(job, replicates, memory, batch)
    if truths.errors is not None and any(job.own_truth):
        raise DataError("The design's entry 'truth' would override the truth that is computed. Leave one of them out.")
    collector = Collector(job, truths, find_aims(job, declared), replicates)
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    for task, outcome in store.load() if store else ():
        collector.add(task, outcome)
    tasks, running = collector.missing(), dict[Future[Outcome], Task]()

    def keep(future: "Future[Outcome]") -> int:
        outcome, task = future.result(), running.pop(future)
        if store:
            store.save(task, outcome)
        collector.add(task, outcome)
        return task.stop - task.first

    try:
        if store:
            store.refuse_mixing(collector.missing())
        with ExitStack() as stack:
            advance = stack.enter_context(
                progress_bar(len(grid) * replicates - collector.finished, design.name if progress else None)
            )
            submit, at_once = _submitter(job, executor, stack)
            stack.callback(lambda: [future.cancel() for future in running])
            while True:
                running |= {submit(task): task for task in itertools.islice(tasks, at_once - len(running))}
                if not running:
                    return collector.study()._checked()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    advance(keep(future))
    except BaseException as error:
        for future in [each for each in running if each.done() and not each.cancelled() and not each.exception()]:
            keep(future)
        if not isinstance(error, CancelledError | BrokenExecutor):
            _attach_finished(error, collector)
            raise
        remedy = "the checkpoint has what was finished" if store else "with `checkpoint=`, finished work is kept"
        dropped = JaxsurvError(
            "The executor dropped the study's tasks, as it does when a cluster is restarted or closed, or a pool loses "
            f"a process. Run the study again; {remedy}."
        )
        _attach_finished(dropped, collector)
        raise dropped from error


def _attach_finished(error: BaseException, collector: Collector) -> None:
    if collector.finished:
        with gathering_warnings() as said:  # They are kept on the study, and must not hide the error.
            study = collector.study()._checked()
        error.study = dataclasses.replace(study, warnings=tuple(map(JaxsurvWarning, said)))  # type: ignore[attr-defined]
        error.add_note(f"{collector.finished:,} finished replicates are in this exception's .study.")
