"""The hazard after censoring from a Cox model for each cause (Jackson et al. 2014).

Subject i has the hazard h₀ₖ(t) exp(xᵢβₖ) of cause k. The specification's section "Imputation from a Cox model" defines
the baselines h₀ₖ.
"""

import dataclasses
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import AnyArray, Flags
from jaxsurv.assumptions._base import Assumption, explain_causes
from jaxsurv.assumptions._cox_layout import CoxLayout, Move, Proportional, groups_apart, lay_out, within_cells
from jaxsurv.assumptions._intervals import after_last_visit
from jaxsurv.assumptions._tail import Reach, Stretch, Tail
from jaxsurv.core import (
    Cohort,
    Drawn,
    Estimated,
    Grouping,
    Model,
    Placing,
    Prepared,
    Report,
    ScaledSteps,
    Span,
    Subjects,
    Tally,
    Timeline,
    Weights,
    name_cause,
)
from jaxsurv.data import Level, is_later, listing
from jaxsurv.estimators.standard import explain_failure, fit_one, remedy_for
from jaxsurv.numerics import (
    BATCH_TOLERANCE,
    Baseline,
    CoxData,
    Fit,
    Fractional,
    RiskSets,
    RowTimes,
    Status,
    Ties,
    blank_fit,
    cox_data,
    excused,
    fit_cox,
    fit_fractional_cox,
    fractional_jumps,
    fractional_scores,
    group_maxima,
    influence,
    jump_of_one_event,
    late_rate,
    product_limit_jumps,
    running_sums,
    stratum_effects,
)
from jaxsurv.runtime import compiled, concrete, pad, padded_slots, to_host

Parameters = Literal["bootstrap", "normal"]
_LARGEST_LOG_RATE = 400.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmallStrata:
    """The strata that share a baseline, and their effects in the observed data, with the causes on the first axis."""

    stratum: AnyArray
    """Each row's, or `count` for a row whose stratum has a baseline of its own."""
    effects: AnyArray
    variances: AnyArray
    count: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class CoxRows:
    """The rows of the fit, of which the first are the subjects, and those subjects' columns after censoring."""

    matrix: Array
    offset: Array
    risk: RiskSets
    clock: RowTimes
    present: Array
    """1 for a row of the fit, and 0 for padding."""
    after: Array
    span: Span
    absorbed: Array
    """The columns of zeros, whose effects the baselines have taken over."""
    stretch: Stretch | None
    small: SmallStrata | None
    ties: Ties = field(metadata={"static": True})
    product_limit: bool = field(metadata={"static": True})
    """Whether the jumps give the product-limit curve. Otherwise they are those that belong to the rule for ties."""
    goes_on: bool = field(metadata={"static": True})
    """Whether the hazard goes on at its late rate after the last event."""

    def sample(self, cohort: Cohort) -> tuple[Weights, Array]:
        """Return the rows' weights, and their (causes, rows) events. A subject's second row has no event."""
        rounds, size = len(self.matrix) // cohort.time.size, cohort.time.size
        copies, scale = jax.tree.map(lambda values: jnp.tile(values, rounds), cohort.weighting)
        return Weights(copies * self.present, scale), jnp.pad(cohort.events, ((0, 0), (0, (rounds - 1) * size)))

    def fractional(self, weights: Weights, share: Array) -> Fractional:
        """Return a sample in which each event counts for this share."""
        weight, tied = weights.weighed(1.0), None if weights.scale is None else weights.copies
        return Fractional(self.risk, self.clock.slot, weight, self.clock.exit, jnp.ones_like(weight), (), share, tied)

    def frailties(self, before: Array, events: Array, weight: Array, variances: Array | None) -> tuple[Array, Array]:
        """Return the small strata's effects on each cause, and their variances, which are estimated unless given."""
        small = self.small
        assert small is not None

        def of_cause(before: Array, events: Array, variance: Array | None) -> tuple[Array, Array]:
            risks = weight * _rates(before, weight)
            return stratum_effects(risks, weight * events, self.risk, small.stratum, small.count, variance)

        return jax.vmap(of_cause)(before, events, variances)


def _rates(predictor: Array, weight: Array) -> Array:
    """Return exp(predictor), which is 1 for a row that is left out, even if the exponential would overflow."""
    return jnp.exp(jnp.where(weight > 0, predictor, 0.0))


