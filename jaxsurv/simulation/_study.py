"""The results of a simulation study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import real_number
from jaxsurv.errors import one_of, warn
from jaxsurv.results import Result
from jaxsurv.simulation._design import Scenario, describe
from jaxsurv.simulation._job import Job, Outcome, Task
from jaxsurv.simulation._measures import measures, ratio_of_means, squares

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.results import Panels


def _succeeded(values: Floats) -> Flags:
    estimate, error, df = np.moveaxis(values, -1, 0)
    return np.isfinite(estimate) & (np.isnan(df) & np.isnan(error) | np.isfinite(error) & (error >= 0) & (df > 0))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Study(Result):
    """Every method's answer in every replicate."""

    methods: tuple[str, ...]
    estimands: tuple[str, ...]
    _grid: Sequence[Scenario]
    _values: Floats
    """(scenarios, replicates, methods, estimands, 3)."""
    _truth: Floats
    _done: Flags

    def _labelled(self, scenarios: Sequence[int] | Rows, table: pd.DataFrame) -> pd.DataFrame:
        labels = pd.DataFrame(list(self._grid), index=range(len(self._grid))).iloc[scenarios].reset_index(drop=True)
        return pd.concat([labels.rename(columns={name: f"{name}_parameter" for name in table}), table], axis=1)

    def summary(self, level: float = 0.95, *, null: float = 0, reference: str | None = None) -> pd.DataFrame:
        """The measures of performance, over the replicates that did not fail. `failed` counts the others.

        Args:
            level: Of the intervals and the test.
            null: The value whose test gives `power`.
            reference: The method whose variance, over each one's own, is `relative_efficiency`; by default the first.

        Returns:
            A row for each scenario, method and estimand. Each measure has its Monte Carlo error beside it, and
            `model_se` is the mean standard error.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> study.summary()["coverage"].between(0.9, 0.99).item()
            True
        """
        reference = self.methods[0] if reference is None else reference
        one_of("reference", reference, self.methods)
        null, base, rows, scenarios = real_number("null", null), self.methods.index(reference), [], []
        for scenario, method, estimand in np.ndindex(len(self._grid), len(self.methods), len(self.estimands)):
            done = self._done[scenario]
            own, other = (self._values[scenario, done, each, estimand] for each in (method, base))
            truth, good = self._truth[scenario, done, estimand], _succeeded(own)
            found, both = measures(own[good], truth[good], level, null), good & _succeeded(other)
            found["relative_efficiency"] = ratio_of_means(*(squares((x[:, 0] - truth)[both]) for x in (other, own)))
            row: dict[str, object] = {"method": self.methods[method], "estimand": self.estimands[estimand]}
            row |= {"truth": truth.mean() if done.any() else np.nan, "replicates": good.size, "failed": (~good).sum()}
            for name, (value, error) in found.items():
                row |= {name: value, f"{name}_mc_error": error}
            rows.append(row)
            scenarios.append(scenario)
        return self._labelled(scenarios, pd.DataFrame(rows))

    def to_frame(self) -> pd.DataFrame:
        """Every answer, failures included.

        Returns:
            A row for each scenario, replicate, method and estimand.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> len(study.to_frame())
            200
        """
        where = np.nonzero(np.broadcast_to(self._done[:, :, None, None], self._values.shape[:4]))
        scenario, replicate, method, estimand = where
        values = self._values[where]
        columns = {
            "replicate": replicate,
            "method": pd.Categorical.from_codes(method, self.methods),
            "estimand": pd.Categorical.from_codes(estimand, self.estimands),
            "truth": self._truth[scenario, replicate, estimand],
            **dict(zip(("estimate", "std_error", "df"), values.T, strict=True)),
            "failed": ~_succeeded(values),
        }
        return self._labelled(scenario, pd.DataFrame(columns))

    def _shown(self) -> pd.DataFrame:
        hidden = ["truth", "mean", "mse", "power", "relative_efficiency"]
        table = self.summary()
        return table.drop(columns=[*hidden, *table.filter(regex="(?<!^bias)_mc_error$")])

    def _estimand(self, estimand: str | None) -> int:
        one_of("estimand", estimand or self.estimands[0], self.estimands)
        return self.estimands.index(estimand or self.estimands[0])

    def plot(
        self, ax: "Axes | None" = None, *, measure: str = "bias", estimand: str | None = None, level: float = 0.95
    ) -> "Axes":
        """A lollipop plot of one measure, with its Monte Carlo 95% interval, by scenario and method.

        Args:
            ax: Matplotlib axes; by default a new figure.
            measure: A column of `summary` that has a Monte Carlo error.
            estimand: By default the first.
            level: As in `summary`.

        Returns:
            The axes.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> study.plot(measure="coverage").has_data()
            True
        """
        from jaxsurv.simulation._pictures import draw_lollipops

        table, name = self.summary(level), self.estimands[self._estimand(estimand)]
        one_of("measure", measure, tuple(name.removesuffix("_mc_error") for name in table.filter(like="_mc_error")))
        target = {"coverage": level, "relative_efficiency": 1.0}.get(measure, 0.0)
        names = [describe(scenario) if scenario else "" for scenario in self._grid]
        return draw_lollipops(table[table["estimand"] == name], names, measure, target, ax)

    def plot_zip(
        self, ax: "Panels | None" = None, *, scenario: int = 0, estimand: str | None = None, level: float = 0.95
    ) -> "Panels":
        """Each method's intervals in one scenario, ranked by their distance from the truth.

        Args:
            ax: Matplotlib axes, one for each method; by default a new figure.
            scenario: Which, counted from 0.
            estimand: By default the first.
            level: Of the intervals.

        Returns:
            The axes, or an array of them.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> study.plot_zip().get_title().startswith("Mean")
            True
        """
        from jaxsurv.simulation._pictures import draw_zips

        place, done = self._estimand(estimand), self._done[scenario]
        values, truth = self._values[scenario, done, :, place], self._truth[scenario, done, place]
        values[:, :, 0] -= truth[:, None]
        usable = _succeeded(values) & ~np.isnan(values[:, :, 2])
        parts = {name: values[usable[:, k], k] for k, name in enumerate(self.methods) if usable[:, k].any()}
        return draw_zips(parts, self.estimands[place], level, ax)


