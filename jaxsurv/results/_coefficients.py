"""Tables of coefficients, and tests that all the coefficients of a term are 0."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.arrays import Floats
from jaxsurv.data import real_number, show, suggestion
from jaxsurv.errors import DataError, one_of, warn
from jaxsurv.numerics import FewClusters, among_clusters, between_covariance, inflated, pooled_wald
from jaxsurv.results._base import Result
from jaxsurv.results._inference import Columns, Estimates, pool_estimates, wald_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Blocks = Mapping[str, Sequence[int]]
"""The coefficients of each term."""
_SUFFIX = re.compile(r"\[.*?\](?=:|$)")


def blocks_by_name(names: Sequence[str]) -> Blocks:
    """Group estimates that have no formula into terms, so that `stage[T.2]` and `stage[T.3]` are one."""
    blocks: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name != "Intercept":
            blocks.setdefault(_SUFFIX.sub("", name), []).append(place)
    return blocks


def after_intercept(blocks: Blocks) -> Blocks:
    """The same terms in a model whose first coefficient is its intercept."""
    return {term: [place + 1 for place in places] for term, places in blocks.items()}


def _table(rows: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    if not rows:
        raise DataError("The model has no term to test.")
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="term"))


def _is_testable(term: str, covariance: Floats) -> bool:
    if not np.isfinite(covariance).all():
        warn(f"{term} has an infinite coefficient, and so no Wald test. Use anova('likelihood'), or merge rare levels.")
        return False
    spread = np.sqrt(np.diag(covariance))
    if not spread.all() or np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] < 1e-12:
        warn(f"The coefficients of {term} have a singular covariance matrix, and so no Wald test.")
        return False
    return True


def wald_tests(blocks: Blocks, estimates: Floats, covariance: Floats, df: Floats | None = None) -> pd.DataFrame:
    """bᵀ V⁻¹ b for each term, which is chi-squared; or an F test, given the coefficients' degrees of freedom."""
    rows = {}
    for term, places in blocks.items():
        values, block = estimates[list(places)], covariance[np.ix_(places, places)]
        statistic = values @ np.linalg.solve(block, values) if _is_testable(term, block) else np.nan
        rows[term] = {"statistic": statistic, "df": len(places), "p_value": special.chdtrc(len(places), statistic)}
        if df is not None:
            statistic, least = statistic / len(places), df[list(places)].min()
            tail = special.fdtrc(len(places), least, statistic)
            rows[term] |= {"statistic": statistic, "p_value": tail, "df_denominator": least}
    return _table(rows)


def _small_sample_df(increase: float, count: int, complete_df: float) -> float:
    """Reiter's (2007) denominator, from the relative increase in variance and k (m − 1)."""
    inflated = 1 + increase * count / max(count - 2, 1)
    observed = (complete_df + 1) / (complete_df + 3) * complete_df
    first, second = observed - 2 * inflated, observed - 4 * inflated
    if count <= 4 or second <= 0:
        raise DataError("The small-sample test needs more imputations, or a larger `complete_df`. Or pass np.inf.")
    spread = (
        first / (inflated**2 * second)
        + (8 * first / second + 4) / (inflated * second)
        + 4 / (first * second)
        + (16 * first / second + 8) / second**2
    )
    return 4 + 1 / (1 / second + (inflated - 1) ** 2 * spread / (count - 4))


def pooled_tests(blocks: Blocks, estimates: Floats, variances: Floats, complete_df: float) -> pd.DataFrame:
    """Li, Raghunathan and Rubin's F test for each term, from each imputation's estimates and variances."""
    rows = {}
    for term, places in blocks.items():
        size, chosen = len(places), list(places)
        if variances.ndim == 2 and size > 1:
            raise DataError(
                f"{term} has several coefficients. Pool a covariance matrix for each imputation to test it."
            )
        within = variances[:, chosen, None] if variances.ndim == 2 else variances[:, chosen][:, :, chosen]
        statistic = df = share = mc_error = np.nan
        if _is_testable(term, within.mean(axis=0)):
            statistic, df, share, mc_error = map(float, pooled_wald(estimates[:, chosen], within))
            if np.isfinite(complete_df):
                df = _small_sample_df(share / (1 - share), size * (len(estimates) - 1), complete_df)
        tail = special.chdtrc(size, size * statistic) if df > 1e12 else special.fdtrc(size, df, statistic)
        rows[term] = {"statistic": statistic, "df": size, "p_value": tail, "df_denominator": df}
        rows[term] |= {"mc_error": mc_error, "missing_information": share}
    return _table(rows)


def sequential_tests(blocks: Blocks, log_likelihood: Callable[[int], float]) -> pd.DataFrame:
    """Likelihood-ratio tests of adding the terms in turn. `log_likelihood(k)` refits with the first k columns."""
    rows, used, before = {}, 0, log_likelihood(0)
    for term, places in blocks.items():
        used += len(places)
        after = log_likelihood(used)
        statistic, before = max(2 * (after - before), 0.0), after
        tail = special.chdtrc(len(places), statistic)
        rows[term] = {"statistic": statistic, "df": len(places), "p_value": tail, "log_likelihood": after}
    return _table(rows)


