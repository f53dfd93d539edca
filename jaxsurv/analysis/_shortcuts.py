"""The commonest questions in one call, about a Cox model or a named test, under independent censoring plus γ."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._estimate import Estimate
from jaxsurv.analysis._imputers import CoxOptions, independent
from jaxsurv.analysis._sweep import Sweep
from jaxsurv.analysis._tipping import TippingPoint
from jaxsurv.analysis._tipping_map import TippingMap
from jaxsurv.core import ByCause, Clock, FrameSubjects, ProfileFunction
from jaxsurv.data import Frame, columns_read, parse_right_side, real_number
from jaxsurv.errors import DataError, if_settable, keeps_warnings, one_of, spelt
from jaxsurv.estimands import RMST, Estimand, HazardRatio, LogRank

if TYPE_CHECKING:
    from jaxsurv.engines.bayes import Baseline, Prior, Priors

Test = Literal["cox", "logrank", "rmst"]


def _right_side(analysis: str | None) -> str | None:
    return None if analysis is None else parse_right_side(analysis, spelt("analysis")).text


@keeps_warnings
def gamma_sensitivity(
    formula: str,
    data: Frame,
    *,
    applies_to: ByCause,
    gammas: ArrayLike = range(-3, 11),
    gamma_offset: ByCause = 0,
    profile: ProfileFunction | None = None,
    clock: Clock | None = None,
    analysis: str | None = None,
    cause: object = None,
    m: int = 200,
    **options: Unpack[CoxOptions],
) -> Sweep:
    """The pooled Cox model at each γ (Jackson 2014, Section 4): `analyse(...).sweep(HazardRatio(None), ...)`.

    Each row is what `impute_gamma(...).cox(analysis)` gives at that γ with the same seed, unless `analysis` has a term
    that the formula lacks, which is then added to the imputation model.

    Args:
        formula, data, m: As in `analyse`.
        applies_to, gammas, gamma_offset, profile, clock: As in `Analysis.sweep`.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        cause: With competing risks, the one whose cause-specific hazard is modelled.
        **options: As in `impute_gamma`.

    Returns:
        The sweep of every coefficient. Its picture has the standard analysis and the two extremes too.

    Example:
        >>> import jaxsurv as js
        >>> sweep = js.gamma_sensitivity(
        ...     "Surv(time, event) ~ arm + severity",
        ...     js.datasets.trial(),
        ...     applies_to="(reason == 'withdrew') & (arm == 1)",
        ...     gammas=[0, 1, 2],
        ...     end="end",
        ... )
        >>> sweep.summary(term="arm")["estimate"].is_monotonic_increasing
        True
    """
    estimand = HazardRatio(None, _right_side(analysis), cause=cause)
    return independent(formula, data, m=m, **options).sweep(
        estimand,
        applies_to=applies_to,
        gammas=gammas,
        gamma_offset=gamma_offset,
        profile=profile,
        clock=clock,
        extremes=True,
    )


def check_test(test: Test, tau: float | None, margin: float | None) -> None:
    """Refuse the options that do not go with a test."""
    one_of("test", test, ("cox", "logrank", "rmst"))
    if (tau is None) == (test == "rmst"):
        raise DataError(
            f"{spelt('tau')}, the horizon of the restricted mean, goes with {spelt('test', 'rmst')} and with no other."
        )
    if margin is not None and test == "logrank":
        raise DataError(f"The log-rank test has no margin. Use {spelt('test', 'cox')} or {spelt('test', 'rmst')}.")
    if margin is not None:
        real_number("margin", margin, 0 if test == "cox" else -np.inf)


def _check_two_groups(subjects: FrameSubjects, term: str, test: Test, terms: str | None) -> None:
    """The user's own `analysis` must not ask for an adjustment that the test cannot make."""
    right, table, groups = subjects.right(terms), subjects.sample.table, subjects.groups([term])
    if groups.count != 2:
        raise DataError(
            f"{spelt('test', test)} compares two groups, and {term} makes {groups.count:,}. Keep two, or use "
            f"{spelt('test', 'cox')}."
        )
    used = {column for columns in right.term_columns(table).values() for column in columns}
    if terms is not None and (not used <= {*columns_read(term, table)} or (test == "rmst" and right.strata)):
        allowed = f"{term} and strata()" if test == "logrank" else term
        raise DataError(
            f"{spelt('test', test)} cannot adjust for {right.text!r}. {spelt('analysis')} may hold only {allowed}."
        )
    if test == "logrank" and subjects.groups([*right.strata, term]).count == subjects.groups(right.strata).count:
        apart = f"To leave the model's strata out of the test, pass {spelt('analysis', term)}."
        remedy = if_settable("analysis", apart, "Remove those strata from the formula.")
        raise DataError(
            f"The groups of {term} are never at risk together in a stratum, so there is no log-rank test. {remedy}"
        )


def _named_estimand(
    analysis: Analysis, term: str, test: Test, tau: float | None, terms: str | None = None, cause: object = None
) -> Estimand:
    """Return a test's estimand. The log-rank test takes the model's strata, and the restricted mean is unadjusted."""
    if not isinstance(term, str):
        raise DataError(f"{spelt('term')} must name one term, such as the arm.")
    terms = _right_side(terms)
    if test == "cox":
        return HazardRatio(term, terms, cause=cause)
    if cause is not None and test == "rmst":
        raise DataError(f"A restricted mean is of any event, and takes no {spelt('cause')}.")
    subjects = analysis._parts.subjects.complete_in(terms, [term])
    _check_two_groups(subjects, term, test, terms)
    return LogRank([term], strata=subjects.right(terms).strata, cause=cause) if tau is None else RMST(tau, [term])


