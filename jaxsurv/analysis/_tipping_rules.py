"""Tipping points with no model of the hazard: by a count of dropouts, and by a percentile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.analysis._criterion import side_of, warn_of_far_side
from jaxsurv.analysis._fixed_fates import Incomplete, TwoArms
from jaxsurv.arrays import Flags, Floats, Rows
from jaxsurv.core import read_imputations
from jaxsurv.data import Frame, PerSubject, is_later, plural, read_seed, real_number
from jaxsurv.errors import ConvergenceError, keeps_warnings, spelt, warn
from jaxsurv.estimators.standard import Outcomes
from jaxsurv.numerics import Ties
from jaxsurv.results import Result
from jaxsurv.runtime import require_memory

Rule = Callable[[Flags, bool, int, Floats], Outcomes]
"""Completed data, from the dropouts, whether they fare worse, the rule's value, and (data sets, dropouts) uniforms."""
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
    observed = arms.row(arms.fit(arms.sample.time, arms.sample.event), level)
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
    subjects = arms.subjects(own_times=key == "count")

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

            return arms.row(arms.pooled(subjects, completed, m), level)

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
    return arms.completed(chosen & worse, chosen & (not worse))


def _by_percentile(arms: TwoArms, whom: Flags, worse: bool, percent: int, uniform: Floats) -> Outcomes:
    sample, rows = arms.sample, np.flatnonzero(whom)
    times, deaths = np.unique(sample.time[sample.event], return_counts=True)
    survival = np.cumprod(1 - deaths / (len(sample) - np.searchsorted(np.sort(sample.time), times)))
    passed = np.searchsorted(times, sample.time[rows], side="right")
    share = uniform * percent / 100
    height = np.append(1.0, survival)[passed] * (1 - share if worse else share)
    place = np.maximum(np.searchsorted(-survival, -height), passed)
    drawn = times[np.minimum(place, times.size - 1)]
    fails = (place < times.size) & ~is_later(drawn, arms.end[rows])
    return sample.completed(rows, np.where(fails, drawn, arms.end[rows]), fails)


@keeps_warnings
def tipping_count(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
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
        formula, data, arm, reference, where, end, ties, missing: As in `extreme_cases`.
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
    arms = TwoArms.read(formula, data, arm, reference, where, end, ties, missing)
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
        formula, data, arm, reference, where, end, margin, level, m, seed, ties, missing: As in `tipping_count`.

    Returns:
        The percentile in each arm. The nearer it is to 100, the more fragile the conclusion.

    Example:
        >>> import jaxsurv as js
        >>> options = {"arm": "arm", "reference": 0, "end": "end", "m": 20}
        >>> point = js.tipping_percentile("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> point.summary()["fare"].tolist()
        ['worse', 'better']
    """
    arms = TwoArms.read(formula, data, arm, reference, where, end, ties, missing)
    return _search(arms, "percentile", functools.partial(_by_percentile, arms), margin, level, m, seed)
