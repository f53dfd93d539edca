"""Ready methods that estimate the marginal survival at a data set's "times"."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurv.assumptions import Parametric as ByAft
from jaxsurv.core import Drawn
from jaxsurv.engines.imputation import TracedImputer
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    LARGEST_LOG_WEIGHT,
    METHODS,
    MODELS,
    TIE_TOLERANCE,
    CoxCensoring,
    Distribution,
    Method,
    Model,
    RiskSets,
    Rule,
    Scheme,
    Status,
    aft_weights,
    augmented_curve,
    cox_data,
    cox_hazard,
    event_probabilities,
    fit_aft,
    fit_cox,
    impute_unsorted,
    influence_variances,
    jumps,
    kaplan_meier,
    mixture,
    neutral_start,
    projection_variances,
    rank_events,
    rank_times,
    rubin,
    standardise,
    weighted_hazard,
)
from jaxsurv.simulation._ready import (
    Answer,
    Curve,
    Data,
    Places,
    bootstrapped,
    covariates,
    indicators,
    outcome,
    pooled,
    subjects_of,
    unless_failed,
    with_errors,
)


def _reached(slot_time: Array, data: Data) -> Array:
    """How many slots are at or before each time asked for."""
    return jnp.searchsorted(slot_time, jnp.atleast_1d(data["times"]) * (1 + TIE_TOLERANCE), side="right")


def _either(given: Places, otherwise: Places) -> Places:
    return otherwise if given is None else given


def _kaplan_meier(time: Array, event: Array, counts: Array, data: Data) -> tuple[Array, Array]:
    risk, slot_time = rank_times(time, event)
    curve, place = kaplan_meier(risk, counts), _reached(slot_time, data)
    return jnp.append(1.0, curve.survival)[place], jnp.append(0.0, curve.variance)[place]


@dataclass(frozen=True)
class KaplanMeier(Curve):
    """The Kaplan-Meier curve, with Greenwood's errors.

    Args:
        uncensored: Whether to analyse "full_time" up to "end", as if nobody had dropped out.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.KaplanMeier()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    uncensored: bool = False

    def __call__(self, key: Array, data: Data) -> Answer:
        time, event, _ = outcome(data, self.uncensored)
        survival, variance = _kaplan_meier(time, event, jnp.ones_like(time), data)
        return survival, jnp.sqrt(variance)


@dataclass(frozen=True)
class WeightedKaplanMeier(Curve):
    """`weighted_kaplan_meier`.

    Args:
        categories: How many there are. A data set with a value beyond them fails.
        column: The place, among the columns of "covariates", of the one that holds them as 0, 1 and so on.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.WeightedKaplanMeier()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    categories: int = 2
    column: int = 0

    def __call__(self, key: Array, data: Data) -> Answer:
        time, event, _ = outcome(data)
        members = 1.0 * (covariates(data, (self.column,))[:, 0] == jnp.arange(self.categories)[:, None])
        parts = jax.vmap(lambda counts: _kaplan_meier(time, event, counts, data), out_axes=1)(members)
        survival, variance = mixture(parts[0], parts[1], members.sum(axis=1))
        return jnp.where(members.sum() == time.size, survival, jnp.nan), jnp.sqrt(variance)


@dataclass(frozen=True)
class RiskScore(Curve):
    """The pooled curve after `impute_risk_score`.

    Args:
        method, model, neighbors, censoring_weight, bootstrap: As in `assumptions.RiskScore`.
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        censoring_columns: The censoring model's; by default the same.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.RiskScore()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    method: Method = "kmi"
    model: Model = "cox"
    neighbors: int = 10
    censoring_weight: float = 0.2
    bootstrap: bool = True
    m: int = 10
    columns: Places = None
    censoring_columns: Places = None
    choices: ClassVar = {"method": METHODS, "model": MODELS}

    def __call__(self, key: Array, data: Data) -> Answer:
        matrices = [covariates(data, each) for each in (self.columns, _either(self.censoring_columns, self.columns))]
        matrices = [matrix if "visit_times" in data else matrix[:, None] for matrix in matrices]
        rule, weight = Rule(self.method, self.model, self.neighbors), jnp.asarray(self.censoring_weight)

        def impute(key: Array) -> tuple[Array, Array]:
            visits = data.get("visit_times")
            time, event = impute_unsorted(key, matrices, visits, outcome(data), weight, rule, self.bootstrap)
            return _kaplan_meier(time, event, jnp.ones_like(time), data)

        return pooled(impute, key, self.m)


