"""Risk-score imputation (Hsu 2006, 2015) and its correction. Rows are in order of time, with events first."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsurv.arrays import AnyArray, Tree
from jaxsurv.numerics._buckley_james import FOLLOWING, WORKING, fit_buckley_james
from jaxsurv.numerics._cox import cox_data, fit_cox
from jaxsurv.numerics._donors import DonorDraw, DonorSample, Points, draw_until_settled
from jaxsurv.numerics._newton import Status, standardise
from jaxsurv.numerics._resampling import one_pool, resample
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, RiskSets, cut_at, events_first_order, rank_times, take

Method = Literal["kmi", "rsi", "corrected"]
WorkingModel = Literal["cox", "buckley_james"]
METHODS, MODELS = ("kmi", "rsi", "corrected"), ("cox", "buckley_james")

ROUNDS = 4
"""How often the corrected method may draw for one recipient."""
FEWEST_AT_RISK = 20
_WORKING_ITERATIONS = 10


class Rule(NamedTuple):
    """The choices that shape the compiled program."""

    method: Method
    model: WorkingModel
    neighbors: int


class WorkingFit(NamedTuple):
    """A working model only ranks subjects, so a fit that is cut short still serves."""

    coefficients: Float[Array, " terms"]
    settled: Bool[Array, ""]


class Imputed(NamedTuple):
    """The completed outcome before any cut-off, and each recipient's first set of donors."""

    time: Float[Array, " rows"]
    status: Int[Array, " rows"]
    donors: Float[Array, " rows"]
    radius: Float[Array, " rows"]


def _log(time: Array) -> Array:
    """Finite at 0, for rows that are then given no weight."""
    return jnp.log(jnp.where(time > 0, time, 1.0))


def fit_working(
    covariates: Float[Array, "rows terms"],
    risk: RiskSets,
    time: Float[Array, " rows"],
    counts: Float[Array, " rows"],
    start: Float[Array, " terms"],
    model: WorkingModel,
) -> WorkingFit:
    """A higher score means an earlier time. A single column needs no fit, and a model with no events scores 0."""
    if covariates.shape[1] <= 1:
        fit = WorkingFit(jnp.ones_like(start), jnp.bool_(True))
    elif model == "cox":
        cox = fit_cox(cox_data(covariates, risk, counts), start, "efron", 1e-6, _WORKING_ITERATIONS)
        fit = WorkingFit(cox.estimate, cox.status == Status.CONVERGED.value)
    else:
        line = fit_buckley_james(covariates, _log(time), risk.event, jnp.where(time > 0, counts, 0.0), WORKING)
        fit = WorkingFit(-line.estimate[1:], line.period > 0)
    empty = counts @ risk.event == 0
    return WorkingFit(jnp.where(empty, 0.0, fit.coefficients), fit.settled | empty)


def fit_both(
    covariates: Sequence[Float[Array, "rows _terms"]],
    risks: Sequence[RiskSets],
    time: Float[Array, " rows"],
    counts: Float[Array, " rows"],
    starts: Sequence[Float[Array, " _terms"]],
    model: WorkingModel,
) -> list[WorkingFit]:
    """The failure model and the censoring model. If they have one shape they share one loop, compiled once."""

    def fit(own: tuple[Array, RiskSets, Array]) -> WorkingFit:
        return fit_working(own[0], own[1], time, counts, own[2], model)

    first, second = zip(covariates, risks, starts, strict=True)
    if jax.tree.map(jnp.shape, first) != jax.tree.map(jnp.shape, second):
        return [fit(first), fit(second)]
    fits = jax.lax.map(fit, jax.tree.map(lambda *pair: jnp.stack(pair), first, second))
    return [WorkingFit(fits.coefficients[k], fits.settled[k]) for k in range(2)]


def standardised_score(
    covariates: Float[Array, "rows terms"], coefficients: Float[Array, " terms"], counts: Float[Array, " rows"]
) -> Float[Array, " rows"]:
    """Mean 0 and variance 1 in the bootstrap sample, or 0 throughout if it has no variance there."""
    score, size = covariates @ coefficients, jnp.maximum(counts.sum(), 1.0)
    score -= counts @ score / size
    spread = jnp.sqrt(counts @ score**2 / size)
    return score * jnp.where(spread > 1e-9, 1 / spread, 0.0)


