"""The result of a γ sweep."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data._wording import listing, show
from jaxsurv.errors import keeps_warnings
from jaxsurv.models._cox import fit_sample
from jaxsurv.models._cox_fit import CoxFit
from jaxsurv.results._base import Result
from jaxsurv.results._coefficients import as_ratios, find_term, reference_note
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.results._inference import pool_estimates, wald_columns
from jaxsurv.sensitivity._sweeper import Floats, Sweep, Sweeper


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GammaSensitivity(Result):
    """Pooled Cox coefficients at each γ."""

    gammas: Floats
    terms: tuple[str, ...]
    shifted: int
    """How many subjects γ applies to."""
    m: int
    diagnostics: Diagnostics
    _sweep: Sweep
    _sweeper: Sweeper

    def _table(self, sweep: Sweep, gammas: Floats, level: float, exponentiate: bool, term: str | None) -> pd.DataFrame:
        places = list(range(len(self.terms))) if term is None else [find_term(term, self.terms)]
        estimates, variances = (values[:, :, places].reshape(self.m, -1) for values in sweep[:2])
        columns = wald_columns(pool_estimates(estimates, variances), level)
        labels = {"gamma": np.repeat(gammas, len(places)), "term": [self.terms[k] for k in places] * gammas.size}
        return pd.DataFrame(labels | (as_ratios(columns) if exponentiate else columns))

    def summary(self, level: float = 0.95, *, exponentiate: bool = False, term: str | None = None) -> pd.DataFrame:
        """A row for each γ and term, or for one `term` alone. `exponentiate` gives hazard ratios."""
        return self._table(self._sweep, self.gammas, level, exponentiate, term)

    @cached_property
    def _extremes(self) -> Sweep:
        return self._sweeper.extremes()

    def extremes(self, level: float = 0.95, *, exponentiate: bool = False, term: str | None = None) -> pd.DataFrame:
        """The same table at γ = −∞ (the shifted never fail) and +∞ (they fail at once). Computed on first use."""
        return self._table(self._extremes, np.array([-np.inf, np.inf]), level, exponentiate, term)

    @cached_property
    @keeps_warnings
    def standard(self) -> CoxFit:
        """The analysis of the observed data, which assumes independent censoring."""
        return fit_sample(self._sweeper.imputer.sample, self._sweeper.analysis)

    @property
    def imputed_events(self) -> pd.Series:
        """The mean number of events that imputation adds, by γ."""
        added = self._sweep.events.mean(axis=0) - self._sweeper.imputer.sample.event.sum()
        return pd.Series(added, index=pd.Index(self.gammas, name="gamma"), name="imputed_events")

    def conclusion(self, term: str | None = None, level: float = 0.95) -> str:
        """In words, whether each term's significance, or one's, changes over the grid of γ."""
        chosen = self.terms if term is None else [self.terms[find_term(term, self.terms)]]
        return " ".join(_describe(self.summary(level, exponentiate=True, term=name), level) for name in chosen)

    def plot(self, ax: Any = None, *, term: str | None = None, level: float = 0.95, exponentiate: bool = False) -> Any:
        """Each coefficient against γ with its band, the standard analysis at 0, and the two extremes at the sides."""
        from jaxsurv.sensitivity._gamma_plot import draw_sweep

        options: dict[str, Any] = {"level": level, "exponentiate": exponentiate}
        curve, extremes = self.summary(term=term, **options), self.extremes(term=term, **options)
        return draw_sweep(curve, self.standard.summary(**options), extremes, ax, **options)

    def _footer(self) -> list[str]:
        return [*reference_note(self._sweeper.analysis.covariates.references), *super()._footer()]


def _describe(rows: pd.DataFrame, level: float) -> str:
    gamma, ratio = rows["gamma"].to_numpy(), rows["estimate"].to_numpy()
    side = np.sign(np.log(ratio)) * (rows["p_value"].to_numpy() < 1 - level)
    opening = f"The hazard ratio for {rows['term'].iloc[0]} lies between {ratio.min():.3g} and {ratio.max():.3g}"
    span = f"from {show(gamma[0])} to {show(gamma[-1])}"
    threshold = f"at the {100 * (1 - level):.3g}% level"
    if not side.any():
        return f"{opening}, and is not significant {threshold} at any γ {span}."
    if (side == side[0]).all():
        return f"{opening}, and stays significantly {'above' if side[0] > 0 else 'below'} 1 at every γ {span}."
    words = {-1: "significantly below 1", 0: "not significant", 1: "significantly above 1"}
    runs = np.split(np.arange(side.size), np.flatnonzero(np.diff(side)) + 1)
    parts = [
        f"{words[int(side[run[0]])]} at γ = {show(gamma[run[0]])}" + (f" to {show(gamma[run[-1]])}" * (run.size > 1))
        for run in runs
    ]
    return f"{opening}; {threshold} it is {listing(parts, len(parts))}."
