"""A multinomial logit for which of several kinds a row is, with the first as the reference."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurv.numerics._newton import Derivatives, Fit, newton

_TOLERANCE = 1e-16
_RIDGE = 1e-4
"""It keeps a coefficient finite where a stratum has one kind only, and moves no other by a visible amount."""


def _logits(coefficients: Array, features: Array) -> Array:
    return jnp.pad(features @ coefficients.reshape(-1, features.shape[1]).T, ((0, 0), (1, 0)))


def cause_chances(
    coefficients: Float[Array, " all"], features: Float[Array, "rows columns"], shift: Array | float = 0.0
) -> Float[Array, "rows kinds"]:
    """Return each row's chance of each kind, softmax(xθ + shift), where `shift` is added to the log odds."""
    return jax.nn.softmax(_logits(coefficients, features) + shift, axis=1)


def cause_score(
    coefficients: Array, features: Array, known: Float[Array, "rows kinds"], ridge: float = _RIDGE
) -> Array:
    """`known` holds each row's weight under its own kind, and nothing for a row whose kind is unknown."""
    residuals = known - known.sum(axis=1, keepdims=True) * cause_chances(coefficients, features)
    return (residuals[:, 1:].T @ features).ravel() - ridge * coefficients


def fit_causes(
    features: Array, known: Float[Array, "rows kinds"], start: Float[Array, " all"], ridge: float = _RIDGE
) -> Fit:
    """Maximise the multinomial likelihood, less a small ridge penalty."""

    def derivatives(coefficients: Array) -> Derivatives:
        logs = jax.nn.log_softmax(_logits(coefficients, features), axis=1)
        chances, weighed = jnp.exp(logs[:, 1:]), known.sum(axis=1, keepdims=True) * features
        spread = chances[:, :, None] * (jnp.eye(chances.shape[1]) - chances[:, None])
        information = jnp.einsum("iab,ip,iq->apbq", spread, weighed, features).reshape(start.size, start.size)
        return Derivatives(
            jnp.sum(known * logs) - ridge * coefficients @ coefficients / 2,
            cause_score(coefficients, features, known, ridge),
            information + ridge * jnp.eye(start.size),
        )

    return newton(derivatives, start, jnp.minimum(known.sum(), 1e6), _TOLERANCE)


def draw_cause(weights: Array, uniform: Array) -> Array:
    """Draw a kind for each row, from 0, in proportion to its (rows, kinds) weights. NumPy arrays stay on the host."""
    xp = weights.__array_namespace__()
    totals = xp.cumsum(weights, axis=1)
    return xp.sum(totals[:, :-1] < uniform[:, None] * totals[:, -1:], axis=1, dtype=xp.int32)
