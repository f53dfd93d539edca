"""Methods that call a public function on a DataFrame, one replicate at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import Floats
from jaxsurv.results import Result
from jaxsurv.simulation._job import Plain


@dataclass(frozen=True)
class _OnFrame:
    analyse: Callable[[pd.DataFrame, int], Result | pd.DataFrame]

    def __call__(self, key: Array, data: Mapping[str, np.ndarray]) -> tuple[Floats, ...]:
        rows = len(data["time"])
        frame = pd.DataFrame({name: values for name, values in data.items() if np.shape(values) == (rows,)})
        matrix = np.reshape(data.get("covariates", np.empty((rows, 0))), (rows, -1))
        frame = frame.assign(**{f"x{place}": column for place, column in enumerate(matrix.T)})
        found = self.analyse(frame, int(jax.random.key_data(key)[0]))
        table = found if isinstance(found, pd.DataFrame) else found.summary()
        return tuple(table[name].to_numpy() for name in ("estimate", "std_error", "df") if name in table)


def on_frame(analyse: Callable[[pd.DataFrame, int], Result | pd.DataFrame]) -> Plain:
    """Any public function as a method, called on one data set at a time.

    Args:
        analyse: `analyse(frame, seed)` returns a result, or a table with a row for each estimand. The frame has each
            entry with a value for each subject, and the covariates as x0, x1 and so on.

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
    return Plain(_OnFrame(analyse))


@dataclass(frozen=True)
class _Bayesian:
    formula: str
    options: dict[str, Any]

    def __call__(self, frame: pd.DataFrame, seed: int) -> Result:
        from jaxsurv.bayes import bayesian_sensitivity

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
    return on_frame(_Bayesian(formula, options))
