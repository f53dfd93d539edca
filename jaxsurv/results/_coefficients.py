"""Tables of coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data._wording import show, suggestion
from jaxsurv.errors import DataError
from jaxsurv.kernels._pooling import between_covariance
from jaxsurv.results._base import Result
from jaxsurv.results._inference import Columns, Estimates, pool_estimates, wald_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def find_term(term: str, terms: Sequence[str]) -> int:
    """The place of a coefficient, named in full or, for a factor with two levels, by its column."""
    if term in terms:
        return list(terms).index(term)
    bare = str(term).replace("`", "")
    starts = (f"{bare}[", f"C({bare})[", f"C({bare},", f"factor({bare})[", f"factor({bare},")
    found = [k for k, name in enumerate(terms) if name.replace("`", "").startswith(starts) and "]:" not in name]
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(f"{term} has several coefficients. Name one of {', '.join(terms[k] for k in found)}.")
    raise DataError(f"There is no term {term!r}. {suggestion(str(term), terms)}")


def reference_note(references: Mapping[str, Any]) -> tuple[str, ...]:
    """The note that names each factor's reference level."""
    levels = ", ".join(f"{factor} = {show(level)}" for factor, level in references.items())
    return (f"Reference levels: {levels}.",) if levels else ()


def as_ratios(columns: Columns) -> Columns:
    """Exponentiate estimates and their bounds. Errors stay on the log scale, where they apply."""
    with np.errstate(over="ignore"):
        return columns | {name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Coefficients(Result):
    """Estimates by term, from one fit or pooled over imputations."""

    terms: tuple[str, ...]
    _estimates: Estimates
    _covariance: NDArray[np.float64] | None
    _references: Mapping[str, Any] = field(default_factory=dict)
    _ratio: str | None = None
    """What an exponentiated coefficient is, such as "Hazard ratio"."""

    @property
    def estimates(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._estimates.value.copy(), index=self._index(), name="estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """Their covariance matrix."""
        if self._covariance is None:
            raise DataError("Only variances were pooled. Give a covariance matrix for each imputation to get this.")
        return pd.DataFrame(self._covariance.copy(), index=self._index(), columns=self._index())

    @property
    def references(self) -> dict[str, Any]:
        """The reference level of each factor."""
        return dict(self._references)

    def _index(self) -> pd.Index:
        return pd.Index(self.terms, name="term")

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each term. `exponentiate` turns the estimate and its bounds into ratios, and leaves the rest."""
        columns = wald_columns(self._estimates, level)
        return pd.DataFrame(as_ratios(columns) if exponentiate else columns, index=self._index(), copy=True)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot."""
        from jaxsurv.results._drawing import forest

        table = self.summary(level, exponentiate=self._ratio is not None).drop("Intercept", errors="ignore")
        return forest(table, f"{self._ratio or 'Estimate'} ({100 * level:g}% interval)", self._ratio is not None, ax)

    def _footer(self) -> list[str]:
        return [*reference_note(self._references), *super()._footer()]


def pooled_coefficients(
    estimates: NDArray[np.float64], variances: NDArray[np.float64], complete_df: float | None = None, **fields: Any
) -> Coefficients:
    """Rubin's rules on (m, terms) estimates, with variances of the same shape or (m, terms, terms) covariances."""
    full = variances.ndim == 3
    pooled = pool_estimates(estimates, np.diagonal(variances, axis1=1, axis2=2) if full else variances, complete_df)
    total = variances.mean(axis=0) + (1 + 1 / len(estimates)) * between_covariance(estimates) if full else None
    return Coefficients(_estimates=pooled, _covariance=total, **fields)
