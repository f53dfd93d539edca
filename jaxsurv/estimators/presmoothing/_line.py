"""A presmoothed regression, ready to be fitted to the observed rows and to their resamples."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.data import Covariates, Level, listing, standardised
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.estimators.presmoothing._presmoother import Presmoother
from jaxsurv.estimators.standard import Bootstrap, Redraws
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
from jaxsurv.runtime import compiled, float64, member, on_device, pad


@compiled("scheme", "function")
def fit_batch(
    indicators: Indicators,
    risk: RiskSets,
    data: tuple[Array, Array],
    start: Array,
    counts: Array,
    own: Array | None,
    scheme: Scheme,
    function: Regression | None,
) -> tuple[NonlinearFit, Array]:
    """The whole procedure on each row of `counts`: the presmoother, the weights, and least squares."""

    def one(counts: Array, own: Array | None) -> tuple[NonlinearFit, Array]:
        weights = jumps(risk, counts, event_probabilities(indicators, counts, scheme, own))[0]
        if function is not None:
            return fit_nonlinear(function, *data, weights, start), weights
        return NonlinearFit(*least_squares(*data, weights), jnp.bool_(True), jnp.int32(1)), weights

    return jax.vmap(one)(counts, own)


def _read_start(
    function: Regression | None, start: ArrayLike | Mapping[str, float] | None, x: AnyArray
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
        self.part, self._function, size = part, function, part.counts.size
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
        self, counts: AnyArray, own: Floats | None, start: AnyArray, indicators: Indicators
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

        def refit(counts: AnyArray) -> tuple[NonlinearFit, dict[int, str]]:
            own, unusable = part.resampled(counts)
            fits = self._fit(counts, own, start, indicators)[0]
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
