"""What is simulated: a design's scenarios, its data sets, and its true values.

A true value is declared, or is computed from a large sample in which nobody drops out.
"""

import functools
import itertools
import math
import numbers
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from jaxsurv.arrays import Floats, Tree
from jaxsurv.errors import DataError
from jaxsurv.estimands import Estimand
from jaxsurv.runtime import Chunk, Static, compiled, float64, map_chunks, to_host
from jaxsurv.simulation._analysis import estimate_as_seen, quantity_of
from jaxsurv.simulation._method import Data, explain
from jaxsurv.simulation._targets import Declared, TargetQuantity, Targets, from_estimand, from_name, from_words, is_own
from jaxsurv.simulation.generators import uncensored

Scenario = dict[str, Any]
Truth = Estimand | Mapping[str, float | Estimand]

_TIMES_AS_MANY = 10
"""So many data sets for each of the study's make the truth's error under a third of an efficient method's."""
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 10_000, 30, 5000
"""The rows that are analysed at once, and how many times."""
_FIRST = 2**31
"""No study reaches this replicate, so the truth shares no data set with it."""


@dataclass(frozen=True)
class Design:
    """A way to simulate data, and the true values in it.

    Args:
        generate: A pure JAX function `generate(key, **parameters)` that returns a dict of arrays. An entry "truth"
            overrides `truth` for that replicate.
        truth: A dict from each estimand's name to its value, or a function of the parameters that returns one.
            One of `js.estimands`, alone or as a value, is computed in each scenario from a large sample of
            `generators.uncensored` data.
        scenarios: The parameters: a list of dicts, or a dict of lists, which are crossed. Floats are traced, so they
            share one compiled program; integers, text and booleans are static, and may set shapes.
        name: For titles and checkpoints. Designs with different names get different random numbers.
        estimand: What the numbers in `truth` are, as in `estimating`. A method that estimates something else gets a
            warning. By default it is guessed from a name such as "log HR" or "S(1)".

    Example:
        >>> import jax
        >>> from jaxsurv.simulation import Design
        >>> def normal(key, n, mean):
        ...     return {"x": mean + jax.random.normal(key, (n,))}
        >>> design = Design(normal, truth=lambda n, mean: {"mean": mean}, scenarios={"n": [25], "mean": [0.0, 1.0]})
        >>> len(design.grid())
        2
    """

    generate: Callable[..., Mapping[str, ArrayLike]]
    truth: Truth | Callable[..., Truth]
    scenarios: Sequence[Mapping[str, Any]] | Mapping[str, Sequence[Any]] = ({},)
    name: str = "Simulation"
    estimand: Declared | None = None

    @functools.cached_property
    def _generator(self) -> Static[Callable[..., Mapping[str, ArrayLike]]]:
        """Each study works on a copy of the design, so that it sees the variables that `generate` reads as they are."""
        return Static(self.generate)

    def grid(self) -> list[Scenario]:
        """Return the scenarios, crossed and checked.

        Returns:
            Each one's parameters, as plain Python values.
        """
        given: object = self.scenarios
        if isinstance(given, Mapping):
            lists = [values if np.ndim(values) else [values] for values in given.values()]
            given = [dict(zip(given, values, strict=True)) for values in itertools.product(*lists)]
        if (
            not isinstance(given, list | tuple)
            or not given
            or not all(isinstance(scenario, Mapping) for scenario in given)
        ):
            raise DataError("`scenarios` must be a list of dicts of parameters, or a dict of lists of their values.")
        grid = [{name: _plain(name, value) for name, value in scenario.items()} for scenario in given]
        if any(scenario.keys() != grid[0].keys() for scenario in grid):
            raise DataError("Every scenario must have the same parameters.")
        if len({self.stream(scenario) for scenario in grid}) < len(grid):
            raise DataError("A scenario is repeated. For more data sets, raise `replicates`.")
        return grid

    def stream(self, scenario: Scenario) -> int:
        """Return the number that picks a scenario's random numbers, whatever other scenarios there are.

        Args:
            scenario: Its parameters.

        Returns:
            A 32-bit number.
        """
        values = sorted((name, value if isinstance(value, str) else float(value)) for name, value in scenario.items())
        return zlib.crc32(repr((self.name, values)).encode())

    def truths(self, grid: Sequence[Scenario]) -> tuple[tuple[str, ...], Floats]:
        """Return the true values. Any that is computed is as for a study of 1,000 replicates.

        Args:
            grid: Scenarios, as from `grid`.

        Returns:
            The estimands' names, and their values, of shape (scenarios, estimands).
        """
        return find_truths(replace(self), grid, 1000)[:2]


