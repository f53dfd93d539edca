"""One scenario: fit the estimand to the expected completed data, and differentiate it.

To first order an estimate is a sum of payoffs, one for each subject, which depend on when they fail. The mean payoff is
their influence through the analysis. Its gradient in everyone's weight is the influence through the hazard's model,
and its variance is what their unknown fate adds.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.core import Answer, Functional, Law, Payoffs, RivalLaw, Weights, by_subject
from jaxsurv.numerics import LARGEST_GAMMA, Accrual, Fractional, RiskSets, Rivals, Spread, Steps, take
from jaxsurv.runtime import compiled

Wanted = Literal["variances", "covariances"]
_MOST_AT_ONCE = 2048
"""With more rows than this, the terms are differentiated one after another, to bound the memory."""
Laws = Sequence[Law] | Sequence[RivalLaw]


class Placement(NamedTuple):
    """One model's dropouts, padded."""

    members: AnyArray | None
    """Where the model's subjects stand in the cohort, unless they are all of it."""
    own: AnyArray
    """Among those."""
    rows: AnyArray
    """In the cohort."""
    real: AnyArray
    lanes: Sequence[tuple[Array, Array]]
    """For each piece of the hazard, the `lane` and the `slot` of a `Spread`."""


class Layout(NamedTuple):
    """The cohort on the analysis's slots, with each dropout censored at their `end`."""

    risk: RiskSets
    slot_time: Float[Array, " slots"]
    weight: Float[Array, " rows"]
    """1, or 0 for a subject whom the analysis leaves out."""
    observed: Float[Array, " rows"]
    """The same for the hazard's model."""
    time: Float[Array, " rows"]
    end: Float[Array, " rows"]
    reach: Float[Array, " rows"]
    """How long each is followed at a finite γ."""
    reached: Int[Array, " rows"]
    """The slot of that time."""
    left: Int[Array, " rows"]
    """The slot in which a dropout fails at γ = +∞."""
    imputed: Bool[Array, " rows"]
    placements: Sequence[Placement]
    weighting: Weights
    subject: Int[Array, " rows"] | None
    focus: Float[Array, " causes"] | None
    """See `Estimator.focus`."""
    status: Int[Array, " rows"] | None


class Effects(NamedTuple):
    """Of each subject on each term, with the terms on the first axis."""

    analysis: Array
    model: Array
    slope: Array
    """In their own γ."""
    if_staying: Array
    """The change in the estimate if they were found to have had no event."""
    variance: Array
    """Of their payoff, over the fates that they may have had."""


class Solved(NamedTuple):
    """One scenario's answer, with each subject's chance to `stay` free of the event, and its variances."""

    answer: Answer
    stay: Array
    events: Array
    between: Array
    """What not knowing the dropouts' fates adds to the answer's own covariance, by Rubin's rules."""
    sampling: Array
    effects: Effects | None


def fractional(layout: Layout, laws: Laws, weights: Array, gamma: Array) -> Fractional:
    """The expected completed data, when the hazard's model has these weights."""
    focus, gamma = layout.focus, gamma.reshape(-1, weights.size)
    instant = layout.imputed & (gamma == jnp.inf).any(axis=0)
    multiple = jnp.where(jnp.isfinite(gamma) & ~instant, jnp.exp(gamma.clip(-LARGEST_GAMMA, LARGEST_GAMMA)), 0.0)
    hazard, spreads = jnp.zeros_like(weights), []
    share: AnyArray = None if focus is None or layout.status is None else focus[layout.status - 1]
    for law, (members, own, rows, real, lanes) in zip(laws, layout.placements, strict=True):
        accrued = jnp.zeros(rows.size)
        pieces: Sequence[Steps | Accrual | Rivals]
        if focus is None:
            pieces = cast(Law, law).pieces(weights if members is None else take(weights, members))
        else:
            pieces, chances = cast(RivalLaw, law).rivals(weights, gamma, focus)
            share = jnp.where(~layout.imputed | jnp.zeros_like(instant).at[rows].max(real), chances, share)
        for piece, (lane, slot) in zip(pieces, lanes, strict=True):
            masses = piece.masses(own, (take(multiple[0], rows) if focus is None else multiple[:, rows]) * real)
            spreads.append(Spread(masses, rows, jnp.exp(-accrued), lane, slot))
            accrued += masses.hazard
        hazard = hazard.at[rows].add(accrued)
    fates = [instant, (gamma == -jnp.inf).all(axis=0)]
    slots = jnp.select(fates, [layout.left, layout.risk.exit], layout.reached)
    risk = layout.risk._replace(exit=slots, event=layout.risk.event | instant)
    followed, weight = (
        jnp.select(fates, [layout.time, layout.end], layout.reach),
        layout.weighting.weighed(layout.weight),
    )
    counts = None if layout.weighting.scale is None else layout.weighting.counted(layout.weight)
    return Fractional(risk, layout.slot_time, weight, followed, jnp.exp(-hazard), spreads, share, counts)