class Placed(NamedTuple):
    """A bootstrap sample, ready for the search."""

    points: Points
    shift: Float[Array, " rows"]
    """The corrected method's prediction of log time; 0 for the others."""
    donors: DonorSample
    order: Int[Array, " rows"]
    """The row of each donor."""


def shift_slopes(scores: Array, time: Array, event: Array, counts: Array, start: Array | None = None) -> Array:
    """The corrected method's regression of log time on the two scores."""
    effort = WORKING if start is None else FOLLOWING
    return fit_buckley_james(scores.T, _log(time), event, counts * (time > 0), effort, start).estimate[1:]


def place(
    scores: Float[Array, "2 rows"],
    shift: Float[Array, " rows"] | None,
    time: Float[Array, " rows"],
    event: Bool[Array, " rows"],
    counts: Float[Array, " rows"],
    censoring_weight: Float[Array, ""],
    rule: Rule,
) -> Placed:
    """Give each row its position and its weighted scores."""
    counts = jnp.where(time > 0, counts, 0.0)
    if shift is None:
        shift, order = jnp.zeros_like(time), jnp.arange(time.size, dtype=jnp.int32)
    else:
        order = events_first_order(_log(time) - shift, event)
    weighted = scores[0] * jnp.sqrt(1 - censoring_weight), scores[1] * jnp.sqrt(censoring_weight)
    points = Points(jnp.log(time) - shift, *weighted)
    donors = DonorSample(points, event | (rule.method == "rsi"), counts)
    return Placed(points, shift, jax.tree.map(lambda values: take(values, order), donors), order)


def draw_placed(
    placed: Placed,
    time: AnyArray,
    status: AnyArray,
    recipients: AnyArray,
    end: AnyArray,
    uniform: AnyArray,
    rule: Rule,
    search: Callable[..., DonorDraw] = draw_until_settled,
) -> Imputed:
    """Impute each of the rows `recipients` whose `end` is after their time. It takes NumPy arrays if `search` does.

    `uniform` has shape (recipients, causes, rounds). The donors' curve is the product of a curve for each cause, so
    each cause draws a donor from its own, and the earliest of those donors counts.
    """
    xp, own_time, own_shift = time.__array_namespace__(), time[recipients], placed.shift[recipients]
    points, wanted = Points(*(values[recipients] for values in placed.points)), end > own_time * (1 + TIE_TOLERANCE)
    samples = [placed.donors]
    if uniform.shape[1] > 1 and rule.method != "rsi":
        samples = [placed.donors._replace(event=status[placed.order] == 1 + k) for k in range(uniform.shape[1])]
    draws = [
        search(donors, points, wanted, xp.log(end) - own_shift, uniform[:, cause], rule.neighbors)
        for cause, donors in enumerate(samples)
    ]
    earliest = xp.min(xp.stack([drawn.donor for drawn in draws]), axis=0)
    donor, drew = placed.order[xp.maximum(earliest, 0)], earliest >= 0
    new_time = xp.where(drew, time[donor] * xp.exp(own_shift - placed.shift[donor]), own_time)
    return Imputed(new_time, xp.where(drew, status[donor], status[recipients]), draws[0].size, draws[0].radius)


class History(NamedTuple):
    """Every visit, ordered by subject and then by time."""

    key: Int[Array, " visits"]
    """The subject's row times 1 + the number of rows, plus the first row whose time is not before the visit."""
    covariates: tuple[Float[Array, "visits terms"], Float[Array, "visits other_terms"]]


def impute_at_landmarks(
    arrays: "Arrays",
    counts: Float[Array, " rows"],
    baseline: Sequence[WorkingFit],
    uniform: Float[Array, "rows causes rounds"],
    censoring_weight: Float[Array, ""],
    rule: Rule,
) -> tuple[Imputed, Int[Array, "2"]]:
    """Refit at each recipient's time, on those who outlast it, with their latest values. `baseline` is for time 0.

    Also gives how many fits were cut short, and for how many recipients both scores had no variance.
    """
    _, risks, time, status, end, history = arrays
    assert history is not None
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
        new = draw_placed(placed, clock, status, one, end[one] - origin, uniform[one], rule)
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
        Imputed(time, status, jnp.zeros(rows), jnp.zeros(rows)),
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
    status: Array
    end: Array
    """0 for a subject who is not imputed."""
    history: History | None


