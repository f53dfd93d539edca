"""Imputation from a parametric model (Hsu 2015, Section 3.2; Jackson 2014, Section 3.5)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsurv.data._auxiliaries import FAILURE, read_auxiliaries
from jaxsurv.data._options import Columns, PerSubject, read_seed
from jaxsurv.errors import keeps_warnings
from jaxsurv.imputation._congeniality import modelled_columns
from jaxsurv.imputation._draws import Draws, require_room
from jaxsurv.imputation._follow_up import read_follow_up, read_imputations
from jaxsurv.imputation._gamma import describe_gamma
from jaxsurv.imputation._gamma_imputer import Parameters
from jaxsurv.imputation._imputations import Imputations
from jaxsurv.kernels._aft import draw_log_times, perturb
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._distributions import DISTRIBUTIONS, Distribution
from jaxsurv.kernels._newton import Fit
from jaxsurv.kernels._risk_sets import cut_at
from jaxsurv.models._aft_design import NAMES, AftDesign, Floats
from jaxsurv.models._batches import member_bytes, read_chunk_size
from jaxsurv.models._bootstrap import Bootstrap, Redraws, Resampled, group_seed
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.runtime._padding import pad
from jaxsurv.runtime._scope import compiled


@compiled("dist")
def draw_batch(
    fits: Fit, covariates: Array, log_time: Array, gamma: Array, uniform: Array, dist: Distribution
) -> Array:
    """Log times for a chunk: from each member's own fit, or from normal draws about a single one."""
    parameters = fits.estimate
    if parameters.ndim == 1:
        normal = jax.scipy.special.ndtri(uniform[:, : parameters.size, 1])
        parameters = jax.vmap(lambda each: perturb(fits, each, dist))(normal)
    return jax.vmap(lambda each, drawn: draw_log_times(each, covariates, log_time, gamma, drawn[:, 0], dist))(
        parameters, uniform
    )


def _impute_group(
    design: AftDesign,
    time: Floats,
    event: Any,
    gamma: Floats,
    wanted: Any,
    parameters: Parameters,
    name: str,
    run: tuple[int, int, int, str | None],
) -> tuple[Floats, list[Redraws]]:
    seed, m, size, label = run
    observed, refit = design.fitter(time, event, f"The imputation model for {name}")
    rows = len(design.matrix)
    log_time, finite = np.where(pad(time, rows) > 0, design.log_time(time), -np.inf), pad(gamma.clip(-700, 700), rows)

    def draw(drawn: Resampled) -> Any:
        logs = draw_batch(drawn.fits, design.matrix, log_time, finite, drawn.uniform, dist=design.dist)
        return np.asarray(logs)[:, : time.size][:, wanted]

    if parameters == "normal":
        logs, redraws = Bootstrap.of_all(event, (), seed, 2).map(lambda _: (observed, {}), draw, m, size, label)
    else:
        logs, redraws = Bootstrap.of_all(event, design.levels, seed).map(refit, draw, m, size, label)
    return design.times(logs, time[wanted], gamma[wanted]), redraws


@keeps_warnings
def impute_parametric(
    formula: str,
    data: pd.DataFrame,
    *,
    dist: Distribution = "weibull",
    by: Columns | None = None,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    gamma: PerSubject = 0,
    parameters: Parameters = "bootstrap",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Imputations:
    """Draw each censored subject's remaining time from an accelerated failure time model.

    The Weibull is also a proportional-hazards model, so `dist="weibull", gamma=..., parameters="normal"` is the
    parametric form of γ imputation in Jackson 2014, Section 3.5. Unlike a Cox model's, its hazard goes on after the
    last event.

    Args:
        formula: The model of log time, such as `"Surv(time, event) ~ age + log(bili)"`.
        data: A row for each subject.
        dist: "weibull", "exponential", "lognormal" or "loglogistic".
        by: Fit and impute within each level of these columns, as within `strata()`.
        gamma: The log hazard ratio after censoring, by subject.
        parameters: How each imputation gets its parameters: from a "bootstrap" sample, or from the "normal"
            approximation to the estimate.

    The other arguments are those of `impute_gamma`.

    Example:
        >>> import jaxsurv as js
        >>> imputations = js.impute_parametric("Surv(time, event) ~ severity", js.datasets.trial(), by="arm", end="end")
        >>> imputations.aft("arm").terms
        ('Intercept', 'arm')
    """
    one_of("dist", dist, DISTRIBUTIONS)
    one_of("parameters", parameters, ("bootstrap", "normal"))
    m, seed = read_imputations(m), read_seed(seed)
    auxiliaries = read_auxiliaries(formula, data, by=by)
    sample, groups = auxiliaries.sample, auxiliaries.groups
    sample.require_events()
    sample.require_logs()
    follow_up = read_follow_up(sample, where, end)
    shifts = follow_up.of_imputed("gamma", gamma, sample)
    imputed = np.flatnonzero(follow_up.imputed)
    require_room(m, imputed.size)
    redraws: list[Redraws] = []
    drawn, fitted = np.empty((m, imputed.size)), 0
    for group, rows in enumerate(groups.members()):
        if not (wanted := follow_up.imputed[rows]).any():
            continue
        design = AftDesign.of(*auxiliaries.predictors(FAILURE, rows), sample.time[rows], dist)
        size = read_chunk_size(chunk_size, member_bytes(rows.size, len(design.terms)))
        run = group_seed(seed, group), m, size, "Imputing" if progress else None
        outcome = sample.time[rows], sample.event[rows], shifts[rows]
        times, more = _impute_group(design, *outcome, wanted, parameters, groups.name(group), run)
        drawn[:, np.searchsorted(imputed, rows[wanted])], redraws, fitted = times, redraws + more, fitted + m
    time, event = cut_at(follow_up.end[imputed], drawn, np.ones(drawn.shape, bool))
    last_event = sample.time[sample.event].max()
    past = {"draws_past_last_event": int((event & (time > last_event)).sum())}
    shift = f", with {describe_gamma(shifts[imputed])}" if shifts.any() else ""
    return Imputations(
        title=f"{NAMES[dist]} imputation{auxiliaries.describe()}{shift}",
        diagnostics=Diagnostics(Redraws.total(redraws, fitted).entries() | past),
        _sample=sample,
        _rows=imputed,
        _draws=Draws.of(time, event),
        _modelled=modelled_columns([sample.right], auxiliaries.by, sample.table),
        _progress=progress,
    )
