"""The questions that are answered with whole completed data sets, or with their curves."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import (
    ONCE,
    Answer,
    Engine,
    Estimator,
    Grouping,
    Quantity,
    Shift,
    Subjects,
    grouping_columns,
    is_weighted,
    warn_of_omitted,
)
from jaxsurv.data import Columns, read_columns
from jaxsurv.engines.imputation import CovariateEngine, ImputationEngine, Imputations
from jaxsurv.errors import DataError, gathering_warnings, spelt, warn
from jaxsurv.estimands import (
    AdjustedEstimator,
    Adjustment,
    Contrasted,
    CumulativeIncidence,
    Curve,
    CurveRule,
    GroupSums,
    Method,
    Rule,
    SumsEstimator,
    SurvivalAt,
    area,
    chosen_cause,
    common_start,
    compared_groups,
    few_clusters,
    group_curves,
    group_curves_of_cause,
    height,
    terms_besides,
    unadjusted_note,
    warn_of_changing_groups,
)
from jaxsurv.estimators.standard import DataSets, estimate_curves
from jaxsurv.results import (
    Curves,
    Diagnostics,
    Estimates,
    Interval,
    Result,
    StepCurve,
    capitalised,
    require_several,
    thinned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DETAIL, _TIMES_AT_ONCE, _FEW_DEGREES = 100, 8, 9
RUBIN_WITH_CLUSTERS = (
    "Imputed dropouts do not share their cluster's luck, so Rubin's variance is too small if many are imputed. The "
    "sampling variance, and the analytic engine, allow for that."
)


@dataclass(frozen=True)
class _Heights(CurveRule):
    """A `Rule` for each group's height at some times, even beyond its follow-up. Its detail is the curves."""

    curves: Callable[[GroupSums], Curve]

    def of_curves(self, curves: Curve, times: Array) -> Answer:
        heights = jax.vmap(jax.vmap(height, in_axes=(0, None)), in_axes=(None, 0))
        values, variances = heights(curves._replace(last=curves.last + jnp.inf), times)
        return Answer(values.ravel(), jnp.diag(variances.ravel()), detail=curves)


class _Reader:
    """It reads all the groups together, since they share a model and so are not independent."""

    def __init__(
        self, engine: Engine, subjects: Subjects, by: Grouping, shift: Shift, cause: int | None, how: Adjustment | None
    ) -> None:
        self._engine, self._subjects, self._groups, self._shift, self._cause = engine, subjects, by, shift, cause
        self._adjustment, self._variances = how, dict[float, Floats]()

    def _estimator(self, rule: Rule, setting: float | Floats, terms: int, tau: float | None = None) -> Estimator:
        """Curves that are adjusted, or whose areas up to `tau` are wanted, begin together."""

        def lay_out(subjects: Subjects) -> Estimator:
            quantity, adjustment = Quantity(label="survival curve", terms=("a group",) * terms), self._adjustment
            subjects = subjects.complete_in(adjustment.text, self._groups.by) if adjustment else self._subjects
            plain = SumsEstimator(subjects, self._groups, quantity, rule, setting)
            plain.cause, plain.has_variance, plain.landmark = self._cause, self._cause is None, tau
            plain.quantity = dataclasses.replace(quantity, clusters=few_clusters(plain, self._groups.by))
            if adjustment or tau is not None:
                plain.start = common_start(subjects, self._groups)
            return AdjustedEstimator(plain, adjustment) if adjustment else plain

        estimator = lay_out(self._subjects)
        estimator.again = lay_out
        return estimator

    def at(self, times: Floats) -> Estimator:
        """Return the estimator of the curves' heights at a few times."""
        rule = _Heights(group_curves if self._cause is None else group_curves_of_cause)
        return self._estimator(rule, np.resize(times, _TIMES_AT_ONCE), _TIMES_AT_ONCE * self._groups.count)

    def curves(self) -> list[tuple[Floats, Floats, float]]:
        """Each group's steps and heights, as a mean over the data sets; and how long it is followed in all of them."""
        parts, curves = self._engine.read(self.at(np.zeros(1)), self._shift, detailed=True)[0], []
        for group in range(self._groups.count):
            times, falls = [], []
            for weight, batch in parts:
                steps = np.diff(batch.survival[:, group], prepend=1.0)
                times.append(batch.time[:, group][np.abs(steps) > 1e-13])
                falls.append(steps[np.abs(steps) > 1e-13] * weight / len(steps))
            time, place = np.unique(np.concatenate(times), return_inverse=True)
            mean = np.minimum.accumulate(1 + np.cumsum(np.bincount(place, np.concatenate(falls), time.size)))
            completed = parts[0][1]
            mean[-1:] *= completed.survival[:, group, -1].any()
            curves.append((time, mean.clip(0, 1), float(completed.last[:, group].min())))
        return curves

    def variances(self, times: Floats) -> Floats:
        """Return the curves' variances, of shape (times, groups)."""
        new = np.array([time for time in times.tolist() if time not in self._variances])
        for first in range(0, new.size, _TIMES_AT_ONCE):
            part = new[first : first + _TIMES_AT_ONCE]
            found = self._engine.read(self.at(part), self._shift, detailed=False)[1].reshape(_TIMES_AT_ONCE, -1)
            self._variances.update(zip(part.tolist(), found, strict=False))
        return np.reshape([self._variances[time] for time in times.tolist()], (times.size, self._groups.count))

    def areas(self, tau: float, differences: bool) -> Estimates:
        rule = Contrasted(area, "difference" if differences else None)
        estimator = self._estimator(rule, tau, self._groups.count - differences, tau)
        return jax.tree.map(lambda values: values[0], self._engine.evaluate(estimator, self._shift, ONCE).estimates)


