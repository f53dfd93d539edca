"""The analytic engine on the host: what infinitely many imputations would give, with no random number."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike
from numpy.polynomial import chebyshev
from scipy import linalg

from jaxsurv.arrays import Floats, Tree
from jaxsurv.core import (
    ONCE,
    Cohort,
    Details,
    Estimator,
    Evaluated,
    Fates,
    FrameSubjects,
    Model,
    Noise,
    Prepared,
    Profile,
    Report,
    Shift,
    Variance,
    require_a_test,
)
from jaxsurv.data import listing
from jaxsurv.engines.analytic._evaluation import Solved, Wanted
from jaxsurv.engines.analytic._problem import Problem, pose, require_laws
from jaxsurv.errors import ConvergenceError, DataError, spelt, warn
from jaxsurv.numerics import Pooled, among_clusters, inflated, inflation
from jaxsurv.results import Estimates
from jaxsurv.runtime import Chunk, float64, map_chunks, pad, require_float64, require_memory, step_done, to_host

_SIDES = (25, 49)
_LARGEST_ERROR = 1e-6
"""Of an interpolated value, as a share of its scale."""
_NODES = {1: 16, 2: 9, 3: 5, 4: 4}
"""On each axis of a prior, by how many axes it has."""
_PRIOR_POINTS, _EVEN_POINTS = 2**16, 512


def route(size: int) -> np.ndarray:
    """The cells of a square, back and forth along its rows, so that each fit starts from its neighbour's."""
    cells = np.arange(size**2).reshape(size, size)
    cells[1::2] = cells[1::2, ::-1]
    return cells.ravel()


def interpolated(evaluate: Callable[[Floats], tuple[Floats, Floats]], pairs: Floats) -> Floats | None:
    """Values at many pairs of γ from a Chebyshev grid; None if that would save nothing, or is not accurate.

    `evaluate` gives (scenarios, values), and the scale against which each value's error is to be judged.
    """
    low, high = pairs.min(axis=0), pairs.max(axis=0)
    for side in _SIDES:
        if 1.5 * side**2 > len(pairs) or (low == high).any():
            return None
        nodes, order = chebyshev.chebpts2(side), route(side)
        grid = np.column_stack([nodes[order // side], nodes[order % side]])
        values, scales = evaluate(low + (high - low) * (grid + 1) / 2)
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, side - 1))
        series = np.einsum("ai,bj,ijv->abv", inverse, inverse, values[order].reshape(side, side, -1), optimize=True)
        last = np.maximum(np.abs(series[-2:]).max(axis=(0, 1)), np.abs(series[:, -2:]).max(axis=(0, 1)))
        if (last <= _LARGEST_ERROR * scales).all():
            first, second = (
                chebyshev.chebvander(coordinate, side - 1) for coordinate in (2 * (pairs - low) / (high - low) - 1).T
            )
            return np.einsum("pb,pbv->pv", second, np.tensordot(first, series, 1))
    return None


def _gauss_nodes(points: Floats, most: int) -> Floats:
    """Return Gauss's nodes for equally likely points, by Lanczos's recurrence. A few distinct points are exact."""
    if (distinct := np.unique(points)).size <= most:
        return distinct
    basis, diagonal, beside = [np.full(points.size, points.size**-0.5)], [], []
    for _ in range(most):
        diagonal.append(basis[-1] @ (points * basis[-1]))
        rest = points * basis[-1]
        for vector in basis:
            rest -= vector * (vector @ rest)
        beside.append(np.linalg.norm(rest))
        basis.append(rest / beside[-1])
    return linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])


def quadrature(prior: Callable[[int], Floats]) -> tuple[Floats, Floats]:
    """Scenarios and their weights: Gauss's nodes for each γ, in a variable that stays bounded under any tail."""
    points = prior(_PRIOR_POINTS)
    varying = int(np.sum(np.ptp(points, axis=0) > 0))
    if varying > max(_NODES):
        return prior(_EVEN_POINTS), np.full(_EVEN_POINTS, 1 / _EVEN_POINTS)
    middle, axes, shares = np.median(points, axis=0), [], np.ones((len(points), 1))
    for place, column in enumerate(np.tanh(np.clip((points - middle) / 6, -8, 8)).T):
        nodes = _gauss_nodes(column, _NODES[max(varying, 1)])
        others = [np.delete(nodes, k) for k in range(nodes.size)]
        basis = [
            np.prod((column[:, None] - rest) / (node - rest), axis=1) for node, rest in zip(nodes, others, strict=True)
        ]
        shares = (shares[:, :, None] * np.column_stack(basis)[:, None]).reshape(len(points), -1)
        axes.append(middle[place] + 6 * np.arctanh(nodes))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)), shares.mean(axis=0)


FEWEST_EVENTS = 50
"""With fewer, the sampling variance is measurably too small."""
_MOST_JOINT, _LONGEST_RUN, _MOST_SIDE_BY_SIDE = 12, 50, 200_000


