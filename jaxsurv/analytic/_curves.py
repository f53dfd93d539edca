"""The expected completed curves. A variance costs one differentiation, so each is found when it is first asked for."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.analytic._engine import AnalyticEngine
from jaxsurv.arrays import Floats
from jaxsurv.core import ONCE, Answer, Estimator, Grouping, Quantity, Shift, Subjects
from jaxsurv.estimands import Contrasted, Curve, GroupSums, Rule, SumsEstimator, area, group_curves, height
from jaxsurv.results import Curves, Estimates, StepCurve, thinned

_DETAIL, _TIMES_AT_ONCE = 100, 8


def _heights(sums: GroupSums, times: Array) -> Answer:
    """A `Rule` for each group's height at some times, even beyond its follow-up. Its detail is the curves."""
    curves = group_curves(sums)
    each = jax.vmap(jax.vmap(height, in_axes=(0, None)), in_axes=(None, 0))
    values, variances = each(curves._replace(last=curves.last + jnp.inf), times)
    return Answer(values.ravel(), jnp.diag(variances.ravel()), detail=curves)


class _Reader:
    """It reads all the groups together, since they share a model and so are not independent."""

    def __init__(self, engine: AnalyticEngine, subjects: Subjects, groups: Grouping, shift: Shift) -> None:
        self._engine, self._subjects, self._groups, self._shift = engine, subjects, groups, shift
        self._variances: dict[float, Floats] = {}

    def _estimator(self, rule: Rule, setting: float | Floats, terms: int) -> Estimator:
        quantity = Quantity(label="survival curve", terms=("a group",) * terms)
        return SumsEstimator(self._subjects, self._groups, quantity, rule, setting)

    def _at(self, times: Floats) -> Estimator:
        return self._estimator(_heights, np.resize(times, _TIMES_AT_ONCE), _TIMES_AT_ONCE * self._groups.count)

    def curves(self) -> Curve:
        return self._engine.read(self._at(np.zeros(1)), self._shift)[0].detail

    def variances(self, times: Floats) -> Floats:
        """Shape (times, groups)."""
        new = np.array([time for time in times.tolist() if time not in self._variances])
        for first in range(0, new.size, _TIMES_AT_ONCE):
            part = new[first : first + _TIMES_AT_ONCE]
            found = self._engine.read(self._at(part), self._shift)[1].reshape(_TIMES_AT_ONCE, -1)
            self._variances.update(zip(part.tolist(), found, strict=False))
        return np.reshape([self._variances[time] for time in times.tolist()], (times.size, self._groups.count))

    def areas(self, tau: float, differences: bool) -> Estimates:
        rule = Contrasted(area, "difference" if differences else None)
        estimator = self._estimator(rule, tau, self._groups.count - differences)
        estimator.landmark = tau
        return jax.tree.map(lambda values: values[0], self._engine.evaluate(estimator, self._shift, ONCE).estimates)


@dataclass(frozen=True)
class _ExpectedCurve(StepCurve):
    group: int
    reader: _Reader

    @property
    def detail(self) -> int:
        return _DETAIL

    def variances(self, times: Floats) -> Floats:
        return self.reader.variances(times)[None, :, self.group]

    def area(self, tau: float) -> tuple[Floats, Floats]:
        found = self.reader.areas(tau, differences=False)
        return found.value[[self.group]], found.variance[[self.group]]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ExpectedCurves(Curves):
    """Curves from the analytic engine."""

    _reader: _Reader

    def _combine(self, values: Floats, variances: Floats) -> Estimates:
        return Estimates(values[0], variances[0])

    def _default_times(self, curve: StepCurve) -> Floats:
        """Evenly spaced in height, so that no large step is passed over."""
        steps = curve.step_times()
        if steps.size <= _DETAIL:
            return steps
        fallen = 1 - curve.heights(steps)[0]
        return steps[np.unique(np.searchsorted(fallen, np.linspace(0, fallen[-1], _DETAIL)).clip(0, steps.size - 1))]

    def _line(self, curve: StepCurve) -> tuple[Floats, Estimates]:
        """Every step, with the variance interpolated between some of them."""
        grid = np.unique([0.0, *thinned(curve.step_times()), curve.last_time])
        knots = np.unique([0.0, *self._default_times(curve)])
        heights = curve.heights(grid)[0]
        return grid, Estimates(heights, np.interp(-heights, -curve.heights(knots)[0], curve.variances(knots)[0]))

    def _differences(self, tau: float) -> Estimates:
        return self._reader.areas(self._usable(tau), differences=True)


def expected_curves(
    observed: Curves, engine: AnalyticEngine, subjects: Subjects, groups: Grouping, shift: Shift
) -> Curves:
    """With the labels, the words and the numbers at risk of the `observed` curves."""
    reader, curves = _Reader(engine, subjects, groups, shift), []
    found = reader.curves()
    for group, seen in enumerate(observed._curves):
        falls, last = np.diff(found.survival[group], prepend=1.0) < -1e-13, float(found.last[group])
        time = np.append(found.time[group][falls], np.inf)[None]
        survival = np.append(found.survival[group][falls], 0.0)[None]
        horizon = np.inf if (survival[0, :-1] == 0).any() else last
        curves.append(_ExpectedCurve(time, survival, np.nan * survival, last, horizon, seen.exits, None, group, reader))
    return ExpectedCurves(**vars(dataclasses.replace(observed, _curves=tuple(curves), _pooled=True)), _reader=reader)
