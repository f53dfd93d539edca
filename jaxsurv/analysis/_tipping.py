"""The γ at which a conclusion is lost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.analysis._criterion import Criterion, Outcome, Search
from jaxsurv.analysis._study import Study
from jaxsurv.arrays import Floats
from jaxsurv.core import Estimator, Shift, Target, is_weighted, name_cause
from jaxsurv.data import three_digits
from jaxsurv.errors import DataError, warn
from jaxsurv.results import Columns, Diagnostics, Result, reference_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingPoint(Result):
    """The γ nearest 0 at which a conclusion is lost.

    Attributes:
        outcome: "tips"; "tips_at_infinity"; "tips_if_opposed", if no one γ tips it, but opposite fates in the compared
            groups do; "never_tips"; "never_significant", if there is no conclusion to lose; or "nobody_shifted", if
            nothing was tested. In the last four the numbers are NaN.
        term: The contrast.
        gamma: The point.
        mc_error: Its Monte Carlo error.
        hazard_ratio: A shifted subject's hazard after censoring there, over that under the assumption. It is exp γ,
            unless there is an offset or `applies_to` scales γ. If subjects differ, it is the geometric mean.
        estimate: The estimand there, on the scale on which it is pooled.
        extra_events: How many more events the completed data have there than at γ = 0, of the estimand's cause.
        shifted: How many subjects γ applies to.
        diagnostics: What happened in the fits.
    """

    outcome: Outcome
    term: str
    gamma: float
    mc_error: float
    hazard_ratio: float
    estimate: float
    extra_events: float
    shifted: int
    diagnostics: Diagnostics
    _criterion: Criterion
    _own_gammas: tuple[float, float]
    """The least and the greatest of the shifted subjects', at the point."""
    _baseline: str
    _target: Target
    _counted: str
    """Such as " of relapse", if the extra events are of one cause."""
    _competing: bool
    _untested: tuple[str, ...]
    """Sentences on the dropouts, and the times, that no γ reached."""
    _curve: tuple[Floats, Columns]
    _effects: pd.DataFrame | None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The point as a table.

        Args:
            level: It is fixed when the point is sought, and another one here only gives a warning.

        Returns:
            One row: `term`, `outcome`, `gamma`, `mc_error`, `hazard_ratio_after_censoring`, `extra_events`, `shifted`.
        """
        if level not in (0.95, self._criterion.level):
            warn(f"This point is for level={self._criterion.level:g}. For another, pass `level` to tipping_point().")
        names = ("term", "outcome", "gamma", "mc_error", "hazard_ratio", "extra_events", "shifted")
        row = pd.DataFrame([{name: getattr(self, name) for name in names}])
        return row.rename(
            columns={"hazard_ratio": "odds_ratio" if self._target.odds else "hazard_ratio_after_censoring"}
        )

    def benchmarks(self) -> pd.DataFrame:
        """The effects in the assumption's own Cox model, to judge the point by.

        Returns:
            For each term a `step`, its `hazard_ratio`, and how many such steps would make the shift, `steps_to_tip`.
        """
        if self._effects is None:
            raise DataError(
                "No one Cox model gives what γ multiplies here. Judge the point by js.cox() on the same data."
            )
        effects = self._effects["log_hazard_ratio"]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.abs(np.log(self.hazard_ratio) / effects)
        return self._effects[["step"]].assign(hazard_ratio=np.exp(effects), steps_to_tip=steps)

    def conclusion(self, *, who: str = "shifted subjects", contrast: str | None = None) -> str:
        """The result in plain words.

        Args:
            who: What to call the shifted, in the plural.
            contrast: What to call the contrast; by default its term.

        Returns:
            One or two sentences.
        """
        criterion, (least, greatest) = self._criterion, self._own_gammas
        target = self._target
        who = "events of unknown cause" if target.odds and who == "shifted subjects" else who
        of = f" of {target.cause}" if target.cause else ""
        worst, best = (
            (f"are all {target.cause}", "none is")
            if target.odds
            else (f"all fail{of}", f"never fail{of} before their planned end")
        )
        subject, claim = f"The {criterion.subject(contrast)}", criterion.claim
        counted = f"the {self.shifted:,} {who}" if self.shifted > 1 else f"the {who} (there is only one)"
        if self.outcome == "never_significant":
            return f"{subject} is not {claim} even with no shift (γ = 0), so there is no conclusion to tip."
        if self.outcome == "nobody_shifted":
            among = " in the groups that this contrast compares" if self.shifted else ""
            return f"There are no {who}{among}, so nothing was tested, and no tipping point was sought."
        if self.outcome == "tips_if_opposed":
            return (
                f"{subject} stays {claim} under any one γ for {counted}, but only because they are in both of the "
                "compared groups, where its effects cancel. It tips if those in one group fare worse and those in the "
                "other better. Shift one group at a time, or draw a tipping map."
            )
        if self.outcome == "never_tips":
            worst += " at once" * (not target.odds)
            limit = "shifting the other causes too" if target.cause else "shifting one cause alone"
            limit = f" That is no worst case: {limit} may tip it." if self._competing and not target.odds else ""
            limit += "".join(f" {note}" for note in self._untested)
            return f"{subject} never tips: it stays {claim} even if {counted} {worst}, or {best}.{limit}"
        if self.outcome == "tips_at_infinity":
            fate = f"{worst} as they are censored" if least > 0 else best
            fate = (worst if least > 0 else f"are never {target.cause}") if target.odds else fate
            fate = "are split between failing at once and never failing" if least < 0 < greatest else fate
            waits = greatest > 0 and not target.odds
            steps = " That may only be because a finite γ must wait for the hazard's next step." if waits else ""
            return f"{subject} tips if {counted} {fate}, and stays {claim} at every finite γ.{steps}"
        ratios = " to ".join(dict.fromkeys(three_digits(np.exp(gamma)) for gamma in (least, greatest)))
        error = f", Monte Carlo error {self.mc_error:.2f}" if self.mc_error else ""
        events = abs(round(self.extra_events))
        shifted = f"if, after censoring, {counted} have {ratios} times the hazard {self._baseline}"
        shifted += f", for {target.cause}" if target.cause else ""
        if target.odds:
            shifted = f"if {counted} have {ratios} times the odds of being {target.cause} that like known ones have"
        return (
            f"{subject} stops being {claim} {shifted} (γ = {self.gamma:.2f}{error}). That is about {events:,} "
            f"{'more' if self.extra_events >= 0 else 'fewer'} event{'s' * (events != 1)}{self._counted} than at γ = 0."
        )

    def plot(self, ax: Axes | None = None, *, contrast: str | None = None) -> Axes:
        """The estimate and its band against the multiple of the hazard, with the tipping point marked.

        Args:
            ax: Matplotlib axes; by default a new figure.
            contrast: What to call the contrast; by default its term.

        Returns:
            The axes. Their x coordinate is γ.
        """
        from jaxsurv.analysis._pictures import draw_tipping_point

        return draw_tipping_point(
            *self._curve, self._criterion, self.gamma if self.outcome == "tips" else None, contrast, ax, self._target
        )

    def _footer(self) -> list[str]:
        return [self.conclusion(), *reference_note(self._criterion.quantity.references), *super()._footer()]


def tipping_point_of(study: Study, estimator: Estimator, shift: Shift, criterion: Criterion) -> TippingPoint:
    """Search, and keep the numbers."""
    (target,) = shift.targets
    search = Search(study.engine, estimator, shift, criterion)
    outcome, gamma, error, events = search.solve()
    tips = not np.isnan(gamma)
    own = shift.of_shifted(np.array([gamma])) if tips else np.array([np.nan])
    middle = gamma if outcome == "tips" else 0.0
    gammas, verdicts = search.visited(min(middle, 0) - 2, max(middle, 0) + 2)
    with np.errstate(invalid="ignore", over="ignore"):
        multiple = float(np.exp(own.mean()))
    of = "" if estimator.cause is None else f" of {name_cause(study.subjects.sample, estimator.cause)}"
    return TippingPoint(
        title="Tipping point",
        outcome=outcome,
        term=criterion.term,
        gamma=gamma,
        mc_error=error,
        hazard_ratio=multiple,
        estimate=float(search.at([gamma]).estimates.value[0, criterion.place]) if tips else np.nan,
        extra_events=events,
        shifted=shift.shifted,
        _criterion=search.criterion,
        _own_gammas=(float(own.min()), float(own.max())),
        _baseline=study.assumption._baseline,
        _curve=(gammas, verdicts.columns),
        _target=target,
        _counted=f"{of}, before weighting," if is_weighted(study.subjects.cohort) else of,
        _competing=shift.causes > 1,
        _untested=study.untested(shift, estimator.landmark),
        _effects=None if target.odds else study.engine.effects(target.number),
        **study.context(estimator, shift)._asdict(),
    )
