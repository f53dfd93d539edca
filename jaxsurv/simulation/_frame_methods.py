"""Methods that call a public function on a DataFrame, one replicate at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.simulation._job import Plain


@dataclass(frozen=True)
class _OnFrame:
    analyse: Callable[[pd.DataFrame, int], Any]

    def __call__(self, key: Any, data: Mapping[str, Any]) -> Any:
        rows = len(data["time"])
        frame = pd.DataFrame({name: values for name, values in data.items() if np.shape(values) == (rows,)})
        matrix = np.reshape(data.get("covariates", np.empty((rows, 0))), (rows, -1))
        frame = frame.assign(**{f"x{place}": column for place, column in enumerate(matrix.T)})
        found = self.analyse(frame, int(jax.random.key_data(key)[0]))
        table = found if isinstance(found, pd.DataFrame) else found.summary()
        return tuple(table[name].to_numpy() for name in ("estimate", "std_error", "df") if name in table)


def on_frame(analyse: Callable[[pd.DataFrame, int], Any]) -> Plain:
    """Any public function as a method. `analyse(frame, seed)` returns its result, or a table with a row an estimand.

    The frame has each entry with a value a subject, and the covariates as x0, x1 and so on.
    """
    return Plain(_OnFrame(analyse))


@dataclass(frozen=True)
class _Bayesian:
    formula: str
    options: dict[str, Any]

    def __call__(self, frame: pd.DataFrame, seed: int) -> Any:
        from jaxsurv.bayes._sensitivity import bayesian_sensitivity

        return bayesian_sensitivity(self.formula, frame, seed=seed, progress=False, **self.options)


def bayesian(formula: str, **options: Any) -> Plain:
    """`bayesian_sensitivity` with these options, as a method: its posterior means and standard deviations."""
    return on_frame(_Bayesian(formula, options))
