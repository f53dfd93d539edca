"""One scenario: fit the estimand to the expected completed data, and differentiate it.

To first order an estimate is a sum of payoffs, one for each subject, which depend on when they fail. The mean payoff is
their influence through the analysis. Its gradient in everyone's weight is the influence through the hazard's model,
and its variance is what their unknown fate adds.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.core import (
    Answer,
    Fitted,
    Functional,
    Law,
    Payoffs,
    Replicate,
    Variance,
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
        if self.law.features is None:
            return self
        law, gamma = jax.lax.stop_gradient((self.law, gamma))
        return self._replace(law=self.law.restarted(law.fit(law.cohort.weight, Replicate(None, law.start), gamma)))

    def fit(self, weights: Array, gamma: Array, smooth: bool = False) -> Fitted:
        """Return the fit under other weights: to first order about the observed ones, or to second if `smooth`."""
        law, replicate = self.law, Replicate(None, self.law.start, "smooth" if smooth else "root")
        if self.changes is not None and not smooth:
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
    cluster: Int[Array, " rows"] | None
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


def fractional(
    layout: Layout, laws: Sequence[Linearised], weights: Array, gamma: Array, offset: Array, smooth: bool
) -> Fractional:
    """Return the expected completed data, when the hazard's model has these weights.

    `gamma` has a row for each cause. A profile multiplies all of it but the `offset`.
    """
    instant, causes = layout.imputed & (gamma == jnp.inf).any(axis=0), layout.causes
    hazard, spreads = jnp.zeros_like(weights), []
    for model, (members, dropouts, rows, real, pieces) in zip(laws, layout.placements, strict=True):
        law, theirs = model.law, slice(None) if members is None else members
        fitted = model.fit(weights[theirs] * law.cohort.weight, gamma[:, theirs], smooth)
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
    found: Answer | None = None,
) -> Solved:
    """Off the diagonal, `between` is NaN unless covariances are wanted. So is a `robust` answer's own covariance.

    Given the answer that was `found` before, it searches for nothing, and the whole can be differentiated.
    """
    smooth = found is not None
    gamma, offset = (values.reshape(-1, layout.weight.size) for values in (gamma, offset))
    laws = [
        model.shifted(gamma if place.members is None else gamma[:, place.members])
        for model, place in zip(laws, layout.placements, strict=True)
    ]
    data = fractional(layout, laws, layout.observed, gamma, offset, smooth)
    answer = functional.solve(data, start) if found is None else functional.moved(found, data)
    weight, events = data.weight, layout.observed @ data.chance()

    def linearised(term: Array) -> tuple[Effects, tuple[Payoffs, Array]]:
        payoffs = functional.payoffs(answer, term, data)

        def total(weights: Array, gamma: Array) -> tuple[Array, Array]:
            return payoffs.expected(fractional(layout, laws, weights, gamma, offset, smooth))

        (model, slope), mean = jax.grad(total, argnums=(0, 1), has_aux=True)(layout.observed, gamma)
        variance = jnp.maximum(_covariance_of_fates(data, (payoffs, mean), (payoffs, mean)), 0.0)
        both = weight * (mean - payoffs.before_entry(data)), layout.observed * model
        analysis, model = (by_subject(values, layout.subject) for values in both)
        if_staying = weight * (payoffs.if_staying(data) - mean)
        return Effects(analysis, model, slope.ravel(), if_staying, variance), (payoffs, mean)

    terms = jnp.arange(answer.estimate.size)
    at_once = weight.size <= _MOST_AT_ONCE and not smooth  # JAX cannot differentiate `only_slope` after batching it
    effects, paid = jax.vmap(linearised)(terms) if at_once else jax.lax.map(linearised, terms)
    fates = jnp.where(jnp.eye(terms.size, dtype=bool), effects.variance.sum(axis=1), jnp.nan)
    if wanted == "covariances" and terms.size > 1:

        def joint(pair: Array) -> Array:
            first, second = (jax.tree.map(itemgetter(term), paid) for term in (pair[0], pair[1]))
            return _covariance_of_fates(data, first, second).sum()

        above = np.triu_indices(terms.size, 1)
        joined = jax.lax.map(joint, np.column_stack(above))
        fates = fates.at[above].set(joined).at[above[::-1]].set(joined)
    analysis, model = (by_subject(values, layout.cluster) for values in effects[:2])
    if robust:
        answer = answer._replace(covariance=analysis @ analysis.T + fates)
    between = fates + model @ model.T
    if layout.cluster is not None:  # the fates' variance stands for a subject's own cross product, but not for a pair's
        crossed = analysis @ model.T - effects.analysis @ effects.model.T
        between += crossed + crossed.T
    # A score grows with the total weight, which no other sample of the same size would change.
    influence, subjects = effects.analysis + effects.model, 1.0 * (by_subject(layout.observed, layout.subject) > 0)
    influence = by_subject(influence - subjects * influence.sum(axis=1, keepdims=True) / subjects.sum(), layout.cluster)
    return Solved(answer, data.stay, events, between, influence @ influence.T, effects)


def _estimates_and_variances(solved: Solved, variance: Variance) -> tuple[Array, Array]:
    total = solved.sampling if variance == "sampling" else solved.answer.covariance + solved.between
    return solved.answer.estimate, jnp.diag(total)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def moments(arguments: tuple, robust: bool, variance: Variance) -> tuple[Array, Array]:
    """Return the estimates and their variances, from the first arguments of `solve`. Both have gradients."""
    return _moments_forward(arguments, robust, variance)[0]


def _moments_forward(arguments: tuple, robust: bool, variance: Variance) -> tuple[tuple[Array, Array], Tree]:
    solved = solve(*arguments, wanted="variances", robust=robust)
    return _estimates_and_variances(solved, variance), (arguments, solved.answer)


def _moments_backward(robust: bool, variance: Variance, kept: Tree, weights: tuple[Array, Array]) -> Tree:
    def again(arguments: tuple) -> tuple[Array, Array]:
        return _estimates_and_variances(solve(*arguments, wanted="variances", robust=robust, found=kept[1]), variance)

    return jax.vjp(again, kept[0])[1](weights)


moments.defvjp(_moments_forward, _moments_backward)
