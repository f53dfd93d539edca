"""Regression when censoring indicators are missing (Mendonça and de Uña-Álvarez 2011)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.data import (
    Covariates,
    Level,
    Sample,
    listing,
    read_covariates,
    read_numbers,
    read_seed,
    real_number,
    standardised,
)
from jaxsurv.errors import ConvergenceError, DataError, in_python, keeps_warnings, one_of, spelt, warn
from jaxsurv.estimators.presmoothing._checks import Calibration, calibration, censoring_p_value, observed_weight
from jaxsurv.estimators.presmoothing._own import Own
from jaxsurv.estimators.presmoothing._presmoother import Choices, Method, Presmoother, describe_indicators
from jaxsurv.estimators.standard import Bootstrap, Redraws, read_resamples
from jaxsurv.numerics import (
    Indicators,
    NonlinearFit,
    Regression,
    RiskSets,
    Scheme,
    event_probabilities,
    fit_nonlinear,
    jumps,
    least_squares,
)
from jaxsurv.results import Coefficients, Diagnostics, Estimates, Result, find_term, wald_columns
from jaxsurv.runtime import Static, compiled, float64, member, on_device, pad

if TYPE_CHECKING:
    from jaxsurv.results import Panels


@compiled("scheme", "function")
def fit_batch(
    indicators: Indicators,
    risk: RiskSets,
    data: tuple[Array, Array],
    start: Array,
    counts: Array,
    own: Array | None,
    scheme: Scheme,
    function: Static[Regression] | None,
) -> tuple[NonlinearFit, Array]:
    """The whole procedure on each row of `counts`: the presmoother, the weights, and least squares."""

    def one(counts: Array, own: Array | None) -> tuple[NonlinearFit, Array]:
        weights = jumps(risk, counts, event_probabilities(indicators, counts, scheme, own))[0]
        if function is not None:
            return fit_nonlinear(function.value[0], *data, weights, start), weights
        return NonlinearFit(*least_squares(*data, weights), jnp.bool_(True), jnp.int32(1)), weights

    return jax.vmap(one)(counts, own)


def _read_start(
    function: Regression | None, start: ArrayLike | Mapping[str, float] | None, x: Floats
) -> tuple[tuple[str, ...], Floats]:
    """The parameters' names and starting values, once the function is known to work on them."""
    if not callable(function) or start is None:
        raise DataError("A nonlinear fit needs both `function(x, theta)`, written in JAX, and `start`.")
    try:
        values = np.array(list(start.values()) if isinstance(start, Mapping) else start, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise DataError("`start` must be a list of finite numbers, or a dict of them that names the parameters.")
    try:
        with float64():
            shape = getattr(jax.eval_shape(function, x, values), "shape", None)
    except (TypeError, ValueError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"`function` cannot be traced by JAX; use jax.numpy, not numpy. It raised: {reason}") from error
    if shape != (len(x),):
        raise DataError(
            "`function(x, theta)` gets the formula's columns as a matrix, so that the first is x[:, 0], and must "
            f"return one value for each row. It returned shape {shape}."
        )
    names = map(str, start) if isinstance(start, Mapping) else (f"theta[{k}]" for k in range(values.size))
    return tuple(names), values


class Line:
    """Linear, on standardised columns, unless there is a `function`."""

    def __init__(
        self,
        part: Presmoother,
        covariates: Covariates,
        response: Floats,
        function: Regression | None,
        start: ArrayLike | Mapping[str, float] | None,
        resamples: int,
    ) -> None:
        self.part, self._function, size = part, None if function is None else Static(function), part.counts.size
        self.columns = standardised(covariates)
        self.terms, self._start = ("Intercept", *covariates.names), np.zeros(0)
        matrix = self.columns.matrix
        if function is not None or start is not None:
            matrix = covariates.matrix
            self.terms, self._start = _read_start(function, start, matrix)
        rows = pad(part.rows, size, part.rows[0])
        self._data = on_device((matrix[rows], response[rows]))
        self._levels = [Level(level.description, level.rows[part.rows]) for level in covariates.levels]
        self._size = part.chunk_size(size, 0 if function is None else len(self.terms), resamples)

    def _fit(
        self, counts: AnyArray, own: Floats | None, start: Floats, indicators: Indicators
    ) -> tuple[NonlinearFit, Array]:
        part = self.part
        return fit_batch(
            indicators, part.risk, self._data, start, counts, own, scheme=part.scheme, function=self._function
        )

    def _fault(self, fit: NonlinearFit) -> str | None:
        if not fit.converged:
            return "the nonlinear fit did not converge"
        blind = listing(self.terms[place] for place in np.flatnonzero(~fit.informed).tolist())
        return f"the rows that carry weight do not determine {blind}" if blind else None

    def fit(self, shift: float, resamples: int, seed: int, label: str | None) -> tuple[Tree, Floats, Floats, Redraws]:
        """The observed fit, its weights, and the coefficients of the bootstrap samples; all in the user's units."""
        part = self.part
        indicators = part.indicators._replace(shift=on_device(np.float64(shift)))
        observed, weights = member(self._fit(*part.observed(self._size), self._start, indicators), 0)
        if fault := self._fault(observed):
            remedy = "Merge levels that have no events." if self._function is None else "Try other values of `start`."
            reached = "" if observed.converged else f" in {observed.iterations} steps, ending at {observed.estimate}"
            raise ConvergenceError(f"The regression cannot be fitted: {fault}{reached}. {remedy}")
        start = self._start if self._function is None else observed.estimate

        def refit(counts: Array) -> tuple[NonlinearFit, dict[int, str]]:
            probabilities, unusable = part.resampled(counts)
            fits = self._fit(counts, probabilities, start, indicators)[0]
            failed = ~(np.asarray(fits.converged) & np.asarray(fits.informed).all(axis=1))
            causes = {k: str(self._fault(member(fits, k))) for k in np.flatnonzero(failed).tolist()}
            return fits, causes | unusable

        weights = weights[: part.rows.size]
        bootstrap = Bootstrap.of_all(weights > 0, self._levels if self._function is None else (), seed, draws=0)
        replicates, redraws = bootstrap.map(refit, lambda drawn: drawn.fits.estimate, resamples, self._size, label)
        if self._function is None:
            observed = observed._replace(estimate=self.columns.in_units(observed.estimate))
            replicates = self.columns.in_units(replicates)
        return observed, weights, replicates, Redraws.total(redraws, resamples)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IndicatorSensitivity(Result):
    """The regression at each shift δ in the log odds that an unknown indicator is an event."""

    deltas: Floats
    terms: tuple[str, ...]
    _estimates: Sequence[Estimates]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The refits as a table.

        Args:
            level: Of the intervals.

        Returns:
            A row for each δ and term.
        """
        tables = [
            pd.DataFrame({"delta": delta, "term": self.terms} | wald_columns(estimates, level))
            for delta, estimates in zip(self.deltas, self._estimates, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Panels | None = None, *, term: str | None = None, level: float = 0.95) -> Panels:
        """Each coefficient against δ, with its band.

        Args:
            ax: Matplotlib axes, one for each term; by default a new figure.
            term: Only this term.
            level: Of the band.

        Returns:
            The axes, or an array of them.
        """
        from jaxsurv.results import COLOURS, GREY, literal, one_or_all, panels

        chosen = self.terms if term is None else [self.terms[find_term(term, self.terms)]]
        axes, table = panels(len(chosen), ax), self.summary(level)
        for panel, name in zip(axes, chosen, strict=True):
            rows = table[table["term"] == name]
            panel.fill_between(self.deltas, rows["conf_low"], rows["conf_high"], color=COLOURS[0], alpha=0.18, lw=0)
            panel.plot(self.deltas, rows["estimate"], ".-", color=COLOURS[0])
            panel.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
            panel.set(title=literal(name), xlabel="δ, added to the unknown log odds", ylabel="Estimate")
        return one_or_all(axes)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PresmoothedFit(Coefficients):
    """Coefficients of the mean response, with bootstrap standard errors."""

    diagnostics: Diagnostics
    _weights: pd.Series
    _line: Line
    _bootstrap: tuple[int, int, str | None]

    @property
    def weights(self) -> pd.Series:
        """Each row's weight in the least squares."""
        return self._weights.copy()

    @property
    def presmoother(self) -> Coefficients:
        """The logistic model for the indicators."""
        return self._line.part.coefficients()

    def calibration(self, bins: int = 10) -> Calibration:
        """The Hosmer-Lemeshow test of the presmoother.

        Args:
            bins: How many groups of fitted probability.

        Returns:
            The test. Its `.plot()` is the calibration plot.
        """
        return calibration([self._line.part], bins)

    @keeps_warnings
    def sensitivity(self, deltas: ArrayLike = range(-3, 4)) -> IndicatorSensitivity:
        """Refit with each δ added to the log odds that an unknown indicator is an event.

        Args:
            deltas: The values of δ. 0 is missing at random.

        Returns:
            A result whose `.summary()` has a row for each δ and term, and whose `.plot()` draws them.
        """
        grid, part = read_numbers("deltas", deltas), self._line.part
        shifts = [real_number("deltas", delta, -100, 100, closed=True) for delta in grid]
        if part.known.all():
            warn("No indicator is missing, so δ changes nothing.")
        fits = [self._line.fit(shift, *self._bootstrap) for shift in shifts]
        return IndicatorSensitivity(
            title="Sensitivity of the regression to indicators that are not missing at random",
            notes=(
                f"δ shifts {np.sum(~part.known):,} of {part.known.size:,} rows; above 0, more are events.",
                *part.caveats,
            ),
            warnings=self.warnings,
            deltas=grid,
            terms=self.terms,
            _estimates=[Estimates(fit.estimate, replicates.var(axis=0, ddof=1)) for fit, _, replicates, _ in fits],
        )


_TRANSFORMS: dict[str, Callable[[Floats], ArrayLike]] = {"log": np.log, "identity": np.positive, "sqrt": np.sqrt}
_ENOUGH_WEIGHT, _DEPENDENT = 0.9, 0.01


def _response(transform: Any, sample: Sample) -> Floats:
    if not callable(transform):
        one_of("transform", transform, tuple(_TRANSFORMS))
    if transform == "log":
        remedy = "Its log time is undefined. Correct it, or " + in_python(
            "choose another `transform` and `presmoother`.", f"leave it out with {spelt('rows')}."
        )
        sample.table.refuse(sample.time == 0, f"The column {sample.outcome.time} has a time of 0", remedy)
    with float64(), np.errstate(all="ignore"):
        values = np.asarray(_TRANSFORMS.get(transform, transform)(sample.time.copy()), float)
    if values.shape != sample.time.shape:
        raise DataError("`transform` must take an array of times and return a number for each.")
    sample.table.refuse(~np.isfinite(values), "The transformed time is infinite or undefined", "Correct `transform`.")
    return values


@keeps_warnings
def presmoothed_regression(
    formula: str,
    data: pd.DataFrame,
    *,
    method: Method = "presmoothed",
    presmoother: str | Own | None = None,
    seed: int = 0,
    draws: int = 25,
    impute: Literal["missing", "all"] = "missing",
    transform: Literal["log", "identity", "sqrt"] | Callable[[Floats], ArrayLike] = "log",
    function: Regression | None = None,
    start: ArrayLike | Mapping[str, float] | None = None,
    shift: float = 0,
    resamples: int = 500,
    progress: bool = True,
) -> PresmoothedFit:
    """Least squares with Kaplan-Meier weights, in which each indicator is replaced by its fitted probability.

    It assumes that indicators are missing at random given the time and the covariates, that censoring does not depend
    on the covariates, and that follow-up covers nearly all of the distribution of times.

    Args:
        formula: Such as `"Surv(years, event) ~ log(bili)"`. The event may be missing.
        data: A row for each subject.
        method: "presmoothed" replaces every indicator by its probability; "imputed" by the mean of random draws;
            "kaplan_meier" is Stute's estimator, which needs every indicator.
        presmoother: The right-hand side of the logistic model, by default the covariates and log time; or "kernel"
            for a nonparametric one on those, with cross-validated bandwidths. Or your own: a function from a frame to
            each row's probability of an event, which is called again on each bootstrap sample; or those probabilities,
            whose own uncertainty the intervals then leave out.
        seed: Of the bootstrap, and of the imputed draws.
        draws: For "imputed", how many draws each mean is over: the paper's K.
        impute: For "imputed", whether to draw the "missing" indicators or "all".
        transform: The response, as a function of time.
        function: For nonlinear regression, a JAX function `f(x, theta)` of the matrix of the formula's columns
            (with no intercept) and a vector of parameters.
        start: Its starting values. A dict also names the parameters.
        shift: Added to the log odds of the unknown indicators. See `.sensitivity()` on the result.
        resamples: The number of bootstrap samples behind the standard errors.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        The coefficients with bootstrap errors, the weights, and checks on the presmoother.

    Example:
        >>> import warnings, jaxsurv as js
        >>> with warnings.catch_warnings(action="ignore"):  # PBC's follow-up is too short for this estimator
        ...     fit = js.presmoothed_regression("Surv(time / 365, status == 2) ~ log(bili)", js.datasets.pbc())
        >>> fit.estimates.round(3).tolist()
        [2.048, -0.569]
    """
    choices = Choices.read(method, presmoother, draws, impute, shift)
    bootstrap = read_resamples(resamples), read_seed(seed), "Resampling" if progress else None
    sample = choices.sample(formula, data)
    response = _response(transform, sample)
    if not sample.unknown.all():
        sample.require_events()
    covariates = read_covariates(sample.right, sample.table)
    part = Presmoother(sample, np.arange(len(sample)), choices, choices.columns(sample), "the whole sample", seed)
    line = Line(part, covariates, response, function, start, resamples)
    fit, weights, replicates, redraws = line.fit(choices.shift, *bootstrap)
    if np.count_nonzero(weights) <= len(line.terms):
        raise DataError(
            f"{np.count_nonzero(weights)} events cannot fix {len(line.terms)} coefficients and their errors."
        )
    total, dependence = float(weights.sum()), censoring_p_value(part, line.columns.matrix[part.rows])
    reached = total if total < _ENOUGH_WEIGHT else observed_weight(part)
    if reached < _ENOUGH_WEIGHT:
        which = "The" if reached == total else "With the known indicators as they are, the"
        warn(
            f"{which} weights sum to {reached:.2f}, not 1: follow-up ends while {1 - reached:.0%} are still "
            "event-free. The fit describes only the earlier times, and its slopes may be badly biased, usually "
            "towards 0."
        )
    if dependence < _DEPENDENT:
        warn(
            f"Censoring depends on the covariates (score test, p = {dependence:.2g}), and these weights assume that it "
            "does not. The coefficients may be biased."
        )
    covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    entries = {"missing_share": float(sample.unknown.mean()), "weight_sum": total, "censoring_p_value": dependence}
    if function is not None:
        entries |= {"converged": True, "iterations": int(fit.iterations)}
    scale = transform if isinstance(transform, str) else "transformed"
    return PresmoothedFit(
        title=f"{'Linear' if function is None else 'Nonlinear'} regression of {scale} time, with {choices.describe()}",
        notes=(
            f"{describe_indicators(sample)} The weights sum to {total:.3f}.",
            f"Standard errors from {bootstrap[0]:,} bootstrap samples.",
            *choices.caveats(),
        ),
        terms=line.terms,
        _estimates=Estimates(fit.estimate, np.diag(covariance)),
        _covariance=covariance,
        _references=covariates.references,
        _ratio="Time ratio" if transform == "log" and function is None else None,
        diagnostics=Diagnostics(entries | {"bandwidths": part.bandwidths} | redraws.entries()),
        _weights=pd.Series(weights[np.argsort(part.rows)], index=sample.table.frame.index, name="weight"),
        _line=line,
        _bootstrap=bootstrap,
    )
