"""Ready methods that estimate coefficients."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.assumptions import Assumption, Independent, Tail
from jaxsurv.assumptions import JumpToReference as Jump
from jaxsurv.engines.imputation import TracedImputer
from jaxsurv.estimands import HazardRatio
from jaxsurv.numerics import (
    RESAMPLE,
    Distribution,
    Fit,
    Scheme,
    Ties,
    cox_data,
    event_probabilities,
    fit_aft,
    fit_buckley_james,
    fit_cox,
    jumps,
    least_squares,
    neutral_start,
    rank_times,
    standardise,
)
from jaxsurv.simulation._ready import (
    Answer,
    Data,
    Places,
    Regression,
    bootstrapped,
    chosen,
    covariates,
    indicators,
    named_columns,
    outcome,
    subjects_of,
    unless_failed,
    with_errors,
)
from jaxsurv.simulation._targets import LOG_HAZARD_RATIO


def _reported(fit: Fit, scale: Array, report: Places) -> tuple[Array, Array]:
    return chosen(unless_failed(fit, fit.estimate / scale), report), chosen(jnp.diag(fit.covariance) / scale**2, report)


def _line(line: Array, centre: Array, scale: Array) -> Array:
    return jnp.append(line[0] - line[1:] / scale @ centre, line[1:] / scale)


@dataclass(frozen=True)
class Cox(Regression):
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

    def __call__(self, key: Array, data: Data) -> Answer:
        matrix, _, scale = standardise(covariates(data, self.columns))
        time, event, _ = outcome(data, self.uncensored)
        fit = fit_cox(cox_data(matrix, rank_times(time, event)[0], jnp.ones_like(time)), 0 * scale, self.ties)
        estimate, variance = _reported(fit, scale, self.report)
        return estimate, jnp.sqrt(variance)


@dataclass(frozen=True)
class GammaImputation(Regression):
    """The pooled Cox model after γ imputation, with the data set's "gamma".

    Args:
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        ties: "efron" or "breslow".
        most_events: A bound on the number of distinct event times, to shorten every fit. A data set with more fails.
        tail, proportional: As in `assumptions.Independent`. The first reported column with two values makes the groups.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "gamma": 0.0}
        >>> study = run(Design(trial, {"arm": -0.5}), [methods.GammaImputation()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
    """

    m: int = 10
    columns: Places = None
    report: Places = None
    ties: Ties = "efron"
    most_events: int | None = None
    tail: Tail = field(default="followed", kw_only=True)
    proportional: bool = field(default=False, kw_only=True)
    _kind = LOG_HAZARD_RATIO

    def _assumption(self, data: Data) -> tuple[Assumption, Array]:
        """With γ."""
        return Independent(tail=self.tail, proportional=self.proportional), data["gamma"]

    def __call__(self, key: Array, data: Data) -> Answer:
        assumption, gamma = self._assumption(data)
        gamma = jnp.broadcast_to(gamma, data["time"].shape)
        subjects = subjects_of(data, self.columns, self.ties, gamma, self.most_events)
        names = subjects.terms().names
        reported = names if self.report is None else [names[place] for place in self.report]
        asked = subjects if assumption._arms() else subjects.comparing(subjects.first_factor(reported))
        imputer = TracedImputer(subjects, assumption._prepare(asked).models, within=())
        found = imputer.pooled(HazardRatio(None)._prepare(subjects), gamma, key, self.m)
        return tuple(chosen(values, self.report) for values in with_errors(found))


@dataclass(frozen=True)
class JumpToReference(GammaImputation):
    """The pooled Cox model when dropouts take the reference arm's hazard. The bootstrap is not within the arms.

    Args:
        m, columns, report, ties, most_events, tail, proportional: As in `GammaImputation`.
        arm: The place among `columns` of the one that is 0 in the reference arm.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm}
        >>> study = run(Design(trial, {"arm": -0.45}), [methods.JumpToReference()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
    """

    arm: int = 0

    def _assumption(self, data: Data) -> tuple[Assumption, Array]:
        arm = list(named_columns(covariates(data, self.columns)))[self.arm]
        return Jump(arm, 0, tail=self.tail, proportional=self.proportional), jnp.zeros(())


@dataclass(frozen=True)
class Aft(Regression):
    """The intercept and the log time ratios of an accelerated failure time model.

    Args:
        dist: As in `js.aft`.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm}
        >>> study = run(Design(trial, {"arm": 0.5}), [methods.Aft(report=[1])], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
    """

    dist: Distribution = "weibull"
    columns: Places = None
    report: Places = None

    def __call__(self, key: Array, data: Data) -> Answer:
        (matrix, centre, scale), (time, event, _) = standardise(covariates(data, self.columns)), outcome(data)
        middle, size = jnp.log(time).mean(), scale.size + 1
        fit = fit_aft(
            matrix, jnp.log(time) - middle, event, jnp.ones_like(time), neutral_start(size, self.dist), self.dist
        )

        def in_units(theta: Array) -> Array:
            line = -theta[:size] / (1.0 if self.dist == "exponential" else theta[-1])
            return chosen(_line(line.at[0].add(middle), centre, scale), self.report)

        slopes = jax.jacfwd(in_units)(fit.estimate)
        return unless_failed(fit, in_units(fit.estimate)), jnp.sqrt(jnp.diag(slopes @ fit.covariance @ slopes.T))


@dataclass(frozen=True)
class BuckleyJames(Regression):
    """The intercept and the log time ratios of `buckley_james`.

    Args:
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm}
        >>> study = run(Design(trial, {"arm": 0.5}), [methods.BuckleyJames(report=[1])], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
    """

    columns: Places = None
    report: Places = None
    resamples: int = 0

    def __call__(self, key: Array, data: Data) -> Answer:
        (matrix, centre, scale), (time, event, _) = standardise(covariates(data, self.columns)), outcome(data)

        def estimate(counts: Array) -> Array:
            fit = fit_buckley_james(matrix, jnp.log(time), event, counts, RESAMPLE)
            return chosen(jnp.where(fit.informed.all(), _line(fit.estimate, centre, scale), jnp.nan), self.report)

        return bootstrapped(estimate, key, time.size, self.resamples)


@dataclass(frozen=True)
class Presmoothed(Regression):
    """The intercept and the slopes of `presmoothed_regression`.

    Args:
        method, impute: As there.
        presmoother: "logistic" or "kernel".
        clock: Whether the presmoother takes "log" or "plain" time.
        draws: As there. With a tuple, "imputed" gives a row for each, from the same random numbers.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        report: The places of the coefficients to report; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm}
        >>> study = run(Design(trial, {"arm": 0.5}), [methods.Presmoothed(report=[1])], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.1
        True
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

    def __call__(self, key: Array, data: Data) -> Answer:
        (matrix, centre, scale), time = standardise(covariates(data, self.columns)), data["time"]
        given, risk = indicators(data, self.columns, self.presmoother, self.clock), rank_times(time, time == time)[0]
        draws = (self.draws,) if isinstance(self.draws, int) else self.draws
        first, second = jax.random.split(key)

        def fit(probability: Array, counts: Array) -> Array:
            line, informed = least_squares(matrix, jnp.log(time), jumps(risk, counts, probability)[0])
            return chosen(jnp.where(informed.all(), _line(line, centre, scale), jnp.nan), self.report)

        def estimate(counts: Array) -> Array:
            if self.method == "kaplan_meier":
                return jnp.where(given.known.all(), fit(given.event, counts), jnp.nan)
            fitted = event_probabilities(given, counts, Scheme(self.presmoother))
            if self.method == "presmoothed":
                return fit(fitted, counts)
            shares = (jnp.arange(max(draws)) < jnp.array(draws)[:, None]) / jnp.array(draws)[:, None]
            means = shares @ (jax.random.uniform(second, (max(draws), time.size)) < fitted)
            return jax.vmap(fit, (0, None))(
                jnp.where(given.known & (self.impute == "missing"), given.event, means), counts
            )

        return bootstrapped(estimate, first, time.size, self.resamples)