def _coefficients(cohort: Cohort) -> Fit:
    """Maximise each cause's partial likelihood. An event of unknown cause counts in part, which is presmoothing."""
    rows: CoxRows = cohort.design
    (weights, events), whole = rows.sample(cohort), cohort.shares is None
    offsets = rows.offset + (jnp.zeros_like(events) if rows.small is None else rows.small.effects)

    def whole_data(events: Array, offset: Array) -> CoxData:
        counts, scale = jax.lax.stop_gradient((weights.counted(1.0), weights.scale))
        return cox_data(rows.matrix, rows.risk._replace(event=events > 0), counts, scale, offset)

    def search(events: Array, offset: Array, start: Array) -> Fit:
        if not whole:
            return fit_fractional_cox(rows.fractional(weights, events), rows.matrix, offset, start, rows.ties)
        return fit_cox(whole_data(events, offset), start, rows.ties)

    def score(events: Array, offset: Array, beta: Array) -> Array:
        if not whole or cohort.replicate.how == "smooth":
            predictor = rows.matrix @ beta + offset
            return fractional_scores(rows.fractional(weights, events), rows.matrix, predictor, rows.ties)
        data = whole_data(events, offset)
        return weights.weighed(1.0) @ jnp.where(data.weights[:, None] > 0, influence(beta, data, rows.ties).score, 0.0)

    fit = cohort.replicate.maximum(
        partial(jax.vmap(search), events, offsets), partial(jax.vmap(score), events, offsets)
    )
    return excused(fit, rows.absorbed)


def _baselines(cohort: Cohort, before: Array) -> Baseline:
    """Return each cause's baseline, given the rows' log hazard ratios. The causes are on the first axis."""
    rows: CoxRows = cohort.design
    weights, events = rows.sample(cohort)
    weight, risk = weights.weighed(1.0), rows.risk
    rates = _rates(before, weight)
    if rows.product_limit:
        jumps = product_limit_jumps(weight, rates.T, events.T, risk).T
    else:
        jumps = jax.vmap(lambda own, share: fractional_jumps(rows.fractional(weights, share), own, rows.ties))(
            before, events
        )

    def with_tail(jumps: Array, rates: Array, events: Array, stretched: AnyArray) -> Baseline:
        clock = rows.clock._replace(observed=rows.clock.observed * (events > 0))
        late, last = late_rate(weight * rates, weight * events, risk, clock)
        if rows.stretch is not None:
            one_event = jump_of_one_event(weight * rates, weight * events, weights.counted(events), risk)
            jumps = jnp.where(rows.stretch.kept, jumps, 0.0) + stretched * one_event + rows.stretch.time * late
        return Baseline(jumps, jumps, late, last)

    jumps, _, late, last = jax.vmap(with_tail)(jumps, rates, events, rows.stretch and rows.stretch.events)
    if rows.goes_on and cohort.causes > 1:
        # After its own last event, each cause has its late rate in a step at each later event of another cause.
        time = jnp.minimum(rows.clock.slot, last.max(axis=0))
        jumps += jnp.where(time > last, late * (time - jnp.roll(time, 1)), 0.0)
        last = jnp.broadcast_to(last.max(axis=0), last.shape)
    return Baseline(jumps, running_sums(jumps.T, risk.opens).T, late, last)


@compiled(effort="least")
def _with_observed_effects(cohort: Cohort, rows: CoxRows, fit: Fit) -> CoxRows:
    """Estimate the small strata's effects and their variances, which the next fit of β takes as known."""
    assert rows.small is not None
    counts = cohort.weighting.counted(cohort.weight)
    weights, events = rows.sample(dataclasses.replace(cohort, weighting=cohort.weighting._replace(copies=counts)))
    effects, variances = rows.frailties(fit.estimate @ rows.matrix.T + rows.offset, events, weights.weighed(1.0), None)
    return dataclasses.replace(rows, small=dataclasses.replace(rows.small, effects=effects, variances=variances))


