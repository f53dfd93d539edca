"""Shortcuts from data to completed data sets: each is `analyse(...).imputations(gamma)` under one assumption."""

import dataclasses
from typing import Literal

import pandas as pd

from jaxsurv.analysis._analyse import analyse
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
from jaxsurv.core import ByCause, Clock, ProfileFunction
from jaxsurv.data import Columns, Frame, PerSubject
from jaxsurv.engines.imputation import Imputations, Missing
from jaxsurv.errors import DataError, keeps_warnings, one_of
from jaxsurv.numerics import Distribution, Method, Ties, WorkingModel

ReferenceMethod = Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]


@keeps_warnings
def impute_gamma(
    formula: str,
    data: Frame,
    *,
    gamma: ByCause | ProfileFunction,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    seed: int = 0,
    profile: ProfileFunction | None = None,
    clock: Clock | None = None,
    parameters: Parameters = "bootstrap",
    tail: Tail = "followed",
    proportional: bool = False,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Imputations:
    """Impute censored times from the formula's Cox model, with the hazard multiplied by exp γ (Jackson et al. 2014).

    Args:
        formula, data, where, end, m, ties, bootstrap_by, seed, chunk_size, progress: As in `analyse`.
        weights, id, missing: Likewise.
        gamma: The log hazard ratio after censoring, by subject. 0 imputes under independence, +∞ is an event at the
            censoring time, and −∞ is censoring at `end`. A function stands for `gamma=1, profile=function`.
        profile: A function from an array of times to an array. The log hazard ratio becomes `gamma * profile(t)`.
        clock: The time that `profile` is given: "since_censoring" or "study".
        parameters, tail, proportional: As in `assumptions.Independent`.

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
    assume = Independent(tail=tail, parameters=parameters, proportional=proportional)
    analysis = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, ties=ties, seed=seed, bootstrap_by=bootstrap_by,
        weights=weights, id=id, missing=missing, chunk_size=chunk_size, progress=progress,
    )  # fmt: skip
    return analysis.imputations(gamma, profile=profile, clock=clock)


@keeps_warnings
def impute_reference(
    formula: str,
    data: Frame,
    *,
    arm: str,
    reference: object,
    method: ReferenceMethod = "jump_to_reference",
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    gamma: ByCause = 0,
    stopped: str | None = None,
    tail: Tail = "followed",
    proportional: bool = False,
    bootstrap_by: Columns | None = None,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    progress: bool = True,
) -> Imputations:
    """Impute dropouts by reference to another arm, or to those who stopped treatment and stayed in follow-up.

    Pooled errors are Rubin's: they keep the share of information lost to dropout what it is under independent
    censoring, and exceed the estimator's repeated-sampling errors. A pooled fit contrasts with `reference`.

    Args:
        formula, data, where, end, m, seed, bootstrap_by, weights, id, missing, progress: As in `analyse`.
        arm: The column of the arms. It is added to the formula's terms if it is not among them.
        reference: Its control level. Subjects in it are imputed under their own hazard.
        method: "jump_to_reference", "copy_increments" or "retrieved_dropout", as in `js.assumptions`.
        gamma: A further log hazard ratio after censoring, by subject.
        stopped: For "retrieved_dropout", the column with each subject's time of stopping treatment; missing if they
            did not.
        tail, proportional: As in `assumptions.Independent`. "copy_increments" has a Weibull model for each arm, whose
            hazard always goes on.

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
    found = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, seed=seed, bootstrap_by=bootstrap_by,
        progress=progress, weights=weights, id=id, missing=missing,
    ).imputations(gamma)  # fmt: skip
    return dataclasses.replace(found, title=f"{found.title}, with Rubin's variance")


def reference_based(
    method: ReferenceMethod, arm: str, reference: object, stopped: str | None, tail: Tail, proportional: bool = False
) -> Assumption:
    """The assumption that a method's name stands for."""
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
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    gamma: PerSubject = 0,
    parameters: Parameters = "bootstrap",
    bootstrap_by: Columns | None = None,
    weights: PerSubject | None = None,
    missing: Missing = "refuse",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Imputations:
    """Draw each censored subject's remaining time from an accelerated failure time model.

    The Weibull is also a proportional-hazards model, so `dist="weibull", gamma=..., parameters="normal"` is the
    parametric form of γ imputation in Jackson 2014, Section 3.5.

    Args:
        formula, data, where, end, m, seed, bootstrap_by, weights, missing, chunk_size, progress: As in `analyse`.
        dist, by, parameters: As in `assumptions.Parametric`.
        gamma: The log hazard ratio after censoring, by subject.

    Returns:
        The completed data sets, with the analyses that pool over them.

    Example:
        >>> import jaxsurv as js
        >>> imputations = js.impute_parametric("Surv(time, event) ~ severity", js.datasets.trial(), by="arm", end="end")
        >>> imputations.aft("arm").terms
        ('Intercept', 'arm')
    """
    analysis = analyse(
        formula, data, assume=Parametric(dist, by, parameters=parameters), where=where, end=end, m=m, seed=seed,
        bootstrap_by=bootstrap_by, weights=weights, missing=missing, chunk_size=chunk_size, progress=progress,
    )  # fmt: skip
    return analysis.imputations(gamma)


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
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    visits: pd.DataFrame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
    administrative: PerSubject | None = None,
    missing: Missing = "refuse",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Imputations:
    """Impute each censored subject from those who were followed longer and resemble them on two risk scores.

    Args:
        formula: The working model for the event, such as `"Surv(time, event) ~ age + log(bili)"`.
        data, where, end, m, seed, missing, chunk_size, progress: As in `analyse`.
        censoring, by, model, method, neighbors, censoring_weight, bootstrap, visits, id, visit_time, administrative:
            As in `assumptions.RiskScore`.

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
    analysis = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, seed=seed, missing=missing, chunk_size=chunk_size,
        progress=progress,
    )  # fmt: skip
    return analysis.imputations()
