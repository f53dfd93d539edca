"""One whole risk-score imputation, with covariates that are fixed or that change at visits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurv.arrays import Tree
from jaxsurv.numerics._linear import standardise
from jaxsurv.numerics._resampling import one_pool, resample
from jaxsurv.numerics._risk_score import (
    FEWEST_AT_RISK,
    ROUNDS,
    Imputed,
    Placed,
    Rule,
    WorkingFit,
    draw_placed,
    fit_both,
    place,
    shift_slopes,
    standardised_score,
)
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, RiskSets, cut_at, rank_times, take


class History(NamedTuple):
    """Every visit, ordered by subject and then by time."""

    key: Int[Array, " visits"]
    """The subject's row times 1 + the number of rows, plus the first row whose time is not before the visit."""
    covariates: tuple[Float[Array, "visits terms"], Float[Array, "visits other_terms"]]


def impute_at_landmarks(
    history: History,
    risks: tuple[RiskSets, RiskSets],
    time: Float[Array, " rows"],
    counts: Float[Array, " rows"],
    baseline: Sequence[WorkingFit],
    end: Float[Array, " rows"],
    uniform: Float[Array, "rows rounds"],
    censoring_weight: Float[Array, ""],
    rule: Rule,
) -> tuple[Imputed, Int[Array, "2"]]:
    """Refit at each recipient's time, on those who outlast it, with their latest values. `baseline` is for time 0.

    Also gives how many fits were cut short, and for how many recipients both scores had no variance.
    """
    rows, event = time.size, risks[0].event
    wanted = end > time * (1 + TIE_TOLERANCE)
    (queue,) = jnp.nonzero(wanted, size=rows)

    def step(turn: Array, state: Tree) -> Tree:
        imputed, tally, kept, starts, slopes = state
        row = queue[turn].astype(jnp.int32)
        latest = jnp.searchsorted(history.key, jnp.arange(rows) * (rows + 1) + row, side="right") - 1
        left = jnp.where(time > time[row] * (1 + TIE_TOLERANCE), time - time[row], 0.0)
        at_risk = jnp.where(left > 0, counts, 0.0)
        enough = at_risk.sum() >= FEWEST_AT_RISK
        scores, coefficients, warm = [], [], []
        matrices = [take(visits, latest) for visits in history.covariates]
        fits = fit_both(matrices, risks, left, at_risk * enough, starts, rule.model)
        for covariates, fit, earlier, start in zip(matrices, fits, kept, starts, strict=True):
            coefficients.append(jnp.where(enough, fit.coefficients, earlier))
            warm.append(jnp.where(fit.settled, fit.coefficients, start))
            scores.append(standardised_score(covariates, coefficients[-1], at_risk))
            tally = tally.at[0].add(~fit.settled)
        # The corrected method shifts the time that is left; the others take a donor's time as it is.
        origin = time[row] if rule.method == "corrected" else 0.0
        clock = left if rule.method == "corrected" else time
        both, one = jnp.stack(scores), row[None]
        if slopes is not None:
            slopes = jnp.where(enough, shift_slopes(both, clock, event, at_risk * enough, slopes), slopes)
        placed = place(both, None if slopes is None else slopes @ both, clock, event, at_risk, censoring_weight, rule)
        new = draw_placed(placed, clock, event, one, end[one] - origin, uniform[one], rule)
        new = new._replace(time=new.time + origin)
        imputed = jax.tree.map(lambda values, value: values.at[row].set(value[0]), imputed, new)
        return imputed, tally.at[1].add(~both.any() & (new.donors[0] > 0)), coefficients, warm, slopes

    slopes = None
    if rule.method == "corrected":
        first = jnp.searchsorted(history.key, jnp.arange(rows) * (rows + 1)).clip(max=history.key.size - 1)
        scores = [
            standardised_score(x[first], fit.coefficients, counts)
            for x, fit in zip(history.covariates, baseline, strict=True)
        ]
        slopes = shift_slopes(jnp.stack(scores), time, event, counts)
    start = (
        Imputed(time, event, jnp.zeros(rows), jnp.zeros(rows)),
        jnp.zeros(2, jnp.int32),
        [fit.coefficients for fit in baseline],
        [jnp.where(fit.settled, fit.coefficients, 0.0) for fit in baseline],
        slopes,
    )
    return lax.fori_loop(0, wanted.sum(), step, start)[:2]