@keeps_warnings
def tipping_point(
    formula: str,
    data: Frame,
    *,
    term: str,
    applies_to: ByCause,
    gamma_offset: ByCause = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    cause: object = None,
    m: int = 200,
    **options: Unpack[CoxOptions],
) -> TippingPoint:
    """The γ nearest 0 at which a term stops being significant or crosses a margin: `analyse(...).tipping_point(...)`.

    Args:
        formula, data, m: As in `analyse`.
        applies_to, gamma_offset, margin, level: As in `Analysis.tipping_point`.
        term: The coefficient; for the log-rank test or RMST, the column that holds the two groups.
        test: "cox"; "logrank", with the model's strata; or "rmst", unadjusted.
        tau: The horizon of the restricted mean.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        cause: With competing risks, the one whose hazard is tested.
        **options: As in `impute_gamma`.

    Returns:
        The point, or the reason why there is none.

    Example:
        >>> import jaxsurv as js
        >>> point = js.tipping_point(
        ...     "Surv(time, event) ~ arm + severity",
        ...     js.datasets.trial(),
        ...     term="arm",
        ...     applies_to="(reason == 'withdrew') & (arm == 1)",
        ...     end="end",
        ... )
        >>> point.outcome, 0 < point.gamma < 1
        ('tips', True)
    """
    check_test(test, tau, margin)
    fitted = independent(formula, data, m=m, **options)
    estimand = _named_estimand(fitted, term, test, tau, analysis, cause)
    point = fitted.tipping_point(estimand, applies_to=applies_to, margin=margin, level=level, gamma_offset=gamma_offset)
    return point if test == "cox" else dataclasses.replace(point, term=term)


@keeps_warnings
def tipping_map(
    formula: str,
    data: Frame,
    *,
    term: str,
    applies_to: tuple[ByCause, ByCause],
    gammas: ArrayLike | None = None,
    gamma_offset: ByCause = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    cause: object = None,
    m: int = 200,
    **options: Unpack[CoxOptions],
) -> TippingMap:
    """Vary γ in two groups, and find where the conclusion holds: `analyse(...).tipping_map(...)`.

    Args:
        formula, data, m: As in `analyse`.
        applies_to, gammas, gamma_offset, margin, level: As in `Analysis.tipping_map`.
        term, test, tau, analysis, cause: As in `tipping_point`.
        **options: As in `impute_gamma`.

    Returns:
        The contrast at each pair of γ, and the boundary.

    Example:
        >>> import jaxsurv as js
        >>> options = {"term": "arm", "applies_to": ("arm == 0", "arm == 1"), "gammas": [-1, 0, 1], "end": "end"}
        >>> len(js.tipping_map("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options).summary())
        9
    """
    check_test(test, tau, margin)
    fitted = independent(formula, data, m=m, **options)
    estimand = _named_estimand(fitted, term, test, tau, analysis, cause)
    return fitted.tipping_map(
        estimand, applies_to=applies_to, gammas=gammas, margin=margin, level=level, gamma_offset=gamma_offset
    )


@keeps_warnings
def bayesian_sensitivity(
    formula: str,
    data: Frame,
    *,
    prior: Priors,
    applies_to: ByCause,
    prior_by: str | None = None,
    correlation: float = 0,
    spread: float = 0,
    analysis: str | None = None,
    cause: object = None,
    baseline: Baseline = "piecewise",
    intervals: int | None = None,
    priors: Mapping[str, Prior] | None = None,
    model: Callable[[], object] | None = None,
    m: int = 400,
    **options: Any,
) -> Estimate:
    """The Cox model's posterior when γ has a prior: `analyse(..., engine="bayesian").average(HazardRatio(None))`.

    The hazard before censoring is sampled from the observed data, which say nothing about γ. For each of `m` draws a
    γ comes from the prior, the data are completed, and the Cox model is fitted; the posterior is the mixture of those
    fits' normal approximations. With `priors` or a `model`, it is the model's own coefficient under each draw, plus
    what γ changes in that fit.

    Args:
        formula, data, model, m: As in `analyse`.
        prior, applies_to, prior_by, correlation, spread: As in `Analysis.average`.
        analysis, cause: As in `gamma_sensitivity`.
        baseline: "piecewise" (constant, with a random-walk prior on its log) or "weibull".
        intervals: How many pieces; by default 10, fewer under 50 events, and 20 from 1,000.
        priors: Changes to the model's own: "coefficients" (in the columns' units), "log_rate", and "smoothing" or
            "log_shape".
        **options: As in `impute_gamma`, among them the sampler's `inference`, `chains`, `warmup` and `draws`.

    Returns:
        The posterior of the log hazard ratios, which can be asked again under other priors.

    Example:
        >>> import jaxsurv as js
        >>> options = {"prior": js.elicit({0.05: 0.8, 0.95: 3.0}), "applies_to": "reason == 'lost'", "end": "end"}
        >>> fit = js.bayesian_sensitivity("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options)
        >>> round(float(fit.summary(exponentiate=True).loc["arm", "estimate"]), 1)
        0.8
    """
    from jaxsurv.engines.bayes import Settings

    settings, estimand = Settings(baseline, intervals, priors), HazardRatio(None, _right_side(analysis), cause=cause)
    if model is not None and settings != Settings():
        raise DataError("With `model`, give `baseline`, `intervals` and `priors` to its js.survival_model().")
    fitted = independent(formula, data, engine="bayesian", model=model or settings, m=m, **options)
    return fitted._average(estimand, prior, applies_to, prior_by, correlation, spread, 0, "coefficient")
