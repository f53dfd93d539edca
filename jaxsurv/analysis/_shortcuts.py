"""The commonest analyses in one call. Each is `analyse`, and then one of its questions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._analyse import analyse
from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._estimate import Estimate
from jaxsurv.analysis._sweep import Sweep
from jaxsurv.analysis._tipping import TippingPoint
from jaxsurv.analysis._tipping_map import TippingMap
from jaxsurv.assumptions import (
    Assumption,
    CopyIncrements,
    Independent,
    JumpToReference,
    Parameters,
    Parametric,
    RetrievedDropout,
    RiskScore,
    Tail,
)
from jaxsurv.core import ByCause, Clock, EngineName, FrameSubjects, ProfileFunction, Variance
from jaxsurv.data import Columns, Frame, PerSubject, columns_read, parse_right_side, real_number
from jaxsurv.engines.imputation import Imputations, Missing
from jaxsurv.errors import DataError, if_settable, keeps_warnings, one_of, spelt
from jaxsurv.estimands import RMST, Estimand, HazardRatio, LogRank
from jaxsurv.numerics import Distribution, Method, Ties, WorkingModel

if TYPE_CHECKING:
    from jaxsurv.engines.bayes import Baseline, Prior, Priors

ReferenceMethod = Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]
Test = Literal["cox", "logrank", "rmst"]


class Options(TypedDict, total=False):
    """The keywords of `analyse` that every shortcut passes on."""

    where: PerSubject | None
    end: PerSubject | None
    event_by: PerSubject | None
    weights: PerSubject | None
    cluster: Columns | None
    missing: Missing
    engine: EngineName
    variance: Variance | None
    ties: Ties
    seed: int
    bootstrap_by: Columns | None
    chunk_size: int | None
    progress: bool


class CoxOptions(Options, total=False):
    """Those, and the settings of `Independent`."""

    id: str | None
    tail: Tail
    parameters: Parameters
    proportional: bool


def _independent(formula: str, data: Frame, **options: Any) -> Analysis:
    """Analyse under independent censoring, which takes its own settings from among the options."""
    settings = {name: options.pop(name) for name in ("tail", "parameters", "proportional") if name in options}
    return analyse(formula, data, assume=Independent(**settings), **options)


def _right_side(analysis: str | None) -> str | None:
    return None if analysis is None else parse_right_side(analysis, spelt("analysis")).text


@keeps_warnings
def impute_gamma(
    formula: str,
    data: Frame,
    *,
    gamma: ByCause | ProfileFunction,
    profile: ProfileFunction | None = None,
    clock: Clock | None = None,
    m: int = 100,
    **options: Unpack[CoxOptions],
) -> Imputations:
    """Impute censored times from the formula's Cox model, with the hazard multiplied by exp γ (Jackson et al. 2014).

    Args:
        formula, data, m: As in `analyse`.
        gamma: The log hazard ratio after censoring, by subject. 0 imputes under independence, +∞ is an event at the
            censoring time, and −∞ is censoring at `end`. A function stands for `gamma=1, profile=function`.
        profile: A function from an array of times to an array. The log hazard ratio becomes `gamma * profile(t)`.
        clock: The time that `profile` is given: "since_censoring" or "study".
        **options: Any other keyword of `analyse`, such as `end`; and `tail`, `parameters` and `proportional`, as in
            `assumptions.Independent`.

    Returns:
        The completed data sets, with the analyses that pool over them.

    Example:
        >>> import jaxsurv as js
        >>> formula, trial = "Surv(time, event) ~ arm + severity", js.datasets.trial()
        >>> imputations = js.impute_gamma(formula, trial, gamma="1.5 * (reason == 'withdrew')", end="end")
        >>> imputations.time.shape, imputations.cox().terms
        ((100, 800), ('arm', 'severity'))
    """
    if callable(gamma) and profile is None:
        profile = gamma
        gamma = 1.0
    return _independent(formula, data, m=m, **options).imputations(gamma, profile=profile, clock=clock)


@keeps_warnings
def impute_reference(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    method: ReferenceMethod = "jump_to_reference",
    gamma: ByCause = 0,
    stopped: str | None = None,
    tail: Tail = "followed",
    proportional: bool = False,
    m: int = 100,
    id: str | None = None,
    **options: Unpack[Options],
) -> Imputations:
    """Impute dropouts by reference to another arm, or to those who stopped treatment and stayed in follow-up.

    Pooled errors are Rubin's: they keep the share of information lost to dropout what it is under independent
    censoring, and exceed the estimator's repeated-sampling errors. A pooled fit contrasts with `reference`.

    Args:
        formula, data, m, id: As in `analyse`.
        arm: The column of the arms. It is added to the formula's terms if it is not among them.
        reference: Its control level. Subjects in it are imputed under their own hazard.
        method: "jump_to_reference", "copy_increments" or "retrieved_dropout", as in `js.assumptions`.
        gamma: A further log hazard ratio after censoring, by subject.
        stopped: For "retrieved_dropout", the column with each subject's time of stopping treatment; missing if they
            did not.
        tail, proportional: As in `assumptions.Independent`. "copy_increments" has a Weibull model for each arm, whose
            hazard always goes on.
        **options: Any other keyword of `analyse`, such as `end`.

    Returns:
        The completed data sets, with the analyses that pool over them.

    Example:
        >>> import jaxsurv as js
        >>> formula, trial = "Surv(time, event) ~ arm + severity", js.datasets.trial()
        >>> js.impute_reference(formula, trial, arm="arm", reference=0, end="end").cox().terms
        ('arm', 'severity')
    """
    one_of("method", method, ("jump_to_reference", "copy_increments", "retrieved_dropout"))
    if stopped is not None and method != "retrieved_dropout":
        raise DataError("`stopped` is only for method='retrieved_dropout'.")
    assume = reference_based(method, arm, reference, stopped, tail, proportional)
    imputations = analyse(formula, data, assume=assume, m=m, id=id, **options).imputations(gamma)
    return dataclasses.replace(imputations, title=f"{imputations.title}, with Rubin's variance")


def reference_based(
    method: ReferenceMethod, arm: str, reference: object, stopped: str | None, tail: Tail, proportional: bool = False
) -> Assumption:
    """Return the assumption that a method's name stands for."""
    if method == "retrieved_dropout":
        return RetrievedDropout(stopped, arm, reference, tail, proportional=proportional)  # type: ignore[arg-type]
    if method == "jump_to_reference":
        return JumpToReference(arm, reference, tail=tail, proportional=proportional)
    return CopyIncrements(arm, reference)


