"""The steps of risk-score imputation (Hsu 2006, 2015) and its correction. Rows are in order of time, events first."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsurv.arrays import AnyArray
from jaxsurv.numerics._buckley_james import FOLLOWING, WORKING, fit_buckley_james
from jaxsurv.numerics._cox import cox_data, fit_cox
from jaxsurv.numerics._donors import DonorDraw, Donors, Points, draw_until_settled
from jaxsurv.numerics._newton import Status
from jaxsurv.numerics._risk_sets import TIE_TOLERANCE, RiskSets, events_first_order, take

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
    donors: Donors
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
    donors = Donors(points, event | (rule.method == "rsi"), counts)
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
    donor, found = placed.order[xp.maximum(earliest, 0)], earliest >= 0
    new_time = xp.where(found, time[donor] * xp.exp(own_shift - placed.shift[donor]), own_time)
    return Imputed(new_time, xp.where(found, status[donor], status[recipients]), draws[0].size, draws[0].radius)
