"""Accelerated failure time models: log T = β₀ + xβ + σW.

They are fitted as W = θ₀ + xθ + a log T, with a = 1/σ. In those parameters the log likelihood is concave, so Newton's
method needs no care in starting. For the Weibull, θ holds the log hazard ratios and a is the shape.
"""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._newton import BATCH_TOLERANCE, Derivatives, Fit, gram, invert, make_design, newton

Distribution = Literal["weibull", "exponential", "lognormal", "loglogistic"]
DISTRIBUTIONS = ("weibull", "exponential", "lognormal", "loglogistic")

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _far(z: Array) -> float:
    """Where the normal tail leaves erfc, well before that underflows in the precision of `z`."""
    return 8.0 if jnp.result_type(z) == jnp.float32 else 20.0


def _bounded_exp(z: Array) -> Array:
    """exp(z), continued along its tangent where it is above 10¹³⁰, or 10²⁶ in float32."""
    largest = 60.0 if jnp.result_type(z) == jnp.float32 else 300.0
    beyond = z > largest
    return jnp.exp(jnp.where(beyond, largest, z)) * jnp.where(beyond, 1 + z - largest, 1.0)


def _normal_excess(z: Array) -> Array:
    """The normal hazard minus z, for z of at least `_far`, by Laplace's continued fraction."""
    fraction = z
    for k in range(8, 1, -1):
        fraction = z + k / fraction
    return 1 / fraction


def _normal_log_density(z: Array) -> Array:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def log_survival(z: Float[Array, "..."], dist: Distribution) -> Float[Array, "..."]:
    """log P(W > z)."""
    if dist == "loglogistic":
        return -jax.nn.softplus(z)
    if dist != "lognormal":
        return -_bounded_exp(z)
    near, far = jnp.where(z < _far(z), z, 0.0), jnp.where(z < _far(z), _far(z), z)
    tail = 0.5 * special.erfc(jnp.where(near < 0, -near, near) / math.sqrt(2))
    inner = jnp.where(near < 0, jnp.log1p(-tail), jnp.log(jnp.where(near < 0, 1.0, tail)))
    return jnp.where(z < _far(z), inner, _normal_log_density(far) - jnp.log(far + _normal_excess(far)))


def inverse_log_survival(value: Float[Array, "..."], dist: Distribution) -> Float[Array, "..."]:
    """The z whose `log_survival` is `value`."""
    if dist == "loglogistic":
        return jnp.log(-jnp.expm1(value)) - value
    if dist != "lognormal":
        return jnp.log(-value)
    upper = value < -math.log(2)
    near = special.ndtri(jnp.where(upper, jnp.exp(value), -jnp.expm1(value)))
    deep = jnp.clip(value, -1e100, -500.0)
    far = jnp.sqrt(-2 * deep)
    for _ in range(3):
        far += (log_survival(far, dist) - deep) / (far + _normal_excess(far))
    return jnp.where(value < -500, far, jnp.where(upper, -near, near))


class Contributions(NamedTuple):
    """Each row's log density, or log survival if it is censored, and the derivatives of that in z."""

    value: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    curvature: Float[Array, " rows"]
    """Minus the second derivative."""


def contributions(z: Float[Array, " rows"], event: Bool[Array, " rows"], dist: Distribution) -> Contributions:
    """Return the likelihood of standardised errors. An event may be a fraction, and the rest is then censored."""
    surviving = log_survival(z, dist)
    if dist == "loglogistic":
        below, terms = jax.nn.sigmoid(z), 1.0 + event
        return Contributions(event * z + terms * surviving, event - terms * below, terms * below * jax.nn.sigmoid(-z))
    if dist != "lognormal":
        return Contributions(event * z + surviving, event + surviving, -surviving)
    density = _normal_log_density(z)
    far = _normal_excess(jnp.maximum(z, _far(z)))
    hazard = jnp.where(z < _far(z), jnp.exp(density - surviving), z + far)
    curvature = hazard * jnp.where(z < _far(z), hazard - z, far)
    failed, censored = event.astype(z.dtype), 1 - event.astype(z.dtype)
    return Contributions(
        failed * density + censored * surviving, -(failed * z + censored * hazard), failed + censored * curvature
    )


def _with_shape(parameters: Array, dist: Distribution) -> Array:
    """The exponential's a is fixed at 1, and is not among its parameters."""
    return jnp.append(parameters, 1.0) if dist == "exponential" else parameters