def _covariance_of_fates(
    data: Fractional, functional: Functional, first: tuple[Array, ...], second: tuple[Array, ...]
) -> Array:
    """For each subject, between their payoffs for two terms. Each term is its columns, its payoffs and their mean."""
    size = first[0].shape[1]
    if functional.exclusive:
        left = right = np.arange(size)
    else:
        left, right = np.triu_indices(size) if first is second else np.indices((size, size)).reshape(2, -1)
    twice = 1 + (left != right) * (first is second)
    products = data.expect(first[1][..., left] * second[1][..., right])
    moment = jnp.sum(twice * first[0][:, left] * second[0][:, right] * products, axis=1)
    unknown = data.stay < 1 if data.share is None else (data.stay < 1) | (data.share * (1 - data.share) > 0)
    return data.weight**2 * jnp.where(unknown, moment - first[2] * second[2], 0.0)


@compiled("wanted", "robust")
def solve(
    layout: Layout, laws: Laws, functional: Functional, gamma: Array, start: Array, wanted: Wanted, robust: bool
) -> Solved:
    """Off the diagonal, `between` is NaN unless covariances are wanted. So is a `robust` answer's own covariance."""
    if layout.focus is not None:
        laws = [cast(RivalLaw, law).refitted(gamma.reshape(layout.focus.size, -1)) for law in laws]
    data = fractional(layout, laws, layout.observed, gamma)
    answer, weight, events = functional.solve(data, start), data.weight, layout.observed @ data.chance()
    tied, counts = data.tied(), weight if data.counts is None else data.counts

    def linearised(term: Array) -> tuple[Effects, tuple[Array, Array, Array]]:
        columns, payoffs, of_ties = paid = Payoffs.of(functional, answer, term, data, tied)
        with_ties = jnp.concatenate([payoffs, jnp.zeros_like(payoffs[..., :1]).at[1, :, 0].set(of_ties)], axis=2)

        def total(weights: Array, gamma: Array) -> tuple[Array, Array]:
            expected = fractional(layout, laws, weights, gamma).expect(with_ties)
            mean = jnp.sum(columns * expected[:, :-1], axis=1)
            return weight @ mean + counts @ expected[:, -1], mean

        (model, slope), mean = jax.grad(total, argnums=(0, 1), has_aux=True)(layout.observed, gamma)
        own, staying = (columns, payoffs, mean), jnp.sum(columns * data.if_staying(payoffs), axis=1)
        variance = jnp.maximum(_covariance_of_fates(data, functional, own, own), 0.0)
        both = weight * (mean - paid.before_entry(data)), layout.observed * model
        analysis, model = (by_subject(each, layout.subject) for each in both)
        return Effects(analysis, model, slope, weight * (staying - mean), variance), own

    terms = jnp.arange(answer.estimate.size)
    effects, each = jax.vmap(linearised)(terms) if weight.size <= _MOST_AT_ONCE else jax.lax.map(linearised, terms)
    fates = jnp.where(jnp.eye(terms.size, dtype=bool), effects.variance.sum(axis=1), jnp.nan)
    if wanted == "covariances" and terms.size > 1:

        def joint(pair: Array) -> Array:
            first, second = (tuple(part[term] for part in each) for term in (pair[0], pair[1]))
            return _covariance_of_fates(data, functional, first, second).sum()

        above = np.triu_indices(terms.size, 1)
        found = jax.lax.map(joint, np.column_stack(above))
        fates = fates.at[above].set(found).at[above[::-1]].set(found)
    if robust:
        answer = answer._replace(covariance=effects.analysis @ effects.analysis.T + fates)
    # A score grows with the total weight, which no other sample of the same size would change.
    influence = effects.analysis + effects.model
    units = 1.0 * (by_subject(layout.observed, layout.subject) > 0)
    influence -= units * influence.sum(axis=1, keepdims=True) / units.sum()
    return Solved(answer, data.stay, events, fates + effects.model @ effects.model.T, influence @ influence.T, effects)
