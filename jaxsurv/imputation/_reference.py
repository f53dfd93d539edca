"""Reference-based imputation (Atkinson, Kenward, Clayton and Carpenter 2019)."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsurv.data._covariates import Level, read_covariates
from jaxsurv.data._expressions import columns_read, evaluate
from jaxsurv.data._formula import parse_formula, parse_right_side
from jaxsurv.data._groups import Groups, read_groups
from jaxsurv.data._options import PerSubject, read_seed
from jaxsurv.data._outcome import is_later
from jaxsurv.data._rank import estimable
from jaxsurv.data._sample import Sample, read_sample
from jaxsurv.data._table import Table
from jaxsurv.data._wording import listing, show
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.imputation._congeniality import modelled_columns
from jaxsurv.imputation._draws import Draws, require_room
from jaxsurv.imputation._follow_up import FollowUp, read_follow_up, read_imputations
from jaxsurv.imputation._gamma import describe_gamma
from jaxsurv.imputation._gamma_imputer import GammaImputer
from jaxsurv.imputation._imputations import Imputations
from jaxsurv.kernels._aft import draw_log_times, error_line
from jaxsurv.kernels._arguments import one_of
from jaxsurv.kernels._risk_sets import cut_at
from jaxsurv.models._aft_design import AftDesign, Floats
from jaxsurv.models._batches import member_bytes
from jaxsurv.models._bootstrap import Bootstrap, Redraws, Resampled
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.runtime._chunks import choose_chunk_size
from jaxsurv.runtime._padding import pad
from jaxsurv.runtime._scope import compiled

Method = Literal["jump_to_reference", "copy_increments", "retrieved_dropout"]
METHODS = ("jump_to_reference", "copy_increments", "retrieved_dropout")


@compiled()
def increments_batch(parameters: Array, uniform: Array, data: tuple[Array, ...], reference: Array) -> Array:
    """Log times under the reference arm's Weibull hazard, scaled to meet each subject's own at their censoring."""
    covariates, log_time, arm, gamma = data

    def one(parameters: Array, uniform: Array) -> Array:
        offsets, shapes = jax.vmap(lambda each: error_line(each, covariates, "weibull"))(parameters)
        log_hazards = offsets + shapes[:, None] * log_time + jnp.log(shapes)[:, None]
        gap = log_hazards[arm, jnp.arange(arm.size)] - log_hazards[reference]
        return draw_log_times(parameters[reference], covariates, log_time, gamma + gap, uniform[:, 0], "weibull")

    return jax.vmap(one)(parameters, uniform)


def _copy_increments(
    sample: Sample, arms: Groups, base: int, follow_up: FollowUp, gamma: Floats, m: int, seed: int, progress: bool
) -> Any:
    sample.right.require_plain("Copy increments")
    sample.require_logs(sample.event | follow_up.imputed)
    covariates = read_covariates(sample.right, sample.table)
    kept = estimable(covariates.matrix[arms.codes == base], covariates.names)[1]
    names = [covariates.names[place] for place in kept]
    design = AftDesign.of(estimable(covariates.matrix[:, kept], names)[0], names, (), sample.time, "weibull")
    members = [arms.codes == arm for arm in range(len(arms))]
    rows = np.flatnonzero(follow_up.imputed)
    size = len(design.matrix)
    fitters = [
        design.fitter(sample.time * own, sample.event & own, f"The Weibull model for {arms.name(arm)}")[1]
        for arm, own in enumerate(members)
    ]
    data = design.matrix, design.log_time(sample.time), pad(arms.codes, size), pad(gamma.clip(-600, 600), size)

    def refit(counts: Any) -> tuple[Any, dict[int, str]]:
        fits = [fitter(counts) for fitter in fitters]
        return np.stack([fit.estimate for fit, _ in fits], axis=1), {
            k: why for _, some in fits for k, why in some.items()
        }

    def draw(drawn: Resampled) -> Any:
        return np.asarray(increments_batch(drawn.fits, drawn.uniform, data, np.int32(base)))[:, rows]

    levels = [Level(arms.name(arm), own) for arm, own in enumerate(members)]
    chunk, label = choose_chunk_size(member_bytes(len(sample), len(names))), "Imputing" if progress else None
    require_room(m, rows.size)
    logs, redraws = Bootstrap(arms.codes, sample.event, levels, seed).map(refit, draw, m, chunk, label)
    time = design.times(logs, sample.time[rows], gamma[rows])
    return Draws.of(*cut_at(follow_up.end[rows], time, np.True_)), Redraws.total(redraws, m).entries(), ()


def split_at_stopping(sample: Sample, arms: Groups, base: int, follow_up: FollowUp, stopped: Any) -> tuple[Any, ...]:
    """Split follow-up where treatment stops, with a term in each arm for being off it."""
    value = evaluate(stopped, sample.table) if isinstance(stopped, str) else None
    if value is None or value.kind != "number":
        raise DataError("Retrieved dropout needs `stopped`: a column with the time of stopping treatment, or missing.")
    sample.table.refuse(value.data < 0, f"`stopped` ({stopped}) is negative", "It is on the outcome's clock.")
    sample.table.refuse(
        sample.time == 0, f"The column {sample.outcome.time} is 0", "Nobody can be at risk for no time."
    )
    off = is_later(sample.time, value.data)
    split = np.flatnonzero(off & (value.data > 0))
    subject, extra = np.append(np.arange(len(sample)), split), np.zeros(split.size)
    frame, terms = sample.table.frame.iloc[subject], {}
    for arm in np.unique(arms.codes[off | follow_up.imputed]).tolist():
        if (off & (arms.codes == arm)).any():
            terms[f"off treatment, {arms.name(arm)}".replace("`", "'")] = arms.codes[subject] == arm
        elif arm != base:
            raise DataError(
                f"In {arms.name(arm)} nobody was followed after stopping treatment, so there is no hazard to take."
            )
    rows = Sample(
        Table.of(frame.assign(**{name: own * np.append(off, extra) for name, own in terms.items()})),
        sample.outcome,
        parse_right_side(" + ".join([sample.right.text, *(f"`{name}`" for name in terms)])),
        np.append(sample.time, value.data[split]),
        np.append(sample.event, extra > 0),
        np.append(np.where(off, value.data, 0.0), extra),
        np.zeros(subject.size, bool),
    )
    longer = FollowUp(np.append(follow_up.imputed, extra > 0), np.append(follow_up.end, value.data[split]))
    return rows, longer, Table.of(frame.assign(**{name: 1.0 * own for name, own in terms.items()})), subject


def _with_arm(formula: Any, data: Any, arm: Any) -> Sample:
    """The sample, with the arm among its terms."""
    table, right = Table.of(data), parse_formula(formula)[1]
    if not isinstance(arm, str):
        raise DataError("`arm` must be a column's name.")
    column = table.column(arm)
    if any(arm in columns_read(text, table) for text in right.strata):
        raise DataError(f"{arm} is in strata(), and must be a term: the arms' hazards have to be comparable.")
    if arm not in right.columns(table):
        formula += f" + C(`{arm}`)" if column.nunique() > 2 and pd.api.types.is_numeric_dtype(column) else f" + `{arm}`"
    return read_sample(formula, data)


@keeps_warnings
def impute_reference(
    formula: str,
    data: pd.DataFrame,
    *,
    arm: str,
    reference: Any,
    method: Method = "jump_to_reference",
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    seed: int = 0,
    gamma: PerSubject = 0,
    stopped: str | None = None,
    progress: bool = True,
) -> Imputations:
    """Impute dropouts by reference to another arm, or to those who stopped treatment and stayed in follow-up.

    Args:
        formula: The model before censoring. The arm is added to its terms if it is not among them.
        data: A row for each subject.
        arm: The column of the arms.
        reference: Its control level. Subjects in it are imputed under their own hazard.
        method: After censoring, "jump_to_reference" gives the reference arm's hazard, from a Cox model.
            "copy_increments" keeps the hazard reached, and follows the reference arm's changes from there, from a
            Weibull model in each arm. "retrieved_dropout" gives the arm's hazard off treatment, from a Cox model.
        gamma: A further log hazard ratio after censoring, by subject.
        stopped: For "retrieved_dropout", the column with each subject's time of stopping treatment; missing if they
            did not.

    The other arguments are those of `impute_gamma`. Pooled errors are Rubin's: they keep the share of information lost
    to dropout what it is under independent censoring, and exceed the estimator's repeated-sampling errors.
    """
    one_of("method", method, METHODS)
    m, seed, sample = read_imputations(m), read_seed(seed), _with_arm(formula, data, arm)
    sample.require_events()
    if stopped is not None and method != "retrieved_dropout":
        raise DataError("`stopped` is only for method='retrieved_dropout'.")
    arms, follow_up = read_groups([arm], sample.table), read_follow_up(sample, where, end)
    levels, shifts = arms.labels[arm].tolist(), follow_up.of_imputed("gamma", gamma, sample)
    if not pd.api.types.is_scalar(reference) or reference not in levels:
        raise DataError(f"{arm} has no level {reference!r}. Its levels are {listing(map(repr, levels), 12)}.")
    base = levels.index(reference)
    for name in sample.right.columns(sample.table) if method != "retrieved_dropout" else ():
        column = sample.table.column(name)
        if name != arm and column[arms.codes == base].nunique() == 1 < column.nunique() < len(sample):
            raise DataError(
                f"{name} is constant in the reference arm, and so describes the treatment: dropouts cannot keep it and "
                "take the reference's hazard. Remove it from the formula, or give it as `arm`."
            )
    if method == "copy_increments":
        drawn, entries, notes = _copy_increments(sample, arms, base, follow_up, shifts, m, seed, progress)
    else:
        if method == "retrieved_dropout":
            rows, longer, after, subject = split_at_stopping(sample, arms, base, follow_up, stopped)
        else:
            in_reference = sample.table.frame[arm].array[np.full(len(sample), np.argmax(arms.codes == base))]
            after = dataclasses.replace(sample.table, frame=sample.table.frame.assign(**{arm: in_reference}))
            rows, longer, subject = sample, follow_up, None
        imputer = GammaImputer(rows, longer, "efron", [arm], seed, None, after=after, subject=subject)
        drawn, entries, notes = imputer.impute(pad(shifts, len(rows)), None, m, progress)
    imputed: NDArray[np.intp] = np.flatnonzero(follow_up.imputed)
    shift = f", with {describe_gamma(shifts[imputed])}" if shifts.any() else ""
    return Imputations(
        title=(
            f"{method.replace('_', ' ').capitalize()} (reference {arm} = {show(reference)}){shift}, with Rubin's "
            "variance"
        ),
        notes=notes,
        diagnostics=Diagnostics(entries),
        _sample=sample,
        _rows=imputed,
        _draws=drawn,
        _modelled=modelled_columns([sample.right], (), sample.table),
        _progress=progress,
    )
