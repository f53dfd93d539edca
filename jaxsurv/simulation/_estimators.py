"""The ready methods that do not impute. Each calls the same kernels as its public function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.numerics import (
    DISTRIBUTIONS,
    LARGEST_LOG_WEIGHT,
    RESAMPLE,
    TIE_TOLERANCE,
    CoxCensoring,
    Distribution,
    Fit,
    Indicators,
    RiskSets,
    Scheme,
    Status,
    Ties,
    aft_weights,
    augmented_curve,
    choose_bandwidths,
    cox_data,
    cox_hazard,
    event_probabilities,
    fit_aft,
    fit_buckley_james,
    fit_cox,
    for_each,
    influence_variances,
    jumps,
    least_squares,
    mixture,
    neutral_start,
    one_pool,
    projection_variances,
    rank_events,
    rank_times,
    resample,
    standardise,
    weighted_hazard,
)
from jaxsurv.simulation._method import (
    CurveMethod,
    Data,
    Places,
    RegressionMethod,
    Reply,
    chosen,
    covariates,
    outcome,
    slots_reached,
    survival_at,
)
from jaxsurv.simulation._targets import LOG_HAZARD_RATIO


def _unless_failed(fit: Fit, values: Array) -> Array:
    """Return `values` if the fit converged, and otherwise NaN, which marks a failed replicate."""
    return jnp.where(fit.status == Status.CONVERGED.value, values, jnp.nan)


def _bootstrapped(
    estimate: Callable[[Array], Array], key: Array, rows: int, resamples: int
) -> tuple[Array, Array | None]:
    """Return `estimate(counts)` for the data as seen, and its spread over the bootstrap samples that give one.

    With no resamples there is no error.
    """
    if not resamples:
        return estimate(jnp.ones(rows)), None
    counts = jax.vmap(lambda subkey: resample(subkey, one_pool(rows), 0)[0])(jax.random.split(key, resamples + 1))
    estimates = for_each(estimate, counts.at[0].set(1.0), _divisor(resamples + 1))  # the first is of the data as seen
    most_succeeded = jnp.isnan(estimates[1:]).mean(axis=0) < 0.5
    return estimates[0], jnp.where(most_succeeded, jnp.nanstd(estimates[1:], axis=0, ddof=1), jnp.nan)


def _divisor(count: int) -> int:
    """Return a batch size that leaves no remainder, since a remainder would be compiled apart."""
    return max(size for size in range(1, 26) if count % size == 0)


def _indicators(data: Data, columns: Places, presmoother: str, clock: str) -> Indicators:
    """Return a presmoother's input: the censoring indicators, the covariates, and time or its log."""
    time, event, _ = outcome(data)
    known = data.get("known", jnp.ones_like(event)) == 1
    matrix = standardise(jnp.column_stack([covariates(data, columns), jnp.log(time) if clock == "log" else time]))[0]
    if presmoother == "kernel":
        matrix /= choose_bandwidths(matrix, event * 1.0, known * 1.0)
    return Indicators(matrix, event * 1.0, known, jnp.zeros(matrix.shape[1] + 1), jnp.float64(0))


def _in_units(line: Array, centre: Array, scale: Array) -> Array:
    """Return the intercept and slopes of a line in standardised covariates, in the covariates' own units."""
    return jnp.append(line[0] - line[1:] / scale @ centre, line[1:] / scale)


@dataclass(frozen=True)
class Cox(RegressionMethod):
    """The log hazard ratios of a Cox model.

    Args:
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        ties: "efron" or "breslow".
        uncensored: Whether to analyse "full_time" up to "end", as if nobody had dropped out.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm}
        >>> study = run(Design(trial, {"arm": -0.5}), [methods.Cox()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
    """

    columns: Places = None
    report: Places = None
    ties: Ties = "efron"
    uncensored: bool = False
    _kind = LOG_HAZARD_RATIO

    def __call__(self, key: Array, data: Data) -> Reply:
        matrix, _, scale = standardise(covariates(data, self.columns))
        time, event, _ = outcome(data, self.uncensored)
        fit = fit_cox(cox_data(matrix, rank_times(time, event)[0], jnp.ones_like(time)), 0 * scale, self.ties)
        estimate, error = _unless_failed(fit, fit.estimate / scale), jnp.sqrt(jnp.diag(fit.covariance)) / scale
        return chosen(estimate, self.report), chosen(error, self.report)


