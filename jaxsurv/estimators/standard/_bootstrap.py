"""Bootstrap samples, drawn again when a model cannot be fitted to them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Codes, Flags, Floats, Rows, Tree
from jaxsurv.data import Level, plural, row_counts, whole_number
from jaxsurv.errors import ConvergenceError, warn
from jaxsurv.numerics import MAX_ATTEMPTS, Pools, replicate_key, resample
from jaxsurv.runtime import Chunk, compiled, each_chunk, join, map_chunks, on_device, pad, padded_rows, to_host

_REMEDY = "Merge rare levels, or remove the term."
_MOST_RESAMPLES = 1_000_000
_SPARE_REDRAWS = 20
Fitter = Callable[[AnyArray], tuple[Tree, dict[int, str]]]


@compiled("draws")
def _resample_batch(seed: Array, members: Array, attempts: Array, pools: Pools, draws: int) -> tuple[Array, Array]:
    return jax.vmap(lambda index, attempt: resample(replicate_key(seed, index, attempt), pools, draws))(
        members, attempts
    )


def read_resamples(resamples: object) -> int:
    """The number of bootstrap samples behind a standard error."""
    return whole_number("resamples", resamples, 2, _MOST_RESAMPLES)


def group_seed(seed: int, group: int) -> int:
    """A seed for each group that is resampled on its own, so that no two share their random numbers."""
    return int(np.random.SeedSequence([seed % 2**64, group]).generate_state(1, np.uint64).view(np.int64)[0])


def make_pools(groups: Codes) -> Pools:
    """The bootstrap stays within these groups."""
    sizes = np.bincount(groups)
    parts = np.argsort(groups, kind="stable"), (np.cumsum(sizes) - sizes)[groups], sizes[groups]
    return Pools(*on_device([pad(part.astype(np.int32), padded_rows(groups.size)) for part in parts]))


@dataclass
class Redraws:
    """Why samples were drawn again."""

    causes: Counter[str] = field(default_factory=Counter)
    failed_fits: int = 0

    @classmethod
    def total(cls, parts: Sequence["Redraws"], m: int, remedy: str = _REMEDY) -> "Redraws":
        """Add up the chunks, and report: a warning for any redraw, and an error if they outnumber the samples kept."""
        whole = cls(sum((part.causes for part in parts), Counter()), sum(part.failed_fits for part in parts))
        count = whole.causes.total()
        summary = f"{count:,} of {count + m:,} bootstrap samples could not be used and were drawn again: {whole}."
        if count > max(m, _SPARE_REDRAWS):
            raise ConvergenceError(f"{summary} That is more than half, so the rest would not be typical. {remedy}")
        if count:
            warn(f"{summary} The result understates the uncertainty in those terms. {remedy}")
        return whole

    def __str__(self) -> str:
        ranked = sorted(self.causes.items(), key=lambda item: (-item[1], item[0]))
        return "; ".join(f"in {plural(count, 'draw')}, {cause}" for cause, count in ranked[:4])

    def entries(self) -> dict[str, object]:
        """Return the counts that go in a result's `.diagnostics`."""
        causes = dict(sorted(self.causes.items()))
        return {"redrawn_samples": self.causes.total(), "failed_fits": self.failed_fits, "redraw_causes": causes}


class Resampled(NamedTuple):
    """A chunk of usable bootstrap samples."""

    counts: AnyArray
    uniform: AnyArray
    fits: Tree
    redraws: Redraws


