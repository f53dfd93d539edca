"""Drawing from the nearest donors within one group."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._donor_index import draw_with_index
from jaxsurv.core import Drawn, Model, Replicates, Scheme, Subjects, Tally, settle
from jaxsurv.data import is_later
from jaxsurv.numerics import (
    ROUNDS,
    WIDE_BLOCK,
    Arrays,
    Imputed,
    Placed,
    Rule,
    draw_placed,
    fit_both,
    impute_once,
    place_once,
)
from jaxsurv.runtime import compiled, concrete, member, on_accelerator, to_host


@compiled("rule", effort="least")
def _fit_observed(arrays: Arrays, counts: Array, rule: Rule) -> list[Array]:
    starts = [jnp.zeros(matrix.shape[1]) for matrix in arrays.covariates]
    fits = fit_both(arrays.covariates, arrays.risks, arrays.time, counts, starts, rule.model)
    return [jnp.where(fit.settled, fit.coefficients, 0.0) for fit in fits]


@compiled("rule")
def place_batch(arrays: Arrays, starts: list[Array], counts: Array, weight: Array, rule: Rule) -> tuple[Placed, Array]:
    """All of each imputation that comes before the search."""
    return jax.vmap(lambda each: place_once(arrays, starts, each, weight, rule))(counts)


@compiled("rule")
def draw_batch(arrays: Arrays, placed: Placed, uniform: Array, rule: Rule) -> Imputed:
    """The search, by comparing every pair."""
    outcome = arrays.time, arrays.risks[0].event, slice(None), arrays.end
    return jax.vmap(lambda each, drawn: draw_placed(each, *outcome, drawn, rule))(placed, uniform)


@compiled("rule")
def impute_batch(
    arrays: Arrays, starts: list[Array], counts: Array, uniform: Array, weight: Array, rule: Rule
) -> tuple[Imputed, Array]:
    """With visits the models are refitted for each recipient, so the fits and the search go together."""
    return jax.vmap(lambda each, drawn: impute_once(arrays, starts, each, drawn, weight, rule))(counts, uniform)


def _draw_with_index(arrays: Arrays, placed: Placed, uniform: AnyArray, rule: Rule) -> Imputed:
    time, event, end = to_host((arrays.time, arrays.risks[0].event, arrays.end))
    with np.errstate(divide="ignore"):
        found = [
            draw_placed(member(placed, k), time, event, slice(None), end, uniform[k], rule, draw_with_index)
            for k in range(len(uniform))
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


class DonorModel(Model):
    """`arrays` are in order of time. So are a frame's subjects; for a simulation's, `order` sorts them."""

    draws_only = "risk scores, whose donors change by jumps"

    def __init__(
        self,
        subjects: Subjects,
        arrays: Arrays,
        rule: Rule,
        censoring_weight: float,
        bootstrap: bool,
        group: int,
        order: AnyArray | None = None,
        indexed: bool = False,
    ) -> None:
        self.subjects, self.refits = subjects, bootstrap
        self.new_times = Model.new_times if rule.method == "corrected" else 0
        self.scheme = Scheme(uniforms=ROUNDS if rule.method == "corrected" else 1, stream=group)
        self.width = 24 + (2 * min(WIDE_BLOCK, subjects.cohort.time.size) if on_accelerator() else 0)
        self.largest_chunk = 1 if indexed else None
        self._arrays, self._rule, self._weight = arrays, rule, np.float64(censoring_weight)
        self._order, self._indexed = order, indexed
        if rule.method == "rsi":
            self.unshiftable = "Risk-set imputation copies a donor, and has no curve for γ to act on. Use method='kmi'."

    def _sorted(self, values: AnyArray) -> AnyArray:
        return values if self._order is None else values[:, self._order]

    def _counts(self, counts: AnyArray) -> AnyArray:
        xp, everyone = self.subjects.xp, self.subjects.cohort.weight
        return self._sorted(concrete(counts) * everyone if self.refits else xp.tile(everyone, (len(counts), 1)))

    def begin(self, batch: int) -> AnyArray:
        self._starts = _fit_observed(self._arrays, self._sorted(self.subjects.cohort.weight[None])[0], rule=self._rule)
        return False

    def fit(self, counts: AnyArray) -> tuple[Placed, Array] | None:
        if self._arrays.history is not None:
            return None
        return place_batch(self._arrays, self._starts, self._counts(counts), self._weight, rule=self._rule)

    def draw(self, lifetimes: Replicates, gamma: AnyArray) -> Drawn:
        xp, arrays, rule = self.subjects.xp, self._arrays, self._rule
        # The curve to the power exp γ falls below U when the curve itself falls below U to the power exp −γ.
        uniform = self._sorted(concrete(lifetimes.uniform) ** xp.exp(-gamma.clip(-700, 700))[..., None])
        if lifetimes.fits is None:
            counts = self._counts(lifetimes.counts)
            found, tally = impute_batch(arrays, self._starts, counts, uniform, self._weight, rule=rule)
        else:
            placed, tally = lifetimes.fits
            found = (_draw_with_index if self._indexed else draw_batch)(arrays, placed, uniform, rule=rule)
        found = concrete(found)
        if self._order is not None:
            back = jnp.argsort(self._order)
            found = jax.tree.map(lambda values: values[:, back], found)
        return Drawn(*settle(self.subjects.cohort, gamma, found.time, found.event), detail=(found, tally))

    def tally(self, drawn: Drawn, size: int) -> Tally:
        (found, fits), cohort = to_host(drawn.detail, size), self.subjects.cohort
        donors, radius = found.donors[:, cohort.imputed], found.radius[:, cohort.imputed]
        return {
            "bounded_fits": fits[:, 0].sum(),
            "scores_without_variance": fits[:, 1].sum(),
            "thin_donor_sets": np.sum((donors > 0) & (donors < self._rule.neighbors)),
            "draws_left_censored": np.sum((cohort.imputed & ~drawn.event & is_later(cohort.end, drawn.time))[:size]),
            "lacking": np.sum(donors == 0, axis=0),
            "donors": donors.sum(axis=0),
            "radius": radius.sum(axis=0),
        }