class Collector:
    """Gathers chunks, which may come in any order."""

    def __init__(self, job: Job, replicates: int) -> None:
        self._job, self._names = job, tuple(name for names, _ in job.methods for name in names)
        self.done = np.zeros((len(job.grid), replicates), bool)
        self._values = np.full((*self.done.shape, len(self._names), len(job.estimands), 3), np.nan)
        self._truth = np.full((*self.done.shape, len(job.estimands)), np.nan)
        self._remarks: dict[int, dict[tuple[int, int], str]] = {}

    def add(self, task: Task, outcome: Outcome) -> None:
        """Replicates beyond those asked for are passed over."""
        count = max(min(task.stop, self.done.shape[1]) - task.first, 0)
        where = task.scenario, slice(task.first, task.first + count)
        self._values[where], self._truth[where], self.done[where] = outcome.values[:count], outcome.truth[:count], True
        for place, method in np.argwhere(outcome.remarks[:count] != "").tolist():
            self._remarks.setdefault(method, {})[task.scenario, task.first + place] = str(
                outcome.remarks[place, method]
            )

    def study(self) -> Study:
        """The result so far, with a warning for each method that failed or warned."""
        total = int(self.done.sum())
        failures = (self.done[:, :, None] & ~_succeeded(self._values).all(axis=3)).sum(axis=(0, 1))
        for method, (name, failed) in enumerate(zip(self._names, failures, strict=True)):
            if failed:
                warn(f"{name!r} failed in {failed:,} of {total:,} replicates. Its measures are over the others alone.")
            if said := self._remarks.get(method):
                warn(
                    f"{name!r} warned or refused in {len(said):,} of {total:,} replicates. The first: {said[min(said)]}"
                )
        return Study(
            title=f"{self._job.design.name}: performance over simulated data sets",
            notes=(f"Seed {self._job.seed}. For every measure and its Monte Carlo error, use .summary().",),
            methods=self._names,
            estimands=self._job.estimands,
            _grid=self._job.grid,
            _values=self._values,
            _truth=self._truth,
            _done=self.done,
        )
