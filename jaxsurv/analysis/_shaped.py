"""Completed data sets that have causes, weights or covariates of their own. Their analyses go through the core."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.analysis._estimate import estimate_of
from jaxsurv.analysis._study import Study
from jaxsurv.core import ONCE, Shift
from jaxsurv.data import Columns, whole_number
from jaxsurv.engines.imputation import CovariateEngine, Imputations
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.estimands import HazardRatio
from jaxsurv.numerics import Ties
from jaxsurv.results import Coefficients, Curves, Interval
from jaxsurv.runtime import require_memory


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ShapedImputations(Imputations):
    """A data set has its imputed covariates in their own columns, and with `Competing()` an `imputed_cause`."""

    _study: Study
    _shift: Shift
    _curves: Callable[[Columns | None, Interval, object], Curves]

    def _causes(self, members: NDArray[np.intp]) -> NDArray[np.object_]:
        outcome, status = self._sample.outcome, np.tile(self._sample.status, (members.size, 1))
        if not outcome.competing:
            raise DataError("Surv() has one kind of event, and so no cause. See `.event`.")
        status[:, self._rows] = self._draws.take(members)[1]
        return np.array([next(iter(outcome.censored), None), *self._sample.causes], object)[status]

    @property
    def cause(self) -> NDArray[np.object_]:
        """The completed causes by their labels, of shape (m, n). Whoever has no event has the code `censored`."""
        return self._causes(np.arange(self.m))

    def dataset(self, j: int) -> pd.DataFrame:
        frame, engine = super().dataset(j), self._study.engine
        j = whole_number("j", j, -self.m, self.m - 1) % self.m
        if isinstance(engine, CovariateEngine):
            frame = frame.assign(**engine.covariates(j))
        if not self._sample.outcome.competing:
            return frame
        causes = self._with_columns(slice(None), imputed_cause=self._causes(np.array([j]))[0])["imputed_cause"]
        return frame.assign(imputed_cause=causes.infer_objects().array)

    def to_frame(self) -> pd.DataFrame:
        self._with_columns(slice(0), imputation=np.zeros(0))
        needed = 32 * self.m * len(self._frame) * (self._frame.shape[1] + 4)
        require_memory(needed, "The long frame", "Use .dataset(j) or .apply(), or lower `m`.")
        frame = pd.concat([self.dataset(j) for j in range(self.m)])
        frame.insert(self._frame.shape[1], "imputation", np.repeat(np.arange(self.m), len(self._frame)))
        return frame

    @keeps_warnings
    def cox(self, terms: str | None = None, *, ties: Ties | None = None, cause: object = None) -> Coefficients:
        """The pooled Cox model.

        Args:
            terms: The right-hand side, with any `strata()`; by default the imputation model's.
            ties: It must be the imputation model's rule.
            cause: With competing risks, the one whose cause-specific hazard is modelled.

        Returns:
            The log hazard ratios, by Rubin's rules.

        Example:
            >>> import jaxsurv as js
            >>> formula = "Competing(time, cause, censored=0) ~ sex + age"
            >>> imputations = js.impute_gamma(formula, js.datasets.mgus2(), gamma={1: 1}, where="time < 60", end=60)
            >>> imputations.cox(cause=2).terms
            ('sex[T.M]', 'age')
        """
        if ties not in (None, self._ties):
            raise DataError(f"With these data the analysis takes the imputation's rule for ties. Impute with {ties=}.")
        study, estimator = self._study, self._study.estimator(HazardRatio(None, terms, cause=cause))
        found = study.engine.evaluate(estimator, self._shift, ONCE)
        return estimate_of(study, estimator, self._shift, found, study.context(estimator, self._shift, found))

    @keeps_warnings
    def kaplan_meier(self, by: Columns | None = None, *, interval: Interval = "log-log") -> Curves:
        return self._curves(by, interval, None)

    def _data_sets(self, *args: object, **options: object) -> NoReturn:
        raise DataError(
            "With competing risks, weights or imputed covariates, the imputations pool .cox(), .kaplan_meier() and "
            ".apply(). For anything else use js.analyse(...).estimate(), or analyse one .dataset(j)."
        )