@dataclass(frozen=True)
class Parametric(Curve):
    """The pooled curve after `impute_parametric`.

    Args:
        dist: As in `js.aft`.
        m: The number of imputations.
        columns: The places, among the columns of "covariates", of the model's; by default all.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.Parametric()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    dist: Distribution = "weibull"
    m: int = 10
    columns: Places = None

    def __call__(self, key: Array, data: Data) -> Answer:
        subjects = subjects_of(data, self.columns)
        imputer, everyone = TracedImputer(subjects, ByAft(self.dist)._prepare(subjects).models), subjects.cohort.weight

        def analyse(drawn: Drawn, _: object) -> tuple[Array, Array]:
            return _kaplan_meier(drawn.time[0], drawn.event[0], everyone, data)

        return with_errors(rubin(*imputer.map(analyse, 0 * everyone, key, self.m)))


class _Followed(NamedTuple):
    risk: RiskSets
    dropout: Array
    subject: Array | None
    slot_time: Array


def _followed(data: Data) -> _Followed:
    """The layout of the weighting kernels, with a row for every visit; those after a subject's time are empty."""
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
    matrix = standardise(covariates(data, columns).reshape(event.size, -1))[0]
    risk = followed.risk._replace(event=event)
    fit = fit_cox(cox_data(matrix, risk, jnp.ones(event.size)), jnp.zeros(matrix.shape[1]), "efron")
    usable = jnp.where(fit.status == Status.NOT_CONVERGED.value, jnp.nan, 1.0)
    return CoxCensoring(fit.estimate, fit.covariance, matrix, risk, followed.subject), usable