def _plain(name: str, value: object) -> str | numbers.Real:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | numbers.Real):
        raise DataError(f"The parameter {name} is {value!r}; it must be a number, text or a boolean.")
    return value


def describe(scenario: Scenario) -> str:
    """Return a scenario's parameters in words, for a message."""
    return ", ".join(f"{name} = {value}" for name, value in scenario.items()) or "the only scenario"


@compiled("generate", "static")
def generate_batch(
    seed: Array,
    stream: Array,
    members: Array,
    traced: dict[str, Array],
    generate: Static[Callable[..., Mapping[str, ArrayLike]]],
    static: tuple[tuple[str, object], ...],
) -> tuple[Tree, Array]:
    """Return each replicate's data, and the key that every method gets for it."""
    base = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream)

    def one(index: Array) -> tuple[Tree, Array]:
        first, second = jax.random.split(jax.random.fold_in(base, index))
        return dict(generate.value[0](first, **traced, **dict(static))), jax.random.key_data(second)

    return jax.vmap(one)(members)


def generate(design: Design, scenario: Scenario, seed: int, members: NDArray[np.uint32]) -> tuple[Tree, Array]:
    """Simulate some replicates of one scenario. Return their data, and each one's key for the methods."""
    traced = {name: np.float64(value) for name, value in scenario.items() if isinstance(value, float)}
    static = tuple(item for item in scenario.items() if item[0] not in traced)
    stream = np.uint32(design.stream(scenario))
    return generate_batch(np.int64(seed), stream, members, traced, generate=design._generator, static=static)


def trace_design(design: Design, scenario: Scenario) -> tuple[Any, Tree]:
    """Trace a design on a batch of one. Return its program, and the shapes of its data and its key."""
    try:
        with float64():
            trace = jax.make_jaxpr(functools.partial(generate, design, scenario, 0), return_shape=True)
            return trace(np.zeros(1, np.uint32))
    except Exception as error:
        what = f"found no entry {error}" if isinstance(error, KeyError) else f"raised {type(error).__name__}: {error}"
        raise DataError(
            f"In {describe(scenario)}, the design {what}\n`generate` must be "
            "a JAX function that returns a dict of arrays. Its float parameters are traced."
        ) from error


def shapes_in(design: Design, scenario: Scenario) -> Tree:
    """Return the shapes of a scenario's data and of its key, for a batch of one."""
    return trace_design(design, scenario)[1]


class Truths(NamedTuple):
    """A design's true values. The arrays have a row for each scenario and a column for each estimand."""

    names: tuple[str, ...]
    values: Floats
    errors: Floats | None
    """The Monte Carlo errors, if any value was computed."""
    targets: Sequence[Targets]
    """By scenario."""


class _Value(NamedTuple):
    """One true value, its Monte Carlo error if it was computed, and what it is."""

    value: float
    error: float | None
    target: TargetQuantity | None


def _joined(data: Data) -> Data:
    """Join a batch of data sets into one."""
    count, rows = data["time"].shape
    whole = {
        name: jnp.broadcast_to(entry[:, None], (count, rows)) if entry.ndim == 1 else entry
        for name, entry in data.items()
    }
    if "last_row" in whole:
        whole["last_row"] += rows * jnp.arange(count)[:, None]
    return {
        name: entry.reshape(count * rows, *entry.shape[2:]) for name, entry in whole.items() if entry.shape[1] == rows
    }


@compiled("estimand", "pooled")
def truth_batch(data: Tree, estimand: Static[Estimand], pooled: bool) -> Array:
    """Return an estimand with no dropout: in a batch of data sets `pooled` as one, or else its mean over them."""
    complete, estimate = jax.vmap(uncensored)(data), functools.partial(estimate_as_seen, estimand.value[0])
    return estimate(_joined(complete)) if pooled else jax.vmap(estimate)(complete).mean(axis=0)


def _describe_estimand(
    estimand: Estimand, design: Design, scenario: Scenario
) -> tuple[tuple[str, ...], Targets, bool, int]:
    """Return an estimand's terms, what each is, whether it is a test's score, and the rows of one data set."""
    described, shapes = [], shapes_in(design, scenario)[0]

    def look(data: Data) -> None:
        quantity = quantity_of(estimand, uncensored(data))
        described.append((quantity.terms, from_estimand(estimand, quantity), quantity.score, data["time"].size))

    try:
        with float64():
            jax.eval_shape(jax.vmap(look), shapes)
    except (DataError, KeyError) as error:
        raise DataError(f"In {describe(scenario)}, the truth {explain(error, shapes)}") from error
    return described[0]