class CoxBased(Assumption):
    """An assumption that rests on the formula's Cox model. A subclass says where a dropout stands after leaving."""

    tail: Tail
    proportional: bool
    parameters: Parameters = "bootstrap"
    _fits_formula = _takes_intervals = True

    @staticmethod
    def fit(cohort: Cohort) -> Estimated:
        """Fit the coefficients, and find the baselines and each subject's hazard ratios after censoring."""
        rows: CoxRows = cohort.design
        fit, size = _coefficients(cohort), cohort.time.size
        before, after = fit.estimate @ rows.matrix.T + rows.offset, fit.estimate @ rows.after.T + rows.offset[:size]
        if rows.small is not None:
            weights, events = rows.sample(cohort)
            effects = rows.frailties(before, events, weights.weighed(1.0), rows.small.variances)[0]
            before, after = before + effects, after + effects[:, :size]
        return Estimated(fit, (jnp.exp(jnp.minimum(after, _LARGEST_LOG_RATE)), _baselines(cohort, before)))

    @staticmethod
    def hazard_after_censoring(fitted: Estimated, cohort: Cohort) -> ScaledSteps:
        """Return each subject's hazard ratios times the baselines."""
        rates, baseline = fitted.derived
        return ScaledSteps.of(cohort.design.span, rates, baseline, cohort.design.goes_on)

    def lay_out(self, subjects: Subjects) -> Prepared:
        """The bootstrap stays within the assumption's own arms, and within the strata unless some are small."""
        layout, xp, cohort = self._layout(subjects), subjects.xp, subjects.cohort
        if cohort.seen_free is not None:
            return after_last_visit(subjects, layout, self.tail, parameters=self.parameters)
        rows, baselines, followed = layout.cohort, layout.baselines, self.tail == "followed"
        strata, stratum = baselines.cells()
        terms, absorbed = within_cells(subjects, rows, layout.terms, strata)
        reach = Reach.of(subjects, rows, strata, stratum)
        if followed and not subjects.reads_curves and baselines.groups.count > 1:
            reach = reach.smoothed(cohort, rows, strata, stratum)
        until = reach.of_subjects(cohort, stratum) if followed else cohort.end
        points = reach.points() if followed else (xp.zeros(0), strata.codes[:0])
        grid = subjects.grid(rows, strata, points)
        span = Span.on(grid, cohort, stratum, until)
        design = CoxRows(
            matrix=terms.matrix,
            offset=xp.zeros_like(rows.time) if terms.offset is None else terms.offset,
            risk=grid.risk,
            clock=RowTimes(grid.time, rows.time, rows.entry, rows.weighting.counted(rows.weight)),
            present=rows.weight,
            after=terms.matrix if layout.after is None else concrete(layout.after) * ~absorbed,
            span=span,
            absorbed=absorbed,
            stretch=reach.stretch(grid, xp.max(baselines.kinds()) + 1) if followed else None,
            small=_small_strata(layout),
            ties=subjects.ties if layout.proportional else "efron",
            product_limit=not layout.proportional,
            goes_on=self.tail == "constant",
        )
        # After a move, a dropout's baseline lies in their own stratum, but not in their own arm.
        kept = tuple(name for name in strata.by if layout.move is None or name != layout.move.arm)
        timeline = Timeline(grid=grid, strata=dataclasses.replace(strata, by=kept), later=points[0], scaled=True)
        if self.tail == "constant":
            timeline = dataclasses.replace(timeline, tail_begins=reach.first_tail(subjects, stratum))
        elif (
            baselines.small is None
            and cohort.ends_in_event is None
            and (layout.move is None or layout.move.arm not in subjects.strata)
        ):
            timeline = _with_placing(timeline, subjects, strata, points[1], until)

        def explain(fit: Fit, event: Flags) -> str:
            return explain_failure(fit, terms.levels, event, terms.names)

        def tally(drawn: Drawn, size: int) -> Tally:
            return {"past": np.sum(~np.asarray(drawn.event)[:size] & reach.past_last_event(cohort, stratum)[1])}

        def report(tallies: Sequence[Tally] | None, m: int) -> Report:
            entries, notes = reach.report(cohort, stratum, self.tail)
            if tallies and self.tail == "zero":
                entries = {**entries, "draws_past_last_event": int(tallies[0].get("past", 0))}
            if self.parameters == "normal" and m:
                notes += (
                    "β is drawn from its normal approximation, and the baseline hazard's uncertainty is left out.",
                )
            if subjects.sample is not None and cohort.causes > 1:
                names = listing([name_cause(subjects.sample, 1 + k) for k in range(cohort.causes)], 12)
                notes += (f"Each cause has a Cox model of its own: {names}.",)
            return Report(entries, (*baselines.describe(), *notes))

        within = baselines.strata.by if baselines.small is None else ()
        model = Model(
            subjects=subjects,
            fit=self.fit,
            hazard=self.hazard_after_censoring,
            design=design,
            start=blank_fit(np.zeros((cohort.causes, len(terms.names)))),
            refine=None if baselines.small is None else partial(_with_observed_effects, cohort),
            terms_of_causes=terms,
            timeline=timeline,
            reach=until,
            parameters=self.parameters,
            pools=(*within, *baselines.levels().by, *self._arms_among(subjects)),
            levels=terms.levels if self.parameters == "bootstrap" else (),
            width=len(terms.names) if cohort.causes == 1 else cohort.causes * (len(terms.names) + 4),
            new_times=sys.maxsize if self.tail == "constant" else points[0].size,
            explain=partial(explain_causes, subjects, explain),
            remedy=_remedy(subjects, terms.levels),
            smoothed=subjects.sample is not None and bool(is_later(reach.last_seen, reach.thin).any()),
            tally=tally,
            guess=layout.terms,
            effects=partial(_effects, subjects, layout),
        )
        return Prepared([model], report)

    def _arms_among(self, subjects: Subjects) -> list[str]:
        """Return the column of the arms that the assumption itself tells apart, if there is one."""
        return self._arms()

    def _apart(self, subjects: Subjects) -> tuple[str, ...]:
        if self.proportional:
            return ()
        return tuple(name for name in groups_apart(subjects, self._arms_among(subjects)) if name not in self._by)

    def _layout(self, subjects: Subjects, move: Move | None = None) -> CoxLayout:
        return lay_out(subjects, self._by, None if self.proportional else self._apart(subjects), move)

    def _proportional(self, subjects: Subjects) -> list[Proportional]:
        return [Proportional(subjects, self._layout(subjects), tail=self.tail)]


