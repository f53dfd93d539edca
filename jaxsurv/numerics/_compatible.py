"""A chain that imputes covariates compatibly with Cox models (Bartlett, Seaman, White and Carpenter 2015).

A missing value is drawn in proportion to its own model, given the other terms, times the likelihood of the subject's
outcome. Each variable has a finite support, so that draw is exact, and needs no rejection.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurv.numerics._causes import cause_chances, draw_cause, fit_causes
from jaxsurv.numerics._cox import Ties, cox_data, fit_cox, hazard_jumps, linear_predictor
from jaxsurv.numerics._newton import Fit, Status
from jaxsurv.numerics._risk_sets import RiskSets, sums_while_at_risk, take

_RIDGE = 0.1
"""A weak prior on a categorical variable's log odds, without which a separated level would give wild draws."""
_TOLERANCE = 1e-6


class Incomplete(NamedTuple):
    """One variable."""

    rows: Int[Array, " gaps"]
    places: Int[Array, " own"]
    """The terms' columns that read it."""
    others: Int[Array, " other"]
    changes: Float[Array, "gaps support own"]
    """What each value of its support adds to those columns."""
    known: Array
    """Each row's value on the scale of its model, or its level."""
    support: Float[Array, " support"] | None
    """On that scale, evenly spaced; None if it is categorical."""


class Chained(NamedTuple):
    """All that the chains share."""

    matrix: Float[Array, "rows terms"]
    offset: Float[Array, " rows"] | None
    risk: RiskSets
    events: Bool[Array, "causes rows"]
    real: Float[Array, " rows"]
    weights: Float[Array, " rows"] | None
    """Sampling weights, scaled to add up to Kish's effective sample size, so that the draws are not too sure."""
    fixed: Float[Array, "rows columns"]
    """What each variable's model has besides the terms: an intercept for each stratum, and any time of entry."""
    variables: Sequence[Incomplete]


class Link(NamedTuple):
    """The state of one chain: its imputed values, and its last estimates."""

    chosen: Sequence[Array]
    """For each variable, the place of each gap's value in its support."""
    betas: Float[Array, "causes terms"]
    odds: Sequence[Array]
    failed: Bool[Array, ""]


def _matrix(data: Chained, chosen: Sequence[Array]) -> Array:
    matrix = data.matrix
    for variable, own in zip(data.variables, chosen, strict=True):
        matrix = matrix.at[variable.rows[:, None], variable.places].add(variable.changes[jnp.arange(own.size), own])
    return matrix


def _perturbed(key: PRNGKeyArray, fit: Fit) -> Array:
    return fit.estimate + jnp.linalg.cholesky(fit.covariance) @ jax.random.normal(key, fit.estimate.shape, jnp.float64)


def _own_model(
    key: PRNGKeyArray, variable: Incomplete, chosen: Array, features: Array, real: Array, start: Array
) -> tuple[Array, Array]:
    """The log chances of each gap's values, at parameters drawn from their posterior; and where that fit ended."""
    if variable.support is None:
        levels = jax.nn.one_hot(variable.known.at[variable.rows].set(chosen), variable.changes.shape[1])
        fit = fit_causes(features, levels * real[:, None], start, _RIDGE)
        return jnp.log(cause_chances(_perturbed(key, fit), take(features, variable.rows))), fit.estimate
    values, weighed = variable.known.at[variable.rows].set(take(variable.support, chosen)), features * real[:, None]
    root = jnp.linalg.cholesky(weighed.T @ features + 1e-8 * jnp.eye(features.shape[1]))
    estimate, (first, second) = jax.scipy.linalg.cho_solve((root, True), values @ weighed), jax.random.split(key)
    freedom = jnp.maximum(real.sum() - features.shape[1], 1.0)
    spread = jnp.sqrt(real @ (values - features @ estimate) ** 2 / jax.random.chisquare(first, freedom))
    spread = jnp.maximum(spread, (variable.support[1] - variable.support[0]) / 10)
    noise = jax.scipy.linalg.solve_triangular(root.T, jax.random.normal(second, estimate.shape, jnp.float64))
    mean = take(features, variable.rows) @ (estimate + spread * noise)
    return -0.5 * ((variable.support - mean[:, None]) / spread) ** 2, start


def first_link(key: PRNGKeyArray, data: Chained, observed: Sequence[Array]) -> Link:
    """Each gap takes the value of a subject who has one. `observed` holds those values' places in each support."""
    keys, chosen, odds = jax.random.split(key, len(observed)), [], []
    for variable_key, variable, places in zip(keys, data.variables, observed, strict=True):
        chosen.append(jax.random.choice(variable_key, places, variable.rows.shape))
        width = data.fixed.shape[1] + variable.others.size
        odds.append(jnp.zeros(width * (variable.changes.shape[1] - 1) if variable.support is None else 0))
    return Link(chosen, jnp.zeros((len(data.events), data.matrix.shape[1])), odds, jnp.bool_(False))


def next_link(key: PRNGKeyArray, data: Chained, link: Link, ties: Ties) -> Link:
    """Draw the Cox models' coefficients, and then each variable in turn."""
    matrix, keys = _matrix(data, link.chosen), jax.random.split(key, 1 + 2 * len(data.variables))

    def outcome(key: PRNGKeyArray, event: Array, start: Array) -> tuple[Fit, Array, Array]:
        sample = cox_data(matrix, data.risk._replace(event=event), data.real, data.weights, data.offset)
        fit = fit_cox(sample, start, ties, _TOLERANCE)
        beta = _perturbed(key, fit)
        jumps = hazard_jumps(linear_predictor(beta, sample), sample, ties)
        return fit, beta, sums_while_at_risk(jumps, sample.risk, jumps)

    fits, betas, hazards = jax.vmap(outcome)(jax.random.split(keys[0], len(data.events)), data.events, link.betas)
    chosen, odds = list(link.chosen), list(link.odds)
    weights = data.real if data.weights is None else data.weights
    for place, variable in enumerate(data.variables):
        rows, features = variable.rows, jnp.column_stack([data.fixed, matrix[:, variable.others]])
        logs, odds[place] = _own_model(keys[1 + 2 * place], variable, chosen[place], features, weights, odds[place])
        changes = variable.changes - variable.changes[jnp.arange(rows.size), chosen[place]][:, None]
        now = betas @ take(matrix, rows).T + (0.0 if data.offset is None else take(data.offset, rows))
        predictors = now[..., None] + jnp.einsum("gsp,kp->kgs", changes, betas[:, variable.places])
        accrued = hazards[:, rows, None] * jnp.exp(jnp.minimum(predictors, 100.0))
        logs += jnp.sum(data.events[:, rows, None] * predictors - accrued, axis=0)
        uniform = jax.random.uniform(keys[2 + 2 * place], rows.shape, jnp.float64, minval=2.0**-60)
        chosen[place] = draw_cause(jnp.exp(logs - logs.max(axis=1, keepdims=True)), uniform)
        matrix = matrix.at[rows[:, None], variable.places].add(changes[jnp.arange(rows.size), chosen[place]])
    failed = link.failed | (fits.status != Status.CONVERGED.value).any() | ~jnp.isfinite(betas).all()
    return Link(chosen, fits.estimate, odds, failed)
