"""The γ sweep of a whole Cox model in one call, beside the standard analysis and the two extremes."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis._analyse import analyse
from jaxsurv.analysis._sweep import Sweep, read_gammas, sweep_of
from jaxsurv.assumptions import Independent, Parameters, Tail
from jaxsurv.core import (
    ByCause,
    Clock,
    EngineName,
    Evaluated,
    FrameSubjects,
    ProfileFunction,
    Shift,
    Variance,
    is_weighted,
    read_profile,
)
from jaxsurv.data import Columns, Frame, PerSubject, Table, parse_right_side, read_groups
from jaxsurv.engines.imputation import Missing
from jaxsurv.errors import gathering_warnings, keeps_warnings, warn
from jaxsurv.estimands import HazardRatio
from jaxsurv.estimators.standard import CoxFit, fit_sample
from jaxsurv.numerics import Ties

if TYPE_CHECKING:
    from jaxsurv.results import Panels

_EXTREMES = np.array([-np.inf, np.inf])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GammaSensitivity(Sweep):
    """A `Sweep` of every Cox coefficient. Its standard analysis and its extremes are computed on first use."""

    _fit_standard: Callable[[], CoxFit]
    _evaluate_extremes: Callable[[], Evaluated]

    @cached_property
    def _extremes(self) -> Evaluated:
        return self._evaluate_extremes()

    def extremes(self, level: float = 0.95, *, exponentiate: bool = False, term: str | None = None) -> pd.DataFrame:
        """The table at γ = −∞ and +∞, where those with a positive `applies_to` never fail, and fail at once.

        Args:
            level, exponentiate, term: As in `summary`.

        Returns:
            Two rows for each term.

        Example:
            >>> import jaxsurv as js
            >>> formula, trial = "Surv(time, event) ~ arm + severity", js.datasets.trial()
            >>> sensitivity = js.gamma_sensitivity(formula, trial, applies_to="arm == 1", gammas=[0, 1], end="end")
            >>> sensitivity.extremes(term="arm")["gamma"].tolist()
            [-inf, inf]
        """
        return self._table(self._extremes, _EXTREMES, level, exponentiate, term)

    @cached_property
    @keeps_warnings
    def standard(self) -> CoxFit:
        """The analysis of the observed data, which assumes independent censoring."""
        return self._fit_standard()

    def plot(
        self,
        ax: "Panels | None" = None,
        *,
        term: str | None = None,
        level: float = 0.95,
        exponentiate: bool | None = False,
    ) -> "Panels":
        """Each coefficient with its band, the standard analysis at γ = 0, and the two extremes at the sides.

        Args:
            ax, term, level, exponentiate: As in `Sweep.plot`.

        Returns:
            The axes, or an array of them. Their x coordinate is γ.

        Example:
            >>> import jaxsurv as js
            >>> formula, trial = "Surv(time, event) ~ arm + severity", js.datasets.trial()
            >>> sensitivity = js.gamma_sensitivity(formula, trial, applies_to="arm == 1", gammas=[0, 1], end="end")
            >>> sensitivity.plot(term="arm").get_ylabel()
            'Log hazard ratio'
        """
        from jaxsurv.analysis._pictures import draw_sweep

        ratios = bool(exponentiate)
        tables = [table(level, exponentiate=ratios, term=term) for table in (self.summary, self.extremes)]
        table = pd.concat(tables).drop_duplicates(["gamma", "term"])
        return draw_sweep(
            table,
            self.standard.summary(level, exponentiate=ratios),
            self._quantity,
            ratios,
            self._upwards,
            level,
            ax,
            self._target,
        )


def _standard(subjects: FrameSubjects, terms: str | None, cause: object) -> CoxFit:
    subjects = copy.copy(subjects)
    subjects.missing = "drop"
    with gathering_warnings():
        complete = subjects.complete_in(terms or subjects.sample.right.text, ())
    if dropped := len(subjects) - len(complete):
        warn(f"In the standard analysis, {dropped:,} of {len(subjects):,} rows are dropped for missing values.")
    (number, name), (weighting, ids) = complete.cause(cause), complete.rowwise
    weights = weighting.weighed(np.ones(len(complete))) if is_weighted(complete.cohort) else None
    clusters = None if ids is None else read_groups(["id"], Table.of(pd.DataFrame({"id": ids})))
    fit = fit_sample(
        complete.sample.of_cause(number), complete.design(terms), None, weights, weights is not None, clusters
    )
    if complete.cohort.causes == 1:
        return fit
    return dataclasses.replace(fit, notes=(*fit.notes, f"The event is {name}. Any other or unknown cause is censored."))


@keeps_warnings
def gamma_sensitivity(
    formula: str,
    data: Frame,
    *,
    applies_to: ByCause,
    gammas: ArrayLike = range(-3, 11),
    gamma_offset: ByCause = 0,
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
    tail: Tail = "followed",
    proportional: bool = False,
    weights: PerSubject | None = None,
    id: str | None = None,
    missing: Missing = "refuse",
    cause: object = None,
    engine: EngineName = "imputation",
    variance: Variance = "rubin",
    chunk_size: int | None = None,
    progress: bool = True,
) -> GammaSensitivity:
    """The pooled Cox model at each γ: `analyse(...).sweep(HazardRatio(None, analysis), ...)` (Jackson 2014, Section 4).

    Each row is what `impute_gamma(...).cox(analysis)` gives at that γ with the same seed, unless
    `analysis` has a term that the formula lacks, which is then added to the imputation model.

    Args:
        formula, data, where, end, m, seed, ties, bootstrap_by, engine, variance, chunk_size, progress: As in `analyse`.
        applies_to, gammas, gamma_offset, profile, clock: As in `Analysis.sweep`.
        analysis: The right-hand side of the model fitted to the completed data; by default the formula's own.
        weights, id, missing: As in `analyse`. The `standard` analysis drops the rows that lack a covariate.
        cause: With competing risks, the one whose cause-specific hazard is modelled.
        parameters, tail, proportional: As in `assumptions.Independent`.

    Returns:
        The sweep of every coefficient.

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
    grid, shape = read_gammas(gammas), read_profile(profile, clock)
    terms = None if analysis is None else parse_right_side(analysis, "`analysis`").text
    assume = Independent(tail=tail, parameters=parameters, proportional=proportional)
    study, estimator = analyse(
        formula, data, assume=assume, where=where, end=end, m=m, ties=ties,
        seed=seed, bootstrap_by=bootstrap_by, engine=engine, variance=variance, chunk_size=chunk_size,
        progress=progress, weights=weights, id=id, missing=missing,
    )._study.asked(HazardRatio(None, terms, cause=cause))  # fmt: skip
    shift = Shift.read(study.subjects, [applies_to], gamma_offset, shape)
    return GammaSensitivity(
        **vars(sweep_of(study, estimator, shift, grid)),
        _fit_standard=partial(_standard, study.subjects, terms, cause),
        _evaluate_extremes=partial(
            study.engine.evaluate, estimator, dataclasses.replace(shift, profile=None), _EXTREMES[:, None]
        ),
    )
