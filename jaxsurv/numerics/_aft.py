"""Accelerated failure time models: log T = β₀ + xβ + σW.

They are fitted as W = θ₀ + xθ + a log T, with a = 1/σ. In those parameters the log likelihood is concave, so Newton's
method needs no care in starting. For the Weibull, θ holds the log hazard ratios and a is the shape.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._distributions import Distribution, contributions
from jaxsurv.numerics._linear import gram, invert, make_design
from jaxsurv.numerics._newton import BATCH_TOLERANCE, Derivatives, Fit, newton


def _with_shape(parameters: Array, dist: Distribution) -> Array:
    """The exponential's a is fixed at 1, and is not among its parameters."""
    return jnp.append(parameters, 1.0) if dist == "exponential" else parameters


def neutral_start(coefficients: int, dist: Distribution) -> AnyArray:
    """No effects and a = 1, for a model with so many coefficients, the intercept included."""
    return np.append(np.zeros(coefficients), [] if dist == "exponential" else [1.0])


def fit_aft(
    covariates: Float[Array, "rows terms"],
    log_time: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    weights: Float[Array, " rows"],
    start: Float[Array, " parameters"],
    dist: Distribution,
    tolerance: Float[Array, ""] | float = BATCH_TOLERANCE,
    late_entry: bool = False,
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

    return newton(derivatives, start, jnp.maximum(events, 1.0), tolerance)


def row_scores(
    parameters: Float[Array, " parameters"],
    covariates: Float[Array, "rows terms"],
    log_time: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    dist: Distribution,
) -> Float[Array, "rows parameters"]:
    """The gradient of each row's log likelihood."""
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
