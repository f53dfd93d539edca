"""γ imputation (Jackson 2014)."""

import numpy as np
import pandas as pd

from jaxsurv.data._options import Columns, PerSubject, label, read_columns, read_seed
from jaxsurv.data._sample import read_sample
from jaxsurv.data._wording import show
from jaxsurv.errors import keeps_warnings
from jaxsurv.imputation._congeniality import modelled_columns
from jaxsurv.imputation._follow_up import read_follow_up, read_imputations
from jaxsurv.imputation._gamma_imputer import GammaImputer, Parameters
from jaxsurv.imputation._imputations import Imputations
from jaxsurv.imputation._profile import Clock, ProfileFunction, read_profile
from jaxsurv.kernels._ties import Ties
from jaxsurv.results._diagnostics import Diagnostics


def describe_gamma(values: np.ndarray) -> str:
    """Such as "γ = 2", or "γ from 0 to 2"."""
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    return f"γ = {show(low)}" if low == high else f"γ from {show(low)} to {show(high)}"


@keeps_warnings
def impute_gamma(
    formula: str,
    data: pd.DataFrame,
    *,
    gamma: PerSubject | ProfileFunction,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 100,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    seed: int = 0,
    profile: ProfileFunction | None = None,
    clock: Clock | None = None,
    parameters: Parameters = "bootstrap",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Imputations:
    """Impute censored times with the hazard multiplied by exp γ after censoring.

    Each imputation fits the Cox model to a bootstrap sample, and draws each censored subject's time from
    h₀(t) exp(xβ + γ), given survival to their censoring (Jackson et al. 2014, *Statistics in Medicine* 33:4681).

    Args:
        formula: The Cox model before censoring, such as `"Surv(time, event) ~ arm + age + strata(site)"`.
        data: A row for each subject.
        gamma: The log hazard ratio after censoring, by subject. 0 imputes under independence, +∞ is an event at the
            censoring time, and −∞ is censoring at `end`. A function stands for `gamma=1, profile=function`.
        where: Which censored subjects to impute; by default all.
        end: The end of each subject's planned follow-up; by default the largest observed time.
        m: The number of imputations.
        ties: "efron" or "breslow" (the paper's), for the fit and its baseline hazard.
        bootstrap_by: Columns within whose levels the bootstrap stays, as it does within `strata()`.
        seed: The same seed gives the same bootstrap fits and uniforms, whatever γ, `m` and `chunk_size`.
        profile: A function from an array of times to an array. The log hazard ratio becomes `gamma * profile(t)`.
        clock: The time that `profile` is given: "since_censoring" or "study".
        parameters: "normal" is a shortcut for very large data: β is drawn from its normal approximation and the
            baseline hazard is held fixed, so the baseline's uncertainty is left out and intervals are a little narrow.
        chunk_size: How many imputations to compute at once. It changes the memory and the speed, not the result.
        progress: Whether long work shows a bar on a terminal or in a notebook.

    Example:
        >>> import jaxsurv as js
        >>> formula, trial = "Surv(time, event) ~ arm + severity", js.datasets.trial()
        >>> imputations = js.impute_gamma(formula, trial, gamma="1.5 * (reason == 'withdrew')", end="end")
        >>> imputations.time.shape, imputations.cox().terms
        ((100, 800), ('arm', 'severity'))
    """
    if callable(gamma) and profile is None:
        profile = gamma
        gamma = 1.0
    m, seed, shape = read_imputations(m), read_seed(seed), read_profile(profile, clock)
    within = read_columns("bootstrap_by", bootstrap_by)
    sample = read_sample(formula, data, by=within)
    follow_up = read_follow_up(sample, where, end)
    values = follow_up.of_imputed("gamma", gamma, sample)
    if shape is not None:
        sample.table.refuse(
            np.isinf(values), f"{label('gamma', gamma)} is infinite", "With a profile it must be finite."
        )
    imputer = GammaImputer(sample, follow_up, ties, within, seed, chunk_size, parameters)
    draws, entries, notes = imputer.impute(values, shape, m, progress)
    return Imputations(
        title=f"γ imputation with {describe_gamma(values[imputer.rows])}{shape.describe() if shape else ''}",
        notes=notes,
        diagnostics=Diagnostics(entries),
        _sample=sample,
        _rows=imputer.rows,
        _draws=draws,
        _modelled=modelled_columns([sample.right], (), sample.table),
        _ties=ties,
        _progress=progress,
    )