def _small_strata(layout: CoxLayout) -> SmallStrata | None:
    """Return the strata that share a baseline, with no effects as yet."""
    strata, small, rows = layout.baselines.strata, layout.baselines.small, layout.cohort
    if small is None:
        return None
    codes = small.__array_namespace__().where(small[strata.codes], strata.codes, strata.count)
    return SmallStrata(codes, np.zeros((rows.causes, rows.time.size)), np.zeros(rows.causes), strata.count)


def _with_placing(
    timeline: Timeline, subjects: Subjects, own: Grouping, of_later: AnyArray, until: AnyArray
) -> Timeline:
    """Add a grid in the formula's strata, each of which holds some of the model's `own` whole."""
    cohort, strata, xp = subjects.cohort, subjects.terms().strata, subjects.xp
    within = group_maxima(strata.codes, own.codes[: cohort.time.size], own.count)
    grid = subjects.grid(cohort, strata, (timeline.later, within[of_later]))
    of_slot = grid.locate(within[timeline.grid.strata(own.count)], xp.minimum(timeline.grid.time, cohort.end.max()))
    placing = Placing(of_slot, grid.risk.exit, grid.locate(strata.codes, until), grid.locate(strata.codes, cohort.end))
    return dataclasses.replace(timeline, placing=placing, analysis_grid=grid)


def _remedy(subjects: Subjects, levels: Sequence[Level]) -> str:
    if subjects.cohort.causes > 1:
        return "Merge a rare cause with another, or use fewer terms."
    return "" if subjects.sample is None else remedy_for(levels, subjects.sample.event)


def _effects(subjects: Subjects, layout: CoxLayout, cause: int | None) -> pd.DataFrame | None:
    """Return the terms' effects on a cause if the compared groups shared their baseline, so that they have one too."""
    if cause is None and subjects.cohort.causes > 1:
        return None
    rows, terms = dataclasses.replace(layout.cohort, status=layout.cohort.status == (cause or 1)), layout.terms
    risk = subjects.grid(rows, layout.baselines.strata.cross(layout.baselines.levels())).risk
    # With a slot for each row, this is the program that `js.cox` compiles on small data.
    risk = risk._replace(opens=pad(np.asarray(risk.opens), max(risk.opens.size, padded_slots(risk.exit.size))))  # type: ignore[arg-type]
    data = terms.matrix, risk, rows.weighting.counted(rows.weight), rows.weighting.scale, np.float64(BATCH_TOLERANCE)
    ties = subjects.ties if layout.proportional else "efron"
    fit = to_host(fit_one(*data, ties=ties, offset=terms.offset, order=None))
    return layout.effects(subjects.cohort, np.where(fit.status == Status.CONVERGED, fit.estimate, np.nan))
