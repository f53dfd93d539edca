"""The γ at which a conclusion is lost."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from jaxsurv.data._options import Columns, PerSubject
from jaxsurv.errors import keeps_warnings, warn
from jaxsurv.imputation._gamma_imputer import Parameters
from jaxsurv.kernels._ties import Ties
from jaxsurv.results._base import Result
from jaxsurv.results._coefficients import as_ratios, reference_note
from jaxsurv.results._diagnostics import Diagnostics
from jaxsurv.sensitivity._contrast import Contrast, Test
from jaxsurv.sensitivity._sweeper import Sweep, Sweeper

Outcome = Literal["tips", "tips_at_infinity", "never_tips", "never_significant"]
_LADDER = np.array([-30.0, -4, -2, -1, 0, 1, 2, 4, 30])
_STEP = 0.2
"""The slope behind the Monte Carlo error is taken this far to each side."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingPoint(Result):
    """The γ nearest 0 at which a conclusion is lost. Unless `outcome` is "tips", `gamma` is NaN or infinite."""

    outcome: Outcome
    gamma: float
    mc_error: float
    extra_events: float
    """How many more events the completed data have at `gamma` than at 0."""
    shifted: int
    diagnostics: Diagnostics
    _contrast: Contrast
    _side: float

    @property
    def hazard_ratio(self) -> float:
        """A shifted subject's hazard after censoring, over that of a like subject who stayed.

        It is exp γ, unless there is an offset or `applies_to` scales γ. If subjects differ, it is the geometric mean.
        """
        own = self._contrast.sweeper.of_shifted(self.gamma) if np.isfinite(self.gamma) else np.array([self.gamma])
        return float(np.exp(own.mean()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row. The level is fixed when the point is sought, and another one here only gives a warning."""
        if level not in (0.95, self._contrast.level):
            warn(f"This point is for level={self._contrast.level:g}. For another, pass `level` to tipping_point().")
        names = ("outcome", "gamma", "mc_error", "hazard_ratio", "extra_events", "shifted")
        row = pd.DataFrame([{"term": self._contrast.term} | {name: getattr(self, name) for name in names}])
        return row.rename(columns={"hazard_ratio": "hazard_ratio_after_censoring"})

    def benchmarks(self) -> pd.DataFrame:
        """The model's own effects, to judge γ by: each hazard ratio, and how many such steps would make the shift."""
        imputer = self._contrast.sweeper.imputer
        design, matrix = imputer.design, imputer.design.covariates.matrix
        binary = ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)
        effects = imputer.observed_fit.estimate * np.where(binary, np.ptp(matrix, axis=0) / design.scale, 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"hazard_ratio": np.exp(effects), "steps_to_tip": np.abs(np.log(self.hazard_ratio) / effects)}
        step = np.where(binary, "between its two values", "one standard deviation")
        step = np.where([term.count("[T.") == 1 for term in design.terms] & binary, "from the reference level", step)
        return pd.DataFrame({"step": step} | columns, index=pd.Index(design.terms, name="term"))

    def conclusion(self) -> str:
        """The result in plain words."""
        subject, who = f"The {self._contrast.quantity}", f"the {self.shifted:,} shifted subjects"
        claim = self._contrast.claim
        if self.outcome == "never_significant":
            return f"{subject} is not {claim} even with no shift (γ = 0), so there is no conclusion to tip."
        if self.outcome == "never_tips":
            return f"{subject} never tips: it stays {claim} even if {who} all fail at once, or never fail."
        if self.outcome == "tips_at_infinity":
            return f"{subject} stays {claim} at every finite γ. It tips only if {who} all fail as they are censored."
        own = self._contrast.sweeper.of_shifted(self.gamma)
        ratios = " to ".join(dict.fromkeys(f"{np.exp(each):.3g}" for each in (own.min(), own.max())))
        return (
            f"{subject} stops being {claim} if, after censoring, {who} have {ratios} times the hazard of like "
            f"subjects who stayed (γ = {self.gamma:.2f}, Monte Carlo error {self.mc_error:.2f}). That is about "
            f"{abs(self.extra_events):,.0f} {'more' if self.extra_events >= 0 else 'fewer'} events than at γ = 0."
        )

    def plot(self, ax: Any = None) -> Any:
        """The estimate and its band against γ, with the tipping point marked."""
        from jaxsurv.results._drawing import COLOURS, GREY, literal, panels, ratio_axis

        contrast, found = self._contrast, self.gamma if self.outcome == "tips" else 0.0
        grid = np.linspace(min(found, 0) - 2, max(found, 0) + 2, 14)
        columns, null = contrast.judge(contrast.evaluate(grid)[0], self._side).columns, contrast.null
        columns, null = (as_ratios(columns), np.exp(null)) if contrast.test == "cox" else (columns, null)
        (ax,) = panels(1, ax, (6.4, 4.2))
        ax.fill_between(grid, columns["conf_low"], columns["conf_high"], color=COLOURS[0], alpha=0.18, linewidth=0)
        ax.plot(grid, columns["estimate"], color=COLOURS[0], label=f"Estimate, with its {100 * contrast.level:g}% band")
        ax.axhline(null, color=GREY, linewidth=0.8, linestyle=":")
        if self.outcome == "tips":
            ax.axvline(found, color=COLOURS[1], linestyle="--", label=f"Tips at γ = {found:.2f}")
        name = "Observed minus expected events" if contrast.test == "logrank" else contrast.quantity
        ax.set(xlabel="γ, the log hazard ratio after censoring", ylabel=literal(name[0].upper() + name[1:]))
        if contrast.test == "cox":
            ratio_axis(ax, "y")
        ax.legend(frameon=False)
        return ax

    def _footer(self) -> list[str]:
        references = reference_note(self._contrast.sweeper.analysis.covariates.references)
        return [self.conclusion(), *references, *super()._footer()]


def _solve(contrast: Contrast, ladder: Sweep, side: float) -> tuple[Outcome, float, float, float]:
    """The outcome, γ, its error and the extra events. The same random numbers serve every γ, so the room is smooth."""
    first, middle = contrast.judge(ladder, side), _LADDER.size // 2
    rooms = dict(zip(_LADDER.tolist(), first.room.tolist(), strict=True))

    def room(gamma: float) -> float:
        if gamma not in rooms:
            rooms[gamma] = float(contrast.judge(contrast.evaluate(np.array([gamma]))[0], side).room[0])
        return rooms[gamma]

    if rooms[0.0] <= 0:
        return "never_significant", np.nan, np.nan, np.nan
    for rung in range(1, middle + 1):
        brackets = [_LADDER[[middle + way * (rung - 1), middle + way * rung]] for way in (1, -1)]
        roots = [optimize.brentq(room, *bracket, xtol=2e-3) for bracket in brackets if rooms[bracket[1]] <= 0]
        if roots:
            gamma = min(roots, key=abs)
            near = contrast.judge(contrast.evaluate(gamma + np.array([-_STEP, 0, _STEP]))[0], side)
            slope = max(abs(near.room[2] - near.room[0]) / (2 * _STEP), 1e-300)
            return "tips", float(gamma), float(near.room_error[1] / slope), float(near.events[1] - first.events[middle])
    for extreme in (np.inf, -np.inf):
        if (far := contrast.judge(contrast.evaluate(np.array([extreme]))[0], side)).room[0] <= 0:
            return "tips_at_infinity", extreme, np.nan, float(far.events[0] - first.events[middle])
    return "never_tips", np.nan, np.nan, np.nan


@keeps_warnings
def tipping_point(
    formula: str,
    data: pd.DataFrame,
    *,
    term: str,
    applies_to: PerSubject,
    gamma_offset: PerSubject = 0,
    where: PerSubject | None = None,
    end: PerSubject | None = None,
    m: int = 200,
    seed: int = 0,
    test: Test = "cox",
    tau: float | None = None,
    margin: float | None = None,
    level: float = 0.95,
    analysis: str | None = None,
    ties: Ties = "efron",
    bootstrap_by: Columns | None = None,
    parameters: Parameters = "bootstrap",
    chunk_size: int | None = None,
    progress: bool = True,
) -> TippingPoint:
    """Solve for the γ nearest 0, on either side, at which a term stops being significant or crosses a margin.

    Args:
        term: The coefficient; for the log-rank test or RMST, the column that holds the two groups.
        test: "cox", "logrank" or "rmst".
        tau: The horizon of the restricted mean.
        margin: For non-inferiority, a hazard ratio, or a difference in RMST, that the interval must exclude. Both
            are of the later level against the reference, so a loss of 1 in the later level's RMST is −1.
        level: Of the two-sided interval.

    The other arguments are those of `gamma_sensitivity`.

    Example:
        >>> import jaxsurv as js
        >>> point = js.tipping_point(
        ...     "Surv(time, event) ~ arm + severity",
        ...     js.datasets.trial(),
        ...     term="arm",
        ...     applies_to="(reason == 'withdrew') & (arm == 1)",
        ...     end="end",
        ... )
        >>> point.outcome, 0 < point.gamma < 1
        ('tips', True)
    """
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
        parameters=parameters,
        chunk_size=chunk_size,
    )
    contrast = Contrast.read(sweeper, term, test, tau, margin, level)
    ladder, redraws = contrast.evaluate(_LADDER)
    entries, notes = sweeper.imputer.report(redraws, sweeper.m)
    side = contrast.side_at(ladder, _LADDER.size // 2)
    outcome, gamma, error, events = _solve(contrast, ladder, side)
    return TippingPoint(
        title="Tipping point",
        notes=(sweeper.describe(), *notes),
        outcome=outcome,
        gamma=gamma,
        mc_error=error,
        extra_events=events,
        shifted=sweeper.shifted,
        diagnostics=Diagnostics(entries),
        _contrast=contrast,
        _side=side,
    )
