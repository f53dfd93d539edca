"""The log-rank test and its weighted relatives."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxsurv.arrays import Floats, Rows, Tree
from jaxsurv.data import Frame, Groups, RightSide, Sample, listing, read_groups, read_sample, real_number, row_counts
from jaxsurv.errors import DataError, in_python, keeps_warnings, warn
from jaxsurv.estimators.standard._data_sets import DataSets
from jaxsurv.estimators.standard._intervals import describe_intervals, interval_scores
from jaxsurv.numerics import log_rank, pooled_wald
from jaxsurv.results import HypothesisTest, capitalised, labelled_table
from jaxsurv.runtime import compiled, member, pad, to_host

ScorePooling = Literal["score", "z"]
_MOST_GROUPS = 200


_log_rank = compiled("groups", effort="least")(log_rank)


class Weighting(NamedTuple):
    """The powers in Fleming and Harrington's weight, S^rho (1 − S)^late."""

    rho: float = 0.0
    late: float = 0.0

    @classmethod
    def read(cls, rho: float, late: float) -> Weighting:
        """Refuse a negative power."""
        return cls(real_number("rho", rho, 0, closed=True), real_number("late", late, 0, closed=True))

    @property
    def name(self) -> str:
        """The test's, as it stands within a sentence."""
        if self.late:
            return f"Fleming-Harrington test (rho = {self.rho:g}, late = {self.late:g})"
        named = {0.0: "log-rank test", 1.0: "Peto-Peto Wilcoxon test"}
        return named.get(self.rho, f"Harrington-Fleming test (rho = {self.rho:g})")


@keeps_warnings
def logrank(formula: str, data: Frame, *, rho: float = 0, late: float = 0) -> HypothesisTest:
    """Test that groups share one hazard: (O − E)ᵀ V⁻¹ (O − E), which is chi-squared.

    Args:
        formula: Such as `"Surv(time, event) ~ arm + strata(site)"`. Every combination of the terms is a group. With
            `Interval(left, right)` it is the score test of the Cox model for those data.
        data: A row for each subject, or for each (start, stop] interval.
        rho, late: Each time weighs S^rho (1 − S)^late, with S the pooled curve just before it. With both 0 it is the
            log-rank test. `rho=1` is Peto and Peto's Wilcoxon test, and `late=1` suits a delayed effect.

    Returns:
        The test, with each group's observed and expected events.

    Example:
        >>> import jaxsurv as js
        >>> round(js.logrank("Surv(time, status == 2) ~ trt", js.datasets.pbc()).p_value, 4)
        0.7498
    """
    sample = read_sample(formula, data, intervals=True)
    return compare_groups(sample, sample.right, Weighting.read(rho, late))


def groups_to_compare(sample: Sample, right: RightSide) -> tuple[Groups, Groups]:
    """The groups of a test, and its strata."""
    groups, strata = read_groups(right.groupings(), sample.table), read_groups(right.strata, sample.table)
    if len(groups) < 2:
        raise DataError(f"The test compares groups, and {right.text!r} makes only one. Name a column such as the arm.")
    if len(groups) > min(_MOST_GROUPS, max(len(sample) / 2, 12)):
        raise DataError(
            f"{right.text!r} makes {len(groups):,} groups. Use {in_python('cox()', 'a Cox model')} for a continuous "
            "variable."
        )
    return groups, strata


def compare_groups(sample: Sample, right: RightSide, weighting: Weighting) -> HypothesisTest:
    """Test the observed data."""
    groups, strata = groups_to_compare(sample, right)
    sample.require_events()
    if sample.seen_free is None:
        risk = member(DataSets(sample).slots(sample.time, sample.event, strata.codes).risk, 0)
        rows = row_counts(len(sample)), pad(groups.codes, risk.exit.size)
        totals = to_host(_log_rank(risk, *rows, np.array(weighting), groups=len(groups)))
        size = DataSets(sample).describe(sample.event.sum())
    else:
        totals = interval_scores(sample, groups, strata, *weighting)
        size = f"{describe_intervals(sample)} The expected events are the observed ones less the group's score."
    return log_rank_test(jax.tree.map(lambda values: values[None], totals), groups, right, weighting, size)


def log_rank_test(
    totals: Tree, groups: Groups, right: RightSide, weighting: Weighting, size: str, pooling: ScorePooling | None = None
) -> HypothesisTest:
    """Test the `LogRankTotals` of one data set, or with `pooling` of each completed one. `size` describes them."""
    free = comparable(totals.covariance.mean(axis=0), groups)
    score, covariance = (totals.observed - totals.expected)[:, free], totals.covariance[:, free][:, :, free]
    name = capitalised(weighting.name)
    by_group = zip(np.bincount(groups.codes), totals.observed.mean(0), totals.expected.mean(0), strict=True)
    counts = [{"subjects": rows, "observed": observed, "expected": expected} for rows, observed, expected in by_group]
    common: dict[str, Any] = {
        "df": free.size,
        "notes": (size, *([f"Stratified by {listing(right.strata)}."] if right.strata else [])),
        "_counts": labelled_table(groups.labels, counts),
    }
    if pooling is None:
        statistic = float(score[0] @ np.linalg.solve(covariance[0], score[0]))
        return HypothesisTest(
            title=name, statistic=statistic, p_value=float(special.chdtrc(free.size, statistic)), **common
        )
    if pooling == "z":
        if free.size > 1 or not (covariance > 0).all():
            raise DataError("pooling='z' needs two groups, at risk together in every data set. Use pooling='score'.")
        score, covariance = score / np.sqrt(covariance[:, 0]), np.ones_like(covariance)
    test = pooled_wald(score, covariance)
    statistic, df = float(test.statistic), float(test.df_denominator)
    tail = special.chdtrc(free.size, free.size * statistic) if df > 1e12 else special.fdtrc(free.size, df, statistic)
    extra = {"mc_error": float(test.mc_error), "missing_information": float(test.missing_information)}
    return HypothesisTest(
        title=f"{name}, pooled as an F test",
        statistic=statistic,
        p_value=float(tail),
        _pooling={"df_denominator": df, **extra},
        **common,
    )


def comparable(covariance: Floats, groups: Groups) -> Rows:
    """Groups whose scores are linearly independent; normally all but the first."""
    free: list[int] = []
    for group in reversed(range(len(groups))):
        trial = [group, *free]
        if np.linalg.eigvalsh(covariance[np.ix_(trial, trial)])[0] > 1e-11 * max(covariance.max(), 1e-3):
            free = trial
    if not free:
        raise DataError("The groups cannot be compared: no event falls while two of them are at risk and some survive.")
    if len(free) < len(groups) - 1:
        alone = [groups.name(int(group)) for group in np.flatnonzero(np.diag(covariance) < 1e-11 * covariance.max())]
        which = f"{listing(alone)} is" if alone else "Some groups are"
        warn(f"{which} never at risk beside the others at an event time, so the test has {len(free)} df.")
    return np.array(free)
