"""One scenario: fit the estimand to the expected completed data, and differentiate it.

To first order an estimate is a sum of payoffs, one for each subject, which depend on when they fail. The mean payoff is
their influence through the analysis. Its gradient in everyone's weight is the influence through the hazard's model,
and its variance is what their unknown fate adds.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.core import (
    Answer,
    Fitted,
    Functional,
    Law,
    Payoffs,
    Replicate,
    Weights,
    by_subject,
    chances_on_leaving,
    multiples_of,
)
from jaxsurv.numerics import Fractional, RiskSets, Spread, take
from jaxsurv.runtime import compiled

Wanted = Literal["variances", "covariances"]
_MOST_AT_ONCE = 2048
"""With more rows than this, the terms are differentiated one after another, to bound the memory."""


class Linearised(NamedTuple):
    """A model's law, which starts from its fit to the observed data."""

    law: Law
    changes: Array | None
    """The slopes of that fit's maximum in the subjects' weights, if it has one and γ cannot move it."""

    def shifted(self, gamma: Array) -> "Linearised":
        """Return the same at the fit that this γ gives, by its shift of any unknown causes."""
        law = self.law
        if law.features is None:
            return self
        return self._replace(law=law.restarted(law.fit(law.cohort.weight, Replicate(None, law.start), gamma)))

    def fit(self, weights: Array, gamma: Array) -> Fitted:
        """Return the fit under other weights, which need be right only to first order about the observed ones."""
        law, replicate = self.law, Replicate(None, self.law.start, "root")
        if self.changes is not None:
            moved = law.start.estimate + self.changes @ (weights - law.cohort.weight)
            replicate = replace(replicate, start=law.start._replace(estimate=moved), how="given")
        return law.fit(law.cohort.weight, replicate, gamma, weights)


@compiled(effort="least")
def slopes_of_maximum(law: Law) -> Array:
    """Return the slopes of the fitted parameters in each subject's weight, on the last axis."""

    def maximum(weights: Array) -> Array:
        return Linearised(law, None).fit(weights, jnp.zeros_like(law.cohort.events)).parameters.start.estimate

    return jax.jacrev(maximum)(law.cohort.weight)


class Piece(NamedTuple):
    """One run of a model's cells."""

    edges: AnyArray | None
    lane: AnyArray
    slot: AnyArray
    """These two are as in a `Spread`."""
    profile: AnyArray | None
    """The profile of γ, for each dropout in each cell."""


class Placement(NamedTuple):
    """One model's dropouts, padded."""

    members: AnyArray | None
    """Where the model's subjects stand in the cohort, unless they are all of it."""
    own: AnyArray
    """Among those."""
    rows: AnyArray
    """In the cohort."""
    real: AnyArray
    pieces: Sequence[Piece]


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
    kinds: Float[Array, "kinds causes"] | None
    """See `Estimator.kinds`."""
    focus: Float[Array, " causes"] | None
    """The first of those, for an estimator of risk sets."""
    causes: Float[Array, "causes rows"] | None
    """Those of the observed events."""


class Effects(NamedTuple):
    """How each subject bears on each term, with the terms on the first axis."""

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


def fractional(layout: Layout, laws: Sequence[Linearised], weights: Array, gamma: Array, offset: Array) -> Fractional:
    """Return the expected completed data, when the hazard's model has these weights.

    `gamma` has a row for each cause. A profile multiplies all of it but the `offset`.
    """
    instant, causes = layout.imputed & (gamma == jnp.inf).any(axis=0), layout.causes
    hazard, spreads = jnp.zeros_like(weights), []
    for model, (members, dropouts, rows, real, pieces) in zip(laws, layout.placements, strict=True):
        law, theirs = model.law, slice(None) if members is None else members
        fitted = model.fit(weights[theirs] * law.cohort.weight, gamma[:, theirs])
        form, accrued = law.hazard(fitted), jnp.zeros(rows.size)
        shift, active = gamma[:, rows], real & ~take(instant, rows)
        for run, piece in zip(form.pieces(law.cohort, [piece.edges for piece in pieces]), pieces, strict=True):
            multiple = multiples_of(shift) * active
            if piece.profile is not None:
                scale = jnp.where(jnp.isfinite(shift), shift - offset[:, rows], 0.0)
                multiple = multiples_of(shift[..., None] + scale[..., None] * (piece.profile - 1)) * active[:, None]
            masses = run.masses(dropouts, multiple, layout.kinds)  # type: ignore[arg-type]
            spreads.append(Spread(masses, rows, jnp.exp(-accrued), piece.lane, piece.slot))
            accrued += masses.hazard
        hazard = hazard.at[rows].add(accrued)
        if causes is not None:
            leaving = chances_on_leaving(form, law.cohort, gamma[:, theirs])
            completed = jnp.where(law.cohort.imputed, leaving, law.shares(fitted.odds, gamma[:, theirs]))
            causes = causes.at[:, theirs].add(
                completed * (law.cohort.imputed | (law.cohort.status < 0)) * law.cohort.weight
            )
    fates = [instant, (gamma == -jnp.inf).all(axis=0)]
    slots = jnp.select(fates, [layout.left, layout.risk.exit], layout.reached)
    risk = layout.risk._replace(exit=slots, event=layout.risk.event | instant)
    followed, weight = (
        jnp.select(fates, [layout.time, layout.end], layout.reach),
        layout.weighting.weighed(layout.weight),
    )
    counts = None if layout.weighting.scale is None else layout.weighting.counted(layout.weight)
    share = None if layout.focus is None or causes is None else layout.focus @ causes
    return Fractional(risk, layout.slot_time, weight, followed, jnp.exp(-hazard), spreads, share, counts, causes)


