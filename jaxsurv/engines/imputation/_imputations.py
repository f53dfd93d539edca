"""Completed data sets, and the analyses that are pooled over them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core import Modelled, grouping_columns, warn_of_omitted
from jaxsurv.data import (
    Columns,
    RightSide,
    Sample,
    complete_rows,
    missing_in,
    parse_right_side,
    read_columns,
    unless_dropped,
    whole_number,
)
from jaxsurv.engines.imputation._draws import Draws
from jaxsurv.engines.imputation._pool import pool
from jaxsurv.errors import DataError, keeps_warnings, warn
from jaxsurv.estimators.standard import (
    CoxDesign,
    DataSets,
    Outcomes,
    Pooling,
    Transform,
    compare_groups,
    estimate_curves,
    fit_sample,
    pooled_aft,
    pooled_cox,
)
from jaxsurv.numerics import Distribution, Ties
from jaxsurv.results import (
    Coefficients,
    Curves,
    Diagnostics,
    HypothesisTest,
    Interval,
    ProportionalHazardsCheck,
    Result,
    read_only,
    require_several,
)
from jaxsurv.runtime import require_memory

_ONE_AT_A_TIME = "Use .dataset(j) or .apply(), or lower `m`."
_Analysis = TypeVar("_Analysis", bound=Result)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Imputations(Result):
    """m completed versions of the data. Only the censored subjects' times and events differ between them."""

    diagnostics: Diagnostics
    _sample: Sample
    _rows: NDArray[np.intp]
    """The subjects who were imputed."""
    _draws: Draws
    _modelled: Modelled
    _ties: Ties = "efron"
    _progress: bool = True
    _subjects: int
    _frame: pd.DataFrame
    """The user's own rows. The sample's may hold values from visits, or levels in another order."""
    _missing: str
    """What becomes of a row in which an analysis would read a missing value."""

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

    def _completed(self, members: NDArray[Any]) -> Outcomes:
        return self._sample.completed(self._rows, *self._draws.take(members))

    def _with_columns(self, rows: Any, **columns: NDArray[Any]) -> pd.DataFrame:
        frame = self._frame.iloc[rows]
        for name in columns.keys() & set(frame.columns):
            raise DataError(f"The data already have a column {name!r}. Rename it before imputing.")
        return frame.assign(**columns)

    def dataset(self, j: int) -> pd.DataFrame:
        """One completed data set.

        Args:
            j: Which, counted from 0.

        Returns:
            Your columns as they were, plus `imputed_time` and `imputed_event`.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.dataset(0).columns[-2:].tolist()
            ['imputed_time', 'imputed_event']
        """
        time, event = self._completed(np.array([whole_number("j", j, -self.m, self.m - 1) % self.m]))
        return self._with_columns(slice(None), imputed_time=time[0], imputed_event=event[0].astype(int))

    def to_frame(self) -> pd.DataFrame:
        """All the completed data sets, one below another.

        Returns:
            The columns of `dataset`, and `imputation`, which counts from 0.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> len(imputations.to_frame())
            8000
        """
        n = len(self._sample)
        require_memory(16 * self.m * n * (self._sample.table.frame.shape[1] + 3), "The long frame", _ONE_AT_A_TIME)
        return self._with_columns(
            np.tile(np.arange(n), self.m),
            imputation=np.repeat(np.arange(self.m), n),
            imputed_time=self.time.flatten(),
            imputed_event=self.event.ravel().astype(int),
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """What was imputed.

        Args:
            level: It changes nothing.

        Returns:
            One row that counts the subjects and the events, observed and imputed.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.summary()["imputations"].item()
            10
        """
        events = self._draws.events
        counts = {
            "subjects": self._subjects,
            "observed_events": int(self._sample.event.sum()),
            "imputed_subjects": self._rows.size,
            "imputations": self.m,
            "imputed_events_mean": events.mean(),
            "imputed_events_min": events.min(),
            "imputed_events_max": events.max(),
        }
        return pd.DataFrame([counts])

    def _data_sets(
        self, terms: Mapping[str, frozenset[str]], rights: Sequence[RightSide] = (), by: Sequence[str] = ()
    ) -> DataSets:
        """The completed data, on the rows that have everything an analysis reads."""
        sample = self._sample
        kept = complete_rows(missing_in(rights, by, sample.table), sample.table, unless_dropped(self._missing, False))
        if self._rows.size:
            warn_of_omitted(terms, self._modelled)

        def completed(members: NDArray[np.int32]) -> Outcomes:
            time, event = self._completed(members)
            return (time, event) if kept.all() else (time[:, kept], event[:, kept])

        return DataSets(sample.keep(kept), completed, self.m, self._draws.event_times(sample), self._progress)

    def _model(self, terms: str | None) -> tuple[DataSets, RightSide]:
        right = self._sample.right if terms is None else parse_right_side(terms, "`terms`")
        return self._data_sets(right.term_columns(self._sample.table), [right]), right

    def _derived(self, result: _Analysis) -> _Analysis:
        """An analysis carries the assumption and the warnings of the imputation behind it."""
        notes = (*result.notes, f"{self.title}.", *self.notes)
        return dataclasses.replace(result, notes=notes, warnings=(*self.warnings, *result.warnings))

    @keeps_warnings
    def cox(self, terms: str | None = None, *, ties: Ties | None = None) -> Coefficients:
        """The pooled Cox model.

        Args:
            terms: The right-hand side, with any `strata()`; by default the imputation model's.
            ties: "efron" or "breslow"; by default the imputation model's rule.

        Returns:
            The log hazard ratios, by Rubin's rules.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.cox().terms
            ('arm', 'severity')
        """
        return self._derived(pooled_cox(*self._model(terms), ties or self._ties))

    @keeps_warnings
    def aft(self, terms: str | None = None, *, dist: Distribution = "weibull") -> Coefficients:
        """The pooled accelerated failure time model.

        Args:
            terms: The right-hand side; by default the imputation model's.
            dist: As in `js.aft`.

        Returns:
            The intercept and the log time ratios, by Rubin's rules.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> bool(imputations.aft().summary().loc["severity", "conf_high"] < 0)
            True
        """
        self._sample.require_one_row_each("An accelerated failure time model")
        return self._derived(pooled_aft(*self._model(terms), dist))

    @keeps_warnings
    def kaplan_meier(self, by: Columns | None = None, *, interval: Interval = "log-log") -> Curves:
        """The pooled survival curves.

        Args:
            by: The columns that make the groups; by default there is one.
            interval: "log-log", "log" or "plain". Probabilities are pooled on their own scale, and the interval is then
                formed on this one.

        Returns:
            Each group's curve, which also gives medians, RMST and its difference.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.kaplan_meier(by="arm").summary(times=[12])["arm"].tolist()
            [0, 1]
        """
        require_several(self.m)
        groups = read_columns("by", by)
        sets = self._data_sets(grouping_columns(groups, self._sample.table), by=groups)
        return self._derived(estimate_curves(sets, groups, interval))

    @keeps_warnings
    def logrank(self, terms: str, *, rho: float = 0, pooling: Pooling = "score") -> HypothesisTest:
        """The pooled log-rank test, as an F test (Li, Raghunathan and Rubin 1991).

        Args:
            terms: The groups and any strata, such as `"arm + strata(site)"`.
            rho: 0 for the log-rank test, and 1 for Peto and Peto's Wilcoxon test.
            pooling: "score" pools observed minus expected with its variance; "z" pools two groups' Z statistics.

        Returns:
            The test, with the mean observed and expected events as `.counts`.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.logrank("arm").summary()["df"].item()
            1
        """
        right = parse_right_side(terms, "`terms`")
        sets = self._data_sets(grouping_columns(right.groupings(), self._sample.table), [right])
        return self._derived(compare_groups(sets, right, rho, pooling))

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
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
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
        if not result.summary()["mc_error"].any() and self._draws.differ():
            warn(
                "`function` gave the same answer for every data set, although they differ. It is probably reading the "
                "original columns: use `imputed_time` and `imputed_event`."
            )
        return self._derived(result)

    @keeps_warnings
    def check_ph(
        self, j: int = 0, terms: str | None = None, *, transform: Transform = "km"
    ) -> ProportionalHazardsCheck:
        """Check proportional hazards in one completed data set. The p-values treat imputed times as observed.

        Args:
            j: Which, counted from 0.
            terms: As in `cox`.
            transform: The scale of time, as in `CoxFit.check_ph`.

        Returns:
            A test for each term, and the residuals for `.plot()`.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.check_ph().summary().index.tolist()
            ['arm', 'severity', 'GLOBAL']
        """
        sets, right = self._model(terms)
        time, event = sets.outcomes(np.array([whole_number("j", j, -self.m, self.m - 1) % self.m]))
        completed = dataclasses.replace(sets.observed, time=time[0], event=event[0])
        return fit_sample(completed, CoxDesign.of(right, completed.table, self._ties, ["offset"])).check_ph(transform)

    def plot(self, ax: Any = None, *, j: int = 0, terms: str | None = None) -> Any:
        """Schoenfeld residuals with a smoother: on the left for the observed data, on the right for data set j.

        Both Cox models must describe their data before the pooled one is trusted (Jackson 2014, Figure 1).

        Args:
            ax: Matplotlib axes, of shape (terms, 2); by default a new figure.
            j: Which data set, counted from 0.
            terms: As in `cox`.

        Returns:
            The array of axes.

        Example:
            >>> import jaxsurv as js
            >>> imputations = js.impute_gamma("Surv(time, event) ~ arm + severity", js.datasets.trial(), gamma=1, m=10)
            >>> imputations.plot().shape
            (2, 2)
        """
        from jaxsurv.results import paired_panels

        sets, right = self._model(terms)
        observed = fit_sample(sets.observed, CoxDesign.of(right, sets.observed.table, self._ties, ["offset"]))
        axes = paired_panels(len(observed.terms), ax, ("Observed data", f"Imputed data set {j}"))
        observed.check_ph().plot(axes[:, 0])
        self.check_ph(j, terms).plot(axes[:, 1])
        return axes
