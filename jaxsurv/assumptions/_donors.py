"""The form of hazard that a dropout's nearest donors give: their Kaplan-Meier curve, from which one is drawn."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import AnyArray
from jaxsurv.assumptions._donor_index import draw_with_index
from jaxsurv.core import Cohort, Draw, Drawn, Hazard, Tally
from jaxsurv.data import is_later
from jaxsurv.numerics import Arrays, Rule, Scored, draw_scored, draw_until_settled
from jaxsurv.runtime import to_host

_LOWEST = 1e-6
"""Under a negative γ, a donors' curve falls no lower than this. No power could lift one that has reached 0."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DonorPool:
    """One group's `arrays`, which are in order of time. So are a frame's subjects; `order` sorts a simulation's."""

    arrays: Arrays
    censoring_weight: AnyArray
    order: Array | None
    rule: Rule = field(metadata={"static": True})
    indexed: bool = field(metadata={"static": True})
    """Whether donors come from an index on the host, and not from a comparison of every pair."""

    def sorted(self, values: AnyArray) -> AnyArray:
        """Put the subjects' values in the order of the arrays."""
        return values if self.order is None else values[self.order]


@dataclass(frozen=True)
class Donors(Hazard):
    """The donors of one bootstrap sample (Hsu 2015, Section 4.1)."""

    pool: DonorPool
    scored: Scored

    def draw(self, cohort: Cohort, exponentials: Array, multiples: Array) -> Draw:
        """A curve to the power exp γ falls below U where the curve itself falls below U to the power exp −γ."""
        xp, pool, causes = exponentials.__array_namespace__(), self.pool, cohort.causes
        by_cause = exponentials[:, : exponentials.shape[1] - (causes > 1)].reshape(cohort.time.size, causes, -1)
        uniform = pool.sorted(xp.exp(-by_cause / multiples.T[..., None]))
        search = draw_with_index if pool.indexed else draw_until_settled
        imputed, tally = draw_scored(pool.arrays, self.scored, uniform, pool.censoring_weight, pool.rule, search)
        if pool.order is not None:
            back = jnp.argsort(pool.order)
            imputed = jax.tree.map(lambda values: values[back], imputed)
        spared = (multiples < 1) & (-np.log(_LOWEST) * multiples < by_cause.min(axis=2).T)
        chances = (imputed.status == 1 + np.arange(causes)[:, None]) * multiples * ~spared
        return Draw(imputed.time, chances.any(axis=0), chances, detail=(imputed, tally))

    def mix(self, cohort: Cohort) -> Array:
        """The weights are the group's numbers of events."""
        return (cohort.events @ cohort.weight)[:, None]


def tally_donors(cohort: Cohort, neighbors: int, drawn: Drawn, size: int) -> Tally:
    """Count how the search went in the first `size` draws of a batch, in all and for each dropout."""
    imputed, fits = to_host(drawn.detail, size)
    (time, event), dropouts = to_host((drawn.time, drawn.event), size), cohort.imputed
    donors, radius = imputed.donors[:, dropouts], imputed.radius[:, dropouts]
    return {
        "bounded_fits": fits[:, 0].sum(),
        "scores_without_variance": fits[:, 1].sum(),
        "thin_donor_sets": np.sum((donors > 0) & (donors < neighbors)),
        "draws_left_censored": np.sum(dropouts & ~event & is_later(cohort.end, time)),
        "lacking": np.sum(donors == 0, axis=0),
        "donors": donors.sum(axis=0),
        "radius": radius.sum(axis=0),
    }
