"""A chain for each imputation of the missing covariates, run until the chains have settled."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Codes, Floats, Tree
from jaxsurv.core import FrameSubjects, is_weighted
from jaxsurv.engines.imputation._gaps import Gap
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.standard import member_bytes
from jaxsurv.numerics import Chained, Link, Ties, first_link, next_link, replicate_key
from jaxsurv.runtime import Chunk, choose_chunk_size, compiled, float64, join, map_chunks, on_device, to_host

SWEEPS, MOST_SWEEPS = 20, 160
_FEWEST_CHAINS = 16
"""With fewer imputations, more chains are run, so that a drift can be seen."""
_STREAM = 0x636F76


class Chains(NamedTuple):
    """Where they ended."""

    chosen: Sequence[Codes]
    """For each variable, (chains, gaps) places in its support."""
    sweeps: int
    unsettled: list[str]
    """What still drifts, or still remembers its past."""


@compiled("ties")
def _advance(
    data: Chained, observed: Sequence[Array], link: Link, seed: Array, members: Array, done: Array, ties: Ties
) -> tuple[Link, Array]:
    """The links after more sweeps, and after each sweep the coefficients and each variable's mean place."""

    def one(link: Link, member: Array) -> tuple[Link, Array]:
        key = jax.random.fold_in(replicate_key(seed, member, 0 * member), _STREAM)
        link = jax.tree.map(partial(jnp.where, done == 0), first_link(key, data, observed), link)

        def sweep(link: Link, number: Array) -> tuple[Link, Array]:
            link = next_link(jax.random.fold_in(key, number), data, link, ties)
            return link, jnp.concatenate([link.betas.ravel(), jnp.stack([own.mean() for own in link.chosen])])

        return jax.lax.scan(sweep, link, done + 1 + jnp.arange(SWEEPS))

    return jax.vmap(one)(link, members)


def _unsettled(trace: Floats) -> Sequence[int]:
    """Of (chains, sweeps, quantities): those that move between the second quarter and the last, or mix too slowly."""
    chains, sweeps = trace.shape[:2]
    change = trace[:, 3 * sweeps // 4 :].mean(axis=1) - trace[:, sweeps // 4 : sweeps // 2].mean(axis=1)
    middle, last = (each - each.mean(axis=0) for each in (trace[:, sweeps // 2], trace[:, -1]))
    drift = np.abs(change.mean(axis=0)) > np.maximum(4 * change.std(axis=0) / np.sqrt(chains), 0.1 * last.std(axis=0))
    memory = (middle * last).mean(axis=0) > (0.2 + 2.5 / np.sqrt(chains)) * middle.std(axis=0) * last.std(axis=0)
    return np.flatnonzero((drift | memory) & (last.std(axis=0) > 1e-9)).tolist()


def _shared(filled: FrameSubjects, gaps: Sequence[Gap]) -> Chained:
    cohort, terms = filled.cohort, filled.terms()
    fixed = [1.0 * (terms.strata.codes[:, None] == np.arange(terms.strata.count))]
    if cohort.entry is not None and np.ptp(cohort.entry[: len(filled)]) > 0:
        fixed.append((cohort.entry - cohort.entry[: len(filled)].mean()) / cohort.entry[: len(filled)].std())
    events, risk = cohort.status == np.arange(1, cohort.causes + 1)[:, None], filled.grid(cohort, terms.strata).risk
    weights = cohort.weighting.weighed(cohort.weight)
    weights = weights * weights.sum() / (weights @ weights) if is_weighted(cohort) else None
    parts: Tree = terms.matrix, terms.offset, risk, events, cohort.weight, weights, np.column_stack(fixed)
    return on_device(Chained._make([*parts, [gap.arrays for gap in gaps]]))


def run_chains(filled: FrameSubjects, gaps: Sequence[Gap], m: int, seed: int, label: str | None) -> Chains:
    """The sweeps are doubled until nothing is unsettled, or there are `MOST_SWEEPS`."""
    data, total, traces = _shared(filled, gaps), max(m, _FEWEST_CHAINS), list[Floats]()
    observed: Tree = [gap.observed for gap in gaps]
    names = [*filled.terms().names] * filled.cohort.causes + [gap.name for gap in gaps]
    tables = sum(gap.arrays.changes.nbytes for gap in gaps)
    size = min(choose_chunk_size(member_bytes(len(filled), len(names)) + 2 * tables, total), _FEWEST_CHAINS)
    with float64():
        shapes = jax.eval_shape(lambda: first_link(jax.random.key(0), data, observed))
    links = jax.tree.map(lambda leaf: np.zeros((total, *leaf.shape), leaf.dtype), shapes)

    def task(chunk: Chunk) -> tuple[Link, Floats]:
        own, done = jax.tree.map(lambda leaf: leaf[chunk.members], links), np.int64(SWEEPS * len(traces))
        return to_host(_advance(data, observed, own, np.int64(seed), chunk.members, done, ties=filled.ties), chunk.size)

    while True:
        for _ in range(max(len(traces), 1)):
            links, trace = join(map_chunks(task, total, size, label))
            traces.append(trace)
        if links.failed.any():
            raise ConvergenceError(
                f"In {links.failed.sum():,} of {total:,} chains for the missing covariates, the Cox model could not be "
                "fitted: some imputed level had no event. Merge rare levels, or remove the term."
            )
        unsettled = [names[place] for place in _unsettled(np.concatenate(traces, axis=1))]
        if not unsettled or SWEEPS * len(traces) >= MOST_SWEEPS:
            return Chains(links.chosen, SWEEPS * len(traces), list(dict.fromkeys(unsettled)))
