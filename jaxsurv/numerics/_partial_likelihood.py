"""The Cox partial likelihood of any scores, in either precision, for automatic differentiation.

A running sum of exp(score) overflows, or loses a late risk set beside an early one, when the scores are far apart, and
late entry would subtract from it. So each row is added to the few nodes of a binary tree that cover its slots, each
node is scaled by its largest score, and a slot adds up the nodes above it. Nothing is subtracted.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsurv.numerics._cox import Ties, efron_log
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, RiskSets, event_sums, segment_sums, take

_LARGEST_EXCESS = 40.0
"""Only a row of weight 0 can score above its node's peak. This keeps its exponential finite."""


def rank_rows(time: Float[Array, " rows"], event: Array, strata: Array | None, entry: Array | None) -> RiskSets:
    """Risk sets under `jit`, with a slot for each distinct time or entry in each stratum. Spare slots are empty."""
    values = lax.stop_gradient(time if entry is None else jnp.append(time, jnp.maximum(entry, -1.0)))
    labels = jnp.zeros(values.size, bool) if strata is None else jnp.tile(strata, values.size // time.size)
    # With data that a jitted function closes over, XLA would sort and scatter while compiling, very slowly.
    values, labels = lax.optimization_barrier((values, labels))
    order = jnp.lexsort((values, labels))
    values, labels = take(values, order), take(labels, order)
    opens = jnp.append(True, labels[1:] != labels[:-1])
    later = jnp.append(True, values[1:] - values[:-1] > TIE_TOLERANCE * jnp.abs(values[:-1]))
    position = jnp.cumsum(opens | later, dtype=jnp.int32) - 1
    slot = jnp.zeros_like(position).at[order].set(position, unique_indices=True)
    first = jnp.zeros_like(opens).at[position].max(opens)
    return RiskSets(slot[: time.size], event, first, None if entry is None else slot[time.size :])


def _scaled(score: Array, peak: Array) -> Array:
    """exp(score − peak), and 0 where either is absent."""
    present = (peak > -jnp.inf) & (score > -jnp.inf)
    return present * jnp.exp(jnp.minimum(jnp.where(present, score - peak, 0.0), _LARGEST_EXCESS))


def _at_risk(score: Array, weights: Array, used: Array, risk: RiskSets) -> tuple[Array, Array]:
    """The largest used score at risk in each slot, and the sum of weight × exp(score − that)."""
    slots = jnp.arange(risk.opens.size, dtype=jnp.int32)
    depth = (slots.size - 1).bit_length()
    leaves, level = 2**depth, jnp.arange(depth + 1, dtype=jnp.int32)[:, None]
    first = take(lax.cummax(slots * risk.opens), risk.exit) if risk.entry is None else risk.entry + 1
    # Node k has children 2k and 2k + 1. Node 0 is above no slot, and takes what is not needed.
    low, high = ((leaves + first - 1) >> level) + 1, (leaves + risk.exit + 1) >> level
    nodes = jnp.concatenate([low * (low & 1) * (low < high), (high - 1) * (high & 1) * (low < high)])

    def largest(values: Array) -> Array:
        return jnp.full(2 * leaves, -jnp.inf, score.dtype).at[nodes].max(jnp.broadcast_to(values, nodes.shape))

    peaks, above = largest(jnp.where(used, score, -jnp.inf)), (leaves + slots) >> level
    # A node that holds only rows of weight 0 still needs a scale, for the derivative in their weights.
    scales, peak = jnp.where(peaks > -jnp.inf, peaks, largest(score)), take(peaks, above).max(axis=0)
    sums = segment_sums((weights * _scaled(score, take(scales, nodes))).ravel(), nodes.ravel(), 2 * leaves)
    return peak, jnp.sum(take(sums, above) * _scaled(take(scales, above), peak), axis=0)


def partial_likelihood(
    score: Float[Array, " rows"], weights: Float[Array, " rows"], copies: Array, risk: RiskSets, ties: Ties
) -> Float[Array, ""]:
    """The log partial likelihood. Under Efron's rule an event makes as many denominators as it has `copies`."""
    # `moving` equals the weights, and carries every derivative. The sums are linear in it, so they compile quickly.
    fixed = lax.stop_gradient(score)
    moving = weights * jnp.exp(score - fixed)
    peak, at_risk = _at_risk(fixed, moving, copies > 0, risk)
    at_risk, own_peak = jnp.where(peak > -jnp.inf, at_risk, 1.0), take(peak, risk.exit)
    mean_log = jnp.log(at_risk)
    if ties == "efron":
        count = jnp.maximum(event_sums(copies, risk), 1.0)
        mean_log += efron_log(event_sums(moving * _scaled(fixed, own_peak), risk) / at_risk, count) / count
    terms = jnp.where(risk.event & (own_peak > -jnp.inf), score - own_peak - take(mean_log, risk.exit), 0.0)
    return jnp.sum(weights * terms)