def term_places(term: str, terms: Sequence[str]) -> list[int]:
    """The place of a coefficient that is named in full or by its level, or those of all a factor's."""
    if term in terms:
        return [list(terms).index(term)]
    bare = str(term).replace("`", "")
    calls = ("C", "factor", "as.factor", "ordered", "relevel", "relevel(factor", "relevel(as.factor")
    starts = (f"{bare}[", *(f"{call}({bare}{mark}" for call in calls for mark in "),"))
    places = [k for k, name in enumerate(terms) if name.replace("`", "").startswith(starts) and "]:" not in name]
    level = re.compile(rf"[^:]*(\[T\.{re.escape(bare)}\]| = {re.escape(bare)} (minus|over|against) .*)")
    if not (places := places or [k for k, name in enumerate(terms) if level.fullmatch(name)]):
        raise DataError(f"There is no term {term!r}. {suggestion(str(term), terms)}")
    return places


def find_term(term: str, terms: Sequence[str]) -> int:
    """Return the place of the one coefficient that a term names, and refuse a term that has several."""
    places = term_places(term, terms)
    if len(places) > 1:
        raise DataError(f"{term} has several coefficients. Name one of {', '.join(terms[k] for k in places)}.")
    return places[0]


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
    _clustered: bool = False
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
        """
        columns = wald_columns(self._estimates, level)
        return pd.DataFrame(as_ratios(columns) if exponentiate else columns, index=self._index(), copy=True)

    def anova(self, test: Literal["wald", "likelihood"] = "wald", *, complete_df: float | None = None) -> pd.DataFrame:
        """Test each term of the formula as a whole: all the levels of a factor, or all the columns of a spline.

        Args:
            test: "wald" tests each term given all the others. It is chi-squared, or if pooled over imputations the F
                test of Li, Raghunathan and Rubin (1991), which is mice's `D1`. Among the clusters of `js.analyse`
                it is an F test on their degrees of freedom. "likelihood" is for one fit of `cox` or `aft`,
                and tests each term given those before it, as R's `anova` does.
            complete_df: For a pooled test, the degrees of freedom that it would have with no missing data, for
                Reiter's (2007) correction. By default they are those of the pooled estimates, normally infinite.

        Returns:
            A row for each term, with `statistic`, `df` and `p_value`. A pooled test adds `df_denominator`, `mc_error`
            and `missing_information`. Likelihood ratios add the `log_likelihood` of the terms so far.
        """
        one_of("test", test, ("wald", "likelihood"))
        if self._estimates.mixture is not None:
            raise DataError("A posterior has no test. Its intervals are in summary().")
        blocks = blocks_by_name(self.terms) if self._blocks is None else self._blocks
        if self._imputations is None and complete_df is not None:
            raise DataError("`complete_df` is for estimates that are pooled over imputations. Leave it out.")
        if test == "likelihood":
            return sequential_tests(blocks, self._log_likelihood_with)
        if self._imputations is None or self._clustered:
            few = np.asarray(self._estimates.df) if self._clustered else None
            return wald_tests(blocks, self._estimates.value, self.covariance.to_numpy(), few)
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

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """A forest plot.

        Args:
            ax: Where to draw; by default in a new figure.
            level: That of the intervals.

        Returns:
            The axes.
        """
        from jaxsurv.results._drawing import forest

        table = self.summary(level, exponentiate=self._ratio is not None).drop("Intercept", errors="ignore")
        return forest(table, f"{self._ratio or 'Estimate'} ({100 * level:g}% interval)", self._ratio is not None, ax)

    def _footer(self) -> list[str]:
        return [*reference_note(self._references), *super()._footer()]


def pooled_coefficients(
    estimates: Floats,
    variances: Floats,
    complete_df: float | None = None,
    clusters: FewClusters | None = None,
    **fields: Any,
) -> Coefficients:
    """Rubin's rules on (m, terms) estimates, with variances of the same shape or (m, terms, terms) covariances."""
    full = variances.ndim == 3
    pooled = pool_estimates(estimates, np.diagonal(variances, axis1=1, axis2=2) if full else variances, complete_df)
    total = variances.mean(axis=0) + (1 + 1 / len(estimates)) * between_covariance(estimates) if full else None
    imputations = estimates, variances
    if clusters is not None and pooled.pooled is not None and total is not None:
        wider, total = among_clusters(pooled.pooled, clusters), inflated(total, clusters)
        pooled, fields["_clustered"] = Estimates(wider.estimate, wider.variance, wider), True
    return Coefficients(
        _estimates=pooled, _covariance=total, _imputations=imputations, _complete_df=complete_df, **fields
    )
