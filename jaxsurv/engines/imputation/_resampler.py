"""Fitting an assumption's models to bootstrap samples, once."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.core import FEWEST_CLUSTERS, Fitted, FrameSubjects, Grouping, Model, Subjects, standing_for_units
from jaxsurv.data import Level
from jaxsurv.engines.imputation._completion import own_rows
from jaxsurv.errors import if_settable, spelt
from jaxsurv.estimators.standard import Bootstrap, Redraws
from jaxsurv.numerics import group_sums
from jaxsurv.runtime import Chunk, on_device

_MOST_KEPT = 2**24
"""Imputations × subjects. Beyond it the fits are not kept, and each question makes them again."""


class Imputation(NamedTuple):
    """All that is random in one model's part of a chunk of imputations. It serves every γ."""

    fits: Fitted
    exponentials: Array
    """Of shape (chunk, rows, draws)."""


class Batch(NamedTuple):
    """A chunk of bootstrap samples."""

    imputations: list[list[Imputation]]
    """For each imputation of a sample, and then for each model."""
    counts: AnyArray | None


def sampled_within(subjects: Subjects, pools: Sequence[str], within: Sequence[str] = ()) -> Grouping:
    """Return the groups within which the bootstrap stays: those of the models' `pools`, and of the user's columns.

    With clusters, strata of a few each would make the variance too small. In place of the `pools` come the arms, if
    those were given to whole clusters, so that no sample lacks one.
    """
    if (cohort := subjects.cohort).cluster is None:
        return subjects.groups(list(dict.fromkeys([*pools, *within])))
    arms = subjects.groups([name for name in subjects.compared or subjects.presumed_arm() if name not in within])
    whole = ((arms.codes == arms.codes[cohort.cluster]) | (cohort.weight == 0)).all()
    sizes = group_sums(1.0 * standing_for_units(cohort), arms.codes, arms.count)
    kept = whole & ((sizes == 0) | (sizes >= FEWEST_CLUSTERS / 2)).all()
    return subjects.groups(within).cross(dataclasses.replace(arms, codes=arms.codes * kept))


def _bootstrap(subjects: Subjects, pools: Grouping, levels: Sequence[Level], seed: int, uniforms: int) -> Bootstrap:
    assert subjects.sample is not None
    codes = pools.codes[: len(subjects.sample)]
    if isinstance(subjects, FrameSubjects) and subjects.rowwise.clusters is not None:
        _, first, units = np.unique(subjects.rowwise.clusters, return_index=True, return_inverse=True)
        return Bootstrap(codes[first], subjects.sample.event, levels, seed, uniforms, units, apart=True)
    if not isinstance(subjects, FrameSubjects) or subjects.rowwise.ids is None:
        return Bootstrap(codes, subjects.sample.event, levels, seed, uniforms)
    _, first, units = np.unique(subjects.rowwise.ids, return_index=True, return_inverse=True)
    last = subjects.rowwise.last(subjects.sample.time)[first]
    return Bootstrap(codes[last], subjects.sample.event, levels, seed, uniforms, units)


def _in_whole(level: Level, model: Model, size: int) -> Level:
    if model.subjects.rows is None:
        return level
    return Level(level.description, np.isin(np.arange(size), model.subjects.rows[level.rows]))


class Resampler:
    """All the models share their samples, which stay within every column that any of them names, and `within`."""

    def __init__(
        self, subjects: FrameSubjects, models: Sequence[Model], within: Sequence[str], seed: int, m: int, repeats: int
    ) -> None:
        self._models, self._seed, self._repeats = models, np.int64(seed), repeats
        self._kept: dict[int, Batch] = {}
        self._keeps, self.redraws = m * repeats * len(subjects) <= _MOST_KEPT, dict[int, Redraws]()
        self._begun, self._lock = False, threading.Lock()
        pools = sampled_within(subjects, [name for model in models for name in model.pools], within)
        if subjects.cohort.cluster is not None:
            codes = subjects.groups(within).codes
            crosses = codes != codes[subjects.cohort.cluster]
            subjects.refuse(crosses, f"{spelt('bootstrap_by')} changes within a cluster", "Whole clusters are drawn.")
        levels = [_in_whole(level, model, len(subjects)) for model in models for level in model.levels]
        draws = repeats * max((model.draws for model in models), default=1)
        self._bootstrap = _bootstrap(subjects, pools, levels, seed, draws)

    def begin(self, batch: int) -> None:
        """Fit the observed data, if that is still to do."""
        with self._lock:
            if not self._begun:
                for model in self._models:
                    model.begin(batch)
                self._begun = True

    def _draw(self, chunk: Chunk) -> tuple[Batch, Redraws]:
        def fit_all(counts: AnyArray) -> tuple[list[Fitted], dict[int, str]]:
            every, causes = [], dict[int, str]()
            for model in self._models:
                model_counts = own_rows(model.subjects, counts)
                fits, failed = model.fit_samples(model_counts, chunk.members, self._seed)
                every.append(fits)
                causes |= {
                    place: model.why(fits, np.asarray(model_counts), place) for place in np.flatnonzero(failed).tolist()
                }
            return every, causes

        counts, uniform, fits, redraws = self._bootstrap.draw(chunk, fit_all)
        imputations = [
            [
                Imputation(fitted, on_device(own_rows(model.subjects, exponentials[..., : model.draws], 1.0)))
                for model, fitted in zip(self._models, fits, strict=True)
            ]
            for exponentials in np.split(-np.log(np.asarray(uniform)), self._repeats, axis=2)
        ]
        return Batch(imputations, counts if self._repeats > 1 else None), redraws

    def batch(self, chunk: Chunk, *, keep: bool = True) -> Batch:
        """Pass keep=False for a chunk that is not one of the usual division."""
        first = int(chunk.members[0])
        if keep and first in self._kept:
            return self._kept[first]
        batch, redraws = self._draw(chunk)
        if keep:
            self.redraws[first] = redraws
        if keep and self._keeps:
            self._kept[first] = batch
        return batch


def redraw_entries(resamplers: Sequence[Resampler], m: int) -> dict[str, object]:
    """Return the diagnostics of m imputations. It warns of any redraw, and raises if there were too many."""
    redraws = [one.redraws[first] for one in resamplers for first in sorted(one.redraws)]
    within = f"Merge rare levels, remove the term, or resample within it with {spelt('bootstrap_by')}."
    remedy = if_settable("bootstrap_by", within, "Merge rare levels, or remove the term.")
    return Redraws.total(redraws, m, remedy).entries()
