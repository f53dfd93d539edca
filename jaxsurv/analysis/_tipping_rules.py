"""Tipping points with no model of the hazard: by a count of dropouts, and by a percentile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax
import numpy as np
import pandas as pd

from jaxsurv.analysis._criterion import side_of, warn_of_far_side
from jaxsurv.analysis._fixed_fates import TwoArms
from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.core import FrameSubjects, Grouping, read_imputations
from jaxsurv.data import Frame, PerSubject, Slots, assign_slots, is_later, plural, read_seed, real_number
from jaxsurv.engines.imputation import CompletedData
from jaxsurv.errors import ConvergenceError, DataError, keeps_warnings, one_of, spelt, warn
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.numerics import RiskSets, Ties
from jaxsurv.results import Result, pooled_coefficients
from jaxsurv.runtime import require_memory

Rule = Callable[[Flags, bool, int, Floats], Outcomes]
"""Completed data, from the dropouts, whether they fare worse, the rule's value, and (data sets, dropouts) uniforms."""
Incomplete = Literal["refuse", "drop"]
"""What becomes of a row that lacks a value, in an analysis that cannot impute it."""
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "mc_error"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingRule(Result):
    """For each arm, the mildest setting of a rule for its dropouts at which the conclusion is lost.

    Attributes:
        level: Of the intervals.
    """

    level: float
    _table: pd.DataFrame
    _sentences: tuple[str, ...]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The points as a table.

        Args:
            level: It is fixed when the points are sought, and another one here only gives a warning.

        Returns:
            A row for each `shifted_arm`: its `dropouts`, whether they `fare` "worse" or "better", the `outcome` as in
            `TippingPoint`, the `count` or the `percentile`, and the log hazard ratio there.
        """
        if level not in (0.95, self.level):
            warn(f"These points are for level={self.level:g}. For another, pass `level` when they are sought.")
        return self._table.copy()

    def conclusion(self) -> str:
        """The result in plain words.

        Returns:
            A sentence for each arm.
        """
        return " ".join(self._sentences)

    def _footer(self) -> list[str]:
        return [self.conclusion(), *super()._footer()]


class _OwnTimeOrEnd(FrameSubjects):
    """Subjects who fail or are censored only at their own time or at `end`. One grid then serves every data set."""

    @functools.cached_property
    def _slots(self) -> Slots:
        sample, (dropout, end, _), strata = self.sample, self.follow_up, self.terms().strata.codes[: len(self)]
        return assign_slots(sample.time, sample.event | dropout, strata, marks=end)

    def risk_sets(self, time: Floats, event: Flags, strata: Grouping, most: int) -> tuple[RiskSets, Floats]:
        if self.cohort.ends_in_event is not None:  # that grid has no slot for an event at `end`
            return super().risk_sets(time, event, strata, most)
        slots: Slots = jax.tree.map(lambda values: np.repeat(values, len(time), axis=0), self._slots)
        exit = np.where(time > self.cohort.time, slots.marks, slots.risk.exit)  # type: ignore[arg-type]
        return slots.risk._replace(exit=exit, event=event), slots.time  # type: ignore[arg-type]


def _plain_arms(
    formula: str, data: Frame, arm: str, reference: object, missing: Incomplete, **options: object
) -> TwoArms:
    one_of("missing", missing, get_args(Incomplete))
    arms = TwoArms.read(formula, data, arm, reference, missing=missing, **options)
    if (sample := arms.subjects.sample).seen_free is not None or sample.outcome.competing:
        raise DataError("This analysis needs Surv(time, event). For other outcomes, use tipping_point().")
    sample.require_one_row_each("This analysis")
    return arms


def _first_lost(values: Sequence[int], holds: Callable[[int], bool]) -> int | None:
    """Find the first value at which the conclusion is lost, by bisection from the mildest to the harshest."""
    if holds(values[-1]):
        return None
    low, high = -1, len(values) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(values[middle]) else (low, middle)
    return values[high]


def _fates(key: str, value: int, worse: bool, who: str) -> str:
    if key == "count":
        return f"{value:,} of {who} {'fail as they leave' if worse else 'stay free of the event to their planned end'}"
    return f"{who} fare as the {'worst' if worse else 'best'} {value}% of those who were still followed when they left"


def _search(arms: TwoArms, key: str, rule: Rule, margin: float | None, level: float, m: int, seed: int) -> TippingRule:
    level, m, seed = real_number("level", level, 0, 1), read_imputations(m, 2), read_seed(seed)
    null = 0.0 if margin is None else float(np.log(real_number("margin", margin, 0)))
    observed, subjects = arms.case(np.nan).fit.summary(level).loc[arms.term], arms.subjects
    if not np.isfinite(observed[["conf_low", "conf_high"]].to_numpy(float)).all():
        raise ConvergenceError(
            "The observed data give no finite hazard ratio, so there is none to tip. Use js.tipping_point with the "
            "log-rank test."
        )
    below = side_of(null, 0.0, observed["estimate"], -1) < 0
    if null:
        warn_of_far_side(
            margin, -1 if below else 1, observed["conf_low"] > null if below else observed["conf_high"] < null
        )
    claim = f"{'below' if below else 'above'} the margin {margin:g}" if null else "significant"
    if key == "count":
        parts = subjects.sample, subjects.follow_up, subjects.rowwise, subjects.ties, subjects.given, subjects.stayed
        subjects = _OwnTimeOrEnd(*parts)
    cohort = subjects.cohort
    most = np.unique(np.append(cohort.time[cohort.event | cohort.imputed], cohort.end[cohort.must_fail])).size

    def holds(row: pd.Series) -> bool:
        return bool(row["conf_high"] < null if below else row["conf_low"] > null)

    def of_arm(treated: bool) -> tuple[dict[str, object], str]:
        whom, worse, name = arms.dropout & (arms.treated == treated), treated == below, arms.names[treated]
        size, fare = int(whom.sum()), "worse" if worse else "better"
        row: dict[str, object] = {"shifted_arm": name, "dropouts": size, "fare": fare}
        if not holds(observed):
            return row | {"outcome": "never_significant"}, f"The hazard ratio is not {claim}, so nothing can tip."
        if not size:
            return row | {"outcome": "nobody_shifted"}, f"Nobody dropped out from {name}, so nothing was tested there."
        require_memory(8 * m * size, f"Drawing for {size:,} dropouts {m:,} times", f"Lower {spelt('m')}.")
        uniform = np.random.default_rng([seed % 2**64, treated]).random((m, size))

        @functools.cache
        def at(value: int) -> pd.Series:
            def completed(members: Rows) -> Outcomes:
                return rule(whom, worse, value, uniform[members])

            estimator, run = CompletedData(subjects, completed, m, most).analyse(HazardRatio(None).lay_out)
            pooled = pooled_coefficients(run.estimates[:, 0], run.covariances, title="", terms=estimator.quantity.terms)
            return pooled.summary(level).loc[arms.term]

        values, who = range(1, size + 1) if key == "count" else range(100, 0, -1), f"the {plural(size, 'dropout')}"
        if (value := _first_lost(values, lambda value: holds(at(value)))) is None:
            fates = _fates(key, values[-1], worse, f"{who} from {name}")
            return row | {
                "outcome": "never_tips"
            }, f"The hazard ratio stays {claim} even if {fates}, while the other arm's stay censored."
        said = f"The hazard ratio stops being {claim} if {_fates(key, value, worse, f'{who} from {name}')}"
        rows = row | {"outcome": "tips", key: value} | at(value)[_COLUMNS].to_dict()
        return rows, f"{said}; it is then {np.exp(at(value)['estimate']):.2f}."

    rows = [of_arm(True), of_arm(False)]
    table = pd.DataFrame([row for row, _ in rows]).reindex(
        columns=["shifted_arm", "dropouts", "fare", "outcome", key, *_COLUMNS]
    )
    note = f"Each arm is taken alone, and all other dropouts stay censored. Rubin's rules pool {m:,} draws."
    return TippingRule(
        title=f"Tipping point by {key}",
        notes=(arms.describe(), note),
        level=level,
        _table=table,
        _sentences=tuple(dict.fromkeys(said for _, said in rows)),
    )


def _by_count(arms: TwoArms, whom: Flags, worse: bool, count: int, uniform: Floats) -> Outcomes:
    chosen = np.zeros((len(uniform), whom.size), bool)
    chosen[:, whom] = uniform <= np.partition(uniform, count - 1, axis=1)[:, count - 1, None]
    sample, cohort = arms.subjects.sample, arms.subjects.cohort
    time = np.where(chosen & (not worse), cohort.end[: whom.size], sample.time)
    return time, sample.event | chosen & (worse | cohort.must_fail[: whom.size])


def _by_percentile(arms: TwoArms, whom: Flags, worse: bool, percent: int, uniform: Floats) -> Outcomes:
    sample, cohort, rows = arms.subjects.sample, arms.subjects.cohort, np.flatnonzero(whom)
    times, deaths = np.unique(sample.time[sample.event], return_counts=True)
    survival = np.cumprod(1 - deaths / (len(sample) - np.searchsorted(np.sort(sample.time), times)))
    passed = np.searchsorted(times, sample.time[rows], side="right")
    share = uniform * percent / 100
    height = np.append(1.0, survival)[passed] * (1 - share if worse else share)
    place = np.maximum(np.searchsorted(-survival, -height), passed)
    drawn = times[np.minimum(place, times.size - 1)]
    fails = (place < times.size) & ~is_later(drawn, cohort.end[rows])
    return sample.completed(rows, np.where(fails, drawn, cohort.end[rows]), fails | cohort.must_fail[rows])


@keeps_warnings
def tipping_count(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    event_by: PerSubject | None = None,
    margin: float | None = None,
    level: float = 0.95,
    m: int = 200,
    seed: int = 0,
    ties: Ties = "efron",
    missing: Incomplete = "refuse",
) -> TippingRule:
    """How many of an arm's dropouts must fail as they leave, or stay free until `end`, before the conclusion is lost.

    Each arm's dropouts take the fate that works against the conclusion. They are chosen at random, m times, and the
    Cox fits are pooled. The search is by bisection, and takes it that more of them never restore the conclusion.

    Args:
        formula, data, arm, reference: As in `extreme_cases`.
        where, end, event_by, ties: As in `analyse`.
        missing: A row that lacks a value is refused, or left out with "drop".
        margin: The hazard ratio that the interval must exclude, if not 1.
        level: Of the two-sided interval.
        m: How many random choices.
        seed: The same seed gives the same choices.

    Returns:
        The least count in each arm.

    Example:
        >>> import jaxsurv as js
        >>> options = {"arm": "arm", "reference": 0, "end": "end", "m": 20}
        >>> point = js.tipping_count("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> point.summary()["outcome"].tolist()
        ['tips', 'tips']
    """
    arms = _plain_arms(formula, data, arm, reference, missing, where=where, end=end, event_by=event_by, ties=ties)
    return _search(arms, "count", functools.partial(_by_count, arms), margin, level, m, seed)


@keeps_warnings
def tipping_percentile(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    event_by: PerSubject | None = None,
    margin: float | None = None,
    level: float = 0.95,
    m: int = 200,
    seed: int = 0,
    ties: Ties = "efron",
    missing: Incomplete = "refuse",
) -> TippingRule:
    """The largest whole p at which the conclusion is lost if an arm's dropouts fare as the worst, or the best, p%.

    A dropout's time is drawn from that share of both arms' joint Kaplan-Meier curve after they left, and is censored at
    `end`. So at 100% they fare as anyone in either arm who stayed. The curve is taken as known.

    Args:
        formula, data, arm, reference, where, end, event_by: As in `tipping_count`.
        margin, level, m, seed, ties, missing: The same.

    Returns:
        The percentile in each arm. The nearer it is to 100, the more fragile the conclusion.

    Example:
        >>> import jaxsurv as js
        >>> options = {"arm": "arm", "reference": 0, "end": "end", "m": 20}
        >>> point = js.tipping_percentile("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> point.summary()["fare"].tolist()
        ['worse', 'better']
    """
    arms = _plain_arms(formula, data, arm, reference, missing, where=where, end=end, event_by=event_by, ties=ties)
    return _search(arms, "percentile", functools.partial(_by_percentile, arms), margin, level, m, seed)
