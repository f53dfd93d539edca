"""An estimand at each of several values of γ (Jackson 2014, Section 4)."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import ONCE, Estimator, Evaluated, Quantity, Shift, Target, standard_cox
from jaxsurv.data import listing, read_numbers, show, three_digits
from jaxsurv.engines.imputation import CompletedData
from jaxsurv.errors import DataError, gathering_warnings, keeps_warnings, spelt, warn
from jaxsurv.estimands import Estimand, HazardRatio
from jaxsurv.results import (
    Coefficients,
    Diagnostics,
    Estimates,
    Result,
    as_ratios,
    capitalised,
    reference_note,
    term_places,
    wald_columns,
)

if TYPE_CHECKING:
    from jaxsurv.results import Panels

MOST_GAMMAS = 10_000
_EXTREMES = np.array([-np.inf, np.inf])


def read_gammas(gammas: ArrayLike) -> Floats:
    """Read the values of γ, and put them in ascending order."""
    grid = read_numbers("gammas", gammas)
    if grid.size > MOST_GAMMAS:
        raise DataError(
            f"{spelt('gammas')} has {grid.size:,} values, and the limit is {MOST_GAMMAS:,}. Use a coarser grid."
        )
    return grid


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sweep(Result):
    """An estimand at each γ.

    Attributes:
        gammas: The values of γ, ascending.
        terms: The name of each contrast.
        shifted: How many subjects γ applies to.
        m: The number of imputations.
        diagnostics: What happened in the fits.
    """

    gammas: Floats
    terms: tuple[str, ...]
    shifted: int
    m: int
    diagnostics: Diagnostics
    _quantity: Quantity
    _found: Evaluated
    _observed_events: int
    _target: Target
    _upwards: bool
    """Whether a higher γ lowers nobody's hazard."""
    _beside: _Beside | None

    def _anchors(self) -> _Beside:
        if self._beside is None:
            raise DataError("This sweep keeps only its numbers. Ask for it with extremes=True.")
        return self._beside

    def _places(self, term: str | None) -> list[int]:
        return list(range(len(self.terms))) if term is None else term_places(term, self.terms)

    def _table(
        self, found: Evaluated, gammas: Floats, level: float, exponentiate: bool, term: str | None
    ) -> pd.DataFrame:
        if exponentiate and not self._quantity.ratio:
            raise DataError(f"The {self._quantity.scale} is not a log, so `exponentiate` does not apply.")
        places = self._places(term)
        chosen = jax.tree.map(lambda values: values[:, places].reshape(-1, *values.shape[2:]), found.estimates)
        columns = wald_columns(chosen, level)
        labels = {"gamma": np.repeat(gammas, len(places)), "term": [self.terms[k] for k in places] * gammas.size}
        return pd.DataFrame(labels | (as_ratios(columns) if exponentiate else columns))

    def summary(self, level: float = 0.95, *, exponentiate: bool = False, term: str | None = None) -> pd.DataFrame:
        """The sweep as a table.

        Args:
            level: Of the intervals.
            exponentiate: Whether to give a ratio and its bounds in place of their logs.
            term: Only this term.

        Returns:
            A row for each γ and term: `gamma`, `term`, and the columns of a pooled coefficient.
        """
        return self._table(self._found, self.gammas, level, exponentiate, term)

    def extremes(self, level: float = 0.95, *, exponentiate: bool = False, term: str | None = None) -> pd.DataFrame:
        """The table at γ = −∞ and +∞, where those with a positive `applies_to` never fail, and fail at once.

        Args:
            level, exponentiate, term: As in `summary`.

        Returns:
            Two rows for each term.
        """
        return self._table(self._anchors().extremes, _EXTREMES, level, exponentiate, term)

    @cached_property
    @keeps_warnings
    def standard(self) -> Coefficients:
        """The estimand in the observed data, which assumes independent censoring. A whole Cox model is a `CoxFit`."""
        return self._anchors().standard()

    @property
    def imputed_events(self) -> pd.Series:
        """The mean number of events that completing the data adds, by γ."""
        added = self._found.events - self._observed_events
        return pd.Series(added, index=pd.Index(self.gammas, name="gamma"), name="imputed_events")

    def conclusion(self, term: str | None = None, level: float = 0.95) -> str:
        """Whether significance changes over the grid of γ.

        Args:
            term: Only this term; by default each.
            level: Of the two-sided test.

        Returns:
            A sentence for each term.
        """
        if not self.shifted:
            return "No subject is shifted, so this sweep tests nothing: every γ gives the same result."
        tables = (self.summary(level, term=self.terms[place]) for place in self._places(term))
        return " ".join(_describe(self._quantity, rows, level) for rows in tables)

    def plot(
        self,
        ax: Panels | None = None,
        *,
        term: str | None = None,
        level: float = 0.95,
        exponentiate: bool | None = None,
    ) -> Panels:
        """Each estimate with its band, against the multiple of the hazard. An infinite γ stands at the side.

        A sweep with `extremes` shows those too, and the `standard` analysis at γ = 0.

        Args:
            ax: Matplotlib axes, one for each term; by default a new figure.
            term: Only this term.
            level: Of the band.
            exponentiate: Whether to show a ratio in place of its log; by default if it is one, and has no extremes.

        Returns:
            The axes, or an array of them. Their x coordinate is γ.
        """
        from jaxsurv.analysis._pictures import draw_sweep

        ratios = self._quantity.ratio and self._beside is None if exponentiate is None else exponentiate
        table, standard = self.summary(level, exponentiate=ratios, term=term), None
        if self._beside is not None:
            table = pd.concat([table, self.extremes(level, exponentiate=ratios, term=term)])
            table, standard = (
                table.drop_duplicates(["gamma", "term"]),
                self.standard.summary(level, exponentiate=ratios),
            )
        return draw_sweep(table, standard, self._quantity, ratios, self._upwards, level, ax, self._target)

    def _footer(self) -> list[str]:
        return [*reference_note(self._quantity.references), *super()._footer()]


