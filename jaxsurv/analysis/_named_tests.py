"""Tipping points and maps in one call, for a test given by name, under independent censoring."""

import dataclasses
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.analysis._analyse import analyse
from jaxsurv.analysis._analysis import Analysis
from jaxsurv.analysis._tipping import TippingPoint
from jaxsurv.analysis._tipping_map import MAP_GAMMAS, TippingMap
from jaxsurv.assumptions import Independent, Parameters, Tail
from jaxsurv.core import ByCause, EngineName, FrameSubjects, Variance
from jaxsurv.data import Columns, Frame, PerSubject, columns_read, parse_right_side, real_number
from jaxsurv.engines.imputation import Missing
from jaxsurv.errors import DataError, if_settable, keeps_warnings, one_of, spelt
from jaxsurv.estimands import RMST, Estimand, HazardRatio, LogRank
from jaxsurv.numerics import Ties

Test = Literal["cox", "logrank", "rmst"]


def check_test(test: Test, tau: float | None, margin: float | None) -> None:
    """The options that go with each."""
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
    """The log-rank test takes the model's strata, and the restricted mean is unadjusted."""
    if not isinstance(term, str):
        raise DataError(f"{spelt('term')} must name one term, such as the arm.")
    terms = None if terms is None else parse_right_side(terms, spelt("analysis")).text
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
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 200,
    seed: int = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    parameters: Parameters = "bootstrap",
    tail: Tail = "followed",
    proportional: bool = False,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    cause: object = None,
    engine: EngineName = "imputation",
    variance: Variance = "rubin",
    chunk_size: int | None = None,
    progress: bool = True,
) -> TippingPoint:
    """The γ nearest 0 at which a term stops being significant or crosses a margin: `analyse(...).tipping_point(...)`.

    Args:
        formula, data, where, end, m, seed, ties, bootstrap_by, engine, variance, chunk_size, progress: As in `analyse`.
        applies_to, gamma_offset, margin, level: As in `Analysis.tipping_point`.
        term: The coefficient; for the log-rank test or RMST, the column that holds the two groups.
        test: "cox"; "logrank", with the model's strata; or "rmst", unadjusted.
        tau: The horizon of the restricted mean.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        parameters, tail, proportional: As in `assumptions.Independent`.
        weights, id, missing: As in `analyse`.
        cause: With competing risks, the one whose hazard is tested.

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
    assume = Independent(tail=tail, parameters=parameters, proportional=proportional)
    fitted = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, ties=ties,
        seed=seed, bootstrap_by=bootstrap_by, engine=engine, variance=variance, chunk_size=chunk_size,
        progress=progress, weights=weights, id=id, missing=missing,
    )  # fmt: skip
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
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 200,
    seed: int = 0,
    gammas: ArrayLike = MAP_GAMMAS,
    gamma_offset: ByCause = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    parameters: Parameters = "bootstrap",
    tail: Tail = "followed",
    proportional: bool = False,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    cause: object = None,
    engine: EngineName = "imputation",
    variance: Variance = "rubin",
    chunk_size: int | None = None,
    progress: bool = True,
) -> TippingMap:
    """Vary γ in two groups, and find where the conclusion holds: `analyse(...).tipping_map(...)`.

    Args:
        formula, data, where, end, m, seed, ties, bootstrap_by, engine, variance, chunk_size, progress: As in `analyse`.
        applies_to, gammas, gamma_offset, margin, level: As in `Analysis.tipping_map`.
        term, test, tau, analysis, parameters, tail, proportional, weights, id, missing, cause: As in `tipping_point`.

    Returns:
        The contrast at each pair of γ, and the boundary.

    Example:
        >>> import jaxsurv as js
        >>> options = {"term": "arm", "applies_to": ("arm == 0", "arm == 1"), "gammas": [-1, 0, 1], "end": "end"}
        >>> len(js.tipping_map("Surv(time, event) ~ arm + severity", js.datasets.trial(), **options).summary())
        9
    """
    check_test(test, tau, margin)
    assume = Independent(tail=tail, parameters=parameters, proportional=proportional)
    fitted = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, ties=ties,
        seed=seed, bootstrap_by=bootstrap_by, engine=engine, variance=variance, chunk_size=chunk_size,
        progress=progress, weights=weights, id=id, missing=missing,
    )  # fmt: skip
    estimand = named_estimand(fitted, term, test, tau, analysis, cause)
    return fitted.tipping_map(
        estimand, applies_to=applies_to, gammas=gammas, margin=margin, level=level, gamma_offset=gamma_offset
    )
