"""The γ sweep of Jackson 2014, Section 4."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.data._options import Columns, PerSubject, read_numbers
from jaxsurv.errors import DataError, keeps_warnings
from jaxsurv.imputation._gamma_imputer import Parameters
from jaxsurv.imputation._profile import Clock, ProfileFunction, read_profile
from jaxsurv.kernels._ties import Ties
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.sensitivity._gamma_result import GammaSensitivity
from jaxsurv.sensitivity._sweeper import Sweeper

MOST_GAMMAS = 10_000


@keeps_warnings
def gamma_sensitivity(
    formula: str,
    data: pd.DataFrame,
    *,
    applies_to: PerSubject,
    gammas: ArrayLike = range(-3, 11),
    gamma_offset: PerSubject = 0,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 200,
    seed: int = 0,
    analysis: str | None = None,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    profile: ProfileFunction | None = None,
    clock: Clock | None = None,
    parameters: Parameters = "bootstrap",
    chunk_size: int | None = None,
    progress: bool = True,
) -> GammaSensitivity:
    """The pooled Cox model at each γ, where subject i is imputed with `gamma_offset[i] + γ * applies_to[i]`.

    One set of bootstrap fits and uniforms serves every γ, so the curve is smooth and its differences are precise.
    Each row is what `impute_gamma(...).cox()` gives at that γ with the same seed.

    Args:
        formula: The Cox model before censoring.
        data: A row for each subject.
        applies_to: Who takes the shift: 1 does, and 0 is imputed under independence, even at an infinite γ. Any other
            number scales it. A plain 1 shifts everyone censored, those who merely reached the study's end included.
        gammas: The log hazard ratios after censoring to try. They may be infinite.
        gamma_offset: A fixed part of each subject's γ.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        profile: A function of time that multiplies γ, and not the offset.

    The other arguments are those of `impute_gamma`.

    Example:
        >>> import jaxsurv as js
        >>> sweep = js.gamma_sensitivity(
        ...     "Surv(time, event) ~ arm + severity",
        ...     js.datasets.trial(),
        ...     applies_to="(reason == 'withdrew') & (arm == 1)",
        ...     gammas=[0, 1, 2],
        ...     end="end",
        ... )
        >>> sweep.summary(term="arm")["estimate"].is_monotonic_increasing
        True
    """
    grid, shape = read_numbers("gammas", gammas), read_profile(profile, clock)
    if grid.size > MOST_GAMMAS:
        raise DataError(f"`gammas` has {grid.size:,} values, and the limit is {MOST_GAMMAS:,}. Use a coarser grid.")
    if shape is not None and np.isinf(grid).any():
        raise DataError("With a profile, `gammas` must be finite. The result's .extremes() has the infinite ones.")
    sweeper = Sweeper.read(
        formula,
        data,
        [applies_to],
        gamma_offset=gamma_offset,
        where=where,
        end=end,
        m=m,
        seed=seed,
        analysis=analysis,
        ties=ties,
        bootstrap_by=bootstrap_by,
        progress=progress,
        profile=shape,
        parameters=parameters,
        chunk_size=chunk_size,
    )
    sweep, redraws = sweeper.run(grid)
    entries, tail_notes = sweeper.imputer.report(redraws, sweeper.m)
    return GammaSensitivity(
        title="Sensitivity of the Cox model to the hazard after censoring: pooled log hazard ratios",
        notes=(sweeper.describe(), sweeper.analysis.describe(), *tail_notes),
        gammas=grid,
        terms=sweeper.analysis.terms,
        shifted=sweeper.shifted,
        m=sweeper.m,
        diagnostics=Diagnostics(entries),
        _sweep=sweep,
        _sweeper=sweeper,
    )