@dataclass(frozen=True)
class Aft(RegressionMethod):
    """The intercept and the log time ratios of an accelerated failure time model.

    Args:
        dist: As in `js.aft`.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
    """

    dist: Distribution = "weibull"
    columns: Places = None
    report: Places = None

    def __call__(self, key: Array, data: Data) -> Reply:
        (matrix, centre, scale), (time, event, _) = standardise(covariates(data, self.columns)), outcome(data)
        middle, size = jnp.log(time).mean(), scale.size + 1
        fit = fit_aft(
            matrix, jnp.log(time) - middle, event, jnp.ones_like(time), neutral_start(size, self.dist), self.dist
        )

        def coefficients(theta: Array) -> Array:
            line = -theta[:size] / (1.0 if self.dist == "exponential" else theta[-1])
            return chosen(_in_units(line.at[0].add(middle), centre, scale), self.report)

        slopes = jax.jacfwd(coefficients)(fit.estimate)
        return _unless_failed(fit, coefficients(fit.estimate)), jnp.sqrt(jnp.diag(slopes @ fit.covariance @ slopes.T))


@dataclass(frozen=True)
class BuckleyJames(RegressionMethod):
    """The intercept and the log time ratios of `buckley_james`.

    Args:
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.
    """

    columns: Places = None
    report: Places = None
    resamples: int = 0

    def __call__(self, key: Array, data: Data) -> Reply:
        (matrix, centre, scale), (time, event, _) = standardise(covariates(data, self.columns)), outcome(data)

        def estimate(counts: Array) -> Array:
            fit = fit_buckley_james(matrix, jnp.log(time), event, counts, RESAMPLE)
            return chosen(jnp.where(fit.informed.all(), _in_units(fit.estimate, centre, scale), jnp.nan), self.report)

        return _bootstrapped(estimate, key, time.size, self.resamples)


@dataclass(frozen=True)
class Presmoothed(RegressionMethod):
    """The intercept and the slopes of `presmoothed_regression`.

    Args:
        method, impute: As there.
        presmoother: "logistic" or "kernel".
        clock: Whether the presmoother takes "log" or "plain" time.
        draws: As there. With a tuple, "imputed" gives a row for each, from the same random numbers.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.
    """

    method: Literal["presmoothed", "imputed", "kaplan_meier"] = "presmoothed"
    presmoother: Literal["logistic", "kernel"] = "logistic"
    clock: Literal["log", "plain"] = "log"
    draws: int | tuple[int, ...] = 25
    impute: Literal["missing", "all"] = "missing"
    columns: Places = None
    report: Places = None
    resamples: int = 0
    choices: ClassVar = {"method": ("presmoothed", "imputed", "kaplan_meier"), "impute": ("missing", "all")}

    def __call__(self, key: Array, data: Data) -> Reply:
        (matrix, centre, scale), time = standardise(covariates(data, self.columns)), data["time"]
        given, risk = _indicators(data, self.columns, self.presmoother, self.clock), rank_times(time, time == time)[0]
        draws = (self.draws,) if isinstance(self.draws, int) else self.draws
        bootstrap_key, draw_key = jax.random.split(key)

        def fit(probability: Array, counts: Array) -> Array:
            line, informed = least_squares(matrix, jnp.log(time), jumps(risk, counts, probability)[0])
            return chosen(jnp.where(informed.all(), _in_units(line, centre, scale), jnp.nan), self.report)

        def estimate(counts: Array) -> Array:
            if self.method == "kaplan_meier":
                return jnp.where(given.known.all(), fit(given.event, counts), jnp.nan)
            fitted = event_probabilities(given, counts, Scheme(self.presmoother))
            if self.method == "presmoothed":
                return fit(fitted, counts)
            shares = (jnp.arange(max(draws)) < jnp.array(draws)[:, None]) / jnp.array(draws)[:, None]
            means = shares @ (jax.random.uniform(draw_key, (max(draws), time.size)) < fitted)
            return jax.vmap(fit, (0, None))(
                jnp.where(given.known & (self.impute == "missing"), given.event, means), counts
            )

        return _bootstrapped(estimate, bootstrap_key, time.size, self.resamples)


