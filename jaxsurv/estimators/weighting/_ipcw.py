"""Inverse probability of censoring weighting (Robins and Finkelstein 2000; Hsu 2015, Section 3.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.arrays import Codes, Flags, Floats, Rows
from jaxsurv.data import CENSORING, FAILURE, Columns, PerSubject, read_auxiliaries, read_seed
from jaxsurv.errors import DataError, in_python, keeps_warnings, one_of, spelt
from jaxsurv.estimators.standard import (
    NAMES,
    AftDesign,
    Bootstrap,
    Redraws,
    Resampled,
    group_seed,
    member_bytes,
    read_resamples,
)
from jaxsurv.estimators.weighting._follow_up import FollowedGroup
from jaxsurv.estimators.weighting._result import WeightedCurves, largest_weights, read_weighting, weighted_curves
from jaxsurv.numerics import (
    DISTRIBUTIONS,
    TIE_TOLERANCE,
    Augmented,
    Blocks,
    CensoringWeights,
    CoxCensoring,
    Distribution,
    RiskSets,
    aft_weights,
    areas_after,
    augmented_curve,
    cox_hazard,
    influence_variances,
    weighted_hazard,
)
from jaxsurv.results import Interval, MomentCurve, StepCurve, bootstrap_curve, replicate_sums, single_curve
from jaxsurv.runtime import Chunk, choose_chunk_size, compiled, join, map_chunks, on_accelerator, on_device, to_host

variances_batch = compiled()(influence_variances)


@dataclass(frozen=True)
class InfluenceCurve(StepCurve):
    """`variance` is NaN at the steps that nobody has yet asked about."""

    hazard: Floats
    """At each step."""
    steps: Rows
    """The slot of each step."""
    data: tuple[CoxCensoring, Flags, Floats, float]
    """The kernel's arguments before the slopes."""
    blocks: Blocks | None

    @property
    def detail(self) -> int:
        return int(np.clip(2**22 // self.data[2].size, 32, 2000))

    def _through_hazard(self, count: int, change: Callable[[Codes], Floats]) -> Floats:
        """The variances of `count` quantities, of which `change(members)` gives the derivatives in log(1 − hazard)."""
        slots = self.data[0].risk.opens.size

        def task(chunk: Chunk) -> Floats:
            slopes = np.zeros((chunk.members.size, slots))
            slopes[:, self.steps] = change(chunk.members) / np.where(self.hazard < 1, 1 - self.hazard, np.inf)
            return to_host(variances_batch(*self.data, slopes, self.blocks), chunk.size)

        return join(map_chunks(task, count, 8 if slots < 2**15 else 1))

    def variances(self, times: Floats) -> Floats:
        asked = np.unique(np.searchsorted(self.time[0], times * (1 + TIE_TOLERANCE), side="right") - 1)
        new, places = asked[np.isnan(self.variance[0, asked])], np.arange(self.hazard.size)
        if new.size:
            self.variance[0, new] = self._through_hazard(
                new.size, lambda members: (places <= new[members, None]) * self.survival[0, new[members], None]
            )
        return super().variances(times)

    def area(self, tau: float) -> tuple[Floats, Floats]:
        area, after = areas_after(self.time, self.survival, tau)
        return area, self._through_hazard(1, lambda _: after)


_cox_weights = compiled()(CoxCensoring.weights)
_aft_weights = compiled("dist")(aft_weights)
_hazard = compiled("dist")(weighted_hazard)


@compiled("dist")
def hazards_batch(
    parameters: Array, counts: Array, data: tuple[Array, Array, RiskSets, Array, Blocks | None], dist: Distribution
) -> Array:
    """The weighted hazard of each bootstrap sample, under its own AFT censoring model."""
    covariates, log_time, risk, log_cap, blocks = data

    def one(parameters: Array, counts: Array) -> Array:
        return weighted_hazard(aft_weights(parameters, covariates, log_time, dist), risk, counts, log_cap, dist, blocks)

    return jax.vmap(one)(parameters, counts)


def _with_cox(group: FollowedGroup, log_cap: float) -> tuple[StepCurve, Floats]:
    censoring = on_device(group.fit_cox(CENSORING))
    model = to_host(_cox_weights(censoring, group.counts))
    blocks = group.blocks(model, None)
    hazard = np.asarray(_hazard(model, group.risk, group.counts, log_cap, dist=None, blocks=blocks))[group.steps]
    curve = InfluenceCurve(
        **single_curve(group.step_time, np.cumprod(1 - hazard), group.time),
        variance=np.full((1, hazard.size), np.nan),
        hazard=hazard,
        steps=group.steps,
        data=(censoring, group.events[0], group.counts, log_cap),
        blocks=blocks,
    )
    return curve, largest_weights(group, model, None)


def _with_aft(
    group: FollowedGroup, log_cap: float, dist: Distribution, resamples: int, seed: int, label: str | None
) -> tuple[StepCurve, Floats, list[Redraws]]:
    design = AftDesign.of(*group.predictors(CENSORING), group.time, dist)
    dropout = group.events[CENSORING][: group.time.size]
    observed, refit = design.fitter(group.time, dropout, f"The model for {group.name}, whose events are censorings,")
    log_time = (np.log(np.maximum(group.slot_time, group.time.min())) - design.scale.log_centre) / design.scale.log_unit
    model = to_host(_aft_weights(observed.estimate, design.matrix, log_time, dist=dist))
    blocks = group.blocks(model, dist)
    hazard = np.asarray(_hazard(model, group.risk, group.counts, log_cap, dist=dist, blocks=blocks))[group.steps]
    survival, data = np.cumprod(1 - hazard), on_device((design.matrix, log_time, group.risk, log_cap, blocks))

    def sums(drawn: Resampled, size: int) -> Floats:
        hazards = np.asarray(hazards_batch(drawn.fits.estimate, drawn.counts, data, dist=dist))[:size, group.steps]
        return replicate_sums(group.step_time, survival, np.cumprod(1 - hazards, axis=1))

    table = group.slot_time.size if blocks is None and on_accelerator() else 0
    size = choose_chunk_size(member_bytes(group.time.size, 32 + table), resamples)
    total, redraws = Bootstrap.of_all(dropout, design.levels, seed).total(refit, sums, resamples, size, label)
    curve = bootstrap_curve(group.step_time, survival, group.time, total, resamples)
    return curve, largest_weights(group, model, dist), redraws


@keeps_warnings
def ipcw(
    formula: str,
    data: pd.DataFrame,
    *,
    censoring: str | None = None,
    model: Literal["cox"] | Distribution = "cox",
    by: Columns | None = None,
    seed: int = 0,
    visits: pd.DataFrame | None = None,
    id: str | None = None,
    visit_time: str | None = None,
    administrative: PerSubject | None = None,
    truncate: float | None = None,
    resamples: int = 500,
    interval: Interval = "log-log",
    progress: bool = True,
) -> WeightedCurves:
    """The product-limit curve, with everyone at risk weighted by 1 over their probability of being still uncensored.

    It is consistent if the censoring model is right, its link included.

    Args:
        formula: The outcome, and the default terms of the censoring model. The terms do not make groups; `by` does.
        data: A row for each subject.
        censoring: The right-hand side of the censoring model, in place of the formula's own.
        model: "cox", with analytic errors that allow for the fitted weights; or an AFT distribution, such as
            "lognormal", with bootstrap errors.
        by: A curve, and a censoring model, for each level of these columns.
        administrative: Censored subjects who do not count as events of the censoring model.
        truncate: The largest weight allowed. It lowers the variance and leaves some bias.
        resamples: The number of bootstrap samples under an AFT model.
        interval: The scale on which intervals are symmetric.
        visits, id, visit_time: As in `assumptions.RiskScore`. They need `model="cox"`.
        seed: Of the bootstrap.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Returns:
        Each group's curve, with the `weights` and their `diagnostics`.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.ipcw("Surv(time, status == 2) ~ age + log(bili) + albumin", js.datasets.pbc())
        >>> curves.summary(times=[2000])["estimate"].round(1).tolist()
        [0.7]
    """
    one_of("model", model, ("cox", *DISTRIBUTIONS))
    seed, resamples = read_seed(seed), read_resamples(resamples)
    if visits is not None and model != "cox":
        raise DataError("An AFT censoring model takes no changing covariates. With `visits`, use model='cox'.")
    auxiliaries = read_auxiliaries(formula, data, censoring, by, visits, id, visit_time)
    log_cap, dropout = read_weighting(auxiliaries, truncate, interval), auxiliaries.dropouts(administrative)
    if model != "cox":
        auxiliaries.sample.require_logs(np.ones_like(dropout))
    redraws: list[Redraws] = []
    fitted, drawn = [], 0
    for index, rows in enumerate(auxiliaries.groups.members()):
        group = FollowedGroup(auxiliaries, index, rows, dropout)
        if model == "cox" or not dropout[rows].any():
            curve, weights = _with_cox(group, log_cap)
        else:
            label = "Resampling" if progress else None
            curve, weights, more = _with_aft(group, log_cap, model, resamples, group_seed(seed, index), label)
            redraws, drawn = redraws + more, drawn + resamples
        fitted.append((group, curve, weights))
    errors = f"Errors are from {resamples:,} bootstrap samples." if drawn else "Errors allow for the fitted weights."
    note = f"{NAMES.get(model, 'Cox')} model for censoring on {auxiliaries.rights[CENSORING].text}. {errors}"
    entries = Redraws.total(redraws, drawn).entries()
    title = "Inverse probability of censoring weighted curve"
    return weighted_curves(title, auxiliaries, fitted, log_cap, interval, [note], entries)


MOST_ROWS = 100_000


@compiled()
def _augmented(
    failure: CoxCensoring, censoring: CoxCensoring, counts: Array, log_cap: Array, gaps: Array
) -> tuple[Augmented, CensoringWeights]:
    model, hazard = censoring.weights(counts), cox_hazard(failure.beta, failure.covariates, failure.risk, counts)
    return augmented_curve(hazard, model, failure.risk, counts, log_cap, gaps), model


@keeps_warnings
def aipcw(
    formula: str,
    data: pd.DataFrame,
    *,
    censoring: str | None = None,
    by: Columns | None = None,
    administrative: PerSubject | None = None,
    truncate: float | None = None,
    interval: Interval = "log-log",
) -> WeightedCurves:
    """The doubly robust curve: the mean of a Cox model's predictions, corrected by its weighted residuals.

    It is consistent if either the Cox model for the event (the formula) or that for censoring is right. The errors
    are those of the efficient influence function, and treat both models as known. The time grows as the square of
    the number of subjects.

    Args:
        formula: The outcome and the Cox model for the event. The terms do not make groups; `by` does.
        data, censoring, by, administrative, truncate, interval: As in `ipcw`.

    Returns:
        Each group's curve, with the `weights` and their `diagnostics`.

    Example:
        >>> import jaxsurv as js
        >>> curves = js.aipcw("Surv(time, status == 2) ~ age + log(bili) + albumin", js.datasets.pbc())
        >>> curves.summary(times=[2000])["estimate"].round(1).tolist()
        [0.7]
    """
    auxiliaries = read_auxiliaries(formula, data, censoring, by)
    log_cap, dropout = read_weighting(auxiliaries, truncate, interval), auxiliaries.dropouts(administrative)
    if (largest := np.bincount(auxiliaries.groups.codes).max()) > MOST_ROWS:
        raise DataError(
            f"{in_python('aipcw()', 'aipcw')} takes {MOST_ROWS:,} subjects in a group, and one has {largest:,}. Use "
            f"{in_python('ipcw()', spelt('methods', 'ipcw_cox'))}."
        )
    fitted = []
    for index, rows in enumerate(auxiliaries.groups.members()):
        group = FollowedGroup(auxiliaries, index, rows, dropout)
        models, gaps = (group.fit_cox(FAILURE), group.fit_cox(CENSORING)), np.diff(group.slot_time, prepend=0.0)
        augmented, weights = to_host(_augmented(*models, group.counts, log_cap, gaps))
        moments = {
            name: values[None, group.steps] for name, values in augmented._asdict().items() if name != "survival"
        }
        curve = MomentCurve(**single_curve(group.step_time, augmented.survival[group.steps], group.time), **moments)
        fitted.append((group, curve, largest_weights(group, weights, None)))
    failure_terms, censoring_terms = (right.text for right in auxiliaries.rights)
    note = f"Cox models for the event on {failure_terms}, and for censoring on {censoring_terms}."
    return weighted_curves("Doubly robust (augmented IPCW) curve", auxiliaries, fitted, log_cap, interval, [note], {})