@dataclass(frozen=True)
class Ipcw(Curve):
    """`ipcw`.

    Args:
        model, truncate: As in `ipcw`.
        columns: The places, among the columns of "covariates", of the censoring model's; by default all.
        resamples: How many bootstrap samples give the errors under an AFT model.
        errors: Under a Cox model, "influence" gives those of `ipcw`, and "projection" those of Hsu's papers.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.Ipcw()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    model: Literal["cox"] | Distribution = "cox"
    columns: Places = None
    truncate: float | None = None
    resamples: int = 500
    errors: Literal["influence", "projection"] = "influence"
    choices: ClassVar = {"model": ("cox", *DISTRIBUTIONS), "errors": ("influence", "projection")}

    def __call__(self, key: Array, data: Data) -> Answer:
        followed = _followed(data)
        log_cap = jnp.log(self.truncate) if self.truncate else jnp.float64(LARGEST_LOG_WEIGHT)
        if self.model != "cox":
            return self._with_aft(key, data, followed.dropout, log_cap, self.model)
        model, usable = _cox_model(data, self.columns, followed, followed.dropout)
        counts = jnp.ones(followed.dropout.size)
        hazard = weighted_hazard(model.weights(counts), followed.risk, counts, log_cap, None)
        place = _reached(followed.slot_time, data) - 1
        survival = jnp.cumprod(1 - hazard)[place]
        slopes = (jnp.arange(hazard.size) <= place[:, None]) * survival[:, None]
        if self.errors == "projection":  # the papers' is S² times the variance of the cumulative hazard
            variance = projection_variances(model, followed.risk.event, counts, log_cap, slopes)
        else:
            slopes /= jnp.where(hazard < 1, 1 - hazard, jnp.inf)
            variance = influence_variances(model, followed.risk.event, counts, log_cap, slopes)
        return survival * usable, jnp.sqrt(variance)

    def _with_aft(self, key: Array, data: Data, dropout: Array, log_cap: Array, dist: Distribution) -> Answer:
        matrix, (time, event, _) = standardise(covariates(data, self.columns))[0], outcome(data)
        risk, slot_time, _ = rank_events(time, event, time.size)
        middle, start = jnp.log(time).mean(), neutral_start(matrix.shape[1] + 1, dist)
        positions, place = jnp.log(jnp.clip(slot_time, time.min(), time.max())) - middle, _reached(slot_time, data) - 1

        def estimate(counts: Array) -> Array:
            fit = fit_aft(matrix, jnp.log(time) - middle, dropout, counts, start, dist)
            model = aft_weights(fit.estimate, matrix, positions, dist)
            hazard = weighted_hazard(model, risk, counts, log_cap, dist, until=place.max())
            return unless_failed(fit, jnp.cumprod(1 - hazard)[place])

        return bootstrapped(estimate, key, time.size, self.resamples)


@dataclass(frozen=True)
class Aipcw(Curve):
    """`aipcw`.

    Args:
        columns: The places, among the columns of "covariates", of the model's; by default all.
        censoring_columns: The censoring model's; by default the same.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.Aipcw()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    columns: Places = None
    censoring_columns: Places = None

    def __call__(self, key: Array, data: Data) -> Answer:
        followed, counts = _followed(data), jnp.ones_like(data["time"])
        failure, first = _cox_model(data, self.columns, followed, followed.risk.event)
        censoring, second = _cox_model(data, _either(self.censoring_columns, self.columns), followed, followed.dropout)
        hazard = cox_hazard(failure.beta, failure.covariates, failure.risk, counts)
        cap = jnp.float64(LARGEST_LOG_WEIGHT)
        curve = augmented_curve(hazard, censoring.weights(counts), followed.risk, counts, cap, 0 * hazard[1])
        place = _reached(followed.slot_time, data) - 1
        return curve.survival[place] * first * second, jnp.sqrt(curve.variance[place])


@dataclass(frozen=True)
class PresmoothedKaplanMeier(Curve):
    """`presmoothed_kaplan_meier`.

    Args:
        presmoother: "logistic" or "kernel".
        clock: Whether the presmoother takes "log" or "plain" time.
        columns: The places, among the columns of "covariates", of the model's; by default all.
        resamples: How many bootstrap samples give the errors. With 0 there are no errors.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxsurv.simulation import Design, generators, methods, run
        >>> def trial(key):
        ...     arm, leaves = jnp.arange(200) % 2, jnp.linspace(0.1, 9, 200)
        ...     failure = generators.proportional_times(key, -0.5 * arm)
        ...     return generators.observe(failure, leaves) | {"covariates": arm, "times": 1.0}
        >>> study = run(Design(trial, {"S(1)": 0.456}), [methods.PresmoothedKaplanMeier()], replicates=50)
        >>> study.summary()["bias"].abs().item() < 0.03
        True
    """

    presmoother: Literal["logistic", "kernel"] = "logistic"
    clock: Literal["log", "plain"] = "log"
    columns: Places = None
    resamples: int = 0

    def __call__(self, key: Array, data: Data) -> Answer:
        given, time = indicators(data, self.columns, self.presmoother, self.clock), data["time"]
        risk, slot_time = rank_times(time, time == time)

        def estimate(counts: Array) -> Array:
            curve = jumps(risk, counts, event_probabilities(given, counts, Scheme(self.presmoother)))[1]
            return jnp.append(1.0, curve)[_reached(slot_time, data)]

        return bootstrapped(estimate, key, time.size, self.resamples)
