"""Whether each method is scored against what it estimates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Floats
from jaxsurv.data import listing
from jaxsurv.errors import warn
from jaxsurv.runtime import float64
from jaxsurv.simulation._design import Scenario, Truths, declared_targets, describe, shapes_in
from jaxsurv.simulation._job import Job, Task
from jaxsurv.simulation._method import CurveMethod, Data, Ready
from jaxsurv.simulation._targets import Targets, mismatches

_LOOKED_AT = 50
"""So many data sets show whether a declared survival is far out."""


class Aims(NamedTuple):
    """What the methods estimate in one scenario."""

    targets: Mapping[str, Targets]
    survival: Floats | None = None
    """If a method reads curves, the uncensored share alive at each of "times", and how far out that may be."""


def _traced_targets(method: Ready, job: Job, scenario: int, times: Floats | None) -> Targets:
    """Ask a ready method what it estimates, on a traced data set whose "times" are known."""
    asked: list[Targets] = []

    def look(data: Data) -> None:
        asked.append(method._targets(data if times is None else {**data, "times": cast(Array, times)}))

    with float64():
        jax.eval_shape(jax.vmap(look), shapes_in(job.design, job.grid[scenario])[0])
    return asked[0]


def _curves(job: Job, scenario: int) -> tuple[Floats, Floats | None]:
    """Return the times at which curves are read, with NaN for one that varies, and `Aims.survival`."""
    data = job.data(Task(scenario, 0, _LOOKED_AT))[0]
    times = data["times"].reshape(_LOOKED_AT, -1)
    fixed = np.where((times == times[0]).all(axis=0), times[0], np.nan)
    if "full_time" not in data or "truth" in data:
        return fixed, None
    alive = np.mean(data["full_time"][:, :, None] > times[:, None], axis=1)
    return fixed, np.array([alive.mean(axis=0), 0.02 + 6 * alive.std(axis=0) / np.sqrt(_LOOKED_AT)])


def find_aims(job: Job, declared: Mapping[str, object]) -> list[Aims]:
    """Return what the methods estimate in each scenario. What a user has `declared` overrides a method's own word."""
    aims, traced, count = [], dict[object, Targets](), len(job.estimands)
    for place, scenario in enumerate(job.grid):
        reads_curves = any(isinstance(method, CurveMethod) for _, method in job.methods)
        times, survival = _curves(job, place) if reads_curves else (None, None)
        targets, signature = dict[str, Targets](), (str(shapes_in(job.design, scenario)), str(times))
        for names, method in job.methods:
            if names[0] in declared:
                traced[names, signature] = declared_targets(
                    declared[names[0]], len(job.estimands), job.design, scenario
                )
            elif isinstance(method, Ready) and (names, signature) not in traced:
                traced[names, signature] = _traced_targets(method, job, place, times)
            stated = traced.get((names, signature), ())
            targets |= dict.fromkeys(names, stated if len(stated) == count else ())
        fits = survival is not None and survival.shape[1] == count
        aims.append(Aims(targets, survival if fits else None))
    return aims


def warn_of_mismatches(truths: Truths, aims: Sequence[Aims], grid: Sequence[Scenario]) -> None:
    """Warn once of each method that is scored against something that it does not estimate."""
    faults: dict[str, str] = {}
    for values, targets, aim in zip(truths.values, truths.targets, aims, strict=True):
        for method, reason in mismatches(truths.names, targets, values, aim.targets):
            faults.setdefault(method, reason)
    for reason in faults.values():
        warn(f"{reason} Bias and coverage need one target: methods.Analysis joins any assumption to any estimand.")
    for scenario, values, aim in zip(grid, truths.values, aims, strict=True):
        if faults or aim.survival is None or not (far := np.abs(values - aim.survival[0]) > aim.survival[1]).any():
            continue
        warn(
            f'In {describe(scenario)}, a method estimates the survival at "times", which is about '
            f"{listing(aim.survival[0][far].round(3))} in the uncensored data, but the truth is given as "
            f"{listing(values[far].round(3))}. Check that the truth is that survival."
        )
        return
