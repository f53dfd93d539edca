"""The error distributions of accelerated failure time models, in forms that stay finite far in the tails."""

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float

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
