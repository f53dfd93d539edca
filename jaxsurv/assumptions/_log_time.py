"""The hazard after censoring from an accelerated failure time model of each cause, fitted in each of some groups.

Subject i survives cause k to time t with the chance P(W > θ₀ + xᵢθ + a log t), where W has a fixed distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurv.arrays import AnyArray, Floats, Tree
from jaxsurv.assumptions._base import Assumption, explain_causes
from jaxsurv.core import Cohort, Continuous, Estimated, Grouping, Model, Subjects, Terms
from jaxsurv.estimators.standard import LogScale
from jaxsurv.numerics import (
    Distribution,
    Fit,
    Status,
    blank_fit,
    error_line,
    fit_aft,
    inverse_log_survival,
    log_survival,
    neutral_start,
    row_scores,
)
from jaxsurv.runtime import member


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogTimes:
    """The columns of the models, and the scale on which log time is standardised."""

    covariates: Array
    members: Float[Array, "groups rows"]
    reference: AnyArray
    """The group whose model gives the hazard after censoring."""
    scale: LogScale

    def lines(self, estimates: Array) -> tuple[Float[Array, "causes rows"], Float[Array, "causes 1"]]:
        """Return θ₀ + xθ and a, from one group's (causes, parameters) estimates."""
        offsets, shapes = jax.vmap(lambda estimate: error_line(estimate, self.covariates, self.scale.dist))(estimates)
        return offsets, shapes[:, None]

    def hazard(self, estimates: Array, cohort: Cohort, multiples: Array | float = 1.0) -> Continuous:
        """Return the hazard under one group's estimates, times a multiple for each cause and subject."""
        offsets, shapes = self.lines(estimates)
        multiples = multiples + jnp.zeros_like(offsets)

        def cumulative(rows: Array, time: Array) -> Array:
            error = offsets[:, rows] + shapes * self.scale.standardised(time)
            return jnp.where(time > 0, -multiples[:, rows] * log_survival(error, self.scale.dist), 0.0)

        def inverse(amount: Array) -> Array:
            total = (cumulative(jnp.arange(cohort.time.size), cohort.time) + amount) / multiples
            return jnp.exp(
                self.scale.log_centre
                + self.scale.log_unit * (inverse_log_survival(-total, self.scale.dist) - offsets) / shapes
            )

        return Continuous(cumulative, inverse)


class LogTimeBased(Assumption):
    """An assumption that rests on such models."""

    _fits_formula = _takes_intervals = True

    @staticmethod
    def fit(cohort: Cohort) -> Estimated:
        """Maximise the likelihood of each cause in each group. A late entry is a row of the opposite weight."""
        design: LogTimes = cohort.design
        covariates, time, events = design.covariates, cohort.time, cohort.events
        weights, late = design.members * cohort.weight, cohort.entry is not None
        if cohort.entry is not None:
            covariates, time = jnp.tile(covariates, (2, 1)), jnp.append(time, cohort.entry)
            events, weights = jnp.hstack([events, 0 * events]), jnp.hstack([weights, -weights])
        logs, weights = design.scale.standardised(time), weights * (time > 0)
        seen_free = None if cohort.seen_free is None else design.scale.seen_free(cohort.seen_free, time)

        def search(weight: Array, event: Array, start: Array) -> Fit:
            return fit_aft(
                covariates, logs, event, weight, start, design.scale.dist, late_entry=late, seen_free=seen_free
            )

        def score(weight: Array, event: Array, estimate: Array) -> Array:
            scores = row_scores(estimate, covariates, logs, event, design.scale.dist, seen_free)
            return weight @ jnp.where(weight[:, None] != 0, scores, 0.0)

        def for_each(function: Callable[[Array, Array, Array], Tree]) -> Callable[[Array], Tree]:
            return partial(jax.vmap(jax.vmap(function, (None, 0, 0)), (0, None, 0)), weights, events)

        return Estimated(cohort.replicate.maximum(for_each(search), for_each(score)))

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> Continuous:
        """Return the model's own hazard."""
        return cohort.design.hazard(fitted.start.estimate[0], cohort)

    def _model(
        self, subjects: Subjects, terms: Terms, dist: Distribution, groups: Grouping, reference: int = 0, **fields: Any
    ) -> Model:
        """Return the model with these terms in each of the groups. `fields` are further ones of the `Model`."""
        aft, xp, causes = subjects.aft(terms, dist), subjects.xp, subjects.cohort.causes
        members = 1.0 * (groups.codes == xp.arange(groups.count)[:, None])

        def explain(fits: Fit, counts: Floats) -> str:
            group = int(np.argmax((fits.status != Status.CONVERGED).any(axis=1)))
            cause = explain_causes(subjects, aft.explain, member(fits, group), counts * members[group])
            return f"in {groups.name(group)}, {cause}" if groups.by else cause

        return Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            design=LogTimes(aft.matrix, members, np.int32(reference), aft.scale),
            start=blank_fit(np.tile(neutral_start(len(aft.terms), dist), (groups.count, causes, 1))),
            ends_positive=dist != "exponential",
            width=causes * len(aft.terms),
            costly=True,
            explain=explain,
            remedy="Use fewer terms.",
            **fields,
        )