@dataclass(frozen=True)
class _ReadCurve(StepCurve):
    group: int
    reader: _Reader

    @property
    def detail(self) -> int:
        return _DETAIL

    def variances(self, times: Floats) -> Floats:
        return self.reader.variances(times)[None, :, self.group]

    def area(self, tau: float) -> tuple[Floats, Floats]:
        areas = self.reader.areas(tau, differences=False)
        return areas.value[[self.group]], areas.variance[[self.group]]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReadCurves(Curves):
    """The mean completed curves, with normal intervals."""

    _reader: _Reader

    def _default_times(self, curve: StepCurve) -> Floats:
        """Evenly spaced in height, so that no large step is passed over."""
        steps = curve.step_times()
        if steps.size <= _DETAIL:
            return steps
        fallen = 1 - curve.heights(steps)[0]
        return steps[np.unique(np.searchsorted(fallen, np.linspace(0, fallen[-1], _DETAIL)).clip(0, steps.size - 1))]

    def _line(self, curve: StepCurve) -> tuple[Floats, Estimates]:
        """Every step, with the variance interpolated between some of them."""
        grid = np.unique([curve.first_entry, *thinned(curve.step_times()), curve.last_time])
        knots = np.unique([0.0, *self._default_times(curve)])
        heights = curve.heights(grid)[0]
        return grid, Estimates(heights, np.interp(-heights, -curve.heights(knots)[0], curve.variances(knots)[0]))

    def _differences(self, tau: float) -> Estimates:
        return self._reader.areas(self._usable(tau), differences=True)


