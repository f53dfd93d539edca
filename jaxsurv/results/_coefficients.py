"""Tables of coefficients."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxsurv.arrays import Floats
from jaxsurv.data import real_number, show, suggestion
from jaxsurv.errors import DataError, one_of
from jaxsurv.numerics import between_covariance
from jaxsurv.results._base import Result
from jaxsurv.results._inference import Columns, Estimates, pool_estimates, wald_columns
from jaxsurv.results._joint import Blocks, blocks_by_name, pooled_tests, sequential_tests, wald_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def term_places(term: str, terms: Sequence[str]) -> list[int]:
    """The place of a coefficient that is named in full or by its level, or those of all a factor's."""
    if term in terms:
        return [list(terms).index(term)]
    bare = str(term).replace("`", "")
    calls = ("C", "factor", "as.factor", "ordered", "relevel", "relevel(factor", "relevel(as.factor")
    starts = (f"{bare}[", *(f"{call}({bare}{mark}" for call in calls for mark in "),"))
    found = [k for k, name in enumerate(terms) if name.replace("`", "").startswith(starts) and "]:" not in name]
    level = re.compile(rf"[^:]*(\[T\.{re.escape(bare)}\]| = {re.escape(bare)} (minus|over|against) .*)")
    if not (found := found or [k for k, name in enumerate(terms) if level.fullmatch(name)]):
        raise DataError(f"There is no term {term!r}. {suggestion(str(term), terms)}")
    return found


def find_term(term: str, terms: Sequence[str]) -> int:
    """The same where there must be one."""
    found = term_places(term, terms)
    if len(found) > 1:
        raise DataError(f"{term} has several coefficients. Name one of {', '.join(terms[k] for k in found)}.")
    return found[0]


def reference_note(references: Mapping[str, object]) -> tuple[str, ...]:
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
    _covariance: Floats | None
    _references: Mapping[str, object] = field(default_factory=dict)
    _ratio: str | None = None
    """What an exponentiated coefficient is, such as "Hazard ratio"."""
    _blocks: Blocks | None = None
    """The coefficients of each term of the formula. Without a formula their names decide."""
    _imputations: tuple[Floats, Floats] | None = None
    """Each imputation's estimates, and their variances or covariances."""
    _complete_df: float | None = None
    _strata: tuple[str, ...] | None = None
    """If these are all of a Cox model's coefficients."""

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
    def references(self) -> dict[str, object]:
        """The reference level of each factor."""
        return dict(self._references)

    def _index(self) -> pd.Index:
        return pd.Index(self.terms, name="term")

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates with their errors, intervals and p-values.

        Args:
            level: That of the intervals.
            exponentiate: Whether to turn the estimate and its bounds into ratios. The rest stays on the log scale.

        Returns:
            A row for each coefficient.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> round(float(fit.summary(exponentiate=True).loc["age", "estimate"]), 2)
            1.03
        """
        columns = wald_columns(self._estimates, level)
        return pd.DataFrame(as_ratios(columns) if exponentiate else columns, index=self._index(), copy=True)

    def anova(self, test: Literal["wald", "likelihood"] = "wald", *, complete_df: float | None = None) -> pd.DataFrame:
        """Test each term of the formula as a whole: all the levels of a factor, or all the columns of a spline.

        Args:
            test: "wald" tests each term given all the others. It is chi-squared, or if pooled over imputations the F
                test of Li, Raghunathan and Rubin (1991), which is mice's `D1`. "likelihood" is for one fit of `cox` or
                `aft`, and tests each term given those before it, as R's `anova` does.
            complete_df: For a pooled test, the degrees of freedom that it would have with no missing data, for
                Reiter's (2007) correction. By default they are those of the pooled estimates, normally infinite.

        Returns:
            A row for each term, with `statistic`, `df` and `p_value`. A pooled test adds `df_denominator`, `mc_error`
            and `missing_information`. Likelihood ratios add the `log_likelihood` of the terms so far.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.anova()["df"].to_dict()
            {'age': 1, 'factor(stage)': 3}
        """
        one_of("test", test, ("wald", "likelihood"))
        if self._estimates.mixture is not None:
            raise DataError("A posterior has no test. Its intervals are in summary().")
        blocks = blocks_by_name(self.terms) if self._blocks is None else self._blocks
        if self._imputations is None and complete_df is not None:
            raise DataError("`complete_df` is for estimates that are pooled over imputations. Leave it out.")
        if test == "likelihood":
            return sequential_tests(blocks, self._log_likelihood_with)
        if self._imputations is None:
            return wald_tests(blocks, self._estimates.value, self.covariance.to_numpy())
        df = self._complete_df if complete_df is None else complete_df
        df = np.inf if df is None or df == np.inf else real_number("complete_df", df, 0)
        return pooled_tests(blocks, *self._imputations, df)

    def _probability(self, term: str, below: float | None, above: float | None, ratio: bool | None) -> float:
        whole = self._estimates.mixture
        if whole is None:
            raise DataError("Only a posterior has probabilities. Use js.analyse(..., engine='bayesian').")
        if below is None and above is None:
            raise DataError(f"Give a bound, as in probability({term!r}, below=0).")
        if ratio and self._ratio is None:
            raise DataError("`ratio` is for an estimand that is a ratio, and this is not one.")

        def chance_below(name: str, bound: float) -> float:
            bound = real_number(name, bound, 0 if ratio else -np.inf)
            if ratio is None and self._ratio is not None and bound > 0:
                raise DataError(
                    f"{name}={bound:g} could be a {self._ratio.lower()} or its log. Add ratio=True if it is the "
                    "ratio itself, or ratio=False if it is the log."
                )
            return float(whole.below(np.log(bound) if ratio else bound)[find_term(term, self.terms)])

        upper = 1.0 if below is None else chance_below("below", below)
        return max(upper - (0.0 if above is None else chance_below("above", above)), 0.0)

    def _log_likelihood_with(self, columns: int) -> float:
        raise DataError("Likelihood ratios need one fit of cox() or aft(). Use anova('wald').")

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """A forest plot.

        Args:
            ax: Where to draw; by default in a new figure.
            level: That of the intervals.

        Returns:
            The axes.

        Example:
            >>> import jaxsurv as js
            >>> fit = js.cox("Surv(time, status == 2) ~ age + factor(stage)", js.datasets.pbc())
            >>> fit.plot().get_xlabel()
            'Hazard ratio (95% interval)'
        """
        from jaxsurv.results._drawing import forest

        table = self.summary(level, exponentiate=self._ratio is not None).drop("Intercept", errors="ignore")
        return forest(table, f"{self._ratio or 'Estimate'} ({100 * level:g}% interval)", self._ratio is not None, ax)

    def _footer(self) -> list[str]:
        return [*reference_note(self._references), *super()._footer()]


def pooled_coefficients(
    estimates: Floats, variances: Floats, complete_df: float | None = None, **fields: Any
) -> Coefficients:
    """Rubin's rules on (m, terms) estimates, with variances of the same shape or (m, terms, terms) covariances."""
    full = variances.ndim == 3
    pooled = pool_estimates(estimates, np.diagonal(variances, axis1=1, axis2=2) if full else variances, complete_df)
    total = variances.mean(axis=0) + (1 + 1 / len(estimates)) * between_covariance(estimates) if full else None
    each = estimates, variances
    return Coefficients(_estimates=pooled, _covariance=total, _imputations=each, _complete_df=complete_df, **fields)