class Bootstrap:
    """Draws samples within groups, each from a key of its own."""

    def __init__(
        self,
        groups: Codes,
        event: Flags,
        levels: Sequence[Level],
        seed: int,
        draws: int = 1,
        units: Rows | None = None,
        apart: bool = False,
    ) -> None:
        """A sample is usable only if each of `levels` has an event in it. Each row also gets `draws` uniforms.

        If rows are drawn together, `groups` are those of the subjects, and `units` give each row's subject. Rows that
        are `apart` are different subjects of one cluster, and each has uniforms of its own.
        """
        self._rows = make_pools(np.zeros(event.size, np.int32)) if apart else None
        self._units = None if units is None else (pad(units, padded_rows(units.size)), row_counts(units.size))
        self._pools, self._seed, self._draws = make_pools(groups), np.int64(seed), draws
        # A level with 50 events loses them all once in 10^21 samples, and the fit would catch it then.
        self._levels = [level for level in levels if np.count_nonzero(level.rows & event) < 50]
        self._events = np.flatnonzero(event)
        self._members = np.array([level.rows[self._events] for level in self._levels], bool)

    @classmethod
    def of_all(cls, event: Flags, levels: Sequence[Level], seed: int, draws: int = 1) -> "Bootstrap":
        """Resample all the rows as one group."""
        return cls(np.zeros(event.size, np.int32), event, levels, seed, draws)

    def _lost_levels(self, counts: Floats) -> dict[int, str]:
        """A quick test for the usual cause of an infinite coefficient, which would hold up its whole chunk."""
        causes: dict[int, str] = {}
        for level, members in zip(self._levels, self._members, strict=True):
            for place in np.flatnonzero(~counts[:, self._events[members]].any(axis=1)):
                present = counts[place, : level.rows.size][level.rows].any()
                problem = "has no event" if present else "is absent"
                causes.setdefault(int(place), f"level {level.description} {problem}")
        return causes

    def draw(self, chunk: Chunk, fit: Fitter) -> Resampled:
        """`fit(counts)` gives the chunk's fits, and the cause for each member whose fit failed."""
        attempts, redraws = np.zeros_like(chunk.members), Redraws()
        while True:
            counts, uniform = _resample_batch(self._seed, chunk.members, attempts, self._pools, draws=self._draws)
            if self._units is not None:
                units, real = self._units
                counts, uniform = np.asarray(counts)[:, units] * real, np.asarray(uniform)[:, units]
            if self._rows is not None:
                uniform = _resample_batch(~self._seed, chunk.members, attempts, self._rows, draws=self._draws)[1]
            causes = self._lost_levels(np.asarray(counts))
            if not causes:
                fits, causes = fit(counts)
                if not causes:
                    return Resampled(counts, uniform, fits, redraws)
                redraws.failed_fits += sum(place < chunk.size for place in causes)
            redraws.causes.update(cause for place, cause in causes.items() if place < chunk.size)
            attempts = attempts + np.isin(np.arange(attempts.size), list(causes))
            if attempts.max() == MAX_ATTEMPTS:
                raise ConvergenceError(f"{MAX_ATTEMPTS} bootstrap samples in a row were unusable: {redraws}. {_REMEDY}")

    def map(
        self, fit: Fitter, finish: Callable[[Resampled], Tree], total: int, size: int, label: str | None
    ) -> tuple[Tree, list[Redraws]]:
        """What `finish` makes of each of `total` usable samples, on the host and along the first axis."""

        def task(chunk: Chunk) -> tuple[Tree, Redraws]:
            drawn = self.draw(chunk, fit)
            return to_host(finish(drawn), chunk.size), drawn.redraws

        parts, redraws = zip(*map_chunks(task, total, size, label), strict=True)
        return join(parts), list(redraws)

    def total(
        self, fit: Fitter, sums: Callable[[Resampled, int], Floats], total: int, size: int, label: str | None
    ) -> tuple[AnyArray, list[Redraws]]:
        """Add up `sums(samples, how many of them count)` over the chunks, in order, holding few at once."""
        whole, redraws = 0.0, []

        def task(chunk: Chunk) -> tuple[Tree, Redraws]:
            drawn = self.draw(chunk, fit)
            return sums(drawn, chunk.size), drawn.redraws

        for part, redrawn in each_chunk(task, total, size, label):
            whole = whole + part
            redraws.append(redrawn)
        return whole, redraws