def _risen(columns: dict[str, Floats] | pd.DataFrame) -> dict[str, Floats]:
    sides = {"estimate": "estimate", "conf_low": "conf_high", "conf_high": "conf_low"}
    return {name: 1 - np.asarray(columns[other]) for name, other in sides.items()}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReadIncidence(ReadCurves):
    """One cause's cumulative incidence. Intervals are formed for one minus it."""

    _label: str

    def summary(self, level: float = 0.95, *, times: ArrayLike | None = None) -> pd.DataFrame:
        table = super().summary(level, times=times)
        return table.assign(**_risen(table))

    def _usable(self, tau: float) -> NoReturn:
        raise DataError("A cumulative incidence has no restricted mean survival. Ask for the curves without `cause`.")

    def _drawn(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        return columns | _risen(columns)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95, at_risk: bool = True) -> "Axes":
        from jaxsurv.results import literal

        ax = super().plot(ax, level=level, at_risk=at_risk)
        ax.set(ylabel=literal(self._label), ylim=(0, min(1.1 * ax.dataLim.y1, 1.0) or 1.0))
        if (legend := ax.get_legend()) is not None:
            legend.set_loc("upper left")
        return ax

    def _shown(self) -> pd.DataFrame:
        latest = min(curve.last_time for curve in self._curves)
        return self.summary(times=[float(f"{latest * share:.2g}") for share in (0.2, 0.4, 0.6, 0.8)])

    def _footer(self) -> list[str]:
        return ["For other times, use .summary(times=[...]).", *Result._footer(self)]


def _read_curves(observed: Curves, reader: _Reader) -> ReadCurves:
    """With the labels, the words and the numbers at risk of the `observed` curves."""
    curves, clusters = [], reader.at(np.zeros(1)).quantity.clusters
    if clusters is not None and clusters.df.min() < _FEW_DEGREES:
        warn(
            "A group has so few clusters that its curve's normal intervals are too narrow. SurvivalAt allows for that."
        )
    for group, (seen, (time, survival, last)) in enumerate(zip(observed._curves, reader.curves(), strict=True)):
        horizon, last = (
            np.inf if (survival == 0).any() else last,
            last if last < np.inf else max([*time, seen.last_time]),
        )
        time, survival = np.append(time, np.inf)[None], np.append(survival, 0.0)[None]
        curves.append(
            _ReadCurve(time, survival, np.nan * survival, last, horizon, seen.exits, seen.entries, group, reader)
        )
    return ReadCurves(**vars(dataclasses.replace(observed, _curves=tuple(curves), _pooling="done")), _reader=reader)


def _title(study: Study, shift: Shift) -> str:
    size = f", with {shift.describe(study.subjects.cohort.imputed)}" if shift.shifted else ""
    return study.assumed + size


def imputations_of(study: Study, shift: Shift) -> Imputations:
    """Draw the completed data. Their analyses contrast with the named controls, and their frames are the user's own."""
    engine = study.engine
    if not isinstance(engine, ImputationEngine):
        raise DataError(f"The analytic engine makes no completed data sets. Use {spelt('engine', 'imputation')}.")
    draws, tallies = engine.draws(shift, ONCE[0])
    entries, notes = engine.report(tallies)
    if engine.variance == "sampling":
        notes = (*notes, "What these pool has Rubin's variance, and not the sampling variance of their analysis.")
    if engine.variance == "sampling" and study.subjects.cohort.cluster is not None:
        warn(RUBIN_WITH_CLUSTERS)
    if engine.variance == "posterior":
        notes = (*notes, "These are posterior predictive draws. What they pool, by Rubin's rules, is not a posterior.")
    return Imputations(
        title=_title(study, shift),
        notes=(*study.shape_notes, *notes),
        warnings=study.warnings,
        diagnostics=Diagnostics(entries),
        _subjects=study.compared,
        _draws=draws,
        _modelled=study.modelled,
        _progress=engine.progress,
        _covariates=engine.covariates() if isinstance(engine, CovariateEngine) else None,
        _compare=study.compare,
        _scores=engine.picture,
    )


