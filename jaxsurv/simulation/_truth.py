"""The true values: as declared, or computed from a large sample in which nobody drops out."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Floats, Tree
from jaxsurv.core import Static
from jaxsurv.errors import DataError
from jaxsurv.estimands import Estimand
from jaxsurv.runtime import Chunk, compiled, float64, map_chunks, to_host
from jaxsurv.simulation._analysis import estimate_as_seen, quantity_of
from jaxsurv.simulation._design import Design, Scenario, describe
from jaxsurv.simulation._job import generate, shapes_in
from jaxsurv.simulation._method import Data, explain
from jaxsurv.simulation._registry import uncensored
from jaxsurv.simulation._targets import Target, Targets, from_estimand, from_name, from_words, is_own

_TIMES_AS_MANY = 10
"""So many data sets for each of the study's make the truth's error under a third of an efficient method's."""
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 10_000, 30, 5000
"""The rows that are analysed at once, and how many times."""
_FIRST = 2**31
"""No study reaches this replicate, so the truth shares no data set with it."""


class Truths(NamedTuple):
    """Arrays are (scenarios, estimands)."""

    names: tuple[str, ...]
    values: Floats
    errors: Floats | None
    """The Monte Carlo errors, if any value was computed."""
    targets: Sequence[Targets]
    """By scenario."""


class _Value(NamedTuple):
    value: float
    error: float | None
    target: Target | None


def _joined(data: Data) -> Data:
    """A batch of data sets as one."""
    count, rows = data["time"].shape
    whole = {
        name: jnp.broadcast_to(each[:, None], (count, rows)) if each.ndim == 1 else each for name, each in data.items()
    }
    if "last_row" in whole:
        whole["last_row"] += rows * jnp.arange(count)[:, None]
    return {name: each.reshape(count * rows, *each.shape[2:]) for name, each in whole.items() if each.shape[1] == rows}


@compiled("estimand", "pooled")
def truth_batch(data: Tree, estimand: Static[Estimand], pooled: bool) -> Array:
    """From a batch of data sets as one sample, or else as the mean over them."""
    complete, estimate = jax.vmap(uncensored)(data), functools.partial(estimate_as_seen, estimand.value)
    return estimate(_joined(complete)) if pooled else jax.vmap(estimate)(complete).mean(axis=0)


def _describe(estimand: Estimand, design: Design, scenario: Scenario) -> tuple[tuple[str, ...], Targets, bool, int]:
    """Its terms, what they are, whether it is a test's score, and the rows of a data set."""
    found, shapes = [], shapes_in(design, scenario)[0]

    def look(data: Data) -> None:
        quantity = quantity_of(estimand, uncensored(data))
        found.append((quantity.terms, from_estimand(estimand, quantity), quantity.score, data["time"].size))

    try:
        with float64():
            jax.eval_shape(jax.vmap(look), shapes)
    except (DataError, KeyError) as error:
        raise DataError(f"In {describe(scenario)}, the truth {explain(error, shapes)}") from error
    return found[0]


def _computed(estimand: Estimand, design: Design, scenario: Scenario, replicates: int) -> dict[str, _Value]:
    """By term. The spread between the blocks gives the error."""
    terms, targets, score, rows = _describe(estimand, design, scenario)
    # A score grows with the sample, and so may a user's own estimand.
    pooled, static = not (score or is_own(estimand)), Static(estimand)
    size = math.ceil(_BLOCK / rows)

    def analyse(block: Chunk) -> Floats:
        members = block.members.astype(np.uint32) + np.uint32(_FIRST)
        data = to_host(generate(design, scenario, 0, members)[0])
        if (whole := ~np.isnan(data["time"]).any(axis=1)).any():  # too few may have entered, or been sampled
            data = {name: each[np.resize(np.flatnonzero(whole), size)] for name, each in data.items()}
        if not np.isfinite(found := np.asarray(truth_batch(data, estimand=static, pooled=pooled))).all():
            raise DataError(
                f"In {describe(scenario)}, the truth cannot be computed: the uncensored data do not give the "
                f'{targets[0]}. Check that it lies before "end", and that a column of groups holds 0 and 1.'
            )
        return found

    blocks = min(max(math.ceil(_TIMES_AS_MANY * replicates / size), _FEWEST_BLOCKS), _MOST_BLOCKS)
    found = map_chunks(analyse, blocks * size, size)
    values, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / math.sqrt(len(found))
    return dict(zip(terms, map(_Value, values, errors, targets), strict=True))


def _in_scenario(design: Design, scenario: Scenario, replicates: int) -> dict[str, _Value]:
    with float64():
        truth = design.truth(**scenario) if callable(design.truth) else design.truth
    if isinstance(truth, Estimand):
        return _computed(truth, design, scenario, replicates)
    found: dict[str, _Value] = {}
    for name, each in truth.items() if isinstance(truth, Mapping) else ():
        if isinstance(each, Estimand):
            parts = _computed(each, design, scenario, replicates)
            found |= {f"{name}: {term}" if len(parts) > 1 else str(name): part for term, part in parts.items()}
            continue
        try:
            found[str(name)] = _Value(float(each), None, from_name(str(name)))
        except (TypeError, ValueError):
            raise DataError(f"The truth {name!r} is {each!r}. Give a number, or one of js.estimands.") from None
    return found


def declared_targets(estimand: object, count: int, design: Design, scenario: Scenario) -> Targets:
    """What a user says that some numbers are: words or an estimand for them all, or a list of words."""
    if isinstance(estimand, Estimand):
        found = _describe(estimand, design, scenario)[1]
    else:
        words = [estimand] * count if isinstance(estimand, str) else estimand
        if not isinstance(words, list | tuple) or not all(isinstance(each, str) and each.strip() for each in words):
            raise DataError(
                f"`estimand` is {estimand!r}. Give words such as 'log hazard ratio', a list of those, or one of "
                "js.estimands."
            )
        found = tuple(map(from_words, words))
    if len(found) != count:
        raise DataError(f"`estimand` describes {len(found)} numbers, and the design's truth has {count}.")
    return found


def find_truths(design: Design, grid: Sequence[Scenario], replicates: int) -> Truths:
    """Any that is computed is precise enough for a study of so many replicates."""
    found = [_in_scenario(design, scenario, replicates) for scenario in grid]
    if not all(each and list(each) == list(found[0]) for each in found):
        raise DataError(
            "`truth` must give a dict of the same estimands in every scenario, as in {'arm': -0.3}, or one of "
            "js.estimands."
        )
    values = np.array([[own.value for own in each.values()] for each in found])
    if not np.isfinite(values).all():
        raise DataError("A true value is missing or infinite.")
    errors = np.array([[own.error for own in each.values()] for each in found], float)
    targets = [tuple(own.target for own in each.values()) for each in found]
    if design.estimand is not None:
        for place, (scenario, each) in enumerate(zip(grid, found, strict=True)):
            said = zip(each.values(), declared_targets(design.estimand, len(each), design, scenario), strict=True)
            targets[place] = tuple(target if own.error is None else own.target for own, target in said)
    return Truths(tuple(found[0]), values, None if np.isnan(errors).all() else np.nan_to_num(errors), targets)
