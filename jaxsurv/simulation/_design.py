"""What is simulated."""

import itertools
import numbers
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsurv.arrays import Floats
from jaxsurv.errors import DataError
from jaxsurv.estimands import Estimand
from jaxsurv.simulation._targets import Declared

Scenario = dict[str, Any]
Truth = Estimand | Mapping[str, float | Estimand]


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

    def grid(self) -> list[Scenario]:
        """The scenarios, crossed and checked.

        Returns:
            Each one's parameters, as plain Python values.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design
            >>> def normal(key, n, mean):
            ...     return {"x": mean + jax.random.normal(key, (n,))}
            >>> design = Design(normal, truth=lambda n, mean: {"mean": mean}, scenarios={"n": [25], "mean": [0.0, 1.0]})
            >>> design.grid()
            [{'n': 25, 'mean': 0.0}, {'n': 25, 'mean': 1.0}]
        """
        given: object = self.scenarios
        if isinstance(given, Mapping):
            lists = [values if np.ndim(values) else [values] for values in given.values()]
            given = [dict(zip(given, values, strict=True)) for values in itertools.product(*lists)]
        if not isinstance(given, list | tuple) or not given or not all(isinstance(each, Mapping) for each in given):
            raise DataError("`scenarios` must be a list of dicts of parameters, or a dict of lists of their values.")
        grid = [{name: _plain(name, value) for name, value in scenario.items()} for scenario in given]
        if any(scenario.keys() != grid[0].keys() for scenario in grid):
            raise DataError("Every scenario must have the same parameters.")
        if len({self.stream(scenario) for scenario in grid}) < len(grid):
            raise DataError("A scenario is repeated. For more data sets, raise `replicates`.")
        return grid

    def stream(self, scenario: Scenario) -> int:
        """Which random numbers a scenario gets. That does not depend on what other scenarios there are.

        Args:
            scenario: Its parameters.

        Returns:
            A 32-bit number.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design
            >>> def normal(key, n, mean):
            ...     return {"x": mean + jax.random.normal(key, (n,))}
            >>> design = Design(normal, truth=lambda n, mean: {"mean": mean}, scenarios={"n": [25], "mean": [0.0, 1.0]})
            >>> design.stream({"n": 25, "mean": 0.0}) == design.stream({"mean": 0.0, "n": 25})
            True
        """
        values = sorted((name, value if isinstance(value, str) else float(value)) for name, value in scenario.items())
        return zlib.crc32(repr((self.name, values)).encode())

    def truths(self, grid: Sequence[Scenario]) -> tuple[tuple[str, ...], Floats]:
        """The true values. Any that is computed is as for a study of 1,000 replicates.

        Args:
            grid: Scenarios, as from `grid`.

        Returns:
            The estimands' names, and their values, of shape (scenarios, estimands).

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design
            >>> def normal(key, n, mean):
            ...     return {"x": mean + jax.random.normal(key, (n,))}
            >>> design = Design(normal, truth=lambda n, mean: {"mean": mean}, scenarios={"n": [25], "mean": [0.0, 1.0]})
            >>> names, values = design.truths(design.grid())
            >>> names, values.tolist()
            (('mean',), [[0.0], [1.0]])
        """
        from jaxsurv.simulation._truth import find_truths

        return find_truths(self, grid, 1000)[:2]


def _plain(name: str, value: object) -> str | numbers.Real:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | numbers.Real):
        raise DataError(f"The parameter {name} is {value!r}; it must be a number, text or a boolean.")
    return value


def describe(scenario: Scenario) -> str:
    """For a message."""
    return ", ".join(f"{name} = {value}" for name, value in scenario.items()) or "the only scenario"