@keeps_warnings
def impute_parametric(
    formula: str,
    data: Frame,
    *,
    dist: Distribution = "weibull",
    by: Columns | None = None,
    gamma: ByCause = 0,
    parameters: Parameters = "bootstrap",
    m: int = 100,
    id: str | None = None,
    **options: Unpack[Options],
) -> Imputations:
    """Draw each censored subject's remaining time from an accelerated failure time model.

    The Weibull is also a proportional-hazards model, so `dist="weibull", gamma=..., parameters="normal"` is the
    parametric form of γ imputation in Jackson 2014, Section 3.5.

    Args:
        formula, data, m, id: As in `analyse`.
        dist, by, parameters: As in `assumptions.Parametric`.
        gamma: The log hazard ratio after censoring, by subject.
        **options: Any other keyword of `analyse`, such as `end`.

    Returns:
        The completed data sets, with the analyses that pool over them.

    Example:
        >>> import jaxsurv as js
        >>> imputations = js.impute_parametric("Surv(time, event) ~ severity", js.datasets.trial(), by="arm", end="end")
        >>> imputations.aft("arm").terms
        ('Intercept', 'arm')
    """
    assume = Parametric(dist, by, parameters=parameters)
    return analyse(formula, data, assume=assume, m=m, id=id, **options).imputations(gamma)


@keeps_warnings
def impute_risk_score(
    formula: str,
    data: Frame,
    *,
    censoring: str | None = None,
    by: Columns | None = None,
    model: WorkingModel = "cox",
    method: Method = "kmi",
    neighbors: int = 10,
    censoring_weight: float = 0.2,
    bootstrap: bool = True,
    m: int = 100,
    visits: pd.DataFrame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
    administrative: PerSubject | None = None,
    **options: Unpack[Options],
) -> Imputations:
    """Impute each censored subject from those who were followed longer and resemble them on two risk scores.

    Args:
        formula: The working model for the event, such as `"Surv(time, event) ~ age + log(bili)"`.
        data, m: As in `analyse`.
        censoring, by, model, method, neighbors, censoring_weight, bootstrap, visits, id, visit_time, administrative:
            As in `assumptions.RiskScore`.
        **options: Any other keyword of `analyse`, such as `end`.

    Returns:
        The completed data sets, with the analyses that pool over them. `.plot()` shows the two scores.

    Example:
        >>> import jaxsurv as js
        >>> formula = "Surv(time, status == 2) ~ age + log(bili) + albumin"
        >>> imputations = js.impute_risk_score(formula, js.datasets.pbc(), by="trt")
        >>> imputations.kaplan_meier(by="trt").summary(times=[2000])["estimate"].round(1).tolist()
        [0.7, 0.7]
    """
    assume = RiskScore(
        by, censoring, model, method, neighbors, censoring_weight, bootstrap, visits, id, visit_time, administrative
    )
    return analyse(formula, data, assume=assume, m=m, **options).imputations()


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
    return _independent(formula, data, m=m, **options).sweep(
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


def named_estimand(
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
    fitted = _independent(formula, data, m=m, **options)
    estimand = named_estimand(fitted, term, test, tau, analysis, cause)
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
    fitted = _independent(formula, data, m=m, **options)
    estimand = named_estimand(fitted, term, test, tau, analysis, cause)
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
    fitted = _independent(formula, data, engine="bayesian", model=model or settings, m=m, **options)
    return fitted._average(estimand, prior, applies_to, prior_by, correlation, spread, 0, "coefficient")