def _computed(estimand: Estimand, design: Design, scenario: Scenario, replicates: int) -> dict[str, _Value]:
    """Compute an estimand's true value, by term. The spread between blocks of data sets gives its error."""
    terms, targets, score, rows = _describe_estimand(estimand, design, scenario)
    # A score grows with the sample, and so may a user's own estimand.
    pooled, static = not (score or is_own(estimand)), Static(estimand)
    size = math.ceil(_BLOCK / rows)

    def analyse(block: Chunk) -> Floats:
        members = block.members.astype(np.uint32) + np.uint32(_FIRST)
        data = to_host(generate(design, scenario, 0, members)[0])
        if (whole := ~np.isnan(data["time"]).any(axis=1)).any():  # too few may have entered, or been sampled
            data = {name: entry[np.resize(np.flatnonzero(whole), size)] for name, entry in data.items()}
        if not np.isfinite(estimates := np.asarray(truth_batch(data, estimand=static, pooled=pooled))).all():
            raise DataError(
                f"In {describe(scenario)}, the truth cannot be computed: the uncensored data do not give the "
                f'{targets[0]}. Check that it lies before "end", and that a column of groups holds 0 and 1.'
            )
        return estimates

    blocks = min(max(math.ceil(_TIMES_AS_MANY * replicates / size), _FEWEST_BLOCKS), _MOST_BLOCKS)
    estimates = map_chunks(analyse, blocks * size, size)
    values, errors = np.mean(estimates, axis=0), np.std(estimates, axis=0, ddof=1) / math.sqrt(len(estimates))
    return dict(zip(terms, map(_Value, values, errors, targets), strict=True))


def _in_scenario(design: Design, scenario: Scenario, replicates: int) -> dict[str, _Value]:
    """Return one scenario's true values by name, computing those that are given as estimands."""
    with float64():
        truth = design.truth(**scenario) if callable(design.truth) else design.truth
    if isinstance(truth, Estimand):
        return _computed(truth, design, scenario, replicates)
    values: dict[str, _Value] = {}
    for name, given in truth.items() if isinstance(truth, Mapping) else ():
        if isinstance(given, Estimand):
            parts = _computed(given, design, scenario, replicates)
            values |= {f"{name}: {term}" if len(parts) > 1 else str(name): part for term, part in parts.items()}
            continue
        try:
            values[str(name)] = _Value(float(given), None, from_name(str(name)))
        except (TypeError, ValueError):
            raise DataError(f"The truth {name!r} is {given!r}. Give a number, or one of js.estimands.") from None
    return values


def declared_targets(estimand: object, count: int, design: Design, scenario: Scenario) -> Targets:
    """Return what a user says that some numbers are: words or an estimand for them all, or a list of words."""
    if isinstance(estimand, Estimand):
        targets = _describe_estimand(estimand, design, scenario)[1]
    else:
        words = [estimand] * count if isinstance(estimand, str) else estimand
        if not isinstance(words, list | tuple) or not all(
            isinstance(phrase, str) and phrase.strip() for phrase in words
        ):
            raise DataError(
                f"`estimand` is {estimand!r}. Give words such as 'log hazard ratio', a list of those, or one of "
                "js.estimands."
            )
        targets = tuple(map(from_words, words))
    if len(targets) != count:
        raise DataError(f"`estimand` describes {len(targets)} numbers, and the design's truth has {count}.")
    return targets


def find_truths(design: Design, grid: Sequence[Scenario], replicates: int) -> Truths:
    """Return every scenario's true values. Any that is computed is precise enough for so many replicates."""
    by_scenario = [_in_scenario(design, scenario, replicates) for scenario in grid]
    if not all(named and list(named) == list(by_scenario[0]) for named in by_scenario):
        raise DataError(
            "`truth` must give a dict of the same estimands in every scenario, as in {'arm': -0.3}, or one of "
            "js.estimands."
        )
    values = np.array([[true.value for true in named.values()] for named in by_scenario])
    if not np.isfinite(values).all():
        raise DataError("A true value is missing or infinite.")
    errors = np.array([[true.error for true in named.values()] for named in by_scenario], float)
    targets = [tuple(true.target for true in named.values()) for named in by_scenario]
    if design.estimand is not None:
        for place, (scenario, named) in enumerate(zip(grid, by_scenario, strict=True)):
            said = zip(named.values(), declared_targets(design.estimand, len(named), design, scenario), strict=True)
            targets[place] = tuple(target if true.error is None else true.target for true, target in said)
    return Truths(tuple(by_scenario[0]), values, None if np.isnan(errors).all() else np.nan_to_num(errors), targets)
