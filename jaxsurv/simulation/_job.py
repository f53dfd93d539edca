"""Computing some replicates of one scenario. A job can be sent to another process."""

import dataclasses
import functools
import json
import math
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsurv.arrays import Floats, Tree
from jaxsurv.errors import DataError, JaxsurvError, gathering_warnings
from jaxsurv.numerics import for_each
from jaxsurv.runtime import (
    Program,
    Static,
    choose_chunk_size,
    compiled,
    float64,
    join,
    on_accelerator,
    require_chunk,
    to_host,
)
from jaxsurv.simulation._design import Design, Scenario, describe, generate, trace_design
from jaxsurv.simulation._method import Method, NamedMethod, Plain, Ready, ResultRows, WrongShape, explain, tabulate


class Task(NamedTuple):
    """The replicates from `first` up to, and not including, `stop`."""

    scenario: int
    first: int
    stop: int
    methods: tuple[int, ...] = ()
    """Their places in the job."""


class TaskOutcome(NamedTuple):
    """What a task gives, with a row for each name of its methods."""

    values: Floats
    """(replicates, methods, estimands, 3): the estimate, its error, and its df, which is NaN if there is no error."""
    truth: Floats
    remarks: NDArray[np.str_]
    """(replicates, methods): the first warning or refusal of a plain method, or empty text."""
    targets: NDArray[np.str_]
    """(methods,): in JSON, what the results of a public function say that they are; or empty text."""


@compiled("method", "variants", "estimands")
def _method_once(
    key: Array, data: Tree, method: Static[Callable[..., object]], variants: int, estimands: tuple[str, ...]
) -> Array:
    answer = method.value[0](jax.random.wrap_key_data(key, impl="threefry2x32"), data)
    return tabulate(answer, variants, estimands, jnp)


@compiled("method", "variants", "estimands")
def method_batch(
    keys: Array, data: Tree, method: Static[Callable[..., object]], variants: int, estimands: tuple[str, ...]
) -> Array:
    """Apply one method on a batch of replicates. The method itself is traced once, whatever the size of the batch."""
    return for_each(
        lambda replicate: _method_once(*replicate, method=method, variants=variants, estimands=estimands), (keys, data)
    )


