"""The results of a simulation study."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import listing, real_number
from jaxsurv.errors import DataError, gathering_warnings, keeps_warnings, one_of, warn
from jaxsurv.results import Result
from jaxsurv.simulation._design import Design, Scenario, Truth, describe
from jaxsurv.simulation._measures import measures, ratio_of_means, squares, succeeded
from jaxsurv.simulation._method import Methods
from jaxsurv.simulation._scoring import Aims, warn_of_mismatches
from jaxsurv.simulation._targets import Declared
from jaxsurv.simulation._truth import Truths, find_truths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.results import Panels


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
    _truths: Truths
    _aims: Sequence[Aims]
    _troubles: tuple[str, ...]
    """The warnings about methods that failed or warned."""
    _seed: int
    _design: Design | None

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves the design out, since its functions may not be importable."""
        return vars(self) | {"_design": None}

    def __deepcopy__(self, memo: object) -> "Study":
        return self

    @property
    def targets(self) -> dict[str, tuple[str, ...]]:
        """In words, what each method that says so estimates in the first scenario."""
        return {name: tuple(map(str, each)) for name, each in self._aims[0].targets.items() if each}

    def _checked(self) -> "Study":
        """Give the warnings, and add the notes."""
        warn_of_mismatches(self._truths, self._aims, self._grid)
        for trouble in self._troubles:
            warn(trouble)
        notes = [f"Seed {self._seed}. For every measure and its Monte Carlo error, use .summary()."]
        if self._truths.errors is not None:
            notes.append(
                "The truth is computed from other data sets, in which nobody drops out. Its Monte Carlo error is at "
                f"most {self._truths.errors.max():.2g}, and is part of the bias's."
            )
        return replace(self, notes=tuple(notes), warnings=())

    def _own_design(self) -> Design:
        if self._design is None:
            raise DataError("A pickled study does not keep its design. Use `run` with a `checkpoint` instead.")
        return self._design

    @keeps_warnings
    def rescore(self, truth: Truth | Callable[..., Truth], estimand: Declared | None = None) -> "Study":
        """The same answers against another truth. No method is run again.

        Args:
            truth, estimand: As in `Design`. The values are matched by name, or by place if all their names are new.
                They also take the place of a data set's own entry "truth".

        Returns:
            A new study.

        Example:
            >>> import jax
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> study.rescore({"mean": 1.0}).summary()["bias"].round(1).item()
            -1.0
        """
        design = self._design or Design(lambda *_, **__: self._own_design().generate(), {})
        design = replace(design, truth=truth, estimand=estimand)
        truths, old = find_truths(design, self._grid, self._done.shape[1]), self.estimands
        by_name = set(truths.names) == set(old)
        if len(truths.names) != len(old) or (not by_name and set(truths.names) & set(old)):
            raise DataError(f"The study estimates {list(old)}, and the new truth is for {list(truths.names)}.")
        order = [truths.names.index(name) for name in old] if by_name else list(range(len(old)))
        truths = Truths(
            old if by_name else truths.names,
            truths.values[:, order],
            None if truths.errors is None else truths.errors[:, order],
            [tuple(each[place] for place in order) for each in truths.targets],
        )
        scores = np.broadcast_to(truths.values[:, None], self._truth.shape)
        return replace(self, estimands=truths.names, _truths=truths, _truth=scores)._checked()

    @keeps_warnings
    def extend(self, methods: Methods, executor: object = None, *, progress: bool = True) -> "Study":
        """Apply more methods to the same data sets. Their answers are those that they would have given from the start.

        Args:
            methods, executor, progress: As in `run`.

        Returns:
            A new study, with these methods after its own.

        Example:
            >>> import jax, jax.numpy as jnp
            >>> from jaxsurv.simulation import Design, run
            >>> design = Design(lambda key: {"x": jax.random.normal(key, (25,))}, truth={"mean": 0.0})
            >>> study = run(design, {"Mean": lambda key, data: (data["x"].mean(), 0.2)}, replicates=200)
            >>> study.extend({"Median": lambda key, data: (jnp.median(data["x"]), None)}).methods
            ('Mean', 'Median')
        """
        from jaxsurv.simulation._method import read_methods
        from jaxsurv.simulation._run import run

        if taken := [name for names, _ in read_methods(methods)[0] for name in names if name in self.methods]:
            raise DataError(f"The study already has {listing(map(repr, taken))}. Give a new method a new name.")
        design = replace(self._own_design(), truth=dict.fromkeys(self.estimands, 0.0), estimand=None)
        with gathering_warnings():  # they are given below, against the real truth
            more = run(design, methods, self._done.shape[1], self._seed, executor, progress=progress)
        aims = [
            Aims({**old.targets, **new.targets}, new.survival if old.survival is None else old.survival)
            for old, new in zip(self._aims, more._aims, strict=True)
        ]
        return replace(
            self,
            methods=self.methods + more.methods,
            _values=np.concatenate([self._values, more._values], axis=2),
            _aims=aims,
            _troubles=self._troubles + more._troubles,
        )._checked()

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
            `model_se` is the mean standard error. A computed truth has `truth_mc_error`, which is part of the bias's.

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
            truth, good = self._truth[scenario, done, estimand], succeeded(own)
            found, both = measures(own[good], truth[good], level, null), good & succeeded(other)
            found["relative_efficiency"] = ratio_of_means(*(squares((x[:, 0] - truth)[both]) for x in (other, own)))
            row: dict[str, object] = {"method": self.methods[method], "estimand": self.estimands[estimand]}
            row["truth"] = truth.mean() if done.any() else np.nan
            if self._truths.errors is not None:
                row["truth_mc_error"] = doubt = self._truths.errors[scenario, estimand]
                found["bias"] = found["bias"][0], math.hypot(found["bias"][1], doubt)
            row |= {"replicates": good.size, "failed": (~good).sum()}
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
            "failed": ~succeeded(values),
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
        usable = succeeded(values) & ~np.isnan(values[:, :, 2])
        parts = {name: values[usable[:, k], k] for k, name in enumerate(self.methods) if usable[:, k].any()}
        return draw_zips(parts, self.estimands[place], level, ax)