def neutral_start(coefficients: int, dist: Distribution) -> AnyArray:
    """No effects and a = 1, for a model with so many coefficients, the intercept included."""
    return np.append(np.zeros(coefficients), [] if dist == "exponential" else [1.0])


class SeenFree(NamedTuple):
    """Where the intervals begin, for the events that are known only to lie in one."""

    in_interval: Bool[Array, " rows"]
    log_time: Float[Array, " rows"]
    ever: Bool[Array, " rows"]
    """False if the interval begins at 0."""


def _with_intervals(
    parameters: Array, covariates: Array, log_time: Array, event: Array, seen_free: SeenFree, dist: Distribution
) -> Float[Array, " rows"]:
    """Return each row's log likelihood, which is log(S(left) − S(right)) for an event in an interval."""
    line, shape = error_line(parameters, covariates, dist)
    z, inside = line + shape * log_time, seen_free.in_interval
    before = jnp.where(seen_free.ever, log_survival(line + shape * seen_free.log_time, dist), 0.0)
    within = before + jnp.log(-jnp.expm1(jnp.where(inside, log_survival(z, dist) - before, -1.0)))
    return jnp.where(inside, within, contributions(z, event, dist).value + event * jnp.log(shape))


def fit_aft(
    covariates: Float[Array, "rows terms"],
    log_time: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    weights: Float[Array, " rows"],
    start: Float[Array, " parameters"],
    dist: Distribution,
    tolerance: Float[Array, ""] | float = BATCH_TOLERANCE,
    late_entry: bool = False,
    seen_free: SeenFree | None = None,
) -> Fit:
    """Estimate (θ₀, θ, a) from centred and scaled columns. The likelihood is that of `log_time`, not of time.

    A late entry is a further row, censored at the entry and with the subject's weight negated. The likelihood is then
    concave only near its maximum. Elsewhere the step leaves out those rows' curvature, which shortens it.
    """
    design = make_design(jnp.column_stack([covariates, log_time]))
    events, size = weights @ event, start.size

    def derivatives(parameters: Array) -> Derivatives:
        full = _with_shape(parameters, dist)
        rows = contributions(jnp.where(weights != 0, design.columns @ full, 0.0), event, dist)
        score = ((weights * rows.slope) @ design.columns).at[-1].add(events / full[-1])

        def information_of(weights: Array) -> Array:
            return gram(design, weights * rows.curvature).at[-1, -1].add(events / full[-1] ** 2)[:size, :size]

        information = information_of(weights)
        if late_entry:
            concave = invert(information, 1e-9 * events)[1].all()
            information = jnp.where(concave, information, information_of(jnp.maximum(weights, 0.0)))
        return Derivatives(weights @ rows.value + events * jnp.log(full[-1]), score[:size], information)

    def total(parameters: Array) -> Array:
        assert seen_free is not None
        return weights @ _with_intervals(
            parameters, covariates * (weights != 0)[:, None], log_time, event, seen_free, dist
        )

    def by_differentiation(parameters: Array) -> Derivatives:
        (value, score), along = jax.linearize(jax.value_and_grad(total), parameters)
        return Derivatives(value, score, -jax.vmap(along)(jnp.eye(size))[1])

    return newton(derivatives if seen_free is None else by_differentiation, start, jnp.maximum(events, 1.0), tolerance)


def row_scores(
    parameters: Float[Array, " parameters"],
    covariates: Float[Array, "rows terms"],
    log_time: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    dist: Distribution,
    seen_free: SeenFree | None = None,
) -> Float[Array, "rows parameters"]:
    """The gradient of each row's log likelihood."""
    if seen_free is not None:
        return jax.jacfwd(_with_intervals)(parameters, covariates, log_time, event, seen_free, dist)
    full = _with_shape(parameters, dist)
    columns = jnp.column_stack([jnp.ones_like(log_time), covariates, log_time])
    scores = contributions(columns @ full, event, dist).slope[:, None] * columns
    return scores.at[:, -1].add(event / full[-1])[:, : parameters.size]


def error_line(
    parameters: Float[Array, " parameters"], covariates: Float[Array, "rows terms"], dist: Distribution
) -> tuple[Float[Array, " rows"], Float[Array, ""]]:
    """Each row's error W is the first of these plus the second times its log time."""
    full = _with_shape(parameters, dist)
    return full[0] + covariates @ full[1:-1], full[-1]
