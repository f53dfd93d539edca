"""Fit once, and ask many questions: any estimand, under any assumption about dropouts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis._completed import curves_of, imputations_of
from jaxsurv.analysis._criterion import Criterion
from jaxsurv.analysis._estimate import Belief, Estimate, estimate_of
from jaxsurv.analysis._robustness import LIMITS, Bounds, Robustness, bounds_of, read_limits, robustness_of
from jaxsurv.analysis._study import Study
from jaxsurv.analysis._sweep import Sweep, read_gammas, sweep_of
from jaxsurv.analysis._tipping import TippingPoint, tipping_point_of
from jaxsurv.analysis._tipping_map import MAP_GAMMAS, TippingMap, read_map, tipping_map_of
from jaxsurv.core import (
    ONCE,
    ByCause,
    Clock,
    ProfileFunction,
    Shift,
    read_profile,
)
from jaxsurv.data import Columns, read_columns, read_switch, real_number
from jaxsurv.engines.analytic import AnalyticEngine
from jaxsurv.engines.imputation import Imputations
from jaxsurv.errors import DataError, keeps_warnings, spelt
from jaxsurv.estimands import Estimand, Method, lacking_terms
from jaxsurv.results import Curves, Interval, Result

if TYPE_CHECKING:
    from jaxsurv.engines.bayes import InferenceData

_SWEEP_GAMMAS = tuple(np.linspace(-3, 3, 13))


def _who(applies_to: object) -> str:
    """The expressions that choose them, if there are any."""
    if isinstance(applies_to, Mapping):
        return " and ".join(dict.fromkeys(filter(None, map(_who, applies_to.values()))))
    return applies_to if isinstance(applies_to, str) else ""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis(Result):
    """Some data under an assumption about their dropouts. Its questions share one set of fits and random numbers.

    In every question, γ multiplies a dropout's hazard after censoring by exp γ, whichever assumption gave it. At +∞
    they fail as they leave, and at −∞ they stay free of the event until `end`.

    With competing risks, `gamma`, `gamma_offset` and `applies_to` may each be a dict by cause; a plain one shifts every
    cause. Under the key "unknown", a dict by cause shifts the log odds that an event of unknown cause was of each.
    """

    _parts: Study
    _seed: int

    @property
    def _study(self) -> Study:
        return self._parts.carrying(self.warnings)

    @cached_property
    def idata(self) -> InferenceData:
        """From the Bayesian engine: the model before censoring, for ArviZ. An estimate's own adds the estimand."""
        from jaxsurv.engines.bayes import inference_data

        fitted = self._parts.bayesian.fitted
        fitted.report()
        return inference_data(fitted)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Who is in the analysis.

        Args:
            level: It changes nothing.

        Returns:
            One row that counts the `subjects`, the `observed_events`, the `imputed_subjects`, and those
            `left_censored`.
        """
        subjects, imputed = self._parts.subjects, self._parts.imputed
        counts = {"subjects": int(subjects.final.sum()), "observed_events": int(subjects.sample.event.sum())}
        return pd.DataFrame([counts | {"imputed_subjects": imputed, "left_censored": subjects.censored - imputed}])

    @keeps_warnings
    def estimate(self, estimand: Estimand, gamma: ByCause = 0) -> Estimate:
        """The estimand under the assumption.

        Args:
            estimand: One of `js.estimands`.
            gamma: Each dropout's log hazard ratio on top of the assumption: a number, an array, a column or an
                expression.

        Returns:
            A row for each contrast, on the scale on which it is pooled: a log for a ratio, and plain for a difference.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> analysis.estimate(js.estimands.HazardRatio("arm"), gamma="log(2) * (reason == 'withdrew')").terms
            ('arm',)
        """
        study, estimator = self._study.asked(estimand)
        shift = Shift.fixed(study.subjects, gamma)
        evaluated = study.engine.evaluate(estimator, shift, ONCE)
        return estimate_of(study, estimator, shift, evaluated, study.context(estimator, shift, evaluated))

    @keeps_warnings
    def sweep(
        self,
        estimand: Estimand,
        *,
        applies_to: ByCause,
        gammas: ArrayLike | None = None,
        gamma_offset: ByCause = 0,
        profile: ProfileFunction | None = None,
        clock: Clock | None = None,
        extremes: bool = False,
    ) -> Sweep:
        """The estimand at each γ, where dropout i gets `gamma_offset[i] + γ * applies_to[i]`.

        Args:
            estimand: One of `js.estimands`.
            applies_to: Who takes the shift: 1 does, and 0 does not, even at an infinite γ. Any other number scales it.
            gammas: The values to try, which may be infinite; by default from −3 to 3 in steps of a half.
            gamma_offset: A fixed part of each dropout's γ.
            profile: A function from an array of times to an array, which multiplies γ and not the offset.
            clock: The time that `profile` is given: "since_censoring" or "study".
            extremes: Whether the result also offers the `standard` analysis and the `extremes`, and shows them in its
                picture. They are computed on first use, so it then keeps this analysis's fits.

        Returns:
            The estimates, each of which is what `estimate` gives at that γ.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> sweep = analysis.sweep(js.estimands.HazardRatio("arm"), applies_to="arm == 1", gammas=[0, 1, 2])
            >>> sweep.summary()["estimate"].is_monotonic_increasing
            True
        """
        (study, estimator), grid = self._study.asked(estimand), read_gammas(_SWEEP_GAMMAS if gammas is None else gammas)
        shift = Shift.read(study.subjects, [applies_to], gamma_offset, read_profile(profile, clock))
        return sweep_of(study, estimand, estimator, shift, grid, read_switch("extremes", extremes))

    @keeps_warnings
    def tipping_point(
        self,
        estimand: Estimand,
        *,
        applies_to: ByCause,
        margin: float | None = None,
        level: float = 0.95,
        gamma_offset: ByCause = 0,
        term: str | None = None,
    ) -> TippingPoint:
        """The γ nearest 0, on either side, at which the estimand stops being significant, or reaches a margin.

        Args:
            estimand: One of `js.estimands`.
            applies_to: Who takes the shift, as in `sweep`.
            margin: For non-inferiority, the ratio or the difference that the interval must exclude. It is of the later
                level against the reference, so a loss of 1 in the later level's RMST is −1.
            level: Of the two-sided interval.
            gamma_offset: A fixed part of each dropout's γ.
            term: Which contrast, if the estimand has several.

        Returns:
            The point, or the reason why there is none.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> point = analysis.tipping_point(js.estimands.HazardRatio("arm"), applies_to="arm == 1")
            >>> point.outcome, 1 < point.hazard_ratio < 3
            ('tips', True)
        """
        study, estimator = self._study.asked(estimand)
        shift = Shift.read(study.subjects, [applies_to], gamma_offset)
        return tipping_point_of(study, estimator, shift, Criterion.read(estimator.quantity, term, margin, level))

    @keeps_warnings
    def robustness(
        self,
        estimand: Estimand,
        *,
        applies_to: ByCause = 1,
        margin: float | None = None,
        level: float = 0.95,
        term: str | None = None,
    ) -> Robustness:
        """The least multiple of the hazard at which any pattern among the dropouts loses the conclusion.

        Each dropout's hazard of each cause may be multiplied by anything from 1 / limit to limit, in their own way.

        Args:
            estimand: One of `js.estimands`.
            applies_to: Who may differ, as in `sweep`; by default every dropout.
            margin, level, term: As in `tipping_point`.

        Returns:
            That limit, and the pattern that reaches it.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> round(analysis.robustness(js.estimands.HazardRatio("arm")).limit, 1)
            1.1
        """
        study, estimator = self._study.asked(estimand)
        return robustness_of(study, estimator, applies_to, Criterion.read(estimator.quantity, term, margin, level))

    @keeps_warnings
    def bounds(
        self,
        estimand: Estimand,
        *,
        limit: ArrayLike = LIMITS,
        applies_to: ByCause = 1,
        level: float = 0.95,
        term: str | None = None,
    ) -> Bounds:
        """The range of the estimate when each dropout's hazard may be multiplied by anything within a limit.

        Args:
            estimand: One of `js.estimands`.
            limit: The multiples run from 1 / limit to limit. It may be a list, and an infinite one assumes nothing.
            applies_to: Who may differ, as in `sweep`; by default every dropout.
            level, term: As in `tipping_point`.

        Returns:
            The range at each limit, and the widest reach of the intervals.
        """
        limits, (study, estimator) = read_limits(limit), self._study.asked(estimand)
        return bounds_of(study, estimator, applies_to, Criterion.of_term(estimator.quantity, term, level), limits)

    def function(self, estimand: Estimand) -> Callable[[ArrayLike], tuple[Array, Array]]:
        """From the analytic engine: the whole analysis as a pure JAX function, for `jit`, `vmap` and `grad`.

        Those need float64, as within `jax.enable_x64(True)`. Derivatives are of the first order, in reverse mode.

        Args:
            estimand: One of `js.estimands`.

        Returns:
            A function from γ to the estimates and their variances, with an element for each contrast. γ is a number,
            or has an element for each row of the data, or a row of those for each cause. Only the dropouts' count.
        """
        study, estimator = self._study.asked(estimand)
        if not isinstance(study.engine, AnalyticEngine):
            raise DataError(f"Imputed times are step functions of γ. Use {spelt('engine', 'analytic')}.")
        study.subjects.require_end()
        return study.engine.function(estimator)  # type: ignore[return-value]

    @keeps_warnings
    def tipping_map(
        self,
        estimand: Estimand,
        *,
        applies_to: tuple[ByCause, ByCause],
        gammas: ArrayLike | None = None,
        margin: float | None = None,
        level: float = 0.95,
        gamma_offset: ByCause = 0,
        term: str | None = None,
    ) -> TippingMap:
        """Vary γ in two groups, such as each arm's dropouts, and find where the conclusion holds.

        Args:
            estimand: One of `js.estimands`.
            applies_to: Who is in each of the two groups.
            gammas: The values that each γ takes; by default 15, from −3.5 to 3.5.
            margin: As in `tipping_point`.
            level: Of the two-sided interval.
            gamma_offset: A fixed part of each dropout's γ.
            term: Which contrast, if the estimand has several.

        Returns:
            The contrast at each pair, and the boundary.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> both = ("arm == 0", "arm == 1")
            >>> len(analysis.tipping_map(js.estimands.HazardRatio("arm"), applies_to=both, gammas=[-1, 0, 1]).summary())
            9
        """
        grid = read_map(applies_to, MAP_GAMMAS if gammas is None else gammas)
        study, estimator = self._study.asked(estimand)
        shift = Shift.read(study.subjects, applies_to, gamma_offset)
        first, second = (_who(chosen) or f"group {k}" for k, chosen in enumerate(applies_to, start=1))
        criterion = Criterion.read(estimator.quantity, term, margin, level)
        return tipping_map_of(study, estimator, shift, criterion, grid, (first, second))

    @keeps_warnings
    def average(
        self,
        estimand: Estimand,
        *,
        prior: object,
        applies_to: ByCause,
        prior_by: str | None = None,
        correlation: float = 0,
        spread: float = 0,
        gamma_offset: ByCause = 0,
    ) -> Estimate:
        """The estimand averaged over a prior on γ, with an interval that carries that doubt too.

        Args:
            estimand: One of `js.estimands`.
            prior: A NumPyro distribution, as from `js.elicit`, or a number. With `prior_by`, also a dict of those by
                level, or one joint distribution with an element for each level.
            applies_to: Who takes the shift, as in `sweep`.
            prior_by: A column, such as the arm, each of whose levels has a γ of its own.
            correlation: Between those, by a Gaussian copula.
            spread: The standard deviation of each subject's own γ about the shared one. The analytic engine has none.
            gamma_offset: A fixed part of each dropout's γ.

        Returns:
            A row for each contrast. The interval is symmetric whatever the prior's shape, unless it is a posterior's.
            A posterior can be asked again under other priors.

        Example:
            >>> import jaxsurv as js
            >>> analysis = js.analyse("Surv(time, event) ~ arm + severity", js.datasets.trial(), end="end")
            >>> prior = js.elicit(hazard_ratio={0.05: 0.8, 0.5: 1.5, 0.95: 3.0})
            >>> analysis.average(js.estimands.HazardRatio("arm"), prior=prior, applies_to="reason == 'withdrew'").terms
            ('arm',)
        """
        return self._average(estimand, prior, applies_to, prior_by, correlation, spread, gamma_offset, "estimate")

    def _average(
        self,
        estimand: Estimand,
        prior: object,
        applies_to: ByCause,
        prior_by: str | None,
        correlation: float,
        spread: float,
        gamma_offset: ByCause,
        name: str,
    ) -> Estimate:
        """Average over a prior. `name` is what ArviZ is to call the estimand."""
        from jaxsurv.engines.bayes import GammaPrior

        study, estimator = self._study.asked(estimand)
        shift = Shift.read(study.subjects, [applies_to], gamma_offset)
        shift = replace(shift, spread=real_number("spread", spread, 0, closed=True))
        table = study.subjects.sample.table
        belief = GammaPrior.read(prior, prior_by, correlation, table, shift.takers[0, : len(table)])
        return Belief(study, estimator, shift, belief, self._seed, name).estimate()

    @keeps_warnings
    def imputations(
        self, gamma: ByCause = 0, *, profile: ProfileFunction | None = None, clock: Clock | None = None
    ) -> Imputations:
        """The completed data sets, for any other analysis. What they pool has Rubin's variance.

        Args:
            gamma: As in `estimate`.
            profile: As in `sweep`.
            clock: As in `sweep`.

        Returns:
            The m completed data sets.
        """
        study = self._study
        return imputations_of(study, Shift.fixed(study.subjects, gamma, read_profile(profile, clock)))

    @keeps_warnings
    def curves(
        self,
        by: Columns | None = None,
        gamma: ByCause = 0,
        *,
        interval: Interval = "log-log",
        cause: object = None,
        adjust: bool | str | None = None,
        method: Method = "standardised",
    ) -> Curves:
        """The survival curves that would have been seen with no dropout.

        Args:
            by: The columns that make the groups; by default there is one.
            gamma: As in `estimate`.
            interval: The scale on which intervals are symmetric: "log-log", "log" or "plain".
            cause: With competing risks, this cause's cumulative incidence, in place of survival free of them all.
            adjust, method: As in `estimands.RMST`, for the curve that all the subjects would have had in each group.

        Returns:
            The pooled curve of each group, which also gives medians and restricted means.
        """
        study = self._study.comparing(read_columns("by", by), lacking_terms(adjust, self._parts.subjects.sample))
        return curves_of(study, Shift.fixed(study.subjects, gamma), by, interval, cause, adjust, method)