@dataclass(frozen=True)
class KaplanMeier(CurveMethod):
    """The Kaplan-Meier curve, with Greenwood's errors.

    Args:
        uncensored: Whether to analyse "full_time" up to "end", as if nobody had dropped out.
    """

    uncensored: bool = False

    def __call__(self, key: Array, data: Data) -> Reply:
        time, event, _ = outcome(data, self.uncensored)
        survival, variance = survival_at(time, event, jnp.ones_like(time), data["times"])
        return survival, jnp.sqrt(variance)


@dataclass(frozen=True)
class WeightedKaplanMeier(CurveMethod):
    """The curve of `js.weighted_kaplan_meier`: each category's own curve, weighted by its size.

    Args:
        categories: How many there are. A data set with a value beyond them fails.
        column: The place, among the columns of "covariates", of the one that holds them as 0, 1 and so on.
    """

    categories: int = 2
    column: int = 0

    def __call__(self, key: Array, data: Data) -> Reply:
        time, event, _ = outcome(data)
        members = 1.0 * (covariates(data, (self.column,))[:, 0] == jnp.arange(self.categories)[:, None])
        parts = jax.vmap(lambda counts: survival_at(time, event, counts, data["times"]), out_axes=1)(members)
        survival, variance = mixture(parts[0], parts[1], members.sum(axis=1))
        return jnp.where(members.sum() == time.size, survival, jnp.nan), jnp.sqrt(variance)


@dataclass(frozen=True)
class PresmoothedKaplanMeier(CurveMethod):
    """The curve of `js.presmoothed_kaplan_meier`, in which fitted probabilities replace the censoring indicators.

    Args:
        presmoother: "logistic" or "kernel".
        clock: Whether the presmoother takes "log" or "plain" time.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.
    """

    presmoother: Literal["logistic", "kernel"] = "logistic"
    clock: Literal["log", "plain"] = "log"
    columns: Places = None
    resamples: int = 0

    def __call__(self, key: Array, data: Data) -> Reply:
        given, time = _indicators(data, self.columns, self.presmoother, self.clock), data["time"]
        risk, slot_time = rank_times(time, time == time)

        def estimate(counts: Array) -> Array:
            curve = jumps(risk, counts, event_probabilities(given, counts, Scheme(self.presmoother)))[1]
            return jnp.append(1.0, curve)[slots_reached(slot_time, data["times"])]

        return _bootstrapped(estimate, key, time.size, self.resamples)


class _Followed(NamedTuple):
    """The rows as the weighting kernels take them. `subject` says whose each row is, if there are visits."""

    risk: RiskSets
    dropout: Array
    subject: Array | None
    slot_time: Array


def _followed(data: Data) -> _Followed:
    """Lay the data out for the weighting kernels, with a row for every visit. Rows after a subject's time are empty."""
    time, event, _ = outcome(data)
    slot = rank_times(2.0 * rank_times(time, event)[0].exit + ~event, event)[0].exit + 1
    slot_time = jnp.full(time.size + 1, jnp.inf).at[0].set(-1.0).at[slot].min(time)
    opens, dropout = jnp.arange(time.size + 1) == 0, ~event & (data.get("end", jnp.inf) > time * (1 + TIE_TOLERANCE))
    if "visit_times" not in data:
        return _Followed(RiskSets(slot, event, opens), dropout, None, slot_time)
    before = jnp.searchsorted(slot_time, data["visit_times"] * (1 - TIE_TOLERANCE)).astype(slot.dtype) - 1
    entry, exit = (jnp.minimum(edges, slot[:, None]) for edges in (before, jnp.append(before[1:], time.size)))
    last = (entry < exit) & (exit == slot[:, None])
    risk = RiskSets(exit.ravel(), (last & event[:, None]).ravel(), opens, entry.ravel())
    return _Followed(risk, (last & dropout[:, None]).ravel(), jnp.repeat(jnp.arange(time.size), before.size), slot_time)


def _cox_model(data: Data, columns: Places, followed: _Followed, event: Array) -> tuple[CoxCensoring, Array]:
    """Fit a Cox model for `event`. Also return a factor that is 1, or NaN if the fit did not converge."""
    matrix = standardise(covariates(data, columns).reshape(event.size, -1))[0]
    risk = followed.risk._replace(event=event)
    fit = fit_cox(cox_data(matrix, risk, jnp.ones(event.size)), jnp.zeros(matrix.shape[1]), "efron")
    usable = jnp.where(fit.status == Status.NOT_CONVERGED.value, jnp.nan, 1.0)
    return CoxCensoring(fit.estimate, fit.covariance, matrix, risk, followed.subject), usable


