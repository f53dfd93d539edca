"""Methods that call a public function on a DataFrame, one replicate at a time."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.errors import DataError
from jaxsurv.results import Result
from jaxsurv.simulation._job import Plain
from jaxsurv.simulation._tables import read_result


@dataclass(frozen=True)
class _OnFrame:
    analyse: Callable[[pd.DataFrame, int], object]

    def __call__(self, key: Array, data: Mapping[str, np.ndarray]) -> object:
        rows = len(data["time"])
        frame = pd.DataFrame({name: values for name, values in data.items() if np.shape(values) == (rows,)})
        matrix = np.reshape(data.get("covariates", np.empty((rows, 0))), (rows, -1))
        frame = frame.assign(**{f"x{place}": column for place, column in enumerate(matrix.T)})
        shared = [name for name in ("end", "gamma") if name in data and data[name].ndim == 0]
        frame = frame.assign(**{name: data[name].item() for name in shared})
        return read_result(self.analyse(frame, int(jax.random.key_data(key)[0])), data.get("times"))


@dataclass(frozen=True)
class _Call:
    function: Callable[..., object]
    formula: str
    options: dict[str, object]

    def __call__(self, frame: pd.DataFrame, seed: int) -> object:
        taken = inspect.signature(self.function).parameters
        ours = {name: value for name, value in (("seed", seed), ("progress", False)) if name in taken}
        return self.function(self.formula, frame, **ours | self.options)


def on_frame(analyse: Callable[..., object], formula: str | None = None, **options: object) -> Plain:
    """Any public function as a method, called on one data set at a time.

    A table of coefficients or contrasts gives its rows: all of them, or those that the design's truth names. Curves are
    read at the data set's "times". A tipping point gives its γ, count or percentile, and fails where there is none. A
    test gives the normal deviate of its p-value, with an error of 1, so that `power` is how often it rejects. With a
    tuple of names in `run`, the rows of a sweep, a map or a comparison are shared among them in order.

    Args:
        analyse: `analyse(frame, seed)` returns a result, a table with an `estimate` for each estimand, or numbers. The
            frame has each entry with a value for each subject, and the covariates as x0, x1 and so on.
        formula: With this, `analyse` is a public function such as `js.cox`, and is given each data set's own seed.
        **options: That function's keywords.

    Returns:
        A method for `run`.

    Example:
        >>> import jaxsurv as js
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm = jnp.arange(200) % 2
        ...     return generators.observe(generators.proportional_times(key, -0.5 * arm), end=1.0) | {"covariates": arm}
        >>> method = methods.on_frame(lambda frame, seed: js.cox("Surv(time, event) ~ x0", frame))
        >>> run(Design(trial, {"arm": -0.5}), {"Cox": method}, replicates=2).summary()["failed"].item()
        0
    """
    if formula is not None:
        return Plain(_OnFrame(_Call(analyse, formula, options)))
    if options or not callable(analyse) or list(inspect.signature(analyse).parameters)[:2] == ["formula", "data"]:
        raise DataError("Give on_frame a function (frame, seed), or a public function and its formula.")
    return Plain(_OnFrame(analyse))


@dataclass(frozen=True)
class _Bayesian:
    formula: str
    options: dict[str, Any]

    def __call__(self, frame: pd.DataFrame, seed: int) -> Result:
        from jaxsurv.analysis import bayesian_sensitivity

        return bayesian_sensitivity(self.formula, frame, seed=seed, progress=False, **self.options)


def bayesian(formula: str, **options: object) -> Plain:
    """`bayesian_sensitivity` as a method: its posterior means and standard deviations.

    Args:
        formula: Of the frame that `on_frame` makes.
        **options: The function's keywords, apart from `seed` and `progress`.

    Returns:
        A method for `run`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm = jnp.arange(200) % 2
        ...     return generators.observe(generators.proportional_times(key, -0.5 * arm), end=1.0) | {"covariates": arm}
        >>> method = methods.bayesian("Surv(time, event) ~ x0", prior=0, applies_to=1, end=2, inference="svi", m=20)
        >>> run(Design(trial, {"arm": -0.5}), {"Bayes": method}, replicates=2).summary()["failed"].item()
        0
    """
    return Plain(_OnFrame(_Bayesian(formula, options)))