class _Numbers(NamedTuple):
    """An estimate and its variances, as arrays of shape (scenarios, terms)."""

    estimate: Floats
    within: Floats
    rubins: Floats
    total: Floats
    events: Floats


def _chances(cohort: Cohort, solved: Solved) -> Floats:
    """Return each subject's chance of an event after censoring."""
    return np.where(cohort.must_fail, 1.0, 1 - np.asarray(solved.stay))


class AnalyticEngine:
    """The `Engine` that fits the estimand to the expected completed data, and differentiates it for the errors."""

    m, precision = 0, 1e-8

    def __init__(self, subjects: FrameSubjects, prepared: Prepared, *, variance: Variance, progress: bool) -> None:
        require_laws(prepared.models)
        self.subjects, self.variance, self._prepared = subjects, variance, prepared
        self._label, self._begun = "Solving" if progress else None, False
        self._problems: dict[bool, tuple[tuple[Estimator, Profile | None, float], Problem]] = {}

    def _models(self) -> Sequence[Model]:
        if not self._begun:
            for model in self._prepared.models:
                model.begin(1)
            self._begun = True
        return self._prepared.models

    def problem(
        self, estimator: Estimator, instants: bool = False, profile: Profile | None = None, delay: float = 0.0
    ) -> Problem:
        """The last estimator's are kept, since a search asks for one scenario at a time."""
        kept = self._problems.get(instants)
        if kept is None or kept[0] != (estimator, profile, delay):
            width = 0 if estimator.cox_terms is None else len(estimator.cox_terms.names)
            require_memory((2500 + 100 * width) * len(self.subjects), "The analytic engine", "Use fewer rows or terms.")
            problem = pose(self.subjects, self._models(), estimator, instants, profile, delay)
            kept = self._problems[instants] = (estimator, profile, delay), problem
        return kept[1]

    def _require_answer(self, estimator: Estimator, solved: Solved, where: str) -> None:
        answer, cohort, real = solved.answer, self.subjects.cohort, slice(len(self.subjects))
        kept = real if estimator.subjects.rows is None else estimator.subjects.rows
        seen, chance = estimator.counted(cohort.event, cohort.status)[kept], _chances(cohort, solved)[kept]
        variances = [np.diag(covariance) for covariance in (answer.covariance, solved.sampling)]
        cause = None
        if not np.isfinite([answer.estimate, *variances]).all():
            cause = estimator.explain(answer, seen | (chance > 0))
        # A ratio that rests on a fraction of one event would look like a finite estimate that is not significant.
        for level in () if estimator.cox_terms is None else estimator.cox_terms.levels:
            if cause is None and not seen[level.rows].any() and chance[level.rows].sum() < 1:
                cause = f"there are no events where {level.description}. Compare curves, or use the log-rank test."
        if cause is not None:
            raise ConvergenceError(f"The {estimator.quantity.label} cannot be estimated{where}: {cause}")

    def _solve(self, estimator: Estimator, shift: Shift, scenarios: Floats, wanted: Wanted) -> list[Solved]:
        """In runs of neighbours, each of which starts from the one before."""
        unbounded = np.isinf(shift.offset).any() or np.isinf(shift.loadings).any()
        instants = [
            (unbounded or np.isinf(scenario).any()) and bool((shift.gammas(scenario) == np.inf).any())
            for scenario in scenarios
        ]
        problems = {kind: self.problem(estimator, kind, shift.profile, shift.delay) for kind in set(instants)}

        def task(chunk: Chunk) -> list[Solved]:
            solutions, start = [], None
            for place in chunk.members[: chunk.size].tolist():
                solved = problems[instants[place]].solve(shift.gammas(scenarios[place]), shift.offset, start, wanted)
                solved = to_host(solved if len(scenarios) == 1 else solved._replace(effects=None))
                self._require_answer(estimator, solved, f" at γ = {listing(scenarios[place])}" if shift.swept else "")
                solutions.append(solved if len(scenarios) == 1 else solved._replace(stay=None))
                start = solved.answer.start
                step_done(1 / chunk.size)
            return solutions

        run = min(-(-len(scenarios) // 2), _LONGEST_RUN) if len(self.subjects) <= _MOST_SIDE_BY_SIDE else len(scenarios)
        every = [solved for part in map_chunks(task, len(scenarios), run, self._label) for solved in part]
        for doubt in dict.fromkeys(doubt for solved in every for doubt in estimator.doubts(solved.answer)):
            warn(doubt)
        return every

    def _covariance(self, solved: Solved) -> Floats:
        return np.asarray(solved.sampling if self.variance == "sampling" else solved.answer.covariance + solved.between)

    def _numbers(self, every: Sequence[Solved]) -> _Numbers:
        rows = [
            (
                one.answer.estimate,
                np.diag(one.answer.covariance),
                np.diag(one.answer.covariance + one.between),
                np.diag(self._covariance(one)),
                one.events + 0 * one.answer.estimate,
            )
            for one in every
        ]
        return _Numbers(*np.stack(rows, axis=1))

    def _on_a_fine_map(self, estimator: Estimator, shift: Shift, pairs: Floats) -> _Numbers | None:
        def evaluate(nodes: Floats) -> tuple[Floats, Floats]:
            numbers = self._numbers(self._solve(estimator, shift, nodes, "variances"))
            scales = np.sqrt(numbers.total), *[numbers.total] * 3, np.full_like(numbers.events, np.inf)
            return np.hstack(numbers), np.hstack(scales).min(axis=0)

        values = interpolated(evaluate, pairs) if estimator.smooth and pairs.shape[1] == 2 else None
        return None if values is None else _Numbers(*np.split(values, 5, axis=1))

    def _evaluated(self, estimator: Estimator, numbers: _Numbers) -> Evaluated:
        estimate, within, rubins, total, events = numbers
        require_a_test(estimator.quantity, within)
        seen = estimator.events_in(self.subjects.cohort)
        if self.variance == "sampling" and seen < FEWEST_EVENTS:
            warn(
                f"With only {seen} events, the analytic sampling variance is too small, and 95% intervals cover "
                "less than they should: 93 to 94% in simulations with about 30 events. Treat a marginal result as such."
            )
        nothing, share = np.zeros_like(total), (1 - within / np.where(rubins > 0, rubins, 1.0)) * (rubins > 0)
        pooled = Pooled(estimate, total, within, total - within, nothing + np.inf, nothing, share)
        pooled = among_clusters(pooled, estimator.quantity.clusters)
        return Evaluated(Estimates(estimate, pooled.variance, pooled), Noise(nothing, nothing, nothing), events[:, 0])

    def evaluate(self, estimator: Estimator, shift: Shift, scenarios: Floats) -> Evaluated:
        if (numbers := self._on_a_fine_map(estimator, shift, scenarios)) is not None:
            return self._evaluated(estimator, numbers)
        joint = not shift.swept and self.variance == "rubin" and 1 < len(estimator.quantity.terms) <= _MOST_JOINT
        every = self._solve(estimator, shift, scenarios, "covariances" if joint else "variances")
        evaluated = self._evaluated(estimator, self._numbers(every))
        if (effects := every[0].effects) is None:
            return evaluated
        covariance, real = inflated(self._covariance(every[0]), estimator.quantity.clusters), slice(len(self.subjects))
        by_subject = jax.tree.map(lambda values: values.T[real], effects)
        chance = _chances(self.subjects.cohort, every[0])[real]
        fates = Fates(
            by_subject.analysis + by_subject.model,
            np.asarray(effects.slope).T,
            by_subject.if_staying,
            by_subject.variance,
            chance,
        )
        return evaluated._replace(covariance=covariance if np.isfinite(covariance).all() else None, fates=fates)

    def read(self, estimator: Estimator, shift: Shift, detailed: bool) -> tuple[Details, Floats]:
        (solved,) = self._solve(estimator, shift, ONCE, "variances")
        details = jax.tree.map(lambda values: values[None], solved.answer.detail)
        return [(1.0, details)], np.diag(self._covariance(solved)) * inflation(estimator.quantity.clusters)

    def function(self, estimator: Estimator) -> Callable[[ArrayLike], tuple[Array, Array]]:
        """Return the pure function of `Analysis.function`."""
        problem, cohort, table = (
            self.problem(estimator, instants=True),
            self.subjects.cohort,
            self.subjects.sample.table,
        )
        shape, rows = (cohort.causes, len(table.given_index)), pad(table.positions, cohort.time.size)

        def estimates_and_variances(gamma: ArrayLike) -> tuple[Array, Array]:
            require_float64("`function`")
            if np.shape(gamma) not in ((), shape[1:], shape):
                raise DataError(f"γ has shape {np.shape(gamma)}. Give a number, or the shape {shape[1:]} or {shape}.")
            with float64():
                each = jnp.broadcast_to(jnp.asarray(gamma, jnp.float64), shape)[:, rows]
                estimates, variances = problem.moments(jnp.where(cohort.imputed, each, 0.0), self.variance)
                return estimates, variances * inflation(estimator.quantity.clusters)

        return estimates_and_variances

    def average(self, estimator: Estimator, shift: Shift, prior: Callable[[int], Floats]) -> Evaluated:
        if shift.spread:
            raise DataError(f"`spread` draws a γ for each subject. Use {spelt('engine', 'imputation')}.")
        scenarios, weights = quadrature(prior)
        numbers = self._numbers(self._solve(estimator, shift, scenarios, "variances"))
        doubt = (numbers.estimate - weights @ numbers.estimate) ** 2
        numbers = numbers._replace(rubins=numbers.rubins + doubt, total=numbers.total + doubt)
        return self._evaluated(estimator, _Numbers(*(weights[None] @ values for values in numbers)))

    def effects(self, cause: int | None) -> pd.DataFrame | None:
        return self._prepared.effects(cause)

    @property
    def smoothed(self) -> bool:
        return any(model.smoothed for model in self._prepared.models)

    def describe(self) -> str:
        return "completed by the analytic engine, in expectation"

    def report(self, tallies: Tree) -> Report:
        return self._prepared.report(None, 0)
