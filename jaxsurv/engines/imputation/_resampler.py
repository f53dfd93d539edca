"""Fitting an assumption's models to bootstrap samples, once."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.core import FrameSubjects, Model, Replicates, Subjects
from jaxsurv.data import Level
from jaxsurv.engines.imputation._completion import own_rows
from jaxsurv.errors import if_settable, spelt
from jaxsurv.estimators.standard import Bootstrap, Redraws, Resampled, group_seed
from jaxsurv.runtime import Chunk

_MOST_KEPT = 2**24
"""Imputations × subjects. Beyond it the fits are not kept, and each question makes them again."""


class Batch(NamedTuple):
    """A chunk of bootstrap samples."""

    lifetimes: list[list[Tree]]
    """For each imputation of a sample, and then for each model."""
    counts: AnyArray | None
    """Of the whole cohort, if all the models share them."""


def _bootstrap(
    subjects: Subjects, pools: Sequence[str], levels: Sequence[Level], seed: int, uniforms: int
) -> Bootstrap:
    assert subjects.sample is not None
    codes = subjects.groups(list(dict.fromkeys(pools))).codes[: len(subjects.sample)]
    if not isinstance(subjects, FrameSubjects) or subjects.rowwise.ids is None:
        return Bootstrap(codes, subjects.sample.event, levels, seed, uniforms)
    _, first, units = np.unique(subjects.rowwise.ids, return_index=True, return_inverse=True)
    last = subjects.rowwise.last(subjects.sample.time)[first]
    return Bootstrap(codes[last], subjects.sample.event, levels, seed, uniforms, units)


def _fit(model: Model, counts: AnyArray) -> tuple[Tree, dict[int, str]]:
    fits = model.fit(counts)
    failed = np.flatnonzero(model.failed(fits)).tolist()
    return fits, {place: model.explain(fits, np.asarray(counts), place) for place in failed}


def _in_whole(level: Level, model: Model, size: int) -> Level:
    if model.subjects.rows is None:
        return level
    return Level(level.description, np.isin(np.arange(size), model.subjects.rows[level.rows]))


class Resampler:
    """One assumption's models have no subject in common, so each draws its own samples.

    They are `shared` where the models of several assumptions see the same subjects, or the analysis needs the counts.
    """

    def __init__(
        self,
        subjects: FrameSubjects,
        models: Sequence[Model],
        within: Sequence[str],
        seed: int,
        m: int,
        repeats: int,
        shared: bool,
    ) -> None:
        self._models, self._seed, self._repeats = models, seed, repeats
        self._kept: dict[int, Batch] = {}
        self._keeps, self._redraws = m * repeats * len(subjects) <= _MOST_KEPT, dict[int, list[Redraws]]()
        self._begun, self._lock, self._shared, self._own = False, threading.Lock(), None, []
        schemes = [model.scheme for model in models]
        if shared:
            pools = [*(name for scheme in schemes for name in scheme.pools), *within]
            levels = [_in_whole(level, model, len(subjects)) for model in models for level in model.scheme.levels]
            uniforms = repeats * max((scheme.uniforms for scheme in schemes), default=1)
            self._shared = _bootstrap(subjects, pools, levels, seed, uniforms)
            return
        for model, scheme in zip(models, schemes, strict=True):
            own_seed = seed if scheme.stream is None else group_seed(seed, scheme.stream)
            self._own.append(
                _bootstrap(model.subjects, [*scheme.pools, *within], scheme.levels, own_seed, scheme.uniforms)
            )

    def begin(self, batch: int) -> None:
        """Fit the observed data, if that is still to do."""
        with self._lock:
            if not self._begun:
                for model in self._models:
                    model.begin(batch)
                self._begun = True

    def _lifetimes(self, model: Model, chunk: Chunk, counts: AnyArray, uniform: AnyArray, fits: Tree) -> Tree:
        return model.lifetimes(Replicates(chunk.members, np.int64(self._seed), counts, uniform, fits))

    def _separately(self, chunk: Chunk) -> tuple[Batch, list[Redraws]]:
        samples: list[Resampled] = [
            bootstrap.draw(chunk, lambda counts, model=model: _fit(model, counts))  # type: ignore[misc]
            for model, bootstrap in zip(self._models, self._own, strict=True)
        ]
        lifetimes = [
            self._lifetimes(model, chunk, *each[:3]) for model, each in zip(self._models, samples, strict=True)
        ]
        return Batch([lifetimes], None), [each.redraws for each in samples]

    def _together(self, chunk: Chunk, bootstrap: Bootstrap) -> tuple[Batch, list[Redraws]]:
        def fit_all(counts: Floats) -> tuple[list[Tree], dict[int, str]]:
            found = [_fit(model, own_rows(model.subjects, counts)) for model in self._models]
            return [fits for fits, _ in found], {place: why for _, causes in found for place, why in causes.items()}

        counts, uniform, fits, redraws = bootstrap.draw(chunk, fit_all)
        lifetimes: list[list[Tree]] = []
        for share in np.split(np.asarray(uniform), self._repeats, axis=2):
            lifetimes.append([])
            for model, own in zip(self._models, fits, strict=True):
                drawn = own_rows(model.subjects, share[..., : model.scheme.uniforms], 0.5)
                lifetimes[-1].append(self._lifetimes(model, chunk, own_rows(model.subjects, counts), drawn, own))
        return Batch(lifetimes, counts), [redraws]

    def batch(self, chunk: Chunk, *, keep: bool = True) -> Batch:
        """Pass keep=False for a chunk that is not one of the usual division."""
        first = int(chunk.members[0])
        if keep and first in self._kept:
            return self._kept[first]
        batch, redraws = self._separately(chunk) if self._shared is None else self._together(chunk, self._shared)
        if keep:
            self._redraws[first] = redraws
        if keep and self._keeps:
            self._kept[first] = batch
        return batch


def redraw_entries(resamplers: Sequence[Resampler], m: int) -> dict[str, object]:
    """For the diagnostics of m imputations. It warns of any redraw, and raises if there were too many."""
    redraws = [each for one in resamplers for first in sorted(one._redraws) for each in one._redraws[first]]
    within = f"Merge rare levels, remove the term, or resample within it with {spelt('bootstrap_by')}."
    remedy = if_settable("bootstrap_by", within, "Merge rare levels, or remove the term.")
    return Redraws.total(redraws, m * max(len(resamplers[0]._own), 1), remedy).entries()