class Scored(NamedTuple):
    """One bootstrap sample, with both working models fitted to its covariates at time 0."""

    counts: Array
    fits: list[WorkingFit]
    placed: Placed | None
    """The sample as the search sees it. With visits there is none, since it differs for each recipient."""
    tally: Int[Array, "2"]
    """How many fits were cut short, and how many scores had no variance."""


def score_sample(arrays: Arrays, starts: Sequence[Array], counts: Array, censoring_weight: Array, rule: Rule) -> Scored:
    """Do all of one imputation that needs no uniforms."""
    fits = fit_both(arrays.covariates, arrays.risks, arrays.time, counts, starts, rule.model)
    cut_short = jnp.asarray(sum(~fit.settled for fit in fits))
    if arrays.history is not None:
        return Scored(counts, fits, None, jnp.stack([cut_short, 0]))
    scores = jnp.stack([standardised_score(arrays.covariates[k], fits[k].coefficients, counts) for k in range(2)])
    sample = arrays.time, arrays.risks[0].event, counts
    shift = shift_slopes(scores, *sample) @ scores if rule.method == "corrected" else None
    placed = place(scores, shift, *sample, censoring_weight, rule)
    return Scored(counts, fits, placed, jnp.stack([cut_short, jnp.sum(~scores.any(axis=1))]))


def draw_scored(
    arrays: Arrays,
    scored: Scored,
    uniform: AnyArray,
    censoring_weight: Array,
    rule: Rule,
    search: Callable[..., DonorDraw] = draw_until_settled,
) -> tuple[Imputed, Int[Array, "2"]]:
    """Draw every recipient's outcome, and return the tally with it."""
    if scored.placed is not None:
        outcome = arrays.time, arrays.status, slice(None), arrays.end
        return draw_placed(scored.placed, *outcome, uniform, rule, search), scored.tally
    imputed, tally = impute_at_landmarks(arrays, scored.counts, scored.fits, uniform, censoring_weight, rule)
    return imputed, tally + scored.tally


def sorted_arrays(
    covariates: Sequence[Float[Array, "rows visits terms"]],
    visit_times: Float[Array, " visits"] | None,
    outcome: tuple[Array, Array, Array],
    dropout: Bool[Array, " rows"],
) -> tuple[Arrays, Int[Array, " rows"]]:
    """From (time, status, end) in any order under `jit`, with that order. All share the `visit_times`, from 0."""
    time, status, end = outcome
    event = status != 0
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
    return Arrays(baseline, risks, ordered, status[order], jnp.where(event, 0.0, end)[order], history), order


def impute_unsorted(
    key: PRNGKeyArray,
    covariates: Sequence[Float[Array, "rows visits terms"]],
    visit_times: Float[Array, " visits"] | None,
    outcome: tuple[Array, Array, Array],
    censoring_weight: Array,
    rule: Rule,
    bootstrap: bool,
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"]]:
    """Make one imputation, from one key, of rows that may be in any order."""
    time, event, end = outcome
    arrays, order = sorted_arrays(covariates, visit_times, outcome, ~event & (end > time * (1 + TIE_TOLERANCE)))
    counts, uniform = resample(key, one_pool(time.size), ROUNDS if rule.method == "corrected" else 1)
    starts = [jnp.zeros(matrix.shape[1]) for matrix in arrays.covariates]
    scored = score_sample(arrays, starts, counts if bootstrap else jnp.ones_like(counts), censoring_weight, rule)
    drawn = draw_scored(arrays, scored, uniform[:, None], censoring_weight, rule)[0]
    back = jnp.zeros_like(order).at[order].set(jnp.arange(time.size, dtype=jnp.int32))
    new_time, new_event = cut_at(end, drawn.time[back], drawn.status[back] != 0)
    return jnp.where(event, time, jnp.maximum(new_time, time)), event | new_event
