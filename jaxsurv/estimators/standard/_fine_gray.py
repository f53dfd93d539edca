"""Fine and Gray's model of the subdistribution hazard."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Array

from jaxsurv.arrays import Codes, Floats
from jaxsurv.data import (
    Frame,
    Groups,
    PerSubject,
    Sample,
    assign_slots,
    is_later,
    read_columns,
    read_sample,
    show,
)
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.estimators.standard._competing import Histories, describe_cause, warn_of_empty_risk_sets
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._data_sets import WeightType, weighted_rows
from jaxsurv.estimators.standard._failures import accept_limit, at_limit, infinite_terms
from jaxsurv.numerics import EXACT_TOLERANCE, FineGrayData, Fit, Status, fit_fine_gray, take
from jaxsurv.results import Coefficients
from jaxsurv.runtime import compiled, member, pad, padded_rows, to_host


@compiled("late")
def _fit(data: FineGrayData, scale: Array, subject: Array | None, order: Array, late: bool) -> tuple[Fit, Array]:
    """The fit and its sandwich. The rows go in order of time, which suits the cache."""
    opens, data = data.risk.opens, data._replace(risk=data.risk._replace(opens=None))  # type: ignore[arg-type]
    data, scale, subject = jax.tree.map(lambda values: take(values, order), (data, scale, subject))
    fit, scores = fit_fine_gray(data._replace(risk=data.risk._replace(opens=opens)), late, EXACT_TOLERANCE)
    scores *= scale[:, None]
    if subject is not None:
        scores = jax.ops.segment_sum(scores, subject, subject.size)
    return fit, fit.covariance @ (scores.T @ scores) @ fit.covariance


@keeps_warnings
def fine_gray(
    formula: str,
    data: Frame,
    *,
    cause: object = None,
    weights: PerSubject | None = None,
    weight_type: WeightType = "sampling",
    id: str | None = None,
) -> Coefficients:
    """Fit 1 − F(t | x) = (1 − F₀(t))^exp(xβ) to the cumulative incidence F of one cause (Fine and Gray 1999).

    The estimates and sandwich errors are those of R's `cmprsk::crr`. If subjects enter at different times, they are
    those of `survival::finegray` and `coxph`. Ties are by Breslow's rule. Censoring and entry are taken to be
    independent of the covariates, within each stratum.

    Args:
        formula: Such as `"Competing(time, cause, censored=0) ~ arm + age + strata(site)"`, or with
            `Competing(entry, time, cause)` for late entry. Each stratum has its own F₀ and its own law of censoring.
        data: A row for each subject, or with `id` for each interval.
        cause: The one to model. It may be left out where there is only one.
        weights: A weight for each row, which counts in the law of censoring too. Rows of weight 0 are left out.
        weight_type: "sampling" or "frequency". The estimates are the same; with the second, so are the errors of
            repeated rows.
        id: The column that names the subject of each row. A subject's intervals must follow each other with no gap.
            After another cause, its last covariates and weight hold.

    Returns:
        The log subdistribution hazard ratios.

    Example:
        >>> import jaxsurv as js
        >>> fit = js.fine_gray("Competing(time, cause, censored=0) ~ age + sex", js.datasets.mgus2(), cause=1)
        >>> fit.estimates.round(4).tolist()
        [-0.0173, -0.26]
    """
    subject = read_columns("id", id)
    sample = read_sample(formula, data, by=subject, competing=True)
    number = sample.cause_number(cause)
    sample, given = weighted_rows(sample, weights, weight_type)
    histories = Histories.of(sample, subject, given, weight_type)
    sample, begins = histories.sample, histories.begins
    sample.of_cause(number).require_events()
    design = CoxDesign.of(sample.right, sample.table, "breslow")
    design.require_terms()
    if histories.count(begins) <= len(design.terms):
        raise DataError(f"Sandwich errors need more subjects than terms, and there are {begins.sum()}.")
    start = sample.start
    late = start is not None and _enter_late(histories, start, design.strata)
    slots = member(assign_slots(sample.time, np.ones(len(sample), bool), design.strata.codes, start=start), 0)
    if late:
        _refuse_early_ends(sample, slots.risk.exit, slots.risk.entry, slots.time.size, design.strata)
        warn_of_empty_risk_sets(sample, design.strata)

    rows, of_cause = padded_rows(len(sample)), sample.status == number
    event, own_event, censored, row_weights, scale = (
        pad(flags, rows)
        for flags in (sample.event, of_cause, np.roll(begins, -1) & ~sample.event, histories.weights, histories.scale)
    )
    arrays = FineGrayData(design.matrix, slots.risk._replace(event=event), own_event, censored, row_weights)  # type: ignore[arg-type]
    owner = None if begins.all() else pad(np.cumsum(begins) - 1, rows)
    order = np.sort(slots.risk.exit.astype(np.int64) << 32 | np.arange(rows)).astype(np.int32)
    fit, sandwich = to_host(_fit(arrays, scale, owner, order, late=late))
    if fit.status != Status.CONVERGED:
        accept_limit(fit, "Fine-Gray model", design.explain(fit, of_cause), "gray_test")
    estimates, covariance = at_limit(*design.in_units(fit.estimate, sandwich), infinite_terms(fit))
    errors = "take the weights for censoring and late entry as known" if late else "allow for the estimated censoring"
    return Coefficients(
        title="Fine-Gray model: log subdistribution hazard ratios",
        notes=(
            *describe_cause(sample, number, "Other causes compete with it."),
            histories.describe(of_cause),
            f"{design.describe()} Sandwich errors, which {errors}.",
        ),
        terms=design.terms,
        _estimates=estimates,
        _covariance=covariance,
        _references=design.covariates.references,
        _blocks=design.covariates.terms,
        _ratio="Subdistribution hazard ratio",
    )


def _enter_late(histories: Histories, start: Floats, strata: Groups) -> bool:
    """Whether subjects enter at different times. Each must then stay, in one stratum, until its last exit."""
    sample, begins = histories.sample, histories.begins
    sample.table.refuse(
        ~begins & is_later(start, np.roll(sample.time, 1)),
        "A subject returns after a gap in its follow-up",
        "Fine and Gray's weights need each row to start where the one before stops. Use a cause-specific Cox model.",
    )
    sample.table.refuse(histories.changes(strata.codes), "A subject changes stratum", "Stratify by its first value.")
    return bool(is_later(start[begins].max(), start.min()))


def _refuse_early_ends(sample: Sample, exits: Codes, entries: Codes, slots: int, strata: Groups) -> None:
    """Once everyone at risk has had an event, the weight of a later entry is infinite."""
    exits, entries = exits[: len(sample)], entries[: len(sample)]
    entering, failing = (np.bincount(times, minlength=slots) for times in (entries, exits[sample.event]))
    change = entering - np.bincount(exits, minlength=slots)
    survivors = np.cumsum(change) - change - failing
    last = np.zeros(len(strata), exits.dtype)
    np.maximum.at(last, strata.codes, exits)
    for row in np.flatnonzero(sample.event & (survivors[exits] == 0) & (exits < last[strata.codes]))[:1]:
        raise DataError(
            f"Everyone at risk in {strata.name(strata.codes[row])} has an event at {show(sample.time[row])}, before "
            "later entries, so the incidence is complete there. Start the analysis later, when more are at risk."
        )