@dataclass(frozen=True)
class _Beside:
    """The analyses that stand beside a sweep, which are made only if they are asked for."""

    study: Study
    estimand: Estimand
    estimator: Estimator
    shift: Shift

    @cached_property
    def extremes(self) -> Evaluated:
        return self.study.engine.evaluate(self.estimator, replace(self.shift, profile=None), _EXTREMES[:, None])

    def standard(self) -> Coefficients:
        """Analyse the observed outcomes, without the rows that lack a covariate."""
        estimand, subjects = self.estimand, copy.copy(self.study.subjects)
        subjects.missing, terms = "drop", getattr(estimand, "terms", None)
        with gathering_warnings():
            complete = subjects.complete_in(terms or subjects.sample.right.text, ())
        if dropped := len(subjects) - len(complete):
            warn(f"In the standard analysis, {dropped:,} of {len(subjects):,} rows are dropped for missing values.")
        complete.rows, sample = None, complete.sample
        complete = self.study.compare(complete)
        if type(estimand) is HazardRatio and estimand.term is None:
            return standard_cox(complete, terms, estimand.cause)
        complete.refuse(complete.cohort.status < 0, "The standard analysis needs every cause, and one is unknown", "")
        if sample.seen_free is None:
            observed = CompletedData(complete, lambda _: (sample.time[None], sample.status[None]), 1, len(sample))
            estimator, run = observed.analyse(estimand.lay_out)
            estimates, covariance = Estimates(run.estimates[0, 0], run.variances[0, 0]), run.covariances[0]
        else:  # the events are placed in their intervals, and every dropout stays censored
            placed = self.study.build(self.study.engine.subjects.only(np.False_))
            estimator = placed.estimator(estimand)
            evaluated = placed.engine.evaluate(estimator, Shift.fixed(placed.subjects, 0), ONCE)
            estimates, covariance = jax.tree.map(lambda values: values[0], evaluated.estimates), evaluated.covariance
        quantity = estimator.quantity
        return Coefficients(
            title=f"{capitalised(quantity.scale)}, in the observed data",
            notes=quantity.notes,
            terms=quantity.terms,
            _estimates=estimates,
            _covariance=covariance if covariance is not None and np.isfinite(covariance).all() else None,
            _references=quantity.references,
            _ratio=capitalised(quantity.label) if quantity.ratio else None,
        )


def sweep_of(
    study: Study, estimand: Estimand, estimator: Estimator, shift: Shift, gammas: Floats, extremes: bool
) -> Sweep:
    """Evaluate, and keep the numbers."""
    shift.require_finite(gammas)
    evaluated, quantity = study.engine.evaluate(estimator, shift, gammas[:, None]), estimator.quantity
    (target,) = shift.targets
    multiplied = f"{target.words} {'are' if target.odds else 'after censoring is'}"
    return Sweep(
        title=f"{capitalised(quantity.scale)}, as {multiplied} multiplied by exp γ",
        gammas=gammas,
        terms=quantity.terms,
        shifted=shift.shifted,
        m=study.engine.m,
        _quantity=quantity,
        _upwards=bool((shift.loadings >= 0).all()),
        _found=Evaluated(*evaluated[:3]),
        _observed_events=estimator.events_in(study.subjects.cohort),
        _target=target,
        _beside=_Beside(study, estimand, estimator, shift) if extremes else None,
        **study.context(estimator, shift)._asdict(),
    )


def _describe(quantity: Quantity, rows: pd.DataFrame, level: float) -> str:
    gamma, estimate = rows["gamma"].to_numpy(), rows["estimate"].to_numpy()
    low, high = (three_digits(quantity.readable(value)) for value in (estimate.min(), estimate.max()))
    opening = f"The {quantity.noun} for {rows['term'].iloc[0]} lies between {low} and {high}"
    span = f"from {show(gamma[0])} to {show(gamma[-1])}"
    if quantity.null is None:
        return f"{opening} for γ {span}."
    side = 1 * (rows["conf_low"].to_numpy() > quantity.null) - (rows["conf_high"].to_numpy() < quantity.null)
    threshold, null = f"at the {100 * (1 - level):.3g}% level", f"{quantity.readable(quantity.null):g}"
    words = {-1: f"significantly below {null}", 0: "not significant", 1: f"significantly above {null}"}
    if not side.any():
        return f"{opening}, and is not significant {threshold} at any γ {span}."
    if (side == side[0]).all():
        return f"{opening}, and stays {words[side[0]]} at every γ {span}."
    runs = np.split(np.arange(side.size), np.flatnonzero(np.diff(side)) + 1)
    parts = [
        f"{words[side[run[0]]]} at γ = {show(gamma[run[0]])}" + (f" to {show(gamma[run[-1]])}" if run.size > 1 else "")
        for run in runs
    ]
    return f"{opening}; {threshold} it is {listing(parts, len(parts))}."