class Arrays(NamedTuple):
    """What every imputation of the group shares. Pairs are for the failure model and the censoring model."""

    covariates: tuple[Array, Array]
    """At time 0."""
    risks: tuple[RiskSets, RiskSets]
    time: Array
    end: Array
    """0 for a subject who is not imputed."""
    history: History | None


def place_once(
    arrays: Arrays, starts: Sequence[Array], counts: Array, censoring_weight: Array, rule: Rule
) -> tuple[Placed, Int[Array, "2"]]:
    """Fit both models to a bootstrap sample. Also counts the fits cut short, and the scores with no variance."""
    fits = fit_both(arrays.covariates, arrays.risks, arrays.time, counts, starts, rule.model)
    scores = jnp.stack([standardised_score(arrays.covariates[k], fits[k].coefficients, counts) for k in range(2)])
    tally = jnp.stack([jnp.asarray(sum(~fit.settled for fit in fits)), jnp.sum(~scores.any(axis=1))])
    sample = arrays.time, arrays.risks[0].event, counts
    shift = shift_slopes(scores, *sample) @ scores if rule.method == "corrected" else None
    return place(scores, shift, *sample, censoring_weight, rule), tally


def impute_once(
    arrays: Arrays, starts: Sequence[Array], counts: Array, uniform: Array, censoring_weight: Array, rule: Rule
) -> tuple[Imputed, Int[Array, "2"]]:
    """One imputation, with the same two counts."""
    _, risks, time, end, history = arrays
    if history is None:
        placed, tally = place_once(arrays, starts, counts, censoring_weight, rule)
        return draw_placed(placed, time, risks[0].event, slice(None), end, uniform, rule), tally
    fits = fit_both(arrays.covariates, arrays.risks, arrays.time, counts, starts, rule.model)
    imputed, tally = impute_at_landmarks(history, risks, time, counts, fits, end, uniform, censoring_weight, rule)
    return imputed, tally.at[0].add(sum(~fit.settled for fit in fits))


def sorted_arrays(
    covariates: Sequence[Float[Array, "rows visits terms"]],
    visit_times: Float[Array, " visits"] | None,
    outcome: tuple[Array, Array, Array],
    dropout: Bool[Array, " rows"],
) -> tuple[Arrays, Int[Array, " rows"]]:
    """From (time, event, end) in any order under `jit`, with that order. All share the `visit_times`, from 0."""
    time, event, end = outcome
    failure, slot_time = rank_times(time, event)
    clock = 2 * failure.exit + ~event
    censoring = rank_times(clock.astype(jnp.float64), dropout)[0]
    order = jnp.argsort(clock).astype(jnp.int32)
    risks: Any = tuple(risk._replace(exit=risk.exit[order], event=risk.event[order]) for risk in (failure, censoring))
    ordered, visits = take(slot_time, failure.exit)[order], covariates[0].shape[1]
    matrices: Any = tuple(standardise(x[order].reshape(time.size * visits, -1))[0] for x in covariates)
    history = None
    if visit_times is not None:
        first = jnp.searchsorted(ordered, visit_times * (1 - TIE_TOLERANCE))
        history = History((jnp.arange(time.size)[:, None] * (time.size + 1) + first).ravel(), matrices)
    baseline: Any = tuple(matrix[::visits] for matrix in matrices)
    return Arrays(baseline, risks, ordered, jnp.where(event, 0.0, end)[order], history), order


def impute_unsorted(
    key: PRNGKeyArray,
    covariates: Sequence[Float[Array, "rows visits terms"]],
    visit_times: Float[Array, " visits"] | None,
    outcome: tuple[Array, Array, Array],
    censoring_weight: Array,
    rule: Rule,
    bootstrap: bool,
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
    """One imputation of those, from one key."""
    time, event, end = outcome
    arrays, order = sorted_arrays(covariates, visit_times, outcome, ~event & (end > time * (1 + TIE_TOLERANCE)))
    counts, uniform = resample(key, one_pool(time.size), ROUNDS if rule.method == "corrected" else 1)
    starts = [jnp.zeros(matrix.shape[1]) for matrix in arrays.covariates]
    drawn = impute_once(
        arrays, starts, counts if bootstrap else jnp.ones_like(counts), uniform, censoring_weight, rule
    )[0]
    back = jnp.zeros_like(order).at[order].set(jnp.arange(time.size, dtype=jnp.int32))
    new_time, new_event = cut_at(end, drawn.time[back], drawn.event[back])
    return jnp.where(event, time, jnp.maximum(new_time, time)), event | new_event