@dataclass(frozen=True)
class Ipcw(CurveMethod):
    """The curve of `js.ipcw`, weighted by the inverse of each subject's chance of remaining uncensored.

    Args:
        model, truncate: As in `ipcw`.
        columns: The places, among the columns of "covariates", of the censoring model's; by default all.
        resamples: How many bootstrap samples give the errors under an AFT model.
        errors: Under a Cox model, "influence" gives those of `ipcw`, and "projection" those of Hsu's papers.
    """

    model: Literal["cox"] | Distribution = "cox"
    columns: Places = None
    truncate: float | None = None
    resamples: int = 500
    errors: Literal["influence", "projection"] = "influence"
    choices: ClassVar = {"model": ("cox", *DISTRIBUTIONS), "errors": ("influence", "projection")}

    def __call__(self, key: Array, data: Data) -> Reply:
        followed = _followed(data)
        log_cap = jnp.log(self.truncate) if self.truncate else jnp.float64(LARGEST_LOG_WEIGHT)
        if self.model != "cox":
            return self._with_aft(key, data, followed.dropout, log_cap, self.model)
        model, usable = _cox_model(data, self.columns, followed, followed.dropout)
        counts = jnp.ones(followed.dropout.size)
        hazard = weighted_hazard(model.weights(counts), followed.risk, counts, log_cap, None)
        place = slots_reached(followed.slot_time, data["times"]) - 1
        survival = jnp.cumprod(1 - hazard)[place]
        slopes = (jnp.arange(hazard.size) <= place[:, None]) * survival[:, None]
        if self.errors == "projection":  # the papers' is S² times the variance of the cumulative hazard
            variance = projection_variances(model, followed.risk.event, counts, log_cap, slopes)
        else:
            slopes /= jnp.where(hazard < 1, 1 - hazard, jnp.inf)
            variance = influence_variances(model, followed.risk.event, counts, log_cap, slopes)
        return survival * usable, jnp.sqrt(variance)

    def _with_aft(self, key: Array, data: Data, dropout: Array, log_cap: Array, dist: Distribution) -> Reply:
        """Return the curve under an accelerated failure time model of censoring, with bootstrap errors."""
        matrix, (time, event, _) = standardise(covariates(data, self.columns))[0], outcome(data)
        risk, slot_time, _ = rank_events(time, event, time.size)
        middle, start = jnp.log(time).mean(), neutral_start(matrix.shape[1] + 1, dist)
        positions, place = (
            jnp.log(jnp.clip(slot_time, time.min(), time.max())) - middle,
            slots_reached(slot_time, data["times"]) - 1,
        )

        def estimate(counts: Array) -> Array:
            fit = fit_aft(matrix, jnp.log(time) - middle, dropout, counts, start, dist)
            model = aft_weights(fit.estimate, matrix, positions, dist)
            hazard = weighted_hazard(model, risk, counts, log_cap, dist, until=place.max())
            return _unless_failed(fit, jnp.cumprod(1 - hazard)[place])

        return _bootstrapped(estimate, key, time.size, self.resamples)


@dataclass(frozen=True)
class Aipcw(CurveMethod):
    """The doubly robust curve of `js.aipcw`.

    Args:
        columns: The places, among the columns of "covariates", of the model's; by default all.
        censoring_columns: The censoring model's; by default the same.
    """

    columns: Places = None
    censoring_columns: Places = None

    def __call__(self, key: Array, data: Data) -> Reply:
        followed, counts = _followed(data), jnp.ones_like(data["time"])
        columns = self.columns if self.censoring_columns is None else self.censoring_columns
        failure, failure_usable = _cox_model(data, self.columns, followed, followed.risk.event)
        censoring, censoring_usable = _cox_model(data, columns, followed, followed.dropout)
        hazard = cox_hazard(failure.beta, failure.covariates, failure.risk, counts)
        cap = jnp.float64(LARGEST_LOG_WEIGHT)
        curve = augmented_curve(hazard, censoring.weights(counts), followed.risk, counts, cap, 0 * hazard[1])
        place = slots_reached(followed.slot_time, data["times"]) - 1
        return curve.survival[place] * failure_usable * censoring_usable, jnp.sqrt(curve.variance[place])
