"""Completed data sets in one call. Each function is `analyse` under one assumption, and then `imputations`."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, TypedDict, Unpack

import pandas as pd

from jaxsurv.analysis._analyse import analyse
from jaxsurv.analysis._analysis import Analysis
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
from jaxsurv.core import ByCause, Clock, EngineName, ProfileFunction, Variance
from jaxsurv.data import Columns, Frame, PerSubject
from jaxsurv.engines.imputation import Imputations, Missing
from jaxsurv.errors import DataError, keeps_warnings, one_of
from jaxsurv.numerics import Distribution, Method, Ties, WorkingModel

ReferenceMethod = Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]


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


def independent(formula: str, data: Frame, **options: Any) -> Analysis:
    """Analyse under independent censoring, which takes its own settings from among the options."""
    settings = {name: options.pop(name) for name in ("tail", "parameters", "proportional") if name in options}
    return analyse(formula, data, assume=Independent(**settings), **options)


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
    return independent(formula, data, m=m, **options).imputations(gamma, profile=profile, clock=clock)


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
    assume: Assumption
    if method == "retrieved_dropout":
        assume = RetrievedDropout(stopped, arm, reference, tail, proportional=proportional)  # type: ignore[arg-type]
    elif method == "jump_to_reference":
        assume = JumpToReference(arm, reference, tail=tail, proportional=proportional)
    else:
        assume = CopyIncrements(arm, reference)
    imputations = analyse(formula, data, assume=assume, m=m, id=id, **options).imputations(gamma)
    return dataclasses.replace(imputations, title=f"{imputations.title}, with Rubin's variance")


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