def _working_bytes(jaxpr: Any, largest: list[int]) -> int:
    """Return a rough measure of the memory in use at once: the few largest arrays that a program makes."""
    for equation in jaxpr.eqns:
        largest += [8 * math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                _working_bytes(inner, largest)
    largest[:] = sorted(largest)[-4:]
    return sum(largest)


def _checked(size: int, bytes_each: int, chosen: int | None) -> int:
    """Return a batch's size, and refuse one that the user chose and an accelerator cannot hold."""
    if chosen and on_accelerator():
        require_chunk(size, bytes_each, "Lower `chunk_size`.")
    return size


def _in_batches(function: Callable[..., Tree], size: int, *members: Tree) -> Tree:
    """Apply a batched function along the first axis. The last batch is filled up, so that all have one shape."""
    count, parts = len(jax.tree.leaves(members)[0]), []
    for first in range(0, count, size):
        rows = np.minimum(np.arange(first, first + size), count - 1)
        parts.append(to_host(function(*jax.tree.map(operator.itemgetter(rows), members)), count - first))
    return join(parts)


@dataclass(frozen=True)
class Job:
    """A design and its methods. Each method has one name, or several if it returns a row for each."""

    design: Design
    grid: Sequence[Scenario]
    estimands: tuple[str, ...]
    truths: Floats
    methods: Sequence[NamedMethod]
    seed: int
    size: int
    """Replicates in a task."""
    batches: Sequence[Sequence[int]] = ()
    """By scenario and method, how many replicates run at once; 0 for plain Python."""
    generated: Sequence[int] = ()
    """By scenario, how many data sets are generated at once."""
    own_truth: Sequence[bool] = ()
    """By scenario, whether each data set has an entry "truth"."""
    static: Sequence[Static[Method]] = ()
    """The methods as their programs take them, so that what planning has traced is not traced again."""
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _blame(
        self, names: tuple[str, ...], scenario: int, error: Exception, data: Tree, where: str = ""
    ) -> JaxsurvError:
        return DataError(f"In {describe(self.grid[scenario])}{where}, the method {names[0]!r} {explain(error, data)}")

    def planned(self, memory: int, batch: int | None) -> "Job":
        """Trace every method, so that a fault shows before any work, and choose how many replicates to run at once."""
        known: dict[str, list[int]] = {}
        batches, generated, own_truth = [], [], []
        static = [Static(method) for _, method in self.methods]
        for scenario, parameters in enumerate(self.grid):
            program, shapes = trace_design(self.design, parameters)
            own_truth.append("truth" in shapes[0])
            if "truth" in shapes[0] and shapes[0]["truth"].size != len(self.estimands):
                raise DataError(f"The design's entry 'truth' needs a value for each of {list(self.estimands)}.")
            if (signature := str(shapes)) not in known:
                known[signature] = [
                    self._batch(names, method, scenario, shapes, memory, batch)
                    for (names, _), method in zip(self.methods, static, strict=True)
                ]
            batches.append(known[signature])
            bytes_each = _working_bytes(program.jaxpr, [])
            generated.append(_checked(self._fitting(bytes_each, memory, batch), bytes_each, batch))
        return dataclasses.replace(self, batches=batches, generated=generated, own_truth=own_truth, static=static)

    def _fitting(self, bytes_each: int, memory: int, chosen: int | None) -> int:
        """Return how many replicates to run at once, when one needs this many bytes."""
        return chosen or min(choose_chunk_size(bytes_each, self.size), max(memory // bytes_each, 1), self.size)

    def _batch(
        self,
        names: tuple[str, ...],
        static: Static[Method],
        scenario: int,
        shapes: Tree,
        memory: int,
        batch: int | None,
    ) -> int:
        """Trace one method, and return how many replicates it takes at once, or 0 if it must run as plain Python."""
        (method,) = static.value
        if isinstance(method, Plain):
            return 0

        def trace(program: Program, *leading: int) -> Jaxpr:
            data, key = jax.tree.map(lambda one: jax.ShapeDtypeStruct((*leading, *one.shape[1:]), one.dtype), shapes)
            return program.jaxpr(key, data, method=static, variants=len(names), estimands=self.estimands)

        try:
            bytes_each = _working_bytes(trace(_method_once), [])
            trace(method_batch, size := self._fitting(bytes_each, memory, batch))
        except Exception as error:
            if isinstance(error, WrongShape) or isinstance(method, Ready):
                raise self._blame(names, scenario, error, shapes[0]) from error
            return 0
        return _checked(size, bytes_each, batch)

    def _unbatched(
        self, names: tuple[str, ...], method: Method, task: Task, data: Tree, keys: NDArray[np.uint32]
    ) -> tuple[Floats, list[str], list[str]]:
        """Run a method on one replicate at a time. Return its values, its first warning in each, and its targets."""
        function = method.function if isinstance(method, Plain) else method
        values, remarks = np.full((task.stop - task.first, len(names), len(self.estimands), 3), np.nan), []
        targets = [""] * len(names)
        for place in range(len(values)):
            with float64(), gathering_warnings() as said:
                try:
                    replicate = jax.tree.map(lambda leaf, k=place: leaf[k].copy(), data)
                    answer = function(jax.random.wrap_key_data(keys[place], impl="threefry2x32"), replicate)
                    if isinstance(answer, ResultRows):
                        answer, stated = answer.arranged(len(names), self.estimands)
                        targets = [json.dumps(stated_row) if any(stated_row) else "" for stated_row in stated]
                    values[place] = tabulate(answer, len(names), self.estimands, np)
                except Exception as error:
                    if isinstance(error, WrongShape) or not isinstance(error, JaxsurvError):
                        where = f", replicate {task.first + place}"
                        raise self._blame(names, task.scenario, error, data, where) from error
                    said.insert(0, str(error))
            remarks.append(said[0][:300] if said else "")
        return values, remarks, targets

    def data(self, task: Task) -> tuple[Tree, NDArray[np.uint32]]:
        """Simulate a task's data sets, and the key that every method gets for each."""
        draw = functools.partial(generate, self.design, self.grid[task.scenario], self.seed)
        return _in_batches(draw, self.generated[task.scenario], np.arange(task.first, task.stop, dtype=np.uint32))

    def compute(self, task: Task) -> TaskOutcome:
        """Apply the task's methods on the same data sets."""
        count, (data, keys) = task.stop - task.first, self.data(task)
        batches, values, remarks, targets = self.batches[task.scenario], [], [], []
        # Each task begins with another method, so that threads compile different programs side by side.
        first = int(len(task.methods) * (0.618 * (task.first // self.size + task.scenario) % 1))
        batched = {}
        for place in filter(batches.__getitem__, task.methods[first:] + task.methods[:first]):
            static, variants = self.static[place], len(self.methods[place][0])
            apply = functools.partial(method_batch, method=static, variants=variants, estimands=self.estimands)
            batched[place] = _in_batches(apply, batches[place], keys, data)
        for place in task.methods:
            names, method = self.methods[place]
            if place in batched:
                answers, said, aimed = batched[place], [""] * count, [""] * len(names)
            else:
                answers, said, aimed = self._unbatched(names, method, task, data, keys)
            values.append(answers)
            remarks += [said] * len(names)
            targets += aimed
        truth = data["truth"].reshape(count, -1) if "truth" in data else self.truths[task.scenario]
        truth = np.broadcast_to(truth, (count, len(self.estimands))).astype(float)
        return TaskOutcome(np.concatenate(values, axis=1), truth, np.array(remarks).T, np.array(targets))


_RECEIVED: dict[str, Job] = {}


def compute_remotely(job: Job, task: Task) -> TaskOutcome:
    """Compute a task in a worker, which keeps its first copy of the job: a new copy would be compiled again."""
    while len(_RECEIVED) > 4:
        _RECEIVED.pop(next(iter(_RECEIVED)), None)
    return _RECEIVED.setdefault(job.identity, job).compute(task)