def _covariance_of_fates(data: Fractional, first: tuple[Payoffs, Array], second: tuple[Payoffs, Array]) -> Array:
    """Return the covariance of each subject's payoffs for two terms, each of which is given with its means."""
    unknown = data.stay < 1 if data.causes is None else (data.stay < 1) | (data.causes * (1 - data.causes) > 0).any(0)
    return data.weight**2 * jnp.where(unknown, first[0].moment(second[0], data) - first[1] * second[1], 0.0)


@compiled("wanted", "robust")
def solve(
    layout: Layout,
    laws: Sequence[Linearised],
    functional: Functional,
    gamma: Array,
    offset: Array,
    start: Array,
    wanted: Wanted,
    robust: bool,
) -> Solved:
    """Off the diagonal, `between` is NaN unless covariances are wanted. So is a `robust` answer's own covariance."""
    gamma, offset = (values.reshape(-1, layout.weight.size) for values in (gamma, offset))
    laws = [
        model.shifted(gamma if place.members is None else gamma[:, place.members])
        for model, place in zip(laws, layout.placements, strict=True)
    ]
    data = fractional(layout, laws, layout.observed, gamma, offset)
    answer, weight, events = functional.solve(data, start), data.weight, layout.observed @ data.chance()

    def linearised(term: Array) -> tuple[Effects, tuple[Payoffs, Array]]:
        payoffs = functional.payoffs(answer, term, data)

        def total(weights: Array, gamma: Array) -> tuple[Array, Array]:
            return payoffs.expected(fractional(layout, laws, weights, gamma, offset))

        (model, slope), mean = jax.grad(total, argnums=(0, 1), has_aux=True)(layout.observed, gamma)
        variance = jnp.maximum(_covariance_of_fates(data, (payoffs, mean), (payoffs, mean)), 0.0)
        both = weight * (mean - payoffs.before_entry(data)), layout.observed * model
        analysis, model = (by_subject(values, layout.subject) for values in both)
        if_staying = weight * (payoffs.if_staying(data) - mean)
        return Effects(analysis, model, slope.ravel(), if_staying, variance), (payoffs, mean)

    terms = jnp.arange(answer.estimate.size)
    effects, paid = jax.vmap(linearised)(terms) if weight.size <= _MOST_AT_ONCE else jax.lax.map(linearised, terms)
    fates = jnp.where(jnp.eye(terms.size, dtype=bool), effects.variance.sum(axis=1), jnp.nan)
    if wanted == "covariances" and terms.size > 1:

        def joint(pair: Array) -> Array:
            first, second = (jax.tree.map(itemgetter(term), paid) for term in (pair[0], pair[1]))
            return _covariance_of_fates(data, first, second).sum()

        above = np.triu_indices(terms.size, 1)
        joined = jax.lax.map(joint, np.column_stack(above))
        fates = fates.at[above].set(joined).at[above[::-1]].set(joined)
    if robust:
        answer = answer._replace(covariance=effects.analysis @ effects.analysis.T + fates)
    # A score grows with the total weight, which no other sample of the same size would change.
    influence = effects.analysis + effects.model
    units = 1.0 * (by_subject(layout.observed, layout.subject) > 0)
    influence -= units * influence.sum(axis=1, keepdims=True) / units.sum()
    return Solved(answer, data.stay, events, fates + effects.model @ effects.model.T, influence @ influence.T, effects)
