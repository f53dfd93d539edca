"""The Cox proportional-hazards model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxsurv.arrays import Floats, Tree
from jaxsurv.data import (
    Frame,
    Groups,
    PerSubject,
    Sample,
    Special,
    plural,
    read_columns,
    read_groups,
    read_sample,
    refuse_overlaps,
    row_counts,
)
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.estimators.standard._competing import describe_cause
from jaxsurv.estimators.standard._cox_design import CoxDesign
from jaxsurv.estimators.standard._cox_fit import CoxFit, CoxState
from jaxsurv.estimators.standard._data_sets import DataSets, WeightType, weighted_rows
from jaxsurv.estimators.standard._failures import accept_limit, at_limit, infinite_terms
from jaxsurv.estimators.standard._interval_cox import interval_cox
from jaxsurv.numerics import Status, Ties
from jaxsurv.runtime import member, pad, padded_rows

_SPECIALS: tuple[Special, ...] = ("offset", "cluster")


@keeps_warnings
def cox(
    formula: str,
    data: Frame,
    *,
    cause: object = None,
    ties: Ties = "efron",
    weights: PerSubject | None = None,
    weight_type: WeightType = "sampling",
    robust: bool | None = None,
    id: str | None = None,
    cluster: str | None = None,
) -> CoxFit:
    """Fit h(t | x) = h₀(t) exp(xβ) by partial likelihood, with a baseline hazard for each stratum.

    Args:
        formula: Such as `"Surv(time, status == 2) ~ arm + log(bili) + C(stage) + strata(site)"`, or with
            `Surv(start, stop, event)` for late entry and changing covariates. `offset(x)` adds x to xβ, and
            `cluster(site)` is the same as `cluster="site"`. With `Interval(left, right)`, the fit is by the full
            likelihood, with a free baseline.
        data: A row for each subject, or for each interval.
        cause: With `Competing(time, cause, censored=0)`, the cause whose hazard is modelled. The others count as
            censored. It may be left out where there is only one.
        ties: "efron" or "breslow". The rule also governs the residuals, the baseline and `check_ph`.
        weights: A weight for each row. Rows of weight 0 are left out.
        weight_type: "sampling" weights follow R's `coxph`; "frequency" weights equal repeated rows.
        robust: Whether to give sandwich errors. By default they are given with sampling weights, with `cluster`,
            and when some `id` has more than one event.
        id: The column that names the subject of each row. A subject's intervals may not overlap.
        cluster: The column that names groups of related rows, for sandwich errors. The default is `id`.

    Returns:
        The log hazard ratios, with tests of each term, residuals, the baseline hazard and predictions.

    Example:
        >>> import jaxsurv as js
        >>> fit = js.cox("Surv(time, status == 2) ~ age + log(bili) + albumin", js.datasets.pbc())
        >>> fit.estimates.round(4).tolist()
        [0.0358, 0.9947, -1.1615]
    """
    if robust is not None and not isinstance(robust, bool | np.bool_):
        raise DataError(f"`robust` must be True, False or None, not {robust!r}.")
    subject, related = read_columns("id", id), read_columns("cluster", cluster)
    sample = read_sample(formula, data, by=subject + related, honours=_SPECIALS, competing=True, intervals=True)
    if related and sample.right.clusters and related != sample.right.clusters:
        raise DataError(f"The formula has cluster({sample.right.clusters[0]}), and `cluster` is {cluster!r}. Keep one.")
    related = related or sample.right.clusters
    number = sample.cause_number(cause)
    about = describe_cause(sample, number, "Other causes count as censored.")
    sample, row_weights = weighted_rows(sample.of_cause(number), weights, weight_type)
    counts, sampling = (row_weights, None) if weight_type == "frequency" else (None, row_weights)
    clusters = read_groups(related or subject, sample.table) if related or subject else None
    recurrent = False
    if subject:
        subjects = read_groups(subject, sample.table)
        refuse_overlaps(subjects, sample.start, sample.time)
        recurrent = bool(np.bincount(subjects.codes, sample.event).max() > 1)
    if robust is None:
        robust = sampling is not None or bool(related) or recurrent
    design = CoxDesign.of(sample.right, sample.table, ties, _SPECIALS)
    fit = fit_sample(sample, design, counts, sampling, robust, clusters)
    if not about:
        return fit
    title = "Cox proportional hazards: log cause-specific hazard ratios"
    return replace(fit, title=title, notes=(*about, *fit.notes), _ratio="Cause-specific hazard ratio")


def fit_sample(
    sample: Sample,
    design: CoxDesign,
    counts: Floats | None = None,
    sampling: Floats | None = None,
    robust: bool = False,
    clusters: Groups | None = None,
) -> CoxFit:
    """Fit checked data. A coefficient that is infinite is reported as such, with the others at their limit."""
    sample.require_events()
    design.require_terms()
    if sample.seen_free is not None:
        return interval_cox(sample, design, counts, sampling, robust, clusters)
    rows = padded_rows(len(sample))
    slots = DataSets(sample).slots(sample.time, sample.event, design.strata.codes)
    padded_counts = row_counts(len(sample)) if counts is None else pad(counts, rows)
    # The convergence tests count on weights of about 1; the fit is put back on the user's scale below.
    unit = 1.0 if sampling is None else float(sampling.mean())
    padded_weights = None if sampling is None else pad(sampling / unit, rows)
    fit: Tree = design.fit(member(slots.risk, 0), padded_counts, padded_weights)
    if fit.status != Status.CONVERGED:
        accept_limit(fit, "Cox model", design.explain(fit, sample.event))
    state = CoxState(
        sample, design, member(slots, 0), padded_counts, padded_weights, unit, fit.estimate, fit.covariance
    )
    covariance = state.sandwich(clusters) if robust else fit.covariance / unit
    estimates, covariance = at_limit(*design.in_units(fit.estimate, covariance), infinite_terms(fit))
    events = int(padded_counts[: len(sample)] @ sample.event)
    n = len(sample) if counts is None else int(counts.sum())
    size = f"{plural(n, 'subject' if sample.start is None else 'row')}, {plural(events, 'event')}."
    if robust:
        size += f" Sandwich errors on {plural(len(clusters), 'cluster')}." if clusters else " Sandwich errors."
    total_weight = unit * float(state.weights @ sample.event)
    return CoxFit(
        title="Cox proportional hazards: log hazard ratios",
        notes=(size, design.describe()),
        terms=design.terms,
        _estimates=estimates,
        _covariance=covariance,
        _references=design.covariates.references,
        _blocks=design.covariates.terms,
        _ratio="Hazard ratio",
        _strata=design.right.strata,
        log_likelihood=unit * float(fit.log_likelihood) - total_weight * np.log(unit),
        n=n,
        events=events,
        ties=design.ties,
        robust=bool(robust),
        _state=state,
    )
