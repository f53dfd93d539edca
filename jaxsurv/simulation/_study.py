"""Running a simulation study, and its results."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.data import listing, read_seed, real_number, whole_number
from jaxsurv.errors import (
    DataError,
    JaxsurvWarning,
    gathering_warnings,
    keeps_warnings,
    one_of,
    spelt,
    warn,
)
from jaxsurv.results import Result
from jaxsurv.runtime import (
    require_memory,
)
from jaxsurv.simulation._checkpoint import Checkpoint
from jaxsurv.simulation._design import Design, Scenario, Truth, Truths, describe, find_truths
from jaxsurv.simulation._fingerprint import State, state_of
from jaxsurv.simulation._job import Job
from jaxsurv.simulation._method import Methods, read_methods
from jaxsurv.simulation._performance import draw_lollipops, draw_zips, measures, ratio_of_means, squares, succeeded
from jaxsurv.simulation._scoring import Aims, find_aims, warn_of_mismatches
from jaxsurv.simulation._targets import Declared
from jaxsurv.simulation._tasks import MEMORY, Collector, compute_missing, planned_for_devices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.results import Panels

_TASK = 50
"""The replicates in one task, unless `chunk_size` says otherwise."""
_MOST_RESULTS = 10**8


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
    _made_by: State
    """The design's fingerprint and settings when it made the data sets."""

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves the design out, since its functions may not be importable."""
        return vars(self) | {"_design": None}

    def __deepcopy__(self, memo: object) -> "Study":
        return self

    @property
    def targets(self) -> dict[str, tuple[str, ...]]:
        """In words, what each method that says so estimates in the first scenario."""
        return {name: tuple(map(str, targets)) for name, targets in self._aims[0].targets.items() if targets}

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
        design = self._design
        if replace(design)._generator != design._generator and state_of(design.generate) != self._made_by:
            raise DataError(
                "A variable that the design reads has changed since the study ran, so it would make other data sets. "
                "Set it back, or run a new study."
            )
        return design

    @keeps_warnings
    def rescore(self, truth: Truth | Callable[..., Truth], estimand: Declared | None = None) -> "Study":
        """Score the same answers against another truth. No method is run again.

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

        def generate(key: Array, **parameters: object) -> Mapping[str, ArrayLike]:
            return self._own_design().generate(key, **parameters)  # only a truth that is computed needs it

        design = replace(self._design or Design(generate, {}), generate=generate, truth=truth, estimand=estimand)
        truths, old = find_truths(design, self._grid, self._done.shape[1]), self.estimands
        by_name = set(truths.names) == set(old)
        if len(truths.names) != len(old) or (not by_name and set(truths.names) & set(old)):
            raise DataError(f"The study estimates {list(old)}, and the new truth is for {list(truths.names)}.")
        order = [truths.names.index(name) for name in old] if by_name else list(range(len(old)))
        truths = Truths(
            old if by_name else truths.names,
            truths.values[:, order],
            None if truths.errors is None else truths.errors[:, order],
            [tuple(targets[place] for place in order) for targets in truths.targets],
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
        """
        from jaxsurv.simulation._method import read_methods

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
        """Return the measures of performance, over the replicates that did not fail. `failed` counts the others.

        Args:
            level: Of the intervals and the test.
            null: The value whose test gives `power`.
            reference: The method whose variance, over each one's own, is `relative_efficiency`; by default the first.

        Returns:
            A row for each scenario, method and estimand. Each measure has its Monte Carlo error beside it, and
            `model_se` is the mean standard error. A computed truth has `truth_mc_error`, which is part of the bias's.
        """
        reference = self.methods[0] if reference is None else reference
        one_of("reference", reference, self.methods)
        null, base, rows, scenarios = real_number("null", null), self.methods.index(reference), [], []
        for scenario, method, estimand in np.ndindex(len(self._grid), len(self.methods), len(self.estimands)):
            done = self._done[scenario]
            answers, other = (self._values[scenario, done, place, estimand] for place in (method, base))
            truth, good = self._truth[scenario, done, estimand], succeeded(answers)
            measured, both = measures(answers[good], truth[good], level, null), good & succeeded(other)
            measured["relative_efficiency"] = ratio_of_means(
                *(squares((x[:, 0] - truth)[both]) for x in (other, answers))
            )
            row: dict[str, object] = {"method": self.methods[method], "estimand": self.estimands[estimand]}
            row["truth"] = truth.mean() if done.any() else np.nan
            if self._truths.errors is not None:
                row["truth_mc_error"] = doubt = self._truths.errors[scenario, estimand]
                measured["bias"] = measured["bias"][0], math.hypot(measured["bias"][1], doubt)
            row |= {"replicates": good.size, "failed": (~good).sum()}
            for name, (value, error) in measured.items():
                row |= {name: value, f"{name}_mc_error": error}
            rows.append(row)
            scenarios.append(scenario)
        return self._labelled(scenarios, pd.DataFrame(rows))

    def to_frame(self) -> pd.DataFrame:
        """Return every answer, failures included.

        Returns:
            A row for each scenario, replicate, method and estimand.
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
        """Draw a lollipop plot of one measure, with its Monte Carlo 95% interval, by scenario and method.

        Args:
            ax: Matplotlib axes; by default a new figure.
            measure: A column of `summary` that has a Monte Carlo error.
            estimand: By default the first.
            level: As in `summary`.

        Returns:
            The axes.
        """
        table, name = self.summary(level), self.estimands[self._estimand(estimand)]
        one_of("measure", measure, tuple(name.removesuffix("_mc_error") for name in table.filter(like="_mc_error")))
        target = {"coverage": level, "relative_efficiency": 1.0}.get(measure, 0.0)
        names = [describe(scenario) if scenario else "" for scenario in self._grid]
        return draw_lollipops(table[table["estimand"] == name], names, measure, target, ax)

    def plot_zip(
        self, ax: "Panels | None" = None, *, scenario: int = 0, estimand: str | None = None, level: float = 0.95
    ) -> "Panels":
        """Draw each method's intervals in one scenario, ranked by their distance from the truth.

        Args:
            ax: Matplotlib axes, one for each method; by default a new figure.
            scenario: Which, counted from 0.
            estimand: By default the first.
            level: Of the intervals.

        Returns:
            The axes, or an array of them.
        """
        place, done = self._estimand(estimand), self._done[scenario]
        values, truth = self._values[scenario, done, :, place], self._truth[scenario, done, place]
        values[:, :, 0] -= truth[:, None]
        usable = succeeded(values) & ~np.isnan(values[:, :, 2])
        parts = {name: values[usable[:, k], k] for k, name in enumerate(self.methods) if usable[:, k].any()}
        return draw_zips(parts, self.estimands[place], level, ax)


@keeps_warnings
def run(
    design: Design,
    methods: Methods,
    replicates: int = 1000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    chunk_size: int | None = None,
    memory: int = MEMORY,
    progress: bool = True,
) -> Study:
    """Apply every method to the same simulated data sets, in every scenario.

    Args:
        design: What to simulate.
        methods: A dict from names to methods. A method is a function `(key, data)` that returns the estimates and
            their standard errors (or None), and perhaps their degrees of freedom: each an array in the order of the
            design's truth, or a dict by estimand. NaN marks a failure. Under a tuple of names, it has a row for each.
        replicates: Data sets in each scenario.
        seed: With the design's name, the scenario and the replicate's number, it fixes all the random numbers.
        executor: A `dask.distributed` client, or a `concurrent.futures` executor. By default the chunks are shared
            among the local JAX devices.
        checkpoint: A folder in which each finished chunk is kept. A rerun, or a longer run, does only what is missing.
            So does a run with more methods, or with another truth.
        chunk_size: How many replicates run at once. By default it follows from `memory`.
        memory: About how many bytes of working memory a chunk may use. On an accelerator, the default stands for a
            quarter of what is free there.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        Every answer, with the measures of performance. If the run is interrupted or fails, the exception has the
        finished replicates as `.study`.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm = jnp.arange(200) % 2
        ...     return generators.observe(generators.proportional_times(key, -0.5 * arm), end=1.0) | {"covariates": arm}
        >>> study = run(Design(trial, truth={"arm": -0.5}), {"Cox": methods.Cox()}, replicates=200)
        >>> study.summary()["mean"].round(1).item()
        -0.5
    """
    if not isinstance(design, Design):
        raise DataError("`design` must be a js.simulation.Design(generate, truth).")
    if executor is not None and not hasattr(executor, "submit"):
        raise DataError("`executor` must be a dask.distributed Client, or a concurrent.futures executor.")
    replicates, memory = whole_number("replicates", replicates, 2, 10**8), whole_number("memory", memory, 1)
    batch = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1, 100_000)
    design = replace(design)  # see `Design._generator`
    grid, (named, declared) = design.grid(), read_methods(methods)
    seed, truths = read_seed(seed), find_truths(design, grid, replicates)
    if (results := replicates * truths.values.size * sum(len(names) for names, _ in named)) > _MOST_RESULTS:
        raise DataError(
            f"The study has {results:,} results, and the limit is {_MOST_RESULTS:,}. Lower {spelt('replicates')}."
        )
    require_memory(32 * results, f"A study with {results:,} results", f"Lower {spelt('replicates')}.")
    job = Job(design, grid, truths.names, truths.values, named, seed, batch or _TASK)
    job = planned_for_devices(job, replicates, memory, batch)
    if truths.errors is not None and any(job.own_truth):
        raise DataError("The design's entry 'truth' would override the truth that is computed. Leave one of them out.")
    collector = Collector(job, truths, find_aims(job, declared), replicates)
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    for task, outcome in store.load() if store else ():
        collector.add(task, outcome)
    try:
        if store:
            store.refuse_mixing(collector.missing())
        compute_missing(collector, store, executor, design.name if progress else None)
    except BaseException as error:
        _attach_finished(error, collector)
        raise
    return _study_of(collector)


def _study_of(collector: Collector) -> Study:
    """Return the study so far, and give its warnings."""
    job = collector.job
    return Study(
        title=f"{job.design.name}: performance over simulated data sets",
        methods=collector.names,
        estimands=job.estimands,
        _grid=job.grid,
        _values=collector.values,
        _truth=collector.truth,
        _done=collector.done,
        _truths=collector.truths,
        _aims=collector.aims,
        _troubles=tuple(collector.troubles()),
        _seed=job.seed,
        _design=job.design,
        _made_by=state_of(job.design.generate),
    )._checked()


def _attach_finished(error: BaseException, collector: Collector) -> None:
    if collector.finished:
        with gathering_warnings() as said:  # They are kept on the study, and must not hide the error.
            study = _study_of(collector)
        error.study = replace(study, warnings=tuple(map(JaxsurvWarning, said)))  # type: ignore[attr-defined]
        error.add_note(f"{collector.finished:,} finished replicates are in this exception's .study.")
