"""Completed data sets, and the analyses that are pooled over them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.arrays import Rows
from jaxsurv.core import (
    Estimator,
    FrameSubjects,
    Modelled,
    grouping_columns,
    is_weighted,
    standard_cox,
    warn_of_omitted,
)
from jaxsurv.data import Columns, Sample, parse_right_side, read_columns, whole_number
from jaxsurv.engines.imputation._completion import CompletedData, Run
from jaxsurv.engines.imputation._engine import Draws
from jaxsurv.engines.imputation._pool import pool
from jaxsurv.errors import DataError, keeps_warnings, one_of, warn
from jaxsurv.estimands import (
    AftEstimator,
    HazardRatio,
    TimeRatio,
    few_clusters,
    joint_log_rank,
    warn_of_changing_groups,
)
from jaxsurv.estimators.standard import (
    NAMES,
    CoxFit,
    DataSets,
    Outcomes,
    ScorePooling,
    Transform,
    Weighting,
    estimate_curves,
    groups_to_compare,
    log_rank_test,
)
from jaxsurv.numerics import TIES, Distribution, LogRankTotals, Ties
from jaxsurv.results import (
    Coefficients,
    Curves,
    Diagnostics,
    HypothesisTest,
    Interval,
    ProportionalHazardsCheck,
    Result,
    after_intercept,
    pooled_coefficients,
    read_only,
    require_several,
)
from jaxsurv.runtime import require_memory

if TYPE_CHECKING:
    from jaxsurv.results import Panels

_ONE_AT_A_TIME = "Use .dataset(j) or .apply(), or lower `m`."
_Analysis = TypeVar("_Analysis", bound=Result)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Imputations(Result):
    """m completed versions of the data, which differ only in what was imputed.

    That is the dropouts' outcomes, the time of any event in an interval, any causes that were unknown, and with
    missing="impute" the missing covariates.
    """

    diagnostics: Diagnostics
    _subjects: FrameSubjects
    """With each named control as its column's first level, and with stand-ins for any imputed covariates."""
    _draws: Draws
    _modelled: Modelled
    _progress: bool = True
    _covariates: Callable[[int], Mapping[str, object]] | None = None
    """Gives the incomplete columns as one imputation fills them."""
    _compare: Callable[[FrameSubjects], FrameSubjects] = lambda subjects: subjects
    """Makes each named control first again, in subjects whose columns were changed."""
    _scores: Callable[[Any], Any] | None = None

    @property
    def _sample(self) -> Sample:
        return self._subjects.sample

    @property
    def _rows(self) -> Rows:
        return self._subjects.completed_rows

    @property
    def m(self) -> int:
        """The number of imputations."""
        return len(self._draws.events)

    @property
    def index(self) -> pd.Index:
        """The labels of the n rows used, in the order given."""
        return self._sample.table.frame.index

    @property
    def imputed(self) -> NDArray[np.bool_]:
        """Which of the n subjects were imputed."""
        return np.isin(np.arange(len(self._sample)), self._rows)

    @cached_property
    def _all(self) -> Outcomes:
        require_memory(18 * self.m * len(self._sample), "Holding every completed data set", _ONE_AT_A_TIME)
        time, event = self._completed(np.arange(self.m))
        return read_only(time), read_only(event)

    @property
    def time(self) -> NDArray[np.float64]:
        """The completed times, of shape (m, n)."""
        return self._all[0]

    @property
    def event(self) -> NDArray[np.bool_]:
        """The completed events, of shape (m, n)."""
        return self._all[1]

    @property
    def cause(self) -> NDArray[np.object_]:
        """With competing risks, the completed causes by their labels, of shape (m, n), or the code for censoring."""
        return self._causes(np.arange(self.m))

    def _with_status(self, members: Rows) -> Outcomes:
        """Return some data sets' times, and their statuses: 0 for censoring, and otherwise the cause, from 1."""
        time, status = np.tile(self._sample.time, (len(members), 1)), np.tile(self._sample.status, (len(members), 1))
        time[:, self._rows], status[:, self._rows] = self._draws.take(members)
        return time, status

    def _completed(self, members: Rows) -> Outcomes:
        time, status = self._with_status(members)
        return time, status != 0

    def _causes(self, members: Rows) -> NDArray[np.object_]:
        outcome = self._sample.outcome
        if not outcome.competing:
            raise DataError("Surv() has one kind of event, and so no cause. See `.event`.")
        return np.array([next(iter(outcome.censored), None), *self._sample.causes], object)[
            self._with_status(members)[1]
        ]

    def _frame(self, members: Rows, **columns: NDArray[Any]) -> pd.DataFrame:
        """Return the user's own rows once for each of these data sets, with these columns and then the outcomes."""
        frame, (time, event) = self._subjects.given.iloc[self._sample.table.positions], self._completed(members)
        columns |= {"imputed_time": time.ravel(), "imputed_event": event.ravel().astype(int)}
        if self._sample.outcome.competing:
            columns["imputed_cause"] = pd.Series(self._causes(members).ravel()).infer_objects().array
        for name in columns.keys() & set(frame.columns):
            raise DataError(f"The data already have a column {name!r}. Rename it before imputing.")
        if self._covariates is None:
            return frame.iloc[np.tile(np.arange(len(frame)), members.size)].assign(**columns)
        return pd.concat([frame.assign(**self._covariates(j)) for j in members.tolist()]).assign(**columns)

    def _member(self, j: int) -> Rows:
        return np.array([whole_number("j", j, -self.m, self.m - 1) % self.m])

    def dataset(self, j: int) -> pd.DataFrame:
        """One completed data set.

        Args:
            j: Which, counted from 0.

        Returns:
            Your columns as they were, plus `imputed_time`, `imputed_event` and, with competing risks, `imputed_cause`.
            Imputed covariates are in their own columns.
        """
        return self._frame(self._member(j))

    def to_frame(self) -> pd.DataFrame:
        """All the completed data sets, one below another.

        Returns:
            The columns of `dataset`, and `imputation`, which counts from 0.
        """
        n = len(self._sample)
        require_memory(16 * self.m * n * (self._sample.table.frame.shape[1] + 3), "The long frame", _ONE_AT_A_TIME)
        return self._frame(np.arange(self.m), imputation=np.repeat(np.arange(self.m), n))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """What was imputed.

        Args:
            level: It changes nothing.

        Returns:
            One row that counts the subjects and the events, observed and imputed.
        """
        events = self._draws.events
        counts = {
            "subjects": int(self._subjects.final.sum()),
            "observed_events": int(self._sample.event.sum()),
            "imputed_subjects": self._rows.size,
            "imputations": self.m,
            "imputed_events_mean": events.mean(),
            "imputed_events_min": events.min(),
            "imputed_events_max": events.max(),
        }
        return pd.DataFrame([counts])

    def _subjects_of(self, j: int) -> FrameSubjects:
        return self._compare(self._subjects.with_columns(self._covariates(j))) if self._covariates else self._subjects

    @property
    def _event_times(self) -> int:
        return np.unique(self._sample.time[self._sample.event]).size + self._draws.new_times

    def _warn_of_omitted(self, asked: Mapping[str, frozenset[str]]) -> None:
        if self._rows.size:
            warn_of_omitted(asked, self._modelled)

    def _analysed(
        self, lay_out: Callable[[FrameSubjects], Estimator], detailed: bool = False
    ) -> tuple[Estimator, Run, str]:
        """Analyse every data set as an engine would, and say how large they are."""
        require_several(self.m)
        subjects_of = self._subjects_of if self._covariates else None
        data = CompletedData(self._subjects, self._with_status, self.m, self._event_times, self._progress, subjects_of)
        estimator, run = data.analyse(lay_out, detailed)
        assert estimator.subjects.sample is not None
        return estimator, run, DataSets(estimator.subjects.sample, self._completed, self.m).describe(run.events.mean())

    def _curves(self, groups: Sequence[str], interval: Interval) -> Curves:
        """Find every data set's curves, on the rows that have the groups' columns."""
        asked, subjects = grouping_columns(groups, self._sample.table), self._subjects.complete_in(None, groups)
        for name in set(self._covariates(0) if self._covariates else ()).intersection(
            frozenset().union(*asked.values())
        ):
            raise DataError(f"{name} is imputed, so its groups differ by imputation. Use SurvivalAt or RMST by it.")
        if subjects.cohort.cluster is not None:
            raise DataError("These curves' errors would ignore the clusters. Use js.analyse(...).curves(...).")
        self._warn_of_omitted(asked)
        warn_of_changing_groups(subjects, subjects.groups(groups))
        rows, (weighting, ids, _) = slice(None) if subjects is self._subjects else subjects.rows, subjects.rowwise

        def completed(members: Rows) -> Outcomes:
            time, event = self._completed(members)
            return time[:, rows], event[:, rows]

        weights = weighting.weighed(np.ones(len(subjects))) if is_weighted(subjects.cohort) else None
        sets = DataSets(subjects.sample, completed, self.m, self._event_times, self._progress, None, weights, ids)
        return estimate_curves(sets, groups, interval)

    @property
    def _any_cause(self) -> tuple[str, ...]:
        return ("An event of any cause counts.",) if self._subjects.cohort.causes > 1 else ()

    def _differ(self) -> bool:
        """Tell whether any imputation's outcomes are unlike the first's."""
        first = self._draws.take(np.array([0]))
        return any(not np.array_equal(self._draws.take(np.array([j])), first) for j in range(1, self.m))

    def _cox_fit(self, j: int | None, terms: str | None, cause: object) -> CoxFit:
        """Fit data set j as if it had been observed, or with None the observed outcomes."""
        subjects = self._subjects_of(0 if j is None else int(self._member(j)[0]))
        if j is not None:
            self._warn_of_omitted(subjects.right(terms).term_columns(self._sample.table))
        return standard_cox(subjects, terms, cause, None if j is None else self._with_status(self._member(j)))

    def _derived(self, result: _Analysis) -> _Analysis:
        """An analysis carries the assumption and the warnings of the imputation behind it."""
        notes = (*result.notes, f"{self.title}.", *self.notes)
        return dataclasses.replace(result, notes=notes, warnings=(*self.warnings, *result.warnings))

    @keeps_warnings
    def cox(self, terms: str | None = None, *, ties: Ties | None = None, cause: object = None) -> Coefficients:
        """The pooled Cox model.

        Args:
            terms: The right-hand side, with any `strata()`; by default the imputation model's.
            ties: "efron" or "breslow"; by default the imputation model's rule.
            cause: With competing risks, the one whose cause-specific hazard is modelled.

        Returns:
            The log hazard ratios, by Rubin's rules.
        """
        one_of("ties", ties or self._subjects.ties, TIES)
        estimand = HazardRatio(None, terms, cause=cause)

        def lay_out(subjects: FrameSubjects) -> Estimator:
            subjects = copy.copy(subjects)
            subjects.ties = ties or subjects.ties
            return estimand.lay_out(subjects)

        self._warn_of_omitted(estimand._asks(self._sample))
        estimator, run, size = self._analysed(lay_out)
        quantity, model = estimator.quantity, estimator.cox_terms
        assert model is not None
        pooled = pooled_coefficients(
            run.estimates[:, 0],
            run.covariances,
            clusters=few_clusters(estimator, ()),
            title=f"Cox proportional hazards: {quantity.scale.replace('ratio', 'ratios')}, pooled by Rubin's rules",
            notes=(size, *quantity.notes),
            terms=quantity.terms,
            _references=model.references,
            _blocks=model.places,
            _ratio=quantity.label.capitalize(),
            _strata=model.strata.by,
        )
        return self._derived(pooled)

    @keeps_warnings
    def aft(self, terms: str | None = None, *, dist: Distribution = "weibull") -> Coefficients:
        """The pooled accelerated failure time model.

        Args:
            terms: The right-hand side; by default the imputation model's.
            dist: As in `js.aft`.

        Returns:
            The intercept and the log time ratios, by Rubin's rules.
        """
        estimand = TimeRatio(None, terms, dist)
        self._warn_of_omitted(estimand._asks(self._sample))
        estimator, run, size = self._analysed(lambda subjects: AftEstimator(estimand, subjects, whole=True))
        model, scale = estimator.subjects.terms(terms), np.exp(run.estimates[:, 0, -1].mean())
        pooled = pooled_coefficients(
            run.estimates[:, 0, :-1],
            run.covariances[:, :-1, :-1],
            clusters=jax.tree.map(lambda values: values[:-1], few_clusters(estimator, ())),
            title=f"{NAMES[dist]} accelerated failure time model: log time ratios, pooled by Rubin's rules",
            notes=(f"{size} Scale {scale:.4g}.{self._subjects.right(terms).describe_offset()}", *self._any_cause),
            terms=estimator.quantity.terms[:-1],
            _references=model.references,
            _blocks=after_intercept(model.places),
            _ratio="Time ratio",
        )
        return self._derived(pooled)

    @keeps_warnings
    def kaplan_meier(self, by: Columns | None = None, *, interval: Interval = "log-log") -> Curves:
        """The pooled survival curves.

        Args:
            by: The columns that make the groups; by default there is one.
            interval: "log-log", "log" or "plain". Probabilities are pooled on their own scale, and the interval is then
                formed on this one.

        Returns:
            Each group's curve, which also gives medians, RMST and its difference.
        """
        require_several(self.m)
        curves = self._curves(read_columns("by", by), interval)
        return self._derived(dataclasses.replace(curves, notes=(*curves.notes, *self._any_cause)))

    @keeps_warnings
    def logrank(
        self, terms: str, *, rho: float = 0, late: float = 0, pooling: ScorePooling = "score", cause: object = None
    ) -> HypothesisTest:
        """The pooled log-rank test, as an F test (Li, Raghunathan and Rubin 1991).

        Args:
            terms: The groups and any strata, such as `"arm + strata(site)"`.
            rho, late: As in `js.logrank`.
            pooling: "score" pools observed minus expected with its variance; "z" pools two groups' Z statistics.
            cause: With competing risks, whose hazard to test; by default that of any event.

        Returns:
            The test, with the mean observed and expected events as `.counts`.
        """
        right, weighting = parse_right_side(terms, "`terms`"), Weighting.read(rho, late)
        one_of("pooling", pooling, ("score", "z"))
        if self._subjects.cohort.cluster is not None:
            raise DataError("This test would not allow for few clusters. Use js.analyse(...).estimate(LogRank(...)).")
        self._warn_of_omitted(grouping_columns(right.groupings(), self._sample.table))
        groups = groups_to_compare(self._subjects.complete_in(terms, ()).sample, right)[0]
        _, run, size = self._analysed(lambda subjects: joint_log_rank(subjects, right, weighting, cause), detailed=True)
        test = log_rank_test(
            LogRankTotals._make([*run.details, run.covariances]), groups, right, weighting, size, pooling
        )
        return self._derived(dataclasses.replace(test, notes=test.notes + (self._any_cause if cause is None else ())))

    @keeps_warnings
    def apply(
        self, function: Callable[[pd.DataFrame], tuple[Any, Any]], *, complete_df: float | None = None
    ) -> Coefficients:
        """Pool any analysis.

        Args:
            function: From a `dataset` to estimates and their variances, or their covariance matrix. It must read
                `imputed_time` and `imputed_event`: the original columns are left as they were.
            complete_df: As in `js.pool`.

        Returns:
            The estimates, by Rubin's rules.

        Example:
            >>> import jaxsurv as js
            >>> trial = js.datasets.trial()
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", trial, gamma=1, end="end", m=10)
            >>> def share_failed(data):
            ...     return data["imputed_event"].mean(), data["imputed_event"].var() / len(data)
            >>> imputations.apply(share_failed).terms
            ('estimate',)
        """
        require_several(self.m)
        answers = [function(self.dataset(j)) for j in range(self.m)]
        if not all(isinstance(answer, tuple | list) and len(answer) == 2 for answer in answers):
            raise DataError(f"`function` must return (estimates, variances), not {type(answers[0]).__name__}.")
        result = pool([answer[0] for answer in answers], [answer[1] for answer in answers], complete_df)
        if not result.summary()["mc_error"].any() and self._differ():
            warn(
                "`function` gave the same answer for every data set, although they differ. It is probably reading the "
                "original columns: use `imputed_time` and `imputed_event`."
            )
        return self._derived(result)

    @keeps_warnings
    def check_ph(
        self, j: int = 0, terms: str | None = None, *, transform: Transform = "km", cause: object = None
    ) -> ProportionalHazardsCheck:
        """Check proportional hazards in one completed data set. The p-values treat imputed times as observed.

        Args:
            j: Which, counted from 0.
            terms, cause: As in `cox`.
            transform: The scale of time, as in `CoxFit.check_ph`.

        Returns:
            A test for each term, and the residuals for `.plot()`.
        """
        return self._cox_fit(j, terms, cause).check_ph(transform)

    def plot_scores(self, ax: Panels | None = None) -> Panels:
        """Under `RiskScore`, the two scores in each group. A censored subject far from the others has no good match.

        Args:
            ax: Matplotlib axes, one for each group; by default a new figure.

        Returns:
            The axes, or an array of them.
        """
        if self._scores is None:
            raise DataError("Only imputations by RiskScore have scores. See .plot().")
        return self._scores(ax)

    def plot(
        self, ax: Panels | None = None, *, j: int | None = None, terms: str | None = None, cause: object = None
    ) -> Panels:
        """Schoenfeld residuals with a smoother: on the left for the observed data, on the right for data set j.

        Both Cox models must describe their data before the pooled one is trusted (Jackson 2014, Figure 1). Under
        `RiskScore` it is `plot_scores`, unless `j` or `terms` is given.

        Args:
            ax: Matplotlib axes, of shape (terms, 2); by default a new figure.
            j: Which data set, counted from 0; by default the first.
            terms, cause: As in `cox`.

        Returns:
            The array of axes.
        """
        from jaxsurv.results import paired_panels

        if self._scores is not None and j is None and terms is None:
            return self.plot_scores(ax)
        observed = self._cox_fit(None, terms, cause)
        axes = paired_panels(len(observed.terms), ax, ("Observed data", f"Imputed data set {j or 0}"))
        observed.check_ph().plot(axes[:, 0])
        self.check_ph(j or 0, terms, cause=cause).plot(axes[:, 1])
        return axes