def _read_through_engine(
    study: Study, shift: Shift, groups: tuple[str, ...], interval: Interval, cause: int | None, how: Adjustment | None
) -> Curves:
    """Return curves whose variances the engine finds: by its bootstrap samples if it can, or else time by time."""
    engine, subjects = study.engine, study.compared.complete_in(how and how.text, groups)
    asked = grouping_columns(groups, subjects.sample.table)
    for gap in (gap for gap in getattr(engine, "gaps", ()) if any(gap.name in read for read in asked.values())):
        raise DataError(f"{gap.name} is imputed, so its groups differ by imputation. Use SurvivalAt or RMST by it.")
    warn_of_changing_groups(subjects, subjects.groups(groups))
    if study.imputed:
        warn_of_omitted(asked, study.modelled)
    if _are_plain(study, cause, how) and not is_weighted(subjects.cohort) and isinstance(engine, ImputationEngine):
        require_several(engine.m)
        return dataclasses.replace(
            estimate_curves(engine.resampled(shift, subjects), groups, interval), _pooling="sampling"
        )
    sample = subjects.sample
    observed = estimate_curves(DataSets(sample.with_outcome(sample.time, sample.event)), groups, interval)
    reader = _Reader(engine, subjects, compared_groups(subjects, groups, least=1 + bool(how)), shift, cause, how)
    adjusted = reader.at(np.zeros(1))
    notes = (*adjusted.quantity.notes, adjusted.overlap()) if isinstance(adjusted, AdjustedEstimator) else ()
    return dataclasses.replace(_read_curves(observed, reader), notes=notes)


def _are_plain(study: Study, cause: object, how: Adjustment | None) -> bool:
    """Tell whether the curves are Kaplan-Meier's of each completed data set, with independent subjects."""
    return cause is None and how is None and not study.anchored and study.subjects.cohort.cluster is None


def _warn_of_confounding(study: Study, groups: tuple[str, ...], cause: object) -> None:
    """Judge unadjusted curves at the median time of the events, or sooner if a group's follow-up ends."""
    subjects = study.compared.complete_in(None, groups)
    time, codes = subjects.sample.time, subjects.groups(groups).codes[: len(subjects)]
    at = min(np.median(time[subjects.sample.event]), *(time[codes == code].max() for code in np.unique(codes)))
    estimand = SurvivalAt(at, groups) if cause is None else CumulativeIncidence(at, groups, cause=cause)
    with contextlib.suppress(DataError):  # the curves may be fine though this contrast cannot be had
        if estimand._less_confounded(subjects):
            with gathering_warnings():
                estimator = study.estimator(estimand)
            study.warn_of_confounding(estimand, estimator)


def curves_of(
    study: Study,
    shift: Shift,
    by: Columns | None,
    interval: Interval,
    cause: object = None,
    adjust: bool | str | None = None,
    method: Method = "standardised",
) -> Curves:
    """Return the completed data's curves, with the analysis's own engine and variance."""
    engine, groups = study.engine, read_columns("by", by)
    number, of = (None, "") if cause is None else chosen_cause(study.subjects, cause)
    how = Adjustment.read(study.subjects, groups, adjust, method)
    ignored = terms_besides(study.subjects, groups) if groups and not how else []
    unadjusted = [unadjusted_note(ignored)] if ignored else []
    if ignored:
        _warn_of_confounding(study, groups, cause)
    drawn = isinstance(engine, ImputationEngine) and _are_plain(study, cause, how)
    if drawn and engine.variance == "rubin":
        curves = imputations_of(study, shift).kaplan_meier(by, interval=interval)
        return dataclasses.replace(curves, notes=(*curves.notes, *study.added_notes, *unadjusted))
    if drawn and engine.variance == "posterior":
        curves = dataclasses.replace(imputations_of(study, shift)._curves(groups, "plain"), _pooling="posterior")
    else:
        curves = _read_through_engine(study, shift, groups, interval, number, how)
    notes = [study.describe(shift), f"{study.assumed}.", study.variance_note, *study.shape_notes]
    notes += [*engine.report(None).notes, *study.added_notes, *(curves.notes if how else unadjusted)]
    if study.subjects.cohort.causes > 1 and cause is None:
        notes.append("An event of any cause counts.")
    survival = "Posterior survival curves" if engine.variance == "posterior" else "Kaplan-Meier estimate"
    title = survival if cause is None else f"Cumulative incidence{of}"
    if how:
        title = capitalised(f"{how.words} {'survival' if cause is None else f'cumulative incidence{of}'}")
    curves = dataclasses.replace(curves, title=f"{title}, with no dropout", notes=tuple(notes), warnings=study.warnings)
    return curves if cause is None else ReadIncidence(**vars(curves), _label=title)
